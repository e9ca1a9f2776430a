"""The latent linear system, and the counts it is fitted to."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats, Ints
from ..data import float_chunks

# Stops a latent state from claiming to be one channel, or a pair of near-duplicates, exactly.
_LEAST_PRIVATE_SHARE = 0.01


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
    least_noise: Floats  # the smallest variance that a fit may give r

    @staticmethod
    def of(counts: NDArray[Any], starts: Ints, noise_floor: float) -> "Observations":
        """`counts` is bins × channels. Here `starts` has only the first bin of each segment."""
        counts = np.ascontiguousarray(counts)
        mean = counts.mean(axis=0, dtype=np.float64)
        squares = sum(((chunk - mean) ** 2).sum(axis=0) for _, chunk in float_chunks(counts))
        variance = np.asarray(squares) / len(counts)
        least_noise = np.maximum(_LEAST_PRIVATE_SHARE * variance, noise_floor)
        return Observations(counts, np.append(starts, len(counts)), mean, variance, least_noise)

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
