"""Averaging bouts on a common time base: the number of cycles pedalled so far.

At constant speed this is the paper's uniform stretch (Method A). It also serves bouts whose
speed changes, and bouts of different lengths share the cycles that they have in common.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.log import log
from spikeloop.core.native import Floats, Ints
from ..data import Binned
from .bouts import Bout
from .rates import Rates

_POINTS_PER_CYCLE = 50
_MOST_CYCLES = 30
_LEAST_SHARE = 1 / 3  # of the bouts must reach a point, or its average is mostly noise
_CANCELLED = 2.0  # turning the bouts into step must gain this much power to be believed


class Aligned(NamedTuple):
    bout: Bout
    cycles: Floats  # for each of its bins; whole numbers are the same angle in every bout


class Average(NamedTuple):
    cycles: Floats  # points, ascending
    values: Floats  # points × channels

    def at(self, cycles: Floats) -> Floats:
        """A row of `values` for each of `cycles`, interpolated. Within the range of its own."""
        return _interpolate(cycles, self.cycles, self.values)

    def covers(self, cycles: Floats) -> NDArray[np.bool_]:
        """For each of `cycles`, whether `at` may be asked for it."""
        return np.asarray((self.cycles[0] <= cycles) & (cycles <= self.cycles[-1]))


def align(
    bouts: Sequence[Bout], velocity_hz: Floats, angle: Floats | None, rates: Rates, data: Binned
) -> list[Aligned]:
    """Bouts of one direction. `angle` is the pedal's in cycles, if it was recorded.

    It and `velocity_hz`, in cycles per second, have a value for each bin of `data`.
    """
    first: Floats = np.zeros(len(bouts))
    if angle is not None:
        first = _offsets(np.exp([2j * np.pi * b.sign * angle[b.start] for b in bouts]))
    aligned = [
        Aligned(bout, start + np.cumsum(np.abs(velocity_hz[bout.rows])) * data.bin_s)
        for bout, start in zip(bouts, first, strict=True)
    ]
    return _in_step(aligned, rates)


def average(aligned: Sequence[Aligned], rates: Rates, values: Floats) -> Average:
    """The bouts' mean at 50 points a cycle. `values` has a row for each sample of `rates`."""
    grid = np.arange(-1, _MOST_CYCLES, 1 / _POINTS_PER_CYCLE)
    total, reached = np.zeros((len(grid), values.shape[1])), np.zeros(len(grid))
    for one in aligned:
        samples, cycles = sampled(one, rates)
        inside = (cycles[0] <= grid) & (grid <= cycles[-1])
        total[inside] += _interpolate(grid[inside], cycles, values[samples])
        reached += inside
    kept = reached >= min(_LEAST_SHARE * len(aligned), reached.max())
    return Average(grid[kept], total[kept] / reached[kept, None])


def sampled(one: Aligned, rates: Rates) -> tuple[Ints, Floats]:
    """The samples of `rates` within a bout, and the cycles at each."""
    samples = rates.samples(one.bout.start, one.bout.stop)
    return samples, one.cycles[rates.last_bins(samples) - one.bout.start]


def _in_step(aligned: list[Aligned], rates: Rates) -> list[Aligned]:
    """Where bouts would cancel, take each one's starting phase from its own neural rotation."""
    rotations = []
    for one in aligned:
        samples, cycles = sampled(one, rates)
        rotations.append(np.exp(-2j * np.pi * cycles) @ rates.fast[samples])
    phases = np.linalg.svd(np.array(rotations), full_matrices=False)[0][:, 0]
    turned = np.exp(-1j * np.angle(phases)) @ rotations
    if np.linalg.norm(turned) ** 2 <= _CANCELLED * np.linalg.norm(np.sum(rotations, axis=0)) ** 2:
        return aligned
    log.warning(
        "the bouts cancel when averaged, as they do if they start at different pedal angles, so "
        "they were aligned by their neural phase; record the angle as `position`",
        direction="forward" if aligned[0].bout.sign > 0 else "backward",
    )
    shifts = zip(aligned, _offsets(phases), strict=True)
    return [Aligned(one.bout, one.cycles + shift) for one, shift in shifts]


def _offsets(turns: NDArray[np.complex128]) -> Floats:
    """In cycles, within half a cycle of their circular mean. Unknown ones are at that mean."""
    return np.asarray(np.nan_to_num(np.angle(turns * np.conj(np.nansum(turns)))) / (2 * np.pi))


def _interpolate(at: Floats, known: Floats, values: Floats) -> Floats:
    index = np.interp(at, known, np.arange(len(known)))
    left = index.astype(np.int64)
    right, share = np.minimum(left + 1, len(known) - 1), (index - left)[:, None]
    return np.asarray((1 - share) * values[left] + share * values[right])
