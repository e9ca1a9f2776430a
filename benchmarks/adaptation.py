"""Adaptation's tables in docs/results.md.

    python benchmarks/adaptation.py [real] [drift] [days] [fresh] [ARRAY...]

`real` needs the recordings in ../shared/data, or under SPIKELOOP_SHARED. The rest is simulated, on
five `typical` arrays of 192 channels. The methods' settings were chosen on arrays 100 to 110, and
on the disturbances of seeds 0 and 1. Everything is seeded.
"""

import itertools
import json
import sys
from dataclasses import replace

import numpy as np
import structlog
from scipy import stats
from scipy.io import loadmat

from launch import SHARED
from models import calibrate_simulated, fit_offline
from spikeloop import api
from spikeloop.decoders.adaptation.drift import Drift
from spikeloop.decoders.adaptation.offline import Adapting, recorded
from spikeloop.decoders.data import Binned
from spikeloop.decoders.pipeline.offline import Decoding
from spikeloop.lab.analysis.evaluation import mean_r_squared
from spikeloop.lab.experiments.comparison import estimate
from spikeloop.lab.experiments.simulation import Setup, Simulation, day_after_day
from spikeloop.lab.experiments.sweeps.workers import Workers
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.simulation.cortex.conditions import Conditions
from timing import print_table

CHANNELS, CORTEX = 192, "typical"
LAST_DAY, DAILY_TRIALS, TEST_TRIALS = 60, 40, 150
METHODS = ("auto", "supervised", "retrospective", "stabilize", "normalize", "bias", "off")
CUMULATIVE = METHODS[:3]  # the others measure each day against the model, so a few days will do
FRESH_METHODS, FRESH_TRIALS = ("off", "auto", "retrospective"), (25, 100)
DECODERS, SEEDS = ("kalman", "ndf", "wiener", "gru"), (2, 3, 4)
RECORDINGS = ("stevenson2011", "kording_s1", "stevenson2011, 42 channels for 5 minutes")
DRIFT_DAYS, SEVERITIES = (0, 1, 2, 4, 8, 15, 30, 60), (0, 0.1, 0.25, 0.5, 1, 2)


def real(name):
    file = loadmat(SHARED / "data" / f"{name.split(',')[0]}.mat")
    if "handVel" not in file:
        return Binned.of(file["spikes"], 50_000_000, position=file["pos"], velocity=file["vel"])
    hand = {"position": file["handPos"][:2].T, "velocity": file["handVel"][:2].T}
    data = Binned.of(file["spikes"].T.copy(), 50_000_000, **hand)
    if "," not in name:
        return data
    active = np.flatnonzero(data.counts.mean(axis=0) / data.bin_s > 3)
    some = np.random.default_rng(1).choice(active, 42, replace=False)
    return replace(data, counts=data.counts[:, some]).take(slice(-6000, None))


def disturbed(data, seed, severity=1.0):
    """In the second half: 5 % of the active channels silent, 20 % moved, and noise on all."""
    rng, counts, half = np.random.default_rng(seed), data.counts.astype(np.int64), len(data) // 2
    later, mean = counts[half:], counts[:half].mean(axis=0)
    active = rng.permutation(np.flatnonzero(mean / data.bin_s > 1))
    silent, moved, _ = np.split(
        active, np.rint(np.array([0.05, 0.25]) * severity * len(active)).astype(int)
    )
    later += rng.poisson(mean * rng.uniform(0, severity / 2, len(mean)), later.shape)
    later[:, moved], later[:, silent] = later[:, np.roll(moved, 1)], 0
    return replace(data, counts=counts)


def last_quarter(model, data, method):
    bins = recorded(replace(data, signals={}), model.meta.dims)  # no kinematics
    decoded = Adapting(Decoding.of(model), model, method).steps(bins).velocity
    return mean_r_squared(*(each[3 * len(data) // 4 :] for each in (data.velocity(), decoded)))


def fitted_to(decoder, data):
    """What a plain fit on these bins gives for recordings."""
    recording = api.Recording.from_arrays(
        data.counts, data.bin_s, position=data.position(), velocity=data.velocity(), continuous=True
    )
    return fit_offline(decoder, [recording._source])


def real_row(name, decoder):
    data = real(name)
    model = fitted_to(decoder, data.take(slice(len(data) // 2)))
    whole = last_quarter(model, data, "off")
    row = [
        name,
        f"`{decoder}`",
        f"{whole:.3f}",
        f"{last_quarter(model, data, 'auto') - whole:+.3f}",
    ]
    for method in ("off", "normalize", "auto"):
        kept = [100 * last_quarter(model, disturbed(data, seed), method) / whole for seed in SEEDS]
        row.append(f"{np.mean(kept):.0f} ({min(kept):.0f})")
    return row


def calibrated(array, day=0):
    return calibrate_simulated(CHANNELS, array, 1000 * array + 900 + day, CORTEX, day).model


def grid(array, day, model, method="off", trials=TEST_TRIALS):
    today = {"conditions": Conditions(day=day), "cortex": CORTEX, "adapt": method}
    return Simulation(Setup("grid", trials, CHANNELS, array, 1000 * array + day, **today), model)


def bits_on_the_last_day(array, method):
    """The whole of that day's use counts, from its first trial."""
    model = calibrated(array, 0 if method else LAST_DAY)
    if method in METHODS[:-1]:
        days = range(0 if method in CUMULATIVE else LAST_DAY - 3, LAST_DAY)
        daily = grid(array, 0, model, method, DAILY_TRIALS).setup
        for run in day_after_day(daily, model, (Conditions(day=day) for day in days)):
            run.run()
        model = run.adapted()
    return grid(array, LAST_DAY, model, method or "off").run()["bits_per_s"]


def fresh_model(array):
    model = calibrated(array)
    return [
        [grid(array, 0, model, method, trials).run()["bits_per_s"] for trials in FRESH_TRIALS]
        for method in FRESH_METHODS
    ]


def drift_of(model, counts):
    (drift := Drift(model, model.bin_s)).observe(counts, None)
    return drift.score()


def simulated_drift(array):
    model = calibrated(array)
    runs = [grid(array, day, model, trials=40) for day in DRIFT_DAYS]
    scores = [drift_of(model, bin_recording(run, model.meta.bin_ns).counts) for run in runs]
    return [(score, run.result()["success_rate"]) for score, run in zip(scores, runs, strict=True)]


def real_drift(name):
    data = real(name)
    model = fitted_to("wiener", data.take(slice(len(data) // 2)))
    cases = [disturbed(data, seed, severity) for seed in SEEDS for severity in SEVERITIES]
    return [(drift_of(model, case.counts), last_quarter(model, case, "off")) for case in cases]


def run_job(job):
    structlog.configure(logger_factory=structlog.PrintLoggerFactory(sys.stderr))
    result = globals()[job[0]](*job[1:])
    print(json.dumps([*job, result]), file=sys.stderr, flush=True)
    return result


def run_all(function, *arguments):
    return Workers().map(
        run_job, [(function.__name__, *each) for each in itertools.product(*arguments)]
    )


def show_real(arrays):
    kept = [f"`{method}`, % kept (least)" for method in ("off", "normalize", "auto")]
    header = ["Recording", "Decoder", "R²", "`auto`, undisturbed", *kept]
    print_table(header, run_all(real_row, RECORDINGS, DECODERS))


def show_days(arrays):
    names = ["", *METHODS]
    bits = np.reshape(run_all(bits_on_the_last_day, arrays, names), (len(arrays), -1)).T
    rows = [
        [
            f"`{name}`" if name else "Calibrated that day",
            estimate(row.tolist()),
            f"{row.mean() / bits[0].mean():.0%}",
        ]
        for name, row in zip(names, bits, strict=True)
    ]
    print_table(["", f"bits/s on day {LAST_DAY}", "Share"], rows)


def show_fresh(arrays):
    bits = np.moveaxis(run_all(fresh_model, arrays), 0, -1).tolist()
    rows = [
        [f"`{name}`", *map(estimate, row)] for name, row in zip(FRESH_METHODS, bits, strict=True)
    ]
    print_table(["bits/s", *(f"First {trials} trials" for trials in FRESH_TRIALS)], rows)


def show_drift(arrays):
    cases = {"Simulated days, against success rate": np.vstack(run_all(simulated_drift, arrays))}
    for name, pairs in zip(RECORDINGS, run_all(real_drift, RECORDINGS), strict=True):
        cases[f"{name}, against R²"] = np.array(pairs)
    rows = [
        [
            name,
            len(pairs),
            f"{stats.spearmanr(*pairs.T)[0]:.2f}",
            f"{pairs[0, 0]:.2f}",
            f"{pairs[:, 0].max():.1f}",
        ]
        for name, pairs in cases.items()
    ]
    print_table(["", "Runs", "Rank correlation", "Score, unchanged", "Highest"], rows)


PARTS = {
    "real": show_real,
    "drift": show_drift,
    "days": show_days,
    "fresh": show_fresh,
}

if __name__ == "__main__":
    for part in [word for word in sys.argv[1:] if not word.isdigit()] or PARTS:
        PARTS[part]([int(word) for word in sys.argv[1:] if word.isdigit()] or range(5))
