"""What is known of the array as it is now, and how evidence changes that.

It is the model of `encoding.py`. Each channel's mean and tuning follow a Kalman filter, whose
observations are windows with a label. All channels see the same labels, so they share one doubt.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from spikeloop.core.native import Floats, Ints
from ..base import Arrays
from ..linear.encoding import shared_factors
from .encoding import FACTORS, MAGNITUDE, padded
from .reference import TrainingBaseline

_PREFIX = "knowledge_"  # of its arrays in a model
_FIRST_DOUBT = 0.003  # of the mean, in spreads squared
_WANDER_PER_S = 1e-4  # likewise
_TUNING_LASTS_S = 7200.0
# Shares of the tuning. Some of it is new each day, and more is lost by a larger change than usual.
_DAILY_VARIANCE = 0.15
_LOST_PER_SHIFT = 0.35
_MAX_LOST = 0.5
_USUAL_SHIFT = 0.25  # in spreads squared
_LASTING = 0.5  # the share of what one day taught that holds on the next
_RATE_RATIOS = (0.1, 10.0)


@dataclass(frozen=True)
class AdaptationState:
    """Rows are today's channels. A saved model keeps this, so that learning goes on from there."""

    mean: Floats  # channels: counts per bin, for the usual label
    spread: Floats  # channels: the standard deviation of a window's mean, in counts per bin
    sources: Floats  # for each of the model's channels, today's
    learned: Floats  # channels × labels: the tuning, in spreads
    promoted: Floats  # the same, as it last proved better; zero while the model's own is in force
    earlier: Floats  # the same, as it was known when the array last changed
    doubt: Floats  # the covariance of a channel's mean and tuning, in spreads squared
    factors: Floats  # channels × FACTORS: the shared noise, in spreads

    @classmethod
    def of(cls, reference: TrainingBaseline, arrays: Arrays) -> Self:
        """As in training, but for what `arrays` hold."""
        encoding = reference.encoding
        channels = len(reference.mean)
        tuning = encoding.tuning / reference.spread[:, None]
        doubt = np.pad(encoding.doubt, (1, 0))
        doubt[0, 0] = _FIRST_DOUBT
        sources = np.arange(channels, dtype=np.float64)
        tunings = tuning, 0 * tuning, tuning
        first = cls(reference.mean, reference.spread, sources, *tunings, doubt, encoding.factors)
        stored = [arrays.get(name, array) for name, array in first.arrays().items()]
        fits = [a.shape for a in stored] == [a.shape for a in first.arrays().values()]
        if not fits or sorted(stored[2]) != list(range(channels)):
            return first
        return cls(*stored) if _PREFIX + "learned" in arrays else cls(*stored)._migrated(arrays)

    def _migrated(self, arrays: Arrays) -> Self:
        """Release 0.2.0 kept the tuning to pushes alone, by the model's channels."""
        tuning = self.learned.copy()
        taken_for = np.argsort(self.order)
        old = arrays.get(_PREFIX + "tuning", np.zeros(0))
        refitted = old.shape == tuning[:, :MAGNITUDE].shape and old.any()
        if refitted:
            tuning[:, :MAGNITUDE] = old
        learned = tuning[taken_for]
        factors = self.factors[taken_for]
        return replace(
            self, learned=learned, promoted=learned * refitted, earlier=learned, factors=factors
        )

    def arrays(self) -> Arrays:
        """Its fields, under the names by which `of` finds them in a model."""
        return {_PREFIX + field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def order(self) -> Ints:
        """`sources` as integers, to index today's channels with."""
        return self.sources.astype(np.int64)

    @property
    def shared(self) -> Floats:
        """Channels × patterns in which they rise and fall together, in spreads."""
        return np.hstack([self.factors, self.learned / 2])

    def standardized(self, counts: Floats) -> Floats:
        """Windows × channels, from counts per bin to spreads about the mean."""
        return np.asarray((counts - self.mean) / self.spread)

    def taught(self, scores: Floats, labels: Floats, weights: Floats) -> Self:
        """By windows of `standardized` counts, with their labels less the usual one."""
        x = np.column_stack([np.ones(len(labels)), labels])
        weighted = x.T * weights
        doubt = np.linalg.inv(np.linalg.inv(self.doubt) + weighted @ x)
        step = (doubt @ weighted @ (scores - labels @ self.learned.T)).T
        mean = np.maximum(self.mean + self.spread * step[:, 0], 0)
        return replace(self, mean=mean, learned=self.learned + step[:, 1:], doubt=doubt)

    def later(self, seconds: float, moved: float = 0.0) -> Self:
        """The same, but less sure. The means are seen to have `moved`, in spreads squared."""
        added = np.append(_WANDER_PER_S, (self.learned**2).mean(axis=0) / _TUNING_LASTS_S) * seconds
        added[0] = max(added[0], moved - self.doubt[0, 0])
        return replace(self, doubt=self.doubt + np.diag(added))

    def after_change(self, mean: Floats, moved: float, least_spread: float) -> Self:
        """The rates have jumped to about `mean`. The more they `moved`, the less tuning lasts.

        `moved` is in spreads squared, and infinite for another array.
        """
        lost = np.clip(_LOST_PER_SHIFT * (moved - _USUAL_SHIFT), 0, _MAX_LOST)
        kept = 1 - lost if np.isfinite(moved) else 0.0
        doubt = np.zeros_like(self.doubt)
        doubt[0, 0] = 100.0
        new = np.diag((_DAILY_VARIANCE + 1 - kept**2) * (self.learned**2).mean(axis=0))
        doubt[1:, 1:] = self.doubt[1:, 1:] + new
        # Until it has been seen for a while, a channel's variance is taken to follow its mean.
        ratio = np.clip((mean + least_spread) / (self.mean + least_spread), *_RATE_RATIOS)
        spread = np.maximum(self.spread * np.sqrt(ratio), least_spread)
        tuning = kept * (self.earlier + _LASTING * (self.learned - self.earlier))
        tunings = {"learned": tuning, "promoted": tuning * self.promoted.any(), "earlier": tuning}
        return replace(self, mean=mean, spread=spread, doubt=doubt, **tunings)

    def with_noise(self, earlier: Self, worth: float, counts: Floats, labels: Floats) -> Self:
        """The factors of these windows, beside `earlier` ones that are `worth` so many."""
        residuals = self.standardized(counts) - labels @ self.learned.T
        factors = shared_factors(
            residuals - residuals.mean(axis=0), FACTORS, earlier.factors, worth
        )
        return replace(self, factors=padded(factors))
