"""Scoring decoded clicks against a recording's click signal."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from spikeloop.decoders.click.labels import pressed
from spikeloop.decoders.data import Binned, known_rows, runs
from spikeloop.simulation.tasks.metrics import Scores

_EARLY_S, _LATE_S = 0.3, 0.5  # around a true click, in which a decoded one counts as it


def click_scores(parts: Sequence[tuple[Binned, NDArray[np.bool_]]]) -> Scores:
    """Each part is some bins, and a bool for each: whether a click was decoded in it.

    A click from 0.3 s before a press to 0.5 s after it counts as that press. A second one is false.
    """
    true = false = 0
    seconds, delays_s = 0.0, list[float]()
    for data, clicked in (part for part in parts if "click" in part[0].signals):
        known = known_rows(data.signals["click"]) & data.valid
        unmatched, seconds = clicked & known, seconds + int(known.sum()) * data.bin_s
        for start, stop in runs(pressed(data)).tolist():
            first = max(start - round(_EARLY_S / data.bin_s), 0)
            found = first + np.flatnonzero(unmatched[first : stop + round(_LATE_S / data.bin_s)])
            unmatched[found[:1]], true = False, true + 1
            delays_s += ((found[:1] + 1 - start) * data.bin_s).tolist()
        false += int(unmatched.sum())
    scores: Scores = {"clicks": sum(int(clicked.sum()) for _, clicked in parts)}
    if seconds:
        scores["clicks_found"] = len(delays_s) / true if true else None
        scores["false_clicks_per_minute"] = 60 * false / seconds
        scores["click_delay_ms"] = 1000 * float(np.median(delays_s)) if delays_s else None
    return scores
