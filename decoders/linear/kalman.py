"""The kinematic-state Kalman filter of Kao et al. (2015), with offsets added.

x' = A x + w        x: position and velocity, standardised
y  = C x + mean + q     y: counts
"""

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import Floats
from spikeloop.core.progress import Progress
from ..base import Arrays, Decoder, Options
from ..data import Binned, float_chunks, known_rows, varies
from .steady_state import correlated_filter, correlated_without
from .steps import state_space_program


def fit(data: Binned, options: Options, progress: Progress) -> Arrays:
    """A and C of Kao et al. (2015), eqs. 9 and 10, by least squares, for `state_space_program`.

    The states are the kinematics that vary, less the position if `blend` is 1. The readout only
    takes them back to the recording's units.
    """
    kinematics, age = data.kinematics(), data.bins_since_break()
    known = known_rows(kinematics)
    pairs = np.flatnonzero(known[1:] & known[:-1] & (age[1:] > 0))
    if len(pairs) < 20:
        raise InputError(
            "too few consecutive bins have kinematics; lower --lead-ms, give more data, or "
            "import with --continuous if the trials follow without gaps"
        )
    center, scale = kinematics[known].mean(axis=0), kinematics[known].std(axis=0)
    moving = varies(kinematics[known])
    if options.blend == 1:  # unused, the position would still draw the velocity to the centre
        moving[: len(moving) // 2] = False
    states = (kinematics - center)[:, moving] / scale[moving]

    dynamics = np.linalg.lstsq(states[pairs], states[pairs + 1], rcond=1e-10)[0].T
    drift = states[pairs + 1] - states[pairs] @ dynamics.T
    state_noise = drift.T @ drift / len(pairs)
    progress("regression", 1, 2)

    used = data.informative_channels()
    counts = data.counts[known][:, used]
    loadings, mean, noise = fit_observations(states[known], counts, data.noise_floor)
    progress("regression", 2, 2)
    return {
        **correlated_filter(dynamics, state_noise, loadings, noise, mean, used, data.channels),
        "weights": np.diag(scale)[None, :, moving],
        "bias": np.zeros((1, len(center))),
        "offset": center,
        "lag_tap": np.zeros(1),
        "lag_weight": np.ones(1),
    }


def fit_observations(
    states: Floats, counts: Floats, noise_floor: float
) -> tuple[Floats, Floats, Floats]:
    """C, the mean and cov(q), for centred states.

    `states` is bins × states, and `counts` bins × channels. C is channels × states, and cov(q) is
    channels × channels, with no variance below `noise_floor`.
    """
    bins, channels = counts.shape
    mean = counts.mean(axis=0)
    xy, yy = np.zeros((states.shape[1], channels)), np.zeros((channels, channels))
    for rows, chunk in float_chunks(counts):
        chunk -= mean
        xy += states[rows].T @ chunk
        yy += chunk.T @ chunk
    loadings = np.linalg.lstsq(states.T @ states, xy, rcond=1e-10)[0].T
    noise = (yy - loadings @ xy) / bins
    # Shrinking toward the diagonal keeps cov(q) invertible with few bins or near-duplicates.
    variance = np.maximum(noise.diagonal(), noise_floor)
    noise *= 1 - np.clip(channels / bins, 1e-3, 1)
    np.fill_diagonal(noise, variance)
    return loadings, mean, noise


DECODER = Decoder(
    summary="Kalman filter whose state is the kinematics.",
    paper_bin_ms=15,
    options=Options,
    fit=fit,
    build=state_space_program,
    without=correlated_without,
    most_dims=MAX_DIMS,
)
