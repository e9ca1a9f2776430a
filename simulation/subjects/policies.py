"""How a simulated subject turns a late view of the cursor into a wanted velocity.

`steer` is called once a step with the cursor on the screen, the goal, and the last step's command.
It gives where the subject believes the cursor to be, and the velocity that it wants.
Points are complex, in cm, and velocities in cm/s.
"""

import math
from collections import deque
from typing import Any

import numpy as np

from spikeloop.core.native import Floats
from ..cortex.tuning import STEP_S

# Willett et al. (2017, 2019), as the defaults of their bciSim: the push toward a target at each
# twelfth of a full reach from it, the step between decisions, and the age of what is seen.
PUSHES = np.array([0, 0.40, 0.68, 0.74, 0.80, 0.86, 0.91, 0.95, 0.97, 0.99, 1])
DISTANCES = np.arange(len(PUSHES)) / 12
DECISION_S, DELAY_S = 0.02, 0.2

REACH_CM = 12.0
FULL_SPEED_CM_S = (
    40.0  # of a full push: the hand is then nearly as quick as Sussillo et al.'s monkeys
)

_STEPS_PER_DECISION = round(DECISION_S / STEP_S)
INERTIAS_S = np.array([0.03, 0.06, 0.09, 0.13, 0.18, 0.25, 0.35, 0.5, 0.8])  # that it can learn
LEARNING_S, _FIRST_INERTIA = 20.0, 1
_PRIOR_CM2 = 100.0  # the weight of expecting a cursor to move as the hand does: about one reach


def coasting(inertia_s: Floats, decisions: int) -> tuple[Floats, Floats]:
    """How far the plant v ← αv + (1 - α)u moves over some decisions (Willett et al. 2017, 2019).

    For each inertia, α = exp(-DECISION_S / inertia). Returns the seconds by which to multiply v at
    the start, one for each inertia, and those for each u: inertias × decisions, oldest first.
    """
    powers = np.exp(-DECISION_S / inertia_s)[:, None] ** np.arange(decisions, 0, -1)
    return DECISION_S * powers.sum(axis=1), DECISION_S * (1 - powers)


class IdealPolicy:
    """Adds the commands under way to what it sees, and leans against most of any drift."""

    reaction_s = 0.18
    _TOP_SPEED_CM_S, _SLOWING_CM = 36.0, 5.5
    _DRIFT_MEMORY_S, _DRIFT_COUNTERED = 1.0, 0.8

    def __init__(self, steps_under_way: int) -> None:
        self._seen: complex | None = None
        self._drift = 0j
        self._under_way = deque([0j] * (steps_under_way - 1))

    def steer(
        self, cursor: complex, goal: complex | None, command: complex
    ) -> tuple[complex, complex]:
        self._under_way.append(command)
        moved, self._seen = 0j if self._seen is None else cursor - self._seen, cursor
        surprise = moved / STEP_S - self._under_way.popleft()
        self._drift += (surprise - self._drift) * STEP_S / self._DRIFT_MEMORY_S
        lean = -self._DRIFT_COUNTERED * self._drift
        believed = cursor + (sum(self._under_way) - lean * len(self._under_way)) * STEP_S
        error = 0j if goal is None else goal - believed
        speed = self._TOP_SPEED_CM_S * math.tanh(abs(error) / self._SLOWING_CM)
        return believed, lean + (speed * error / abs(error) if error else 0j)


class PublishedPolicy:
    """The feedback controller of Willett et al. (2017, 2019).

    It runs a model of the cursor forward from what it saw, on its own commands since, to a place p.
    Its push toward the goal g is f(|g - p|) × (g - p) / |g - p|, where f interpolates PUSHES.
    It knows of no bias, so it holds one off only by standing short of the goal, and its push is
    bounded. The model's gain and inertia are those that have best foretold the cursor lately.
    """

    reaction_s = 0.2

    def __init__(self, visual_steps: int, lag_steps: int) -> None:
        """The caller delays by `visual_steps`, and the hand follows cortex by `lag_steps`."""
        decisions = round(DELAY_S / DECISION_S) + lag_steps // _STEPS_PER_DECISION
        self._unseen_steps = round(DELAY_S / STEP_S) - visual_steps
        self._screens: deque[complex] = deque(maxlen=self._unseen_steps + _STEPS_PER_DECISION + 1)
        self._by_velocity, self._by_command = coasting(INERTIAS_S, decisions)
        self._commands = np.zeros(decisions, complex)
        self._forecasts: deque[tuple[Any, Any]] = deque(maxlen=decisions)
        # For each inertia, the sums of xx, xy and yy: x is the commands' part, y what it explains.
        self._moments = np.full((3, len(INERTIAS_S)), _PRIOR_CM2)
        self._moments[2, np.arange(len(INERTIAS_S)) != _FIRST_INERTIA] += 1
        self._decided, self._steps = (0j, 0j), 0

    def steer(
        self, cursor: complex, goal: complex | None, command: complex
    ) -> tuple[complex, complex]:
        self._screens.extend([cursor] * (1 if self._steps else self._screens.maxlen or 0))
        if self._steps % _STEPS_PER_DECISION == 0:
            believed = self._believe(self._screens[_STEPS_PER_DECISION], self._screens[0])
            error = 0j if goal is None else goal - believed
            speed = FULL_SPEED_CM_S * float(np.interp(abs(error) / REACH_CM, DISTANCES, PUSHES))
            self._decided = believed, speed * error / abs(error) if error else 0j
            self._commands[:-1], self._commands[-1] = self._commands[1:], self._decided[1]
        self._steps += 1
        return self._decided

    def _believe(self, seen: complex, before: complex) -> complex:
        if len(self._forecasts) == len(self._commands):
            coasted, x = self._forecasts[0]
            y = seen - coasted
            self._moments *= 1 - DECISION_S / LEARNING_S
            self._moments += np.real([x * x.conj(), x * y.conj(), y * y.conj()])
        xx, xy, yy = self._moments
        gains = np.maximum(xy, 0) / np.maximum(xx, 1e-9)
        best = (yy - gains * xy).argmin()
        coasted = seen + self._by_velocity * ((seen - before) / DECISION_S)
        commanded = self._by_command @ self._commands
        self._forecasts.append((coasted, commanded))
        return complex(coasted[best] + gains[best] * commanded[best])
