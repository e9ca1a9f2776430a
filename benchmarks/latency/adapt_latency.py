"""The daemon's latency with `[adapt] method = "auto"` against none, measured as in own_share.py.

Two daemons take turns, one of them adapting all the while. It learns from spikes that are not
those of its model, so its adjustment is a full one. Needs what own_share.py needs, but not ezmsg.
"""

import argparse
import signal
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from benchmarks.harness.inputs import fit_offline
from benchmarks.harness.launch import confine, start, tcp
from benchmarks.harness.probes import CHANNELS, PERCENTILES, Contestant, build, config_at
from benchmarks.harness.timing import print_table
from spikeloop.protocol.client import Client
from spikeloop.protocol.messages import OFFSETS
from spikeloop.simulation.recordings import SimulatedReaching

WARMING_S = 20
MOST_SPIKES = 50  # that the probe puts in one datagram


def enter(cleanup, directory, method, port, bin_ms):
    config = config_at(port) + f'[adapt]\nmethod = "{method}"\n'
    (path := directory / f"{method}.toml").write_text(config)
    log = cleanup.enter_context((directory / f"{method}.log").open("w"))
    daemon = start(cleanup, sys.executable, "-m", "spikeloop.cli", "run", path, stderr=log)
    probe = build("latency_probe", directory / method), "cerebus", port, tcp(port), OFFSETS["t_ns"]
    contestant = Contestant(cleanup, daemon, *probe, "big", bin_ms)
    if not contestant.wait_until_ready():
        sys.exit(Path(log.name).read_text())
    return contestant


def main(turns, bin_ms):
    with ExitStack() as cleanup:
        directory = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        fit_offline("ndf", [SimulatedReaching(CHANNELS, 10)], bin_ms=bin_ms).save(
            directory / "ndf.model"
        )
        field, ports = {}, {"off": 5560, "auto": 5570}
        for method, port in ports.items():
            (directory / method).mkdir()
            field[method] = enter(cleanup, directory, method, port, bin_ms)
        spikes = min(4 * bin_ms, MOST_SPIKES)  # enough that the guard holds nothing
        field["auto"].server.send_signal(signal.SIGCONT)
        field["auto"].play(1000 * WARMING_S // bin_ms, spikes)
        for _ in range(turns):
            for contestant in field.values():
                contestant.take_turn(bin_ms, spikes)
        rows = []
        for method, contestant in field.items():
            contestant.server.send_signal(signal.SIGCONT)
            with Client(tcp(ports[method]), timeout_s=10) as client:
                status = client.status()
            times_us, off_us = contestant.percentiles_us(), field["off"].percentiles_us()
            counts = status["adapt"]["updates"], status["held_bins"]
            rows.append(
                [
                    method,
                    *(f"{us:,.1f}" for us in times_us),
                    *counts,
                    f"{times_us[0] / off_us[0]:.3f}",
                ]
            )
        print_table(
            [f"{bin_ms} ms bins, µs", *PERCENTILES, "updates", "held bins", "p50 / off"], rows
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--turns", type=int, default=40, help="of half a second each")
    parser.add_argument("--bin-ms", type=int, default=15, choices=range(1, 21), metavar="1-20")
    arguments = parser.parse_args()
    confine()
    main(arguments.turns, arguments.bin_ms)
