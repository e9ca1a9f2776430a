"""Expectation maximisation for the latent linear system (Ghahramani and Hinton, 1996).

It starts from factor analysis of the counts, and a regression for the dynamics.
"""

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.core.native import Floats
from spikeloop.core.progress import Progress
from ..data import covariance_of
from .smoother import Observations, Smoothed, System, smooth

# In single bins, spiking noise and crosstalk between electrodes hide the slow shared structure.
# EM then spends latent states on pairs of channels, and settles at a lower likelihood.
_WINDOW_NS = 200 * MS
_ROUNDS = 100


def initial_system(observations: Observations, states: int, bin_ns: int) -> System:
    """Factor analysis, as in Kao et al. (2015), but of windows of up to 200 ms, scaled to a bin."""
    longest = int(np.diff(observations.starts).max())
    most = min(longest // 4, len(observations.counts) // (20 * states))  # leave enough windows
    merged = max(1, min(round(_WINDOW_NS / bin_ns), most))
    windows = _merge_bins(observations, merged)
    follows = np.ones(len(windows.counts), bool)
    follows[windows.starts[:-1]] = False
    if follows.sum() < 5 * states:
        raise InputError(
            f"the recording has too few consecutive bins for {states} latent states; "
            "lower --states or give more data"
        )
    covariance = covariance_of(windows.counts, windows.mean)
    loadings, noise = factor_analysis(covariance, states, windows.least_noise)

    factors = windows.project(_posterior(loadings, noise)[0])
    later = np.flatnonzero(follows)
    dynamics = np.linalg.lstsq(factors[later - 1], factors[later], rcond=1e-10)[0].T
    dynamics = np.eye(states) + (dynamics - np.eye(states)) / merged
    state_noise = np.maximum(1 - (dynamics**2).sum(axis=1), 0.01 / merged)  # unit variance
    loadings = loadings / merged
    noise = np.maximum(observations.variance - (loadings**2).sum(axis=1), observations.least_noise)
    return System(dynamics, state_noise, loadings, noise, np.zeros(states), np.eye(states))


def factor_analysis(covariance: Floats, factors: int, least_noise: Floats) -> tuple[Floats, Floats]:
    """Loadings and private variances by EM, from the leading principal components.

    They give covariance ≈ L Lᵀ + diag(ψ). That is channels × channels, and L is channels × factors.
    ψ has a value for each channel, no less than its `least_noise`.
    """
    from scipy.linalg import eigh  # the daemon has no use for SciPy

    variance = covariance.diagonal()
    noise = np.maximum(variance, least_noise)
    scale = np.sqrt(noise)
    leading = (len(variance) - factors, len(variance) - 1)
    values, vectors = eigh(covariance / np.outer(scale, scale), subset_by_index=leading)
    loadings = scale[:, None] * vectors * np.sqrt(np.maximum(values - 1, 0.01))
    for _ in range(_ROUNDS):
        to_factors, uncertainty = _posterior(loadings, noise)
        cross = covariance @ to_factors.T
        loadings = np.linalg.solve(uncertainty + to_factors @ cross, cross.T).T
        noise = np.maximum(variance - (loadings * cross).sum(axis=1), least_noise)
    return loadings, noise


def _posterior(loadings: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """The map from counts to the factors' mean, and the factors' covariance."""
    weighted = loadings.T / noise
    uncertainty = np.asarray(np.linalg.inv(np.eye(len(weighted)) + weighted @ loadings), np.float64)
    return uncertainty @ weighted, uncertainty


def _merge_bins(observations: Observations, merged: int) -> Observations:
    if merged == 1:
        return observations
    parts = [
        segment[: len(segment) // merged * merged]
        .reshape(-1, merged, segment.shape[1])
        .sum(axis=1, dtype=np.float32)
        for segment in np.split(observations.counts, observations.starts[1:-1])
        if len(segment) >= merged
    ]
    starts = np.cumsum([0] + [len(part) for part in parts[:-1]])
    noise_floor = merged * observations.least_noise.min()
    return Observations.of(np.concatenate(parts), starts, noise_floor)


def run_em(
    system: System,
    observations: Observations,
    iterations: int,
    tolerance: float,
    progress: Progress,
) -> tuple[System, list[float]]:
    """The fitted system, and the log-likelihood before each iteration."""
    history: list[float] = []
    for done in range(1, iterations + 1):
        smoothed = smooth(system, observations)
        history.append(smoothed.log_likelihood)
        system = maximise(smoothed, observations)
        progress("EM", done, iterations)
        if done > 2 and history[-1] - history[-2] < tolerance * (history[-1] - history[0]):
            break
    progress("EM", iterations, iterations)
    return system, history


def maximise(smoothed: Smoothed, observations: Observations) -> System:
    """The M-step (Ghahramani and Hinton, 1996), with y the counts less their mean.

        dynamics = Σ E[sₜ₊₁ sₜᵀ] (Σ E[sₜ sₜᵀ])⁻¹        over pairs within a segment
        loadings = Σ yₜ E[sₜ]ᵀ (Σ E[sₜ sₜᵀ])⁻¹

    Each noise is the diagonal of what its regression leaves, with a floor.
    """
    means = smoothed.means
    starts = observations.starts
    firsts = means[starts[:-1]]
    lasts = means[starts[1:] - 1]
    bins = len(means)
    segments = len(firsts)

    second = smoothed.covariance + means.T @ means
    before = second - smoothed.last_covariance - lasts.T @ lasts
    after = second - smoothed.first_covariance - firsts.T @ firsts
    across_breaks = firsts[1:].T @ lasts[:-1]
    lagged = smoothed.lag_covariance + means[1:].T @ means[:-1] - across_breaks
    dynamics = _regress(lagged, before)
    state_noise = (after.diagonal() - (dynamics * lagged).sum(axis=1)) / max(bins - segments, 1)

    cross = observations.correlate(means)
    loadings = _regress(cross, second)
    noise = observations.variance - (loadings * cross).sum(axis=1) / bins

    first_mean = firsts.mean(axis=0)
    scatter = (firsts - first_mean).T @ (firsts - first_mean)
    return System(
        dynamics,
        np.maximum(state_noise, 1e-9 * second.diagonal() / bins),
        loadings,
        np.maximum(noise, observations.least_noise),
        first_mean,
        (smoothed.first_covariance + scatter) / segments,
    )


def _regress(cross: Floats, second: Floats) -> Floats:
    return np.ascontiguousarray(np.linalg.solve(second, cross.T).T, np.float64)
