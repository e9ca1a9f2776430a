"""Sets of times, as sorted rows of start and end in ns."""

import numpy as np

from spikeloop.core.native import Ints


def merged(intervals: Ints) -> Ints:
    """Return the sorted union. Intervals less than a microsecond apart count as touching."""
    intervals = intervals[intervals[:, 1] > intervals[:, 0]]
    if not len(intervals):
        return intervals
    starts, ends = intervals[np.argsort(intervals[:, 0])].T
    ends = np.maximum.accumulate(ends)
    apart = starts[1:] - ends[:-1] >= 1000
    return np.column_stack([starts[np.append(True, apart)], ends[np.append(apart, True)]])


def gaps_in(intervals: Ints, end_ns: int) -> Ints:
    """Return what sorted, disjoint intervals leave of the time from zero to `end_ns`."""
    gaps = np.concatenate([[0], np.clip(intervals, 0, end_ns).ravel(), [end_ns]]).reshape(-1, 2)
    return np.asarray(gaps[gaps[:, 1] > gaps[:, 0]], np.int64)


def without(observed: Ints, holes: Ints, end_ns: int) -> Ints:
    """Return what `holes` leave of `observed`, from zero to `end_ns`."""
    return gaps_in(merged(np.vstack([gaps_in(observed, end_ns), holes])), end_ns)
