"""Noticing, bin by bin, that a bank's rate or the whole array's has jumped.

That can read as a click well before the cursor is held for a changed array, and also when it is too
small for a hold. Intent and shared noise move some of a bank's channels up and others down, on any
day. A new threshold or a loose connector moves them all one way, so the bank's sum shows it.
"""

import math

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.native import Floats
from ..base import Arrays
from ..pipeline.places import MOST_SUMS, RECENT_SUMS, USUAL_SUMS

_BANK = 32  # channels
_RECENT_S = 0.3
_USUAL_S = 8.0
_LIMIT = 2.7  # standard deviations over 100 ms, which is 5 or 6 of the recent sum's


def surge_weights(arrays: Arrays) -> tuple[Floats, Floats]:
    """Weights, sums × channels, and offsets, scaled so that a change of 1 is a surge.

    The sums are the whole array's counts, and what each bank has beyond its usual share of them.
    """
    mean = arrays["mean_counts"]
    width = _BANK * math.ceil(len(mean) / _BANK / (MOST_SUMS - 1))
    banks = np.arange(len(mean)) // width
    members = np.eye(banks[-1] + 1)[:, banks]
    shares = members @ mean / max(mean.sum(), 1e-300)
    weights = np.vstack([np.ones(len(mean)), members - shares[:, None]])
    shared = ((weights @ arrays["channel_factors"]) ** 2).sum(axis=1)
    spread = np.sqrt(shared + weights**2 @ arrays["channel_noise"])
    weights /= _LIMIT * np.maximum(spread, 1e-9)[:, None]
    return weights, -weights @ mean


@kernel
def has_surged(sums: Floats, bin_s: float, out: Floats) -> bool:
    """Take in a bin's `sums`. A change that lasts becomes usual, so no surge goes on for good."""
    surged = False
    for i in range(len(sums)):
        out[RECENT_SUMS + i] += min(bin_s / _RECENT_S, 1.0) * (sums[i] - out[RECENT_SUMS + i])
        out[USUAL_SUMS + i] += bin_s / _USUAL_S * (sums[i] - out[USUAL_SUMS + i])
        surged |= abs(out[RECENT_SUMS + i] - out[USUAL_SUMS + i]) > 1
    return surged
