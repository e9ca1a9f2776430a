"""Closed loop at 192 channels: how fast `simulate` runs, and whether a live run agrees with it.

Speed is simulated time over wall time for 300 grid trials, once compiled: the median of three
runs of `spikeloop simulate`, as it reports it and with the process's start included.
Agreement sets 50 live grid trials, through `spikeloop run` and `spikeloop task`, beside the same
targets offline, and beside the range that 30 offline blocks of that length span by chance.
"""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from spikeloop.decoders.model import load_model
from spikeloop.lab.closed_loop.simulation import Setup, Simulation
from spikeloop.lab.fitting import fit_recordings
from timing import print_table

CHANNELS, SPEED_TRIALS, LIVE_TRIALS, BLOCKS, SEED = 192, 300, 50, 30, 1
SPIKELOOP = [sys.executable, "-m", "spikeloop.cli"]
CONFIG = """\
model = "ndf"
[[source]]
driver = "simulator"
channels = {channels}
subject = "ipc://{directory}/subject"
[sockets]
commands = "tcp://127.0.0.1:*"
control = "ipc://{directory}/control"
behavior = "tcp://127.0.0.1:*"
telemetry = "tcp://127.0.0.1:*"
"""


def spikeloop(*arguments):
    return json.loads(subprocess.check_output([*SPIKELOOP, *map(str, arguments), "--json"]))


def speed(model):
    started = time.perf_counter()
    result = spikeloop("simulate", "--task", "grid", "--model", model, "--trials", SPEED_TRIALS)
    return result["times_real_time"], result["duration_s"] / (time.perf_counter() - started)


def live(directory):
    config = directory / "rig.toml"
    config.write_text(CONFIG.format(channels=CHANNELS, directory=directory))
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*SPIKELOOP, "--log", "json", "run", config], **pipes) as daemon:
        try:
            if not any('"ready"' in line for line in daemon.stderr):
                raise SystemExit("the daemon did not start")
            return spikeloop(
                *("task", "grid", "--trials", LIVE_TRIALS, "--seed", SEED),
                *("--endpoint", f"ipc://{directory}/control"),
                *("--subject", f"ipc://{directory}/subject"),
            )
        finally:
            daemon.terminate()


def main():
    reaches, speeds = Simulation(Setup("center-out", 200, CHANNELS)), []
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        for decoder in ("ndf", "fit-kf"):
            fit_recordings(decoder, [reaches]).save(directory / decoder)
            runs = zip(*(speed(directory / decoder) for _ in range(3)), strict=True)
            speeds.append([f"`{decoder}`", *(f"{statistics.median(run):,.0f}×" for run in runs)])
        model, online = load_model(directory / "ndf"), live(directory)
    print_table(["`simulate`, times real time", "Simulation", "Whole command"], speeds)
    offline = [
        Simulation(Setup("grid", LIVE_TRIALS, CHANNELS, seed=SEED + block), model).run()
        for block in range(BLOCKS)
    ]
    rows = []
    for measure in ("bits_per_s", "success_rate", "time_to_target_s"):
        low, high = np.percentile([block[measure] for block in offline], [2.5, 97.5])
        values = f"{online[measure]:.2f}", f"{offline[0][measure]:.2f}", f"{low:.2f} to {high:.2f}"
        rows.append([f"`{measure}`", *values])
    print_table(["`ndf` on the grid, simulated", "Live", "Offline", "95 % of offline blocks"], rows)


if __name__ == "__main__":
    main()
