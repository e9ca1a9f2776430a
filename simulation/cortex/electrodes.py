"""The voltage on a simulated array, given when its units fire.

Each crossing of the cortex becomes a spike of its channel's shape. Around it are thermal noise,
small background units, an offset, and what an array shares: a field potential, broadband noise,
mains hum and artefacts. The sizes are assumed, not fitted to a recording. The background is not
tuned, so power knows no more of the movement than the spikes do.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import offline_kernel
from spikeloop.core.limits import SECOND
from spikeloop.core.native import Floats, Ints
from spikeloop.protocol.signals import Crossings, Voltage
from .conditions import Conditions
from .reaching import TICKS_PER_S

UV_PER_UNIT = 0.25
_RAIL = 32_764
TROUGH_TICKS = 10  # after a spike's time

_SHAPE_TICKS = 48
_LOG_SPIKE_SIZE = 0.3  # the spread over channels
_SPIKE_JITTER = 0.08  # and from spike to spike
_THERMAL_UV = 12.0
_OFFSET_UV = 200.0
_BACKGROUND_HZ = 600.0  # of each channel
_BACKGROUND_UV = 18.0  # the largest
_COMMON_UV = 15.0
_FIELD_UV = 80.0
_FIELD_S = 0.05
_PICKUP_SPREAD = 0.1
_MAINS_HZ = 60
_MAINS_UV = np.array([40.0, 0, 12, 0, 6, 0, 3])  # of each harmonic
_ARTEFACT_UV = 3000.0
_LOG_ARTEFACT_SIZE = 1.0
_ARTEFACT_S = 0.004


class Electrodes:
    """`array` seeds the shapes and sizes, and `seed` the noise. Time only goes forward."""

    def __init__(self, channels: int, array: int, seed: int, conditions: Conditions) -> None:
        rng = np.random.default_rng([array, 20])
        ticks = np.arange(_SHAPE_TICKS) - TROUGH_TICKS
        narrow, wide, later, share = rng.uniform(
            (2.5, 6, 10, 0.2), (4, 9, 15, 0.45), (channels, 4)
        ).T[..., None]
        shapes = share * np.exp(-0.5 * ((ticks - later) / wide) ** 2)
        shapes -= np.exp(-0.5 * (ticks / narrow) ** 2)
        self._shapes = shapes / -shapes.min(axis=1, keepdims=True)
        self._sizes_uv = conditions.spike_uv * rng.lognormal(0, _LOG_SPIKE_SIZE, channels)
        self._offsets_uv = rng.normal(0, _OFFSET_UV, channels)
        self._pickups = rng.normal(1, _PICKUP_SPREAD, channels)
        self._artefact_chance = conditions.artefacts_per_min / 60 / TICKS_PER_S
        self._rng = np.random.default_rng([seed, 21])
        self._slow_uv = np.zeros(2)
        self._tail = np.zeros((_SHAPE_TICKS, channels), np.float32)

    def record(self, crossings: Crossings, start_ns: int, end_ns: int) -> Voltage:
        """The samples of `[start_ns, end_ns)`, which holds these crossings.

        They are samples × channels at 30 kHz, as int16 in units of 0.25 µV.
        """
        rng = self._rng
        channels = len(self._shapes)
        ticks = np.arange(_tick(start_ns), _tick(end_ns))
        rows = np.repeat(np.arange(len(crossings.t_ns)), crossings.counts)
        channel = crossings.channel[rows].astype(np.int64)
        small = self._background(len(ticks))
        onsets = np.append(
            np.minimum(_tick(crossings.t_ns[rows] - start_ns), len(ticks) - 1), small[0]
        )
        sizes = self._sizes_uv[channel] * rng.normal(1, _SPIKE_JITTER, len(channel))
        sizes = np.append(sizes, rng.uniform(0, _BACKGROUND_UV, small.shape[1]))
        signal = np.zeros((len(ticks) + _SHAPE_TICKS, channels), np.float32)
        rng.standard_normal(out=signal[: len(ticks)], dtype=np.float32)
        signal *= _THERMAL_UV
        signal[:_SHAPE_TICKS] += self._tail
        _add_spikes(signal, self._shapes, onsets, np.append(channel, small[1]), sizes)
        self._tail = signal[len(ticks) :].copy()
        values = _digitized(signal, self._common(ticks), self._pickups, self._offsets_uv)
        return Voltage(ticks * (SECOND // 10_000) // (TICKS_PER_S // 10_000), values, UV_PER_UNIT)

    def _background(self, ticks: int) -> Ints:
        """The onsets and the channels."""
        cells = ticks * len(self._shapes)
        places = self._rng.integers(
            cells, size=self._rng.poisson(cells * _BACKGROUND_HZ / TICKS_PER_S)
        )
        return np.array(np.divmod(places, len(self._shapes)))

    def _common(self, ticks: Ints) -> Floats:
        rng = self._rng
        kicks = np.zeros((2, len(ticks)))
        kicks[0] = rng.normal(0, _FIELD_UV * math.sqrt(2 / _FIELD_S / TICKS_PER_S), len(ticks))
        for _ in range(rng.poisson(self._artefact_chance * len(ticks))):
            size_uv = _ARTEFACT_UV * rng.lognormal(0, _LOG_ARTEFACT_SIZE)
            kicks[1, rng.integers(len(ticks))] = rng.choice((-1, 1)) * size_uv
        turns = np.outer(
            ticks % TICKS_PER_S * _MAINS_HZ / TICKS_PER_S, 1 + np.arange(len(_MAINS_UV))
        )
        hum = np.sin(math.tau * turns) @ _MAINS_UV
        return np.asarray(
            hum + rng.normal(0, _COMMON_UV, len(ticks)) + _decays(kicks, self._slow_uv)
        )


def _tick(t_ns: Any) -> Any:
    """The first at or after this time, which may have been floored to a nanosecond."""
    return -(-t_ns * (TICKS_PER_S // 10_000) // (SECOND // 10_000))


@offline_kernel
def _decays(kicks: Floats, levels: Floats) -> Floats:
    """The field potential and the artefacts together, going on from their `levels`."""
    summed = np.zeros(kicks.shape[1])
    for i, seconds in enumerate((_FIELD_S, _ARTEFACT_S)):
        kept = math.exp(-1 / seconds / TICKS_PER_S)
        for t in range(len(summed)):
            levels[i] = kept * levels[i] + kicks[i, t]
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
