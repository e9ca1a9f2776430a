"""The `typical`, `poor` and `stable` arrays, whose sizes are fitted to real ones.

benchmarks/cortex.py sets them beside the published figures. They are never changed for the sake of
a closed-loop result.

A channel's weights and log rate are unit Gaussians, mixed from parts whose shares sum to one. So
every day and context is an equally good array, and two agree by the parts that they share:

    lasting     turns over years
    posture     follows the array's place in the tissue, which wanders and sometimes returns
    daily       belongs to one day
"""

import math
from typing import NamedTuple

import numpy as np

from spikeloop.core.native import Floats
from .tuning import FURTHER, KINEMATIC, ROTATING, SHARED, SPEED, TASK, ChannelTuning, draw_dynamics


class Kind(NamedTuple):
    changing: float  # the mean share of the weights that is not lasting
    changing_rate: float = 0.95  # rates change far more than tuning does
    lasting_days: float = 730
    shared_by_contexts: float = 0.85  # assumed: no published figure was at hand
    kinematic: float = 1.0  # scales the tuning to velocity, speed and position


KINDS = {
    "typical": Kind(0.5),
    "poor": Kind(0.84),
    # The monkeys of Kao et al. and Sussillo et al. went on moving the arm under brain control.
    "stable": Kind(0.12, 0.23, 3000, shared_by_contexts=0.98, kinematic=0.76),
}

_MEDIAN_HZ = 52.0
_LOG_RATE = 0.4
# Over channels, of the weights on velocity, speed, position, rotations and shared fluctuations.
_SPREADS = np.array([0.06, 0.06, 0.11, 0.015, 0.015] + [0.042] * ROTATING + [0.1] * SHARED)
_LOG_STRENGTH = 0.6  # a few channels are strongly tuned, and many weakly
_FAVOURED = 0.55  # the mean weight on velocity, in spreads: an array has a favourite direction
_SPEED_MEAN = 0.1
_COMMON_GAIN = 0.28

_POSTURE_DAYS = 20
_POSTURES = 8
_DAILY = 0.27  # a share of the change
_RECURRING = 0.1  # a share of the days
_EVENNESS = 2.0  # of that change over the channels: some hardly change, and some wholly

_WANDER_LOG_RATE = 0.07
_WANDER_S = 1800.0


class RealisticArray:
    """One day of an array. Its rates wander from where the day began, as `seed` has it."""

    def __init__(self, kind: str, channels: int, array: int, seed: int, day: int) -> None:
        rng = np.random.default_rng([array, 10])
        self._dynamics = draw_dynamics(rng)
        self._kind = KINDS[kind]
        strength = rng.lognormal(0, _LOG_STRENGTH, (channels, 1))
        self._spreads = np.where(np.arange(len(_SPREADS)) < TASK, strength, 1) * _SPREADS
        self._spreads[:, :KINEMATIC] *= self._kind.kinematic
        angle = rng.uniform(0, math.tau)
        self._mean = np.zeros_like(self._spreads)
        self._mean[:, :2] = self._spreads[:, :2] * _FAVOURED * [math.cos(angle), math.sin(angle)]
        self._mean[:, SPEED] = _SPEED_MEAN
        self._mean[:, TASK] = _COMMON_GAIN
        today = _on_day((1 + len(_SPREADS) + 3 * TASK, channels), self._kind, array, day)
        self._baseline_hz = _MEDIAN_HZ * np.exp(_LOG_RATE * today[0])
        self._common = today[1 : -3 * TASK]
        self._by_context = np.split(today[-3 * TASK :], 3)
        further = _on_day((1 + 4 * FURTHER, channels), self._kind, array, day, 1)
        self._further = np.split(further[1:], 4)  # what the contexts share, and each one's own
        self._wander_rng = np.random.default_rng([seed, 11])
        self._wandered = np.zeros(channels)

    def tuning(self, assist: float | None) -> ChannelTuning:
        """While the hand moves (None), or from control of the cursor (0) to watching it (1)."""
        weights = self._common.copy()
        weights[:TASK] = self._in_context(assist, weights[:TASK], *self._by_context)
        further = self._spreads[:, :1] * self._in_context(assist, *self._further).T
        loadings = self._mean + self._spreads * weights.T
        # Only a rotation's transient counts. Its steady part would put the counts behind the hand.
        loadings[:, :2] -= loadings[:, KINEMATIC:TASK] @ _steady_response(self._dynamics[0])
        return ChannelTuning(self._rates_hz(), loadings, *self._dynamics, further)

    def wander(self, seconds: float) -> Floats:
        """Each channel's baseline rate in Hz, this much later in the day."""
        kept = math.exp(-seconds / _WANDER_S)
        step = _WANDER_LOG_RATE * math.sqrt(1 - kept**2)
        self._wandered[:] = self._wander_rng.normal(kept * self._wandered, step)
        return self._rates_hz()

    def _rates_hz(self) -> Floats:
        return np.asarray(self._baseline_hz * np.exp(self._wandered))

    def _in_context(self, assist: float | None, shared: Floats, *by_context: Floats) -> Floats:
        own, controlling, watching = by_context
        if assist is not None:
            own = math.sqrt(1 - assist) * controlling + math.sqrt(assist) * watching
        share = self._kind.shared_by_contexts
        return math.sqrt(share) * shared + math.sqrt(1 - share) * own


def _steady_response(dynamics: Floats) -> Floats:
    """Where a steady velocity along each axis brings the rotations."""
    own = dynamics[:ROTATING, KINEMATIC:TASK]
    return np.asarray(np.linalg.solve(np.eye(ROTATING) - own, dynamics[:ROTATING, :2]))


def _on_day(shape: tuple[int, int], kind: Kind, array: int, day: int, *stream: int) -> Floats:
    """Unit Gaussians, values × channels. The first value is the log rate."""
    rng = np.random.default_rng([array, 12, *stream])
    channels = shape[1]
    # Turning at Cauchy rates, the channels lose their likeness exponentially on average.
    angle = rng.standard_cauchy(channels) * day / kind.lasting_days
    lasting = np.cos(angle) * rng.normal(size=shape) + np.sin(angle) * rng.normal(size=shape)
    posture = rng.normal(size=(*shape, _POSTURES)) @ posture_on(array, day)
    daily = np.random.default_rng([array, 13, day, *stream]).normal(size=shape)
    change = math.sqrt(1 - _DAILY) * posture + math.sqrt(_DAILY) * daily
    share = np.full(shape, kind.changing_rate)
    share[1:] = rng.beta(_EVENNESS * kind.changing, _EVENNESS * (1 - kind.changing), channels)
    return np.asarray(np.sqrt(1 - share) * lasting + np.sqrt(share) * change)


def posture_on(array: int, day: int) -> Floats:
    """The array's place in the tissue: a unit vector of 8 values, the same in every run."""
    rng = np.random.default_rng([array, 14])
    kept = math.exp(-1 / _POSTURE_DAYS)
    slow = rng.normal(size=_POSTURES)
    postures = list[Floats]()
    for day_now in range(day + 1):
        slow = rng.normal(kept * slow, math.sqrt(1 - kept**2))
        returns = day_now and rng.random() < _RECURRING
        postures.append(postures[rng.integers(day_now)] if returns else slow)
    return np.asarray(postures[-1] / np.linalg.norm(postures[-1]))
