"""Recording conditions of the simulated array: how it changes by the day, and failing electrodes.

The sizes of these changes are assumed, not fitted to a recording.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS, MS, SECOND
from spikeloop.core.native import Floats
from spikeloop.protocol.crossings import Crossings
from spikeloop.protocol.recording import Block, Recording

LAST_DAY = 3650

_POSTURES, _POSTURE_DAYS, _RECURRING_SHARE = 3, 30, 0.15
_POSTURE_TURN, _POSTURE_LOG_RATE = 0.5, 0.25  # per standard deviation of posture
_AGEING_TURN, _AGEING_LOG_RATE = 0.025, 0.01  # per square root of days
_NOISE_HZ, _SHIFT_HZ, _BURST_HZ = 400.0, 25.0, 5.0
_BURST_NS = np.arange(3) * MS

Channels = list[Annotated[int, Field(ge=0, lt=MAX_CHANNELS)]]


class Conditions(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    day: int = Field(default=0, ge=0, le=LAST_DAY)
    dead: Channels = []
    noisy: Channels = []
    shifted: Channels = []
    bursting: Channels = []
    from_s: float = Field(default=0.0, ge=0, le=1e7)  # when those channels fail


def drift(baseline_hz: Floats, loadings: Floats, array: int, day: int) -> tuple[Floats, Floats]:
    """The channels' rates and tuning on a later day.

    The array's posture in the tissue wanders, and on some days returns to an earlier day's. Each
    electrode also ages, which never recurs. Both turn its tuning toward other neurons', drawn
    from the same population, and scale its rate.
    """
    if day == 0:
        return baseline_hz, loadings
    channels, rng = len(baseline_hz), np.random.default_rng([array, 3])
    by_posture = rng.normal(size=(2, channels, _POSTURES)) / math.sqrt(_POSTURES)
    usual = loadings.mean(axis=0)
    others = [(loadings - usual)[rng.permutation(channels)] for _ in range(2)]
    postures, ageing = [np.zeros(_POSTURES)], np.zeros((2, channels))
    kept = math.exp(-1 / _POSTURE_DAYS)
    for _ in range(day):
        onward = kept * postures[-1] + math.sqrt(1 - kept**2) * rng.normal(size=_POSTURES)
        earlier = postures[rng.integers(len(postures))]
        postures.append(earlier if rng.random() < _RECURRING_SHARE else onward)
        ageing += rng.normal(size=ageing.shape)
    turn, log_rate = by_posture @ postures[-1]
    tuning = loadings - usual
    for angle, other in zip((_POSTURE_TURN * turn, _AGEING_TURN * ageing[0]), others, strict=True):
        tuning = np.cos(angle)[:, None] * tuning + np.sin(angle)[:, None] * other
    scale = np.exp(_POSTURE_LOG_RATE * log_rate + _AGEING_LOG_RATE * ageing[1])
    return baseline_hz * scale, usual + tuning


class Faults:
    """What failing electrodes make of a cortex's crossings. `dead` may be changed at any time."""

    def __init__(self, conditions: Conditions, channels: int, seed: int = 0) -> None:
        c = self._conditions = conditions
        if (last := max([*c.dead, *c.noisy, *c.shifted, *c.bursting], default=0)) >= channels:
            raise InputError(
                f"channel {last} cannot fail, since the array has none such; they count from 0 to "
                f"{channels - 1}"
            )
        self.dead = list(c.dead)
        self._from_ns = round(c.from_s * SECOND)
        self._rng = np.random.default_rng([seed, 4])

    def apply(self, crossings: Crossings, start_ns: int, end_ns: int) -> Crossings:
        c, start_ns = self._conditions, max(start_ns, self._from_ns)
        if end_ns > start_ns and (c.noisy or c.shifted or c.bursting):
            added = [self._poisson(ch, _NOISE_HZ, start_ns, end_ns) for ch in c.noisy]
            added += [self._poisson(ch, _SHIFT_HZ, start_ns, end_ns) for ch in c.shifted]
            onsets = self._poisson(0, _BURST_HZ, start_ns, end_ns).t_ns
            t_ns = np.minimum(onsets[:, None] + _BURST_NS, end_ns - 1).ravel()
            added += [Crossings.of(t_ns, np.full(len(t_ns), ch)) for ch in c.bursting]
            crossings = Crossings.join([crossings, *added])
            crossings = crossings.take(np.argsort(crossings.t_ns, kind="stable"))
        if self.dead:
            lost = np.isin(crossings.channel, self.dead) & (crossings.t_ns >= self._from_ns)
            crossings = crossings.take(~lost)
        return crossings

    def _poisson(self, channel: int, rate_hz: float, start_ns: int, end_ns: int) -> Crossings:
        count = self._rng.poisson(rate_hz * (end_ns - start_ns) / SECOND)
        return Crossings.of(self._rng.integers(start_ns, end_ns, count), np.full(count, channel))


class WithFaults:
    """A recording as failing electrodes would have given it."""

    def __init__(self, recording: Recording, conditions: Conditions, seed: int = 0) -> None:
        self.name, self.info = recording.name, recording.info
        self._recording, self._conditions, self._seed = recording, conditions, seed

    def blocks(self) -> Iterator[Block]:
        faults = Faults(self._conditions, self.info.channels, self._seed)
        for block in self._recording.blocks():
            crossings = faults.apply(block.crossings, block.start_ns, block.end_ns)
            yield replace(block, crossings=crossings)
