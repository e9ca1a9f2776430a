"""The forward and backward planes, and the Kalman filter of the state within them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from spikeloop.core.native import Floats
from ..linear.steady_state import filter_arrays
from .alignment import Aligned, Average, average, sampled
from .features import ROTATING
from .rates import Rates, solve_noise


class Planes(NamedTuple):
    basis: Floats  # channels × 4, orthonormal
    captured: Floats  # each plane's share of the variance of its own direction's average
    paths: list[Floats]  # each direction's average, points × 4, as the filter's state sees it
    gain: Floats  # 4 × channels
    transition: Floats  # 4 × 4


def fit_planes(directions: Sequence[Sequence[Aligned]], rates: Rates, floor: Floats) -> Planes:
    """From the forward and the backward bouts. `floor` is each channel's least variance.

    The filter is the steady state of xₜ = A xₜ₋₁ + q, yₜ = basis · xₜ + r (Schroeder, Perkins et
    al.), in steps of one bin. y is `rates.fast`, on whose scale `floor` is too.
    """
    averages = [average(aligned, rates, rates.fast) for aligned in directions]
    covariances = [np.cov(one.values.T) for one in averages]
    basis = plane_basis(*covariances)
    paths = [Average(one.cycles, one.values @ basis) for one in averages]

    bouts = [(one, path) for some, path in zip(directions, paths, strict=True) for one in some]
    states = [path.at(one.cycles[path.covers(one.cycles)]) for one, path in bouts]

    def residuals() -> Iterator[Floats]:
        for one, path in bouts:
            samples, cycles = sampled(one, rates)
            inside = path.covers(cycles)
            yield rates.fast[samples[inside]] - path.at(cycles[inside]) @ basis.T

    old, new = np.vstack([each[:-1] for each in states]), np.vstack([each[1:] for each in states])
    dynamics = np.linalg.lstsq(old, new)[0].T
    state_noise = np.cov((new - old @ dynamics.T).T)
    weighted = solve_noise(residuals(), basis, floor).T
    steady = filter_arrays(dynamics, state_noise, basis, weighted, np.zeros(len(basis)))

    own = [slice(0, 2), slice(2, ROTATING)]
    upright = block_diag(*(_upright(p.values[:, d]) for p, d in zip(paths, own, strict=True)))
    captured = [
        np.trace(basis[:, dims].T @ covariance @ basis[:, dims]) / np.trace(covariance)
        for covariance, dims in zip(covariances, own, strict=True)
    ]
    return Planes(
        basis,
        np.array(captured),
        [path.values @ upright.T for path in paths],
        upright @ steady["gain"],
        upright @ steady["transition"] @ np.linalg.inv(upright),
    )


def plane_basis(forward: Floats, backward: Floats) -> Floats:
    """The planes that maximise and minimise tr(Wᵀ Σf W) - tr(Wᵀ Σb W).

    From the covariances Σf and Σb of each direction's average, channels × channels. The result is
    channels × 4, the forward plane first. The cost is that of Schroeder, Perkins et al.
    """
    return np.asarray(np.linalg.eigh(forward - backward)[1][:, [-1, -2, 0, 1]])


def _upright(path: Floats) -> Floats:
    """The map that makes an elliptical path a unit circle, run anticlockwise.

    The phase then advances evenly and forward. Angular momentum only changes by a factor.
    """
    variances, axes = np.linalg.eigh(np.cov(path.T))
    rounding = (axes / np.sqrt(2 * np.maximum(variances, 1e-6 * variances[-1] + 1e-100))).T
    x, y = rounding @ path.T
    clockwise = (x[:-1] * y[1:] - x[1:] * y[:-1]).sum() < 0
    return np.asarray(rounding[::-1] if clockwise else rounding)
