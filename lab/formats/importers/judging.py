"""What numbers look like: counts, rates, a clock, a movement, its derivative, a jump.

Each function takes samples × columns, in which NaN is unknown.
"""

from itertools import islice

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from .arrays import ROWS, Array

FEWEST_ROWS = 20

_MOST_VALUES, _MOST_PIECES = 1 << 20, 4
_EVEN_SHARE, _EVEN_WITHIN = 0.9, 0.25  # of a clock's steps, and of the usual one
_SMOOTH = 0.5  # the correlation of one sample with the next
_FOLLOWS = 0.8  # that of a change with its derivative
_LEAST_STEP_HZ = 0.95  # the widest bin gives steps of 1 Hz
_JUMP_OVER_FAST, _JUMP_OVER_NEIGHBOURS, _JUMP_SHARE = 3.0, 4.0, 0.1


def sample(array: Array) -> Floats:
    """The first samples × columns, as floats. Any absurdly large value is NaN."""
    pieces = int(np.clip(_MOST_VALUES // (ROWS * max(array.shape[1], 1)), 1, _MOST_PIECES))
    rows = np.concatenate([np.zeros((0, array.shape[1])), *islice(array.pieces(), pieces)])
    rows = rows[: max(2 * _MOST_VALUES // max(array.shape[1], 1), FEWEST_ROWS)]
    return np.where(np.abs(rows) < 1e100, rows, np.nan)


def _known(values: Floats) -> Floats:
    return np.asarray(values[np.isfinite(values).all(axis=1)])


def is_whole(values: Floats) -> bool:
    """Whether the known values, in any shape, could be counts. False if none is known."""
    known = values[np.isfinite(values)]
    return bool(known.size and known.min() >= 0 and (known == np.rint(known)).all())


def persistence(values: Floats) -> Floats:
    """For each column, the correlation of a sample with the next. NaN if it is constant."""
    if len(known := _known(values)) < 3:
        return np.full(values.shape[1], np.nan)
    variance = np.where(np.ptp(known, axis=0) > 0, known.var(axis=0), np.nan)
    return np.asarray(1 - np.diff(known, axis=0).var(axis=0) / np.maximum(2 * variance, 1e-300))


def usual_persistence(values: Floats) -> float:
    """Over the columns that vary; 1 if none does."""
    varying = (each := persistence(values))[np.isfinite(each)]
    return float(np.median(varying)) if len(varying) else 1.0


def is_smooth(values: Floats) -> bool:
    """Something varies, and all that varies does so gradually."""
    varying = (each := persistence(values))[np.isfinite(each)]
    return bool(len(values) >= FEWEST_ROWS and len(varying) and varying.min() > _SMOOTH)


def rate_step(values: Floats) -> float | None:
    """The step of values that are counts times one factor other than 1, as binned rates are."""
    known = values[np.isfinite(values)]
    levels = np.unique(known[known > 0])
    if len(levels) < 2 or known.min() < 0 or not levels[0] > _LEAST_STEP_HZ or levels[0] == 1:
        lone = len(levels) == 1 and known.min() == 0 and levels[0] >= 5
        return float(levels[0]) if lone else None
    least = min(levels[0], np.diff(levels).min())
    if least < 1.01:
        return None
    first = levels[:4]
    step = first.sum() / np.rint(first / least).sum()
    multiples = np.rint(levels / step)
    step = (levels @ multiples) / (multiples @ multiples)
    slack = 0.51 if is_whole(levels) and step > 4 else 0.01 * step  # rounded to whole Hz
    return float(step) if (np.abs(levels - step * multiples) <= slack).all() else None


def clock_step(column: Floats) -> float | None:
    """The step of a vector that rises evenly, but for a few gaps or restarts, in its own unit."""
    steps = np.diff(column[np.isfinite(column)])
    if len(steps) < FEWEST_ROWS - 1 or not (usual := np.median(steps)) > 0:
        return None
    even = np.abs(steps - usual) <= _EVEN_WITHIN * usual
    if even.mean() >= _EVEN_SHARE:
        return float(steps[even].mean())
    off_line = (
        np.abs(np.cumsum(steps - steps.mean())).max() / steps.mean()
    )  # jitter does not add up
    return float(steps.mean()) if steps.min() >= 0 and off_line < 3 else None


def length_column(values: Floats) -> int | None:
    """The first or last column, if it is the length of the others, or of the last few."""
    known = _known(values)
    for column in (values.shape[1] - 1, 0) if values.shape[1] > 2 and len(known) > 2 else ():
        others = np.delete(known, column, axis=1)
        for parts in (others, others[:, -2:], others[:, -3:]):
            error = np.abs(np.linalg.norm(parts, axis=1) - known[:, column])
            moves = (np.ptp(parts, axis=0) > 0).sum() >= 2
            if moves and np.quantile(error, 0.9) < 0.02 * known[:, column].mean():
                return column
    return None


def change_per_unit(position: Floats, velocity: Floats) -> float | None:
    """The step of `position` from row to row for each unit of `velocity`, if it follows that.

    It is the time between rows if their units agree. The velocities on either side of a step are
    weighed together, so it does not matter how the derivative was taken.
    """
    if len(position) < FEWEST_ROWS or position.shape != velocity.shape:
        return None
    steps = np.diff(position, axis=0)[1:-1]
    around = np.stack([velocity[n : len(velocity) - 3 + n] for n in range(4)], axis=2)
    known = np.isfinite(steps).all(axis=1) & np.isfinite(around).all(axis=(1, 2))
    if known.sum() < FEWEST_ROWS // 2:
        return None
    sizes = np.linalg.norm(np.nan_to_num(steps), axis=1)
    jumps = sizes > _JUMP_OVER_FAST * np.quantile(sizes[known], 0.9)
    known &= np.convolve(jumps, np.ones(3), "same") == 0
    y, x = steps[known].ravel(), around[known].reshape(-1, 4)
    middle = x[:, 1] + x[:, 2]
    if not y @ middle > _FOLLOWS * np.linalg.norm(y) * np.linalg.norm(middle):
        return None
    return float(np.linalg.lstsq(x, y, rcond=1e-6)[0].sum())


def least_jump(position: Floats) -> float:
    """The length, in the position's unit, from which a lone step is no movement."""
    sizes = np.linalg.norm(np.diff(known := _known(position), axis=0), axis=1)
    if len(sizes := sizes[sizes > 0]) < FEWEST_ROWS:
        return np.inf
    extent = np.linalg.norm(np.ptp(np.quantile(known, [0.01, 0.99], axis=0), axis=0))
    return float(max(_JUMP_OVER_FAST * np.quantile(sizes, 0.8), _JUMP_SHARE * extent))


def jumps(position: Floats, least: float) -> NDArray[np.bool_]:
    """Whether each row but the first two and the last follows a jump."""
    sizes = np.nan_to_num(np.linalg.norm(np.diff(position, axis=0), axis=1))
    beside = np.maximum(sizes[:-2], sizes[2:])
    return np.asarray(sizes[1:-1] > np.maximum(least, _JUMP_OVER_NEIGHBOURS * beside))
