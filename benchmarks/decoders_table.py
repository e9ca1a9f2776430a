"""The table of docs/decoders.md: simulated closed-loop bits/s beside offline R² on a real array.

    python benchmarks/decoders_table.py [stevenson2011.mat]

Closed loop: each of five simulated 192-channel arrays gives 500 center-out trials by hand to fit
on, and then 200 grid trials under each decoder, with the same targets for all. ReFIT rows are
refitted on 200 center-out trials under the decoder they start from. Intervals are 95 % t
intervals over arrays. Offline: fit on the first 80 % of the recording, score the rest.
Everything is seeded, and every option that is not named has its default.
"""

import sys
import tempfile
from collections import defaultdict
from pathlib import Path

from spikeloop.decoders.registry import find_decoder
from spikeloop.lab.analysis.evaluation import evaluate
from spikeloop.lab.analysis.fitting import fit_recordings
from spikeloop.lab.experiments.calibration import calibrate_simulated
from spikeloop.lab.experiments.comparison import summarize
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.formats.importers import open_recording
from timing import print_table

CHANNELS, ARRAYS = 192, 5
TRAINING_TRIALS, REFIT_TRIALS, STAGE_TRIALS, TEST_TRIALS = 500, 200, 40, 200


def fit(decoder, recording, split=1.0, **options):
    return fit_recordings(
        decoder, [recording], find_decoder(decoder).options(**options), split=split
    )


def from_reaches(recording, directory, split=1.0):
    names = ("ole", "pc-smooth", "wiener", "kalman", "fit-kf", "ndf")
    models = {f"`{name}`": fit(name, recording, split) for name in names}
    models["`ndf`"].save(directory / "ndf.model", overwrite=True)
    same_dynamics = {"init": directory / "ndf.model", "iterations": 0}  # EM would only repeat
    for flag, option in {
        "--history-ms 250": {"history_ms": 250},
        "--relabel hand": {"relabel": "hand"},
        "--permute 0": {"permute": 0},
    }.items():
        models[f"`ndf {flag}`"] = fit("ndf", recording, split, **same_dynamics, **option)
    return models


def closed_loop(array, directory):
    def run(task, trials, seed, model=None):
        return Simulation(Setup(task, trials, CHANNELS, array, 100 * array + seed), model)

    models = from_reaches(run("center-out", TRAINING_TRIALS, 0), directory)
    models["`refit-kf`"] = fit("refit-kf", run("center-out", REFIT_TRIALS, 1, models["`fit-kf`"]))
    block = run("center-out", REFIT_TRIALS, 1, models["`ndf`"])
    models["`ndf --relabel cursor`"] = fit("ndf", block, relabel="cursor")
    *_, last = calibrate_simulated("refit-kf", CHANNELS, STAGE_TRIALS, array, 100 * array + 10)
    models["`refit-kf` from `calibrate`"] = last.model
    for name, model in {"hand": None, **models}.items():
        simulation = run("grid", TEST_TRIALS, 2, model)
        simulation.run()
        yield name, simulation.task


def main(path=None):
    runs, scores = defaultdict(list), {}
    with tempfile.TemporaryDirectory() as directory:
        if path:
            real = open_recording(Path(path))
            for name, model in from_reaches(real, Path(directory), 0.8).items():
                scores[name] = f"{evaluate(model, [real], 0.8)['velocity_r2']:.2f}"
        for array in range(ARRAYS):
            for name, task in closed_loop(array, Path(directory)):
                runs[name].append(task)
    rows = []
    for name, tasks in runs.items():
        comparison = summarize({"this": tasks, "ndf": runs["`ndf`"]}, simulated=True)
        model, p_value = comparison.models[0], comparison.pairs[0].p_paired_t
        worst = min(task.scores()["success_rate"] for task in tasks)
        success = f"{model.success_rate:.1%} ({worst:.1%})"
        versus = "-" if p_value is None else f"{p_value:.2g}"
        rows.append([name, model.score, success, versus, scores.get(name, "-")])
    header = [
        "Control",
        "Bits/s, simulated",
        "Success (worst array)",
        "p against `ndf`",
        "R², real",
    ]
    print_table(header, sorted(rows, key=lambda row: -row[1].mean))


if __name__ == "__main__":
    main(*sys.argv[1:])
