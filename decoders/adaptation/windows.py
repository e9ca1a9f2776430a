"""What adaptation is told, bin by bin, and the 100 ms windows in which it thinks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from ..pipeline.channels import FACTOR_WINDOW_S

WINDOW_S = FACTOR_WINDOW_S  # so that windows compare with a model's channel statistics


class Stretch(NamedTuple):
    """Consecutive bins, or windows."""

    counts: NDArray[Any]  # rows × channels, per bin
    usable: NDArray[np.bool_]  # False if stale, blanked, held or faulted
    steered: NDArray[np.bool_]  # whether the subject was watching a cursor that the daemon moved
    cursor: Floats  # rows × dims, in units, NaN where unknown
    target: Floats  # likewise
    selected: NDArray[np.bool_]  # whether a selection was made in the row

    @staticmethod
    def unprompted(counts: NDArray[Any], usable: NDArray[np.bool_], dims: int) -> "Stretch":
        """With nothing from a task. `counts` is rows × channels, with a `usable` for each."""
        never, nowhere = np.zeros(len(counts), bool), np.full((len(counts), dims), np.nan)
        return Stretch(counts, usable, never, nowhere, nowhere, never)

    @staticmethod
    def join(parts: Sequence["Stretch"]) -> "Stretch":
        return Stretch(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Any) -> "Stretch":
        return Stretch(*(column[rows] for column in self))

    def in_windows(self, width: int) -> "Stretch":
        """A row for every `width` bins, whose number must be a multiple of it.

        Counts are averaged, so they stay per bin. The cursor and the target are the last bin's.
        """
        counts, usable, steered, cursor, target, selected = (
            column.reshape(-1, width, *column.shape[1:]) for column in self
        )
        columns: list[Any] = [counts.mean(axis=1), usable.all(axis=1), steered.all(axis=1)]
        columns += [cursor[:, -1], target[:, -1], selected.any(axis=1)]
        return Stretch(*columns)


def window_bins(bin_s: float) -> int:
    return max(round(WINDOW_S / bin_s), 1)


def windows_in(seconds: float) -> int:
    return round(seconds / WINDOW_S)
