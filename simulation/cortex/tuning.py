"""What drives a simulated channel: the features of a reach, and each kind of array's weights.

The features are velocity, speed and position; three damped rotations that movement excites; and
slow fluctuations that channels share. Further ones, which only some tasks use, are an attempted
click and the velocities of depth and grip.

The `ideal` array is evenly and strongly tuned, and slow to change. Its sizes are assumed. Stored
models depend on every random draw here.

The sizes of the `typical`, `poor` and `stable` arrays are fitted to real ones, and never changed
for the sake of a closed-loop result. benchmarks/cortex.py sets them beside the published figures.
Their channels' weights and log rates are unit Gaussians, mixed from parts whose shares sum to one.
So every day and context is an equally good array, and two agree by the parts that they share:

    lasting     turns over years
    posture     follows the array's place in the tissue, which wanders and sometimes returns
    daily       belongs to one day
"""

import math
from typing import NamedTuple

import numpy as np

from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Floats

STEP_NS = 5 * MS  # rates are constant over a step
STEP_S = STEP_NS / SECOND
LEAD_STEPS = 16  # cortex runs 80 ms ahead of the hand

_ROTATIONS_HZ = (0.7, 1.4, 2.3)
_ROTATION_DECAY_S = 0.2
_SHARED_DECAY_S = (0.08, 0.15, 0.3, 1.0)
KINEMATIC = 5  # features: velocity along x and y, speed, and position along x and y
ROTATING = 2 * len(_ROTATIONS_HZ)
SHARED = len(_SHARED_DECAY_S)
SPEED = 2  # the index of speed among the features
TASK = KINEMATIC + ROTATING  # how many features follow the task
FURTHER = 3  # features: the click, and the velocities of depth and grip

_IDEAL_POSTURES = 3  # dimensions of the ideal array's posture
_IDEAL_POSTURE_DAYS = 30  # time constant of that posture's wandering
_RECURRING_SHARE = 0.15  # of days on which the ideal array returns to an earlier posture
_POSTURE_TURN = 0.5  # radians of tuning, per standard deviation of posture
_POSTURE_LOG_RATE = 0.25  # per standard deviation of posture
_AGEING_TURN = 0.025  # radians of tuning, per square root of days
_AGEING_LOG_RATE = 0.01  # per square root of days


class ChannelTuning(NamedTuple):
    """One array on one day. At each step, latents ← dynamics · features + noise × N(0, 1).

    The features are the kinematic ones and then the latents. They have no units: velocities and
    speed are in 25 cm/s, and position in 12 cm. A channel's weights on them are shares of its
    baseline rate.
    """

    baseline_hz: Floats  # channels
    loadings: Floats  # channels × (kinematic features + latents)
    dynamics: Floats  # latents × (kinematic features + latents)
    noise: Floats  # latents
    further: Floats  # channels × FURTHER


def draw_dynamics(rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw the dynamics, latents × features, and each latent's noise, for one 5 ms step."""
    latents = ROTATING + SHARED
    dynamics = np.zeros((latents, KINEMATIC + latents))
    noise = np.zeros(latents)
    own = dynamics[:, KINEMATIC:]
    decay = math.exp(-STEP_S / _ROTATION_DECAY_S)
    for plane, hz in enumerate(_ROTATIONS_HZ):
        cos = math.cos(2 * math.pi * hz * STEP_S)
        sin = math.sin(2 * math.pi * hz * STEP_S)
        pair = slice(2 * plane, 2 * plane + 2)
        own[pair, pair] = decay * np.array([[cos, -sin], [sin, cos]])
        dynamics[pair, :2] = 2 * (1 - decay) * np.linalg.qr(rng.normal(size=(2, 2)))[0]
        noise[pair] = 0.15 * math.sqrt(1 - decay**2)
    for index, decay_s in enumerate(_SHARED_DECAY_S, ROTATING):
        own[index, index] = math.exp(-STEP_S / decay_s)
        noise[index] = math.sqrt(1 - own[index, index] ** 2)
    return dynamics, noise


def ideal_tuning(channels: int, array: int, day: int) -> ChannelTuning:
    rng = np.random.default_rng([array, 0])
    dynamics = draw_dynamics(rng)
    stds = np.array([0.2, 0.2, 0.12, 0.06, 0.06] + [0.1] * ROTATING + [0.06] * SHARED)
    loadings = rng.normal(size=(channels, len(stds))) * stds
    strength = rng.gamma(3, 1 / 3, (channels, 1))  # a few stand out
    loadings[:, :TASK] *= strength
    loadings[:, SPEED] += 0.1  # most channels fire more during movement
    loadings[:, TASK] += 0.275  # and they all wax and wane together
    baseline_hz = rng.lognormal(math.log(52), 0.4, channels)
    further = rng.normal(size=(channels, FURTHER)) * stds[0] * strength
    further = drift(baseline_hz, further, array, day)[1]
    return ChannelTuning(*drift(baseline_hz, loadings, array, day), *dynamics, further)


def drift(baseline_hz: Floats, loadings: Floats, array: int, day: int) -> tuple[Floats, Floats]:
    """Move the channels' rates and tuning on to a later day.

    The array's posture in the tissue wanders, and on some days returns to an earlier day's. Each
    electrode also ages, which never recurs. Both turn its tuning toward other neurons', drawn
    from the same population, and scale its rate.

    There is a rate for each channel, and loadings are channels × features, going in and coming out.
    """
    if day == 0:
        return baseline_hz, loadings
    channels = len(baseline_hz)
    rng = np.random.default_rng([array, 3])
    by_posture = rng.normal(size=(2, channels, _IDEAL_POSTURES)) / math.sqrt(_IDEAL_POSTURES)
    usual = loadings.mean(axis=0)
    others = [(loadings - usual)[rng.permutation(channels)] for _ in range(2)]
    postures = [np.zeros(_IDEAL_POSTURES)]
    ageing = np.zeros((2, channels))
    kept = math.exp(-1 / _IDEAL_POSTURE_DAYS)
    for _ in range(day):
        onward = kept * postures[-1] + math.sqrt(1 - kept**2) * rng.normal(size=_IDEAL_POSTURES)
        earlier = postures[rng.integers(len(postures))]
        postures.append(earlier if rng.random() < _RECURRING_SHARE else onward)
        ageing += rng.normal(size=ageing.shape)
    turn, log_rate = by_posture @ postures[-1]
    tuning = loadings - usual
    for angle, other in zip((_POSTURE_TURN * turn, _AGEING_TURN * ageing[0]), others, strict=True):
        tuning = np.cos(angle)[:, None] * tuning + np.sin(angle)[:, None] * other
    scale = np.exp(_POSTURE_LOG_RATE * log_rate + _AGEING_LOG_RATE * ageing[1])
    return baseline_hz * scale, usual + tuning


class ArrayKind(NamedTuple):
    changing: float  # the mean share of the weights that is not lasting
    changing_rate: float = 0.95  # rates change far more than tuning does
    lasting_days: float = 730
    shared_by_contexts: float = 0.85  # assumed: no published figure was at hand
    kinematic: float = 1.0  # scales the tuning to velocity, speed and position


KINDS = {
    "typical": ArrayKind(0.5),
    "poor": ArrayKind(0.84),
    # The monkeys of Kao et al. and Sussillo et al. went on moving the arm under brain control.
    "stable": ArrayKind(0.12, 0.23, 3000, shared_by_contexts=0.98, kinematic=0.76),
}

_MEDIAN_HZ = 52.0  # of the baseline firing rates
_LOG_RATE = 0.4  # standard deviation of the log baseline rate, over channels
# Over channels, of the weights on velocity, speed, position, rotations and shared fluctuations.
_WEIGHT_STDS = np.array([0.06, 0.06, 0.11, 0.015, 0.015] + [0.042] * ROTATING + [0.1] * SHARED)
_LOG_STRENGTH = 0.6  # a few channels are strongly tuned, and many weakly
_FAVOURED = 0.55  # the mean weight on velocity, in stds: an array has a favoured direction
_SPEED_MEAN = 0.1  # the mean weight on speed
_COMMON_GAIN = 0.28  # the mean weight on the first shared fluctuation

_POSTURE_DAYS = 20  # time constant of the posture's wandering
_POSTURES = 8  # dimensions of the posture
_DAILY = 0.27  # the share of the change that belongs to one day
_RECURRING = 0.1  # the share of days that return to an earlier posture
_EVENNESS = 2.0  # of the change over the channels: some hardly change, and some wholly

_WANDER_LOG_RATE = 0.07  # standard deviation of the log rate's drift within a day
_WANDER_S = 1800.0  # time constant of that drift


class RealisticArray:
    """One day of an array. Its rates wander from where the day began, as `seed` has it."""

    def __init__(self, kind: str, channels: int, array: int, seed: int, day: int) -> None:
        rng = np.random.default_rng([array, 10])
        self._dynamics = draw_dynamics(rng)
        self._kind = KINDS[kind]
        strength = rng.lognormal(0, _LOG_STRENGTH, (channels, 1))
        self._stds = np.where(np.arange(len(_WEIGHT_STDS)) < TASK, strength, 1) * _WEIGHT_STDS
        self._stds[:, :KINEMATIC] *= self._kind.kinematic
        angle = rng.uniform(0, math.tau)
        self._mean = np.zeros_like(self._stds)
        self._mean[:, :2] = self._stds[:, :2] * _FAVOURED * [math.cos(angle), math.sin(angle)]
        self._mean[:, SPEED] = _SPEED_MEAN
        self._mean[:, TASK] = _COMMON_GAIN
        today = _on_day((1 + len(_WEIGHT_STDS) + 3 * TASK, channels), self._kind, array, day)
        self._baseline_hz = _MEDIAN_HZ * np.exp(_LOG_RATE * today[0])
        self._common = today[1 : -3 * TASK]
        self._by_context = np.split(today[-3 * TASK :], 3)
        further = _on_day((1 + 4 * FURTHER, channels), self._kind, array, day, 1)
        self._further = np.split(further[1:], 4)  # what the contexts share, and each one's own
        self._wander_rng = np.random.default_rng([seed, 11])
        self._wandered = np.zeros(channels)

    def tuning(self, assist: float | None) -> ChannelTuning:
        """The tuning while the hand moves (None), or from steering a cursor (0) to watching (1)."""
        weights = self._common.copy()
        weights[:TASK] = self._in_context(assist, weights[:TASK], *self._by_context)
        further = self._stds[:, :1] * self._in_context(assist, *self._further).T
        loadings = self._mean + self._stds * weights.T
        # Only a rotation's transient counts. Its steady part would put the counts behind the hand.
        loadings[:, :2] -= loadings[:, KINEMATIC:TASK] @ _steady_response(self._dynamics[0])
        return ChannelTuning(self._rates_hz(), loadings, *self._dynamics, further)

    def wander(self, seconds: float) -> Floats:
        """Let the baseline rates drift for this long, and return each channel's in Hz."""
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


def _on_day(shape: tuple[int, int], kind: ArrayKind, array: int, day: int, *stream: int) -> Floats:
    """Draw a day's unit Gaussians, values × channels. The first value is the log rate."""
    rng = np.random.default_rng([array, 12, *stream])
    channels = shape[1]
    # Turning at Cauchy rates, the channels decorrelate exponentially on average.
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
