"""Recognising channels that have changed places, by their loadings and their rates.

As in the stabiliser of Degenhart et al. (2020), the channels that have kept their loadings on the
shared factors fix the latent space. Theirs then does without the others. Here they are only moved,
and only on the evidence: other loadings do not show that a channel's tuning has gone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # its parts load when first used
from numpy.typing import NDArray

from spikeloop.core.native import Floats, Ints
from .baseline import TrainingBaseline

_ROUNDS = 4
_CORRELATIONS = np.array(
    [0.98, 0.9, 0.7, 0.4, 0.0]
)  # of a channel's loadings, today and in training
_PRIOR_CHANNELS = np.array([4, 0.2, 0.2, 0.2, 0.2])  # of each likeness
_INDEPENDENT_SHARE = 0.5  # of the windows: neighbours are alike
_MOVED_SHARE = 0.05  # before the evidence
_MAX_SUSPECTS = 256
_MIN_STRENGTH = 0.03
_MIN_RATE_SCATTER = 0.1


class _Covariance(NamedTuple):
    """Of the standardised channels. It is never written out, so that large arrays stay cheap."""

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
        """Of each channel given its own row of `loadings`, or of these rows given every row."""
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
    """Factors × channels: Λᵀ(ΛΛᵀ + Ψ)⁻¹, which gives the factors' mean from the channels.

    Λ is `loadings`, channels × factors, and `noise` is the diagonal of Ψ.
    """
    weighted = loadings.T / noise
    return np.linalg.solve(np.eye(len(weighted)) + weighted @ loadings, weighted)


def private_share(loadings: Floats) -> Floats:
    """Each channel's variance that the factors leave, from channels × factors in spreads."""
    return np.asarray(np.maximum(1 - (loadings**2).sum(axis=1), 0.1))


def matched_sources(
    z_scores: Floats,
    mean: Floats,
    sources: Ints,
    alive: NDArray[np.bool_],
    baseline: TrainingBaseline,
) -> Ints:
    """For each of the model's channels, today's. `z_scores` is windows × channels, in spreads.

    A channel's loadings today are taken to be r · the model's + noise, and the evidence weighs five
    values of its likeness r, from 0.98 to 0.
    """
    if not baseline.loadings.any():
        return sources
    z_scores = (z_scores - z_scores.mean(axis=0)) / np.sqrt(len(z_scores))
    today = _Covariance(
        lambda x: z_scores.T @ (z_scores @ x), (z_scores**2).sum(axis=0), len(z_scores)
    )
    signatures = _signatures(baseline)
    inverse_permutation = np.argsort(sources)
    loadings = baseline.loadings[inverse_permutation] * alive[:, None]
    for _ in range(_ROUNDS):
        evidence = _regress(today, loadings, baseline)
        models = signatures @ evidence.axes
        shares = _classify(evidence, models[inverse_permutation], alive).mean(axis=0)
        inverse_permutation = _recognise(
            evidence, models, shares, mean, baseline, inverse_permutation
        )
        classes = _classify(evidence, models[inverse_permutation], alive)
        kept = classes @ _CORRELATIONS / _CORRELATIONS[0] * alive
        seen = _posterior(evidence, models[inverse_permutation], classes) @ np.linalg.inv(
            evidence.axes
        )
        unseen = (baseline.loadings - signatures)[inverse_permutation] * kept[:, None]
        loadings = (seen + unseen) * alive[:, None]
    return np.argsort(inverse_permutation)


def _signatures(baseline: TrainingBaseline) -> Floats:
    """What `_regress` would have found in training: the part of the loadings that others show."""
    loadings = baseline.loadings
    residual = baseline.noise.mean()
    ones = np.ones(len(loadings))
    covariance = _Covariance(lambda x: loadings @ (loadings.T @ x) + residual * x, ones, 1)
    evidence = _regress(covariance, loadings, baseline)
    return np.asarray(evidence.estimates @ np.linalg.inv(evidence.axes))


def _regress(channels: _Covariance, loadings: Floats, baseline: TrainingBaseline) -> _Evidence:
    """A channel is left out of the factors that it is regressed on, or it would confirm itself."""
    to_factors = factor_posterior(loadings, private_share(loadings))
    with_factors = channels.times(to_factors.T)
    leverage = (to_factors.T * loadings).sum(axis=1)
    with_residual = (channels.diagonal - (with_factors * loadings).sum(axis=1)) / (1 - leverage)
    with_others = with_factors - to_factors.T * with_residual[:, None]

    # Along these axes the factors are uncorrelated, and the array's loadings equally spread.
    values, vectors = np.linalg.eigh(baseline.loadings.T @ baseline.loadings)
    root = vectors * np.sqrt(np.maximum(values / values.sum(), 1e-9))
    seen, rotation = np.linalg.eigh(root.T @ to_factors @ with_factors @ root)
    back = root @ rotation
    seen = np.maximum(seen, 1e-9)

    estimates = with_others @ back / seen
    explained = estimates**2 @ seen
    unexplained = np.maximum(channels.diagonal - explained, 0.1)
    variances = unexplained[:, None] / (_INDEPENDENT_SHARE * channels.windows * seen)
    strengths = np.maximum((explained - variances @ seen) / seen.sum(), _MIN_STRENGTH)
    return _Evidence(estimates, variances, strengths[:, None], np.linalg.inv(back).T)


def _classify(evidence: _Evidence, models: Floats, alive: NDArray[np.bool_]) -> Floats:
    """Channels × likenesses: how probable each is, with their shares learned from the array."""
    logs = np.column_stack([evidence.log_likelihood(models, each) for each in _CORRELATIONS])
    likelihoods = np.exp(logs - logs.max(axis=1, keepdims=True))
    shares = np.ones(len(_CORRELATIONS))
    for _ in range(20):
        classes = likelihoods * shares / (likelihoods @ shares)[:, None]
        shares = classes[alive].sum(axis=0) + _PRIOR_CHANNELS
    return np.asarray(classes)


def _recognise(
    evidence: _Evidence,
    models: Floats,
    shares: Floats,
    mean: Floats,
    baseline: TrainingBaseline,
    inverse_permutation: Ints,
) -> Ints:
    """For each of today's channels, the model's that it is, by its loadings and by its rate."""
    floor = baseline.model.bin_s  # 1 Hz
    today = np.log(mean + floor)
    then = np.log(baseline.mean + floor)
    usual = np.median(today - then[inverse_permutation])
    scatter = max(
        1.5 * np.median(np.abs(today - then[inverse_permutation] - usual)), _MIN_RATE_SCATTER
    )

    def by_rate(difference: Floats) -> Floats:
        return np.asarray(-2 * np.log1p(((difference - usual) / scatter) ** 2 / 3))  # Student's t

    def by_loadings(rows: Ints | None) -> Floats:
        loadings = models if rows is None else models[rows]
        logs = [evidence.log_likelihood(loadings, each, rows) for each in _CORRELATIONS]
        return np.asarray(scipy.special.logsumexp(np.stack(logs, -1), axis=-1, b=shares + 1e-3))

    fit = by_loadings(None) - evidence.log_likelihood(models, 0.0) + by_rate(today - then)
    rows = np.sort(np.argsort(fit)[:_MAX_SUSPECTS])
    z_scores = by_loadings(rows) + by_rate(today[rows, None] - then[rows])
    moved = max(float(np.mean(inverse_permutation != np.arange(len(today)))), _MOVED_SHARE)
    z_scores[np.diag_indices(len(rows))] += np.log((1 - moved + 1e-3) / moved * len(rows))
    result = np.arange(len(today))
    result[rows] = rows[scipy.optimize.linear_sum_assignment(z_scores, maximize=True)[1]]
    return result


def _posterior(evidence: _Evidence, models: Floats, classes: Floats) -> Floats:
    """The loadings. A channel of the first likeness counts as unchanged, and keeps the model's."""
    mean = classes[:, :1] * models
    for correlation, probability in zip(_CORRELATIONS[1:], classes.T[1:], strict=True):
        freedom = (1 - correlation**2) * evidence.strengths
        pull = freedom / (freedom + evidence.variances)
        mean += probability[:, None] * (
            correlation * models + pull * (evidence.estimates - correlation * models)
        )
    return np.asarray(mean)
