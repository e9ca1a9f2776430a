"""A simulated motor cortex under a Utah array.

Each channel's rate is its baseline × (x + √(x² + 0.1)) / 2, a smooth rectifier, where x is 1 plus
its weighted features. Crossings are Poisson with a dead time, on a 30 kHz clock. No decoder assumes
this model.
"""

import math
from typing import Any

import numpy as np
from numba.typed import List
from numpy.typing import NDArray

from spikeloop.core.compiled import offline_kernel, simd_kernel
from spikeloop.core.limits import SECOND
from spikeloop.core.native import Floats, Ints
from spikeloop.core.threads import interrupt_deferred
from spikeloop.protocol.names import IDEAL
from spikeloop.protocol.signals import Crossings
from .tuning import (
    FURTHER,
    KINEMATIC,
    SHARED,
    STEP_NS,
    STEP_S,
    TASK,
    ChannelTuning,
    RealisticArray,
    ideal_tuning,
)

TICKS_PER_S = 30_000

_TICKS_PER_STEP = round(TICKS_PER_S * STEP_S)
_DEAD_S = 0.002  # a channel cannot cross again for this long
_MAX_IN_STEP = math.ceil(STEP_S / _DEAD_S)  # crossings of one channel
_FEATURES = TASK + SHARED
_TYPICAL_SPEED_CM_S = 25.0
_TYPICAL_REACH_CM = 12.0
_CLICK_AS_CM_S = 40.0  # assumed: a click shows as strongly as a full push in one direction
_WANDER_STEPS = 200  # baseline rates are constant over this many


class Cortex:
    """The cortex of a reaching subject. `array` seeds the tuning, and `seed` the noise."""

    def __init__(
        self, channels: int, array: int = 0, seed: int = 0, day: int = 0, kind: str = IDEAL
    ) -> None:
        self.channels = channels
        self._kind = kind
        self._seeds = (array, seed)
        self._assist: float | None = None
        self._realistic: RealisticArray | None = None
        self.set_day(day)
        with interrupt_deferred():  # numba crashes if interrupted while it unpacks a Generator
            rng = np.random.default_rng([seed, 1])
            self._rng = _unpacked(rng)
        self._features = np.zeros(_FEATURES + FURTHER)
        self._budget = rng.exponential(size=channels)
        self._dead_s = np.zeros(channels)
        self._steps = 0

    def set_day(self, day: int) -> None:
        """Make the array as it is on this day, from now on."""
        array, seed = self._seeds
        if self._kind == IDEAL:
            self._tune(ideal_tuning(self.channels, array, day))
        else:
            self._realistic = RealisticArray(self._kind, self.channels, array, seed, day)
            self._tune(self._realistic.tuning(self._assist))

    def set_assist(self, assist: float | None) -> None:
        """Retune for control of a cursor with this assist, or with None, for moving the hand."""
        self._assist = assist
        if self._realistic:
            self._tune(self._realistic.tuning(assist))

    def _tune(self, tuning: ChannelTuning) -> None:
        self._baseline_hz = tuning.baseline_hz
        self._weights = np.ascontiguousarray(np.hstack([tuning.loadings, tuning.further]).T)
        self._dynamics = np.column_stack([tuning.dynamics, tuning.noise])

    def fire(self, position_cm: Floats, intended: Floats) -> Crossings:
        """Fire the crossings of the next 5 ms steps, in time order, for this intended movement.

        `position_cm` is steps × 2. `intended` is steps × 2 to 5: the velocity along x and y in
        cm/s, then the effort to click, from 0 to 1, and the velocities of depth and grip in cm/s.
        """
        intent = np.zeros((len(intended), 4 + FURTHER))
        intent[:, :2] = position_cm
        intent[:, 2 : 2 + intended.shape[1]] = intended
        parts = []
        while self._realistic:
            steady = _WANDER_STEPS - self._steps % _WANDER_STEPS
            if len(intent) < steady:
                break
            parts.append(self._fire_steadily(intent[:steady]))
            self._baseline_hz = self._realistic.wander(_WANDER_STEPS * STEP_S)
            intent = intent[steady:]
        last = self._fire_steadily(intent)
        return Crossings.join([*parts, last]) if parts else last

    def _fire_steadily(self, intent: Floats) -> Crossings:
        capacity = len(intent) * self.channels * _MAX_IN_STEP
        t_ns = np.empty(capacity, np.int64)
        channel = np.empty(capacity, np.uint16)
        array = self._baseline_hz, self._weights, self._dynamics
        state = self._features, self._budget, self._dead_s, self._rng
        fired = _fire(*array, *state, intent, self._steps, t_ns, channel)
        self._steps += len(intent)
        return Crossings(t_ns[:fired].copy(), channel[:fired].copy(), np.ones(fired, np.uint16))


@offline_kernel
def _unpacked(rng: np.random.Generator) -> Any:
    """Wrap the generator in a typed list. Unpacking it for each call would outlast the work."""
    return List([rng])


@offline_kernel
def _fire(
    baseline_hz: Floats,
    weights: Floats,
    dynamics: Floats,
    features: Floats,
    budget: Floats,
    dead_s: Floats,
    rngs: Any,
    intent: Floats,
    first_step: int,
    t_ns: Ints,
    channel: NDArray[np.uint16],
) -> int:
    """Write the crossings to `t_ns` and `channel`, and count them.

    A channel fires when its integrated rate has used up an exponentially drawn budget.
    """
    rng = rngs[0]
    channels = len(budget)
    fired = 0
    rate_hz = np.empty(channels)
    firing = np.empty(channels, np.int64)
    events = np.empty((2, channels * _MAX_IN_STEP), np.int64)
    places = np.empty(_TICKS_PER_STEP + 1, np.int64)
    for step in range(len(intent)):
        _advance_features(features, dynamics, intent[step], rng)
        _set_rates(rate_hz, baseline_hz, weights, features)
        # Most channels are silent in a step. Sifting them without a branch is much quicker.
        count = 0
        for c in range(channels):
            spent = rate_hz[c] * (STEP_S - dead_s[c])
            fires = budget[c] < spent
            firing[count] = c
            count += fires
            budget[c] -= 0.0 if fires else spent
            dead_s[c] = dead_s[c] if fires else 0.0
        found = 0
        places[:] = 0
        for c in firing[:count]:
            at_s = dead_s[c]
            while True:
                at_s += budget[c] / rate_hz[c]
                tick = min(int(at_s * TICKS_PER_S), _TICKS_PER_STEP - 1)
                events[0, found] = tick
                events[1, found] = c
                places[tick + 1] += 1
                found += 1
                at_s += _DEAD_S
                budget[c] = rng.standard_exponential()
                if budget[c] >= rate_hz[c] * (STEP_S - at_s):
                    break
            budget[c] -= rate_hz[c] * max(STEP_S - at_s, 0.0)
            dead_s[c] = max(at_s - STEP_S, 0.0)
        # A counting sort by tick.
        places[0] = fired
        for tick in range(_TICKS_PER_STEP):
            places[tick + 1] += places[tick]
        for event in range(found):
            tick = events[0, event]
            t_ns[places[tick]] = (first_step + step) * STEP_NS + tick * SECOND // TICKS_PER_S
            channel[places[tick]] = events[1, event]
            places[tick] += 1
        fired += found
    return fired


@offline_kernel
def _advance_features(
    features: Floats, dynamics: Floats, intent: Floats, rng: np.random.Generator
) -> None:
    """Step the features, the further ones last. The last column of `dynamics` is the noise."""
    x, y, vx, vy, click, depth, grip = intent
    features[0] = vx / _TYPICAL_SPEED_CM_S
    features[1] = vy / _TYPICAL_SPEED_CM_S
    features[2] = math.sqrt(vx**2 + vy**2 + depth**2 + grip**2) / _TYPICAL_SPEED_CM_S
    features[3] = x / _TYPICAL_REACH_CM
    features[4] = y / _TYPICAL_REACH_CM
    features[_FEATURES] = click * _CLICK_AS_CM_S / _TYPICAL_SPEED_CM_S
    features[_FEATURES + 1] = depth / _TYPICAL_SPEED_CM_S
    features[_FEATURES + 2] = grip / _TYPICAL_SPEED_CM_S
    latents = np.empty(len(dynamics))
    for k in range(len(latents)):
        latent = dynamics[k, _FEATURES] * rng.standard_normal()
        for feature in range(_FEATURES):
            latent += dynamics[k, feature] * features[feature]
        latents[k] = latent
    for k in range(len(latents)):
        features[KINEMATIC + k] = latents[k]


@simd_kernel
def _set_rates(rate_hz: Floats, baseline_hz: Floats, weights: Floats, features: Floats) -> None:
    for c in range(len(rate_hz)):
        rate_hz[c] = 1.0
    for k in range(len(weights)):
        feature = features[k]
        for c in range(len(rate_hz) if feature else 0):
            rate_hz[c] += weights[k, c] * feature
    for c in range(len(rate_hz)):
        level = rate_hz[c]
        rate_hz[c] = baseline_hz[c] * (level + math.sqrt(level * level + 0.1)) / 2
