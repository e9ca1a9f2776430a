"""`spikeloop replay --speed max` on an hour of 192 simulated channels in 15 ms bins."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness.inputs import fit_offline
from benchmarks.harness.timing import print_table
from spikeloop.lab.importers import write_session
from spikeloop.simulation.recordings import SimulatedReaching

CHANNELS, SECONDS = 192, 3600


def replay(session, model):
    command = ["replay", session, "--model", model, "--speed", "max", "--json"]
    started = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-m", "spikeloop.cli", *command])
    return json.loads(output)["times_real_time"], SECONDS / (time.perf_counter() - started)


def main():
    table = []
    with tempfile.TemporaryDirectory() as directory:
        session = Path(directory, "hour.mcap")
        write_session(SimulatedReaching(CHANNELS, SECONDS), session)
        for decoder in ("ndf", "kalman", "wiener"):
            model = Path(directory, decoder)
            fit_offline(decoder, [SimulatedReaching(CHANNELS, 90)]).save(model)
            runs = zip(*(replay(session, model) for _ in range(3)), strict=True)
            table.append([f"`{decoder}`", *(f"{statistics.median(run):,.0f}×" for run in runs)])
    print_table(["Replay, times real time", "File to last command", "Whole command"], table)


if __name__ == "__main__":
    main()
