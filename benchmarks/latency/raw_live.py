"""The daemon on raw Cerebus samples: latency at 256 channels, and load and loss at 1,024.

It runs the listen backend with the default front end, a 20-state neural dynamical filter on
crossings and power, and recording on. A probe in C plays the devices and is the subscriber. Latency
is from just before the `sendto` of the datagram with a bin's last sample to the return of
`zmq_recv`. The C relay gets the same datagrams and does no work. They take turns, as in
own_share.py.

Needs root, two cores, a C compiler and libzmq3-dev. It runs in a network namespace.
"""

import argparse
import os
import signal
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from benchmarks.harness.inputs import simulated_voltage
from benchmarks.harness.launch import confine, start, tcp
from benchmarks.harness.probes import CONTESTANT_CPU, PERCENTILES, Contestant, build, place
from benchmarks.harness.timing import print_table
from spikeloop import api
from spikeloop.protocol.client import Client
from spikeloop.protocol.messages import OFFSETS, blank_frame

SOURCE = """
[[source]]
driver = "cerebus"
backend = "listen"
device = "nplay"
clock = "ns"
host_port = {port}
channels = 256
signal = "raw"
"""
TURN_MS, SETTLING_MS = 1000, 400


def enter_daemon(
    cleanup: ExitStack, directory: Path, devices: int, bin_ms: int, raw: bool
) -> Contestant:
    hand = api.simulate("radial8", channels=256 * devices, trials=12, signal="raw").recording
    model = api.fit("ndf", hand, features="both", bin_ms=bin_ms, iterations=3)
    model.save(directory / "ndf.model", overwrite=True)
    sources = "".join(SOURCE.format(port=51002 + 2 * device) for device in range(devices))
    config = directory / f"{devices}-{bin_ms}.toml"
    config.write_text(
        f'model = "ndf.model"\nautostart = true\n{sources}[record]\nraw = {str(raw).lower()}'
    )
    log = cleanup.enter_context((directory / "log").open("w"))
    daemon = start(cleanup, sys.executable, "-m", "spikeloop.cli", "run", config, stderr=log)
    probed = devices, 51002, tcp(5560), OFFSETS["t_ns"], "big", bin_ms
    contestant = Contestant(
        cleanup, daemon, directory / "raw_probe", directory / "samples", *probed
    )
    for _ in range(40):  # it may have to compile, and to measure thresholds
        if contestant.play(3000 // bin_ms)[-1] >= 0:
            return contestant
    sys.exit(f"no answer from the daemon\n{(directory / 'log').read_text()}")


def latency(directory: Path, bin_ms: int, turns: int, raw: bool) -> list[list[object]]:
    with ExitStack() as cleanup:
        field = {"spikeloop": enter_daemon(cleanup, directory, 1, bin_ms, raw)}
        relay = start(cleanup, directory / "latency_relay", 47801, tcp(47802), len(blank_frame(0)))
        probed = directory / "samples", 1, 47801, tcp(47802), 0, "little", bin_ms
        field["C relay"] = Contestant(cleanup, relay, directory / "raw_probe", *probed)
        field["C relay"].play(300)
        place(relay, CONTESTANT_CPU)
        for contestant in field.values():
            contestant.set_aside()
        for _ in range(turns):
            for contestant in field.values():
                contestant.server.send_signal(signal.SIGCONT)
                played = contestant.play((SETTLING_MS + TURN_MS) // bin_ms)
                contestant.latencies_ns += played[SETTLING_MS // bin_ms :]
                contestant.server.send_signal(signal.SIGSTOP)
        relay_us = field["C relay"].percentiles_us()[0]
        return [
            [
                f"{name}, {bin_ms} ms bins",
                *(f"{value:,.0f}" for value in each.percentiles_us()),
                f"{len(each.latencies_ns):,}",
                each.latencies_ns.count(-1),
                f"{each.percentiles_us()[0] / relay_us:.2f}",
            ]
            for name, each in field.items()
        ]


def cpu_s(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def load(directory: Path, seconds: int, raw: bool) -> list[object]:
    with ExitStack() as cleanup:
        daemon = enter_daemon(cleanup, directory, 4, 15, raw)
        daemon.set_aside()
        daemon.server.send_signal(signal.SIGCONT)
        client = cleanup.enter_context(Client(timeout_s=10))
        daemon.begin((seconds + 4) * 1000 // 15)
        readings = []
        for wait_s in (2, seconds):
            time.sleep(wait_s)
            readings.append((client.status(), cpu_s(daemon.server.pid), time.monotonic()))
        (before, *began), (after, *ended) = readings

        def grown(name: str) -> int:
            pairs = zip(before["sources"], after["sources"], strict=True)
            return sum(new["counters"][name] - old["counters"][name] for old, new in pairs)

        elapsed_s = ended[1] - began[1]
        return [
            f"{grown('samples'):,}",
            grown("lost_samples") + grown("gaps") + grown("dropped_datagrams"),
            f"{grown('front_end_us') / 1e6 / elapsed_s:.1%}",
            f"{(ended[0] - began[0]) / elapsed_s:.1%}",
            *(after[name] - before[name] for name in ("bins", "stale_bins", "missed_deadlines")),
            *(
                [f"{after['raw_recorder']['lost_s'] - before['raw_recorder']['lost_s']:g}"]
                if raw
                else []
            ),
        ]


def main(turns: int, seconds: int, raw: bool) -> None:
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        for program in ("raw_probe", "latency_relay"):
            build(program, directory)
        simulated_voltage(256).values.tofile(directory / "samples")
        rows = [row for bin_ms in (1, 15) for row in latency(directory, bin_ms, turns, raw)]
        print_table(["256 channels, µs", *PERCENTILES, "bins", "unanswered", "p50 / relay's"], rows)
        header = ["samples of 4 × 256", "lost", "kernels, of a core", "whole daemon"]
        header += ["bins", "stale", "late", *["raw lost, s"] * raw]
        print_table(header, [load(directory, seconds, raw)])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--turns", type=int, default=20, help="of a second each")
    parser.add_argument("--seconds", type=int, default=60, help="at 1,024 channels")
    parser.add_argument("--record-raw", action="store_true", help="also write the samples")
    arguments = parser.parse_args()
    confine()
    main(arguments.turns, arguments.seconds, arguments.record_raw)
