"""How the channels answered the subject in training. A model keeps this for adaptation.

    y = mean + tuning · (x - usual) + noise      y: a window's counts per bin

x is a *label*: the push along each dimension, and then its magnitude, the click and rest. All of
them are 1 when full.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from spikeloop.core.native import Floats
from ..base import HAND_LAG_MS, Arrays, expect_shapes
from ..click.fitting import UNKNOWN, label_states
from ..click.step import CLICKING, RESTING
from ..data import Binned, known_rows
from ..intention import has_hand, labelled
from ..linear.encoding import shared_factors, window_means, with_magnitude
from ..pipeline.features import as_inputs
from ..pipeline.model import Model
from .windows import window_bins, windows_in

# A label's last columns.
MAGNITUDE = -3
CLICK = -2
REST = -1
FACTORS = 16

_PREFIX = "encoding_"  # of its arrays in a model
_UNSEEN_VARIANCE = 0.01  # of a tuning that the training did not show, in spreads squared
# A fit is worth no more than this of today's steering. Tuning differs between hand and cursor.
_MAX_STEERED_S = 120.0
_MAX_BY_HAND_S = 20.0
_MAX_WINDOWS = 6000  # of a day
_GUESSED_DOUBT = 0.3  # of a guessed tuning's own variance
_USUAL_MAGNITUDE = 0.5


class Encoding(NamedTuple):
    tuning: Floats  # channels × labels, in counts per bin
    usual: Floats  # the label behind the model's mean counts
    doubt: Floats  # labels × labels: the covariance of a channel's tuning, in spreads squared
    factors: Floats  # channels × FACTORS: the shared noise, in spreads

    @property
    def from_rest(self) -> Floats:
        """The usual label, less that of rest."""
        return np.asarray(self.usual - np.eye(len(self.usual))[REST])

    def arrays(self) -> Arrays:
        return {_PREFIX + name: array for name, array in self._asdict().items()}

    @classmethod
    def among(cls, arrays: Arrays) -> Self | None:
        if _PREFIX + "tuning" not in arrays:
            return None
        found = cls(*(arrays[_PREFIX + name] for name in cls._fields))
        channels = len(arrays["mean_counts"])
        labels = found.usual.size
        shapes = {"tuning": (channels, labels), "doubt": (labels, labels)}
        expect_shapes(found._asdict(), **shapes, factors=(channels, FACTORS))
        return found

    @classmethod
    def guessed(cls, to_pushes: Floats, spread: Floats, loadings: Floats) -> Self:
        """From the tuning to pushes alone, and the loadings of all that channels share."""
        tuning = np.pad(to_pushes, ((0, 0), (0, -MAGNITUDE)))
        usual = np.zeros(tuning.shape[1])
        usual[MAGNITUDE] = _USUAL_MAGNITUDE
        signal = to_pushes / spread[:, None]
        variances = np.full(len(usual), (signal**2).mean())
        variances[:MAGNITUDE] *= _GUESSED_DOUBT
        variances[REST] = _UNSEEN_VARIANCE
        noise = loadings - signal @ np.linalg.lstsq(signal, loadings, rcond=None)[0]
        return cls(tuning, usual, np.diag(variances), padded(noise))


def padded(factors: Floats) -> Floats:
    return np.pad(factors, ((0, 0), (0, FACTORS - factors.shape[1])))


def labelled_windows(model: Model, day: Binned) -> tuple[Floats, Floats]:
    """The latest windows of a recording whose label is known: the model's inputs, and the label."""
    day = as_inputs(day, model.meta.features, model.arrays).valid_only()
    steered = model.meta.options.get("relabel") == "cursor" or not has_hand(day)
    radius = model.meta.options.get("target_radius")
    meant = labelled(day, "cursor", radius) if steered else labelled(day, lead_ms=HAND_LAG_MS)
    labels = np.pad(with_magnitude(meant.velocity()), ((0, 0), (0, 2)))
    speeds = np.linalg.norm(labels[:, :MAGNITUDE], axis=1)
    labels[:, :MAGNITUDE] *= (labels[:, MAGNITUDE] / np.maximum(speeds, 1e-300))[:, None]
    if click := model.meta.click:
        states = np.roll(label_states(day)[0], round(click.lag_ms / 1000 / day.bin_s))
        labels[:, CLICK] = np.where(states == UNKNOWN, np.nan, states == CLICKING)
        labels[:, REST] = states == RESTING
    width = window_bins(day.bin_s)
    counts = window_means(day.counts, width)
    labels = window_means(labels, width)
    known = np.flatnonzero(known_rows(labels))[-_MAX_WINDOWS:]
    return counts[known], labels[known]


def fit_encoding(model: Model, days: Iterable[Binned], spread: Floats) -> Encoding | None:
    """Each day is taken about its own mean. None if too little is labelled."""
    labels = model.meta.dims - MAGNITUDE
    gram = np.zeros((labels, labels))
    moments = np.zeros((labels, len(spread)))
    sums = np.zeros(labels + len(spread))
    windows = 0
    for day in days:
        counts, meant = labelled_windows(model, day)
        if len(meant) > 2 * labels:
            x = meant - meant.mean(axis=0)
            y = (counts - counts.mean(axis=0)) / spread
            gram += x.T @ x
            moments += x.T @ y
            sums += np.append(meant.sum(axis=0), counts.sum(axis=0))
            windows += len(x)
    if not windows:
        return None
    # The tuning is drawn toward zero by as much as is noise, so it promises only what holds.
    errors = np.linalg.inv(gram + np.eye(labels))
    variances = ((errors @ moments) ** 2).mean(axis=1) - errors.diagonal()
    if model.meta.click:  # it comes with a weak push, and is hard to tell from that
        variances[CLICK] = max(variances[CLICK], variances[:MAGNITUDE].mean())
    prior = np.diag(1 / np.maximum(variances, _UNSEEN_VARIANCE))
    tuning = np.linalg.solve(gram + prior, moments).T
    steered = model.meta.options.get("relabel") == "cursor"
    worth = min(windows_in(_MAX_STEERED_S if steered else _MAX_BY_HAND_S) / windows, 1.0)
    usual, mean = np.split(sums / windows, [labels])
    factors = padded(shared_factors(y - x @ tuning.T, FACTORS))
    unlabelled = (model.arrays["mean_counts"] - mean) / spread
    usual = usual + np.linalg.solve(tuning.T @ tuning + np.eye(labels), tuning.T @ unlabelled)
    return Encoding(tuning * spread[:, None], usual, np.linalg.inv(worth * gram + prior), factors)
