"""A latency histogram that the loop can fill: 32 buckets for each doubling, so 2 % wide.

A histogram is BUCKETS counts. A duration of d ns falls in bucket floor(32 log₂ d).
"""

import math
from typing import Any

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.native import Floats, Ints

_PER_DOUBLING = 32
BUCKETS = 36 * _PER_DOUBLING  # up to 69 s
_PERCENTILES = {"p50": 0.5, "p99": 0.99, "p99.9": 0.999, "max": 1.0}


@kernel
def tally(histogram: Ints, duration_ns: int) -> None:
    """A duration outside the histogram's range counts in its first or last bucket."""
    histogram[min(int(_PER_DOUBLING * math.log2(max(duration_ns, 1))), BUCKETS - 1)] += 1


def percentiles_us(histogram: Ints) -> dict[str, float | None]:
    """Each is the upper edge of its bucket, and None while the histogram is empty."""
    running = np.cumsum(histogram)
    if not running[-1]:
        return dict.fromkeys(_PERCENTILES)
    buckets = np.searchsorted(running, np.array(list(_PERCENTILES.values())) * running[-1])
    return dict(zip(_PERCENTILES, _upper_edges_us(buckets).round(1).tolist(), strict=True))


def occupied_buckets(histogram: Ints) -> dict[str, list[Any]]:
    """The upper edge, in µs, and the count of each bucket that is not empty."""
    buckets = np.flatnonzero(histogram)
    edges_us = _upper_edges_us(buckets).round(3)
    return {"up_to_us": edges_us.tolist(), "bins": histogram[buckets].tolist()}


def _upper_edges_us(buckets: Ints) -> Floats:
    return np.asarray(2 ** ((buckets + 1) / _PER_DOUBLING) / 1000)
