"""When a simulated subject attempts a click. Its timings are assumed, not measured."""

from typing import NamedTuple

from ..cortex.tuning import STEP_S

WELL_INSIDE, SURE_S = 0.8, 0.1  # of the window, and for how long
LONGEST_PRESS_S, PAUSE_S = 0.6, 0.3
RISE_S = 0.06


class Asked(NamedTuple):
    trial: int  # a new one calls for a new click, also on the same target
    half_window_cm: float


class Clicker:
    """Presses once it believes the cursor to be on the goal, and tries again if nothing happens."""

    def __init__(self) -> None:
        self._asked: Asked | None = None
        self._pressing = False
        self._effort = self._inside_s = self._unchanged_s = 0.0

    def attend(self, asked: Asked | None) -> None:
        if asked != self._asked:
            self._asked, self._inside_s = asked, 0.0
            self._press(False)

    def step(self, error: complex | None) -> float:
        """The effort, from 0 to 1. `error` leads from the believed cursor to the goal."""
        off = 2.0
        if error is not None and self._asked:
            off = max(abs(error.real), abs(error.imag)) / self._asked.half_window_cm
        self._inside_s = self._inside_s + STEP_S if off <= WELL_INSIDE else 0.0
        self._unchanged_s += STEP_S
        if self._pressing:
            self._press(off <= 1 and self._unchanged_s < LONGEST_PRESS_S)
        else:
            self._press(self._inside_s >= SURE_S and self._unchanged_s >= PAUSE_S)
        self._effort += (self._pressing - self._effort) * STEP_S / RISE_S
        return self._effort

    def _press(self, pressing: bool) -> None:
        if pressing != self._pressing:
            self._pressing, self._unchanged_s = pressing, 0.0
