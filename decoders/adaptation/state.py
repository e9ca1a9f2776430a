"""What is known of the array as it is now, and how evidence changes that.

It is the model of `baseline.py`. Each channel's mean and tuning follow a Kalman filter, whose
observations are windows with a label. All channels see the same labels, so they share one doubt.

Which channels an adjustment does without, and learns nothing from.

Learning a channel's new level is right only while it stays there. When a burst of noise or a
silence ends, the return to the usual level would read as a strong and steady command.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats, Ints
from ..base import Arrays
from ..linear.encoding import shared_factors
from ..pipeline.instance import min_expected_rate_hz
from .baseline import (
    FACTORS,
    MAGNITUDE,
    WINDOW_S,
    BinBatch,
    TrainingBaseline,
    padded,
    window_bins,
    windows_in,
)

# The name of each field's array in a model. Stored models rely on these.
_KEYS = {
    "mean": "knowledge_mean",
    "std": "knowledge_spread",
    "sources": "knowledge_sources",
    "learned": "knowledge_learned",
    "promoted": "knowledge_promoted",
    "earlier": "knowledge_earlier",
    "covariance": "knowledge_doubt",
    "factors": "knowledge_factors",
}
_FIRST_VARIANCE = 0.003  # of the mean, in spreads squared
_WANDER_PER_S = 1e-4  # likewise
_TUNING_LASTS_S = 7200.0
# Shares of the tuning. Some of it is new each day, and more is lost by a larger change than usual.
_DAILY_VARIANCE = 0.15
_LOST_PER_SHIFT = 0.35
_MAX_LOST = 0.5
_USUAL_SHIFT = 0.25  # in spreads squared
_LASTING = 0.5  # the share of what one day taught that holds on the next
_RATE_RATIOS = (0.1, 10.0)

OPEN_S = 8.0  # for which a window's label may still change
_KEPT_S = 240.0
_UNNOTICED_S = 2.0  # for which a channel may have failed before it is doubted

_FAR_Z = 3.0
_BACK_AFTER_S = 3.0
_LASTING_S = 30.0
_MAX_MISSED = 10.0  # crossings, before a channel counts as silent
_MAX_SHARE = 0.25  # more than that is a changed array


@dataclass(frozen=True)
class AdaptationState:
    """Rows are today's channels. A saved model keeps this, so that learning goes on from there."""

    mean: Floats  # channels: counts per bin, for the usual label
    std: Floats  # channels: the standard deviation of a window's mean, in counts per bin
    sources: Floats  # for each of the model's channels, today's
    learned: Floats  # channels × labels: the tuning, in spreads
    promoted: Floats  # the same, as it last proved better; zero while the model's own is in force
    earlier: Floats  # the same, as it was known when the array last changed
    covariance: Floats  # the covariance of a channel's mean and tuning, in spreads squared
    factors: Floats  # channels × FACTORS: the shared noise, in spreads

    @classmethod
    def of(cls, baseline: TrainingBaseline, arrays: Arrays) -> Self:
        """As in training, but for what `arrays` hold."""
        encoding = baseline.encoding
        channels = len(baseline.mean)
        tuning = encoding.tuning / baseline.std[:, None]
        covariance = np.pad(encoding.covariance, (1, 0))
        covariance[0, 0] = _FIRST_VARIANCE
        sources = np.arange(channels, dtype=np.float64)
        tunings = tuning, 0 * tuning, tuning
        first = cls(baseline.mean, baseline.std, sources, *tunings, covariance, encoding.factors)
        stored = [arrays.get(name, array) for name, array in first.arrays().items()]
        fits = [a.shape for a in stored] == [a.shape for a in first.arrays().values()]
        if not fits or sorted(stored[2]) != list(range(channels)):
            return first
        return cls(*stored) if _KEYS["learned"] in arrays else cls(*stored)._migrated(arrays)

    def _migrated(self, arrays: Arrays) -> Self:
        """Release 0.2.0 kept the tuning to pushes alone, by the model's channels."""
        tuning = self.learned.copy()
        inverse_permutation = np.argsort(self.permutation)
        old = arrays.get("knowledge_tuning", np.zeros(0))
        refitted = old.shape == tuning[:, :MAGNITUDE].shape and old.any()
        if refitted:
            tuning[:, :MAGNITUDE] = old
        learned = tuning[inverse_permutation]
        factors = self.factors[inverse_permutation]
        return replace(
            self, learned=learned, promoted=learned * refitted, earlier=learned, factors=factors
        )

    def arrays(self) -> Arrays:
        """Its fields, under the names by which `of` finds them in a model."""
        return {key: getattr(self, name) for name, key in _KEYS.items()}

    @property
    def permutation(self) -> Ints:
        """`sources` as integers, to index today's channels with."""
        return self.sources.astype(np.int64)

    @property
    def shared(self) -> Floats:
        """Channels × patterns in which they rise and fall together, in spreads."""
        return np.hstack([self.factors, self.learned / 2])

    def standardized(self, counts: Floats) -> Floats:
        """Windows × channels, from counts per bin to spreads about the mean."""
        return np.asarray((counts - self.mean) / self.std)

    def updated(self, z_scores: Floats, labels: Floats, weights: Floats) -> Self:
        """By windows of `standardized` counts, with their labels less the usual one."""
        x = np.column_stack([np.ones(len(labels)), labels])
        weighted = x.T * weights
        covariance = np.linalg.inv(np.linalg.inv(self.covariance) + weighted @ x)
        step = (covariance @ weighted @ (z_scores - labels @ self.learned.T)).T
        mean = np.maximum(self.mean + self.std * step[:, 0], 0)
        return replace(self, mean=mean, learned=self.learned + step[:, 1:], covariance=covariance)

    def later(self, seconds: float, moved: float = 0.0) -> Self:
        """The same, but less sure. The means are seen to have `moved`, in spreads squared."""
        added = np.append(_WANDER_PER_S, (self.learned**2).mean(axis=0) / _TUNING_LASTS_S) * seconds
        added[0] = max(added[0], moved - self.covariance[0, 0])
        return replace(self, covariance=self.covariance + np.diag(added))

    def after_change(self, mean: Floats, moved: float, min_std: float) -> Self:
        """The rates have jumped to about `mean`. The more they `moved`, the less tuning lasts.

        `moved` is in spreads squared, and infinite for another array.
        """
        lost = np.clip(_LOST_PER_SHIFT * (moved - _USUAL_SHIFT), 0, _MAX_LOST)
        kept = 1 - lost if np.isfinite(moved) else 0.0
        covariance = np.zeros_like(self.covariance)
        covariance[0, 0] = 100.0
        new = np.diag((_DAILY_VARIANCE + 1 - kept**2) * (self.learned**2).mean(axis=0))
        covariance[1:, 1:] = self.covariance[1:, 1:] + new
        # Until it has been seen for a while, a channel's variance is taken to follow its mean.
        ratio = np.clip((mean + min_std) / (self.mean + min_std), *_RATE_RATIOS)
        std = np.maximum(self.std * np.sqrt(ratio), min_std)
        tuning = kept * (self.earlier + _LASTING * (self.learned - self.earlier))
        tunings = {"learned": tuning, "promoted": tuning * self.promoted.any(), "earlier": tuning}
        return replace(self, mean=mean, std=std, covariance=covariance, **tunings)

    def with_noise(self, earlier: Self, worth: float, counts: Floats, labels: Floats) -> Self:
        """The factors of these windows, beside `earlier` ones that are `worth` so many."""
        residuals = self.standardized(counts) - labels @ self.learned.T
        factors = shared_factors(
            residuals - residuals.mean(axis=0), FACTORS, earlier.factors, worth
        )
        return replace(self, factors=padded(factors))


class Windows(NamedTuple):
    counts: Floats  # windows × channels, per bin
    channel_mask: NDArray[np.bool_]  # likewise; False where the channel was doubted
    usable: NDArray[np.bool_]
    outputs: Floats  # windows × views × outputs, as they were read on arrival
    labels: Floats  # windows × labels, NaN where unknown

    def take(self, rows: Any) -> "Windows":
        return Windows(*(column[rows] for column in self))

    def relative_labels(self, baseline: TrainingBaseline) -> Floats:
        """Less the usual label, which also stands in for an unknown one."""
        relative = self.labels - baseline.encoding.usual
        return np.where(np.isfinite(relative).all(axis=1, keepdims=True), relative, 0.0)


class History:
    """The newest windows are *open*: their labels may change. Twice as many are `recent`."""

    def __init__(self, baseline: TrainingBaseline) -> None:
        self._open = windows_in(OPEN_S)
        self._width = window_bins(baseline.model.bin_s)
        self._labels = len(baseline.encoding.usual)
        self._still_open = 0
        self._all: Windows | None = None
        self.seconds = 0.0  # of usable windows, including any that are no longer kept

    def add(
        self, bins: BinBatch, counts: Floats, usable: NDArray[np.bool_], outputs: Floats
    ) -> None:
        """`bins`, and the same in windows."""
        unknown = np.full((len(counts), self._labels), np.nan)
        new = Windows(counts, np.ones(counts.shape, bool), usable, outputs, unknown)
        bins = bins._replace(counts=bins.counts[:, :0])
        if self._all:
            pairs: Any = zip(self._all, new, strict=True)
            new = Windows._make(np.concatenate(pair) for pair in pairs)
            bins = BinBatch.join([self.bins, bins])
        self._all = new.take(slice(-windows_in(_KEPT_S), None))
        self.bins: BinBatch = bins.take(slice(-2 * self._open * self._width, None))  # the recent
        self.latest = counts.mean(axis=0)
        self._still_open = min(self._still_open + len(counts), 2 * self._open)
        self.seconds += usable.sum() * WINDOW_S

    def _last(self, count: int) -> Windows:
        assert self._all
        return self._all.take(slice(max(len(self._all.usable) - count, 0), None))

    @property
    def recent(self) -> Windows:
        return self._last(2 * self._open)

    @property
    def open(self) -> Windows:
        return self._last(self._still_open)

    @property
    def sound(self) -> Windows:
        assert self._all
        return self._all.take(self._all.usable)

    def label(self, labels: Floats) -> None:
        """Take those of the open windows, from a label for each recent one."""
        self.open.labels[:] = labels[-self._still_open :]

    def forget(self, channels: NDArray[np.bool_], mean: Floats) -> None:
        """What these channels did just now is replaced by their mean."""
        latest = self._last(windows_in(_UNNOTICED_S))
        latest.counts[:, channels] = mean[channels]
        latest.channel_mask[:, channels] = False

    def keep_only_recent(self) -> None:
        self._all = self.recent

    def closing(self) -> Windows:
        """Close the windows that have become too old, and give them."""
        due = self.open.take(slice(max(self._still_open - self._open, 0)))
        self._still_open -= len(due.usable)
        return due


class UnstableChannels:
    """Tracks the channels that have failed or left their level, and for a moment after."""

    def __init__(self, baseline: TrainingBaseline) -> None:
        model = baseline.model
        self._bin_s = model.bin_s
        self._sure_hz = min_expected_rate_hz(model.arrays, model.bin_s)
        self._silent_s, self._far_s, self._unstable_s = np.zeros((3, len(baseline.mean)))

    @property
    def channels(self) -> NDArray[np.bool_]:
        return self._unstable_s > 0

    def note(
        self, windows: Floats, failed: NDArray[np.bool_], state: AdaptationState, settled: bool
    ) -> bool:
        """Take a second of windows × channels. True if so many are far that the array has changed.

        `failed` flags the channels whose status was not ok in that second.
        """
        seconds = len(windows) * WINDOW_S
        level = windows.mean(axis=0)
        inverse_permutation = np.argsort(state.permutation)
        last_heard = np.argmax(windows[::-1] > 0, axis=0) * WINDOW_S
        self._silent_s = np.where(level > 0, last_heard, self._silent_s + seconds)
        sure_hz = np.minimum(self._sure_hz[inverse_permutation], state.mean / self._bin_s)
        silent = self._silent_s * sure_hz >= _MAX_MISSED
        far = (np.abs(state.standardized(level)) > _FAR_Z) & ~silent & settled
        changed = bool(far.mean() > _MAX_SHARE)
        failing = silent | (far & (not changed)) | (failed & (failed.mean() <= _MAX_SHARE))
        self._far_s = (self._far_s + seconds) * (far & ~failed)
        self._unstable_s = np.where(
            failing, _BACK_AFTER_S, np.maximum(self._unstable_s - seconds, 0)
        )
        return changed

    def keep_only_silent(self) -> None:
        """The whole array has changed, so no channel's level counts against it."""
        self._far_s[:] = 0.0
        self._unstable_s[self._silent_s < 1] = 0.0

    @property
    def lasting(self) -> NDArray[np.bool_]:
        """Those that have kept away for so long that their new level is to be believed."""
        return self._far_s >= _LASTING_S
