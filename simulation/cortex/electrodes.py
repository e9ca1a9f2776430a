"""The simulated array's electrodes: the day's conditions, their faults and their voltage.

In the voltage, each crossing becomes a spike of its channel's shape. Around it are thermal noise,
small background units, an offset, and what an array shares: a field potential, broadband noise,
mains hum and artefacts. The sizes are assumed, not fitted to a recording. The background is not
tuned, so power knows no more of the movement than the spikes do.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from spikeloop.core.compiled import offline_kernel
from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS, MS, SECOND
from spikeloop.core.native import Floats, Ints
from spikeloop.protocol.recording import Block, Recording
from spikeloop.protocol.signals import Crossings, Power, Voltage
from ..options import LAST_DAY
from .reaching import TICKS_PER_S

_NOISE_HZ = 400.0  # added to a noisy channel
_SHIFT_HZ = 25.0  # added to a shifted channel
_BURST_HZ = 5.0
_BURST_NS = np.arange(3) * MS  # the times of a burst's crossings

Channels = list[Annotated[int, Field(ge=0, lt=MAX_CHANNELS)]]

UV_PER_UNIT = 0.25
_RAIL = 32_764  # the converter's largest value, in its units
TROUGH_TICKS = 10  # after a spike's time

_SHAPE_TICKS = 48  # the length of a spike's waveform
_LOG_SPIKE_SIZE = 0.3  # standard deviation of the log spike size, over channels
_SPIKE_JITTER = 0.08  # relative standard deviation of the size, from spike to spike
_THERMAL_UV = 12.0
_OFFSET_UV = 200.0  # standard deviation of the DC offset, over channels
_BACKGROUND_HZ = 600.0  # of the background units on each channel
_BACKGROUND_UV = 18.0  # the largest background spike
_COMMON_UV = 15.0  # the broadband noise that all channels share
_FIELD_UV = 80.0
_FIELD_S = 0.05  # time constant of the field potential
_PICKUP_STD = 0.1  # of each channel's gain for the shared signals
_MAINS_HZ = 60
_MAINS_UV = np.array([40.0, 0, 12, 0, 6, 0, 3])  # of each harmonic
_ARTEFACT_UV = 3000.0  # the median artefact
_LOG_ARTEFACT_SIZE = 1.0  # standard deviation of the log artefact size
_ARTEFACT_S = 0.004  # time constant of an artefact's decay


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
        """Set the power of dead electrodes to NaN, for unknown."""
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
            power = block.power and faults.blank(block.power)
            yield replace(block, crossings=crossings, power=power)


class Electrodes:
    """Turns crossings into voltage, forward in time. `array` seeds the spikes, `seed` the noise."""

    def __init__(self, channels: int, array: int, seed: int, conditions: Conditions) -> None:
        rng = np.random.default_rng([array, 20])
        ticks = np.arange(_SHAPE_TICKS) - TROUGH_TICKS
        drawn = rng.uniform((2.5, 6, 10, 0.2), (4, 9, 15, 0.45), (channels, 4))
        trough_width, peak_width, peak_delay, peak_height = drawn.T[..., None]
        shapes = peak_height * np.exp(-0.5 * ((ticks - peak_delay) / peak_width) ** 2)
        shapes -= np.exp(-0.5 * (ticks / trough_width) ** 2)
        self._shapes = shapes / -shapes.min(axis=1, keepdims=True)
        self._sizes_uv = conditions.spike_uv * rng.lognormal(0, _LOG_SPIKE_SIZE, channels)
        self._offsets_uv = rng.normal(0, _OFFSET_UV, channels)
        self._pickups = rng.normal(1, _PICKUP_STD, channels)
        self._artefact_chance = conditions.artefacts_per_min / 60 / TICKS_PER_S
        self._rng = np.random.default_rng([seed, 21])
        self._slow_uv = np.zeros(2)
        self._tail = np.zeros((_SHAPE_TICKS, channels), np.float32)

    def record(self, crossings: Crossings, start_ns: int, end_ns: int) -> Voltage:
        """Simulate the samples of `[start_ns, end_ns)`, which holds these crossings.

        They are samples × channels at 30 kHz, as int16 in units of 0.25 µV.
        """
        rng = self._rng
        channels = len(self._shapes)
        ticks = np.arange(_tick(start_ns), _tick(end_ns))
        rows = np.repeat(np.arange(len(crossings.t_ns)), crossings.counts)
        channel = crossings.channel[rows].astype(np.int64)
        background = self._background(len(ticks))
        onsets = np.minimum(_tick(crossings.t_ns[rows] - start_ns), len(ticks) - 1)
        onsets = np.append(onsets, background[0])
        sizes = self._sizes_uv[channel] * rng.normal(1, _SPIKE_JITTER, len(channel))
        sizes = np.append(sizes, rng.uniform(0, _BACKGROUND_UV, background.shape[1]))
        signal = np.zeros((len(ticks) + _SHAPE_TICKS, channels), np.float32)
        rng.standard_normal(out=signal[: len(ticks)], dtype=np.float32)
        signal *= _THERMAL_UV
        signal[:_SHAPE_TICKS] += self._tail
        _add_spikes(signal, self._shapes, onsets, np.append(channel, background[1]), sizes)
        self._tail = signal[len(ticks) :].copy()
        values = _digitized(signal, self._common(ticks), self._pickups, self._offsets_uv)
        return Voltage(ticks * (SECOND // 10_000) // (TICKS_PER_S // 10_000), values, UV_PER_UNIT)

    def _background(self, ticks: int) -> Ints:
        """Draw the background spikes: a row of onsets, and a row of channels."""
        cells = ticks * len(self._shapes)
        count = self._rng.poisson(cells * _BACKGROUND_HZ / TICKS_PER_S)
        places = self._rng.integers(cells, size=count)
        return np.array(np.divmod(places, len(self._shapes)))

    def _common(self, ticks: Ints) -> Floats:
        rng = self._rng
        impulses = np.zeros((2, len(ticks)))
        impulses[0] = rng.normal(0, _FIELD_UV * math.sqrt(2 / _FIELD_S / TICKS_PER_S), len(ticks))
        for _ in range(rng.poisson(self._artefact_chance * len(ticks))):
            size_uv = _ARTEFACT_UV * rng.lognormal(0, _LOG_ARTEFACT_SIZE)
            impulses[1, rng.integers(len(ticks))] = rng.choice((-1, 1)) * size_uv
        harmonics = 1 + np.arange(len(_MAINS_UV))
        turns = np.outer(ticks % TICKS_PER_S * _MAINS_HZ / TICKS_PER_S, harmonics)
        hum = np.sin(math.tau * turns) @ _MAINS_UV
        broadband = rng.normal(0, _COMMON_UV, len(ticks))
        return np.asarray(hum + broadband + _decays(impulses, self._slow_uv))


def _tick(t_ns: Any) -> Any:
    """The first tick at or after this time, which may have been floored to a nanosecond."""
    return -(-t_ns * (TICKS_PER_S // 10_000) // (SECOND // 10_000))


@offline_kernel
def _decays(impulses: Floats, levels: Floats) -> Floats:
    """The field potential and the artefacts together, going on from their `levels`."""
    summed = np.zeros(impulses.shape[1])
    for i, seconds in enumerate((_FIELD_S, _ARTEFACT_S)):
        kept = math.exp(-1 / seconds / TICKS_PER_S)
        for t in range(len(summed)):
            levels[i] = kept * levels[i] + impulses[i, t]
            summed[t] += levels[i]
        levels[i] *= abs(levels[i]) > 1e-9  # denormal numbers are slow
    return summed


@offline_kernel
def _add_spikes(
    signal: Floats, shapes: Floats, onsets: Ints, channels: Ints, sizes: Floats
) -> None:
    for i in range(len(onsets)):
        for t in range(_SHAPE_TICKS):
            signal[onsets[i] + t, channels[i]] += sizes[i] * shapes[channels[i], t]


@offline_kernel
def _digitized(
    signal: Floats, common: Floats, pickups: Floats, offsets: Floats
) -> NDArray[np.int16]:
    values = np.empty((len(common), len(pickups)), np.int16)
    for t in range(len(common)):
        for c in range(len(pickups)):
            units = np.rint((signal[t, c] + pickups[c] * common[t] + offsets[c]) / UV_PER_UNIT)
            values[t, c] = min(max(units, -_RAIL), _RAIL)
    return values
