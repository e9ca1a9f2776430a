"""Refitting how intention is read from the channels, given what the subject meant.

    y = C x + d + noise(Q)      y: standardised counts, x: the intended push

C and d maximise the likelihood of the recent windows, the older of which count less (RML, Dangi et
al. 2014). They start from a slow average of earlier fits (SmoothBatch, Orsborn et al. 2012), which
is what carries over from day to day. The readout (Cᵀ Q⁻¹ C)⁻¹ Cᵀ Q⁻¹ is all that a Kalman filter
takes from the counts. Smoothed as much as the decoder smooths, it stands in for as much of the
decoder's velocity as does best on windows that it was not fitted on.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from spikeloop.core.native import Floats
from ..data import known_rows
from ..pipeline.channels import principal_axes
from .history import History
from .method import Knowledge, private_share
from .reference import Reference
from .windows import WINDOW_S, windows_in

_LEAST_S, _TIME_CONSTANT_S, _PRIOR_S, _SLOW_AVERAGE_S, _OFFSET_S = 5.0, 300.0, 10.0, 150.0, 30.0
_FOLD_S, _FOLDS, _LEAST_AGREEMENT = 2.0, 4, 0.15
_NOISE_FACTORS, _SLOW_NOISE = 12, 2.0
_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
_LEAST_SPEED = 0.6  # of the model's
_MOST_NOISE = 1.1  # times the model's own, for which its gain was tuned


def refit_readout(
    known: Knowledge, history: History, reference: Reference, pushes: Floats
) -> Knowledge:
    """`pushes` is windows × dims, NaN where the intention is unknown."""
    rows = known_rows(pushes)
    new_s = rows[-history.fresh :].sum() * WINDOW_S
    if rows.sum() < windows_in(_LEAST_S) or not new_s:
        return known
    all_scores = known.standardized(history.windows.counts)
    scores, pushes = all_scores[rows], pushes[rows]
    weights, earlier = history.recency(_TIME_CONSTANT_S)[rows], known.tuning
    if not earlier.any():
        earlier = reference.full_speed * reference.pattern / reference.spread[:, None]
    prior = earlier[np.argsort(known.order)] * (known.mean > 0)[:, None]
    y, x = scores - weights @ scores / weights.sum(), pushes - weights @ pushes / weights.sum()
    tuning = _tuning(y, x, weights, prior)
    noise = _Noise(y - x @ tuning.T)
    folds = np.arange(len(x)) // windows_in(_FOLD_S) % _FOLDS
    if not _shows_intention(y, x, folds % 2 == 0, noise, prior):
        return known

    def read(tuning: Floats) -> tuple[Floats, Floats]:
        readout = _at_speed(noise.readout(tuning), known, reference)
        kept = np.exp(-WINDOW_S / reference.lag_s)
        return readout, lfilter([1 - kept], [1, -kept], all_scores @ readout.T, axis=0)[rows]

    unseen, own = np.empty_like(x), history.decoded.own[rows]
    for fold in range(_FOLDS):
        unseen[folds == fold] = read(_tuning(y, x, weights * (folds != fold), prior))[1][
            folds == fold
        ]
    share = max(_SHARES, key=lambda share: _agreement(own + share * (unseen - own), x))
    readout, seen = read(tuning)
    decoded, lately = own + share * (seen - own), history.recency(_OFFSET_S)[rows]
    speed = (decoded * x).sum() / (pushes * x).sum()
    return replace(
        known,
        tuning=earlier - np.expm1(-new_s / _SLOW_AVERAGE_S) * (tuning[known.order] - earlier),
        readout=share * readout / known.spread,
        replaced=np.array([share]),
        bias=lately @ (decoded - speed * pushes) / lately.sum(),
    )


def _tuning(y: Floats, x: Floats, weights: Floats, prior: Floats) -> Floats:
    """C, channels × dims."""
    weighted, seed = x.T * weights, windows_in(_PRIOR_S) / x.shape[1] * np.eye(x.shape[1])
    return np.linalg.solve(weighted @ x + seed, weighted @ y + seed @ prior.T).T


class _Noise:
    """Q as a few shared factors and each channel's own variance, which little data can tell."""

    def __init__(self, residuals: Floats) -> None:
        windows, channels = residuals.shape
        self._scale = np.sqrt(np.maximum((residuals**2).mean(axis=0), 0.2))[:, None]
        z = residuals / self._scale.T / np.sqrt(windows)
        self._axes, variances = principal_axes(z, min(_NOISE_FACTORS, channels))
        # Chance alone gives variances up to the edge of Marchenko and Pastur. Shared noise is slow,
        # so a cursor sums more of it than a window shows.
        excess = _SLOW_NOISE * np.maximum(variances - (1 + np.sqrt(channels / windows)) ** 2, 0)
        self._removed = excess / (1 + excess)

    def solve(self, columns: Floats) -> Floats:
        scaled = columns / self._scale
        shared = self._axes * self._removed @ (self._axes.T @ scaled)
        return np.asarray((scaled - shared) / self._scale)

    def readout(self, tuning: Floats) -> Floats:
        """Dims × channels, from standardised counts to the push."""
        heard = self.solve(tuning).T
        return np.asarray(np.linalg.pinv(heard @ tuning, 1e-3) @ heard)


def _shows_intention(
    y: Floats, x: Floats, half: NDArray[np.bool_], noise: _Noise, prior: Floats
) -> bool:
    """Whether two halves of the windows agree on a tuning. Those of an idle subject do not."""
    one, other = (y[rows].T @ x[rows] / (x[rows] ** 2).sum() * x.shape[1] for rows in (half, ~half))
    agreed, expected = (one * noise.solve(other)).sum(), (prior * noise.solve(prior)).sum()
    return bool(agreed > _LEAST_AGREEMENT * expected)


def _agreement(decoded: Floats, x: Floats) -> float:
    return float((decoded * x).sum() / (np.linalg.norm(decoded - decoded.mean(axis=0)) + 1e-300))


def _at_speed(readout: Floats, known: Knowledge, reference: Reference) -> Floats:
    """A full push gives the model's speed, or less if the cursor would then be noisier."""
    noise = (readout**2 * private_share(known.loadings)).sum()
    models = ((reference.readout * reference.spread) ** 2 * reference.noise).sum()
    as_noisy = _MOST_NOISE * np.sqrt(models / noise) / reference.full_speed
    return np.asarray(readout * reference.full_speed * np.clip(as_noisy, _LEAST_SPEED, 1))
