"""The cycling tables of docs/results.md. Everything is seeded.

    python -m benchmarks.run cycling_table                        closed loop, simulated
    python -m benchmarks.run cycling_table FIT.npz TEST.npz ...   offline, on pairs of recordings

A cell gives the mean over arrays, or over pairs, and then the range.
"""

import itertools
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
import structlog

from benchmarks.harness.inputs import fit_for_control, fit_offline
from benchmarks.harness.timing import print_table
from spikeloop.decoders.data import runs
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.lab.analysis.cycling import pedalling_of
from spikeloop.lab.analysis.evaluation import evaluate
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.formats.binning import bin_for_model
from spikeloop.lab.importers import open_recording

ARRAYS = 5
OFFLINE = {
    "peak_correlation": ("Peak correlation", "{:.3f}"),
    "lag_ms": ("Lag (ms)", "{:.0f}"),
    "initial_direction_accuracy": ("Initial direction right", "{:.1%}"),
    "false_start_rate": ("Trials with a false start", "{:.1%}"),
    "stopping_error_ms": ("Stopping error (ms)", "{:.0f}"),
}
ON_TRACK = {
    "success_rate": ("Success", "{:.1%}"),
    "time_to_target_s": ("Time to target (s)", "{:.2f}"),
    "stopping_error_cycles": ("Stopping error (cycles)", "{:.2f}"),
    "initial_direction_accuracy": ("Initial direction right", "{:.1%}"),
    "right_at_once": ("…in the very first bin", "{:.1%}"),
    "lag_ms": ("Lag (ms)", "{:.0f}"),
    "false_start_rate": ("False starts", "{:.2%}"),
    "starts_at_rest": ("…judged by the pedal", "{:.2%}"),
}
AT_SPEED = {
    "success_rate": ("Success", "{:.1%}"),
    "time_in_window": ("Time within 0.2 Hz", "{:.1%}"),
    "speed_error_hz": ("Speed error (Hz)", "{:.3f}"),
    "initial_direction_accuracy": ("Initial direction right", "{:.0%}"),
}


def show(results, measures):
    def cell(values, form):
        if None in values:
            return ""
        mean, low, high = (form.format(f(values)) for f in (np.mean, min, max))
        return mean if low == high else f"{mean} ({low} to {high})"

    rows = [
        [name, *(cell([run.get(key) for run in some], form) for key, (_, form) in measures.items())]
        for name, some in results.items()
    ]
    print_table(["Control", *(title for title, _ in measures.values())], rows)


def offline(paths):
    results = defaultdict(list)
    for training, test in zip(paths[::2], paths[1::2], strict=True):
        for decoder in ("cycling", "wiener"):
            model = fit_offline(decoder, [open_recording(training)])
            results[f"`{decoder}`"].append(evaluate(model, [open_recording(test)]))
        model = fit_for_control("cycling", [open_recording(training)])
        results["`cycling --for control`"].append(evaluate(model, [open_recording(test)]))
    show(results, OFFLINE)


def right_at_once(model, recording):
    """The paper's measure: the share of bouts whose output goes the right way as it begins."""
    data = bin_for_model(model, recording)
    velocity = decode(model, data).velocity[:, 0]
    movements, right = runs(velocity != 0), []
    for bout in pedalling_of(data, model).bouts:
        starts = movements[(movements[:, 1] > bout.start) & (movements[:, 0] < bout.stop), 0]
        right.append(len(starts) > 0 and bout.sign * velocity[starts[0]] > 0)
    return np.mean(right)


def ride(setup, model):
    """The scores on the track over those against the pedal."""
    simulation = Simulation(setup, model)
    recording = simulation.recorded()
    against_pedal = evaluate(model, [recording])
    against_pedal["right_at_once"] = right_at_once(model, recording)
    against_pedal["starts_at_rest"] = against_pedal["false_start_rate"]
    return against_pedal | simulation.result()


def closed_loop(task, decoder, by_hand, decoded, measures):
    results = defaultdict(list)
    for channels, array in itertools.product((192, 96), range(ARRAYS)):
        training = Simulation(Setup(task, by_hand, channels, array, seed=3 * array))
        models = {f"`{decoder} --for control`": fit_for_control(decoder, [training])}
        if channels == 192:
            results["The pedal"].append(training.result())
            models[f"`{decoder}`"] = fit_offline(decoder, [training])
        for name, model in models.items():
            setup = Setup(task, decoded, channels, array, seed=3 * array + 1)
            results[f"{name}, {channels} channels"].append(ride(setup, model))
    show(results, measures)


if __name__ == "__main__":
    structlog.configure(logger_factory=structlog.PrintLoggerFactory(sys.stderr))
    if sys.argv[1:]:
        offline([Path(name) for name in sys.argv[1:]])
    else:
        closed_loop("cycling", "cycling", 54, 400, ON_TRACK)
        closed_loop("speed-tracking", "cycling-speed", 24, 16, AT_SPEED)
