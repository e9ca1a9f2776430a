"""A simulated motor cortex during cycling, after the account of Schroeder, Perkins et al.

Each channel's rate is the exponential of a random mixture of: a shift while moving; a rotation
with the pedal, in planes that differ but overlap between the directions, with a second
harmonic; a transient at the start of each direction; weak tuning to speed and to the hand; and
slow noise, within those dimensions and outside them. Crossings are Poisson, on a 30 kHz clock.

The paper has no turning. A linear tuning to the intended turn rate is made up here.
"""

import math

import numpy as np

from spikeloop.core.limits import SECOND
from spikeloop.core.native import Floats
from spikeloop.protocol.signals import Crossings
from .reaching import TICKS_PER_S
from .tuning import STEP_NS, STEP_S

_MEDIAN_HZ = 25.0  # of the baseline firing rates
_MAX_RATE_HZ = 400.0  # of any channel's firing
_FULL_HZ = 0.5  # the pedalling speed that engages the cortex fully
_USUAL_HZ = 2.0  # the pedalling speed to which the kinematic tuning is scaled

# The standard deviation over channels of each latent's effect on the log rate.
_MOVING = 0.3
_ROTATION = 0.2
_HARMONIC = 0.06
_ONSET = 0.2
_KINEMATIC = 0.04
_SHARED = 0.06
_TASK_STDS = [_MOVING] + 4 * [_ROTATION] + 4 * [_HARMONIC] + 2 * [_ONSET] + 3 * [_KINEMATIC]
_TASK = len(_TASK_STDS)  # how many latents follow the task
_SHARED_DECAY_S = (0.08, 0.15, 0.3, 1.0)
_COMMON_GAIN = 0.1  # added to every channel's weight on the first shared latent
_TURNING = 0.1  # standard deviation of the weights on the turn rate, per rad/s
_OVERLAP = 0.6  # the cosine between a forward dimension and its backward partner
_WANDER = 0.08  # standard deviation of the noise within the task's dimensions
_WANDER_S = 0.2  # time constant of that noise

# Time constants of the envelopes: moving; each rotation; each onset's rise; each onset's fall.
_ENVELOPE_SHARE = 1 - np.exp(-STEP_S / np.array([0.04, 0.15, 0.15, 0.05, 0.05, 0.4, 0.4]))
_NOISE_DECAY = np.exp(-STEP_S / np.array(_TASK * [_WANDER_S] + list(_SHARED_DECAY_S)))
_NOISE_STEP = np.sqrt(1 - _NOISE_DECAY**2) * (_TASK * [_WANDER] + len(_SHARED_DECAY_S) * [1])


class CyclingCortex:
    """The cortex of a pedalling subject. `array` seeds the tuning, and `seed` the noise."""

    def __init__(self, channels: int, array: int = 0, seed: int = 0) -> None:
        self.channels = channels
        rng = np.random.default_rng([array, 5])
        self._baseline_hz = rng.lognormal(math.log(_MEDIAN_HZ), 0.4, channels)
        self._loadings = _draw_loadings(channels, rng)
        self._turning = rng.normal(0, _TURNING, channels)
        # A stream for each use, so that the crossings do not depend on how steps are batched.
        self._noise_rng, self._count_rng, self._tick_rng = np.random.default_rng([seed, 6]).spawn(3)
        self._envelopes = np.zeros(len(_ENVELOPE_SHARE))
        self._noise = np.zeros(len(_NOISE_DECAY))
        self._steps = 0

    def set_assist(self, assist: float | None) -> None:
        """Change nothing, since the cyclist pedals under a decoder too."""

    def fire(self, pedal: Floats, effort: Floats) -> Crossings:
        """Fire the crossings of the next 5 ms steps, in time order.

        `pedal` is steps × 2: the cosine and sine of the intended angle. `effort` is steps × 2 or 3:
        the intended velocity in Hz; the direction in which the subject means to pedal (±1), or 0 to
        rest; and the intended turn rate, in rad/s.
        """
        log_rates = self._latents(pedal, effort[:, :2]) @ self._loadings
        if effort.shape[1] > 2:
            log_rates += np.clip(effort[:, 2:3], -10, 10) * self._turning
        rates_hz = self._baseline_hz * np.exp(log_rates)
        counts = self._count_rng.poisson(np.minimum(rates_hz, _MAX_RATE_HZ) * STEP_S).ravel()
        step, channel = np.divmod(np.repeat(np.arange(counts.size), counts), self.channels)
        within = (self._tick_rng.random(len(step)) * TICKS_PER_S * STEP_S).astype(np.int64)
        t_ns = (self._steps + step) * STEP_NS + within * SECOND // TICKS_PER_S
        self._steps += len(pedal)
        order = np.argsort(t_ns, kind="stable")
        return Crossings.of(t_ns[order], channel[order])

    def _latents(self, pedal: Floats, effort: Floats) -> Floats:
        velocity_hz, drive = np.clip(effort, (-10, -1), (10, 1)).T
        turning = np.tanh(np.maximum([velocity_hz, -velocity_hz], 0) / _FULL_HZ)
        intending = np.maximum([drive, -drive], 0)
        moving = np.maximum(turning, intending).max(axis=0)
        envelopes = np.vstack([moving, turning, intending, intending]).T
        noise = self._noise_rng.normal(size=(len(pedal), len(_NOISE_STEP))) * _NOISE_STEP
        for step in range(len(pedal)):
            self._envelopes += (envelopes[step] - self._envelopes) * _ENVELOPE_SHARE
            self._noise = _NOISE_DECAY * self._noise + noise[step]
            envelopes[step] = self._envelopes
            noise[step] = self._noise
        engaged, rotating, rising, falling = np.hsplit(envelopes, [1, 3, 5])
        angle = np.clip(pedal[:, :1], -1, 1) + 1j * np.clip(pedal[:, 1:], -1, 1)
        pace = velocity_hz[:, None] / _USUAL_HZ
        noise[:, :_TASK] += np.hstack(
            [
                engaged,
                _columns(rotating * angle),
                _columns(rotating * angle**2),
                np.maximum(rising - falling, 0),
                np.abs(pace),
                _columns(1j * pace * angle),  # the hand's velocity
            ]
        )
        return np.asarray(noise)


def _columns(values: Floats) -> Floats:
    """Split each complex column into two real ones."""
    return np.ascontiguousarray(values).view(np.float64)


def _draw_loadings(channels: int, rng: np.random.Generator) -> Floats:
    stds = np.array(_TASK_STDS + len(_SHARED_DECAY_S) * [_SHARED])
    loadings = rng.normal(size=(len(stds), channels))
    for forward, backward in ((1, 3), (2, 4), (9, 10)):  # the planes, and the onsets
        own = math.sqrt(1 - _OVERLAP**2) * loadings[backward]
        loadings[backward] = _OVERLAP * loadings[forward] + own
    loadings *= stds[:, None]
    loadings[:_TASK] *= rng.gamma(6, 1 / 6, channels)  # a few channels stand out
    loadings[_TASK] += _COMMON_GAIN  # and they all wax and wane together
    return loadings
