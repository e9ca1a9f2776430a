"""What numbers look like: counts, rates, a clock, a movement, its derivative, a jump.

Each function takes samples × columns, in which NaN is unknown. None of them decides anything.
"""

from itertools import islice

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from ..contents import ROWS, Array

MIN_ROWS = 20  # with fewer, content tells nothing

_SAMPLE_VALUES = 1 << 20
_SAMPLE_PIECES = 4
_EVEN_SHARE = 0.9  # of a clock's steps, which are near the usual one
_EVEN_WITHIN = 0.25  # of that usual step
_SMOOTH = 0.5  # the correlation of a movement's sample with the next
_MAX_SPIKING = 0.85  # that of counts
_MAX_MEAN_COUNT = 60
_FOLLOWS = 0.8  # the correlation of a change with its derivative
_MIN_STEP_HZ = 0.95  # the widest bin gives steps of 1 Hz
_JUMP_OVER_FAST = 3.0  # a jump is this many times a fast step,
_JUMP_OVER_NEIGHBOURS = 4.0  # this many times the steps beside it,
_JUMP_SHARE = 0.1  # and this share of the workspace


def sample(array: Array) -> Floats:
    """Read the first samples × columns, as floats. Any absurdly large value is NaN."""
    width = max(array.shape[1], 1)
    pieces = int(np.clip(_SAMPLE_VALUES // (ROWS * width), 1, _SAMPLE_PIECES))
    max_rows = max(2 * _SAMPLE_VALUES // width, MIN_ROWS)
    parts = (piece[:max_rows] for piece in islice(array.pieces(), pieces))
    rows = np.concatenate([np.zeros((0, array.shape[1])), *parts])
    return np.where(np.abs(rows) < 1e100, rows, np.nan)


def known_rows(values: Floats) -> Floats:
    return np.asarray(values[np.isfinite(values).all(axis=1)])


def is_whole(values: Floats) -> bool:
    """Tell whether there are known values, in any shape, and all are whole numbers."""
    known = values[np.isfinite(values)]
    return bool(known.size and (known == np.rint(known)).all())


def _autocorrelations(values: Floats) -> Floats:
    """Correlate a sample with the next, in each column that varies."""
    known = known_rows(values)
    if len(known) < 3:
        return np.zeros(0)
    known = known[:, np.ptp(known, axis=0) > 0]
    each = 1 - np.diff(known, axis=0).var(axis=0) / np.maximum(2 * known.var(axis=0), 1e-300)
    return np.asarray(each[np.isfinite(each)])


def autocorrelation(values: Floats) -> float:
    """Return the median correlation of a sample with the next, or 1 if nothing varies."""
    each = _autocorrelations(values)
    return float(np.median(each)) if len(each) else 1.0


def is_smooth(values: Floats) -> bool:
    """Tell whether something varies, and all that varies does so gradually."""
    each = _autocorrelations(values)
    return bool(len(values) >= MIN_ROWS and len(each) and each.min() > _SMOOTH)


def is_spiking(values: Floats) -> bool:
    """Tell whether nothing is negative, and the values change from row to row as spikes do."""
    is_rough = len(values) >= MIN_ROWS and autocorrelation(values) < _MAX_SPIKING
    return is_rough and not (values < 0).any()


def looks_like_counts(values: Floats) -> bool:
    is_small = is_whole(values) and np.nanmean(values) < _MAX_MEAN_COUNT
    return bool(is_small and is_spiking(values) and not rate_step(values))


def rate_step(values: Floats) -> float | None:
    """Find the step of values that are counts times a factor other than 1, as binned rates are."""
    known = values[np.isfinite(values)]
    levels = np.unique(known[known > 0])
    if len(levels) < 2 or known.min() < 0 or not levels[0] > _MIN_STEP_HZ or levels[0] == 1:
        is_lone = len(levels) == 1 and known.min() == 0 and levels[0] >= 5
        return float(levels[0]) if is_lone else None
    least = min(levels[0], np.diff(levels).min())
    if least < 1.01:
        return None
    step = levels[:4].sum() / np.rint(levels[:4] / least).sum()
    multiples = np.rint(levels / step)
    step = (levels @ multiples) / (multiples @ multiples)
    slack = 0.51 if is_whole(levels) and step > 4 else 0.01 * step  # rounded to whole Hz
    return float(step) if (np.abs(levels - step * multiples) <= slack).all() else None


def clock_step(column: Floats) -> float | None:
    """Find the step of a vector that rises evenly, but for jitter or a few gaps or restarts."""
    steps = np.diff(column[np.isfinite(column)])
    if len(steps) < MIN_ROWS - 1 or not (usual := np.median(steps)) > 0:
        return None
    even = np.abs(steps - usual) <= _EVEN_WITHIN * usual
    if even.mean() >= _EVEN_SHARE:
        return float(steps[even].mean())
    off_line = np.abs(np.cumsum(steps - steps.mean())).max()  # jitter does not add up
    return float(steps.mean()) if steps.min() >= 0 and off_line < 3 * steps.mean() else None


def usual_step(times: Floats) -> float:
    """Return the mean of a vector's steps near the median one, or 0 if it does not advance."""
    steps = np.diff(times).astype(np.float64)
    steps = np.sort(steps[steps > 0])
    if not len(steps):
        return 0.0
    middle = steps[(len(steps) - 1) // 2]
    return float(steps[np.abs(steps - middle) <= middle / 2].mean())


def length_column(values: Floats) -> tuple[int, list[int]] | None:
    """Find a first or last column that is the length of some others, and those others."""
    known = known_rows(values)
    width = values.shape[1]
    for column in (width - 1, 0) if width > 2 and len(known) > 2 else ():
        others = [other for other in range(width) if other != column]
        for parts in (others[-2:], others[-3:], others):
            error = np.abs(np.linalg.norm(known[:, parts], axis=1) - known[:, column])
            moves = (np.ptp(known[:, parts], axis=0) > 0).sum() >= 2
            if moves and np.quantile(error, 0.9) < 0.02 * known[:, column].mean():
                return column, parts
    return None


def change_per_unit(position: Floats, velocity: Floats) -> float | None:
    """Find the step of `position` from row to row for each unit of `velocity`, if it follows that.

    It is the time between rows if their units agree. The velocities on either side of a step are
    weighed together, so it does not matter how the derivative was taken.
    """
    if len(position) < MIN_ROWS or position.shape != velocity.shape:
        return None
    steps = np.diff(position, axis=0)[1:-1]
    around = np.stack([velocity[n : len(velocity) - 3 + n] for n in range(4)], axis=2)
    known = np.isfinite(steps).all(axis=1) & np.isfinite(around).all(axis=(1, 2))
    if known.sum() < MIN_ROWS // 2:
        return None
    sizes = np.linalg.norm(np.nan_to_num(steps), axis=1)
    is_jump = sizes > _JUMP_OVER_FAST * np.quantile(sizes[known], 0.9)
    known &= np.convolve(is_jump, np.ones(3), "same") == 0
    y = steps[known].ravel()
    x = around[known].reshape(-1, 4)
    middle = x[:, 1] + x[:, 2]
    if not y @ middle > _FOLLOWS * np.linalg.norm(y) * np.linalg.norm(middle):
        return None
    return float(np.linalg.lstsq(x, y, rcond=1e-6)[0].sum())


def halves(values: Floats) -> tuple[int, float] | None:
    """Find first columns that their derivatives follow: how many, and `change_per_unit`."""
    for parts in (2, 3):  # the third is an acceleration
        dims, rest = divmod(values.shape[1], parts)
        if dims > 1 and not rest:
            row_s = change_per_unit(values[:, :dims], values[:, dims : 2 * dims])
            if row_s:
                return dims, row_s
    return None


def least_jump(position: Floats) -> float:
    """Return the length, in the position's unit, from which a lone step is no movement."""
    known = known_rows(position)
    sizes = np.linalg.norm(np.diff(known, axis=0), axis=1)
    if len(sizes := sizes[sizes > 0]) < MIN_ROWS or not is_smooth(position):
        return np.inf
    extent = np.linalg.norm(np.ptp(np.quantile(known, [0.01, 0.99], axis=0), axis=0))
    return float(max(_JUMP_OVER_FAST * np.quantile(sizes, 0.8), _JUMP_SHARE * extent))


def jumps(position: Floats, least: float) -> NDArray[np.bool_]:
    """Flag the rows that follow a jump, among all but the first two and the last."""
    sizes = np.nan_to_num(np.linalg.norm(np.diff(position, axis=0), axis=1), posinf=0)
    beside = np.maximum(sizes[:-2], sizes[2:])
    return np.asarray(sizes[1:-1] > np.maximum(least, _JUMP_OVER_NEIGHBOURS * beside))
