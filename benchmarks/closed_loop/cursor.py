"""The cursor that `calibrate` gives: bits/s on the grid, on `typical` arrays. All is simulated.

    python -m benchmarks.run cursor [targets] [decoders] [causes] [bins] [ARRAY...]

`targets` is the headline table, beside the hand. `decoders` fits the others on the same blocks, as
`calibrate --decoder` does. `causes` takes each improvement away from `refit-kf` in turn. `bins`
tries other widths. Settings were chosen on arrays 100 to 107. A cell is the mean over arrays, with
its 95 % t interval.
"""

import json
import sys
from unittest import mock

import numpy as np
import structlog

from benchmarks.harness.timing import print_table
from spikeloop.decoders import intention
from spikeloop.lab.analysis import tuning
from spikeloop.lab.analysis.fitting import fit
from spikeloop.lab.analysis.training_set import FitSpec
from spikeloop.lab.experiments.blocks import SimulatedRunner
from spikeloop.lab.experiments.calibration import FOLDS, calibrate
from spikeloop.lab.experiments.comparison import estimate
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.experiments.workers import Workers
from spikeloop.lab.options import CalibrateOptions, TuneOptions
from spikeloop.protocol.names import CONTROL
from spikeloop.simulation.options import TaskRules

CHANNELS, CORTEX = 192, "typical"
LONG_S = 215
TEST_SEED = 1000  # far from those of the calibration's blocks
GRID_CM = 24
DECODERS = ("refit-kf", "kalman", "ole", "wiener", "ndf", "gru")


def calibrated(array, channels=CHANNELS, **schedule):
    return calibrate(SimulatedRunner.on(channels, array, CORTEX), CalibrateOptions(**schedule))


def refitted(decoder, recordings, bin_ms=None, **options):
    options = {"relabel": "cursor", **options}
    return fit(FitSpec(decoder, options, purpose=CONTROL, bin_ms=bin_ms, folds=FOLDS), recordings)


def bits(array, model, trials=200, **rules):
    channels = model.meta.channels if model else CHANNELS
    seed = TEST_SEED + array
    setup = Setup("grid", trials, channels, array, seed, cortex=CORTEX, rules=TaskRules(**rules))
    return Simulation(setup, model).run()["bits_per_s"]


def for_keys(model, keys):
    """As `tune --target-radius` does."""
    return tuning.tune(model, TuneOptions(target_radius=GRID_CM / keys / 2)).applied_to(model)


def targets(array):
    short, long = calibrated(array), calibrated(array, seconds=LONG_S)
    clicking = calibrated(array, click=True)
    fewer = calibrated(array, 96, seconds=LONG_S)
    hand = bits(array, None, 400)
    yield "6 × 6, the default", [short.seconds, bits(array, short.model, 400), hand]
    yield "…as it predicted", [short.seconds, short.bits_per_s, hand]
    yield "6 × 6, longer", [long.seconds, bits(array, long.model, 400), hand]
    by_click = [bits(array, model, 400, select="click") for model in (clicking.model, None)]
    yield "6 × 6, by click", [clicking.seconds, *by_click]
    yield "6 × 6, 96 channels", [fewer.seconds, bits(array, fewer.model, 400), hand]
    for keys in (12, 24):
        hand = bits(array, None, keys=keys)
        for name, model in (("tuned for it", for_keys(long.model, keys)), ("not", long.model)):
            yield f"{keys} × {keys}, {name}", [long.seconds, bits(array, model, keys=keys), hand]


def decoders(array):
    short, long = calibrated(array).recordings, calibrated(array, seconds=LONG_S).recordings
    for name in DECODERS:
        model = refitted(name, long)
        small = bits(array, for_keys(model, 12), 100, keys=12)
        yield f"`{name}`", [bits(array, refitted(name, short)), bits(array, model), small]


def by_cursor_speed(data, radius):
    """The label of Gilja et al. (2012): the cursor's own speed, turned toward the target."""
    velocity = intention._turned(data, radius)
    speed = np.linalg.norm(velocity, axis=1)
    velocity[speed > np.nanquantile(speed, 0.995)] = np.nan  # jumps
    for start in intention.target_intervals(data)[0]:
        velocity[start : start + round(0.2 / data.bin_s)] = np.nan
    return velocity


def best_gain(array, model, keys):
    """`tune` takes a label for a push, so these settings are tried in the loop instead."""
    tried = [model.tuned(gain, ms) for gain in (0.5, 0.7, 1, 1.4, 2) for ms in (0, 100)]
    best = max(tried, key=lambda each: bits(array, each, 20, keys=keys))
    return bits(array, best, 100, keys=keys)


def causes(array):
    long = calibrated(array, seconds=LONG_S).recordings

    def scores(model):
        return [bits(array, model), bits(array, for_keys(model, 12), 100, keys=12)]

    yield "All of them", scores(refitted("refit-kf", long))
    with mock.patch.object(intention, "_push", by_cursor_speed):
        by_speed = refitted("refit-kf", long)
    yield "The cursor's speed as the label", [best_gain(array, by_speed, keys) for keys in (6, 12)]
    yield "Noise taken bin by bin", scores(refitted("refit-kf", long, noise_ms=0))
    yield "The state noise as fitted", scores(refitted("refit-kf", long, state_noise=1))
    with mock.patch.object(tuning, "_EXPONENTS", (1.0,)):
        yield "A linear gain", scores(refitted("refit-kf", long))
    untuned = refitted("refit-kf", long).tuned(1.0, 0.0)
    yield "No tuning", [bits(array, untuned), bits(array, untuned, 100, keys=12)]


def bins(array):
    long = calibrated(array, seconds=LONG_S).recordings
    for bin_ms in (20, 10, 5, 2):
        yield f"{bin_ms} ms", [bits(array, refitted("gated", long, bin_ms), 300)]


PARTS = {
    "targets": (targets, ["Calibration, s", "`gated`", "The hand"]),
    "decoders": (decoders, ["6 × 6, the default", f"6 × 6, {LONG_S} s", f"12 × 12, {LONG_S} s"]),
    "causes": (causes, ["6 × 6", "12 × 12"]),
    "bins": (bins, ["6 × 6"]),
}


def run_job(job):
    structlog.configure(logger_factory=structlog.PrintLoggerFactory(sys.stderr))
    rows = dict(PARTS[job[0]][0](job[1]))
    print(json.dumps([*job, rows]), file=sys.stderr, flush=True)
    return rows


def main(*words):
    arrays = [int(word) for word in words if word.isdigit()] or range(5)
    parts = [word for word in words if not word.isdigit()] or PARTS
    results = iter(Workers().map(run_job, [(part, array) for part in parts for array in arrays]))
    for part in parts:
        by_array = [next(results) for _ in arrays]
        columns = {name: np.transpose([rows[name] for rows in by_array]) for name in by_array[0]}
        rows = [[name, *(str(estimate(list(c))) for c in cells)] for name, cells in columns.items()]
        print_table(["", *PARTS[part][1]], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
