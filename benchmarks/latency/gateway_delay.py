"""What `spikeloop gateway` adds to a command's way to the task, over UDP and over a WebSocket.

The method is that of own_share.py: a probe in C plays the device and is the task, and times each
bin from its closing datagram to the command. The contestants take turns, each with a daemon of its
own. What is added is the difference, at each percentile, from the daemon's ZeroMQ subscriber.

The C relay does no work, and stands for the whole daemon. The C bridge stands for the gateway: it
sends each ZeroMQ frame on as a datagram, and checks nothing. Both run on the probe's core. At
normal priority, as a user starts them, their tail holds the wait for whatever else runs there. So
each is also timed at the real-time priority that the probe and the relay have. The task sends no
behaviour.

Needs root, two cores, a C compiler and libzmq3-dev. It runs in a network namespace.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmarks.harness.inputs import fit_offline
from benchmarks.harness.launch import SPIKELOOP, confine, start, tcp
from benchmarks.harness.probes import (
    CHANNELS,
    CONTESTANT_CPU,
    PROBE_CPU,
    Contestant,
    build,
    config_at,
    place,
)
from benchmarks.harness.timing import print_table
from spikeloop.console.gateway.feed import BODY, HEAD
from spikeloop.protocol.messages import OFFSETS, blank_frame
from spikeloop.simulation.recordings import SimulatedReaching

RELAY, DIRECT, BRIDGE = "C relay", "spikeloop, ZeroMQ", "a C bridge, UDP"
BEHIND = {BRIDGE: "udp", "the gateway, UDP": "udp", "the gateway, WebSocket": "ws"}
IN_FRAME = OFFSETS["t_ns"], "big"
IN_DATAGRAM = 8 * (*HEAD, *BODY).index("t_s"), "seconds"


def line_up(cleanup: ExitStack, directory: Path, bin_ms: int) -> dict[str, Contestant]:
    probe, relay, bridge = (build(f"latency_{n}", directory) for n in ("probe", "relay", "bridge"))
    model = fit_offline("ndf", [SimulatedReaching(CHANNELS, 10)], bin_ms=bin_ms)
    model.save(directory / "ndf.model")
    log = cleanup.enter_context((directory / "log").open("w"))

    def enter(server, *probed, behind=()):
        contestant = Contestant(cleanup, server, probe, "cerebus", *probed, bin_ms, behind=behind)
        if not contestant.wait_until_ready():
            sys.exit(f"no answer from {server.args!r}\n{(directory / 'log').read_text()}")
        return contestant

    def daemon_at(port):
        (config := directory / f"{port}.toml").write_text(config_at(port))
        return start(cleanup, *SPIKELOOP, "run", config, stderr=log)

    def enter_behind(port, command, scheme, stamp):
        daemon = daemon_at(port)
        pinned = ("taskset", "--cpu-list", PROBE_CPU, *command)
        between = start(cleanup, *pinned, stdout=subprocess.PIPE, stderr=log)
        between.stdout.readline()
        return enter(daemon, port, f"{scheme}:{port + 4}", *stamp, behind=[between])

    server = start(cleanup, relay, 47801, tcp(47802), len(blank_frame(0)))
    field = {RELAY: enter(server, 47801, tcp(47802), 0, "little")}
    place(server, CONTESTANT_CPU)
    field[DIRECT] = enter(daemon_at(5560), 5560, tcp(5560), *IN_FRAME)
    ports = itertools.count(5570, 10)
    for priority in ("", ", SCHED_FIFO"):
        for name, scheme in BEHIND.items():
            port = next(ports)
            if name == BRIDGE:
                command, stamp = (bridge, tcp(port), port + 4), IN_FRAME
            else:
                command = (*SPIKELOOP, "gateway", "--endpoint", tcp(port + 1), "--port", port + 4)
                stamp = IN_DATAGRAM
            contestant = enter_behind(port, command, scheme, stamp)
            field[f"…and {name}{priority}"] = contestant
            if priority:
                place(contestant.behind[0], PROBE_CPU)
    return field


def main(turns: int, bin_ms: int) -> None:
    with ExitStack() as cleanup:
        directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        field = line_up(cleanup, directory, bin_ms)
        for _ in range(turns):
            for contestant in field.values():
                contestant.take_turn(bin_ms)
    times_us = {name: contestant.percentiles_us()[:2] for name, contestant in field.items()}
    rows = []
    for name, contestant in field.items():
        added = [us - direct for us, direct in zip(times_us[name], times_us[DIRECT], strict=True)]
        rows.append(
            [
                name,
                *(f"{us:,.0f}" for us in times_us[name]),
                *(f"{us:,.0f}" if contestant.behind else "" for us in added),
                f"{times_us[name][0] / times_us[RELAY][0]:.2f}×",
                f"{len(contestant.latencies_ns):,}",
                contestant.latencies_ns.count(-1),
            ]
        )
    columns = ["p50", "p99", "Added, p50", "Added, p99", "p50 over the relay", "Bins", "Unanswered"]
    print_table([f"{bin_ms} ms bins, µs", *columns], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--turns", type=int, default=30, help="of half a second each")
    parser.add_argument("--bin-ms", type=int, default=1, choices=range(1, 21), metavar="1-20")
    arguments = parser.parse_args()
    confine()
    main(arguments.turns, arguments.bin_ms)
