"""The cursor tasks of Kao et al. (2015) and Sussillo et al. (2016), and one in four dimensions.

Points in the plane are complex, in cm.
"""

import cmath
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from spikeloop.core.limits import MS, SECOND
from spikeloop.protocol.names import (
    CLICK,
    CUED,
    DWELL,
    ENTER,
    GRID_SIDE,
    SHOWN,
    SUCCESS,
    TIMEOUT,
    WRONG,
    Select,
)
from . import metrics
from .metrics import Scores, Trial

WINDOW_CM = 4.0  # the side of the square that counts as a target
GRID_CM = GRID_SIDE * WINDOW_CM
SCREEN_LOW = [-20.0, -15.0]
SCREEN_HIGH = [20.0, 15.0]

NOWHERE = complex(math.nan, math.nan)  # the target while none is shown

_HAND_LIMIT_NS = 2 * SECOND  # a center-out trial by hand times out after this long
_LIMIT_NS = 5 * SECOND  # a trial times out after this long
_REST_NS = 3 * SECOND
_TRIALS_PER_REST = 8

DIM_NAMES = ("x", "y", "z", "grip")
BOUNDS_CM = (15.0, 15.0, 15.0, 6.0)  # either way; the grip is measured from half open

_TARGETS_CM = np.array([8.0, 8.0, 8.0, 4.0])  # the arm's targets lie within this, either way
_ARM_HOLD_NS = 300 * MS
_ARM_LIMIT_NS = 10 * SECOND


class CursorTask(ABC):
    """A task in the plane. Call `update` with each frame, and show `target`.

    `trials` is what has ended. A run that trains a click decoder has unscored, targetless rests.
    """

    name: ClassVar[str]
    headline: ClassVar[str]  # the score by which decoders are compared
    window_cm = WINDOW_CM  # the side of the square that counts as the target
    hold_ns = 500 * MS
    lockout_ns = 0  # after a selection, dwell does not count for this long

    def __init__(
        self, seed: int = 0, by_hand: bool = False, select: Select = DWELL, dwell_ms: float = 0
    ) -> None:
        self.trials: list[Trial] = []
        self.by_hand = by_hand
        self.select = select
        self.hold_ns = round(dwell_ms * MS) or self.hold_ns
        self.under: complex | None = None  # what the cursor would select
        self.dwelt = 0.0  # the share of the hold that has passed there
        self._rng = np.random.default_rng([seed, 4])
        self.target = self._next_target()
        self._shown_ns: int | None = None
        self._rests_until_ns: int | None = None
        self._unlocks_ns = self._dwelling_since_ns = 0
        self._entries_ns: list[int] = []

    @property
    def started(self) -> bool:
        return self._shown_ns is not None

    @property
    def limit_ns(self) -> float:
        return _LIMIT_NS

    @property
    def asks_for_click(self) -> bool:
        return self.select == CUED and self.under == self.target

    def update(self, t_ns: int, cursor: complex, clicked: bool = False) -> list[str]:
        """Advance a frame, and return its events: ENTER, and the outcome if a trial ended."""
        events = []
        if self._rests_until_ns is not None:
            if t_ns < self._rests_until_ns:
                return []
            self._rests_until_ns = self._shown_ns = None
            self.target = self._next_target()
            events = [SHOWN]
        if self._shown_ns is None:
            self._shown_ns = self._unlocks_ns = t_ns
        if (under := self._selectable_at(cursor)) != self.under:
            self.under = under
            self._dwelling_since_ns = t_ns
            if under == self.target:
                self._entries_ns.append(t_ns)
                events.append(ENTER)
        dwelt_ns = t_ns - max(self._dwelling_since_ns, self._unlocks_ns)
        dwells = under is not None and self.select != CLICK
        self.dwelt = max(dwelt_ns / self.hold_ns, 0) if dwells else 0.0
        selects = dwelt_ns >= self.hold_ns if dwells else clicked
        if under is not None and selects:
            events += self._choose(under)
        elif t_ns - self._shown_ns >= self.limit_ns:
            events.append(TIMEOUT)
        else:
            return events
        outcome = events[-1]
        self.trials.append(Trial(self.target, self._shown_ns, t_ns, outcome, (*self._entries_ns,)))
        self._shown_ns = t_ns
        self._entries_ns = []
        self.under = None
        self.dwelt = 0.0
        self._unlocks_ns = t_ns + (0 if outcome == TIMEOUT else self.lockout_ns)
        if self._is_time_to_rest():
            self.target = NOWHERE
            self._rests_until_ns = t_ns + _REST_NS
            return events
        self.target = self._next_target()
        return events + self.update(t_ns, cursor)

    def _choose(self, under: complex) -> list[str]:
        """The events of a selection. The last is the trial's outcome."""
        return [SUCCESS if under == self.target else WRONG]

    def _is_time_to_rest(self) -> bool:
        teaches = self.select == CUED or (self.select == CLICK and self.by_hand)
        return teaches and len(self.trials) % _TRIALS_PER_REST == 0

    def scores(self) -> Scores:
        return metrics.overall(self.trials) | self._own_scores()

    def _selectable_at(self, cursor: complex) -> complex | None:
        return self.target if _distance(cursor, self.target) <= self.window_cm / 2 else None

    @abstractmethod
    def _next_target(self) -> complex: ...

    @abstractmethod
    def _own_scores(self) -> Scores: ...


def _distance(a: complex, b: complex) -> float:
    """Distance as square windows measure it."""
    return max(abs(a.real - b.real), abs(a.imag - b.imag))


class CenterOut(CursorTask):
    """Reaches out to one of eight targets and back. Any failure is followed by the centre."""

    name = "center-out"
    headline = "targets_per_minute"
    radius_cm = 12.0

    @property
    def limit_ns(self) -> float:
        return _HAND_LIMIT_NS if self.by_hand else _LIMIT_NS

    def _next_target(self) -> complex:
        if self.trials and self.trials[-1].outcome == SUCCESS and self.trials[-1].target == 0:
            return cmath.rect(self.radius_cm, math.tau * int(self._rng.integers(8)) / 8)
        return 0j

    def _own_scores(self) -> Scores:
        return metrics.radial(self.trials)


class Radial8(CenterOut):
    name = "radial8"
    radius_cm = 8.0


class Grid(CursorTask):
    """A square of 24 cm with `keys` along each side: a dwell or a click on any key selects it."""

    name = "grid"
    headline = "bits_per_s"
    hold_ns = 450 * MS
    lockout_ns = 200 * MS
    side = GRID_SIDE
    labels: ClassVar[Sequence[Sequence[str]]] = ()  # in rows, if the keys have any

    def __init__(
        self,
        seed: int = 0,
        by_hand: bool = False,
        select: Select = DWELL,
        dwell_ms: float = 0,
        keys: int = GRID_SIDE,
    ) -> None:
        self.side = keys
        self.window_cm = GRID_CM / keys
        super().__init__(seed, by_hand, select, dwell_ms)

    @cached_property
    def keys(self) -> dict[complex, str]:
        """Each key's centre and label, from the top left."""
        places = itertools.product(range(self.side), repeat=2)
        labels = self.labels or [[""] * self.side] * self.side
        return {self._key(c, self.side - 1 - row): labels[row][c] for row, c in places}

    def _selectable_at(self, cursor: complex) -> complex | None:
        shift_cm = self.side % 2 * self.window_cm / 2  # an odd grid has a key on the origin
        column = (cursor.real + shift_cm) // self.window_cm + self.side // 2
        row = (cursor.imag + shift_cm) // self.window_cm + self.side // 2
        return self._key(column, row) if 0 <= column < self.side and 0 <= row < self.side else None

    def _key(self, column: float, row: float) -> complex:
        middle = (self.side - 1) / 2
        return self.window_cm * complex(column - middle, row - middle)

    def _next_target(self) -> complex:
        return self._key(*self._rng.integers(self.side, size=2).tolist())

    def _own_scores(self) -> Scores:
        return metrics.keyboard(self.trials, self.side**2)


class RandomTarget(CursorTask):
    """Targets anywhere in 20 × 20 cm, but never overlapping the one before."""

    name = "random-target"
    headline = "normalized_time_s_per_cm"

    def _next_target(self) -> complex:
        while True:
            target = complex(*self._rng.uniform(-10, 10, 2))
            if not self.trials or _distance(target, self.trials[-1].target) > self.window_cm:
                return target

    def _own_scores(self) -> Scores:
        return metrics.point_to_point(self.trials)


class Arm:
    """Reaching and gripping: all four dimensions must stay in their windows for the hold."""

    name = "arm"
    headline = "targets_per_minute"

    def __init__(self, seed: int = 0, by_hand: bool = False) -> None:
        self.trials: list[Trial] = []
        self.by_hand = by_hand
        self.started = False
        self.dwelt = 0.0  # the share of the hold that has passed
        self._rng = np.random.default_rng([seed, 16])
        self.target: tuple[float, ...] = (0.0,) * len(DIM_NAMES)
        self._inside = False
        self._show(0)

    def update(self, t_ns: int, cursor: Sequence[float]) -> list[str]:
        """Advance a frame, and return its events. `cursor` is x, y, z and grip, in cm."""
        if not self.started:
            self.started = True
            self._shown_ns = t_ns
        was_inside = self._inside
        self._inside = self._distance(cursor) <= WINDOW_CM / 2
        events = [ENTER] if self._inside and not was_inside else []
        if events:
            self._entries_ns.append(t_ns)
        self.dwelt = (t_ns - self._entries_ns[-1]) / _ARM_HOLD_NS if self._inside else 0.0
        if self.dwelt < 1 and t_ns - self._shown_ns < _ARM_LIMIT_NS:
            return events
        outcome = SUCCESS if self.dwelt >= 1 else TIMEOUT
        across = complex(*self.target[:2])
        self.trials.append(Trial(across, self._shown_ns, t_ns, outcome, (*self._entries_ns,)))
        self._show(t_ns)
        return [*events, outcome]

    def scores(self) -> Scores:
        return metrics.overall(self.trials) | metrics.radial(self.trials)

    def _distance(self, point: Sequence[float]) -> float:
        return max(abs(a - b) for a, b in zip(point, self.target, strict=True))

    def _show(self, t_ns: int) -> None:
        target: Sequence[float] = self.target
        while self._distance(target) <= WINDOW_CM:
            target = self._rng.uniform(-_TARGETS_CM, _TARGETS_CM).tolist()
        self.target = tuple(target)
        self._shown_ns = t_ns
        self._inside = False
        self.dwelt = 0.0
        self._entries_ns: list[int] = []
