"""What the channels themselves say of clicks. `read` is windows × labels, as read from them.

A click that learned only from its own decisions would breed false ones, or fall silent for good.
"""

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from .encoding import CLICK, MAGNITUDE

ATTEMPT = (0.15, 1.1)  # the magnitude and the click of one that was missed

_PUSHING, _STOPPED = 0.55, 0.3  # magnitudes
_UNBIASED_WINDOWS = 15  # the weight of the prior
_NO_CLICK, _PLAIN_CLICK = 0.45, 0.7


def click_bias(read: Floats) -> float:
    """The click that is read during pushes. It is their median, since some may be drags."""
    clicks = read[read[:, MAGNITUDE] > _PUSHING, CLICK]
    share = len(clicks) / (len(clicks) + _UNBIASED_WINDOWS)
    return float(share * np.median(clicks)) if share else 0.0


def shows_no_click(read: Floats) -> NDArray[np.bool_]:
    """For each window, with its two neighbours."""
    return np.asarray(np.convolve(read[:, CLICK], np.ones(3) / 3)[1:-1] < _NO_CLICK)


def shows_attempt(read: Floats) -> NDArray[np.bool_]:
    """Whether each window is one of two in a row that show a plain click, and no push."""
    least, mean = np.minimum(read[:-1], read[1:]), (read[:-1] + read[1:]) / 2
    plain = (mean[:, CLICK] > _PLAIN_CLICK) & (least[:, CLICK] > _PLAIN_CLICK / 2)
    pairs = plain & (mean[:, MAGNITUDE] < _STOPPED)
    return np.asarray(np.append(pairs, False) | np.append(False, pairs))
