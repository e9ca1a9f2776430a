"""The daemon on 4,096 channels from eight emulated Cerebus devices, in 1 ms bins.

`spikeloop emulate cerebus` plays a simulated array thinned to 20 Hz a channel, on the core that the
daemon's Python threads share. The daemon has the default settings, and records. The decoders have
their default sizes but are fitted only briefly, which does not change a step's cost.
"""

import argparse
import subprocess
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness.launch import SPIKELOOP, confine, keep_off_the_loops_core, running_daemon
from benchmarks.harness.timing import print_table
from spikeloop import api
from spikeloop.protocol.client import Client
from spikeloop.simulation.recordings import SimulatedReaching

CHANNELS, DEVICES, KEPT = 4096, 8, 0.4
BRIEFLY = {"ndf": {"iterations": 1}, "gru": {"steps": 2, "batch": 2, "members": 5}}
COUNTED = ("bins", "skipped_bins", "missed_deadlines", "stale_bins", "unlogged_bins")


class Thinned(SimulatedReaching):
    def blocks(self):
        random = np.random.default_rng(0)
        for block in super().blocks():
            kept = random.random(len(block.crossings.t_ns)) < KEPT
            yield replace(block, crossings=block.crossings.take(kept))


def config(decoder):
    source = '[[source]]\ndriver = "cerebus"\nbackend = "listen"\ndevice = "nplay"\n'
    sources = (
        f"{source}channels = {CHANNELS // DEVICES}\nhost_port = {51002 + 2 * i}\n"
        for i in range(DEVICES)
    )
    return f'model = "{decoder}.model"\nautostart = true\n{"".join(sources)}'


def run(directory, decoder, seconds):
    emulate = ("emulate", "cerebus", directory / "day.mcap", "--devices", str(DEVICES))
    with (
        running_daemon(directory / f"{decoder}.toml", config(decoder)) as (_, endpoints),
        Client(None, control=endpoints["control"]) as client,
        subprocess.Popen([*SPIKELOOP, *emulate], stdout=subprocess.DEVNULL) as emulator,
    ):
        while client.status()["state"] != "running" and emulator.poll() is None:
            time.sleep(0.2)
        time.sleep(2)
        before = client.status()
        time.sleep(seconds)
        after = client.status()
        emulator.terminate()
    events = {fate: count - before["events"][fate] for fate, count in after["events"].items()}
    counts = (f"{after[name] - before[name]:,}" for name in COUNTED)
    share = f"{100 * events['binned'] / sum(events.values()):.1f} %"
    return [f"`{decoder}`", *counts, f"{sum(events.values()):,}", share, after["compute_us"]["p50"]]


def main(seconds):
    with tempfile.TemporaryDirectory() as folder:
        directory = Path(folder)
        api.Recording(Thinned(CHANNELS, seconds + 6)).save(directory / "day.mcap")
        for decoder, options in BRIEFLY.items():
            model = api.fit(decoder, api.Recording(Thinned(CHANNELS, 12)), options, bin_ms=1)
            model.save(directory / f"{decoder}.model")
        keep_off_the_loops_core()
        rows = [run(directory, decoder, seconds) for decoder in BRIEFLY]
    header = ["Bins", "Skipped", "Late", "Stale", "Unlogged", "Spikes", "In their own bin"]
    print_table(["Decoder", *header, "Compute, median µs"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=int, default=20)
    arguments = parser.parse_args()
    confine()
    main(arguments.seconds)
