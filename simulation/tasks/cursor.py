"""The cursor tasks of Kao et al. (2015) and Sussillo et al. (2016). Points are complex, in cm."""

import cmath
import math
from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from spikeloop.core.limits import MS, SECOND
from spikeloop.protocol.names import ENTER, GRID_SIDE, SUCCESS, TIMEOUT, WRONG
from . import metrics
from .metrics import Scores, Trial

WINDOW_CM = 4.0
SCREEN_LOW, SCREEN_HIGH = [-20.0, -15.0], [20.0, 15.0]

_HAND_LIMIT_NS, _LIMIT_NS = 2 * SECOND, 5 * SECOND


class CursorTask(ABC):
    """Call `update` with each frame. `target` is what to show, and `trials` what has ended."""

    name: ClassVar[str]
    headline: ClassVar[str]  # the score by which decoders are compared
    hold_ns = 500 * MS
    lockout_ns = 0  # after a selection, dwell does not count for this long

    def __init__(self, seed: int = 0, by_hand: bool = False) -> None:
        self.trials: list[Trial] = []
        self.by_hand = by_hand
        self._rng = np.random.default_rng([seed, 4])
        self.target = self._next_target()
        self._shown_ns: int | None = None
        self._unlocks_ns = 0
        self._entries_ns: list[int] = []
        self._dwelling: complex | None = None
        self._dwelling_since_ns = 0

    @property
    def started(self) -> bool:
        return self._shown_ns is not None

    @property
    def limit_ns(self) -> int:
        return _LIMIT_NS

    def update(self, t_ns: int, cursor: complex) -> list[str]:
        """The events of this frame: ENTER, and the outcome if a trial ended."""
        if self._shown_ns is None:
            self._shown_ns = self._unlocks_ns = t_ns
        events, under = [], self._selectable_at(cursor)
        if under != self._dwelling:
            self._dwelling, self._dwelling_since_ns = under, t_ns
            if under == self.target:
                self._entries_ns.append(t_ns)
                events.append(ENTER)
        dwelt_ns = t_ns - max(self._dwelling_since_ns, self._unlocks_ns)
        if under is not None and dwelt_ns >= self.hold_ns:
            outcome = SUCCESS if under == self.target else WRONG
        elif t_ns - self._shown_ns >= self.limit_ns:
            outcome = TIMEOUT
        else:
            return events
        self.trials.append(Trial(self.target, self._shown_ns, t_ns, outcome, (*self._entries_ns,)))
        self.target = self._next_target()
        self._shown_ns, self._entries_ns, self._dwelling = t_ns, [], None
        self._unlocks_ns = t_ns + (0 if outcome == TIMEOUT else self.lockout_ns)
        return [*events, outcome, *self.update(t_ns, cursor)]

    def scores(self) -> Scores:
        return metrics.overall(self.trials) | self._own_scores()

    def _selectable_at(self, cursor: complex) -> complex | None:
        return self.target if _apart(cursor, self.target) <= WINDOW_CM / 2 else None

    @abstractmethod
    def _next_target(self) -> complex: ...

    @abstractmethod
    def _own_scores(self) -> Scores: ...


def _apart(a: complex, b: complex) -> float:
    """Distance as square windows measure it."""
    return max(abs(a.real - b.real), abs(a.imag - b.imag))


class CenterOut(CursorTask):
    """Out to one of eight targets and back. Any failure is followed by the centre."""

    name, headline = "center-out", "targets_per_minute"
    radius_cm = 12.0

    @property
    def limit_ns(self) -> int:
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
    """A keyboard of 6 × 6 keys: dwelling on any of them selects it."""

    name, headline = "grid", "bits_per_s"
    hold_ns, lockout_ns = 450 * MS, 200 * MS
    side = GRID_SIDE

    def _selectable_at(self, cursor: complex) -> complex | None:
        column, row = (x // WINDOW_CM + self.side // 2 for x in (cursor.real, cursor.imag))
        return self._key(column, row) if 0 <= column < self.side and 0 <= row < self.side else None

    def _key(self, column: float, row: float) -> complex:
        middle = (self.side - 1) / 2
        return WINDOW_CM * complex(column - middle, row - middle)

    def _next_target(self) -> complex:
        return self._key(*self._rng.integers(self.side, size=2).tolist())

    def _own_scores(self) -> Scores:
        return metrics.keyboard(self.trials, self.side**2)


class RandomTarget(CursorTask):
    """Anywhere in 20 × 20 cm, but never overlapping the target before."""

    name, headline = "random-target", "normalized_time_s_per_cm"

    def _next_target(self) -> complex:
        while True:
            target = complex(*self._rng.uniform(-10, 10, 2))
            if not self.trials or _apart(target, self.trials[-1].target) > WINDOW_CM:
                return target

    def _own_scores(self) -> Scores:
        return metrics.point_to_point(self.trials)
