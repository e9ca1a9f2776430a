"""A simulated subject who steers a cursor toward a target by sight.

The subject sees the screen late, and a policy turns what it sees into a wanted velocity. That is
smoothed into a command, whose noise grows with it. Points are complex, in cm.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import Generic, TypeVar

import numpy as np

from spikeloop.protocol.names import IDEAL
from ..cortex.reaching import LEAD_STEPS
from ..cortex.tuning import STEP_NS, STEP_S
from .clicker import Asked, Clicker
from .intent import Intent
from .policies import IdealPolicy, PublishedPolicy

VISUAL_STEPS = 20  # 100 ms from the screen to motor cortex

_REACTION_SD_S = 0.025
SMOOTHING_S = 0.06
_NOISE_SHARE, _NOISE_FLOOR_CM_S, _NOISE_MEMORY_S = 0.15, 0.5, 0.08
_NOISE_DECAY = math.exp(-STEP_S / _NOISE_MEMORY_S)
_HAND_STEPS_KEPT = 200

Point = TypeVar("Point", complex, float)


class Mover(Generic[Point]):
    """Sees the screen late, and has a hand that follows cortex by a fixed lag."""

    def __init__(self, start_ns: int, origin: Point) -> None:
        self._step = start_ns // STEP_NS  # the next step of the screen to be seen
        self._hand: deque[tuple[Point, Point]]
        self._hand = deque([(origin, origin)] * _HAND_STEPS_KEPT, _HAND_STEPS_KEPT)

    def hand(self, t_ns: int) -> tuple[Point, Point]:
        """Its position and velocity."""
        return self._hand[self._kept_at(t_ns)]

    def _kept_at(self, t_ns: int) -> int:
        steps_back = self._step + VISUAL_STEPS + LEAD_STEPS - t_ns // STEP_NS
        return -min(max(steps_back, 1), _HAND_STEPS_KEPT)


class Subject(Mover[complex]):
    """Starts at rest at `start_ns`, with the hand at the origin. `cortex` sets how it steers."""

    def __init__(
        self, seed: int = 0, start_ns: int = 0, cortex: str = IDEAL, by_hand: bool = False
    ) -> None:
        super().__init__(start_ns, 0j)
        self._policy: IdealPolicy | PublishedPolicy = (
            IdealPolicy(VISUAL_STEPS + LEAD_STEPS)
            if cortex == IDEAL
            else PublishedPolicy(VISUAL_STEPS, LEAD_STEPS if by_hand else 0)
        )
        self._rng = np.random.default_rng([seed, 3])
        self._normals = self._draw_normals()
        self._shown: complex | None = None
        self._goal: complex | None = None
        self._reacts_at = 0
        self._command = self._noise = 0j
        self._clicker = Clicker()
        self._asked: Asked | None = None
        self._button = deque([False] * _HAND_STEPS_KEPT, _HAND_STEPS_KEPT)

    def watch(
        self, cursor: complex, target: complex | None, until_ns: int, asked: Asked | None = None
    ) -> Intent:
        """Look at this screen until `until_ns`. The result lies one visual delay ahead.

        With no target the subject rests. If `asked`, it clicks on each one, and the rows are
        steps × 5 instead of steps × 4.
        """
        if (target, asked) != (self._shown, self._asked):
            reaction_s = self._rng.normal(self._policy.reaction_s, _REACTION_SD_S)
            self._shown, self._asked = target, asked
            self._reacts_at = self._step + round(reaction_s / STEP_S) - VISUAL_STEPS
        first, moves, efforts = self._step + VISUAL_STEPS, [], []
        for _ in range(self._step, -(-until_ns // STEP_NS)):
            moves.append(self._advance(cursor))
            if asked:
                efforts.append(self._click(moves[-1][0]))
        rows = np.array(moves, np.complex128).reshape(-1, 2).view(np.float64)
        return Intent(first, np.column_stack([rows, efforts]) if asked else rows)

    def is_pressing(self, t_ns: int) -> bool:
        """The hand's button."""
        return self._button[self._kept_at(t_ns)]

    def _click(self, believed: complex) -> float:
        effort = self._clicker.step(None if self._goal is None else self._goal - believed)
        self._button.append(effort > 0.5)
        return effort

    def _advance(self, cursor: complex) -> tuple[complex, complex]:
        if self._step >= self._reacts_at:
            self._goal = self._shown
            self._clicker.attend(self._asked)
        believed, wanted = self._policy.steer(cursor, self._goal, self._command)
        self._command += (wanted - self._command) * STEP_S / SMOOTHING_S

        self._noise = _NOISE_DECAY * self._noise + next(self._normals)
        spread = _NOISE_FLOOR_CM_S + _NOISE_SHARE * abs(self._command)
        velocity = self._command + spread * self._noise
        position, previous = self._hand[-1]
        self._hand.append((position + previous * STEP_S, velocity))
        self._step += 1
        return believed, velocity

    def _draw_normals(self) -> Iterator[complex]:
        """Scaled so that the noise they drive has unit variance along each axis."""
        while True:
            draws = self._rng.normal(0, math.sqrt(1 - _NOISE_DECAY**2), 2048)
            yield from draws.view(np.complex128).tolist()
