"""A task in four dimensions: bring a hand to a place in space, with the right grip."""

from collections.abc import Sequence

import numpy as np

from spikeloop.core.limits import MS, SECOND
from spikeloop.protocol.names import ENTER, SUCCESS, TIMEOUT
from . import metrics
from .cursor import WINDOW_CM
from .metrics import Scores, Trial

DIM_NAMES = ("x", "y", "z", "grip")
BOUNDS_CM = (15.0, 15.0, 15.0, 6.0)  # either way; the grip is measured from half open

_TARGETS_CM = np.array([8.0, 8.0, 8.0, 4.0])
_HOLD_NS, _LIMIT_NS = 300 * MS, 10 * SECOND


class Arm:
    """Call `update` with each frame. All four must stay within their windows for the hold."""

    name, headline = "arm", "targets_per_minute"

    def __init__(self, seed: int = 0, by_hand: bool = False) -> None:
        self.trials: list[Trial] = []
        self.by_hand, self.started = by_hand, False
        self.dwelt = 0.0  # the share of the hold that has passed
        self._rng = np.random.default_rng([seed, 16])
        self.target: tuple[float, ...] = (0.0,) * len(DIM_NAMES)
        self._inside = False
        self._show(0)

    def update(self, t_ns: int, cursor: Sequence[float]) -> list[str]:
        """The events of this frame. `cursor` is x, y, z and grip, in cm."""
        if not self.started:
            self.started, self._shown_ns = True, t_ns
        was_inside, self._inside = self._inside, self._apart(cursor) <= WINDOW_CM / 2
        events = [ENTER] if self._inside and not was_inside else []
        self._entries_ns += [t_ns] * len(events)
        self.dwelt = (t_ns - self._entries_ns[-1]) / _HOLD_NS if self._inside else 0.0
        if self.dwelt < 1 and t_ns - self._shown_ns < _LIMIT_NS:
            return events
        outcome, across = SUCCESS if self.dwelt >= 1 else TIMEOUT, complex(*self.target[:2])
        self.trials.append(Trial(across, self._shown_ns, t_ns, outcome, (*self._entries_ns,)))
        self._show(t_ns)
        return [*events, outcome]

    def scores(self) -> Scores:
        return metrics.overall(self.trials) | metrics.radial(self.trials)

    def _apart(self, point: Sequence[float]) -> float:
        return max(abs(a - b) for a, b in zip(point, self.target, strict=True))

    def _show(self, t_ns: int) -> None:
        while (
            self._apart(target := self._rng.uniform(-_TARGETS_CM, _TARGETS_CM).tolist())
            <= WINDOW_CM
        ):
            pass
        self.target, self._shown_ns, self._inside, self.dwelt = tuple(target), t_ns, False, 0.0
        self._entries_ns: list[int] = []
