"""Clicks against dwell on the grid, and false clicks at rest. Everything is simulated.

Dwell gets the best of several times, each with its own tuned gain, chosen on the very runs that
are scored. The click decoder has its defaults. Adaptation is off.
"""

import argparse
import json
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness.inputs import calibrate_simulated
from spikeloop import api
from spikeloop.simulation.cortex.reaching import Cortex
from spikeloop.simulation.cortex.tuning import STEP_NS, STEP_S

DWELLS_MS = (300, 450, 600, 750, 900)
REST_MINUTES = 10


def calibrated(how, click, channels, array, cortex):
    if how == "calibrate":
        return api.Model(calibrate_simulated(channels, array, cortex=cortex, click=click).model)
    setup = {"channels": channels, "array": array, "cortex": cortex}
    block = api.simulate("center-out", trials=300, select="click" if click else "dwell", **setup)
    return api.fit(how, block.recording, purpose="control", click=click)


def at_rest(model, array, cortex):
    """Clicks a minute, and the share of the time for which the cursor is held."""
    source = Cortex(model.channels, array, seed=7, kind=cortex)
    source.set_assist(0.0)
    steps, bin_ns = round(60 * REST_MINUTES / STEP_S), round(model.bin_s * 1e9)
    fired = source.fire(*np.zeros((2, steps, 2)))
    counts = np.zeros((steps * STEP_NS // bin_ns + 1, model.channels), np.uint8)
    np.add.at(counts, (fired.t_ns // bin_ns, fired.channel), 1)
    decoded = model.decode(counts[:-1])
    return decoded.clicked.sum() / REST_MINUTES, decoded.idle.mean()


def one_array(how, channels, cortex, trials, array):
    run = partial(api.simulate, "grid", trials=trials, seed=100 + array, array=array, adapt="off")
    with threadpool_limits(1):
        plain, clicking = (calibrated(how, c, channels, array, cortex) for c in (False, True))
        dwell = [
            max(
                run(model, dwell_ms=ms).bits_per_s
                for model in (plain, api.tune(plain, dwell_ms=ms).model)
            )
            for ms in DWELLS_MS
        ]
        click = run(clicking, select="click").bits_per_s
        return [*dwell, click, *at_rest(clicking, array, cortex)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--arrays", type=int, nargs="+", default=range(5))
    parser.add_argument("--channels", type=int, nargs="+", default=[192])
    parser.add_argument("--fits", nargs="+", default=["calibrate", "fit-kf"])
    parser.add_argument("--cortex", default="typical")
    parser.add_argument("--trials", type=int, default=200)
    options = parser.parse_args()
    with ProcessPoolExecutor(2) as pool:
        for how in options.fits:
            for channels in options.channels:
                job = partial(one_array, how, channels, options.cortex, options.trials)
                rows = np.array(list(pool.map(job, options.arrays)))
                dwell = rows[:, : len(DWELLS_MS)].mean(axis=0)
                click, false, idle = rows[:, len(DWELLS_MS) :].T
                result = {
                    "fit": how,
                    "channels": channels,
                    "dwell_bits_per_s": dict(zip(DWELLS_MS, dwell.round(2).tolist(), strict=True)),
                    "click_bits_per_s": round(click.mean(), 2),
                    "click_over_best_dwell": round(click.mean() / dwell.max(), 3),
                    "by_array": np.round([rows[:, dwell.argmax()], click], 2).tolist(),
                    "false_clicks_per_minute_at_rest": false.round(2).tolist(),
                    "idle_share_at_rest": round(idle.mean(), 3),
                }
                print(json.dumps(result), flush=True)


if __name__ == "__main__":
    main()
