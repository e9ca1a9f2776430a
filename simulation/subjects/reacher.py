"""A simulated subject who steers a cursor toward a target by sight.

The subject sees the screen late, and a policy turns what it sees into a wanted velocity. That is
smoothed into a command, whose noise grows with it. Points are complex, in cm.

The timings of its clicks are assumed, not measured. One who reaches in depth and grips is two
planar reachers side by side.
"""

import math
from collections import deque
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import kernel
from spikeloop.core.native import Records
from spikeloop.protocol.names import IDEAL
from ..cortex.tuning import LEAD_STEPS, STEP_NS, STEP_S
from .intent import Intent
from .policies import (
    IDEAL_POLICY,
    PUBLISHED_POLICY,
    VISUAL_STEPS,
    Learner,
    start_published,
    steer_as_published,
    steer_ideally,
)

WELL_INSIDE = 0.8  # the share of the window within which the subject will press
SURE_S = 0.1  # the time well inside the window before a press
MAX_PRESS_S = 0.6
PAUSE_S = 0.3  # between a release and the next press
RISE_S = 0.06  # time constant of the effort to click

_REACTION_S = 0.2
_IDEAL_REACTION_S = 0.18
_REACTION_SD_S = 0.025
SMOOTHING_S = 0.06  # time constant from the wanted velocity to the command
_NOISE_SHARE = 0.15  # the noise's standard deviation grows by this share of the command
_NOISE_FLOOR_CM_S = 0.5
_NOISE_MEMORY_S = 0.08  # time constant of the noise
_NOISE_DECAY = math.exp(-STEP_S / _NOISE_MEMORY_S)
_DRAWS = 1024  # steps of noise that are drawn at once
_HAND_STEPS_KEPT = 200
_NO_GOAL = complex(math.nan, math.nan)

_STATE = np.dtype(
    [
        ("is_ideal", "?"),
        ("ideal", IDEAL_POLICY),
        ("published", PUBLISHED_POLICY),
        ("steps", "i8"),
        ("draws", "c16", (_DRAWS,)),
        ("noise", "c16"),
        ("command", "c16"),
        ("position", "c16"),  # of the hand
        ("velocity", "c16"),
    ],
    align=True,
)

Point = TypeVar("Point", complex, float)


class Cue(NamedTuple):
    trial: int  # a new one calls for a new click, also on the same target
    half_window_cm: float


class Clicker:
    """Presses once it believes the cursor to be on the goal, and tries again if nothing happens."""

    def __init__(self) -> None:
        self._asked: Cue | None = None
        self._pressing = False
        self._effort = self._inside_s = self._unchanged_s = 0.0

    def attend(self, asked: Cue | None) -> None:
        if asked != self._asked:
            self._asked = asked
            self._inside_s = 0.0
            self._press(False)

    def step(self, error: complex | None) -> float:
        """Return the effort, 0 to 1. `error` leads from the believed cursor to the goal."""
        off = 2.0
        if error is not None and self._asked:
            off = max(abs(error.real), abs(error.imag)) / self._asked.half_window_cm
        self._inside_s = self._inside_s + STEP_S if off <= WELL_INSIDE else 0.0
        self._unchanged_s += STEP_S
        if self._pressing:
            self._press(off <= 1 and self._unchanged_s < MAX_PRESS_S)
        else:
            self._press(self._inside_s >= SURE_S and self._unchanged_s >= PAUSE_S)
        self._effort += (float(self._pressing) - self._effort) * STEP_S / RISE_S
        return self._effort

    def _press(self, pressing: bool) -> None:
        if pressing != self._pressing:
            self._pressing = pressing
            self._unchanged_s = 0.0


class Mover(Generic[Point]):
    """Sees the screen late, and has a hand that follows cortex by a fixed lag."""

    def __init__(self, start_ns: int, origin: Point) -> None:
        self._step = start_ns // STEP_NS  # the next step of the screen to be seen
        self._hand: deque[tuple[Point, Point]]
        self._hand = deque([(origin, origin)] * _HAND_STEPS_KEPT, _HAND_STEPS_KEPT)

    def hand(self, t_ns: int) -> tuple[Point, Point]:
        """The hand's position and velocity at this time."""
        return self._hand[self._kept_at(t_ns)]

    def _kept_at(self, t_ns: int) -> int:
        steps_back = self._step + VISUAL_STEPS + LEAD_STEPS - t_ns // STEP_NS
        return -min(max(steps_back, 1), _HAND_STEPS_KEPT)


class Subject(Mover[complex]):
    """A subject who reaches in the plane, from rest at the origin at `start_ns`.

    `cortex` sets how it steers. With a `learner`, it goes on from what that has learned.
    """

    def __init__(
        self,
        seed: int = 0,
        start_ns: int = 0,
        cortex: str = IDEAL,
        by_hand: bool = False,
        learner: Learner | None = None,
    ) -> None:
        super().__init__(start_ns, 0j)
        is_ideal = cortex == IDEAL and not learner
        self._state = np.zeros(1, _STATE)
        self._state["is_ideal"] = is_ideal
        start_published(self._state[0]["published"], by_hand)
        self._reaction_s = _IDEAL_REACTION_S if is_ideal else _REACTION_S
        self._learner = learner
        self._rng = np.random.default_rng([seed, 3])
        self._draws_left = 0
        self._shown: complex | None = None
        self._goal: complex | None = None
        self._reacts_at = 0
        self._clicker = Clicker()
        self._asked: Cue | None = None
        self._button = deque([False] * _HAND_STEPS_KEPT, _HAND_STEPS_KEPT)

    def watch(
        self, cursor: complex, target: complex | None, until_ns: int, asked: Cue | None = None
    ) -> Intent:
        """Look at this screen until `until_ns`. The result lies one visual delay ahead.

        With no target the subject rests. If `asked`, it clicks on each one, and the rows are
        steps × 5 instead of steps × 4.
        """
        if target != self._shown or asked != self._asked:
            self._notice(target, asked)
        first = self._step
        stop = -(-until_ns // STEP_NS)
        moves = np.empty((max(stop - first, 0), 3), np.complex128)
        efforts: list[float] = []
        while self._step < stop:
            batch = moves[self._step - first :]
            batch = batch[: self._prepare()]
            _advance(self._state, cursor, _NO_GOAL if self._goal is None else self._goal, batch)
            self._step += len(batch)
            self._draws_left -= len(batch)
            for believed, velocity, position in batch.tolist():
                self._hand.append((position, velocity))
                if asked:
                    efforts.append(self._click(believed))
        rows = moves.view(np.float64)[:, :4]
        return Intent(first + VISUAL_STEPS, np.column_stack([rows, efforts]) if asked else rows)

    def is_pressing(self, t_ns: int) -> bool:
        """Whether the hand's button is down at this time."""
        return self._button[self._kept_at(t_ns)]

    def _notice(self, target: complex | None, asked: Cue | None) -> None:
        reaction_s = self._rng.normal(self._reaction_s, _REACTION_SD_S)
        self._shown = target
        self._asked = asked
        self._reacts_at = self._step + round(reaction_s / STEP_S) - VISUAL_STEPS
        if self._learner:
            self._learner.end_trial(self._state[0]["published"]["distortion"])

    def _prepare(self) -> int:
        """React and draw noise, if either is due. Returns the steps until one is due again."""
        if not self._draws_left:
            # Scaled so that the noise they drive has unit variance along each axis.
            draws = self._rng.normal(0, math.sqrt(1 - _NOISE_DECAY**2), 2 * _DRAWS)
            self._state["draws"] = draws.view(np.complex128)
            self._draws_left = _DRAWS
        if self._step < self._reacts_at:
            return min(self._reacts_at - self._step, self._draws_left)
        self._goal = self._shown
        self._clicker.attend(self._asked)
        return self._draws_left

    def _click(self, believed: complex) -> float:
        effort = self._clicker.step(None if self._goal is None else self._goal - believed)
        self._button.append(effort > 0.5)
        return effort


@kernel
def _advance(
    states: Records, cursor: complex, goal: complex, moves: NDArray[np.complex128]
) -> None:
    """Fill steps × 3: the believed cursor, the intended velocity, and the hand's position."""
    state = states[0]
    for row in range(len(moves)):
        if state.is_ideal:
            believed, wanted = steer_ideally(state.ideal, state.steps, cursor, goal, state.command)
        else:
            believed, wanted = steer_as_published(state.published, state.steps, cursor, goal)
        state.command += (wanted - state.command) * (STEP_S / SMOOTHING_S)
        state.noise = _NOISE_DECAY * state.noise + state.draws[state.steps % _DRAWS]
        noise_std = _NOISE_FLOOR_CM_S + _NOISE_SHARE * abs(state.command)
        state.position += state.velocity * STEP_S
        state.velocity = state.command + noise_std * state.noise
        state.steps += 1
        moves[row, 0] = believed
        moves[row, 1] = state.velocity
        moves[row, 2] = state.position


class ArmSubject:
    """Two planar subjects side by side. Points are x, y, z and grip, in cm."""

    def __init__(self, seed: int, start_ns: int, cortex: str, by_hand: bool) -> None:
        self._planes = [Subject(2 * seed + n, start_ns, cortex, by_hand) for n in range(2)]

    def hand(self, t_ns: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The hand's position in cm and velocity in cm/s, four values each."""
        by_plane = np.array([plane.hand(t_ns) for plane in self._planes])
        position, velocity = by_plane.T.copy().view(float)
        return tuple(position.tolist()), tuple(velocity.tolist())

    def watch(
        self, cursor: Sequence[float], target: Sequence[float] | None, until_ns: int
    ) -> Intent:
        """As `Subject.watch`. The rows are steps × 7, and their effort to click is zero."""
        goals = [complex(*target[d : d + 2]) if target else None for d in (0, 2)]
        across, deep = (
            plane.watch(complex(*cursor[d : d + 2]), goal, until_ns)
            for d, plane, goal in zip((0, 2), self._planes, goals, strict=True)
        )
        no_click = np.zeros((len(deep.rows), 1))
        return Intent(across.first_step, np.hstack([across.rows, no_click, deep.rows[:, 2:]]))
