"""The `ideal` array: evenly and strongly tuned, and slow to change. Its sizes are assumed.

Stored models depend on every draw here.
"""

import math

import numpy as np

from spikeloop.core.native import Floats
from .tuning import FURTHER, ROTATING, SHARED, SPEED, TASK, ChannelTuning, draw_dynamics

_POSTURES = 3
_POSTURE_DAYS = 30
_RECURRING_SHARE = 0.15
# Per standard deviation of posture.
_POSTURE_TURN = 0.5
_POSTURE_LOG_RATE = 0.25
# Per square root of days.
_AGEING_TURN = 0.025
_AGEING_LOG_RATE = 0.01


def ideal_tuning(channels: int, array: int, day: int) -> ChannelTuning:
    rng = np.random.default_rng([array, 0])
    dynamics = draw_dynamics(rng)
    spread = np.array([0.2, 0.2, 0.12, 0.06, 0.06] + [0.1] * ROTATING + [0.06] * SHARED)
    loadings = rng.normal(size=(channels, len(spread))) * spread
    strength = rng.gamma(3, 1 / 3, (channels, 1))  # a few stand out
    loadings[:, :TASK] *= strength
    loadings[:, SPEED] += 0.1  # most channels fire more during movement
    loadings[:, TASK] += 0.275  # and they all wax and wane together
    baseline_hz = rng.lognormal(math.log(52), 0.4, channels)
    further = rng.normal(size=(channels, FURTHER)) * spread[0] * strength
    further = drift(baseline_hz, further, array, day)[1]
    return ChannelTuning(*drift(baseline_hz, loadings, array, day), *dynamics, further)


def drift(baseline_hz: Floats, loadings: Floats, array: int, day: int) -> tuple[Floats, Floats]:
    """The channels' rates and tuning on a later day.

    The array's posture in the tissue wanders, and on some days returns to an earlier day's. Each
    electrode also ages, which never recurs. Both turn its tuning toward other neurons', drawn
    from the same population, and scale its rate.

    There is a rate for each channel, and loadings are channels × features, going in and coming out.
    """
    if day == 0:
        return baseline_hz, loadings
    channels = len(baseline_hz)
    rng = np.random.default_rng([array, 3])
    by_posture = rng.normal(size=(2, channels, _POSTURES)) / math.sqrt(_POSTURES)
    usual = loadings.mean(axis=0)
    others = [(loadings - usual)[rng.permutation(channels)] for _ in range(2)]
    postures = [np.zeros(_POSTURES)]
    ageing = np.zeros((2, channels))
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
