"""The steady-state Kalman filter, and the kinematic-state decoder of Kao et al. (2015) built on it.

    x' = A x + w            x: the state; in this decoder, position and velocity, standardised
    y  = C x + mean + q     y: counts per bin, with an offset added to the paper's model

The state has `states` values. `dynamics` (A) and `state_noise` (cov(w)) are states × states,
`loadings` (C) is channels × states, and `mean` is each channel's.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_DIMS, MS
from spikeloop.core.native import Floats, Ints
from spikeloop.core.progress import Progress
from ..base import Arrays, Decoder, Options
from ..data import Binned, finite_rows, float_chunks, varies
from .encoding import WINDOW_MS, Noise, window_means
from .steps import state_space_program

_MAX_FULL_CHANNELS = 1024  # with more, a channels × channels matrix would bloat the model file
_MAX_GAP_S = 0.16  # a gap in the kinematics up to this long counts as one step
_MIN_STEPS = 20  # pairs of consecutive states that a fit of the dynamics needs


def filter_arrays(
    dynamics: Floats, state_noise: Floats, loadings: Floats, weighted: Floats, mean: Floats
) -> Arrays:
    """Compute the filter arrays of `steps.py`. `weighted` is Cᵀ cov(q)⁻¹, states × channels.

    With P the settled covariance of the prediction, as in Kao et al. (2015):

        gain = (I + P Cᵀ cov(q)⁻¹ C)⁻¹ P Cᵀ cov(q)⁻¹
        transition = A - gain · C A,  drive = -gain · mean

    Everything is in information form, so no channels × channels matrix appears.
    """
    information = weighted @ loadings
    predicted = _solve_riccati(dynamics, state_noise, information)
    corrected = np.linalg.solve(np.eye(len(predicted)) + predicted @ information, predicted)
    gain = corrected @ weighted
    transition = dynamics - gain @ loadings @ dynamics
    return {"transition": transition, "gain": gain, "drive": -gain @ mean}


def correlated_filter(
    dynamics: Floats,
    state_noise: Floats,
    loadings: Floats,
    noise: Floats,
    mean: Floats,
    used: Ints,
    channels: int,
) -> Arrays:
    """Compute `filter_arrays` for a full cov(q), and keep what it takes to redo them.

    `loadings`, `mean` and `noise` (cov(q), used × used) cover only the channels that `used` lists.
    The result covers all `channels`, with no gain for the others.
    """
    precision = np.linalg.inv(noise)
    weighted = expand_channels(precision @ loadings, used, channels).T
    loadings = expand_channels(loadings, used, channels)
    mean = expand_channels(mean, used, channels)
    steady = filter_arrays(dynamics, state_noise, loadings, weighted, mean)
    if channels > _MAX_FULL_CHANNELS:
        return steady
    precision = expand_channels(expand_channels(precision, used, channels).T, used, channels)
    system = {"dynamics": dynamics, "state_noise": state_noise, "loadings": loadings}
    return {**steady, **system, "precision": precision, "observed_mean": mean}


def correlated_without(arrays: Arrays, masked: Ints) -> Arrays | None:
    """Redo the arrays of `correlated_filter` with no gain for the `masked` channels.

    The inverse of the remaining channels' cov(q) is a Schur complement of the precision. None if
    there were too many channels for the precision to be kept.
    """
    if "precision" not in arrays:
        return None
    precision = arrays["precision"]
    loadings = arrays["loadings"]
    masked = masked[precision[masked, masked] > 0]  # the fit had left the others out
    weighted = loadings.T @ precision
    through = np.linalg.solve(precision[np.ix_(masked, masked)], precision[masked])
    weighted -= weighted[:, masked] @ through
    weighted[:, masked] = 0
    mean = arrays["observed_mean"]
    steady = filter_arrays(arrays["dynamics"], arrays["state_noise"], loadings, weighted, mean)
    return {**arrays, **steady}


def expand_channels(rows: Floats, used: Ints, channels: int) -> Floats:
    """Expand used × … to channels × …, with zeros for the channels that the fit left out."""
    expanded = np.zeros((channels, *rows.shape[1:]))
    expanded[used] = rows
    return expanded


def _solve_riccati(dynamics: Floats, state_noise: Floats, information: Floats) -> Floats:
    """Solve P = A (P⁻¹ + G)⁻¹ Aᵀ + W by doubling: round k stands for 2ᵏ steps of the filter.

    Unlike a Schur solver, this does not fail on the near-singular W of smooth kinematics.
    """
    a = dynamics.T
    g = information
    p = state_noise
    for _ in range(40):
        t = np.linalg.inv(np.eye(len(a)) + g @ p)
        growth = a.T @ p @ t @ a
        a, g, p = a @ t @ a, g + a @ t @ g @ a.T, p + growth
        if np.abs(growth).max() <= 1e-14 * np.abs(p).max():
            break
    return np.asarray((p + p.T) / 2)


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
    """Fit A and C of Kao et al. (2015), eqs. 9 and 10, by least squares.

    The states are the kinematics that vary, less the position if `blend` is 1. The readout of
    `state_space_program` only takes them back to the recording's units.
    """
    kinematics = data.kinematics()
    known = finite_rows(kinematics)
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
    """Fit A and cov(w), each states × states, to `states` of bins × states, NaN where unknown.

    A short gap counts as one step. The intention is unknown just when it turns to a new target,
    and a filter that had never seen it turn would be slow to follow.
    """
    rows = np.flatnonzero(finite_rows(states))
    follows = np.diff(rows) <= max(_MAX_GAP_S / data.bin_s, 1)
    follows &= np.diff(data.segment[rows]) == 0
    before = states[rows[:-1][follows]]
    after = states[rows[1:][follows]]
    if len(before) < _MIN_STEPS:
        raise InputError(
            "too few consecutive bins have kinematics; lower --lead-ms, give more data, or "
            "import with --continuous if the trials follow without gaps"
        )
    dynamics = np.linalg.lstsq(before, after, rcond=1e-10)[0].T
    innovations = after - before @ dynamics.T
    return dynamics, options.state_noise * innovations.T @ innovations / len(innovations)


def fit_observations(
    states: Floats, counts: Floats, data: Binned, noise_ms: float
) -> tuple[Floats, Floats, Floats]:
    """Fit C, the mean and cov(q), for centred states.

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
