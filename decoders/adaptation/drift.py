"""How far the decoder's input has moved from its training data, judged without targets.

After Pun et al. (2024): the Kullback-Leibler divergence between two Gaussians over the leading
factors, one fitted to the last minute and one from training.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from ..pipeline.adjustment import Adjustment
from ..pipeline.model import Model
from .reference import Reference
from .windows import window_bins, windows_in

SPAN_S, _LEAST_S = 60.0, 10.0
_FACTORS = 8
_SHRINKAGE = 0.01  # toward the training covariance, so that a silent array has a finite score


class Drift:
    def __init__(self, model: Model, bin_s: float) -> None:
        """For bins of this width, which need not be the model's."""
        reference, self._width = Reference(model), window_bins(bin_s)
        loadings, noise = reference.loadings, reference.noise
        axes = np.linalg.qr(loadings[:, :_FACTORS] / noise[:, None])[0].T
        covariance = axes @ loadings @ (axes @ loadings).T + axes * noise @ axes.T
        # In training, the scores have zero mean and unit covariance.
        self._to_scores = np.linalg.solve(np.linalg.cholesky(covariance), axes) / reference.spread
        self.model, self._scores = model, np.zeros((0, len(axes)))
        self._bin_s, self._waiting = bin_s, np.zeros((0, model.meta.channels))

    def observe(
        self, counts: NDArray[Any], adjustment: Adjustment | None, hidden: Sequence[int] = ()
    ) -> None:
        """Sound bins × inputs, and the adjustment through which the decoder saw them.

        `counts` is per bin of this `Drift`'s width, and `hidden` lists electrodes.
        """
        bins = np.vstack([self._waiting, counts])
        whole, self._waiting = np.split(bins, [len(bins) // self._width * self._width])
        windows = whole.reshape(-1, self._width, bins.shape[1]).mean(axis=1)
        windows[:, : self.model.counted] *= self.model.bin_s / self._bin_s
        usual, hidden = self.model.arrays["mean_counts"], self.model.inputs_of(hidden)
        windows[:, list(hidden)] = (adjustment.mean if adjustment else usual)[list(hidden)]
        departures = adjustment.departures(windows) if adjustment else windows - usual
        self._scores = np.vstack([self._scores, departures @ self._to_scores.T])[
            -windows_in(SPAN_S) :
        ]

    def score(self) -> float | None:
        """In nats: 0 is as in training. None until there is enough to tell."""
        return divergence(self._scores) if len(self._scores) >= windows_in(_LEAST_S) else None


def divergence(scores: Floats) -> float:
    """KL(N(0, I) ‖ N(μ, Σ)) = ½ [tr Σ⁻¹ + μᵀ Σ⁻¹ μ - k + ln |Σ|], for rows of k scores.

    In nats, after Pun et al. (2024). μ and Σ are the rows' own, with Σ drawn slightly toward I.
    """
    mean, identity = scores.mean(axis=0), np.eye(scores.shape[1])
    covariance = (scores - mean).T @ (scores - mean) / len(scores)
    precision = np.linalg.inv(covariance + _SHRINKAGE * (identity - covariance))
    spread = precision.trace() - len(mean) - np.linalg.slogdet(precision)[1]
    return float(spread + mean @ precision @ mean) / 2
