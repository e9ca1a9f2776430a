"""A simulated motor cortex under a Utah array.

Each channel's rate is its baseline × (x + √(x² + 0.1)) / 2, a smooth rectifier, where x is 1 plus
its weighted features. Crossings are Poisson with a dead time, on a 30 kHz clock. No decoder assumes
this model.
"""

import math

import numpy as np

from spikeloop.core.compiled import offline_kernel
from spikeloop.core.interrupts import interrupt_deferred
from spikeloop.core.limits import SECOND
from spikeloop.core.native import Floats, Ints
from spikeloop.protocol.crossings import Crossings
from spikeloop.protocol.names import IDEAL
from .ideal import ideal_tuning
from .realistic import RealisticArray
from .tuning import FURTHER, KINEMATIC, SHARED, STEP_NS, STEP_S, TASK, Tuning

LEAD_STEPS = 16  # cortex runs 80 ms ahead of the hand
TICKS_PER_S = 30_000

_DEAD_S = 0.002
_TYPICAL_SPEED_CM_S, _TYPICAL_REACH_CM = 25.0, 12.0
_CLICK_AS_CM_S = 40.0  # assumed: a click shows as strongly as a full push in one direction
_WANDER_STEPS = 200  # baseline rates are constant over this many


class Cortex:
    """`array` seeds the channels' tuning and `seed` their noise."""

    def __init__(
        self, channels: int, array: int = 0, seed: int = 0, day: int = 0, kind: str = IDEAL
    ) -> None:
        self.channels, self._kind, self._seeds = channels, kind, (array, seed)
        self._assist: float | None = None
        self.turn_to(day)
        self._rng = np.random.default_rng([seed, 1])
        self._features = np.zeros(TASK + SHARED)
        self._budget = self._rng.exponential(size=channels)
        self._dead_s = np.zeros(channels)
        self._steps = 0

    def turn_to(self, day: int) -> None:
        """From now on the array is as it is on this day."""
        kind, channels, (array, seed) = self._kind, self.channels, self._seeds
        real = self._real = (
            None if kind == IDEAL else RealisticArray(kind, channels, array, seed, day)
        )
        self._tuning = real.tuning(self._assist) if real else ideal_tuning(channels, array, day)

    def engage(self, assist: float | None) -> None:
        """From now on the subject controls a cursor with this assist, or with None, the hand."""
        self._assist = assist
        if self._real:
            self._tuning = self._real.tuning(assist)

    def fire(self, position_cm: Floats, intended: Floats) -> Crossings:
        """The crossings of the next 5 ms steps, in time order, for this intended movement.

        `position_cm` is steps × 2. `intended` is steps × 2 to 5: the velocity along x and y in
        cm/s, then the effort to click, from 0 to 1, and the velocities of depth and grip in cm/s.
        """
        velocity_cm_s, further = intended[:, :2], intended[:, 2 : 2 + FURTHER]
        speed = np.hypot.reduce(np.hstack([velocity_cm_s, further[:, 1:]]), axis=1, keepdims=True)
        drive = np.hstack([velocity_cm_s, speed, position_cm, further]) / _TYPICAL_SPEED_CM_S
        drive[:, 3:KINEMATIC] *= _TYPICAL_SPEED_CM_S / _TYPICAL_REACH_CM
        drive[:, KINEMATIC : KINEMATIC + 1] *= _CLICK_AS_CM_S
        parts = []
        while self._real and len(drive) >= (steady := _WANDER_STEPS - self._steps % _WANDER_STEPS):
            parts.append(self._fire_steadily(drive[:steady]))
            self._tuning.baseline_hz[:] = self._real.wander(_WANDER_STEPS * STEP_S)
            drive = drive[steady:]
        last = self._fire_steadily(drive)
        return Crossings.join([*parts, last]) if parts else last

    def _fire_steadily(self, drive: Floats) -> Crossings:
        with interrupt_deferred():  # numba crashes if interrupted while it unpacks a Generator
            ticks, channel = _fire(
                self._tuning, drive, self._features, self._budget, self._dead_s, self._rng
            )
        order = np.argsort(ticks, kind="stable")
        t_ns = self._steps * STEP_NS + ticks[order] * SECOND // TICKS_PER_S
        self._steps += len(drive)
        return Crossings.of(t_ns, channel[order])


@offline_kernel
def _fire(
    array: Tuning,
    drive: Floats,
    features: Floats,
    budget: Floats,
    dead_s: Floats,
    rng: np.random.Generator,
) -> tuple[Ints, Ints]:
    """A channel fires when its integrated rate has used up an exponentially drawn budget."""
    channels, ticks_per_step = len(budget), round(TICKS_PER_S * STEP_S)
    events = np.empty((2, len(drive) * channels * math.ceil(STEP_S / _DEAD_S)), np.int64)
    latents, fired = np.empty(len(array.noise)), 0
    for step in range(len(drive)):
        for k in range(KINEMATIC):
            features[k] = drive[step, k]
        for k in range(len(latents)):
            latents[k] = _dot(array.dynamics[k], features) + array.noise[k] * rng.standard_normal()
        for k in range(len(latents)):
            features[KINEMATIC + k] = latents[k]
        for channel in range(channels):
            level = 1 + _dot(array.loadings[channel], features)
            for k in range(drive.shape[1] - KINEMATIC):
                level += array.further[channel, k] * drive[step, KINEMATIC + k]
            rate_hz = array.baseline_hz[channel] * (level + math.sqrt(level * level + 0.1)) / 2
            at_s = dead_s[channel]
            while budget[channel] < rate_hz * (STEP_S - at_s):
                at_s += budget[channel] / rate_hz
                tick = min(int(at_s * TICKS_PER_S), ticks_per_step - 1)
                events[0, fired], events[1, fired] = step * ticks_per_step + tick, channel
                fired += 1
                at_s += _DEAD_S
                budget[channel] = rng.standard_exponential()
            budget[channel] -= rate_hz * max(STEP_S - at_s, 0.0)
            dead_s[channel] = max(at_s - STEP_S, 0.0)
    return events[0, :fired], events[1, :fired]


@offline_kernel
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total
