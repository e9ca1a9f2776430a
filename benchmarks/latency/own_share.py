"""From the Cerebus datagram that closes a bin to a ZeroMQ subscriber, at 192 channels.

The contestants are `spikeloop run` (the listen backend, a 20-state neural dynamical filter, and
recording on), the same with `access.keys`, a C relay that does no work, and an ezmsg pipeline with
a filter of the same size, which is handed ready-made counts, on each of its event loops. What keys
cost includes the subscriber's decryption.

A probe in C plays the device, at 12 spikes a bin, and is the subscriber. With `--bin-ms 15` each
bin finds the caches as a long sleep left them. The probe times each bin from just before its
`sendto` to the return of `zmq_recv`, over loopback UDP and TCP, with one bin in flight.
`grace_ms` is 0, so that the datagram closes the bin.

They take turns of half a second, and are stopped in between, so a noisy moment hits all alike and
none disturbs another. The start of each turn is discarded. The relay's and ezmsg's threads get the
core and SCHED_FIFO priority that spikeloop takes; the probe has another core. The relay links the
system's libzmq and the others pyzmq's. Last, spikeloop gets 500,000 spikes a second, and its
count is compared with what was sent.

Needs root, two cores, a C compiler, libzmq3-dev, and for ezmsg the bench extra and
tools/ezmsg_baseline.py in ../shared or SPIKELOOP_SHARED. It runs in a network namespace.
"""

import argparse
import re
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path

from benchmarks.harness.inputs import fit_offline
from benchmarks.harness.launch import SHARED, confine, start, tcp
from benchmarks.harness.probes import (
    CHANNELS,
    CONFIG,
    CONTESTANT_CPU,
    FLOOD_BINS,
    FLOOD_PER_BIN,
    PERCENTILES,
    SETTLING_MS,
    TURN_MS,
    Contestant,
    build,
    config_at,
    place,
)
from benchmarks.harness.timing import print_table
from spikeloop.protocol.client import Client
from spikeloop.protocol.endpoints import add_client
from spikeloop.protocol.messages import OFFSETS, blank_frame
from spikeloop.simulation.recordings import SimulatedReaching

KEYED, KEYED_PORT = "spikeloop with keys", 5570


def line_up(cleanup: ExitStack, directory: Path, bin_ms: int) -> dict[str, Contestant]:
    probe, relay = build("latency_probe", directory), build("latency_relay", directory)
    model = fit_offline("ndf", [SimulatedReaching(CHANNELS, 10)], bin_ms=bin_ms)
    model.save(directory / "ndf.model")
    (directory / "rig.toml").write_text(CONFIG)

    log = cleanup.enter_context((directory / "log").open("w"))

    def enter(server: subprocess.Popen[str], kind: str, *probed: object, **keys: str) -> Contestant:
        contestant = Contestant(cleanup, server, probe, kind, *probed, bin_ms, **keys)
        if not contestant.wait_until_ready():
            sys.exit(f"no answer from {server.args!r}\n{(directory / 'log').read_text()}")
        return contestant

    run = (sys.executable, "-m", "spikeloop.cli", "run")
    stamp = (OFFSETS["t_ns"], "big")
    daemon = start(cleanup, *run, directory / "rig.toml", stderr=log)
    field = {"spikeloop": enter(daemon, "cerebus", 51002, tcp(5560), *stamp)}
    found = re.findall(
        r'(\w+)-key = "(.{40})"', add_client(directory / "keys", "probe").read_text()
    )
    keys = {f"{kind.upper()}_KEY": key for kind, key in found}
    (directory / "keyed.toml").write_text(config_at(KEYED_PORT) + '[access]\nkeys = "keys"\n')
    daemon = start(cleanup, *run, directory / "keyed.toml", stderr=log)
    field[KEYED] = enter(daemon, "cerebus", KEYED_PORT, tcp(KEYED_PORT), *stamp, **keys)
    server = start(cleanup, relay, 47801, tcp(47802), len(blank_frame(0)))
    field["C relay"] = enter(server, "cerebus", 47801, tcp(47802), 0, "little")
    place(server, CONTESTANT_CPU)
    if not ((baseline := SHARED / "tools" / "ezmsg_baseline.py").exists() and find_spec("ezmsg")):
        print(f"ezmsg is left out: it needs the bench extra and {baseline}", file=sys.stderr)
        return field
    for name, port, *flags in (("ezmsg", 47811), ("ezmsg on uvloop", 47813, "--uvloop")):
        flags += ["--seconds", 3600, "--udp-port", port, "--pub-port", port + 1]
        server = start(cleanup, sys.executable, baseline, *flags, stderr=log)
        field[name] = enter(server, "counts", port, tcp(port + 1), 0, "little")
        place(server, CONTESTANT_CPU)
    return field


def flood(spikeloop: Contestant, bins: int) -> None:
    def events() -> dict[str, int]:
        time.sleep(0.3)
        with Client(timeout_s=10) as client:
            return dict(client.status()["events"])

    spikeloop.server.send_signal(signal.SIGCONT)
    spikeloop.play(SETTLING_MS)
    before = events()
    spikeloop.play(bins, FLOOD_PER_BIN)
    change = {fate: count - before[fate] for fate, count in events().items()}
    sent = bins * FLOOD_PER_BIN
    lost = sent - change["binned"] - change["late"]
    row = [f"{n:,}" for n in (FLOOD_PER_BIN * 1000, sent, change["binned"], change["late"], lost)]
    print_table(["spikes/s", "sent", "in their own bin", "in a later bin", "lost"], [row])


def main(turns: int, bin_ms: int) -> None:
    with ExitStack() as cleanup:
        directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        field = line_up(cleanup, directory, bin_ms)
        # spikeloop keeps the CPUs out of deep idle while it lives, so all have that.
        for _ in range(turns):
            for contestant in field.values():
                contestant.take_turn(bin_ms)
        ours_us = field["spikeloop"].percentiles_us()[0]
        print_table(
            [f"{bin_ms} ms bins, µs", *PERCENTILES, "bins", "unanswered", "spikeloop's p50 / this"],
            [
                [
                    name,
                    *(f"{value:,.0f}" for value in contestant.percentiles_us()),
                    f"{len(contestant.latencies_ns):,}",
                    contestant.latencies_ns.count(-1),
                    f"{ours_us / contestant.percentiles_us()[0]:.2f}",
                ]
                for name, contestant in field.items()
            ],
        )
        keyed_us = field[KEYED].percentiles_us()[0]
        print(f"With keys, the p50 is {keyed_us / ours_us:.2f} times that without.\n")
        if bin_ms == 1:
            flood(field["spikeloop"], min(FLOOD_BINS, turns * TURN_MS))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--turns", type=int, default=24, help="of half a second each")
    parser.add_argument("--bin-ms", type=int, default=1, choices=range(1, 21), metavar="1-20")
    arguments = parser.parse_args()
    confine()
    main(arguments.turns, arguments.bin_ms)
