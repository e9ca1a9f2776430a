"""Expectation maximisation for the latent linear system (Ghahramani and Hinton, 1996)."""

import numpy as np

from spikeloop.core.native import Floats
from spikeloop.core.progress import Progress
from .smoother import Smoothed, smooth
from .system import Observations, System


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
    means, starts = smoothed.means, observations.starts
    firsts, lasts = means[starts[:-1]], means[starts[1:] - 1]
    bins, segments = len(means), len(firsts)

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
