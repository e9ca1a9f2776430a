"""The steady-state Kalman filter of x' = A x + w, y = C x + mean + q."""

import numpy as np

from ..protocol.native import Floats, Ints
from .base import Arrays


def filter_arrays(
    dynamics: Floats, state_noise: Floats, loadings: Floats, weighted: Floats, mean: Floats
) -> Arrays:
    """The filter arrays of `linear.py`, given A, cov(w), C, Cᵀ cov(q)⁻¹ and the mean counts.

    Everything is in information form, so no channels × channels matrix appears.
    """
    information = weighted @ loadings
    predicted = _solve_riccati(dynamics, state_noise, information)
    corrected = np.linalg.solve(np.eye(len(predicted)) + predicted @ information, predicted)
    gain = corrected @ weighted
    transition = dynamics - gain @ loadings @ dynamics
    return {"transition": transition, "gain": gain, "drive": -gain @ mean}


def spread(rows: Floats, used: Ints, channels: int) -> Floats:
    """One row per channel, with zeros for the channels that the fit left out."""
    whole = np.zeros((channels, *rows.shape[1:]))
    whole[used] = rows
    return whole


def _solve_riccati(dynamics: Floats, state_noise: Floats, information: Floats) -> Floats:
    """P = A (P⁻¹ + G)⁻¹ Aᵀ + W by doubling: round k stands for 2ᵏ steps of the filter.

    Unlike a Schur solver, this does not fail on the near-singular W of smooth kinematics.
    """
    a, g, p = dynamics.T, information, state_noise
    for _ in range(40):
        t = np.linalg.inv(np.eye(len(a)) + g @ p)
        growth = a.T @ p @ t @ a
        a, g, p = a @ t @ a, g + a @ t @ g @ a.T, p + growth
        if np.abs(growth).max() <= 1e-14 * np.abs(p).max():
            break
    return np.asarray((p + p.T) / 2)
