"""Units of time, and the one repair of a file's time stamps, whatever its format.

A 32-bit counter is unwrapped first. Stamps then fall into *stretches*, parted by any step that is
not small. A brief stretch that is out of order with those around it is wild, and so is one far
beyond either end. Any other step back is a reset, which begins a new *epoch*.
"""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND, SMALL_STEP_NS
from spikeloop.core.native import Ints

LONGEST_SILENCE_NS = 600 * SECOND
UNIT_CHOICES = "s, ms, us, ns or a tick rate such as 30000hz"
WRAP = 1 << 32  # ticks in one turn of a 32-bit counter
WRAP_STEP = WRAP - WRAP // 256  # a longer step of such a counter is a wrap

_MAX_NS = 4e18  # a later time would overflow
_FEW = 16  # stamps that are too few to be a clock
_MINORITY = 10  # what is set aside at an end is this many times smaller than its neighbour
_MAX_STEPS_BACK = 10_000  # with more, none is examined
_MAX_STRETCHES = 5_000_000
_MAX_EPOCHS = 300  # that are matched between two files
_NO_MATCH = -1


class TimeUnit(NamedTuple):
    name: str
    ns: Fraction

    def to_ns(self, times: NDArray[Any]) -> Ints:
        """Convert to int64, in the same shape. Floats are rounded, and integers floored."""
        largest = max(float(times.max(initial=0)), -float(times.min(initial=0)))
        if not largest * float(self.ns) < _MAX_NS:
            raise InputError(
                f"it has a time that is missing or absurd in {self.name}; "
                "check the times and --time-unit"
            )
        top, bottom = self.ns.as_integer_ratio()
        if times.dtype.kind == "f" or top * bottom >= 1 << 62:
            return np.rint(times.astype(np.float64) * float(self.ns)).astype(np.int64)
        # In integers, because float64 cannot hold nanoseconds since 1970.
        times = times.astype(np.int64, copy=False)
        if largest * top < _MAX_NS:
            return np.asarray(times * top // bottom)
        return np.asarray(times // bottom * top + times % bottom * top // bottom)


SECONDS = TimeUnit("s", Fraction(SECOND))
MILLISECONDS = TimeUnit("ms", Fraction(MS))
MICROSECONDS = TimeUnit("us", Fraction(1000))
NANOSECONDS = TimeUnit("ns", Fraction(1))
SPELLINGS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), SECONDS),
    **dict.fromkeys(("ms", "msec", "milliseconds"), MILLISECONDS),
    **dict.fromkeys(("us", "µs", "μs", "\ufffds", "usec", "microseconds"), MICROSECONDS),
    **dict.fromkeys(("ns", "nanoseconds"), NANOSECONDS),
}


def ticks(rate_hz: int | Fraction) -> TimeUnit:
    return TimeUnit(f"ticks of {float(rate_hz):g} Hz", Fraction(SECOND) / rate_hz)


def parse_unit(text: str) -> TimeUnit:
    word = text.lower().replace(" ", "")
    if rate := re.fullmatch(r"([1-9]\d{0,9}(?:\.\d{1,9})?)(k?)hz", word):
        return ticks(Fraction(rate[1]) * (1000 if rate[2] else 1))
    if word not in SPELLINGS:
        raise InputError(f"{text!r} is not a unit of time; use {UNIT_CHOICES}")
    return SPELLINGS[word]


class Unwrapper:
    """Counts the turns of a 32-bit counter, either way, over successive vectors of its stamps."""

    def __init__(self, wrap_step: int = WRAP_STEP) -> None:
        self._wrap_step = wrap_step
        self._last: int | None = None
        self._turns = 0

    def __call__(self, stamps: Ints) -> Ints:
        steps = np.diff(stamps, prepend=stamps[0] if self._last is None else self._last)
        self._last = int(stamps[-1])
        wraps = np.abs(steps) > self._wrap_step
        if not (self._turns or wraps.any()):
            return stamps
        turns = self._turns - (wraps * np.sign(steps)).cumsum()
        self._turns = int(turns[-1])
        return np.asarray(stamps + turns * WRAP)


class Epoch(NamedTuple):
    """The time between two resets, on its own clock, and what brings it onto the timeline."""

    start_ns: int
    end_ns: int
    shift_ns: int = 0


class Survey:
    """Finds the stretches among stamps that come in the file's order, piece by piece."""

    def __init__(self) -> None:
        self._parts: list[Ints] = []  # rows of the first time, the last time and the stamps
        self._last_ns = 0
        self._stretches = 0
        self.went_back = False

    def add(self, t_ns: Ints) -> None:
        if not len(t_ns):
            return
        steps = np.diff(t_ns, prepend=self._last_ns if self._parts else t_ns[0])
        cuts = np.flatnonzero(np.abs(steps) > SMALL_STEP_NS)
        self.went_back |= bool((steps[cuts] < 0).any())
        firsts = np.union1d(cuts, 0)
        extremes = (each.reduceat(t_ns, firsts) for each in (np.minimum, np.maximum))
        part = np.column_stack([*extremes, np.diff(firsts, append=len(t_ns))])
        if self._parts and 0 not in cuts[:1]:  # the last stretch goes on
            last = self._parts[-1][-1]
            start_ns, end_ns, rows = part[0]
            last[:] = min(last[0], start_ns), max(last[1], end_ns), last[2] + rows
            part = part[1:]
        if len(part):
            self._parts.append(part)
        self._last_ns = int(t_ns[-1])
        self._stretches += len(part)
        if self._stretches > _MAX_STRETCHES:
            raise InputError("its times are erratic; it is damaged, so copy or save it again")

    def repair(self) -> "ClockRepair":
        return plan_repair(np.vstack([np.zeros((0, 3), np.int64), *self._parts]))


@dataclass(frozen=True)
class ClockRepair:
    """Which stamps are wild, and each one's epoch. Each array has an element for each stretch."""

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
        """Put the stamps from `first_row` on onto one timeline, and flag the sound ones."""
        stretch = self._stretch_of(first_row, len(t_ns))
        shifts_ns = np.array([epoch.shift_ns for epoch in self.epochs], np.int64)
        return t_ns + shifts_ns[self.epoch[stretch]], ~self.wild[stretch]

    def placed_between(self, rows: Ints, t_ns: Ints) -> Ints:
        """Place other stamps of the same clock, each of which came just before one of `rows`.

        At a reset, one belongs to the old epoch or the new, whichever has its edge nearer.
        """
        sound = np.flatnonzero(~self.wild)
        if not len(sound):
            return t_ns
        before, after = (
            sound[np.maximum(np.searchsorted(self.first_rows[sound], row, side="right") - 1, 0)]
            for row in (rows - 1, rows)
        )
        is_old = np.abs(t_ns - self.ends_ns[before]) < np.abs(t_ns - self.starts_ns[after])
        shifts_ns = np.array([epoch.shift_ns for epoch in self.epochs], np.int64)
        return np.asarray(t_ns + shifts_ns[self.epoch[np.where(is_old, before, after)]])

    def counted(self, first_row: int, t_ns: Ints, period_ns: float) -> Ints:
        """Replace each wild stamp of regular samples, by counting on from a sound one."""
        stretch = self._stretch_of(first_row, len(t_ns))
        rows = np.flatnonzero(self.wild[stretch])
        sound = np.flatnonzero(~self.wild)
        near = sound[np.maximum(np.searchsorted(sound, stretch[rows]) - 1, 0)]
        earlier = near < stretch[rows]
        apart = first_row + rows - self.first_rows[near] - earlier * (self.rows[near] - 1)
        mended = t_ns.copy()
        mended[rows] = np.where(earlier, self.ends_ns[near], self.starts_ns[near])
        mended[rows] += np.rint(apart * period_ns).astype(np.int64)
        return mended

    def _stretch_of(self, first_row: int, rows: int) -> Ints:
        return np.searchsorted(self.first_rows, first_row + np.arange(rows), side="right") - 1


def repair_of(pieces: Iterable[Ints]) -> ClockRepair:
    """Plan the repair of stamps in ns, which come in the file's order."""
    survey = Survey()
    for piece in pieces:
        survey.add(piece.ravel())
    return survey.repair()


def plan_repair(stretches: Ints) -> ClockRepair:
    """Judge stretches: rows of the first time and the last, in ns, and the number of stamps."""
    starts_ns, ends_ns, rows = stretches.T
    wild = _out_of_order(stretches)
    wild[~wild] = _far_out(stretches[~wild])
    sound = np.flatnonzero(~wild)
    resets = _steps_back(stretches[sound])
    epoch = np.isin(np.arange(len(rows)), sound[resets]).cumsum()
    epochs: list[Epoch] = []
    for members in np.split(sound, resets) if len(sound) else ():
        start_ns = int(starts_ns[members].min())
        shift_ns = 0
        if epochs:  # the new count starts on the second whole second after the old one's end
            latest_ns = epochs[-1].end_ns + epochs[-1].shift_ns
            shift_ns = min(latest_ns // SECOND + 2 - start_ns // SECOND, 4 * 10**9) * SECOND
        epochs.append(Epoch(start_ns, int(ends_ns[members].max()), shift_ns))
    return ClockRepair(starts_ns, ends_ns, rows.cumsum() - rows, rows, wild, epoch, epochs)


def _steps_back(stretches: Ints) -> Ints:
    return np.flatnonzero(stretches[1:, 0] < stretches[:-1, 1] - SMALL_STEP_NS) + 1


def _out_of_order(stretches: Ints) -> NDArray[np.bool_]:
    """Find, at each step back, the fewest stretches without which the clock runs on."""
    wild = np.zeros(len(stretches), bool)
    steps = _steps_back(stretches)
    if len(steps) > _MAX_STEPS_BACK:
        return wild
    in_a_row = np.add.reduceat(stretches[:, 2], np.append(0, steps)) if len(steps) else steps
    for at in steps.tolist():
        before = [i for i in range(max(at - 2 * _FEW, 0), at) if not wild[i]][::-1]
        after = [i for i in range(at, min(at + 2 * _FEW, len(wild))) if not wild[i]]
        counts = (range(_brief(stretches[side]) + 1) for side in (before, after))
        choices = itertools.product(*counts)
        groups = {(back, on): before[:back] + after[:on] for back, on in choices}
        for (back, on), group in sorted(groups.items(), key=lambda g: stretches[g[1], 2].sum()):
            if back < len(before) and on < len(after):
                runs_on = stretches[after[on], 0] >= stretches[before[back], 1] - SMALL_STEP_NS
            else:  # at an end of the file, unless short epochs are usual in it
                usual_rows = np.sort(in_a_row)[len(in_a_row) // 2]
                runs_on = _MINORITY * stretches[group, 2].sum() <= usual_rows
            if runs_on:
                wild[group] = True
                break
    return wild


def _brief(stretches: Ints) -> int:
    """Count the first stretches that are too little to be a clock."""
    instant = bool(len(stretches)) and stretches[0, 1] - stretches[0, 0] < SMALL_STEP_NS
    return max(int((stretches[: _FEW + 1, 2].cumsum() <= _FEW).sum()), int(instant))


def _far_out(stretches: Ints) -> NDArray[np.bool_]:
    """Find a few stamps at either end, beyond a silence that is longer than all the rest."""
    wild = np.zeros(len(stretches), bool)
    if len(stretches) < 2:
        return wild
    gaps_ns = stretches[1:, 0] - stretches[:-1, 1]
    rows = stretches[:, 2]
    head = _brief(stretches)
    tail = len(rows) - _brief(stretches[::-1])
    if head < tail:
        span_ns = stretches[head:tail, 1].max() - stretches[head:tail, 0].min()
        far = np.flatnonzero(gaps_ns > max(span_ns, LONGEST_SILENCE_NS)) + 1
        wild[: far[far <= head].max(initial=0)] = True
        wild[far[far >= tail].min(initial=len(rows)) :] = True
    return wild if _MINORITY * rows[wild].sum() <= rows.sum() else np.zeros_like(wild)


def matching_epochs(own: Sequence[Epoch], other: Sequence[Epoch]) -> list[Epoch | None]:
    """Pair each of a file's epochs with that of another file of the same recording, if any."""
    if len(own) == len(other):
        return list(other)
    if max(len(own), len(other)) <= _MAX_EPOCHS:
        early, late = (_best_match(own, other, lean) for lean in (-0.02, 0.02))
        if early == late:
            return [None if index == _NO_MATCH else other[index] for index in early]
    raise InputError(
        f"its clock starts {len(own)} times but the spikes' {len(other)}, and their lengths do "
        "not tell which belong together; split both files at the resets"
    )


def _best_match(own: Sequence[Epoch], other: Sequence[Epoch], lean: float) -> list[int]:
    """Match in order, with the most overlap. `lean` favours early or late ones, to show a tie."""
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
