"""`bias`: remove a steady drift from the decoded velocity (Jarosiewicz et al. 2015)."""

from dataclasses import replace

import numpy as np

from .history import History
from .method import Knowledge
from .reference import Reference
from .windows import WINDOW_S, windows_in

_TIME_CONSTANT_S, _FAST_QUANTILE, _LEAST_S = 30.0, 0.66, 5.0


def remove_bias(known: Knowledge, history: History, reference: Reference) -> Knowledge:
    """Follow the mean of the fast movements. The slow ones are the user's, against the bias.

    bias ← bias + Σ v Δt / τ, over the new windows whose corrected velocity v is among the fastest
    third. Δt is a window, and τ grows with the history from 5 to 30 s.
    """
    if history.seconds < _LEAST_S:
        return known
    recent = history.decoded.corrected[-windows_in(4 * _TIME_CONSTANT_S) :]
    threshold = np.quantile(np.linalg.norm(recent, axis=1), _FAST_QUANTILE)
    new = history.decoded.corrected[-history.fresh :]
    fast = new[np.linalg.norm(new, axis=1) > threshold]
    # After a jump there is more to correct, so it starts quicker.
    time_constant_s = np.clip(history.seconds / 3, _LEAST_S, _TIME_CONSTANT_S)
    return replace(known, bias=known.bias + fast.sum(axis=0) * WINDOW_S / time_constant_s)
