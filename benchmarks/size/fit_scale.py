"""Time and peak memory of `fit` on a usual calibration session, and on one ten times as long.

The sessions are simulated at 192 channels: reaching, or for the cycling decoders pedalling. Each
fit has its default options but for a fixed number of EM iterations, and runs as its own process
with one BLAS thread. The figures are that process's CPU seconds and its peak resident set, so
both include the interpreter's start. Give names of decoders to measure only those.
"""

import os
import resource
import sys
import tempfile
from pathlib import Path

from benchmarks.harness.launch import peak_mib
from benchmarks.harness.timing import print_table
from spikeloop.lab.importers import write_session
from spikeloop.simulation.recordings import SimulatedCycling, SimulatedReaching

CHANNELS, MINUTES = 192, (10, 100)
# `refit-kf`, `cycling-speed` and `mrnn` share their fitting code with one of these.
FITS = {
    **dict.fromkeys(("ole", "pc-smooth", "wiener", "kalman", "fit-kf"), ("reaching", "")),
    "ndf": ("reaching", "--iterations 50 --tolerance 0"),
    "gru": ("reaching", "--steps 200"),
    "cycling": ("cycling", ""),
}
SUBJECTS = {"reaching": SimulatedReaching, "cycling": SimulatedCycling}


def cpu_s() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def measure(decoder: str, minutes: int, directory: Path) -> tuple[float, float]:
    movement, options = FITS[decoder]
    session = directory / f"{movement}-{minutes}.mcap"
    if not session.exists():
        write_session(SUBJECTS[movement](CHANNELS, 60 * minutes), session)
    before_s = cpu_s()
    peak = peak_mib(f"fit {decoder} {session.name} -o model {options}", directory)
    return cpu_s() - before_s, peak


def main(decoders: list[str]) -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # idle BLAS threads spin, which counts as CPU time
    rows = []
    with tempfile.TemporaryDirectory() as name:
        for decoder in decoders:
            measure(decoder, 2, Path(name))  # compiles, if need be
            usual, long = (measure(decoder, minutes, Path(name)) for minutes in MINUTES)
            cells = (
                f"{a:,.0f} → {b:,.0f} ({b / a:.1f}×)" for a, b in zip(usual, long, strict=True)
            )
            rows.append([f"`{decoder}`", *cells])
    print_table([f"{MINUTES[0]} → {MINUTES[1]} minutes", "CPU seconds", "Peak MiB"], rows)


if __name__ == "__main__":
    main(sys.argv[1:] or list(FITS))
