"""Recording conditions of the simulated array: the day, and failing electrodes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS, MS, SECOND
from spikeloop.protocol.recording import Block, Recording
from spikeloop.protocol.signals import Crossings, Power
from ..options import LAST_DAY

_NOISE_HZ = 400.0
_SHIFT_HZ = 25.0
_BURST_HZ = 5.0
_BURST_NS = np.arange(3) * MS

Channels = list[Annotated[int, Field(ge=0, lt=MAX_CHANNELS)]]


class Conditions(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    day: int = Field(default=0, ge=0, le=LAST_DAY)
    """The array is as it will be on that day."""
    dead: Channels = []
    """These channels fall silent."""
    noisy: Channels = []
    """These gain 400 Hz of untuned crossings."""
    shifted: Channels = []
    """These gain 25 Hz of untuned crossings."""
    bursting: Channels = []
    """These fire together, three crossings in 3 ms, five times a second."""
    from_s: float = Field(default=0.0, ge=0, le=1e7)
    """When those channels fail."""
    spike_uv: float = Field(default=130, ge=0, le=2000)
    """For voltage: the depth of the median channel's spike."""
    artefacts_per_min: float = Field(default=2, ge=0, le=600)
    """For voltage: how often a step of some millivolts hits all channels."""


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
        c = self._conditions
        start_ns = max(start_ns, self._from_ns)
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

    def blank(self, power: Power) -> Power:
        """A dead electrode's is unknown."""
        dead = np.isin(np.arange(power.values.shape[1]), self.dead)
        lost = np.outer(power.t_ns >= self._from_ns, dead)
        return power._replace(values=np.where(lost, np.float32(np.nan), power.values))

    def _poisson(self, channel: int, rate_hz: float, start_ns: int, end_ns: int) -> Crossings:
        count = self._rng.poisson(rate_hz * (end_ns - start_ns) / SECOND)
        return Crossings.of(self._rng.integers(start_ns, end_ns, count), np.full(count, channel))


class WithFaults:
    """A recording as failing electrodes would have given it."""

    def __init__(self, recording: Recording, conditions: Conditions, seed: int = 0) -> None:
        self.name = recording.name
        self.info = recording.info
        self._recording = recording
        self._conditions = conditions
        self._seed = seed

    def blocks(self) -> Iterator[Block]:
        faults = Faults(self._conditions, self.info.channels, self._seed)
        for block in self._recording.blocks():
            crossings = faults.apply(block.crossings, block.start_ns, block.end_ns)
            yield replace(
                block, crossings=crossings, power=block.power and faults.blank(block.power)
            )
