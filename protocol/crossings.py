"""Threshold crossings as columns, which compiled code can take whole."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Crossings(NamedTuple):
    """Rows of `count` threshold crossings. Counts that came binned sit at their bin's start.

    The three are vectors of one length, and channels count from 0.
    """

    t_ns: NDArray[np.int64]
    channel: NDArray[np.uint16]
    counts: NDArray[np.uint16]

    @staticmethod
    def of(t_ns: Any = (), channel: Any = (), counts: Any = None) -> "Crossings":
        """From vectors of one length, as contiguous arrays. Without `counts`, each row is one."""
        counts = np.ones(len(t_ns), np.uint16) if counts is None else counts
        return Crossings(
            np.ascontiguousarray(t_ns, np.int64),
            np.ascontiguousarray(channel, np.uint16),
            np.ascontiguousarray(counts, np.uint16),
        )

    @staticmethod
    def join(parts: Sequence["Crossings"]) -> "Crossings":
        """End to end, with no sorting."""
        return Crossings.of(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def take(self, rows: Any) -> "Crossings":
        """`rows` is a slice, a mask or row numbers."""
        return Crossings(self.t_ns[rows], self.channel[rows], self.counts[rows])
