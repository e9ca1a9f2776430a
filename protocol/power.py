"""Power: a float for each channel over a stretch of time, such as spike-band power."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Power(NamedTuple):
    """Rows in order of time, which do not overlap. NaN is unknown.

    From the front end it is in µV². Imported features keep their own unit.
    """

    t_ns: NDArray[np.int64]  # where each row begins
    width_ns: NDArray[np.int64]
    values: NDArray[np.float32]  # rows × channels

    @staticmethod
    def of(t_ns: Any, width_ns: Any, values: Any) -> "Power":
        """`values` is rows × channels, and `width_ns` one width or one for each row.

        A value that is infinite as a float32 becomes NaN.
        """
        with np.errstate(over="ignore"):
            values = np.ascontiguousarray(values, np.float32)
        if np.isinf(values).any():
            values = np.where(np.isinf(values), np.float32(np.nan), values)
        return Power(np.asarray(t_ns, np.int64), np.full(len(values), width_ns, np.int64), values)

    @staticmethod
    def join(parts: Sequence["Power"]) -> "Power":
        """End to end, with no sorting. All must have the same channels."""
        return Power(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def take(self, rows: Any) -> "Power":
        """`rows` is a slice, a mask or row numbers."""
        return Power(*(column[rows] for column in self))

    def between(self, edges_ns: NDArray[np.int64]) -> NDArray[np.float32]:
        """Bins × channels: each channel's mean over the time for which it is known.

        `edges_ns` rises, and has one more element than there are bins. A bin that no row reaches
        holds the row before, as the daemon's binner does.
        """
        if not len(self.t_ns):
            return np.full((len(edges_ns) - 1, self.values.shape[1]), np.nan, np.float32)
        ends_ns = self.t_ns + self.width_ns
        firsts = np.searchsorted(ends_ns, edges_ns[:-1], side="right")
        reached = np.searchsorted(self.t_ns, edges_ns[1:]) - firsts
        result = self.values[np.maximum(firsts - (reached < 1), 0)]
        if len(several := np.flatnonzero(reached > 1)):
            sums, times = np.zeros((2, len(several), result.shape[1]))
            for step in range(reached.max()):
                rows = np.minimum(firsts[several] + step, len(ends_ns) - 1)
                shared_ns = np.minimum(ends_ns[rows], edges_ns[several + 1])
                shared_ns -= np.maximum(self.t_ns[rows], edges_ns[several])
                values = self.values[rows]
                weights = (shared_ns * (step < reached[several]))[:, None] * (values == values)
                sums, times = sums + weights * np.nan_to_num(values), times + weights
            with np.errstate(invalid="ignore"):
                result[several] = sums / times
        return result
