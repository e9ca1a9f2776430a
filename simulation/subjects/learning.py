"""A subject who learns a decoder's rotation and offset, and aims to cancel them.

It expects the command u to act as e^(i·angle) × u + offset (Golub et al. 2015). After each trial,
a fast and a slow process each keep a share of what they knew, and take up a share of that trial's
error (Smith et al. 2006). Velocities are complex, in cm/s of the subject's own push.
"""

import cmath
import math

import numpy as np

from spikeloop.core.compiled import inlined
from spikeloop.core.native import Record

PRACTICE_TRIALS = 20  # with each decoder before counting, as Sussillo et al. (2016) gave

# For each trial, of the fast and the slow process. They were measured in reaching, not with a BCI.
_KEPT = np.array([0.59, 0.992])
_TAKEN_UP = np.array([0.21, 0.02])
# A larger error teaches no more: Jarosiewicz et al. (2008) saw as much learned of either rotation.
_LARGEST_TURN = math.radians(6)
_LEAST_GAIN = 0.1  # a cursor that hardly answers says little about the size of a bias

DISTORTION = np.dtype(
    [
        ("turn", "c16"),  # e^(i·angle) - 1
        ("offset", "c16"),
        # Sums over the trial so far, of the forecasts' errors and of their weights.
        ("across", "f8"),
        ("across_weight", "f8"),
        ("missed", "c16"),
        ("missed_weight", "f8"),
    ],
    align=True,
)


@inlined
def compensate(distortion: Record, push: complex, full: float) -> tuple[complex, complex]:
    """The command that should act as `push`, cut to a `full` one, and how it should then act."""
    rotation = 1 + distortion.turn
    command = (push - distortion.offset) * rotation.conjugate()
    if abs(command) > full:
        command *= full / abs(command)
    return command, rotation * command + distortion.offset


@inlined
def note_error(
    distortion: Record, foretold: complex, missed: complex, gain: float, seconds: float
) -> None:
    """The cursor was to move by `gain` × `foretold` cm, and `missed` that by so much.

    A steady push adds `seconds` times itself to `foretold`.
    """
    gain = max(gain, _LEAST_GAIN)
    distortion.across += (missed * foretold.conjugate()).imag
    distortion.across_weight += gain * abs(foretold) ** 2
    distortion.missed += missed
    distortion.missed_weight += gain * seconds


class Learner:
    """What a subject has learned. `rate` scales how much it takes up of each error."""

    def __init__(self, rate: float = 1.0) -> None:
        self._taken_up = rate * _TAKEN_UP
        self._angles = np.zeros(2)
        self._offsets = np.zeros(2, complex)

    def end_trial(self, distortion: Record) -> None:
        """Learn from the errors that are noted in `distortion`, and put the result in its place."""
        if distortion["across_weight"]:
            angle = math.atan2(distortion["across"], distortion["across_weight"])
            angle = np.clip(angle, -_LARGEST_TURN, _LARGEST_TURN)
            offset = distortion["missed"] / distortion["missed_weight"]
            self._angles = _KEPT * self._angles + self._taken_up * angle
            self._offsets = _KEPT * self._offsets + self._taken_up * offset
        distortion["turn"] = cmath.rect(1, self._angles.sum()) - 1
        distortion["offset"] = self._offsets.sum()
        for name in ("across", "across_weight", "missed", "missed_weight"):
            distortion[name] = 0
