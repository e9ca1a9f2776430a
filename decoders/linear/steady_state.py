"""The steady-state Kalman filter of x' = A x + w, y = C x + mean + q.

The state x has `states` values, and y is the counts per bin. `dynamics` (A) and `state_noise`
(cov(w)) are states × states, `loadings` (C) is channels × states, and `mean` is each channel's.
"""

import numpy as np

from spikeloop.core.native import Floats, Ints
from ..base import Arrays

_MAX_CORRELATED = 1024  # beyond it, a channels × channels matrix would bloat the model file


def filter_arrays(
    dynamics: Floats, state_noise: Floats, loadings: Floats, weighted: Floats, mean: Floats
) -> Arrays:
    """The filter arrays of `steps.py`. `weighted` is Cᵀ cov(q)⁻¹, states × channels.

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
    """`filter_arrays` for a full cov(q) of the used channels, and what it takes to redo them.

    `loadings`, `mean` and `noise` (cov(q), used × used) cover only the channels that `used` lists.
    The result covers all `channels`, with no gain for the others.
    """
    precision = np.linalg.inv(noise)
    weighted = spread(precision @ loadings, used, channels).T
    loadings = spread(loadings, used, channels)
    mean = spread(mean, used, channels)
    steady = filter_arrays(dynamics, state_noise, loadings, weighted, mean)
    if channels > _MAX_CORRELATED:
        return steady
    precision = spread(spread(precision, used, channels).T, used, channels)
    system = {"dynamics": dynamics, "state_noise": state_noise, "loadings": loadings}
    return {**steady, **system, "precision": precision, "observed_mean": mean}


def correlated_without(arrays: Arrays, masked: Ints) -> Arrays | None:
    """The arrays of `correlated_filter`, redone with no gain for the `masked` channels.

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
    system = arrays["dynamics"], arrays["state_noise"], loadings
    return {**arrays, **filter_arrays(*system, weighted, arrays["observed_mean"])}


def spread(rows: Floats, used: Ints, channels: int) -> Floats:
    """From used × … to channels × …, with zeros for the channels that the fit left out."""
    whole = np.zeros((channels, *rows.shape[1:]))
    whole[used] = rows
    return whole


def _solve_riccati(dynamics: Floats, state_noise: Floats, information: Floats) -> Floats:
    """P = A (P⁻¹ + G)⁻¹ Aᵀ + W by doubling: round k stands for 2ᵏ steps of the filter.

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
