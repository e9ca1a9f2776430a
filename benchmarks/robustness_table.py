"""The closed-loop table of docs/robustness.md: targets per minute on `radial8`, simulated.

    python benchmarks/robustness_table.py [ARRAY...]

A 192-channel array gives 200 center-out trials by hand on every third day from 0 to 57. Decoders
fitted on those run 100 trials on each of the next three days, intact and without the ten best
electrodes, and on six days four to seven months later. Everything is seeded, and every fit has the
default options. A percentage is of the same row's rate on the next days, intact.
"""

import sys
from collections import defaultdict

import numpy as np

from spikeloop.decoders.training import fit_model
from spikeloop.lab.experiments.sweeps.days import SimulatedDay
from spikeloop.lab.experiments.sweeps.jobs import Scoring, closed_loop_scores
from spikeloop.lab.formats.binning import bin_recording
from timing import print_table

CHANNELS, TRAINING_TRIALS, TEST_TRIALS = 192, 200, 100
TRAINING, NEXT, LATER = range(0, 58, 3), range(58, 61), range(180, 280, 18)
GAINS = 1.0, 0.75  # the second was chosen on array 9


def runs(array):
    """Each row's rates: on the next days, on those without the top ten, and on the later days."""

    def day(number):
        return SimulatedDay(number, CHANNELS, TRAINING_TRIALS, array)

    def fit(decoder, days):
        return fit_model(decoder, days, units="cm")

    def rates(model_of, gain):
        scoring = Scoring(closed_loop_trials=TEST_TRIALS, gain=gain)
        return [
            [closed_loop_scores(model_of[n], day(n), [drop], scoring)[0] for n in days]
            for days, drop in ((NEXT, 0), (NEXT, 10), (LATER, 0))
        ]

    tests = [*NEXT, *LATER]
    reaches = {n: bin_recording(day(n), 20_000_000) for n in (*TRAINING, *tests)}
    training = [reaches[n] for n in TRAINING]
    for decoder in ("mrnn", "gru", "fit-kf"):
        pooled = dict.fromkeys(tests, fit(decoder, training))
        for gain in GAINS:
            yield (f"`{decoder}`, all training days", gain), rates(pooled, gain)
    last = dict.fromkeys(tests, fit("fit-kf", training[-1]))
    yield ("`fit-kf`, last training day", 1.0), rates(last, 1.0)
    yield ("`fit-kf`, same day", 1.0), rates({n: fit("fit-kf", reaches[n]) for n in tests}, 1.0)


def cells(arrays):
    usual, dropped, later = (np.array(rates) for rates in zip(*arrays, strict=True))
    kept = [f"{each.mean():.1f} ({each.mean() / usual.mean():.0%})" for each in (dropped, later)]
    return [f"{usual.mean():.1f}", *kept, f"{later.min():.1f}"]


def main(*arrays):
    table = defaultdict(list)
    for array in map(int, arrays or [0]):
        for row, rates in runs(array):
            table[row].append(rates)
            print(f"array {array}", *row, *cells([rates]), file=sys.stderr)
    header = ["Decoder", "Gain", "Next days", "Top ten lost", "Months later", "Worst later day"]
    print_table(header, [[*row, *cells(arrays)] for row, arrays in table.items()])


if __name__ == "__main__":
    main(*sys.argv[1:])
