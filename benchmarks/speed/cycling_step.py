"""The cycling decoders' steps against the ndf's, and their fits, at 192 channels."""

import time

import numpy as np

from benchmarks.harness.timing import print_table, race, run_steps
from spikeloop.core.limits import MS
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.decoders.pipeline.program import OUT_SIZE
from spikeloop.decoders.training import train_decoder
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.simulation.recordings import SimulatedCycling, SimulatedReaching

CHANNELS, TRAINING_S = 192, 300
BINS, PASSES = 200, 10  # few enough bins that the counts stay in cache, as live


def stepping(model, counts):
    program, counts, out = model.program(), counts[:BINS].astype(float), np.zeros(OUT_SIZE)
    return lambda: run_steps(program.addresses, counts, np.zeros(3), out, PASSES)


def main():
    reaches = bin_recording(SimulatedReaching(CHANNELS, 90), 15 * MS)
    pedalling = bin_recording(SimulatedCycling(CHANNELS, TRAINING_S), MS)
    contestants, fit_s = {"ndf": stepping(train_decoder("ndf", reaches), reaches.counts)}, {}
    for decoder in ("cycling", "cycling-speed"):
        train_decoder(decoder, pedalling)  # compiles
        started = time.perf_counter()
        model = train_decoder(decoder, pedalling)
        fit_s[decoder] = f"{time.perf_counter() - started:.1f} s"
        # A step costs most while moving.
        moving = np.flatnonzero(decode(model, pedalling).velocity)[500]
        contestants[decoder] = stepping(model, pedalling.counts[moving:])
    seconds = race(contestants, rounds=31)
    rows = [
        [
            f"`{name}`",
            f"{s / BINS / PASSES * 1e6:.2f} µs",
            f"{s / seconds['ndf']:.1f}×",
            fit_s.get(name, ""),
        ]
        for name, s in seconds.items()
    ]
    print_table(["Decoder", "Step", "Against `ndf`", f"Fit on {TRAINING_S} s"], rows)


if __name__ == "__main__":
    main()
