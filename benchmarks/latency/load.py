"""Whether the soak's work slows the loop: a busy daemon and an idle one take turns of a second.

A virtual machine's wake-up time can drift by half within a minute, which hides the answer from
runs made one after the other. The daemon that waits is stopped. Both go through the same decoders,
the busy one at each turn and the idle one once. The clients keep off the loop's core.
"""

import itertools
import signal
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from benchmarks.endurance.soak import decoder_changes, fit_models, running, work
from benchmarks.harness.launch import keep_off_the_loops_core
from benchmarks.harness.timing import print_table
from spikeloop.protocol.client import Client

TURNS = 50


def main():
    keep_off_the_loops_core()
    results, daemons, clients = {}, {}, {}
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        directory = Path(name)
        models = fit_models(directory)
        for role in ("busy", "idle"):
            daemon, endpoints = stack.enter_context(
                running(directory, role, role == "busy", results)
            )
            if role == "idle":
                endpoints = {**endpoints, "commands": None}
            daemons[role] = daemon
            clients[role] = stack.enter_context(Client(**endpoints, timeout_s=30))
            daemon.send_signal(signal.SIGSTOP)
            stack.callback(daemon.send_signal, signal.SIGCONT)
        changes = {
            role: itertools.cycle(decoder_changes(clients[role], models)) for role in clients
        }
        for turn in range(TURNS):
            daemons["busy"].send_signal(signal.SIGCONT)
            work(clients["busy"], daemons["busy"], changes["busy"], 1)
            daemons["busy"].send_signal(signal.SIGSTOP)
            daemons["idle"].send_signal(signal.SIGCONT)
            if turn % (TURNS // 5) == 0:
                next(changes["idle"])()
            time.sleep(1)
            daemons["idle"].send_signal(signal.SIGSTOP)
        busy_us, idle_us = (median_us(daemons[role], clients[role]) for role in ("busy", "idle"))
    print_table(
        ["Median latency, µs", "Busy", "Idle", "Ratio"],
        [[f"{TURNS} turns each", busy_us, idle_us, f"{busy_us / idle_us:.2f}×"]],
    )


def median_us(daemon, client):
    daemon.send_signal(signal.SIGCONT)
    return client.status()["latency_us"]["p50"]


if __name__ == "__main__":
    main()
