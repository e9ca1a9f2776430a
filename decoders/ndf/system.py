"""The latent linear system, and the counts it is fitted to."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats, Ints
from ..data import float_chunks

# Stops a latent state from claiming to be one channel, or a pair of near-duplicates, exactly.
_LEAST_PRIVATE_SHARE = 0.01


class System(NamedTuple):
    """s' = dynamics · s + n and y = loadings · s + mean + r, with diagonal noise."""

    dynamics: Floats  # states × states
    state_noise: Floats  # states
    loadings: Floats  # channels × states
    noise: Floats  # channels
    first_mean: Floats  # of the state where a segment starts
    first_covariance: Floats


class Observations(NamedTuple):
    counts: NDArray[Any]  # bins × channels
    starts: Ints  # of each segment, and then the number of bins
    mean: Floats
    variance: Floats
    least_noise: Floats

    @staticmethod
    def of(counts: NDArray[Any], starts: Ints, noise_floor: float) -> "Observations":
        counts = np.ascontiguousarray(counts)
        mean = counts.mean(axis=0, dtype=np.float64)
        squares = sum(((chunk - mean) ** 2).sum(axis=0) for _, chunk in float_chunks(counts))
        variance = np.asarray(squares) / len(counts)
        least_noise = np.maximum(_LEAST_PRIVATE_SHARE * variance, noise_floor)
        return Observations(counts, np.append(starts, len(counts)), mean, variance, least_noise)

    def project(self, weights: Floats) -> Floats:
        """(y - mean) · weightsᵀ for every bin."""
        projected = np.empty((len(self.counts), len(weights)))
        for rows, chunk in float_chunks(self.counts):
            np.matmul(chunk, weights.T, out=projected[rows])
        projected -= weights @ self.mean
        return projected

    def correlate(self, states: Floats) -> Floats:
        """Σ (y - mean) sᵀ, channels × states."""
        total = -np.outer(states.sum(axis=0), self.mean)
        for rows, chunk in float_chunks(self.counts):
            total += states[rows].T @ chunk
        return total.T
