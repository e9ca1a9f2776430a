"""How counts follow the intention, and the readout that inverts that.

    y = C x + mean + q      y: a window's mean counts, x: the intention, q: noise of covariance Q

Noise that channels share is slow. One bin hides it under Poisson noise, and a cursor adds it up.
So Q is taken over windows of 100 ms, as a few shared factors, which little data can tell.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from ..pipeline.channels import principal_axes

WINDOW_MS = 100
_FACTORS = 12
_SLOW_NOISE = 2.0  # a cursor sums more of the shared noise than one window shows


def window_means(rows: NDArray[Any], width: int) -> Floats:
    """From bins × columns to windows × columns. Bins that fill no window are left out."""
    whole = rows[: len(rows) // width * width]
    return np.asarray(whole.reshape(-1, width, rows.shape[1]).mean(axis=1, dtype=np.float64))


class Noise:
    """Q, from `residuals` of windows × channels. No channel's variance is below `floor`."""

    def __init__(self, residuals: Floats, floor: float) -> None:
        windows, channels = residuals.shape
        self._scale = np.sqrt(np.maximum((residuals**2).mean(axis=0), floor))[:, None]
        z = residuals / self._scale.T / np.sqrt(windows)
        self._axes, variances = principal_axes(z, min(_FACTORS, channels))
        by_chance = (1 + np.sqrt(channels / windows)) ** 2  # the edge of Marchenko and Pastur
        self._excess = _SLOW_NOISE * np.maximum(variances - by_chance, 0)

    def covariance(self) -> Floats:
        """Q, channels × channels."""
        shared = self._axes * self._excess @ self._axes.T
        return np.asarray((np.eye(len(shared)) + shared) * self._scale * self._scale.T)

    def solve(self, columns: Floats) -> Floats:
        """Q⁻¹ · columns, at a cost that is linear in the channels."""
        scaled = columns / self._scale
        shared = self._axes * (self._excess / (1 + self._excess)) @ (self._axes.T @ scaled)
        return np.asarray((scaled - shared) / self._scale)

    def product(self, one: Floats, other: Floats) -> float:
        """The trace of oneᵀ Q⁻¹ other."""
        return float((one * self.solve(other)).sum() + 1e-300)

    def readout(self, tuning: Floats) -> Floats:
        """(Cᵀ Q⁻¹ C)⁻¹ Cᵀ Q⁻¹, states × channels, from a `tuning` C of channels × states."""
        heard = self.solve(tuning).T
        return np.asarray(np.linalg.pinv(heard @ tuning, 1e-3) @ heard)
