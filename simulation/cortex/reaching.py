"""A simulated motor cortex under a Utah array.

Each channel's rate is a softplus of velocity, speed and position tuning, of three damped
rotations that movement excites, and of slow fluctuations that channels share. Crossings are
Poisson with a dead time, on a 30 kHz clock. No decoder assumes this model.
"""

import math
from typing import NamedTuple

import numpy as np

from spikeloop.core.compiled import offline_kernel
from spikeloop.core.interrupts import interrupt_deferred
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Floats, Ints
from spikeloop.protocol.crossings import Crossings
from .conditions import drift

STEP_NS = 5 * MS  # rates are constant over a step
LEAD_STEPS = 16  # cortex runs 80 ms ahead of the hand
TICKS_PER_S = 30_000

_STEP_S = STEP_NS / SECOND
_DEAD_S = 0.002
_TYPICAL_SPEED_CM_S, _TYPICAL_REACH_CM = 25.0, 12.0
_ROTATIONS_HZ, _ROTATION_DECAY_S = (0.7, 1.4, 2.3), 0.2
_SHARED_DECAY_S = (0.08, 0.15, 0.3, 1.0)
_KINEMATIC, _ROTATING, _SHARED = 5, 2 * len(_ROTATIONS_HZ), len(_SHARED_DECAY_S)


class _Array(NamedTuple):
    baseline_hz: Floats
    loadings: Floats  # channels × (kinematic features + latents)
    dynamics: Floats  # latents × (kinematic features + latents)
    noise: Floats  # latents


class Cortex:
    """`array` seeds the channels' tuning and `seed` their noise."""

    def __init__(self, channels: int, array: int = 0, seed: int = 0, day: int = 0) -> None:
        self.channels = channels
        first = _draw_array(channels, np.random.default_rng([array, 0]))
        self._array = _Array(*drift(first.baseline_hz, first.loadings, array, day), *first[2:])
        self._rng = np.random.default_rng([seed, 1])
        self._features = np.zeros(_KINEMATIC + _ROTATING + _SHARED)
        self._budget = self._rng.exponential(size=channels)
        self._dead_s = np.zeros(channels)
        self._steps = 0

    def fire(self, position_cm: Floats, velocity_cm_s: Floats) -> Crossings:
        """The crossings of the next steps, in time order, for this intended movement."""
        speed = np.hypot(velocity_cm_s[:, :1], velocity_cm_s[:, 1:])
        drive = np.hstack([velocity_cm_s, speed, position_cm]) / _TYPICAL_SPEED_CM_S
        drive[:, 3:] *= _TYPICAL_SPEED_CM_S / _TYPICAL_REACH_CM
        with interrupt_deferred():  # numba crashes if interrupted while it unpacks a Generator
            ticks, channel = _fire(
                self._array, drive, self._features, self._budget, self._dead_s, self._rng
            )
        order = np.argsort(ticks, kind="stable")
        t_ns = self._steps * STEP_NS + ticks[order] * SECOND // TICKS_PER_S
        self._steps += len(drive)
        return Crossings.of(t_ns, channel[order])


def _draw_array(channels: int, rng: np.random.Generator) -> _Array:
    latents = _ROTATING + _SHARED
    dynamics, noise = np.zeros((latents, _KINEMATIC + latents)), np.zeros(latents)
    own = dynamics[:, _KINEMATIC:]
    decay = math.exp(-_STEP_S / _ROTATION_DECAY_S)
    for plane, hz in enumerate(_ROTATIONS_HZ):
        cos, sin = math.cos(2 * math.pi * hz * _STEP_S), math.sin(2 * math.pi * hz * _STEP_S)
        pair = slice(2 * plane, 2 * plane + 2)
        own[pair, pair] = decay * np.array([[cos, -sin], [sin, cos]])
        dynamics[pair, :2] = 2 * (1 - decay) * np.linalg.qr(rng.normal(size=(2, 2)))[0]
        noise[pair] = 0.15 * math.sqrt(1 - decay**2)
    for index, decay_s in enumerate(_SHARED_DECAY_S, _ROTATING):
        own[index, index] = math.exp(-_STEP_S / decay_s)
        noise[index] = math.sqrt(1 - own[index, index] ** 2)

    spread = np.array([0.2, 0.2, 0.12, 0.06, 0.06] + [0.1] * _ROTATING + [0.06] * _SHARED)
    loadings = rng.normal(size=(channels, len(spread))) * spread
    loadings[:, : _KINEMATIC + _ROTATING] *= rng.gamma(3, 1 / 3, (channels, 1))  # a few stand out
    loadings[:, 2] += 0.1  # most channels fire more during movement
    loadings[:, _KINEMATIC + _ROTATING] += 0.275  # and they all wax and wane together
    return _Array(rng.lognormal(math.log(52), 0.4, channels), loadings, dynamics, noise)


@offline_kernel
def _fire(
    array: _Array,
    drive: Floats,
    features: Floats,
    budget: Floats,
    dead_s: Floats,
    rng: np.random.Generator,
) -> tuple[Ints, Ints]:
    """A channel fires when its integrated rate has used up an exponentially drawn budget."""
    channels, ticks_per_step = len(budget), round(TICKS_PER_S * _STEP_S)
    events = np.empty((2, len(drive) * channels * math.ceil(_STEP_S / _DEAD_S)), np.int64)
    latents, fired = np.empty(len(array.noise)), 0
    for step in range(len(drive)):
        for k in range(_KINEMATIC):
            features[k] = drive[step, k]
        for k in range(len(latents)):
            latents[k] = _dot(array.dynamics[k], features) + array.noise[k] * rng.standard_normal()
        for k in range(len(latents)):
            features[_KINEMATIC + k] = latents[k]
        for channel in range(channels):
            level = 1 + _dot(array.loadings[channel], features)
            rate_hz = array.baseline_hz[channel] * (level + math.sqrt(level * level + 0.1)) / 2
            at_s = dead_s[channel]
            while budget[channel] < rate_hz * (_STEP_S - at_s):
                at_s += budget[channel] / rate_hz
                tick = min(int(at_s * TICKS_PER_S), ticks_per_step - 1)
                events[0, fired], events[1, fired] = step * ticks_per_step + tick, channel
                fired += 1
                at_s += _DEAD_S
                budget[channel] = rng.standard_exponential()
            budget[channel] -= rate_hz * max(_STEP_S - at_s, 0.0)
            dead_s[channel] = max(at_s - _STEP_S, 0.0)
    return events[0, :fired], events[1, :fired]


@offline_kernel
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total
