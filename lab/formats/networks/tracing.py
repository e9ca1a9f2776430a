"""Following each number of the input through a graph, whatever reshapes it on the way.

A tensor that depends on the input is traced as an array of labels in its place. A label says which
position of the `Graph` holds the number, and to which copy of the computation it belongs: one copy
for each sequence in the batch and, unless they form a window, for each bin. The step computes one
copy. So a layer can be imported if it treats every copy alike and mixes none.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spikeloop.core.native import Floats, Ints
from .hints import Unsupported

COPY = 1 << 32  # a label is copy × this + position

MIXES_BINS = (
    "combines different bins in a way that the input's shape does not explain; "
    "if it takes a window of past bins and gives one velocity, pass --window"
)


class Traced(NamedTuple):
    """In the shape of the tensor that it stands for."""

    labels: Ints


class Operand:
    """A traced tensor as a layer takes it, in vectors of `width`. `positions` are of one copy."""

    def __init__(self, labels: Ints, width: int = 1) -> None:
        self._shape = labels.shape
        copies, positions = np.divmod(labels.reshape(-1, width), COPY)
        self._order = np.argsort(copies[:, 0], kind="stable")
        self.copies, sizes = copies[:, 0], np.unique(copies[:, 0], return_counts=True)[1]
        if (copies != copies[:, :1]).any() or np.ptp(sizes):
            raise Unsupported(MIXES_BINS)
        self._count = len(sizes)
        self.positions: Ints = self._of_one_copy(positions)

    def beside(self, constant: ArrayLike) -> Floats:
        """The constant's value at each of `positions`. It must broadcast to the tensor's shape."""
        spread = np.broadcast_to(constant, self._shape).reshape(len(self._order), -1)
        return self._of_one_copy(spread).astype(np.float64)

    def giving(self, positions: Ints) -> Traced:
        """The layer's result, with its vectors along the last axis.

        `positions` is a vector of one copy's results. Only the last axis may change its length.
        """
        vectors = np.tile(positions, self._count).reshape(len(self._order), -1)
        labels = np.empty_like(vectors)
        labels[self._order] = vectors
        labels += COPY * self.copies[:, None]
        same_size = labels.size == np.prod(self._shape)
        return Traced(labels.reshape(self._shape if same_size else (*self._shape[:-1], -1)))

    def _of_one_copy(self, rows: Ints) -> Ints:
        by_copy = rows[self._order].reshape(self._count, -1)
        if (by_copy != by_copy[0]).any():
            raise Unsupported(MIXES_BINS)
        return np.asarray(by_copy[0])
