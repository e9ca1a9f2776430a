"""Threshold crossings as columns, which compiled code can take whole."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Crossings(NamedTuple):
    """Rows of `count` threshold crossings. Counts that came binned sit at their bin's start."""

    t_ns: NDArray[np.int64]
    channel: NDArray[np.uint16]
    counts: NDArray[np.uint16]

    @staticmethod
    def of(t_ns: Any = (), channel: Any = (), counts: Any = None) -> "Crossings":
        counts = np.ones(len(t_ns), np.uint16) if counts is None else counts
        return Crossings(
            np.ascontiguousarray(t_ns, np.int64),
            np.ascontiguousarray(channel, np.uint16),
            np.ascontiguousarray(counts, np.uint16),
        )

    @staticmethod
    def join(parts: Sequence["Crossings"]) -> "Crossings":
        return Crossings.of(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def take(self, rows: Any) -> "Crossings":
        return Crossings(self.t_ns[rows], self.channel[rows], self.counts[rows])
