"""A simulated subject who reaches in depth and grips: two planar reachers side by side."""

from collections.abc import Sequence

import numpy as np

from .intent import Intent
from .reacher import Subject


class ArmSubject:
    """Points are x, y, z and grip, in cm."""

    def __init__(self, seed: int, start_ns: int, cortex: str, by_hand: bool) -> None:
        self._planes = [Subject(2 * seed + n, start_ns, cortex, by_hand) for n in range(2)]

    def hand(self, t_ns: int) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Its position in cm and its velocity in cm/s, four values each."""
        position, velocity = (
            np.array([plane.hand(t_ns) for plane in self._planes]).T.copy().view(float)
        )
        return tuple(position.tolist()), tuple(velocity.tolist())

    def watch(self, cursor: Sequence[float], target: Sequence[float], until_ns: int) -> Intent:
        """As `Subject.watch`. The rows are steps × 7, and their effort to click is zero."""
        across, deep = (
            plane.watch(complex(*cursor[d : d + 2]), complex(*target[d : d + 2]), until_ns)
            for d, plane in zip((0, 2), self._planes, strict=True)
        )
        no_click = np.zeros((len(deep.rows), 1))
        return Intent(across.first_step, np.hstack([across.rows, no_click, deep.rows[:, 2:]]))
