"""The latent linear system, and its Kalman smoother: the E-step.

The smoother is in information form, with a few states × states products per bin. Its covariances
depend only on the time since a segment began, and they settle. So they are worked out once for
every segment, until they stop changing, rather than for each bin.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import offline_kernel
from spikeloop.core.native import Floats, Ints
from ..data import float_chunks
from ..pipeline.program import affine

# Stops a latent state from claiming to be one channel, or a pair of near-duplicates, exactly.
_MIN_PRIVATE_SHARE = 0.01

_SETTLED = 1e-6  # the relative change below which a covariance counts as constant


class System(NamedTuple):
    """s' = dynamics · s + n and y = loadings · s + mean + r, with diagonal noise.

    These are eqs. 7 and 8 of Kao et al. (2015), with the mean added. y is in counts per bin.
    """

    dynamics: Floats  # states × states
    state_noise: Floats  # states: the variances of n
    loadings: Floats  # channels × states
    noise: Floats  # channels: the variances of r
    first_mean: Floats  # states: the mean of s where a segment starts
    first_covariance: Floats  # states × states


class Observations(NamedTuple):
    counts: NDArray[Any]  # bins × channels, in counts per bin
    starts: Ints  # of each segment, and then the number of bins
    mean: Floats  # of each channel, as are the next two
    variance: Floats
    min_noise: Floats  # the smallest variance that a fit may give r

    @staticmethod
    def of(counts: NDArray[Any], starts: Ints, noise_floor: float) -> "Observations":
        """Summarise `counts`, bins × channels. Here `starts` has only each segment's first bin."""
        counts = np.ascontiguousarray(counts)
        mean = counts.mean(axis=0, dtype=np.float64)
        squares = sum(((chunk - mean) ** 2).sum(axis=0) for _, chunk in float_chunks(counts))
        variance = np.asarray(squares) / len(counts)
        min_noise = np.maximum(_MIN_PRIVATE_SHARE * variance, noise_floor)
        return Observations(counts, np.append(starts, len(counts)), mean, variance, min_noise)

    def project(self, weights: Floats) -> Floats:
        """(y - mean) · weightsᵀ, bins × n, for weights of n × channels."""
        projected = np.empty((len(self.counts), len(weights)))
        for rows, chunk in float_chunks(self.counts):
            np.matmul(chunk, weights.T, out=projected[rows])
        projected -= weights @ self.mean
        return projected

    def correlate(self, states: Floats) -> Floats:
        """Σ (y - mean) sᵀ, channels × states, for `states` of bins × states."""
        total = -np.outer(states.sum(axis=0), self.mean)
        for rows, chunk in float_chunks(self.counts):
            total += states[rows].T @ chunk
        return total.T


class CovarianceSchedule(NamedTuple):
    """The filter's covariances by bins since a segment began. The last entry holds from then on."""

    predicted: Floats  # entries × states × states, as are the next two
    corrected: Floats
    smoother_gain: Floats
    log_determinant: Floats  # for each entry, of I + predicted · information


@offline_kernel
def filter_schedule(
    dynamics: Floats, state_noise: Floats, information: Floats, first: Floats, longest: int
) -> CovarianceSchedule:
    """Compute the Kalman filter's covariances from P = `first`, for at most `longest` bins.

        corrected = (P⁻¹ + information)⁻¹
        next P = A · corrected · Aᵀ + diag(state_noise)
        smoother_gain = corrected · Aᵀ (next P)⁻¹

    A is `dynamics`, and `information` is Cᵀ R⁻¹ C for loadings C and noise R. All are
    states × states but `state_noise`, a vector.
    """
    states = len(first)
    stacks = np.empty((3, min(longest, 256), states, states))
    log_determinant = np.empty(longest)
    predicted = first
    precision = first.copy()
    log_predicted = _invert(precision)
    for t in range(longest):
        if t == stacks.shape[1]:
            stacks = np.concatenate((stacks, stacks), axis=1)
        corrected = precision + information
        log_determinant[t] = log_predicted + _invert(corrected)
        carried = corrected @ dynamics.T
        following = dynamics @ carried + np.diag(state_noise)
        precision = (following + following.T) / 2
        log_predicted = _invert(precision)
        stacks[0, t] = predicted
        stacks[1, t] = corrected
        stacks[2, t] = carried @ precision
        if _settled(following, predicted):
            break
        predicted = following
    kept = stacks[:, : t + 1].copy()
    return CovarianceSchedule(kept[0], kept[1], kept[2], log_determinant[: t + 1])


@offline_kernel
def sum_smoothed(
    schedule: CovarianceSchedule, running: Ints
) -> tuple[Floats, Floats, Floats, Floats]:
    """Σ cov(s_t) over all, first and last bins, and Σ cov(s_t+1, s_t), each states × states.

    `running[t]` segments have a bin t. The backward recursion is linear, so it runs on their sum.
    """
    predicted = schedule.predicted
    corrected = schedule.corrected
    gains = schedule.smoother_gain
    settled_at = len(predicted) - 1
    shape = predicted.shape[1:]
    total = np.zeros(shape)
    last = np.zeros(shape)
    lag = np.zeros(shape)
    later = np.zeros(shape)
    t = len(running) - 1
    continuing = 0
    while t >= 0:
        now = min(t, settled_at)
        following = min(t + 1, settled_at)
        correction = later - continuing * predicted[following]
        here = running[t] * corrected[now] + gains[now] @ correction @ gains[now].T
        earliest = t
        if running[t] > continuing:
            last += (running[t] - continuing) * corrected[now]
        elif _settled(here, later):
            # Nothing changes until another segment joins in or the start draws near.
            while earliest > settled_at and running[earliest - 1] == continuing:
                earliest -= 1
        total += (t - earliest + 1) * here
        lag += (t - earliest + 1) * (later @ gains[now].T)
        later = here
        continuing = running[t]
        t = earliest - 1
    return total, later, last, lag


@offline_kernel
def _settled(new: Floats, old: Floats) -> bool:
    change = size = 0.0
    for i in range(len(new)):
        for j in range(len(new)):
            change += (new[i, j] - old[i, j]) ** 2
            size += new[i, j] ** 2
    return change <= _SETTLED**2 * size


@offline_kernel
def _invert(matrix: Floats) -> float:
    """Invert a positive definite matrix in place and return its former log-determinant.

    At this size, Gauss-Jordan elimination is several times quicker than a call to LAPACK.
    """
    size = len(matrix)
    log_determinant = 0.0
    pivot_row = np.empty(size)
    column = np.empty(size)
    for k in range(size):
        pivot = matrix[k, k]
        matrix[k, k] = 1.0
        log_determinant += np.log(pivot)
        for j in range(size):
            pivot_row[j] = matrix[k, j] / pivot
        for i in range(size):
            column[i] = matrix[i, k]
            matrix[i, k] = 0.0
        for i in range(size):
            factor = column[i]
            for j in range(size):
                matrix[i, j] -= factor * pivot_row[j]
        for j in range(size):
            matrix[k, j] = pivot_row[j]
    return log_determinant


class Smoothed(NamedTuple):
    means: Floats  # bins × states
    covariance: Floats  # Σ cov(s_t) over all bins: states × states, as are the next three
    first_covariance: Floats  # the part of that sum from bins that start a segment
    last_covariance: Floats  # and from bins that end one
    lag_covariance: Floats  # Σ cov(s_t+1, s_t)
    log_likelihood: float  # of all the counts, in nats


def smooth(system: System, observations: Observations) -> Smoothed:
    """Estimate each bin's state from all the counts of its segment, by a pass forward and back.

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
    deviance = len(means) * per_bin - explained + (running * schedule.log_determinant[steps]).sum()
    covariance, first, last, lag = sum_smoothed(schedule, running)
    return Smoothed(means, covariance, first, last, lag, float(-deviance / 2))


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
    states = len(dynamics)
    settled_at = len(corrected) - 1
    zeros = np.zeros(states)
    residual = np.empty(states)
    negative_information = -information
    predictions = np.empty(((starts[1:] - starts[:-1]).max(), states))
    explained = 0.0
    for segment in range(len(starts) - 1):
        rows = means[starts[segment] : starts[segment + 1]]
        predictions[0] = first_mean
        for t in range(len(rows)):
            row = rows[t]
            prediction = predictions[t]
            if t:
                affine(dynamics, rows[t - 1], zeros, prediction)
            affine(negative_information, prediction, row, residual)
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
