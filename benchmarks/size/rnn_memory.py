"""Peak memory of `fit` against the number of days. Each is 10 minutes of 192 simulated channels."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness.launch import peak_mib
from benchmarks.harness.timing import print_table
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.simulation.recordings import SimulatedReaching

DAYS = (2, 16, 48)
FITS = ("mrnn --steps 20", "kalman")


def main():
    day = bin_recording(SimulatedReaching(192, 600), 20_000_000)
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        np.savez(directory / "day.npz", counts=day.counts, bin_s=day.bin_s, **day.signals)
        peak_mib(f"fit {FITS[0]} day.npz -o m", directory)  # compiles, if need be
        peaks = {
            fit: [peak_mib(f"fit {fit} {'day.npz ' * days} -o m", directory) for days in DAYS]
            for fit in FITS
        }
    rows = [[f"`{fit}`", *(f"{peak:.0f}" for peak in row)] for fit, row in peaks.items()]
    print_table(["Peak memory, MiB", *(f"{days} days" for days in DAYS)], rows)


if __name__ == "__main__":
    main()
