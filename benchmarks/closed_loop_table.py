"""The closed-loop tables of docs/results.md, on five `typical` arrays of 192 channels.

    python benchmarks/closed_loop_table.py [decoders] [days] [ARRAY...]

Every fit is `--for control`, unless its row says otherwise. Those settings were chosen on array
100. Everything is seeded. A cell is the mean over arrays, with its 95 % t interval.
"""

import json
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import structlog
from scipy import stats

from models import fit_for_control
from spikeloop.lab.analysis.electrodes import simulated_conditions
from spikeloop.lab.experiments.comparison import estimate
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.experiments.sweeps.days import SimulatedDay
from spikeloop.lab.experiments.sweeps.workers import Workers
from spikeloop.lab.formats.importers import open_recording, write_session
from timing import print_table

CHANNELS, CORTEX = 192, "typical"
TRAINING_TRIALS, REFIT_TRIALS, TUNING_TRIALS, TEST_TRIALS = 500, 200, 80, 150
# Kao et al. tried their baselines' settings in the loop, and kept the best.
TRIED = {
    "ole": [{"smooth_ms": ms} for ms in (25, 50, 100)],
    "pc-smooth": [{"components": 20, "smooth_ms": 100}, {}],
    "wiener": [{"history_ms": ms} for ms in (120, 250)],
    "kalman": [{"lead_ms": ms} for ms in (40, 80)],
    "fit-kf": [{"lead_ms": ms} for ms in (40, 80)],
}
DAY_TRIALS, DAY_TEST_TRIALS = 200, 80
MANY_DAYS = {"steps": 2000, "sigma_electrode": 0.3, "electrode_loss": 0.1}
TRAINING_DAYS, NEXT_DAYS, LATER_DAYS = range(0, 58, 3), (58, 59), (180, 220, 260)
DROPS = (0, 3, 10)
FAILED_BELOW = 0.5  # the success rate at which Sussillo et al. gave a decoder up


def saved(recording, path):
    """Simulated once, and read many times."""
    write_session(recording, path)
    return open_recording(path)


def decoders(array, directory):
    def run(task, trials, seed, model=None):
        setup = Setup(task, trials, CHANNELS, array, 100 * array + seed, cortex=CORTEX)
        return Simulation(setup, model)

    def best(models):
        return max(
            models, key=lambda model: run("grid", TUNING_TRIALS, 3, model).run()["bits_per_s"]
        )

    hand = [saved(run("center-out", TRAINING_TRIALS, 0), directory / "hand.mcap")]
    models = {"The hand": None}
    for name, settings in TRIED.items():
        models[f"`{name}`"] = best(fit_for_control(name, hand, **each) for each in settings)
    (ndf := fit_for_control("ndf", hand)).save(directory / "ndf.model")
    same = {"init": directory / "ndf.model", "iterations": 0}  # EM would only repeat
    models["`ndf`"] = best([ndf, fit_for_control("ndf", hand, **same, blend=0.995)])
    models["`ndf --permute 0`"] = fit_for_control("ndf", hand, **same, permute=0)
    models |= {f"`{name}`": fit_for_control(name, hand) for name in ("gated", "gru", "mrnn")}
    block = run("center-out", REFIT_TRIALS, 1, models["`fit-kf`"])
    models["`refit-kf`"] = fit_for_control("refit-kf", [block])
    for name, model in models.items():
        radial, grid = (run(task, TEST_TRIALS, 2, model).run() for task in ("radial8", "grid"))
        yield name, [radial["targets_per_minute"], grid["bits_per_s"], 100 * grid["success_rate"]]


def days(array, directory):
    def day(number):
        return SimulatedDay(number, CHANNELS, DAY_TRIALS, array, CORTEX)

    def run(model, number, drop=0):
        conditions = simulated_conditions(CHANNELS, array, number, drop, CORTEX)
        seeds = CHANNELS, array, day(number).closed_loop_seed
        setup = Setup(
            "radial8", DAY_TEST_TRIALS, *seeds, conditions=conditions, guard=False, cortex=CORTEX
        )
        return Simulation(setup, model).run()

    training, tests = (
        [saved(day(n), directory / f"{n}.mcap") for n in TRAINING_DAYS],
        NEXT_DAYS + LATER_DAYS,
    )
    fixed = {
        "`mrnn`, all days": fit_for_control("mrnn", training, **MANY_DAYS),
        "`fit-kf`, all days": fit_for_control("fit-kf", training),
        "`fit-kf`, last day": fit_for_control("fit-kf", training[-1:]),
    }
    rows = {name: dict.fromkeys(tests, model) for name, model in fixed.items()}
    rows["`fit-kf`, same day"] = {n: fit_for_control("fit-kf", [day(n)]) for n in tests}
    for name, model_on in rows.items():
        groups = [[run(model_on[n], n, drop) for n in NEXT_DAYS] for drop in DROPS]
        groups.append([run(model_on[n], n) for n in LATER_DAYS])
        rates = [np.mean([each["targets_per_minute"] for each in group]) for group in groups]
        failed = np.mean([each["success_rate"] < FAILED_BELOW for each in groups[-1]])
        yield name, [*rates, 100 * failed]


PARTS = {
    "days": (
        days,
        "`fit-kf`, same day",
        ["Next days", "Best 3 lost", "Best 10 lost", "Months later", "…% of days failed"],
    ),
    "decoders": (decoders, "`ndf`", ["`radial8`, targets/min", "`grid`, bits/s", "…% right"]),
}


def run_job(job):
    structlog.configure(logger_factory=structlog.PrintLoggerFactory(sys.stderr))
    with tempfile.TemporaryDirectory() as directory:
        rows = dict(PARTS[job[0]][0](job[1], Path(directory)))
    print(json.dumps([*job, rows]), file=sys.stderr, flush=True)
    return rows


def show(part, results):
    """A star marks a paired t-test with p < 0.05 against the part's reference row."""
    (_, reference, header), columns = PARTS[part], defaultdict(list)
    for name in results[0]:
        own, other = (np.transpose([rows[each] for rows in results]) for each in (name, reference))
        for values, others in zip(own, other, strict=True):
            differs = np.ptp(values - others) > 0 and stats.ttest_rel(values, others).pvalue < 0.05
            columns[name].append(f"{estimate(values.tolist())}{' *' * int(differs)}")
    print_table(["", *header], [[name, *cells] for name, cells in columns.items()])


def main(*words):
    arrays = [int(word) for word in words if word.isdigit()] or range(5)
    parts = [word for word in words if not word.isdigit()] or PARTS
    results = iter(Workers().map(run_job, [(part, array) for part in parts for array in arrays]))
    for part in parts:
        show(part, [next(results) for _ in arrays])


if __name__ == "__main__":
    main(*sys.argv[1:])
