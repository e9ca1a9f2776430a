"""Which channels an adjustment does without, and learns nothing from.

Learning a channel's new level is right only while it stays there. When a burst of noise or a
silence ends, the return to the usual level would read as a strong and steady command.
"""

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from ..pipeline.inputs import sure_rate_hz
from .reference import TrainingBaseline
from .state import AdaptationState
from .windows import WINDOW_S

_FAR_SPREADS = 3.0
_BACK_AFTER_S = 3.0
_LASTING_S = 30.0
_MAX_MISSED = 10.0  # crossings, before a channel counts as silent
_MAX_SHARE = 0.25  # more than that is a changed array


class UnstableChannels:
    """Tracks the channels that have failed or left their level, and for a moment after."""

    def __init__(self, reference: TrainingBaseline) -> None:
        model = reference.model
        self._bin_s = model.bin_s
        self._sure_hz = sure_rate_hz(model.arrays, model.bin_s)
        self._silent_s, self._far_s, self._doubted_s = np.zeros((3, len(reference.mean)))

    @property
    def channels(self) -> NDArray[np.bool_]:
        return self._doubted_s > 0

    def note(
        self, windows: Floats, failed: NDArray[np.bool_], known: AdaptationState, settled: bool
    ) -> bool:
        """Take a second of windows × channels. True if so many are far that the array has changed.

        `failed` flags the channels whose status was not ok in that second.
        """
        seconds = len(windows) * WINDOW_S
        level = windows.mean(axis=0)
        taken_for = np.argsort(known.order)
        last_heard = np.argmax(windows[::-1] > 0, axis=0) * WINDOW_S
        self._silent_s = np.where(level > 0, last_heard, self._silent_s + seconds)
        sure_hz = np.minimum(self._sure_hz[taken_for], known.mean / self._bin_s)
        silent = self._silent_s * sure_hz >= _MAX_MISSED
        far = (np.abs(known.standardized(level)) > _FAR_SPREADS) & ~silent & settled
        changed = bool(far.mean() > _MAX_SHARE)
        failing = silent | (far & (not changed)) | (failed & (failed.mean() <= _MAX_SHARE))
        self._far_s = (self._far_s + seconds) * (far & ~failed)
        self._doubted_s = np.where(failing, _BACK_AFTER_S, np.maximum(self._doubted_s - seconds, 0))
        return changed

    def keep_only_silent(self) -> None:
        """The whole array has changed, so no channel's level counts against it."""
        self._far_s[:] = 0.0
        self._doubted_s[self._silent_s < 1] = 0.0

    @property
    def lasting(self) -> NDArray[np.bool_]:
        """Those that have kept away for so long that their new level is to be believed."""
        return self._far_s >= _LASTING_S
