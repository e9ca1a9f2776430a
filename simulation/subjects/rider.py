"""A simulated cyclist who also steers. How it does so is made up: no recording was at hand."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from ..cortex.tuning import LEAD_STEPS, STEP_S
from .cyclist import Cyclist, Scene
from .intent import Intent
from .policies import VISUAL_STEPS

_LOOK_AHEAD_CYCLES, _EAGERNESS_PER_S, _FASTEST_RAD_S = 2.5, 1.6, 2.0
_INERTIA_S, _NOISE_RAD_S, _NOISE_MEMORY_S = 0.08, 0.08, 0.4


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
        self._turn_rad_s = self._wobble = 0.0
        self._wheel = deque([(0.0, 0.0)] * (VISUAL_STEPS + LEAD_STEPS), VISUAL_STEPS + LEAD_STEPS)

    @property
    def wheel(self) -> tuple[float, float]:
        """The hand's heading and turn rate, at the end of what has been watched."""
        return self._wheel[0]

    def drive(self, scene: Scene, bend: Bend, until_ns: int) -> Intent:
        """As `watch`, with the intended turn rate in rad/s as a fifth column."""
        first, rows = self.watch(scene, until_ns)
        turns = [self._turn(self.wanted_turn(row[2], bend), bool(row[2])) for row in rows.tolist()]
        return Intent(first, np.column_stack([rows, turns]))

    def wanted_turn(self, speed_hz: float, bend: Bend) -> float:
        """In rad/s, left positive."""
        toward = -math.copysign(1, speed_hz) * math.atan(bend.aside / _LOOK_AHEAD_CYCLES)
        return speed_hz * bend.curvature + _EAGERNESS_PER_S * (toward - bend.askew)

    def _turn(self, wanted: float, moving: bool) -> float:
        kept = math.exp(-STEP_S / _NOISE_MEMORY_S)
        self._wobble = self._turn_rng.normal(kept * self._wobble, math.sqrt(1 - kept**2))
        wanted = min(max(wanted + _NOISE_RAD_S * self._wobble, -_FASTEST_RAD_S), _FASTEST_RAD_S)
        self._turn_rad_s += (moving * wanted - self._turn_rad_s) * STEP_S / _INERTIA_S
        heading, before = self._wheel[-1]
        self._wheel.append((heading + before * STEP_S, self._turn_rad_s))
        return self._turn_rad_s
