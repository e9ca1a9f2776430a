"""A person at the desk, whose mouse is what the simulated cortex intends.

The mouse's velocity drives the cortex, and the person sees only the decoded cursor.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..cortex.tuning import STEP_NS, STEP_S
from .cyclist import Bend, Rider, Scene
from .intent import Intent
from .reacher import Cue, Subject

AHEAD_STEPS = 14  # the least for which the live cortex can wait, with room for jitter

_SMOOTHING_S = 0.04  # time constant for the mouse's velocity and button
_MAX_SPEED_CM_S = 80.0
_PEDAL_HZ = 2.0
_FULL_TURN_RAD_S = 1.5  # with the pointer at an edge of the screen


class Mouse(NamedTuple):
    travelled: complex = 0j  # in all, in cm of the task's screen
    across: float = 0.0  # from -1 at the left edge to 1 at the right
    left: bool = False
    right: bool = False


class MouseSubject(Subject):
    def __init__(self, read: Callable[[], Mouse], seed: int, start_ns: int, cortex: str) -> None:
        super().__init__(seed, start_ns, cortex)
        self._read = read
        self._travelled = read().travelled
        self._effort = 0.0
        self._command = 0j

    def watch(
        self, cursor: complex, target: complex | None, until_ns: int, asked: Cue | None = None
    ) -> Intent:
        """Read steps × 5, AHEAD_STEPS ahead: the cursor, the mouse's velocity and its button."""
        mouse = self._read()
        steps = max(-(-until_ns // STEP_NS) - self._step, 0)
        first = self._step + AHEAD_STEPS
        rows = []
        if steps:
            wanted = (mouse.travelled - self._travelled) / (steps * STEP_S)
            self._travelled = mouse.travelled
            self._step += steps
        for _ in range(steps):
            self._command += (wanted - self._command) * STEP_S / _SMOOTHING_S
            self._effort += (float(mouse.left) - self._effort) * STEP_S / _SMOOTHING_S
            push = self._command / max(abs(self._command) / _MAX_SPEED_CM_S, 1)
            rows.append((cursor.real, cursor.imag, push.real, push.imag, self._effort))
        return Intent(first, np.array(rows, np.float64).reshape(-1, 5))


class MouseRider(Rider):
    """The left button pedals forward and the right one back. The pointer's place steers."""

    def __init__(self, read: Callable[[], Mouse], seed: int, start_ns: int, cortex: str) -> None:
        super().__init__(seed, start_ns)
        self._read = read

    def wanted_hz(self, scene: Scene) -> float:
        mouse = self._read()
        return _PEDAL_HZ * (int(mouse.left) - int(mouse.right))

    def wanted_turn(self, speed_hz: float, bend: Bend) -> float:
        return -_FULL_TURN_RAD_S * self._read().across
