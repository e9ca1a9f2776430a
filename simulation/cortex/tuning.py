"""What drives a simulated channel: the features of a reach, and each channel's weights on them.

The features are velocity, speed and position; three damped rotations that movement excites; and
slow fluctuations that channels share. Further ones, which only some tasks use, are an attempted
click and the velocities of depth and grip.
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
KINEMATIC = 5
ROTATING = 2 * len(_ROTATIONS_HZ)
SHARED = len(_SHARED_DECAY_S)
SPEED = 2  # its place among the features
TASK = KINEMATIC + ROTATING  # how many features follow the task
FURTHER = 3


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
    """The dynamics, latents × features, and each latent's noise, for one 5 ms step."""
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
