"""Adaptation's tables in docs/results.md.

    python -m benchmarks.run adaptation [pair] [real] [start] [rest] [days] [ARRAY...]

`pair` and `real` need the recordings in ../shared/data, or under SPIKELOOP_SHARED. The rest is
simulated, on five arrays of 192 channels, with models from `calibrate`. The settings were chosen on
arrays 100 to 107, on the real pair, and on the disturbances of seeds 0 and 1. Everything is seeded.
"""

import itertools
import json
import math
import sys
from dataclasses import replace
from unittest import mock

import numpy as np
import structlog
from scipy.io import loadmat

from benchmarks.harness.inputs import calibrate_simulated, fit_offline
from benchmarks.harness.launch import SHARED
from benchmarks.harness.timing import print_table
from spikeloop import api
from spikeloop.core.errors import InputError
from spikeloop.decoders.adaptation.baseline import BinBatch
from spikeloop.decoders.adaptation.offline import AdaptiveDecoder, recorded
from spikeloop.decoders.data import Binned
from spikeloop.decoders.pipeline.offline import OfflineDecoder
from spikeloop.lab.analysis.evaluation import mean_r_squared
from spikeloop.lab.experiments import simulation
from spikeloop.lab.experiments.blocks import SimulatedRunner
from spikeloop.lab.experiments.calibration import touch_up
from spikeloop.lab.experiments.comparison import estimate
from spikeloop.lab.experiments.simulation import Setup, Simulation, day_after_day
from spikeloop.lab.experiments.workers import Workers
from spikeloop.simulation.cortex.electrodes import Conditions
from spikeloop.simulation.cortex.reaching import Cortex
from spikeloop.simulation.options import TaskRules

CHANNELS, TYPICAL = 192, "typical"
MONTH, LAST_DAY, DAILY_TRIALS, TEST_TRIALS = 30, 60, 40, 150
FULL_CONTROL, STRETCH_TRIALS = 0.9, 20
DECODERS, SEEDS = ("kalman", "ndf", "wiener", "gated"), (2, 3, 4)
RECORDINGS = ("stevenson2011", "kording_s1", "stevenson2011, 42 channels for 5 minutes")
PAIR = ("oby2025_day0.npz", "oby2025_day288.npz")
# The cortex, what selects, and whether the task sends its targets and selections.
USES = {
    "By dwell": (TYPICAL, "dwell", True),
    "By click": (TYPICAL, "click", True),
    "By click, with no targets": (TYPICAL, "click", False),
    "By dwell, on `poor`": ("poor", "dwell", True),
}
# What each two minutes of rest do to the counts: the channels, and their rates' factor.
BANK, ONE_ARRAY, ALL = slice(32), slice(96), slice(None)
CHANGES = [(ALL, 1), (BANK, 0), (ALL, 1), (ALL, 0.6), (ALL, 1), (ONE_ARRAY, 2), (ALL, 1)]
CHANGES += [(ALL, 1.4), (ALL, 1), (slice(64, 128), 0), (ALL, 0.8), (BANK, 1.5), (ALL, 1.2)]
CHANGES += [(ONE_ARRAY, 0.5), (ALL, 1)]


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
    decoded = AdaptiveDecoder(OfflineDecoder.of(model), model, method).steps(bins).velocity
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


def pair_row(decoder, names):
    first, second = (api.read(SHARED / "data" / name) for name in names)
    model = api.fit(decoder, first)
    scores = [api.evaluate(model, second, split=0.3, adapt=how) for how in ("off", "auto")]
    return [names[0], f"`{decoder}`", *(f"{each.velocity_r2:.2f}" for each in scores)]


def calibrated(array, day=0, cortex=TYPICAL, click=False):
    return calibrate_simulated(CHANNELS, array, 900 + day, cortex, day, click=click).model


def grid(
    array, day, model, adapt="auto", trials=TEST_TRIALS, cortex=TYPICAL, select="dwell", seed=0
):
    today = {"conditions": Conditions(day=day), "cortex": cortex, "adapt": adapt}
    seed += 1000 * (array + 1) + day
    return Simulation(
        Setup("grid", trials, CHANNELS, array, seed, rules=TaskRules(select), **today), model
    )


def rate(trials):
    net = sum((trial.outcome == "success") - (trial.outcome == "wrong") for trial in trials)
    return max(net, 0) * math.log2(36) / (trials[-1].ended_ns - trials[0].shown_ns) * 1e9


def resting(array, day, model, changes, seconds):
    """The output while the subject rests, for `seconds` under each change."""
    cortex, rng = Cortex(CHANNELS, array, 7, day, TYPICAL), np.random.default_rng(0)
    cortex.set_assist(0.0)
    adapting = AdaptiveDecoder(OfflineDecoder.of(model), model, "auto", holds=True)
    bins, outputs = round(seconds / model.bin_s), []
    for number, (channels, factor) in enumerate(changes):
        fired = cortex.fire(*np.zeros((2, round(200 * seconds), 2)))
        counts = np.zeros((bins, CHANNELS), int)
        np.add.at(counts, (fired.t_ns // model.meta.bin_ns - number * bins, fired.channel), 1)
        some = counts[:, channels]
        if factor <= 1:
            counts[:, channels] = rng.binomial(some, factor)
        else:  # crossings that a lower threshold adds are not the same ones again
            counts[:, channels] = some + rng.poisson((factor - 1) * some.mean(axis=0), some.shape)
        outputs.append(adapting.steps(BinBatch.unprompted(counts, np.ones(bins, bool), 2)))
    return type(outputs[0]).join(outputs)


def start(array):
    model = calibrated(array)
    for day in (0, MONTH):
        output = resting(array, day, model, [(ALL, 1)], 20)
        free = output.velocity[output.verdicts == 0]
        yield f"Drift in 20 s of rest on day {day}, cm/s", np.linalg.norm(free.mean(axis=0))
    first = [
        sum(grid(array, 0, model, how, 25, seed=seed).run()["bits_per_s"] for seed in range(8))
        for how in ("auto", "off")
    ]
    yield "A fresh model's first 25 trials, % of `off`", 100 * first[0] / first[1]
    fresh = grid(array, MONTH, calibrated(array, MONTH), "off").run()["bits_per_s"]
    yield "Calibrated on day 30, bits/s", fresh
    for day in (1, MONTH):
        (run := grid(array, day, model)).run()
        trials = run.task.trials
        times_s = np.array([run.waited_s + trial.shown_ns / 1e9 for trial in trials])
        yield f"Day {day}: held, s", run.waited_s
        yield "…bits/s until 30 s" + " " * day, rate(trials[: max((times_s < 30).sum(), 1)])
        yield (
            "…from then to 60 s" + " " * day,
            rate(trials[(times_s < 30).sum() : (times_s < 60).sum()]),
        )
        yield "…after that" + " " * day, rate(trials[(times_s < 60).sum() :])
        stretches = (
            trials[first : first + STRETCH_TRIALS] for first in range(len(trials) - STRETCH_TRIALS)
        )
        good = (
            at
            for at, some in zip(times_s, stretches, strict=False)
            if rate(some) >= FULL_CONTROL * fresh
        )
        yield "…full control from, s" + " " * day, next(good, times_s[-1])
    for name, other, day in (("day 30", array, MONTH), ("another array", array + 50, 0)):
        try:
            touched = touch_up(SimulatedRunner.on(CHANNELS, other, TYPICAL, day), model)
        except InputError:
            touched = None
        yield f"Touch-ups refused on {name}", touched is None
        if touched is None:
            continue
        yield f"Touch-up on {name}, s", touched.seconds
        yield (
            f"…the next 40 trials on {name}, bits/s",
            grid(other, day, touched.model, trials=40).run()["bits_per_s"],
        )


def rest(array):
    output = resting(array, 0, calibrated(array, click=True), CHANGES, 120)
    yield "False clicks", output.buttons["clicked"].sum()
    yield "Mean speed, cm/s", np.linalg.norm(output.velocity, axis=1).mean()


def unprompted(counts, frames, seen=simulation._as_seen):
    bins = seen(counts, frames)
    return bins._replace(target=np.nan * bins.target, selected=bins.clicked)


def days(array, use):
    """Bits/s on the last day, from its first trial, and those of a model calibrated on that day."""
    cortex, select, prompts = USES[use]
    how, click = {"cortex": cortex, "select": select}, select == "click"
    fresh = grid(array, LAST_DAY, calibrated(array, LAST_DAY, cortex, click), "off", **how).run()
    model = calibrated(array, 0, cortex, click)
    daily = grid(array, 0, model, trials=DAILY_TRIALS, **how).setup
    with mock.patch.object(simulation, "_as_seen", simulation._as_seen if prompts else unprompted):
        for run in day_after_day(daily, model, (Conditions(day=day) for day in range(LAST_DAY))):
            run.run()
        last = grid(array, LAST_DAY, run.adapted(), **how).run()
    return last["bits_per_s"], fresh["bits_per_s"]


def run_job(job):
    structlog.configure(logger_factory=structlog.PrintLoggerFactory(sys.stderr))
    result = globals()[job[0]](*job[1:])
    if not isinstance(result, list | tuple):
        result = {name: float(value) for name, value in result}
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


def show_pair(arrays):
    rows = run_all(pair_row, ("wiener", "kalman", "gated"), (PAIR, PAIR[::-1]))
    print_table(["Fitted on", "Decoder", "`off`", "`auto`"], rows)


def show_measures(function, arrays):
    results = run_all(function, arrays)
    names = max(results, key=len)
    by_name = {name: [each[name] for each in results if name in each] for name in names}
    rows = [
        [name.strip(), estimate(values), f"{max(values):.3g}"] for name, values in by_name.items()
    ]
    print_table(["", "Mean", "Most"], rows)


def show_days(arrays):
    bits = np.reshape(run_all(days, arrays, USES), (len(arrays), -1, 2)).transpose(1, 2, 0)
    rows = [
        [
            use,
            estimate(old.tolist()),
            estimate(fresh.tolist()),
            f"{old.mean() / fresh.mean():.0%} ({(old / fresh).min():.0%})",
        ]
        for use, (old, fresh) in zip(USES, bits, strict=True)
    ]
    print_table(["", "Of day 0, adapting", "Calibrated that day", "Share (least)"], rows)


PARTS = {
    "pair": show_pair,
    "real": show_real,
    "start": lambda arrays: show_measures(start, arrays),
    "rest": lambda arrays: show_measures(rest, arrays),
    "days": show_days,
}

if __name__ == "__main__":
    for part in [word for word in sys.argv[1:] if not word.isdigit()] or PARTS:
        PARTS[part]([int(word) for word in sys.argv[1:] if word.isdigit()] or range(5))
