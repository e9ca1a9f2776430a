"""Every decoder from 96 to 4,096 channels in 1 ms bins: its step, and the daemon at 1,024.

    python -m benchmarks.run scale [DECODER...]

Models are fitted briefly on the simulator. A warm step is one of many in a row; a cold one follows
a sweep of 128 MiB through the caches. Both are medians. The daemon then runs each model on the
simulated array for ten seconds, recording.
"""

import sys
import tempfile
import time
from pathlib import Path

import numba
import numpy as np

from benchmarks.harness.launch import running_daemon
from benchmarks.harness.timing import print_table
from spikeloop.core.limits import MS
from spikeloop.core.native import now_ns
from spikeloop.decoders.pipeline.kernels import run_step
from spikeloop.decoders.pipeline.program import OUT_SIZE
from spikeloop.decoders.registry import DECODERS, find_decoder
from spikeloop.decoders.training import train_decoder
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.protocol.client import Client
from spikeloop.simulation.recordings import SimulatedCycling, SimulatedReaching

SIZES, LIVE_CHANNELS, LIVE_S = (96, 192, 1024, 4096), 1024, 10
BRIEFLY = {"iterations": 3, "ridge": 0.1, "steps": 2, "batch": 2, "members": 5}
STEPS, COLD_STEPS = 2000, 21
CONFIG = """
model = "model"
autostart = true
state = "{name}.state"
[[source]]
driver = "simulator"
cortex = "ideal"
channels = {channels}
movement = "{movement}"
"""


@numba.njit
def step_times_ns(addresses, counts, sweep):
    cursor, out, times = np.zeros(3), np.zeros(OUT_SIZE), np.zeros(len(counts))
    row = np.zeros(counts.shape[1])
    for index in range(len(counts)):
        sweep[::8] += 1
        row[:] = counts[index]  # the binner has just written it
        started = now_ns()
        run_step(addresses, row, cursor, out)
        times[index] = now_ns() - started
    return times


def movement_of(name):
    return "cycling" if name.startswith("cycling") else "reaching"


def training_data(movement, channels):
    cycling = movement == "cycling"
    recording = SimulatedCycling(channels, 150) if cycling else SimulatedReaching(channels, 30)
    return bin_recording(recording, MS)


def fit_briefly(name, data):
    options = find_decoder(name).options
    return train_decoder(
        name, data, options(**{key: BRIEFLY[key] for key in options.model_fields.keys() & BRIEFLY})
    )


def step_us(model, data):
    program, counts = model.program(), data.counts[-STEPS:]
    warm = step_times_ns(program.addresses, counts, np.zeros(0))
    cold = step_times_ns(program.addresses, counts[:COLD_STEPS], np.zeros(16 << 20))
    return f"{np.median(warm) / 1000:.2f} / {np.median(cold) / 1000:.1f}"


def live(name, model, directory):
    model.save(directory / "model", overwrite=True)
    config = CONFIG.format(name=name, channels=LIVE_CHANNELS, movement=movement_of(name))
    with (
        running_daemon(directory / "rig.toml", config) as (_, endpoints),
        Client(**endpoints, timeout_s=30) as client,
    ):
        time.sleep(LIVE_S)
        status = client.status()
    latency = (f"{status['latency_us'][key]:.0f}" for key in ("p50", "p99"))
    counters = ("bins", "missed_deadlines", "skipped_bins", "fault_bins")
    return [f"`{name}`", *latency, *(f"{status[key]:,}" for key in counters)]


def main(names):
    steps, live_models = {name: [] for name in names}, {}
    for channels in SIZES:
        for movement in sorted(set(map(movement_of, names))):
            data = training_data(movement, channels)
            for name in (name for name in names if movement_of(name) == movement):
                model = fit_briefly(name, data)
                steps[name].append(step_us(model, data))
                if channels == LIVE_CHANNELS:
                    live_models[name] = model
    print_table(
        ["Step, µs warm / cold", *(f"{size:,}" for size in SIZES)],
        [[f"`{name}`", *cells] for name, cells in steps.items()],
    )
    with tempfile.TemporaryDirectory() as directory:
        print_table(
            [f"{LIVE_CHANNELS:,} channels", "p50 µs", "p99", "Bins", "Late", "Skipped", "Faulted"],
            [live(name, live_models[name], Path(directory)) for name in names],
        )


if __name__ == "__main__":
    main(sys.argv[1:] or [name for name in DECODERS if name != "refit-kf"])  # it is `fit-kf`'s step
