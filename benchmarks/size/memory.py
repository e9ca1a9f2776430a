"""Peak memory of the file commands on a one-hour and a ten-hour recording.

The recording is a synthetic NEV file of 192 channels at 10 Hz (69 million spikes in ten hours).
The HDF5 and CSV files hold as many, in bins, with a position.
Each command runs as its own process, and the figure is that process's own peak resident set,
mapped file pages included. It takes minutes and about 4 GB of temporary disk space.
"""

import io
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

from benchmarks.harness.inputs import fit_offline, write_nev
from benchmarks.harness.launch import peak_mib
from benchmarks.harness.timing import print_table
from spikeloop.simulation.recordings import SimulatedReaching

CHANNELS, RATE_HZ, HOURS = 192, 10, (1, 10)
COMMANDS = {
    "import NEV": "import a.nev -o a.mcap",
    "replay -o": "replay a.mcap --model a.model -o decoded.npz",
    "export .npz, 15 ms": "export a.mcap -o a.npz --bin-ms 15",
    "import .npz": "import a.npz -o b.mcap",
    "export NWB": "export a.mcap -o a.nwb",
    "import NWB": "import a.nwb -o b.mcap",
    "import HDF5": "import a.h5 -o b.mcap",
    "import CSV": "import a.csv -o b.mcap --bin-ms 50",
}


def write_binned(directory: Path, hours: int) -> None:
    """Write counts in 50 ms bins and a position, as one minute over and over."""
    rows = 1200
    phase = np.linspace(0, 40 * np.pi, rows, endpoint=False)
    position = np.c_[np.cos(phase), np.sin(phase)]
    counts = np.random.default_rng(0).poisson(RATE_HZ / 20, (rows, CHANNELS))
    minute = io.StringIO()
    np.savetxt(minute, np.c_[position, counts], "%.4g", ",")
    total = 60 * hours * rows
    with h5py.File(directory / "a.h5", "w") as file, (directory / "a.csv").open("w") as table:
        table.write(",".join(["x", "y", *(f"ch{n}" for n in range(CHANNELS))]) + "\n")
        file["time"] = np.arange(total) / 20
        file["position"] = np.tile(position, (60 * hours, 1))
        stored = file.create_dataset("counts", (total, CHANNELS), "u1")
        for first in range(0, total, rows):
            stored[first : first + rows] = counts
            table.write(minute.getvalue())


def main() -> None:
    peaks: dict[str, list[str]] = {name: [] for name in COMMANDS}
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        model = fit_offline("kalman", [SimulatedReaching(CHANNELS, 30)], bin_ms=15)
        model.save(directory / "a.model")
        write_nev(directory / "a.nev", 10_000, CHANNELS, RATE_HZ, packet_bytes=12)
        peak_mib("replay a.nev --model a.model", directory)  # compiles the loop, if need be
        for hours in HOURS:
            spikes = hours * 3600 * CHANNELS * RATE_HZ
            write_nev(directory / "a.nev", spikes, CHANNELS, RATE_HZ, packet_bytes=12)
            write_binned(directory, hours)
            for label, command in COMMANDS.items():
                peaks[label].append(f"{peak_mib(command, directory):.0f}")
                print(f"{label}, {hours} h: {peaks[label][-1]} MiB", file=sys.stderr)
    header = ["Peak memory, MiB", *(f"{hours} h" for hours in HOURS)]
    print_table(header, [(label, *values) for label, values in peaks.items()])


if __name__ == "__main__":
    main()
