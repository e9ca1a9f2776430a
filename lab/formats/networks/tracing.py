"""Following each number of the input through a graph, whatever reshapes it on the way.

A tensor that depends on the input is traced as an array of labels in its place. A label says which
position of the `Graph` holds the number, and to which copy of the computation it belongs: one copy
for each sequence in the batch and, unless they form a window, for each bin. The step computes one
copy. So a layer can be imported if it treats every copy alike. What it takes from earlier bins
comes from a ring.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spikeloop.core.native import Floats, Ints
from spikeloop.decoders.network.graph import Graph
from .hints import MIXES_BINS, NOT_COVERED, Unsupported

COPY = 1 << 26  # a label is copy × this + position
MAX_BINS = 1 << 19  # a copy is sequence × twice this + this + bin, since padding has bins below 0
MAX_SEQUENCES = 1 << 16
UNSET = -1  # the label of a number that is still to be assigned


def labels_of(sequences: ArrayLike, bins: ArrayLike, positions: ArrayLike) -> Ints:
    copies = (2 * np.asarray(sequences) + 1) * MAX_BINS + bins
    return np.asarray(copies * COPY + positions)


class Traced(NamedTuple):
    """In the shape of the tensor that it stands for."""

    labels: Ints

    @property
    def positions(self) -> Ints:
        return self.labels % COPY

    @property
    def bins(self) -> Ints:
        return self.labels // COPY % (2 * MAX_BINS) - MAX_BINS

    @property
    def sequences(self) -> Ints:
        return self.labels // (2 * MAX_BINS * COPY)


class Operand:
    """A traced tensor as the next layer takes it, in vectors of `width`.

    Each vector belongs to the latest bin in it. `positions` are those of one copy.
    """

    def __init__(self, graph: Graph, labels: Ints, width: int = 1) -> None:
        if (labels == UNSET).any() or graph.size >= COPY // 2:
            raise Unsupported(NOT_COVERED)
        self._shape = labels.shape
        vectors = Traced(labels.reshape(-1, width))
        bins = vectors.bins
        self.bins = bins.max(axis=1)  # of each vector
        self.sequences = vectors.sequences[:, 0]
        self._copies = labels_of(self.sequences, self.bins, 0)
        self._order = np.argsort(self._copies, kind="stable")
        sizes = np.unique(self._copies, return_counts=True)[1]
        if np.ptp(vectors.sequences, axis=1).any() or np.ptp(sizes):
            raise Unsupported(MIXES_BINS)
        self._count = len(sizes)
        graph.starts_by = self.first_bin = int(self.bins.min())
        lags = self._of_one_copy(self.bins[:, None] - bins)
        self.positions = graph.delayed(self._of_one_copy(vectors.positions), lags)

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
        labels += self._copies[:, None]
        same_size = labels.size == np.prod(self._shape)
        return Traced(labels.reshape(self._shape if same_size else (*self._shape[:-1], -1)))

    def _of_one_copy(self, rows: Ints) -> Ints:
        by_copy = rows[self._order].reshape(self._count, -1)
        if (by_copy != by_copy[0]).any():
            raise Unsupported(MIXES_BINS)
        return np.asarray(by_copy[0])


def padding(graph: Graph, x: Traced, axis: int, constant: Floats, is_before: bool) -> Ints:
    """Labels for a constant that is joined to one end of `x`.

    Zeros along time are the same values in further bins, since a layer gives zero until it starts.
    """
    edge = np.take(x.labels, [0 if is_before else -1], axis)
    steps = np.unique(np.diff(x.labels, axis=axis))
    if len(steps) == 1 and steps[0] > 0 and steps[0] % COPY == 0 and not constant.any():
        count = constant.shape[axis]
        offsets = np.arange(-count, 0) if is_before else np.arange(1, count + 1)
        across = [each for each in range(edge.ndim) if each != axis % edge.ndim]
        return np.asarray(edge + steps[0] * np.expand_dims(offsets, across))
    values, places = np.unique(constant, return_inverse=True)
    positions = graph.scale(np.zeros(len(values), np.int64), 0, values)
    return np.asarray(edge - edge % COPY + positions[places].reshape(constant.shape))


def padded(graph: Graph, x: Traced, widths: Ints, value: float = 0.0) -> Traced:
    """`widths` is axes × (before, after). A negative one cuts."""
    for axis, (before, after) in enumerate(widths.tolist()):
        length = x.labels.shape[axis]
        x = Traced(np.take(x.labels, range(max(-before, 0), length + min(after, 0)), axis))
        for count, is_before in ((before, True), (after, False)):
            if count > 0:
                shape = (*x.labels.shape[:axis], count, *x.labels.shape[axis + 1 :])
                added = padding(graph, x, axis, np.full(shape, value), is_before)
                parts = (added, x.labels) if is_before else (x.labels, added)
                x = Traced(np.concatenate(parts, axis))
    return x
