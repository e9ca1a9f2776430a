"""The speed-tracking task of Schroeder, Perkins et al.: hold a speed for 18 cycles, then stop."""

import math
from dataclasses import dataclass

from spikeloop.core.limits import SECOND
from .metrics import Scores
from .track import SPEED_WINDOW_HZ, Cycling

_PROFILES_HZ = ((1.0, 1.0), (2.0, 2.0), (1.0, 2.0), (2.0, 1.0))  # before and after the ramp
_RAMP_FROM_S, _RAMP_S = 3.0, 8.0
_TRACKED_CYCLES, _LAST_CYCLES = 18, 2
_LARGEST_CUE_HZ = 1.0
_HAND_FILTER_S, _HAND_FILTER_ABOVE_HZ = 1.0, 0.2


@dataclass
class _Tally:
    """One trial's tracking, in seconds. It starts afresh on first reaching the window."""

    honed_in: bool = False
    total_s: float = 0.0
    inside_s: float = 0.0
    error_cycles: float = 0.0


class SpeedTracking(Cycling):
    """While a speed is instructed, `target` floats ahead, and further if the speed is too low."""

    name = "speed-tracking"
    conditions = range(len(_PROFILES_HZ))
    repeats = 1
    limit_ns = 40 * SECOND

    def __init__(self, seed: int = 0, by_hand: bool = False) -> None:
        super().__init__(seed, by_hand)
        self._tallies: list[_Tally] = []
        self._start = self._filtered_hz = self._filtered_s = self._elapsed_s = 0.0

    def scores(self) -> Scores:
        """A trial that never reached the window counts as outside it from start to end."""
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
        self._start, self._elapsed_s = self.position, 0.0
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
        frame_s, self._elapsed_s = elapsed_s - self._elapsed_s, elapsed_s
        first_hz, last_hz = _PROFILES_HZ[self._condition]
        ramped = min(max((elapsed_s - _RAMP_FROM_S) / _RAMP_S, 0), 1)
        self.instructed_hz = first_hz + ramped * (last_hz - first_hz)
        error_hz = self.instructed_hz - self._speed_hz(frame_s)
        self.too_slow_hz = min(max(error_hz, -_LARGEST_CUE_HZ), _LARGEST_CUE_HZ)
        self.target = self.position + self.direction * (_LAST_CYCLES + self.too_slow_hz)
        inside = abs(error_hz) <= SPEED_WINDOW_HZ
        if inside and not self._tallies[-1].honed_in:
            self._tallies[-1] = _Tally(honed_in=True)
        tally = self._tallies[-1]
        tally.total_s += frame_s
        tally.inside_s += frame_s * inside
        tally.error_cycles += frame_s * abs(error_hz)

    def _speed_hz(self, frame_s: float) -> float:
        """As Schroeder, Perkins et al. do, this smooths the hand's speed, since a decoder's is."""
        speed_hz = self.direction * self.velocity
        if not self.by_hand or speed_hz <= _HAND_FILTER_ABOVE_HZ:
            self._filtered_s = 0.0
            return speed_hz
        # A plain mean until there is a time constant's worth, so that starts stay brisk.
        self._filtered_s = min(self._filtered_s + frame_s, max(_HAND_FILTER_S, frame_s))
        share = frame_s / self._filtered_s if self._filtered_s else 1.0
        self._filtered_hz += share * (speed_hz - self._filtered_hz)
        return self._filtered_hz
