"""The closed-loop claims of Kao et al. and Sussillo et al., on `stable` and `typical` arrays.

    python -m benchmarks.run papers [kao] [sussillo] [adapting] [stable] [typical] [ARRAY...]

Every day, model and score is saved in build/papers as soon as it is made, so the same command goes
on after an interruption. That folder, or PAPERS_FOLDER, needs 1 GB for each core. Delete it to
start again. A `fit-kf` of all the days takes several GB of memory.

The arrays have 192 channels, and are 0 to 4 by default. Settings were chosen on arrays from 100 up.
Every model is fitted to the hand, for control, and its output stage is tuned as in any fit. The
subject learns, and has 20 trials with each decoder before any count. The guard and adaptation are
off, as in the papers, and the gain is the best of several in other trials. `adapting` instead has
every default. Everything is seeded.
"""

import json
import os
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import structlog
from scipy import stats

from benchmarks.harness.inputs import fit_for_control
from benchmarks.harness.timing import print_table
from spikeloop.core.files import atomic_write
from spikeloop.decoders.pipeline.model import load_model
from spikeloop.lab.analysis.electrodes import simulated_conditions
from spikeloop.lab.experiments.comparison import estimate
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.experiments.sweeps import SimulatedDay
from spikeloop.lab.experiments.workers import Workers
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.protocol.recording import Block, RecordingInfo, Samples
from spikeloop.protocol.signals import Crossings

FOLDER = Path(os.environ.get("PAPERS_FOLDER", Path(__file__).parents[2] / "build" / "papers"))
CHANNELS, TRAINING_TRIALS = 192, 500
KINDS = ("stable", "typical")
BIN_NS, SIGNALS = 20_000_000, ("position", "velocity", "target", "target_radius")

# Kao et al. tried their baselines' settings in the loop, and kept the best.
TRIED = {
    "ndf": [{"states": count} for count in (10, 20)],
    "ole": [{"smooth_ms": ms} for ms in (25, 50, 100)],
    "pc-smooth": [{"components": 20, "smooth_ms": 100}, {"components": 20}, {}],
    "wiener": [{"history_ms": ms} for ms in (120, 250)],
    "kalman": [{}],
}
LEADS_MS = (40, 80)
GAINS = (0.6, 0.7, 0.85, 1.0, 1.2, 1.4)  # times the tuned one
TUNING_TRIALS, GRID_TRIALS = 200, 600

# Monkey R's 154 days spanned 22 months. The gap before the stale tests was of several months.
TRAINING_DAYS = range(0, 600, 4)
NEXT_DAYS, LATER_DAYS = (597, 598), (690, 720, 750, 780)
DROPS = (0, 1, 2, 3, 5, 7, 10)
RADIAL_TRIALS = 200
HARDENED = {
    "sigma_electrode": 0.3,
    "electrode_loss": 0.1,
    "steps": 3000,
}  # the first is the paper's
FAILED_BELOW = 0.5  # the success rate at which Sussillo et al. gave a decoder up


@dataclass(frozen=True)
class SavedDay:
    """A recording that is far quicker to read again than to simulate again."""

    name: str
    info: RecordingInfo

    def blocks(self):
        with np.load(self.name) as file:
            counts = file["counts"]
            t_ns = BIN_NS * np.arange(len(counts))
            behavior = [Samples(name, t_ns + BIN_NS // 2, file[name]) for name in SIGNALS]
        channels = np.tile(np.arange(CHANNELS, dtype=np.uint16), len(counts))
        crossings = Crossings.of(np.repeat(t_ns, CHANNELS), channels, counts.ravel())
        yield Block(0, BIN_NS * len(counts), crossings, behavior)


@dataclass(frozen=True)
class Rig:
    """One array. Each method makes its result once, and later reads it from the folder."""

    kind: str
    array: int

    def path(self, name):
        path = FOLDER / f"{self.kind}-{self.array}" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def day(self, number):
        return SimulatedDay(number, CHANNELS, TRAINING_TRIALS, self.array, self.kind)

    def saved_day(self, number):
        if not (path := self.path(f"days/{number}.npz")).exists():
            data = bin_recording(self.day(number), BIN_NS)
            signals = {name: data.signals[name] for name in SIGNALS}
            with atomic_write(path) as file:
                np.savez(file, counts=data.counts.astype(np.uint8), **signals)
        return SavedDay(str(path), self.day(number).info)

    def model(self, decoder, days, **options):
        name = "-".join(map(str, [decoder, days[-1], len(days), *sorted(options.items())]))
        if not (path := self.path(f"{name}.model")).exists():
            several = len(days) > 1
            recordings = map(self.saved_day, days) if several else [self.day(days[0]).recorded()]
            fit_for_control(decoder, list(recordings), **options).save(path)
        return load_model(path)

    def run(self, model, task, trials, day, drop=0, seed=0, **setup):
        setup = {"guard": False, "learns": 1 if model else 0, **setup}
        name = [model and model.id, task, trials, day, drop, seed, *sorted(setup.items())]
        if not (path := self.path(f"runs/{'-'.join(map(str, name))}.json")).exists():
            conditions = simulated_conditions(CHANNELS, self.array, day, drop, self.kind)
            seeds = CHANNELS, self.array, self.day(day).closed_loop_seed + (seed << 20)
            run = Setup(task, trials, *seeds, conditions=conditions, cortex=self.kind, **setup)
            result = Simulation(run, model).run()
            with atomic_write(path) as file:
                file.write(json.dumps(result).encode())
        return json.loads(path.read_text())


def kao(rig):
    """Bits/s on the grid, each decoder with the settings and the gain that did best on a trial."""

    def bits(trials, seed, model, gain=1.0):
        return rig.run(model, "grid", trials, 0, seed=seed, gain=gain)["bits_per_s"]

    def best(decoder, settings):
        models = [
            rig.model(decoder, [0], lead_ms=ms, **each) for each in settings for ms in LEADS_MS
        ]
        tried = [(model, gain) for model in models for gain in GAINS]
        return bits(GRID_TRIALS, 2, *max(tried, key=lambda each: bits(TUNING_TRIALS, 1, *each)))

    rows = {f"`{decoder}`": best(decoder, settings) for decoder, settings in TRIED.items()}
    for option, value in (("iterations", 0), ("permute", 0)):
        rows[f"`ndf --{option} {value}`"] = best("ndf", [{"states": 10, option: value}])
    rows |= {f"`{decoder}`": best(decoder, [{}]) for decoder in ("fit-kf", "gated")}
    rows["The hand"] = bits(GRID_TRIALS, 2, None)
    return {name: [value] for name, value in rows.items()}


def of_all_days(rig):
    """The models that need the training days, which are then deleted. `gru` serves `adapting`."""
    settings = {"mrnn": HARDENED, "fit-kf": {}}
    if rig.kind == "typical":
        settings["gru"] = {}
    models = {name: rig.model(name, TRAINING_DAYS, **each) for name, each in settings.items()}
    shutil.rmtree(rig.path("days"), ignore_errors=True)
    return models


def targets_per_minute(rig, fitted, day, drop, learns):
    """`fitted` is a model and the day on which its gain is chosen, with no electrode lost.

    As in the paper, a decoder that fails gets 0.
    """
    model, tuned_on = fitted

    def tried(gain):
        return rig.run(model, "radial8", RADIAL_TRIALS // 2, tuned_on, seed=1, gain=gain)

    gain = max(GAINS, key=lambda each: tried(each)["targets_per_minute"])
    run = rig.run(model, "radial8", RADIAL_TRIALS, day, drop, gain=gain, learns=learns)
    return run["targets_per_minute"] if run["success_rate"] >= FAILED_BELOW else 0


def robustness(rig, fitted_for, learns=1):
    def rates(days, drop):
        return np.array([targets_per_minute(rig, fitted_for(d), d, drop, learns) for d in days])

    by_drop = {drop: rates(NEXT_DAYS, drop).mean() for drop in DROPS}
    later = rates(LATER_DAYS, 0)
    overall = np.mean(list(by_drop.values()))
    return [by_drop[0], by_drop[3], by_drop[10], overall, later.mean(), 100 * np.mean(later == 0)]


def sussillo(rig):
    many, last = of_all_days(rig), TRAINING_DAYS[-1]
    fitted = {
        "`fit-kf`, same day": lambda day: (rig.model("fit-kf", [day]), day),
        "`mrnn`, all days": lambda day: (many["mrnn"], last),
        "`fit-kf`, all days": lambda day: (many["fit-kf"], last),
        "`fit-kf`, last day": lambda day: (rig.model("fit-kf", [last]), last),
    }
    rows = {name: robustness(rig, fitted_for) for name, fitted_for in fitted.items()}
    for learns in (0, 4) if rig.kind == "stable" else ():
        for name in list(fitted)[:2]:
            rows[f"{name}, `--learns {learns}`"] = robustness(rig, fitted[name], learns)
    return rows


def adapting(rig):
    """Bits/s on the grid from the first trial on, with the guard, adaptation and the tuned gain."""
    many = of_all_days(rig)
    models = {
        "`gated`, same day": lambda day: rig.model("gated", [day]),
        "`fit-kf`, same day": lambda day: rig.model("fit-kf", [day]),
        "`gated`, last day": lambda day: rig.model("gated", TRAINING_DAYS[-1:]),
        **{f"`{name}`, all days": lambda day, name=name: many[name] for name in many},
    }
    tests = (NEXT_DAYS[0], 0), (NEXT_DAYS[0], 3), (LATER_DAYS[0], 0)
    defaults = {"guard": True, "adapt": "auto", "learns": 0}
    return {
        name: [
            rig.run(model_on(day), "grid", TUNING_TRIALS, day, drop, **defaults)["bits_per_s"]
            for day, drop in tests
        ]
        for name, model_on in models.items()
    }


HEADERS = {
    kao: ["bits/s"],
    sussillo: [
        *("Next days", "Best 3 lost", "Best 10 lost", "Over 0 to 10 lost"),
        *("Months later", "…% of days failed"),
    ],
    adapting: ["Next day", "…best 3 lost", "Three months later"],
}


def run_job(job):
    structlog.configure(logger_factory=structlog.PrintLoggerFactory(sys.stderr))
    part, rig = job
    rows = part(rig)
    print(json.dumps([part.__name__, rig.kind, rig.array, rows]), file=sys.stderr, flush=True)
    return rows


def show(title, header, results):
    """A star marks a paired t-test with p < 0.05 against the first row."""
    rows = []
    for name in results[0]:
        own = np.transpose([each[name] for each in results])
        first = np.transpose([next(iter(each.values())) for each in results])
        rows.append([name])
        for values, others in zip(own, first, strict=True):
            differs = np.ptp(values - others) > 0 and stats.ttest_rel(values, others).pvalue < 0.05
            rows[-1].append(str(estimate(values.tolist())) + (" \\*" if differs else ""))
    print_table([title, *header], rows)


def main(*words):
    arrays = [int(word) for word in words if word.isdigit()] or range(5)
    parts = [part for part in HEADERS if part.__name__ in words] or HEADERS
    for part in parts:
        kinds = [kind for kind in KINDS if kind in words] or KINDS
        jobs = [(part, Rig(kind, array)) for kind in kinds for array in arrays]
        results = iter(Workers().map(run_job, jobs))
        for kind in kinds:
            show(f"`{kind}`", HEADERS[part], [next(results) for _ in arrays])


if __name__ == "__main__":
    main(*sys.argv[1:])
