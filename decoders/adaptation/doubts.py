"""Which channels an adjustment does without.

Learning a channel's new level is right only while it stays there. When a burst of noise ends, the
return to the usual level would read as a strong and steady command, which the guard cannot see.
"""

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from ..pipeline.guard_limits import most_rate_hz
from .method import Knowledge
from .reference import Reference
from .windows import WINDOW_S

_UNSTEADY_SPREADS, _STEADY_AFTER_S = 3.0, 5.0
_MOST_SHARE = 0.25  # more than that is a changed array, which has to be learned


class Doubts:
    """A channel is doubted for a while after it has left its known level, and while it is noisy."""

    def __init__(self, reference: Reference) -> None:
        model = reference.model
        self._most = np.asarray(most_rate_hz(model.arrays["peak_rate_hz"])) * model.bin_s
        self._unsteady_s = np.zeros(len(reference.mean))

    def note(self, windows: Floats, known: Knowledge) -> None:
        """Take about a second of sound windows × channels, in counts per bin."""
        if len(windows):
            far = np.abs(known.standardized(windows.mean(axis=0))) > _UNSTEADY_SPREADS
            left_s = self._unsteady_s - len(windows) * WINDOW_S
            self._unsteady_s = np.where(far, _STEADY_AFTER_S, np.maximum(left_s, 0))

    def channels(self, known: Knowledge) -> NDArray[np.bool_]:
        """For each of today's channels, whether to do without it."""
        noisy = known.mean > self._most[np.argsort(known.order)]
        return _if_few(noisy) | _if_few(self._unsteady_s > 0)


def _if_few(chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return chosen & bool(chosen.mean() <= _MOST_SHARE)
