"""Small Gaussians that compiled code can evaluate.

Each is one row: the mean, a whitening matrix W with Wᵀ W = Σ⁻¹, and log |W|.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.native import Floats

FORWARD, BACKWARD, STOPPED = range(3)  # the rows of the angular momenta; initial states have two

_JITTER = 1e-9


def row_size(dims: int) -> int:
    return dims + dims * dims + 1


def gaussian(mean: Floats, covariance: Floats) -> Floats:
    """The row for a mean of dims and a covariance of dims × dims, which may be singular."""
    jitter = _JITTER * np.trace(covariance) + 1e-100
    whitener = np.linalg.inv(np.linalg.cholesky(covariance + jitter * np.eye(len(mean))))
    return np.concatenate([mean, whitener.ravel(), [np.log(np.diag(whitener)).sum()]])


def fit_gaussians(classes: Sequence[Floats], pooled_samples: float = 0.0) -> Floats:
    """A row for each class of samples × dims.

    Each covariance is drawn toward the classes' common one, as by `pooled_samples` more samples.
    """
    means = [samples.mean(axis=0) for samples in classes]
    scatters = [(x - mean).T @ (x - mean) for x, mean in zip(classes, means, strict=True)]
    pooled = sum(scatters) / sum(len(samples) - 1 for samples in classes)
    return np.array(
        [
            gaussian(mean, (scatter + pooled_samples * pooled) / (len(x) - 1 + pooled_samples))
            for x, mean, scatter in zip(classes, means, scatters, strict=True)
        ]
    )


def contour(row: Floats, radius: float) -> Floats:
    """100 × 2: points at this Mahalanobis distance from a Gaussian of two dimensions."""
    angle = np.linspace(0, 2 * np.pi, 100)
    circle = radius * np.column_stack([np.cos(angle), np.sin(angle)])
    return np.asarray(row[:2] + circle @ np.linalg.pinv(row[2:6].reshape(2, 2)).T)


@kernel
def distance(row: Floats, x: Any) -> float:
    """Mahalanobis: |W (x - mean)|, for a point `x` of as many dimensions as the row's Gaussian."""
    dims, total = len(x), 0.0
    for i in range(dims):
        whitened = 0.0
        for j in range(dims):
            whitened += row[dims + i * dims + j] * (x[j] - row[j])
        total += whitened * whitened
    return float(np.sqrt(total))


@kernel
def log_ratio(rows: Floats, x: Any) -> float:
    """The log-likelihood of the point `x` under the first row, less that under the second."""
    first, second, last = distance(rows[0], x), distance(rows[1], x), rows.shape[1] - 1
    return float(rows[0, last] - rows[1, last] + (second * second - first * first) / 2)
