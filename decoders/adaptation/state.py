"""Adaptation's estimate of the array as it is now, its recent windows, and its unstable channels.

The model is that of `baseline.py`. Each channel's mean and tuning follow a Kalman filter, whose
observations are labelled windows. All channels see the same labels, so they share one covariance.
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
_INITIAL_VARIANCE = 0.003  # of a channel's mean, in squared z-scores
_MEAN_VARIANCE_PER_S = 1e-4  # the process noise of a channel's mean, in squared z-scores
_TUNING_LASTS_S = 7200.0  # in this time, the tuning's process noise adds up to its mean square
_DAILY_VARIANCE = 0.15  # the share of the tuning that is new each day
_LOST_PER_SHIFT = 0.35  # the share of the tuning lost per unit of squared shift beyond the usual
_MAX_LOST = 0.5  # the largest share of the tuning that one change loses
_USUAL_SHIFT = 0.25  # between two days, in squared z-scores
_CARRIED_OVER = 0.5  # the share of what one day taught that holds on the next
_RATE_RATIOS = (0.1, 10.0)  # bounds on the factor by which a channel's variance follows its mean

OPEN_S = 8.0  # for which a window's label may still change
_KEPT_S = 240.0  # the length of the history
_UNNOTICED_S = 2.0  # for which a channel may have failed before it is marked unstable

_OUTLIER_Z = 3.0  # a channel whose level is this many z-scores from its mean is an outlier
_BACK_AFTER_S = 3.0  # for which a channel stays unstable after it has recovered
_NEW_LEVEL_S = 30.0  # after which an outlier's level is accepted as its mean
_MAX_MISSED = 10.0  # expected crossings, missed before a channel counts as silent
_MAX_UNSTABLE_SHARE = 0.25  # of the channels; if more fail at once, the array has changed


@dataclass(frozen=True)
class AdaptationState:
    """The Kalman filter's state, by today's channels. A saved model keeps it, to resume from."""

    mean: Floats  # channels: counts per bin, for the usual label
    std: Floats  # channels: the standard deviation of a window's mean, in counts per bin
    sources: Floats  # for each of the model's channels, today's
    learned: Floats  # channels × labels: the tuning, in z-scores
    promoted: Floats  # the same, as it last proved better; zero while the model's own is in force
    earlier: Floats  # the same, as it was known when the array last changed
    covariance: Floats  # of a channel's mean and tuning, in squared z-scores
    factors: Floats  # channels × FACTORS: the shared noise, in z-scores

    @classmethod
    def of(cls, baseline: TrainingBaseline, arrays: Arrays) -> Self:
        """Load the state that `arrays` hold. What they lack is as in training."""
        encoding = baseline.encoding
        channels = len(baseline.mean)
        tuning = encoding.tuning / baseline.std[:, None]
        covariance = np.pad(encoding.covariance, (1, 0))
        covariance[0, 0] = _INITIAL_VARIANCE
        sources = np.arange(channels, dtype=np.float64)
        tunings = tuning, 0 * tuning, tuning
        first = cls(baseline.mean, baseline.std, sources, *tunings, covariance, encoding.factors)
        stored = [arrays.get(name, array) for name, array in first.arrays().items()]
        fits = [a.shape for a in stored] == [a.shape for a in first.arrays().values()]
        if not fits or sorted(stored[2]) != list(range(channels)):
            return first
        return cls(*stored) if _KEYS["learned"] in arrays else cls(*stored)._migrated(arrays)

    def _migrated(self, arrays: Arrays) -> Self:
        """Convert a state of release 0.2.0: its tuning is to pushes alone, by model channel."""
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
        """The patterns in which channels covary: channels × patterns, in z-scores."""
        return np.hstack([self.factors, self.learned / 2])

    def standardized(self, counts: Floats) -> Floats:
        """Convert windows × channels from counts per bin to z-scores."""
        return np.asarray((counts - self.mean) / self.std)

    def updated(self, z_scores: Floats, labels: Floats, weights: Floats) -> Self:
        """Apply a Kalman update, from windows of z-scores and their labels less the usual one."""
        x = np.column_stack([np.ones(len(labels)), labels])
        weighted = x.T * weights
        covariance = np.linalg.inv(np.linalg.inv(self.covariance) + weighted @ x)
        step = (covariance @ weighted @ (z_scores - labels @ self.learned.T)).T
        mean = np.maximum(self.mean + self.std * step[:, 0], 0)
        return replace(self, mean=mean, learned=self.learned + step[:, 1:], covariance=covariance)

    def later(self, seconds: float, moved: float = 0.0) -> Self:
        """Add process noise. The means are seen to have `moved`, in squared z-scores."""
        tuning_per_s = (self.learned**2).mean(axis=0) / _TUNING_LASTS_S
        added = np.append(_MEAN_VARIANCE_PER_S, tuning_per_s) * seconds
        added[0] = max(added[0], moved - self.covariance[0, 0])
        return replace(self, covariance=self.covariance + np.diag(added))

    def after_change(self, mean: Floats, moved: float, min_std: float) -> Self:
        """Restart from rates that jumped to `mean`. The more they `moved`, the less tuning lasts.

        `moved` is in squared z-scores, and infinite for another array.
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
        tuning = kept * (self.earlier + _CARRIED_OVER * (self.learned - self.earlier))
        tunings = {"learned": tuning, "promoted": tuning * self.promoted.any(), "earlier": tuning}
        return replace(self, mean=mean, std=std, covariance=covariance, **tunings)

    def with_noise(self, earlier: Self, worth: float, counts: Floats, labels: Floats) -> Self:
        """Refit the noise factors to these windows. The `earlier` ones count as `worth` windows."""
        residuals = self.standardized(counts) - labels @ self.learned.T
        centred = residuals - residuals.mean(axis=0)
        factors = shared_factors(centred, FACTORS, earlier.factors, worth)
        return replace(self, factors=padded(factors))


class Windows(NamedTuple):
    counts: Floats  # windows × channels, per bin
    channel_mask: NDArray[np.bool_]  # likewise; False where the channel was unstable
    usable: NDArray[np.bool_]
    outputs: Floats  # windows × views × outputs, as they were read on arrival
    labels: Floats  # windows × labels, NaN where unknown

    def take(self, rows: Any) -> "Windows":
        return Windows(*(column[rows] for column in self))

    def relative_labels(self, baseline: TrainingBaseline) -> Floats:
        """The labels less the usual label, which also stands in for an unknown one."""
        relative = self.labels - baseline.encoding.usual
        return np.where(np.isfinite(relative).all(axis=1, keepdims=True), relative, 0.0)


class History:
    """Minutes of windows. The newest are *open* to new labels, and twice as many are `recent`."""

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
        """Append `bins`, and the `counts`, `usable` flags and `outputs` of their windows."""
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
    def valid(self) -> Windows:
        assert self._all
        return self._all.take(self._all.usable)

    def label(self, labels: Floats) -> None:
        """Set the labels of the open windows, given a label for each recent window."""
        self.open.labels[:] = labels[-self._still_open :]

    def forget(self, channels: NDArray[np.bool_], mean: Floats) -> None:
        """Replace these channels' latest counts by their mean, and mask them there."""
        latest = self._last(windows_in(_UNNOTICED_S))
        latest.counts[:, channels] = mean[channels]
        latest.channel_mask[:, channels] = False

    def keep_only_recent(self) -> None:
        self._all = self.recent

    def closing(self) -> Windows:
        """Close the windows that have become too old, and return them."""
        due = self.open.take(slice(max(self._still_open - self._open, 0)))
        self._still_open -= len(due.usable)
        return due


class UnstableChannels:
    """Tracks the channels that lately failed or left their level, which adaptation leaves out.

    Learning a channel's new level is right only while it stays there. When a burst of noise or a
    silence ends, the return to the usual level would read as a strong and steady command.
    """

    def __init__(self, baseline: TrainingBaseline) -> None:
        model = baseline.model
        self._bin_s = model.bin_s
        self._min_hz = min_expected_rate_hz(model.arrays, model.bin_s)
        self._silent_s, self._outlier_s, self._unstable_s = np.zeros((3, len(baseline.mean)))

    @property
    def channels(self) -> NDArray[np.bool_]:
        return self._unstable_s > 0

    def note(
        self, windows: Floats, failed: NDArray[np.bool_], state: AdaptationState, settled: bool
    ) -> bool:
        """Take in a second of windows × channels. True if the outliers show a changed array.

        `failed` flags the channels whose status was not ok in that second.
        """
        seconds = len(windows) * WINDOW_S
        level = windows.mean(axis=0)
        inverse_permutation = np.argsort(state.permutation)
        since_spike_s = np.argmax(windows[::-1] > 0, axis=0) * WINDOW_S
        self._silent_s = np.where(level > 0, since_spike_s, self._silent_s + seconds)
        min_hz = np.minimum(self._min_hz[inverse_permutation], state.mean / self._bin_s)
        silent = self._silent_s * min_hz >= _MAX_MISSED
        outlier = (np.abs(state.standardized(level)) > _OUTLIER_Z) & ~silent & settled
        changed = bool(outlier.mean() > _MAX_UNSTABLE_SHARE)
        few_failed = failed.mean() <= _MAX_UNSTABLE_SHARE
        failing = silent | (outlier & (not changed)) | (failed & few_failed)
        self._outlier_s = (self._outlier_s + seconds) * (outlier & ~failed)
        remaining_s = np.maximum(self._unstable_s - seconds, 0)
        self._unstable_s = np.where(failing, _BACK_AFTER_S, remaining_s)
        return changed

    def keep_only_silent(self) -> None:
        """Clear all but the silent channels: on a changed array, a new level is no fault."""
        self._outlier_s[:] = 0.0
        self._unstable_s[self._silent_s < 1] = 0.0

    @property
    def lasting(self) -> NDArray[np.bool_]:
        """Flags for the channels that have kept a new level for long enough to accept it."""
        return self._outlier_s >= _NEW_LEVEL_S
