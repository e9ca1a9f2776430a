"""One judgement of a file's time stamps, whatever its format.

Stamps fall into *stretches*, parted by any step that is not small. A brief stretch that is out of
order with those around it is wild, and so is one far beyond either end. Any other step back is a
reset, which begins a new *epoch*. A small step back is only an inversion.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.limits import SECOND, SMALL_STEP_NS
from spikeloop.core.native import Ints
from .arrays import Array

LONGEST_SILENCE_NS = 600 * SECOND

_FEW = 16  # stamps
_MINORITY = 10  # what is set aside at an end is this many times smaller than its neighbour
_MOST_STEPS_BACK, _MOST_STRETCHES, _MOST_EPOCHS = 10_000, 5_000_000, 300
_NO_MATCH = -1


class Epoch(NamedTuple):
    """The time between two resets, on its own clock, and what brings it onto the timeline."""

    start_ns: int
    end_ns: int
    shift_ns: int = 0


class Survey:
    """Takes stamps in the file's order, piece by piece."""

    def __init__(self) -> None:
        self._parts: list[Ints] = []  # rows of the first time, the last time and the stamps
        self._last_ns, self._stretches = 0, 0
        self.went_back = False

    def add(self, t_ns: Ints) -> None:
        """A vector of the next stamps."""
        if not len(t_ns):
            return
        steps = np.diff(t_ns, prepend=self._last_ns if self._parts else t_ns[0])
        cuts = np.flatnonzero(np.abs(steps) > SMALL_STEP_NS)
        self.went_back |= bool((steps[cuts] < 0).any())
        firsts = np.union1d(cuts, 0)
        extremes = (each.reduceat(t_ns, firsts) for each in (np.minimum, np.maximum))
        part = np.column_stack([*extremes, np.diff(firsts, append=len(t_ns))])
        if self._parts and 0 not in cuts[:1]:
            open_one, (start_ns, end_ns, rows), part = self._parts[-1][-1], part[0], part[1:]
            open_one[:] = min(open_one[0], start_ns), max(open_one[1], end_ns), open_one[2] + rows
        self._parts += [part] if len(part) else []
        self._last_ns, self._stretches = int(t_ns[-1]), self._stretches + len(part)
        if self._stretches > _MOST_STRETCHES:
            raise InputError("its times are erratic; it is damaged, so copy or save it again")

    def verdict(self) -> "Verdict":
        return judge(np.vstack([np.zeros((0, 3), np.int64), *self._parts]))


@dataclass(frozen=True)
class Verdict:
    """Each array has an element for each stretch."""

    starts_ns: Ints
    ends_ns: Ints
    first_rows: Ints
    rows: Ints
    wild: NDArray[np.bool_]
    epoch: Ints
    epochs: list[Epoch]

    @property
    def wild_rows(self) -> int:
        return int(self.rows[self.wild].sum())

    @property
    def resets(self) -> int:
        return max(len(self.epochs) - 1, 0)

    def placed(self, first_row: int, t_ns: Ints) -> tuple[Ints, NDArray[np.bool_]]:
        """These rows' times on one timeline, and which of them are sound.

        `t_ns` is a vector of the file's stamps from `first_row` on. Both results are as long.
        """
        stretch = self._stretch_of(first_row, len(t_ns))
        shifts_ns = np.array([epoch.shift_ns for epoch in self.epochs], np.int64)
        return t_ns + shifts_ns[self.epoch[stretch]], ~self.wild[stretch]

    def counted(self, first_row: int, t_ns: Ints, period_ns: float) -> Ints:
        """For regular samples: each wild stamp is replaced by counting on from a sound one.

        `t_ns` is a vector of the file's stamps from `first_row` on. The result stays on their
        clock.
        """
        stretch = self._stretch_of(first_row, len(t_ns))
        rows, sound = np.flatnonzero(self.wild[stretch]), np.flatnonzero(~self.wild)
        near = sound[np.maximum(np.searchsorted(sound, stretch[rows]) - 1, 0)]
        earlier, mended = near < stretch[rows], t_ns.copy()
        apart = first_row + rows - self.first_rows[near] - earlier * (self.rows[near] - 1)
        mended[rows] = np.where(earlier, self.ends_ns[near], self.starts_ns[near])
        mended[rows] += np.rint(apart * period_ns).astype(np.int64)
        return mended

    def _stretch_of(self, first_row: int, rows: int) -> Ints:
        return np.searchsorted(self.first_rows, first_row + np.arange(rows), side="right") - 1


def verdict_on(clock: Array) -> Verdict:
    """`clock` is samples × 1, in ns and in the file's order."""
    survey = Survey()
    for piece in clock.pieces():
        survey.add(piece[:, 0])
    return survey.verdict()


def judge(stretches: Ints) -> Verdict:
    """`stretches` has rows of the first time and the last, in ns, and the number of stamps."""
    starts_ns, ends_ns, rows = stretches.T
    wild = _out_of_order(stretches)
    wild[~wild] = _far_out(stretches[~wild])
    sound, epoch = np.flatnonzero(~wild), np.zeros(len(rows), np.int64)
    resets = _steps_back(stretches[sound])
    epoch[sound[resets]] = 1
    epochs: list[Epoch] = []
    for members in np.split(sound, resets) if len(sound) else ():
        start_ns, shift_ns = int(starts_ns[members].min()), 0
        if epochs:  # the new count starts on the second whole second after the old one's end
            latest_ns = epochs[-1].end_ns + epochs[-1].shift_ns
            shift_ns = min(latest_ns // SECOND + 2 - start_ns // SECOND, 4 * 10**9) * SECOND
        epochs.append(Epoch(start_ns, int(ends_ns[members].max()), shift_ns))
    return Verdict(starts_ns, ends_ns, rows.cumsum() - rows, rows, wild, epoch.cumsum(), epochs)


def _steps_back(stretches: Ints) -> Ints:
    return np.flatnonzero(stretches[1:, 0] < stretches[:-1, 1] - SMALL_STEP_NS) + 1


def _out_of_order(stretches: Ints) -> NDArray[np.bool_]:
    """At each step back, the fewest stretches without which the clock runs on."""
    wild, steps = np.zeros(len(stretches), bool), _steps_back(stretches)
    if len(steps) > _MOST_STEPS_BACK:
        return wild
    in_a_row = np.add.reduceat(stretches[:, 2], np.append(0, steps)) if len(steps) else steps
    for at in steps.tolist():
        near = [
            i for i in range(max(at - 2 * _FEW, 0), min(at + 2 * _FEW, len(wild))) if not wild[i]
        ]
        before, after = [i for i in near if i < at][::-1], [i for i in near if i >= at]
        choices = itertools.product(
            *(range(_brief(stretches[side]) + 1) for side in (before, after))
        )
        groups = {(back, on): before[:back] + after[:on] for back, on in choices}
        for (back, on), group in sorted(groups.items(), key=lambda g: stretches[g[1], 2].sum()):
            if back < len(before) and on < len(after):
                runs_on = stretches[after[on], 0] >= stretches[before[back], 1] - SMALL_STEP_NS
            else:  # at an end of the file, unless short epochs are usual in it
                runs_on = (
                    _MINORITY * stretches[group, 2].sum() <= np.sort(in_a_row)[len(in_a_row) // 2]
                )
            if runs_on:
                wild[group] = True
                break
    return wild


def _brief(stretches: Ints) -> int:
    """How many of the first stretches are too little to be a clock."""
    instant = bool(len(stretches)) and stretches[0, 1] - stretches[0, 0] < SMALL_STEP_NS
    return max(int((stretches[: _FEW + 1, 2].cumsum() <= _FEW).sum()), int(instant))


def _far_out(stretches: Ints) -> NDArray[np.bool_]:
    """A few stamps at either end, beyond a silence that is longer than all the rest."""
    wild = np.zeros(len(stretches), bool)
    if len(stretches) < 2:
        return wild
    gaps_ns, rows = stretches[1:, 0] - stretches[:-1, 1], stretches[:, 2]
    head, tail = _brief(stretches), len(rows) - _brief(stretches[::-1])
    if head < tail:
        span_ns = stretches[head:tail, 1].max() - stretches[head:tail, 0].min()
        far = np.flatnonzero(gaps_ns > max(span_ns, LONGEST_SILENCE_NS)) + 1
        wild[: far[far <= head].max(initial=0)] = True
        wild[far[far >= tail].min(initial=len(rows)) :] = True
    return wild if _MINORITY * rows[wild].sum() <= rows.sum() else np.zeros_like(wild)


def matching(own: Sequence[Epoch], other: Sequence[Epoch]) -> list[Epoch | None]:
    """For each of a file's epochs, that of another file of the same recording which it shares."""
    if len(own) == len(other):
        return list(other)
    if max(len(own), len(other)) <= _MOST_EPOCHS:
        early, late = (_best_match(own, other, lean) for lean in (-0.02, 0.02))
        if early == late:
            return [None if index == _NO_MATCH else other[index] for index in early]
    raise InputError(
        f"its clock starts {len(own)} times but the spikes' {len(other)}, and their lengths do "
        "not tell which belong together; split both files at the resets"
    )


def _best_match(own: Sequence[Epoch], other: Sequence[Epoch], lean: float) -> list[int]:
    """In order, with the most overlap. `lean` favours early or late ones, and so shows a tie."""
    best: list[tuple[float, dict[int, int]]] = [(0.0, {})] * (len(other) + 1)
    for i, one in enumerate(own):
        row = best[:1]
        for j, another in enumerate(other):
            shared = min(one.end_ns, another.end_ns) - max(one.start_ns, another.start_ns)
            whole = max(one.end_ns, another.end_ns) - min(one.start_ns, another.start_ns)
            score = shared / max(whole, 1) * (1 + lean * (i / len(own) + j / len(other)))
            paired = best[j][0] + score, best[j][1] | {i: j}
            row.append(max(row[-1], best[j + 1], paired, key=lambda choice: choice[0]))
        best = row
    return [best[-1][1].get(i, _NO_MATCH) for i in range(len(own))]
