"""The tasks of Schroeder, Perkins et al., and one on a winding road.

The subject pedals along a track and stops on a target, or holds a speed for 18 cycles first.
Distances are in cycles and speeds in Hz. Backward targets lie at lower positions. Angles are in
radians, left positive.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import ClassVar, NamedTuple

import numpy as np

from spikeloop.core.limits import MS, SECOND
from spikeloop.protocol.names import ENTER, SUCCESS, TIMEOUT
from .metrics import Scores, mean

FALSE_START = "abort-false-start"
OVERSHOOT = "abort-overshoot"
BROKE_HOLD = "abort-hold"
OFF_ROAD = "abort-off-road"
WINDOW_CYCLES = 0.5  # on either side of the target
SPEED_WINDOW_HZ = 0.2

_STILL_HZ = 0.05  # a lower speed counts as standing still
_GAP_NS = 100 * MS  # with no target, before each trial
_ANTICIPATION_NS = 170 * MS  # moving this soon after the target appears is a false start
_HOLD_NS = (1000 * MS, 1500 * MS)  # the range of the hold on the target
_CALM_NS = SECOND  # stillness that ends the pause after a failure
_MAX_PAUSE_NS = 4 * SECOND  # after a failure

_PROFILES_HZ = ((1.0, 1.0), (2.0, 2.0), (1.0, 2.0), (2.0, 1.0))  # before and after the ramp
_RAMP_FROM_S = 3.0
_RAMP_S = 8.0
_TRACKED_CYCLES = 18
_LAST_CYCLES = 2  # from the end of tracking to the target
_MAX_CUE_HZ = 1.0  # the speed error that is shown is clipped to this
_HAND_FILTER_S = 1.0  # time constant with which the hand's speed is smoothed
_HAND_FILTER_ABOVE_HZ = 0.2  # a slower hand is not smoothed

DIM_NAMES = ("forward", "turn")
HALF_WIDTH_CYCLES = 1.0  # of the road

_WAVES_CYCLES = (13.0, 21.0, 34.0)  # the road's direction swings with these lengths
_SWINGS_RAD = (0.35, 0.5, 0.6)  # the amplitude of each of those waves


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
    """Pedalling to targets. Call `update` with each frame.

    `target` is what to show, and `trials` what has ended. Blocks alternate in direction, and hold
    each condition `repeats` times in random order.
    """

    name: ClassVar[str] = "cycling"
    conditions: ClassVar[Sequence[int]] = (2, 4, 7)  # distances
    repeats: ClassVar[int] = 3
    limit_ns: ClassVar[int] = 10 * SECOND

    def __init__(self, seed: int = 0, by_hand: bool = False) -> None:
        self.trials: list[TrackTrial] = []
        self.by_hand = by_hand
        self.started = False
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
        """Advance a frame and return its events: ENTER at a stop on the target, and any outcome."""
        if not self.started:
            self.started = True
            self._began_ns = t_ns
            self._phase_ns = t_ns
            self._moved_ns = t_ns
        self.position = position
        self.velocity = velocity
        moving = abs(velocity) >= _STILL_HZ
        elapsed_ns = t_ns - self._phase_ns
        self._moved_ns = t_ns if moving else self._moved_ns
        if self._phase is _Phase.PAUSE:
            if t_ns - self._moved_ns >= _CALM_NS or elapsed_ns >= _MAX_PAUSE_NS:
                self._begin(t_ns)
        elif self._phase is _Phase.HOLD:
            if moving or elapsed_ns >= self._hold_ns:
                return self._end(t_ns, BROKE_HOLD if moving else SUCCESS)
        elif moving and (self._phase is _Phase.GAP or elapsed_ns < _ANTICIPATION_NS):
            return self._end(t_ns, FALSE_START)
        elif self._phase is _Phase.TRAVEL:
            return self._travel(t_ns, moving)
        elif elapsed_ns >= _GAP_NS:
            self._phase = _Phase.TRAVEL
            self._phase_ns = t_ns
            self._shown_ns = t_ns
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
        self._condition = self._block.pop()
        self._hold_ns = int(self._rng.integers(*_HOLD_NS))
        self._phase = _Phase.GAP
        self._phase_ns = t_ns
        self._stop = (None, None)

    def _show(self) -> None:
        # Targets lie on whole cycles, where the pedal hangs straight down.
        self.target = float(round(self.position) + self.direction * self._condition)

    def _travel(self, t_ns: int, moving: bool) -> list[str]:
        beyond = self.direction * (self.position - self.target)
        if beyond > WINDOW_CYCLES:
            return self._end(t_ns, OVERSHOOT)
        if beyond >= -WINDOW_CYCLES and not moving:
            self._phase = _Phase.HOLD
            self._phase_ns = t_ns
            self._stop = (t_ns - self._shown_ns) / SECOND, beyond
            return [ENTER]
        return self._end(t_ns, TIMEOUT) if t_ns - self._shown_ns >= self.limit_ns else []

    def _end(self, t_ns: int, outcome: str) -> list[str]:
        self.trials.append(TrackTrial(self.direction, self._began_ns, t_ns, outcome, *self._stop))
        self.target = self.instructed_hz = self.too_slow_hz = math.nan
        self._phase = _Phase.PAUSE
        self._began_ns = t_ns
        self._phase_ns = t_ns
        if outcome == SUCCESS:
            self._begin(t_ns)
        return [outcome]


@dataclass
class _Tally:
    """One trial's tracking, in seconds. It starts afresh on first reaching the window."""

    honed_in: bool = False
    total_s: float = 0.0
    inside_s: float = 0.0
    error_cycles: float = 0.0


class SpeedTracking(Cycling):
    """Holding an instructed speed. `target` floats ahead, and further if the speed is too low."""

    name = "speed-tracking"
    conditions = range(len(_PROFILES_HZ))
    repeats = 1
    limit_ns = 40 * SECOND

    def __init__(self, seed: int = 0, by_hand: bool = False) -> None:
        super().__init__(seed, by_hand)
        self._tallies: list[_Tally] = []
        self._start = self._filtered_hz = self._filtered_s = self._elapsed_s = 0.0

    def scores(self) -> Scores:
        """Score the run. A trial that never reached the window counts as outside it throughout."""
        total_s = sum(tally.total_s for tally in self._tallies)
        inside_s = sum(tally.inside_s for tally in self._tallies)
        error = sum(tally.error_cycles for tally in self._tallies)
        return {
            **super().scores(),
            "time_in_window": inside_s / total_s if total_s else None,
            "speed_error_hz": error / total_s if total_s else None,
        }

    def _show(self) -> None:
        self._tallies.append(_Tally())
        self._start = self.position
        self._elapsed_s = 0.0
        self._instruct(0.0)

    def _travel(self, t_ns: int, moving: bool) -> list[str]:
        if self.direction * (self.position - self._start) < _TRACKED_CYCLES:
            if not math.isnan(self.instructed_hz):
                self._instruct((t_ns - self._shown_ns) / SECOND)
        elif not math.isnan(self.instructed_hz):
            self.instructed_hz = self.too_slow_hz = math.nan
            self.target = self.position + self.direction * _LAST_CYCLES
        return super()._travel(t_ns, moving)

    def _instruct(self, elapsed_s: float) -> None:
        frame_s = elapsed_s - self._elapsed_s
        self._elapsed_s = elapsed_s
        first_hz, last_hz = _PROFILES_HZ[self._condition]
        ramped = min(max((elapsed_s - _RAMP_FROM_S) / _RAMP_S, 0), 1)
        self.instructed_hz = first_hz + ramped * (last_hz - first_hz)
        error_hz = self.instructed_hz - self._speed_hz(frame_s)
        self.too_slow_hz = min(max(error_hz, -_MAX_CUE_HZ), _MAX_CUE_HZ)
        self.target = self.position + self.direction * (_LAST_CYCLES + self.too_slow_hz)
        inside = abs(error_hz) <= SPEED_WINDOW_HZ
        if inside and not self._tallies[-1].honed_in:
            self._tallies[-1] = _Tally(honed_in=True)
        tally = self._tallies[-1]
        tally.total_s += frame_s
        tally.inside_s += frame_s if inside else 0.0
        tally.error_cycles += frame_s * abs(error_hz)

    def _speed_hz(self, frame_s: float) -> float:
        """The speed to judge. A hand's is smoothed like a decoder's (Schroeder, Perkins et al.)."""
        speed_hz = self.direction * self.velocity
        if not self.by_hand or speed_hz <= _HAND_FILTER_ABOVE_HZ:
            self._filtered_s = 0.0
            return speed_hz
        # A plain mean until there is a time constant's worth, so that starts stay brisk.
        self._filtered_s = min(self._filtered_s + frame_s, max(_HAND_FILTER_S, frame_s))
        share = frame_s / self._filtered_s if self._filtered_s else 1.0
        self._filtered_hz += share * (speed_hz - self._filtered_hz)
        return self._filtered_hz


class Steering(Cycling):
    """Pedalling on a winding road. Call `move` with each frame; `position` is the way along it.

    A subject who leaves the road fails the trial, and is put back on its centre line.
    """

    name = "steering"
    conditions = (7, 10, 14)
    limit_ns = 20 * SECOND

    def __init__(self, seed: int = 0, by_hand: bool = False) -> None:
        super().__init__(seed, by_hand)
        phases = np.random.default_rng([seed, 17]).uniform(0, math.tau, len(_WAVES_CYCLES))
        self._waves = list(zip(_SWINGS_RAD, _WAVES_CYCLES, phases.tolist(), strict=True))
        self.aside = self.askew = 0.0  # from the centre line, and from the road's direction
        self._last: tuple[float, float] | None = None
        self._travelled = self._strayed = 0.0

    def direction_at(self, place: float) -> float:
        return sum(
            swing * math.sin(math.tau * place / wave + at) for swing, wave, at in self._waves
        )

    def curvature_at(self, place: float) -> float:
        return self.direction_at(place + 0.5) - self.direction_at(place - 0.5)

    def move(self, t_ns: int, distance: float, heading: float, speed_hz: float) -> list[str]:
        """Advance a frame. `distance` and `heading` integrate the forward speed and turn rate."""
        was_at, was_heading = self._last or (distance, heading)
        self._last = (distance, heading)
        step = distance - was_at
        stretch = 1 - self.curvature_at(self.position) * self.aside
        place = self.position + step * math.cos(self.askew) / stretch
        bent = self.direction_at(place) - self.direction_at(self.position)
        self.aside += step * math.sin(self.askew)
        self.askew = math.remainder(self.askew + heading - was_heading - bent, math.tau)
        self._travelled += abs(step)
        self._strayed += abs(step) * self.aside**2
        events = self.update(t_ns, place, speed_hz)
        if abs(self.aside) > HALF_WIDTH_CYCLES:
            self.aside = self.askew = 0.0
            if not math.isnan(self.target):
                events += self._end(t_ns, OFF_ROAD)
        return events

    def scores(self) -> Scores:
        strayed = math.sqrt(self._strayed / self._travelled) if self._travelled else None
        off_road = mean(trial.outcome == OFF_ROAD for trial in self.trials)
        return {**super().scores(), "off_road_rate": off_road, "off_centre_cycles": strayed}
