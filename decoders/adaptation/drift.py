"""How far the channels' rates have moved from what a model expects, judged without any label.

Behaviour and shared noise move channels together, in a few patterns. What those leave is the
array's own change. It is measured in z-scores, by the standard deviation of each channel's 100 ms
means, so it means the same on every array.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from spikeloop.protocol.status import Verdict
from ..pipeline.adjustment import Adjustment
from ..pipeline.model import Model
from .baseline import window_bins, windows_in

CHANGED = 0.1  # in squared z-scores. Hours of drift stay below it, and a new day lies above
_BURST_MARGIN = 2.0  # real bursts add up to this squared shift, divided by the number of windows
_DRIFTED = 0.04  # the squared shift above which the verdict is "drifted"
_SPAN_S = 10.0  # over which the drift score is taken
QUICK_SPANS_S = (0.4, 1.0, 3.0)  # over each of which a sudden change is looked for
_SIGMAS = 4.0  # standard deviations beyond chance, for a result to be significant
_OUTLIER_RATIO = 4.0  # a channel's shift is clipped at this many times the median
_MIN_CHANNELS = 16  # needed to judge the array, besides two for each shared pattern
_MEDIAN_SQUARE = 0.455  # the median of a unit Gaussian's square
_MEDIAN_ERROR = 2.33  # that median's relative standard error, times the root of the sample's size
_MIN_CORRELATION = 0.5  # between the square roots of two days' rates, on the same array
_SHUFFLES = 30  # of the channels, to find how well the shared patterns fit by chance
_SILENCE_P = 0.02  # a silence that is less probable than this makes a channel inactive


def active_channels(counts: Floats) -> NDArray[np.bool_]:
    """Flag the channels of windows × channels that were never silent for longer than by chance."""
    fired = counts > 0
    rows = np.arange(len(counts))[:, None]
    silence = (rows - np.maximum.accumulate(np.where(fired, rows, -1))).max(axis=0, initial=0)
    share = fired.sum(axis=0) / (len(counts) - silence + 1)
    return np.asarray(fired.any(axis=0) & (len(counts) * (1 - share) ** silence > _SILENCE_P))


def _robust_mean_square(squares: Floats) -> float:
    return float(np.median(squares)) / _MEDIAN_SQUARE


def rate_shift(
    z_scores: Floats,
    shared: Floats,
    channel_mask: NDArray[np.bool_],
    average: Callable[[Floats], Any] = _robust_mean_square,
) -> tuple[float, float]:
    """Estimate the typical channel's squared shift in z-scores, and a lower confidence bound.

    `z_scores` is windows × channels, about the expected mean, and `shared` is
    channels × patterns. The median leaves a few failing channels to the guard.
    """
    channels = int(channel_mask.sum())
    shared = shared[channel_mask][:, : max(channels - _MIN_CHANNELS, 0) // 2]
    if channels < _MIN_CHANNELS or not len(z_scores):
        return 0.0, 0.0
    mean = z_scores[:, channel_mask].mean(axis=0)
    limit = _OUTLIER_RATIO * max(float(np.median(np.abs(mean))), 0.2)  # or one would bias the rest
    mean = mean.clip(-limit, limit)
    gram = shared.T @ shared
    sizes = gram.diagonal()
    weights = np.linalg.solve(gram + np.diag(1e-6 * sizes + 1e-300), shared.T @ mean)
    dof = channels - np.count_nonzero(sizes)
    square = float(average((mean - shared @ weights) ** 2)) * channels / dof
    chance = 1 / len(z_scores)
    return square - chance, square - chance * (1 + _SIGMAS * _MEDIAN_ERROR / math.sqrt(dof))


def has_changed(counts: Floats, z_scores: Floats, shared: Floats, limit: float) -> bool:
    """Whether the latest windows have shifted by over `limit`. Larger shifts need fewer windows.

    A channel that fell silent is left out.
    """
    for windows in {min(windows_in(seconds), len(counts)) for seconds in QUICK_SPANS_S}:
        bound = rate_shift(z_scores[-windows:], shared, active_channels(counts[-windows:]))[1]
        if bound > limit + _BURST_MARGIN / windows:
            return True
    return False


def is_same_array(counts: Floats, mean: Floats, shared: Floats) -> bool:
    """Whether windows × channels keep either the rates `mean` or the `shared` patterns."""
    channel_mask = active_channels(counts)
    now = np.sqrt(counts[:, channel_mask].mean(axis=0))
    before = np.sqrt(mean[channel_mask].clip(0))
    if channel_mask.sum() < _MIN_CHANNELS or before.std() < 0.1 * before.mean() or not before.any():
        return True  # too few, or too even, to tell
    if now.std() and np.corrcoef(now, before)[0, 1] >= _MIN_CORRELATION:
        return True
    z_scores = counts[:, channel_mask] - now**2
    z_scores /= np.maximum(z_scores.std(axis=0), 1e-9)
    # On any array all channels rise and fall together, and the busiest do so most.
    common = np.linalg.qr(np.column_stack([np.ones(len(now)), now]))[0]
    z_scores -= z_scores @ common @ common.T
    rng = np.random.default_rng(0)
    patterns = shared[channel_mask]
    shuffled = [((z_scores @ rng.permutation(patterns)) ** 2).sum() for _ in range(_SHUFFLES)]
    return bool(((z_scores @ patterns) ** 2).sum() > np.mean(shuffled) + _SIGMAS * np.std(shuffled))


class Drift:
    """Scores the drift of a model's input. `verdict` is None until there is enough to tell."""

    def __init__(self, model: Model, bin_s: float) -> None:
        """`bin_s` is the width of the bins to observe, which need not be the model's."""
        self.model = model
        self._bin_s = bin_s
        self._width = window_bins(bin_s)
        self._waiting = self._windows = np.zeros((0, model.meta.channels))
        self.score: float | None = None  # the typical channel's shift, in z-scores
        self.verdict: Verdict | None = None

    def observe(
        self, counts: NDArray[Any], adjustment: Adjustment | None, hidden: Sequence[int] = ()
    ) -> None:
        """Take in valid bins × inputs, and the adjustment through which the decoder saw them.

        `counts` is per bin of this `Drift`'s width, and `hidden` lists electrodes.
        """
        bins = np.vstack([self._waiting, counts])
        whole, self._waiting = np.split(bins, [len(bins) // self._width * self._width])
        windows = whole.reshape(-1, self._width, bins.shape[1]).mean(axis=1)
        windows[:, : self.model.counted] *= self.model.bin_s / self._bin_s
        windows[:, list(self.model.inputs_of(hidden))] = 0
        self._windows = np.vstack([self._windows, windows])[-windows_in(_SPAN_S) :]
        if len(windows) and len(self._windows) >= windows_in(QUICK_SPANS_S[0]):
            self._judge(adjustment)

    def _can_tell(self, shift: float) -> bool:
        """Whether there is enough data for a first verdict. A close case needs more."""
        return len(self._windows) >= windows_in(QUICK_SPANS_S[1 if shift < _DRIFTED else 2])

    def _judge(self, adjustment: Adjustment | None) -> None:
        arrays = self.model.with_adjusted_statistics(adjustment).arrays
        factors = arrays["channel_factors"]
        mean = arrays["mean_counts"]
        trained = self.model.arrays["mean_counts"]
        trained = trained[np.argsort(adjustment.permutation)] if adjustment else trained
        std = np.sqrt((factors**2).sum(axis=1) + arrays["channel_noise"])
        std *= np.sqrt((mean + std / 10) / (trained + std / 10))
        shared = factors / std[:, None]
        if adjustment:  # it reads the patterns that adaptation has found since
            shared = np.hstack([adjustment.to_factors.T * std[:, None], shared])
        z_scores = (self._windows - mean) / std
        shift, lower_bound = rate_shift(z_scores, shared, active_channels(self._windows))
        self.score = math.sqrt(max(shift, 0.0))
        latest = slice(-windows_in(QUICK_SPANS_S[-1]), None)
        stays = self.verdict == "changed" and (
            rate_shift(z_scores[latest], shared, active_channels(self._windows[latest]))[0]
            > CHANGED / 2
        )
        if stays or has_changed(self._windows, z_scores, shared, CHANGED):
            if self.verdict not in (None, "changed"):  # what came before would end the hold
                self._windows = self._windows[-windows_in(QUICK_SPANS_S[0]) :]
            self.verdict = "changed"
        elif self.verdict == "changed":  # what came before no longer counts
            self._windows = self._windows[latest]
            self.verdict = "fits"
        elif self.verdict or self._can_tell(shift):
            self.verdict = "drifted" if lower_bound > _DRIFTED else "fits"
