"""The subject who learns, beside the monkeys of Jarosiewicz et al. (2008, PNAS 105, 19486).

They turned the decoding directions of a quarter or half of the units by 90°, and compared how far
the cursor was off its line halfway out, over the first 40 trials and the last 40. Here the cursor
follows the subject's intent through that very map, and no cortex is simulated. The number of
trials is assumed.
"""

import itertools

import numpy as np

from benchmarks.harness.timing import print_table
from spikeloop.core.limits import MS
from spikeloop.simulation.subjects.policies import VISUAL_STEPS, Learner
from spikeloop.simulation.subjects.reacher import Subject
from spikeloop.simulation.tasks.cursor import CenterOut

TRIALS, COMPARED, SEEDS = 200, 40, range(10)
GAIN, SMOOTHING_STEPS = 0.5, 20
PUBLISHED = {0.25: "49 %", 0.5: "20 %"}
RATES = (0, 0.25, 0.5, 1, 2, 4)


def deviations(turned, rate, seed):
    """For each trial, how far the cursor is to the left of its line, halfway to the target."""
    task = CenterOut(seed)
    subject = Subject(seed, cortex="typical", learner=Learner(rate))
    intended = [0j] * VISUAL_STEPS
    cursor = velocity = start = 0j
    found = {}
    for step in itertools.count():
        task.update(5 * MS * step, cursor)
        if (trial := len(task.trials)) == TRIALS:
            break
        start = task.trials[-1].target if trial else 0j
        if (way := task.target - start) and ((cursor - start) / way).real > 0.5:
            found.setdefault(trial, ((cursor - start) / way).imag * abs(way))
        rows = subject.watch(cursor, task.target, 5 * MS * (step + 1)).rows
        intended.append(complex(*rows[0, 2:]))
        decoded = GAIN * (1 - turned + 1j * turned) * intended[step]
        velocity += (decoded - velocity) / SMOOTHING_STEPS
        cursor += 0.005 * velocity
    return found


def learned_away(turned, rate):
    runs = [list(deviations(turned, rate, seed).values()) for seed in SEEDS]
    first = np.mean([run[:COMPARED] for run in runs])
    last = np.mean([run[-COMPARED:] for run in runs])
    return f"{100 * (1 - last / first):.0f} %"


if __name__ == "__main__":
    rows = [
        [f"{100 * turned:.0f} %", published, *(learned_away(turned, rate) for rate in RATES)]
        for turned, published in PUBLISHED.items()
    ]
    print_table(["Units turned", "The monkeys", *(f"Rate × {rate}" for rate in RATES)], rows)
