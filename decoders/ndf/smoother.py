"""The E-step: Kalman smoothing of every segment at once.

Covariances depend only on the time since a segment began, and settle quickly. They are worked
out once, until they stop changing, and each bin then costs a few states × states products.
"""

from typing import NamedTuple

import numpy as np

from ...protocol.compiled import offline_kernel
from ...protocol.native import Floats, Ints
from ..linear import affine
from ..steady_state import corrected_covariance
from .system import Observations, System

_SETTLED = 1e-9


class Smoothed(NamedTuple):
    means: Floats  # bins × states
    covariance: Floats  # Σ cov(s_t) over all bins
    first_covariance: Floats  # the part of that sum from bins that start a segment
    last_covariance: Floats  # and from bins that end one
    lag_covariance: Floats  # Σ cov(s_t+1, s_t)
    log_likelihood: float


class _Schedule(NamedTuple):
    """By bins since a segment began; the last entry holds from then on."""

    predicted: Floats
    corrected: Floats
    smoother_gain: Floats


def smooth(system: System, observations: Observations) -> Smoothed:
    weighted = system.loadings.T / system.noise
    information = weighted @ system.loadings
    lengths = np.diff(observations.starts)
    schedule = _covariance_schedule(system, information, int(lengths.max()))

    means = observations.project(weighted)
    explained = _smooth_means(
        np.ascontiguousarray(system.dynamics),
        information,
        schedule.corrected,
        schedule.smoother_gain,
        system.first_mean,
        observations.starts,
        means,
    )
    # running[t] is the number of segments that have a bin t.
    running = np.cumsum(np.bincount(lengths)[::-1])[::-1][1:].copy()
    uses = np.bincount(np.minimum(np.arange(len(running)), len(schedule.predicted) - 1), running)
    log_determinants = np.linalg.slogdet(
        np.eye(len(information)) + schedule.predicted @ information
    )
    per_bin = (np.log(2 * np.pi * system.noise) + observations.variance / system.noise).sum()
    surprise = len(means) * per_bin - explained + uses @ log_determinants[1][: len(uses)]
    covariance, first, last, lag = _sum_covariances(schedule, running)
    return Smoothed(means, covariance, first, last, lag, float(-surprise / 2))


def _covariance_schedule(system: System, information: Floats, longest: int) -> _Schedule:
    dynamics, state_noise = system.dynamics, np.diag(system.state_noise)
    predicted, corrected = [system.first_covariance], []
    for _ in range(longest):
        corrected.append(corrected_covariance(predicted[-1], information))
        predicted.append(dynamics @ corrected[-1] @ dynamics.T + state_noise)
        if _settled(predicted[-1], predicted[-2]):
            break
    gains = np.linalg.solve(np.array(predicted[1:]), dynamics @ np.array(corrected))
    return _Schedule(np.array(predicted[:-1]), np.array(corrected), gains.transpose(0, 2, 1).copy())


def _settled(new: Floats, old: Floats) -> bool:
    return bool(np.abs(new - old).max() <= _SETTLED * np.abs(new).max())


def _sum_covariances(schedule: _Schedule, running: Ints) -> tuple[Floats, Floats, Floats, Floats]:
    """The backward recursion is linear, so it can run on the sum over segments."""
    predicted, corrected, gains = schedule
    settled_at = len(predicted) - 1
    total, last, lag, later = np.zeros((4, *predicted.shape[1:]))
    t, continuing = len(running) - 1, 0
    while t >= 0:
        now, following = min(t, settled_at), min(t + 1, settled_at)
        news = later - continuing * predicted[following]
        here = running[t] * corrected[now] + gains[now] @ news @ gains[now].T
        repeats = 1
        if t > settled_at and running[t] == continuing and _settled(here, later):
            # Nothing changes until another segment joins in or the start draws near.
            repeats = t + 1 - max(settled_at, np.searchsorted(-running, -continuing).item())
        total += repeats * here
        lag += repeats * later @ gains[now].T
        last += (running[t] - continuing) * corrected[now]
        later, continuing, t = here, running[t], t - repeats
    return total, later, last, lag


@offline_kernel
def _smooth_means(
    dynamics: Floats,
    information: Floats,
    corrected: Floats,
    gains: Floats,
    first_mean: Floats,
    starts: Ints,
    means: Floats,
) -> float:
    """Turn rows of Cᵀ R⁻¹ y into smoothed means. Returns Σ (yᵀ R⁻¹ y - eᵀ S⁻¹ e)."""
    states, settled_at = len(dynamics), len(corrected) - 1
    zeros, residual, forgotten = np.zeros(states), np.empty(states), -information
    predictions = np.empty(((starts[1:] - starts[:-1]).max(), states))
    explained = 0.0
    for segment in range(len(starts) - 1):
        rows = means[starts[segment] : starts[segment + 1]]
        predictions[0] = first_mean
        for t in range(len(rows)):
            row, prediction = rows[t], predictions[t]
            if t:
                affine(dynamics, rows[t - 1], zeros, prediction)
            affine(forgotten, prediction, row, residual)
            for i in range(states):
                explained += prediction[i] * row[i]
            affine(corrected[min(t, settled_at)], residual, prediction, row)
            for i in range(states):
                explained += residual[i] * row[i]
        for t in range(len(rows) - 2, -1, -1):
            for i in range(states):
                residual[i] = rows[t + 1, i] - predictions[t + 1, i]
            affine(gains[min(t, settled_at)], residual, rows[t], rows[t])
    return explained
