"""The last minutes of one array, in windows, with what was decoded from each and what was meant."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from .reference import TrainingBaseline
from .windows import WINDOW_S, BinBatch, window_bins, windows_in

OPEN_S = 8.0  # for which a window's label may still change
_KEPT_S = 240.0
_UNNOTICED_S = 2.0  # for which a channel may have failed before it is doubted


class Windows(NamedTuple):
    counts: Floats  # windows × channels, per bin
    heard: NDArray[np.bool_]  # likewise; False where the channel was doubted
    usable: NDArray[np.bool_]
    outputs: Floats  # windows × views × outputs, as they were read on arrival
    labels: Floats  # windows × labels, NaN where unknown

    def take(self, rows: Any) -> "Windows":
        return Windows(*(column[rows] for column in self))

    def relative_labels(self, reference: TrainingBaseline) -> Floats:
        """Less the usual label, which also stands in for an unknown one."""
        relative = self.labels - reference.encoding.usual
        return np.where(np.isfinite(relative).all(axis=1, keepdims=True), relative, 0.0)


class History:
    """The newest windows are *open*: their labels may change. Twice as many are `recent`."""

    def __init__(self, reference: TrainingBaseline) -> None:
        self._open = windows_in(OPEN_S)
        self._width = window_bins(reference.model.bin_s)
        self._labels = len(reference.encoding.usual)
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
        latest.heard[:, channels] = False

    def keep_only_recent(self) -> None:
        self._all = self.recent

    def closing(self) -> Windows:
        """Close the windows that have become too old, and give them."""
        due = self.open.take(slice(max(self._still_open - self._open, 0)))
        self._still_open -= len(due.usable)
        return due
