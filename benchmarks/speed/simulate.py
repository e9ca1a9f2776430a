"""Closed loop at 192 channels: how fast `simulate` runs, and whether a live run agrees with it.

Speed is simulated time over wall time for 300 grid trials, once compiled: the median of three
runs of `spikeloop simulate`, as it reports it and with the process's start included.
Agreement sets 50 live grid trials, through `spikeloop run` and `spikeloop task`, beside the same
targets offline, and beside the range that 30 offline blocks of that length span by chance. The
model is fixed for that.
"""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.harness.inputs import fit_offline
from benchmarks.harness.launch import result_of, running_daemon
from benchmarks.harness.timing import print_table
from spikeloop.decoders.pipeline.model import load_model
from spikeloop.lab.experiments.simulation import Setup, Simulation

CHANNELS, SPEED_TRIALS, LIVE_TRIALS, BLOCKS, SEED = 192, 300, 50, 30, 1
CONFIG = """\
model = "ndf"
[adapt]
method = "off"
[[source]]
driver = "simulator"
cortex = "ideal"
channels = {channels}
subject = "ipc://{directory}/subject"
"""


def speed(model, adapt):
    started = time.perf_counter()
    flags = "--task", "grid", "--model", model, "--trials", SPEED_TRIALS, "--adapt", adapt
    result = result_of("simulate", *flags)
    return result["times_real_time"], result["duration_s"] / (time.perf_counter() - started)


def live(directory):
    config = CONFIG.format(channels=CHANNELS, directory=directory)
    with running_daemon(directory / "rig.toml", config) as (_, endpoints):
        return result_of(
            *("task", "grid", "--trials", LIVE_TRIALS, "--seed", SEED),
            *("--endpoint", endpoints["control"], "--subject", f"ipc://{directory}/subject"),
        )


def main():
    reaches, speeds = Simulation(Setup("center-out", 200, CHANNELS, cortex="ideal")), []
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        for decoder in ("ndf", "fit-kf"):
            fit_offline(decoder, [reaches]).save(directory / decoder)
            for adapt in ("off", "auto"):
                runs = zip(*(speed(directory / decoder, adapt) for _ in range(3)), strict=True)
                medians = (f"{statistics.median(run):,.0f}×" for run in runs)
                speeds.append([f"`{decoder}`, `{adapt}`", *medians])
        model, online = load_model(directory / "ndf"), live(directory)
    print_table(["`simulate`, times real time", "Simulation", "Whole command"], speeds)
    offline = [
        Simulation(
            Setup("grid", LIVE_TRIALS, CHANNELS, seed=SEED + block, cortex="ideal"), model
        ).run()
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
