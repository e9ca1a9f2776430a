"""What adaptation is told, bin by bin, and the 100 ms windows in which it thinks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from ..pipeline.channel_statistics import FACTOR_WINDOW_S

WINDOW_S = FACTOR_WINDOW_S  # so that windows compare with a model's channel statistics
TICK_S = 1.0  # of bins, that adaptation takes in at a time


class BinBatch(NamedTuple):
    """Consecutive bins."""

    counts: NDArray[Any]  # rows × channels, per bin
    usable: NDArray[np.bool_]  # False if stale, blanked, held or faulted
    steered: NDArray[np.bool_]  # whether the subject was watching a cursor that the daemon moved
    cursor: Floats  # rows × dims, in units, NaN where unknown
    target: Floats  # likewise
    selected: NDArray[np.bool_]  # whether a selection was made in the row
    clicked: NDArray[np.bool_]  # whether the decoder made it

    @staticmethod
    def unprompted(counts: NDArray[Any], usable: NDArray[np.bool_], dims: int) -> "BinBatch":
        """With nothing from a task. `counts` is rows × channels, with a `usable` for each."""
        never = np.zeros(len(counts), bool)
        nowhere = np.full((len(counts), dims), np.nan)
        return BinBatch(counts, usable, never, nowhere, nowhere, never, never)

    @staticmethod
    def join(parts: Sequence["BinBatch"]) -> "BinBatch":
        return BinBatch(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Any) -> "BinBatch":
        return BinBatch(*(column[rows] for column in self))


def window_bins(bin_s: float) -> int:
    return max(round(WINDOW_S / bin_s), 1)


def throughout(flags: NDArray[np.bool_], width: int) -> NDArray[np.bool_]:
    """For each window of `width` bins, whether all of them have the flag."""
    return np.asarray(flags.reshape(-1, width).all(axis=1))


def windows_in(seconds: float) -> int:
    return round(seconds / WINDOW_S)
