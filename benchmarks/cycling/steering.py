"""The tasks beyond a cursor, in closed loop: the winding road, and the arm. All is simulated.

Each array is fitted for control on a block by hand, and then drives other trials.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness.timing import print_table
from spikeloop import api

ARRAYS = range(5)
ROAD = ("success_rate", "off_road_rate", "off_centre_cycles", "time_to_target_s")
ARM = ("success_rate", "targets_per_minute", "time_to_target_s")
# The task, its decoders, the trials to fit on and to score, and the measures.
STUDIES = (("steering", ["steering"], 36, 18, ROAD), ("arm", ["fit-kf", "ole"], 300, 100, ARM))


def one_array(task, decoders, fitted, scored, array):
    run = partial(api.simulate, task, channels=192, array=array, cortex="typical", adapt="off")
    with threadpool_limits(1):
        by_hand = run(trials=fitted)
        models = [api.fit(name, by_hand.recording, purpose="control") for name in decoders]
        return [by_hand.scores, *(run(model, trials=scored, seed=1).scores for model in models)]


def cell(values):
    known = np.array(values, float)
    return f"{np.nanmean(known):.3g} ({np.nanmin(known):.3g} to {np.nanmax(known):.3g})"


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for task, decoders, fitted, scored, measures in STUDIES:
            by_array = pool.map(partial(one_array, task, decoders, fitted, scored), ARRAYS)
            controls = zip(["hand", *decoders], zip(*by_array, strict=True), strict=True)
            rows = [
                [name, *(cell([run[measure] for run in runs]) for measure in measures)]
                for name, runs in controls
            ]
            print_table([task, *measures], rows)
