"""Recognising channels that have changed places, by their loadings and their rates.

As in the stabiliser of Degenhart et al. (2020), the channels that have kept their loadings on the
shared factors fix the latent space. Theirs then drops the others. Here those are only moved, and
only on the evidence: changed loadings do not show that a channel's tuning has gone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # its parts load when first used
from numpy.typing import NDArray

from spikeloop.core.native import Floats, Ints
from .baseline import TrainingBaseline

_ROUNDS = 4  # of estimating the factors and then matching the channels
# The classes of channel, by the correlation between its loadings today and in training.
_CORRELATIONS = np.array([0.98, 0.9, 0.7, 0.4, 0.0])
_PRIOR_CHANNELS = np.array([4, 0.2, 0.2, 0.2, 0.2])  # the prior count of channels in each class
_INDEPENDENT_SHARE = 0.5  # of the windows count as independent, since neighbours correlate
_MOVED_SHARE = 0.05  # the prior probability that a channel has moved
_MAX_SUSPECTS = 256  # only so many of the worst-fitting channels may be reassigned
_MIN_STRENGTH = 0.03  # the floor on a loading's prior variance
_MIN_RATE_SCATTER = 0.1  # the floor on the scatter of the channels' changes in log rate


class _Covariance(NamedTuple):
    """The covariance of the z-scored channels. It stays implicit, so large arrays are cheap."""

    times: Callable[[Floats], Floats]
    diagonal: Floats
    windows: int


class _Evidence(NamedTuple):
    """Each channel's regression on the others' factors, along axes where all is independent."""

    estimates: Floats  # channels × factors
    variances: Floats  # of the estimates
    strengths: Floats  # channels × 1: the variance of a loading, were nothing known of it
    axes: Floats  # loadings @ axes are along them

    def log_likelihood(
        self, loadings: Floats, correlation: float, rows: Ints | None = None
    ) -> Floats:
        """Score each channel against its own row of `loadings`, or `rows` against every row."""
        variances = self.variances + (1 - correlation**2) * self.strengths
        constant = -0.5 * (np.log(variances) + self.estimates**2 / variances).sum(axis=1)
        slope = correlation * self.estimates / variances
        curve = -0.5 * correlation**2 / variances
        if rows is None:
            return np.asarray(constant + (slope * loadings + curve * loadings**2).sum(axis=1))
        return np.asarray(
            constant[rows, None] + slope[rows] @ loadings.T + curve[rows] @ loadings.T**2
        )


def factor_posterior(loadings: Floats, noise: Floats) -> Floats:
    """Compute Λᵀ(ΛΛᵀ + Ψ)⁻¹, factors × channels, which maps the channels to the factors' mean.

    Λ is `loadings`, channels × factors, and `noise` is the diagonal of Ψ.
    """
    weighted = loadings.T / noise
    return np.linalg.solve(np.eye(len(weighted)) + weighted @ loadings, weighted)


def private_share(loadings: Floats) -> Floats:
    """Each channel's variance that the factors leave, from channels × factors in z-scores."""
    return np.asarray(np.maximum(1 - (loadings**2).sum(axis=1), 0.1))


def matched_sources(
    z_scores: Floats,
    mean: Floats,
    sources: Ints,
    alive: NDArray[np.bool_],
    baseline: TrainingBaseline,
) -> Ints:
    """Find today's channel for each of the model's. `z_scores` is windows × channels.

    A channel's loadings today are taken to be r · the model's + noise, and the evidence weighs five
    values of the correlation r, from 0.98 to 0.
    """
    if not baseline.loadings.any():
        return sources
    z_scores = (z_scores - z_scores.mean(axis=0)) / np.sqrt(len(z_scores))
    today = _Covariance(
        lambda x: z_scores.T @ (z_scores @ x), (z_scores**2).sum(axis=0), len(z_scores)
    )
    signatures = _signatures(baseline)
    assignment = np.argsort(sources)
    loadings = baseline.loadings[assignment] * alive[:, None]
    for _ in range(_ROUNDS):
        evidence = _regress(today, loadings, baseline)
        expected = signatures @ evidence.axes
        shares = _classify(evidence, expected[assignment], alive).mean(axis=0)
        assignment = _recognise(evidence, expected, shares, mean, baseline, assignment)
        classes = _classify(evidence, expected[assignment], alive)
        kept = classes @ _CORRELATIONS / _CORRELATIONS[0] * alive
        seen = _posterior(evidence, expected[assignment], classes) @ np.linalg.inv(evidence.axes)
        unseen = (baseline.loadings - signatures)[assignment] * kept[:, None]
        loadings = (seen + unseen) * alive[:, None]
    return np.argsort(assignment)


def _signatures(baseline: TrainingBaseline) -> Floats:
    """What `_regress` would have found in training: the part of the loadings that others show."""
    loadings = baseline.loadings
    residual = baseline.noise.mean()
    ones = np.ones(len(loadings))
    covariance = _Covariance(lambda x: loadings @ (loadings.T @ x) + residual * x, ones, 1)
    evidence = _regress(covariance, loadings, baseline)
    return np.asarray(evidence.estimates @ np.linalg.inv(evidence.axes))


def _regress(channels: _Covariance, loadings: Floats, baseline: TrainingBaseline) -> _Evidence:
    """Regress each channel on factors estimated without it, so that it cannot confirm itself."""
    to_factors = factor_posterior(loadings, private_share(loadings))
    with_factors = channels.times(to_factors.T)
    leverage = (to_factors.T * loadings).sum(axis=1)
    with_residual = (channels.diagonal - (with_factors * loadings).sum(axis=1)) / (1 - leverage)
    with_others = with_factors - to_factors.T * with_residual[:, None]

    # Along these axes the factors are uncorrelated, and the loadings have equal variance.
    values, vectors = np.linalg.eigh(baseline.loadings.T @ baseline.loadings)
    root = vectors * np.sqrt(np.maximum(values / values.sum(), 1e-9))
    factor_variances, rotation = np.linalg.eigh(root.T @ to_factors @ with_factors @ root)
    back = root @ rotation
    factor_variances = np.maximum(factor_variances, 1e-9)

    estimates = with_others @ back / factor_variances
    explained = estimates**2 @ factor_variances
    unexplained = np.maximum(channels.diagonal - explained, 0.1)
    variances = unexplained[:, None] / (_INDEPENDENT_SHARE * channels.windows * factor_variances)
    signal = (explained - variances @ factor_variances) / factor_variances.sum()
    strengths = np.maximum(signal, _MIN_STRENGTH)
    return _Evidence(estimates, variances, strengths[:, None], np.linalg.inv(back).T)


def _classify(evidence: _Evidence, expected: Floats, alive: NDArray[np.bool_]) -> Floats:
    """The probability of each class, channels × classes, with priors learned from the array."""
    logs = np.column_stack([evidence.log_likelihood(expected, each) for each in _CORRELATIONS])
    likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True))
    shares = np.ones(len(_CORRELATIONS))
    for _ in range(20):
        classes = likelihoods * shares / (likelihoods @ shares)[:, None]
        shares = classes[alive].sum(axis=0) + _PRIOR_CHANNELS
    return np.asarray(classes)


def _recognise(
    evidence: _Evidence,
    expected: Floats,
    shares: Floats,
    mean: Floats,
    baseline: TrainingBaseline,
    assignment: Ints,
) -> Ints:
    """Assign each of today's channels to one of the model's, by its loadings and its rate."""
    floor = baseline.model.bin_s  # 1 Hz
    today = np.log(mean + floor)
    trained = np.log(baseline.mean + floor)
    median_change = np.median(today - trained[assignment])
    scatter = max(
        1.5 * np.median(np.abs(today - trained[assignment] - median_change)), _MIN_RATE_SCATTER
    )

    def by_rate(difference: Floats) -> Floats:
        t = (difference - median_change) / scatter
        return np.asarray(-2 * np.log1p(t**2 / 3))  # Student's t

    def by_loadings(rows: Ints | None) -> Floats:
        loadings = expected if rows is None else expected[rows]
        logs = [evidence.log_likelihood(loadings, each, rows) for each in _CORRELATIONS]
        return np.asarray(scipy.special.logsumexp(np.stack(logs, -1), axis=-1, b=shares + 1e-3))

    fit = by_loadings(None) - evidence.log_likelihood(expected, 0.0) + by_rate(today - trained)
    rows = np.sort(np.argsort(fit)[:_MAX_SUSPECTS])
    log_scores = by_loadings(rows) + by_rate(today[rows, None] - trained[rows])
    moved = max(float(np.mean(assignment != np.arange(len(today)))), _MOVED_SHARE)
    log_scores[np.diag_indices(len(rows))] += np.log((1 - moved + 1e-3) / moved * len(rows))
    result = np.arange(len(today))
    result[rows] = rows[scipy.optimize.linear_sum_assignment(log_scores, maximize=True)[1]]
    return result


def _posterior(evidence: _Evidence, expected: Floats, classes: Floats) -> Floats:
    """The loadings' posterior mean. A channel of the first class keeps the model's loadings."""
    mean = classes[:, :1] * expected
    for r, probability in zip(_CORRELATIONS[1:], classes.T[1:], strict=True):
        prior_variance = (1 - r**2) * evidence.strengths
        gain = prior_variance / (prior_variance + evidence.variances)
        mean += probability[:, None] * (r * expected + gain * (evidence.estimates - r * expected))
    return np.asarray(mean)
