"""The smoother's covariances, for every segment at once.

They depend only on the time since a segment began, and they settle. So they are worked out once,
until they stop changing, rather than for each bin.
"""

from typing import NamedTuple

import numpy as np

from spikeloop.core.compiled import offline_kernel
from spikeloop.core.native import Floats, Ints

_SETTLED = 1e-6


class Schedule(NamedTuple):
    """By bins since a segment began; the last entry holds from then on."""

    predicted: Floats  # entries × states × states, as are the next two
    corrected: Floats
    smoother_gain: Floats
    log_determinant: Floats  # for each entry, of I + predicted · information


@offline_kernel
def filter_schedule(
    dynamics: Floats, state_noise: Floats, information: Floats, first: Floats, longest: int
) -> Schedule:
    """The Kalman filter's covariances from P = `first`, for at most `longest` bins.

        corrected = (P⁻¹ + information)⁻¹
        next P = A · corrected · Aᵀ + diag(state_noise)
        smoother_gain = corrected · Aᵀ (next P)⁻¹

    A is `dynamics`, and `information` is Cᵀ R⁻¹ C for loadings C and noise R. All are
    states × states but `state_noise`, a vector.
    """
    states = len(first)
    stacks, log_determinant = np.empty((3, min(longest, 256), states, states)), np.empty(longest)
    predicted, precision = first, first.copy()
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
        stacks[0, t], stacks[1, t], stacks[2, t] = predicted, corrected, carried @ precision
        if _settled(following, predicted):
            break
        predicted = following
    kept = stacks[:, : t + 1].copy()
    return Schedule(kept[0], kept[1], kept[2], log_determinant[: t + 1])


@offline_kernel
def sum_smoothed(schedule: Schedule, running: Ints) -> tuple[Floats, Floats, Floats, Floats]:
    """Σ cov(s_t) over all, first and last bins, and Σ cov(s_t+1, s_t), each states × states.

    `running[t]` segments have a bin t. The backward recursion is linear, so it runs on their sum.
    """
    predicted, corrected, gains = schedule.predicted, schedule.corrected, schedule.smoother_gain
    settled_at, shape = len(predicted) - 1, predicted.shape[1:]
    total, last, lag, later = np.zeros(shape), np.zeros(shape), np.zeros(shape), np.zeros(shape)
    t, continuing = len(running) - 1, 0
    while t >= 0:
        now, following = min(t, settled_at), min(t + 1, settled_at)
        news = later - continuing * predicted[following]
        here = running[t] * corrected[now] + gains[now] @ news @ gains[now].T
        earliest = t
        if running[t] > continuing:
            last += (running[t] - continuing) * corrected[now]
        elif _settled(here, later):
            # Nothing changes until another segment joins in or the start draws near.
            while earliest > settled_at and running[earliest - 1] == continuing:
                earliest -= 1
        total += (t - earliest + 1) * here
        lag += (t - earliest + 1) * (later @ gains[now].T)
        later, continuing, t = here, running[t], earliest - 1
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
    size, log_determinant = len(matrix), 0.0
    pivot_row, column = np.empty(size), np.empty(size)
    for k in range(size):
        pivot, matrix[k, k] = matrix[k, k], 1.0
        log_determinant += np.log(pivot)
        for j in range(size):
            pivot_row[j] = matrix[k, j] / pivot
        for i in range(size):
            column[i], matrix[i, k] = matrix[i, k], 0.0
        for i in range(size):
            factor = column[i]
            for j in range(size):
                matrix[i, j] -= factor * pivot_row[j]
        for j in range(size):
            matrix[k, j] = pivot_row[j]
    return log_determinant
