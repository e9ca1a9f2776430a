"""The cycling task on a winding road. Lengths are in cycles, angles in radians, left positive."""

import math

import numpy as np

from spikeloop.core.limits import SECOND
from .metrics import Scores, mean
from .track import OFF_ROAD, Cycling

DIM_NAMES = ("forward", "turn")
HALF_WIDTH_CYCLES = 1.0

_WAVES_CYCLES = (13.0, 21.0, 34.0)  # the road's direction swings with these lengths
_SWINGS_RAD = (0.35, 0.5, 0.6)


class Steering(Cycling):
    """Call `move` with each frame. `position` is then the way along the road.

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
        """`distance` and `heading` are the integrals of the forward speed and the turn rate."""
        (was_at, was_heading), self._last = self._last or (distance, heading), (distance, heading)
        step, stretch = distance - was_at, 1 - self.curvature_at(self.position) * self.aside
        place = self.position + step * math.cos(self.askew) / stretch
        bent = self.direction_at(place) - self.direction_at(self.position)
        self.aside += step * math.sin(self.askew)
        self.askew = math.remainder(self.askew + heading - was_heading - bent, math.tau)
        self._travelled += abs(step)
        self._strayed += abs(step) * self.aside**2
        events = self.update(t_ns, place, speed_hz)
        if abs(self.aside) > HALF_WIDTH_CYCLES:
            self.aside = self.askew = 0.0
            events += [] if math.isnan(self.target) else self._end(t_ns, OFF_ROAD)
        return events

    def scores(self) -> Scores:
        strayed = math.sqrt(self._strayed / self._travelled) if self._travelled else None
        off_road = mean(trial.outcome == OFF_ROAD for trial in self.trials)
        return {**super().scores(), "off_road_rate": off_road, "off_centre_cycles": strayed}
