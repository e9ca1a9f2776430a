"""The kinematic-state Kalman filter of Kao et al. (2015), with offsets added.

x' = A x + w        x: position and velocity, standardised
y  = C x + mean + q     y: counts
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_DIMS, MS
from spikeloop.core.native import Floats
from spikeloop.core.progress import Progress
from ..base import Arrays, Decoder, Options
from ..data import Binned, float_chunks, known_rows, varies
from .encoding import WINDOW_MS, Noise, window_means
from .steady_state import correlated_filter, correlated_without
from .steps import state_space_program

_LONGEST_GAP_S = 0.16
_MIN_STEPS = 20


class KalmanOptions(Options):
    for_control: ClassVar[Mapping[str, Any]] = {
        **Options.for_control,
        "noise_ms": WINDOW_MS,
        "state_noise": 16,  # the filter that errs least offline is too slow to steer with
    }

    noise_ms: float = Field(
        default=0,
        ge=0,
        le=1000,
        description="Take the noise over this long, as a few shared factors. 0 is bin by bin.",
    )
    state_noise: float = Field(
        default=1, gt=0, le=1e4, description="Times the fitted state noise. More smooths less."
    )


def fit(data: Binned, options: KalmanOptions, progress: Progress) -> Arrays:
    """A and C of Kao et al. (2015), eqs. 9 and 10, by least squares, for `state_space_program`.

    The states are the kinematics that vary, less the position if `blend` is 1. The readout only
    takes them back to the recording's units.
    """
    kinematics = data.kinematics()
    known = known_rows(kinematics)
    center = kinematics[known].mean(axis=0)
    scale = kinematics[known].std(axis=0)
    moving = varies(kinematics[known])
    if options.blend == 1:  # unused, the position would still draw the velocity to the centre
        moving[: len(moving) // 2] = False
    states = (kinematics - center)[:, moving] / scale[moving]
    states[~known] = np.nan

    dynamics, state_noise = fit_dynamics(states, data, options)
    progress("regression", 1, 2)

    used = data.informative_channels()
    counts = data.counts[known][:, used]
    loadings, mean, noise = fit_observations(states[known], counts, data, options.noise_ms)
    progress("regression", 2, 2)
    return {
        **correlated_filter(dynamics, state_noise, loadings, noise, mean, used, data.channels),
        "weights": np.diag(scale)[None, :, moving],
        "bias": np.zeros((1, len(center))),
        "offset": center,
        "lag_tap": np.zeros(1),
        "lag_weight": np.ones(1),
    }


def fit_dynamics(states: Floats, data: Binned, options: KalmanOptions) -> tuple[Floats, Floats]:
    """A and cov(w), each states × states, from `states` of bins × states, NaN where unknown.

    A short gap counts as one step. The intention is unknown just when it turns to a new target,
    and a filter that had never seen it turn would be slow to follow.
    """
    rows = np.flatnonzero(known_rows(states))
    follows = np.diff(rows) <= max(_LONGEST_GAP_S / data.bin_s, 1)
    follows &= np.diff(data.segment[rows]) == 0
    before = states[rows[:-1][follows]]
    after = states[rows[1:][follows]]
    if len(before) < _MIN_STEPS:
        raise InputError(
            "too few consecutive bins have kinematics; lower --lead-ms, give more data, or "
            "import with --continuous if the trials follow without gaps"
        )
    dynamics = np.linalg.lstsq(before, after, rcond=1e-10)[0].T
    drift = after - before @ dynamics.T
    return dynamics, options.state_noise * drift.T @ drift / len(drift)


def fit_observations(
    states: Floats, counts: Floats, data: Binned, noise_ms: float
) -> tuple[Floats, Floats, Floats]:
    """C, the mean and cov(q), for centred states.

    `states` is bins × states, and `counts` bins × channels. C is channels × states, and cov(q) is
    channels × channels, with no variance below the `noise_floor` of `data`.
    """
    bins, channels = counts.shape
    mean = counts.mean(axis=0)
    xy = np.zeros((states.shape[1], channels))
    yy = np.zeros((channels, channels))
    for rows, chunk in float_chunks(counts):
        chunk -= mean
        xy += states[rows].T @ chunk
        yy += chunk.T @ chunk
    loadings = np.linalg.lstsq(states.T @ states, xy, rcond=1e-10)[0].T
    if noise_ms:
        width = min(max(round(noise_ms * MS / data.bin_ns), 1), bins)
        residuals = window_means(counts, width) - mean - window_means(states, width) @ loadings.T
        return loadings, mean, width * Noise.of(residuals, data.noise_floor / width).covariance()
    noise = (yy - loadings @ xy) / bins
    # Shrinking toward the diagonal keeps cov(q) invertible with few bins or near-duplicates.
    variance = np.maximum(noise.diagonal(), data.noise_floor)
    noise *= 1 - np.clip(channels / bins, 1e-3, 1)
    np.fill_diagonal(noise, variance)
    return loadings, mean, noise


DECODER = Decoder(
    summary="Kalman filter whose state is the kinematics.",
    paper_bin_ms=15,
    options=KalmanOptions,
    fit=fit,
    build=state_space_program,
    without=correlated_without,
    most_dims=MAX_DIMS,
)
