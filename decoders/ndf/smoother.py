"""The E-step: Kalman smoothing in information form, a few states × states products per bin."""

from typing import NamedTuple

import numpy as np

from spikeloop.core.compiled import offline_kernel
from spikeloop.core.native import Floats, Ints
from ..pipeline.affine import affine
from .covariances import filter_schedule, sum_smoothed
from .system import Observations, System


class Smoothed(NamedTuple):
    means: Floats  # bins × states
    covariance: Floats  # Σ cov(s_t) over all bins: states × states, as are the next three
    first_covariance: Floats  # the part of that sum from bins that start a segment
    last_covariance: Floats  # and from bins that end one
    lag_covariance: Floats  # Σ cov(s_t+1, s_t)
    log_likelihood: float  # of all the counts, in nats


def smooth(system: System, observations: Observations) -> Smoothed:
    """Each bin's state given all the counts of its segment, by a pass forward and one back.

    As in Kao et al. (2015), the covariances count as constant once they have settled.
    """
    weighted = system.loadings.T / system.noise
    information = weighted @ system.loadings
    lengths = np.diff(observations.starts)
    dynamics = np.ascontiguousarray(system.dynamics)
    schedule = filter_schedule(
        dynamics, system.state_noise, information, system.first_covariance, int(lengths.max())
    )

    means = observations.project(weighted)
    explained = _smooth_means(
        dynamics,
        information,
        schedule.corrected,
        schedule.smoother_gain,
        system.first_mean,
        observations.starts,
        means,
    )
    # running[t] is the number of segments that have a bin t.
    running = np.cumsum(np.bincount(lengths)[::-1])[::-1][1:].copy()
    steps = np.minimum(np.arange(len(running)), len(schedule.predicted) - 1)
    per_bin = (np.log(2 * np.pi * system.noise) + observations.variance / system.noise).sum()
    surprise = len(means) * per_bin - explained + (running * schedule.log_determinant[steps]).sum()
    covariance, first, last, lag = sum_smoothed(schedule, running)
    return Smoothed(means, covariance, first, last, lag, float(-surprise / 2))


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
