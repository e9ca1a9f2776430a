"""Telling rest from work, by what the channels show."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from ..linear.encoding import window_means
from .drift import heard_in, shift_in
from .encoding import MAGNITUDE, REST, Encoding
from .history import Windows
from .knowledge import Knowledge
from .updates import label_readout
from .windows import windows_in

_SPAN_S, _SMOOTHING_S, _STEP_S = 6.0, 0.4, 1.0
_LABEL_VARIANCE = 0.2  # of each, at work
_NOISE_HEADROOM, _RESTING_SHARE = 1.7, 0.12  # of the variance at rest, and at work
_MOST_AT_REST = 0.2  # of a full push or a click
_MOVED = 0.25  # of the usual rate
_LEAST_EFFORT = 0.02  # the shift from rest, in spreads squared


class Stillness(NamedTuple):
    """For each window, of the label that was read around it."""

    steady: NDArray[np.bool_]  # it varied no more than noise does
    at_zero: NDArray[np.bool_]  # and it was no push
    push: Floats  # windows × dims: its direction's mean over those seconds, in full pushes


def stillness(windows: Windows, known: Knowledge, encoding: Encoding, resting: bool) -> Stillness:
    """Only a direction ends `resting`. A change of the shared noise can pass for a magnitude."""
    heard = windows.heard[-1][:, None]
    readout, noise = label_readout(known.learned * heard, known.factors * heard)
    tuned = np.flatnonzero(encoding.tuning[:, :REST].any(axis=0))
    width, span, step = map(windows_in, (_SMOOTHING_S, _SPAN_S, _STEP_S))
    variances = noise[tuned] ** 2 / width
    read = _from_rest(windows.counts, known, encoding) @ readout[tuned].T
    judged = slice(encoding.usual.size + MAGNITUDE if resting else None)
    most = max(_NOISE_HEADROOM, _RESTING_SHARE * np.mean(_LABEL_VARIANCE / variances[judged]))
    steady, at_zero = np.zeros((2, len(read)), bool)
    means_read = np.zeros((len(read), encoding.usual.size))
    for first in range(0, len(read), step):
        stop = min(max(first + (span + step) // 2, span), len(read))
        around, rows = slice(max(stop - span, 0), stop), slice(first, first + step)
        means = window_means(read[around][windows.usable[around]], width)
        steady[rows] = (
            len(means) > 4 and (means.var(axis=0, ddof=1) / variances)[judged].mean() < most
        )
        bounds = _MOST_AT_REST + 2 * np.sqrt(variances * width / step)
        at_zero[rows] = (np.abs(read[rows].mean(axis=0)) < bounds).all()
        means_read[rows, tuned] = read[around].mean(axis=0)
    return Stillness(steady, steady & at_zero, means_read[:, :MAGNITUDE])


def total_has_moved(windows: Windows) -> bool:
    """Whether the whole array's rate has just risen or fallen. No label shows that."""
    totals = windows.counts[windows.usable].sum(axis=1)
    lately = totals[-windows_in(_STEP_S) :]
    return bool(len(totals) and abs(lately.mean() - totals.mean()) > _MOVED * totals.mean())


def shows_effort(counts: Floats, known: Knowledge, encoding: Encoding) -> bool:
    """Whether these windows are unlike rest. That needs no tuning to be known."""
    scores = _from_rest(counts, known, encoding)
    return shift_in(scores, known.factors, heard_in(counts))[1] > _LEAST_EFFORT


def _from_rest(counts: Floats, known: Knowledge, encoding: Encoding) -> Floats:
    return np.asarray(known.standardized(counts) + known.learned @ encoding.from_rest)
