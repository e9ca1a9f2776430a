"""Finding what must not be learned from: wild samples of the movement, and electrical artefacts."""

import math
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from .data import Binned, known_rows

Flags: TypeAlias = NDArray[np.bool_]

# Real movement fills its range, so values beyond an empty stretch are a tracker's dropout codes.
GAP_RATIO = 3.0
MAX_DROPOUT_SHARE = 0.05
MIN_DROPOUT_OF_MEDIAN = 0.1  # so that a gap just above perfect rest does not count
# Real movement also lasts, so it survives a running median. A glitch does not.
GLITCH_RATIO = 4.0
GLITCH_WINDOW_S = 0.1
MIN_GLITCH_WINDOW_BINS = 5
MAX_GLITCH_SHARE = 0.01

ARTEFACT_WINDOW_S = 0.1
PEAK_RANK = 20  # a channel's usual peak leaves out this many of its busiest windows
TOTAL_PEAK_SHARE = 0.02  # the array's leaves out at least this share
PEAK_HEADROOM = 1.5
POISSON_SIGMAS = 4.0
COUNT_MARGIN = 5.0
MAX_CHANNEL_POWER = 10.0  # above the median, in units of the usual peak's height
MAX_MEAN_POWER = 2.0
MAX_SINGLE_CHANNEL_SHARE = 0.05  # beyond this, such bursts are the recording's normal behaviour


def without_wild_samples(data: Binned, may_wrap: bool = False) -> tuple[Binned, Flags]:
    """Make each wild sample of the movement unknown. Also returns a flag for each such bin.

    A position that `may_wrap`, as a pedal's angle does, may jump.
    """
    signals = dict(data.signals)
    found = np.zeros(len(data), bool)
    for name in signals.keys() & {"position", "velocity", "cursor", "target"}:
        values = signals[name]
        wild = _beyond_gap(values)
        if name == "velocity":
            wild |= _glitches(_unknown_at(values, wild), data.bin_s)
        if name == "position" and not may_wrap:
            wild |= _jumps(_unknown_at(values, wild), data)
        if wild.any():
            # A neighbour may have been interpolated toward it.
            signals[name] = _unknown_at(values, _widened(wild))
            found |= wild
    return replace(data, signals=signals), found


def without_artefacts(data: Binned) -> tuple[Binned, Flags]:
    """Mark bins with an artefact in their counts or power as missing. Also returns their flags."""
    width = max(round(ARTEFACT_WINDOW_S / data.bin_s), 1)
    starts = np.arange(0, len(data), width)
    observed = np.logical_or.reduceat(data.valid, starts)
    found = np.zeros(len(starts), bool)
    if observed.any():
        found[observed] = _count_artefacts(_window_sums(data.counts, width)[observed])
    if observed.any() and data.power is not None:
        found[observed] |= _power_artefacts(_window_sums(data.power, width)[observed])
    bins = np.repeat(_widened(found), width)[: len(data)] & data.valid
    return replace(data, valid=data.valid & ~bins), bins


def _unknown_at(values: Floats, rows: Flags) -> Floats:
    return np.where(rows[:, None], np.nan, values)


def _widened(flags: Flags) -> Flags:
    padded = np.pad(flags, 1)
    return np.asarray(padded[:-2] | flags | padded[2:])


def _beyond_gap(values: Floats) -> Flags:
    """Flag the few rows that lie far beyond all the others, with nothing in between."""
    known = known_rows(values)
    wild = np.zeros(len(values), bool)
    if not known.any():
        return wild
    distances = np.abs(values[known] - np.median(values[known], axis=0)).max(axis=1)
    largest = np.sort(distances)[-1 - int(MAX_DROPOUT_SHARE * len(distances)) :]
    gaps = (largest[1:] > GAP_RATIO * largest[:-1]) & (largest[:-1] > 0)
    for first in np.flatnonzero(gaps) + 1:
        if largest[first] >= MIN_DROPOUT_OF_MEDIAN * np.median(largest[first:]):
            wild[known] = distances >= largest[first]
            break
    return wild


def _glitches(velocity: Floats, bin_s: float) -> Flags:
    """Flag the rows in which a dimension is far faster than it ever is for long."""
    width = max(round(GLITCH_WINDOW_S / bin_s), MIN_GLITCH_WINDOW_BINS)
    speeds = np.abs(np.where(np.isfinite(velocity), velocity, 0))
    windows = speeds[: len(speeds) // width * width].reshape(-1, width, speeds.shape[1])
    lasting = np.median(windows, axis=1).max(axis=0, initial=0)
    fast = (speeds > GLITCH_RATIO * lasting) & (lasting > 0)
    rare = fast.sum(axis=0) <= MAX_GLITCH_SHARE * known_rows(velocity).sum()
    return np.asarray(fast[:, rare].any(axis=1))


def _jumps(position: Floats, data: Binned) -> Flags:
    steps = np.diff(position, axis=0, prepend=position[:1])
    return _glitches(_unknown_at(steps, data.after_breaks()), data.bin_s)


def _window_sums(values: NDArray[Any], width: int) -> Floats:
    """Windows × channels. Unknown values count as zero, and the last window may be short."""
    sums = np.zeros((math.ceil(len(values) / width), values.shape[1]), np.float32)
    for offset in range(width):
        rows = values[offset::width]
        sums[: len(rows)] += np.nan_to_num(rows) if rows.dtype.kind == "f" else rows
    return sums


def _usual_peak(windows: Floats, share: float = 0.0) -> Floats:
    left_out = min(max(PEAK_RANK, int(share * len(windows))), len(windows) // 5)
    return np.asarray(np.partition(windows, -1 - left_out, axis=0)[-1 - left_out])


def _count_limit(peak: Floats) -> Floats:
    return np.asarray(PEAK_HEADROOM * peak + POISSON_SIGMAS * np.sqrt(peak + 1) + COUNT_MARGIN)


def _count_artefacts(windows: Floats) -> Flags:
    totals = windows.sum(axis=1)
    shared = totals > _count_limit(_usual_peak(totals, TOTAL_PEAK_SHARE))
    single = (windows > _count_limit(_usual_peak(windows[~shared]))).any(axis=1)
    return _either(shared, np.asarray(single))


def _power_artefacts(windows: Floats) -> Flags:
    usual = np.median(windows, axis=0)
    height = _usual_peak(windows, TOTAL_PEAK_SHARE) - usual
    excess = (windows - usual) / np.where(height > 0, height, np.inf)
    return _either(excess.mean(axis=1) > MAX_MEAN_POWER, excess.max(axis=1) > MAX_CHANNEL_POWER)


def _either(shared: Flags, single: Flags) -> Flags:
    return shared | single if (single & ~shared).mean() <= MAX_SINGLE_CHANNEL_SHARE else shared
