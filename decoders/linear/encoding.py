"""How counts follow the intention, and the readout that inverts that.

    y = C x + mean + q      y: a window's mean counts, x: the intention, q: noise of covariance Q

Noise that channels share is slow. One bin hides it under Poisson noise, and a cursor adds it up.
So Q is taken over windows of 100 ms, as a few shared factors, which little data can tell.
"""

from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from ..pipeline.features import principal_axes

WINDOW_MS = 100
_FACTORS = 12  # shared noise factors kept in Q
FULL_PUSH_QUANTILE = 0.95  # the quantile of speed that counts as a full push
_SHARED_NOISE_GAIN = 2.0  # a cursor sums more of the shared noise than one window shows


def window_means(rows: NDArray[Any], width: int) -> Floats:
    """Average bins × columns into windows × columns. Bins that fill no window are left out."""
    whole = rows[: len(rows) // width * width]
    return np.asarray(whole.reshape(-1, width, rows.shape[1]).mean(axis=1, dtype=np.float64))


def with_magnitude(velocity: Floats) -> Floats:
    """Add a column to bins × dims: the speed, as a share of a full push's."""
    speed = np.linalg.norm(velocity, axis=1)
    moving = speed[speed > 0]
    full = np.quantile(moving, FULL_PUSH_QUANTILE) if len(moving) else 1.0
    return np.column_stack([velocity, speed / full])


def shared_factors(
    scores: Floats, count: int, earlier: Floats | None = None, worth: float = 0.0
) -> Floats:
    """Find channels × factors: what z-scores of windows × channels share beyond chance.

    Any `earlier` factors count as `worth` windows more.
    """
    windows, channels = scores.shape
    total = len(scores) + worth
    rows = scores if earlier is None else np.vstack([scores, np.sqrt(worth) * earlier.T])
    axes, variances = principal_axes(rows / np.sqrt(total), min(count, channels))
    by_chance = (np.sqrt(windows) + np.sqrt(channels)) ** 2 / total  # by Marchenko and Pastur
    return np.asarray(axes * np.sqrt(np.maximum(variances - by_chance, 0)))


class Noise:
    """The noise covariance Q: each channel's standard deviation, and z-scored shared factors."""

    def __init__(self, scale: Floats, factors: Floats) -> None:
        """Take a `scale` for each channel, and `factors` of channels × factors."""
        self._scale = scale[:, None]
        self._axes, sizes, _ = np.linalg.svd(factors, full_matrices=False)
        self._excess = _SHARED_NOISE_GAIN * sizes**2

    @classmethod
    def of(cls, residuals: Floats, floor: float) -> Self:
        """Estimate Q from residuals of windows × channels. No variance is below `floor`."""
        scale = np.sqrt(np.maximum((residuals**2).mean(axis=0), floor))
        return cls(scale, shared_factors(residuals / scale, _FACTORS))

    def covariance(self) -> Floats:
        """Q, channels × channels."""
        shared = self._axes * self._excess @ self._axes.T
        return np.asarray((np.eye(len(shared)) + shared) * self._scale * self._scale.T)

    def solve(self, columns: Floats) -> Floats:
        """Q⁻¹ · columns, at a cost that is linear in the channels."""
        scaled = columns / self._scale
        shared = self._axes * (self._excess / (1 + self._excess)) @ (self._axes.T @ scaled)
        return np.asarray((scaled - shared) / self._scale)

    def readout(self, tuning: Floats) -> Floats:
        """(Cᵀ Q⁻¹ C)⁻¹ Cᵀ Q⁻¹, states × channels, from a `tuning` C of channels × states."""
        weighted = self.solve(tuning).T
        return np.asarray(np.linalg.pinv(weighted @ tuning, 1e-3) @ weighted)
