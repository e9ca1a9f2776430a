"""The tasks of Schroeder, Perkins et al.: pedal along a track and stop on a target.

Distances are in cycles and speeds in Hz. Backward targets lie at lower positions.
"""

import math
from collections.abc import Sequence
from enum import Enum, auto
from typing import ClassVar, NamedTuple

import numpy as np

from spikeloop.core.limits import MS, SECOND
from spikeloop.protocol.names import ENTER, SUCCESS, TIMEOUT
from .metrics import Scores, mean

FALSE_START, OVERSHOOT, BROKE_HOLD = "abort-false-start", "abort-overshoot", "abort-hold"
OFF_ROAD = "abort-off-road"
WINDOW_CYCLES = 0.5  # on either side of the target
SPEED_WINDOW_HZ = 0.2

_STILL_HZ = 0.05
_GAP_NS, _ANTICIPATION_NS = 100 * MS, 170 * MS
_HOLD_NS = (1000 * MS, 1500 * MS)
_CALM_NS, _LONGEST_PAUSE_NS = SECOND, 4 * SECOND  # after a failure


class TrackTrial(NamedTuple):
    direction: int
    began_ns: int
    ended_ns: int
    outcome: str
    time_to_target_s: float | None  # from the target's appearance to the stop on it
    stopping_error: float | None  # how far beyond its middle that stop was


class _Phase(Enum):
    PAUSE = auto()  # after a failure, until the subject has calmed down
    GAP = auto()
    TRAVEL = auto()
    HOLD = auto()


class Cycling:
    """Call `update` with each frame. `target` is what to show, and `trials` what has ended.

    Blocks alternate in direction, and hold each condition `repeats` times in random order.
    """

    name: ClassVar[str] = "cycling"
    conditions: ClassVar[Sequence[int]] = (2, 4, 7)  # distances
    repeats: ClassVar[int] = 3
    limit_ns: ClassVar[int] = 10 * SECOND

    def __init__(self, seed: int = 0, by_hand: bool = False) -> None:
        self.trials: list[TrackTrial] = []
        self.by_hand, self.started = by_hand, False
        self.position = self.velocity = 0.0
        self.target = self.instructed_hz = self.too_slow_hz = math.nan
        self.direction = -1  # so that the first block is forward
        self._rng = np.random.default_rng([seed, 9])
        self._block: list[int] = []
        self._phase = _Phase.PAUSE
        self._condition = self._hold_ns = 0
        self._began_ns = self._phase_ns = self._shown_ns = self._moved_ns = 0
        self._stop: tuple[float | None, float | None] = (None, None)

    def update(self, t_ns: int, position: float, velocity: float) -> list[str]:
        """The events of this frame: ENTER at the stop on the target, and any outcome."""
        if not self.started:
            self.started, self._began_ns, self._phase_ns, self._moved_ns = True, t_ns, t_ns, t_ns
        self.position, self.velocity = position, velocity
        moving, elapsed_ns = abs(velocity) >= _STILL_HZ, t_ns - self._phase_ns
        self._moved_ns = t_ns if moving else self._moved_ns
        if self._phase is _Phase.PAUSE:
            if t_ns - self._moved_ns >= _CALM_NS or elapsed_ns >= _LONGEST_PAUSE_NS:
                self._begin(t_ns)
        elif self._phase is _Phase.HOLD:
            if moving or elapsed_ns >= self._hold_ns:
                return self._end(t_ns, BROKE_HOLD if moving else SUCCESS)
        elif moving and (self._phase is _Phase.GAP or elapsed_ns < _ANTICIPATION_NS):
            return self._end(t_ns, FALSE_START)
        elif self._phase is _Phase.TRAVEL:
            return self._travel(t_ns, moving)
        elif elapsed_ns >= _GAP_NS:
            self._phase, self._phase_ns, self._shown_ns = _Phase.TRAVEL, t_ns, t_ns
            self._show()
        return []

    def scores(self) -> Scores:
        good = [trial for trial in self.trials if trial.outcome == SUCCESS]
        return {
            "trials": len(self.trials),
            "duration_s": sum(trial.ended_ns - trial.began_ns for trial in self.trials) / SECOND,
            "success_rate": mean(trial.outcome == SUCCESS for trial in self.trials),
            "time_to_target_s": mean(trial.time_to_target_s or 0 for trial in good),
            "stopping_error_cycles": mean(abs(trial.stopping_error or 0) for trial in good),
            "false_start_rate": mean(t.outcome in (FALSE_START, BROKE_HOLD) for t in self.trials),
            "overshoot_rate": mean(trial.outcome == OVERSHOOT for trial in self.trials),
        }

    def _begin(self, t_ns: int) -> None:
        if not self._block:
            self.direction *= -1
            self._block = self._rng.permutation([*self.conditions] * self.repeats).tolist()
        self._condition, self._hold_ns = self._block.pop(), int(self._rng.integers(*_HOLD_NS))
        self._phase, self._phase_ns, self._stop = _Phase.GAP, t_ns, (None, None)

    def _show(self) -> None:
        # Targets lie on whole cycles, where the pedal hangs straight down.
        self.target = float(round(self.position) + self.direction * self._condition)

    def _travel(self, t_ns: int, moving: bool) -> list[str]:
        beyond = self.direction * (self.position - self.target)
        if beyond > WINDOW_CYCLES:
            return self._end(t_ns, OVERSHOOT)
        if beyond >= -WINDOW_CYCLES and not moving:
            self._phase, self._phase_ns = _Phase.HOLD, t_ns
            self._stop = (t_ns - self._shown_ns) / SECOND, beyond
            return [ENTER]
        return self._end(t_ns, TIMEOUT) if t_ns - self._shown_ns >= self.limit_ns else []

    def _end(self, t_ns: int, outcome: str) -> list[str]:
        self.trials.append(TrackTrial(self.direction, self._began_ns, t_ns, outcome, *self._stop))
        self.target = self.instructed_hz = self.too_slow_hz = math.nan
        self._phase, self._began_ns, self._phase_ns = _Phase.PAUSE, t_ns, t_ns
        if outcome == SUCCESS:
            self._begin(t_ns)
        return [outcome]
