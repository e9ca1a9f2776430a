"""A simulated subject who pedals along a track by sight. Distances are in cycles.

The subject sees the track late. It pedals toward a target at its own pace, or leans on the speed
error if one is shown, and lets go when the rest of the way is what it expects to coast. Each
stop teaches it how long it coasts; it knows and learns nothing else about the decoder.

A rider also steers. How it does so is made up: no recording was at hand.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ..cortex.tuning import LEAD_STEPS, STEP_NS, STEP_S
from .intent import Intent
from .policies import VISUAL_STEPS
from .reacher import Mover

_REACTION_S = 0.2  # from a new target to motor cortex
_REACTION_SD_S = 0.025
_MIN_REACTION_S = 0.12
_PACE_HZ = 2.0
_PACE_SD_HZ = 0.12
_INERTIA_S = 0.035  # of each of two stages between wanting a speed and having it
_RIPPLE = 0.08  # the downstroke is faster
_NOISE_SHARE = 0.04  # standard deviation of the speed, as a share of it
_NOISE_MEMORY_S = 0.2  # time constant of that noise
_HAND_COAST_S = 0.25  # how long the subject first expects to coast
_MAX_COAST_S = 1.2
_RELEASE_SD_S = 0.025  # of the timing of letting go
_MIN_LEARNING_RATE = 0.15
_STILL_HZ = 0.05  # a lower speed looks still
_SURE_S = 0.3  # the subject is sure of having stopped, or started, after this long
_CLOSE_ENOUGH = 0.5  # in cycles: the subject does not set off for a nearer target
_GUESS_HZ = 1.5  # the first pace when a speed is instructed
_PACE_RANGE_HZ = (0.6, 3.0)
_ERROR_GAIN = 0.6  # proportional, on the speed error
_ERROR_GAIN_PER_S = 1.2  # integral, on the speed error

_LOOK_AHEAD_CYCLES = 2.5  # a rider aims at the centre line this far ahead
_HEADING_GAIN_PER_S = 1.6  # turn rate for each radian of heading error
_MAX_TURN_RAD_S = 2.0
_TURN_INERTIA_S = 0.08
_NOISE_RAD_S = 0.08
_TURN_NOISE_MEMORY_S = 0.4


class Scene(NamedTuple):
    position: float
    velocity: float
    target: float  # NaN if there is none
    too_slow_hz: float = math.nan  # NaN unless a speed is instructed


class Cyclist(Mover[float]):
    """A subject who pedals, from rest at `start_ns` with the pedal at angle 0."""

    def __init__(self, seed: int = 0, start_ns: int = 0) -> None:
        super().__init__(start_ns, 0.0)
        self._rng = np.random.default_rng([seed, 7])
        self._starts_at: int | None = None
        self._direction = 0
        self._pace_hz = self._wanted_hz = self._release_error_s = 0.0
        self._moving_s = self._still_s = 0.0
        self._released: Scene | None = None  # what was seen on letting go, until the stop is sure
        self._coast_s = _HAND_COAST_S
        self._stops = 0
        self._effort_hz = self._velocity_hz = self._noise = 0.0

    def watch(self, scene: Scene, until_ns: int) -> Intent:
        """Look at this scene until `until_ns`. The result lies one visual delay ahead.

        Its rows are steps × 4: the cosine and sine of the pedal's angle, its velocity in Hz, and
        the direction in which the subject means to pedal (±1), or 0 to rest.
        """
        first = self._step + VISUAL_STEPS
        rows = [self._advance(scene) for _ in range(self._step, -(-until_ns // STEP_NS))]
        return Intent(first, np.array(rows, np.float64).reshape(-1, 4))

    def wanted_hz(self, scene: Scene) -> float:
        """The signed speed at which to pedal for the next step; 0 is rest."""
        still = abs(scene.velocity) < _STILL_HZ
        self._still_s = self._still_s + STEP_S if still else 0.0
        self._moving_s = 0.0 if still else self._moving_s + STEP_S
        if math.isnan(scene.target):
            self._direction = 0
            self._starts_at = None
        if self._released and self._still_s >= _SURE_S:
            self._learn(self._released, scene)
        if self._direction:
            self._steer(scene)
        elif not self._released and abs(scene.target - scene.position) > _CLOSE_ENOUGH:
            self._get_going(scene)
        return self._direction * self._wanted_hz

    def _get_going(self, scene: Scene) -> None:
        if self._starts_at is None:
            reaction_s = max(self._rng.normal(_REACTION_S, _REACTION_SD_S), _MIN_REACTION_S)
            self._starts_at = self._step + round(reaction_s / STEP_S) - VISUAL_STEPS
        if self._step >= self._starts_at:
            self._direction = 1 if scene.target > scene.position else -1
            self._starts_at = None
            pace_hz = _PACE_HZ if math.isnan(scene.too_slow_hz) else _GUESS_HZ
            self._pace_hz = self._wanted_hz = self._rng.normal(pace_hz, _PACE_SD_HZ)
            self._release_error_s = self._rng.normal(0, _RELEASE_SD_S)

    def _steer(self, scene: Scene) -> None:
        if math.isnan(scene.too_slow_hz):
            remaining = self._direction * (scene.target - scene.position)
            coast_s = self._coast_s + self._release_error_s
            if remaining <= max(self._direction * scene.velocity, 0) * coast_s:
                self._direction = 0
                self._released = scene
        elif self._moving_s >= _SURE_S:
            low, high = _PACE_RANGE_HZ
            pace_hz = self._pace_hz + _ERROR_GAIN_PER_S * scene.too_slow_hz * STEP_S
            self._pace_hz = min(max(pace_hz, low), high)
            self._wanted_hz = min(max(pace_hz + _ERROR_GAIN * scene.too_slow_hz, low), high)

    def _learn(self, released: Scene, stopped: Scene) -> None:
        self._released = None
        if abs(released.velocity) > _PACE_RANGE_HZ[0]:
            coast_s = (stopped.position - released.position) / released.velocity
            self._stops += 1
            rate = max(1 / self._stops, _MIN_LEARNING_RATE)
            self._coast_s += rate * (min(max(coast_s, 0), _MAX_COAST_S) - self._coast_s)

    def _advance(self, scene: Scene) -> tuple[float, float, float, float]:
        wanted_hz = self.wanted_hz(scene)
        self._effort_hz += (wanted_hz - self._effort_hz) * STEP_S / _INERTIA_S
        self._velocity_hz += (self._effort_hz - self._velocity_hz) * STEP_S / _INERTIA_S
        if not wanted_hz and abs(self._velocity_hz) < _STILL_HZ:  # friction holds the pedal
            self._effort_hz = self._velocity_hz = 0.0
        decay = math.exp(-STEP_S / _NOISE_MEMORY_S)
        self._noise = decay * self._noise + self._rng.normal(0, math.sqrt(1 - decay**2))
        turns, previous_hz = self._hand[-1]
        turns += previous_hz * STEP_S
        cos = math.cos(math.tau * turns)
        sin = math.sin(math.tau * turns)
        velocity_hz = self._velocity_hz * (1 + _RIPPLE * sin + _NOISE_SHARE * self._noise)
        self._hand.append((turns, velocity_hz))
        self._step += 1
        return cos, sin, velocity_hz, int(wanted_hz > 0) - int(wanted_hz < 0)


class Bend(NamedTuple):
    """What the subject sees of the road. Left is positive."""

    aside: float  # of the centre line, in cycles
    askew: float  # of the road's direction, in radians
    curvature: float  # a little way ahead, in radians per cycle


class Rider(Cyclist):
    """Turns with the bend that it sees coming, and heads for the centre line some way ahead."""

    def __init__(self, seed: int = 0, start_ns: int = 0) -> None:
        super().__init__(seed, start_ns)
        self._turn_rng = np.random.default_rng([seed, 15])
        self._turn_rad_s = self._turn_noise = 0.0
        self._wheel = deque([(0.0, 0.0)] * (VISUAL_STEPS + LEAD_STEPS), VISUAL_STEPS + LEAD_STEPS)

    @property
    def wheel(self) -> tuple[float, float]:
        """The hand's heading and turn rate, at the end of what has been watched."""
        return self._wheel[0]

    def drive(self, scene: Scene, bend: Bend, until_ns: int) -> Intent:
        """Look as `watch` does, and add the intended turn rate in rad/s as a fifth column."""
        first, rows = self.watch(scene, until_ns)
        turns = [self._turn(self.wanted_turn(row[2], bend), bool(row[2])) for row in rows.tolist()]
        return Intent(first, np.column_stack([rows, turns]))

    def wanted_turn(self, speed_hz: float, bend: Bend) -> float:
        """The turn rate that the subject wants, in rad/s, left positive."""
        toward = -math.copysign(1, speed_hz) * math.atan(bend.aside / _LOOK_AHEAD_CYCLES)
        return speed_hz * bend.curvature + _HEADING_GAIN_PER_S * (toward - bend.askew)

    def _turn(self, wanted: float, moving: bool) -> float:
        kept = math.exp(-STEP_S / _TURN_NOISE_MEMORY_S)
        self._turn_noise = self._turn_rng.normal(kept * self._turn_noise, math.sqrt(1 - kept**2))
        wanted += _NOISE_RAD_S * self._turn_noise
        wanted = min(max(wanted, -_MAX_TURN_RAD_S), _MAX_TURN_RAD_S) if moving else 0.0
        self._turn_rad_s += (wanted - self._turn_rad_s) * STEP_S / _TURN_INERTIA_S
        heading, before = self._wheel[-1]
        self._wheel.append((heading + before * STEP_S, self._turn_rad_s))
        return self._turn_rad_s
