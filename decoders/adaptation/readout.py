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

from spikeloop.core.native import Floats
from ..data import known_rows
from ..linear.encoding import Noise
from ..low_pass import low_pass
from .history import History
from .method import Knowledge
from .reference import Reference
from .windows import WINDOW_S, windows_in

_LEAST_S, _TIME_CONSTANT_S, _PRIOR_S, _SLOW_AVERAGE_S, _OFFSET_S = 5.0, 300.0, 10.0, 150.0, 30.0
_FOLD_S, _FOLDS, _LEAST_STRENGTH, _LEAST_SIGMAS = 2.0, 4, 0.15, 3.0
_LEAST_CORRELATION = 0.3
_LEAST_VARIANCE = 0.2  # of a channel's standardised counts
_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
_NETWORKS_FAVOUR = 1.15
_BY_HAND = (0.5, 0.9)  # shares of its speed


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
    weights, taken_for = history.recency(_TIME_CONSTANT_S)[rows], np.argsort(known.order)
    y, x = scores - weights @ scores / weights.sum(), pushes - weights @ pushes / weights.sum()
    folds, plain = np.arange(len(x)) // windows_in(_FOLD_S) % _FOLDS, _tuning(y, x, weights)
    noise = Noise(y - x @ plain.T, _LEAST_VARIANCE)
    if not _shows_intention(y, x, noise, known.tuning[taken_for]):
        return known

    # Only the shape of what was known is used. Its size would carry over into the cursor's speed.
    earlier = known.tuning if known.tuning.any() else reference.pattern / reference.spread[:, None]
    prior = earlier[taken_for] * (known.mean > 0)[:, None]
    size = max(noise.product(prior, plain) / noise.product(prior, prior), 0.0)
    earlier, prior = earlier if known.tuning.any() else size * earlier, size * prior
    tuning = _tuning(y, x, weights, prior)

    def read(tuning: Floats) -> Floats:
        """The push, smoothed as the decoder smooths."""
        kept, raw = np.exp(-WINDOW_S / reference.lag_s), all_scores @ noise.readout(tuning).T
        return np.asarray(low_pass(raw, kept)[rows])

    unseen, own = np.empty_like(x), history.decoded.own[rows]
    for fold in range(_FOLDS):
        without = _tuning(y, x, weights * (folds != fold), prior)
        unseen[folds == fold] = read(without)[folds == fold]
    if _agreement(unseen, x) < _LEAST_CORRELATION * np.linalg.norm(x):
        return known
    full_speed = _full_speed(own, unseen, reference)
    mixes = [_agreement(own + share * (full_speed * unseen - own), x) for share in _SHARES]
    # Errors in the loop move the cursor, which counts against whatever is in use.
    mixes[0] *= 1 if reference.is_linear or known.replaced else _NETWORKS_FAVOUR
    share = _SHARES[int(np.argmax(mixes))]
    readout, seen = full_speed * noise.readout(tuning), full_speed * read(tuning)
    decoded, lately = own + share * (seen - own), history.recency(_OFFSET_S)[rows]
    speed = (decoded * x).sum() / (pushes * x).sum()
    return replace(
        known,
        tuning=earlier - np.expm1(-new_s / _SLOW_AVERAGE_S) * (tuning[known.order] - earlier),
        readout=share * readout / known.spread,
        replaced=np.array([share]),
        bias=lately @ (decoded - speed * pushes) / lately.sum(),
    )


def _tuning(y: Floats, x: Floats, weights: Floats, prior: Floats | None = None) -> Floats:
    """C, channels × dims."""
    weighted, dims = x.T * weights, x.shape[1]
    seed = 1.0 if prior is None else windows_in(_PRIOR_S) / dims
    seeded = weighted @ y + (0 if prior is None else seed * prior.T)
    return np.linalg.solve(weighted @ x + seed * np.eye(dims), seeded).T


def _shows_intention(y: Floats, x: Floats, noise: Noise, usual: Floats) -> bool:
    """Whether two halves agree on a tuning, beyond chance and near its usual size."""
    half = np.arange(len(x)) < len(x) // 2  # slow noise would make neighbours agree
    one, other = (_tuning(y, x, 1.0 * rows) for rows in (half, ~half))
    chance = np.sqrt(noise.product(one, one) * noise.product(other, other) / one.size)
    least = max(_LEAST_SIGMAS * chance, _LEAST_STRENGTH * noise.product(usual, usual))
    return bool(noise.product(one, other) > least)


def _agreement(decoded: Floats, x: Floats) -> float:
    return float((decoded * x).sum() / (np.linalg.norm(decoded - decoded.mean(axis=0)) + 1e-300))


def _full_speed(own: Floats, pushes: Floats, reference: Reference) -> float:
    """What a full push is to give, so that the model's gain stays right.

    A model fitted on a cursor has a record of that. A hand is quicker, so there the decoder's own
    output is a guide, unless drift has left little of it. A network can be quick and yet hold
    still, which a readout cannot, so it is no guide.

    No push is longer than 1, so a larger spread is noise, and is taken out of the speed. Otherwise
    a cursor that overshoots would blur the tuning, which raises the gain, and so on.
    """
    spread = float(np.sqrt(pushes.var(axis=0).sum()))
    full_speed = reference.full_speed / max(spread, 1)
    if reference.model.meta.options.get("relabel") == "cursor":
        return full_speed
    as_loud = reference.is_linear * np.sqrt(own.var(axis=0).sum()) / spread
    return float(np.clip(as_loud, *np.multiply(_BY_HAND, full_speed)))
