"""`normalize`: track each channel's mean and spread (Jarosiewicz et al. 2015)."""

from dataclasses import replace

import numpy as np

from .history import History
from .method import Knowledge
from .reference import Reference
from .windows import WINDOW_S

_TIME_CONSTANT_S = 120.0
_MOVEMENT_S = 2.0  # over much longer than this, movements cancel
_MEAN_PRIOR_S, _SPREAD_PRIOR_S = 30.0, 3.0


def normalize(known: Knowledge, history: History, reference: Reference) -> Knowledge:
    """Over a few seconds, a shift along the shared factors is likelier a movement, and is left."""
    counts, weights = history.windows.counts, history.recency(_TIME_CONSTANT_S)
    windows = weights.sum()
    observed = weights @ counts / windows
    variance = weights @ (counts - observed) ** 2 / windows
    # Until it has been seen for a while, a channel's variance is taken to follow its mean.
    taken_for = np.argsort(known.order)
    ratio = np.clip(observed / np.maximum(reference.mean[taken_for], 1e-9), 0.1, 10)
    expected = reference.spread[taken_for] ** 2 * ratio
    prior = _SPREAD_PRIOR_S / WINDOW_S
    spread = np.sqrt((windows * variance + prior * expected) / (windows + prior))
    spread = np.maximum(spread, reference.least_spread)

    shift, loadings = (observed - history.first_mean) / spread, known.loadings
    private = shift - loadings @ np.linalg.lstsq(loadings, shift, rcond=None)[0]
    scatter = max(float((private**2).mean()), 1 / windows)
    moved = (1 + windows * WINDOW_S / _MOVEMENT_S) ** -2
    precision = loadings.T @ loadings + scatter / moved * np.eye(loadings.shape[1])
    movement = loadings @ np.linalg.solve(precision, loadings.T @ shift)
    believed = max(1 - 1 / windows / scatter, windows / (windows + _MEAN_PRIOR_S / WINDOW_S))
    lasting = believed * (shift - movement)
    mean = np.maximum(history.first_mean + spread * lasting, 0) * (observed > 0)
    return replace(known, mean=mean, spread=spread)
