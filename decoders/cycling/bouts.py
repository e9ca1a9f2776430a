"""Bouts of pedalling, found from the pedal's velocity alone."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats, Ints
from ..data import Binned
from .options import SharedOptions

_BRIDGED_S = 0.25  # a shorter gap in the velocity, or a shorter pause, does not end a bout
_FEWEST_CYCLES = 1.0  # less is a correction


class Bout(NamedTuple):
    start: int
    stop: int
    sign: int  # 1 is forward

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)


class Pedalling(NamedTuple):
    """Each array has one value per bin. Where the velocity is unknown, no label holds."""

    velocity_hz: Floats  # cycles per second; forward is positive
    moving: NDArray[np.bool_]
    stopped: NDArray[np.bool_]
    bouts: list[Bout]

    def going(self, sign: int) -> NDArray[np.bool_]:
        """For each bin, whether it is `moving` forward (1) or backward (-1)."""
        return np.asarray(self.moving & (sign * self.velocity_hz > 0))


def find_pedalling(data: Binned, options: SharedOptions) -> Pedalling:
    velocity_hz = _pedal_velocity(data, options.units_per_cycle)
    bridged = round(_BRIDGED_S / data.bin_s)
    for start, stop in runs(np.isnan(velocity_hz)):
        inside = start > 0 and stop < len(data) and data.segment[start - 1] == data.segment[stop]
        if inside and stop - start <= bridged:
            ends = velocity_hz[start - 1], velocity_hz[stop]
            velocity_hz[start - 1 : stop + 1] = np.linspace(*ends, stop - start + 2)
    speed_hz = np.abs(velocity_hz)
    bouts = [
        bout
        for sign in (1, -1)
        for bout in _bouts(sign, velocity_hz, data, options.stopped_hz, bridged)
    ]
    labels = speed_hz > options.moving_hz, speed_hz < options.stopped_hz
    return Pedalling(velocity_hz, *labels, sorted(bouts))


def runs(mask: NDArray[np.bool_]) -> Ints:
    """Runs × 2: the first bin of each stretch of True, and the bin after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _pedal_velocity(data: Binned, units_per_cycle: float) -> Floats:
    velocity_hz = data.velocity()[:, 0] / units_per_cycle
    if "velocity" not in data.signals:
        # An angle that wraps around seems to jump by one turn within the two bins of a difference.
        jump_hz = 1 / (2 * data.bin_s)
        velocity_hz -= jump_hz * np.round(velocity_hz / jump_hz)
    return np.where(np.isfinite(velocity_hz), velocity_hz, np.nan)


def _bouts(
    sign: int, velocity_hz: Floats, data: Binned, stopped_hz: float, bridged: int
) -> list[Bout]:
    """Only those seen from end to end: a part of one would misplace its start or its stop."""
    joined: list[Bout] = []
    for start, stop in runs(sign * velocity_hz >= stopped_hz).tolist():
        if np.abs(velocity_hz[start:stop]).max() < 5 * stopped_hz:
            continue  # the sensor's noise
        if joined and start - joined[-1].stop <= bridged:
            start = joined.pop().start
        joined.append(Bout(start, stop, sign))
    return [
        bout
        for bout in joined
        if bout.start > 0
        and bout.stop < len(data)
        and data.segment[bout.start] == data.segment[bout.stop - 1]
        and np.isfinite(velocity_hz[[bout.start - 1, bout.stop]]).all()
        and sign * velocity_hz[bout.rows].sum() * data.bin_s >= _FEWEST_CYCLES
    ]
