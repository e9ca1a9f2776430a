"""Cutting a recording into bins of any width, a few seconds at a time."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.limits import MAX_COUNT, SECOND
from .crossings import Crossings
from .recording import Block, Recording, Samples

_SPAN_NS = 8 * SECOND
_HOLD_BACK_NS = SECOND  # a later block can still bring late crossings for this stretch


class Span(NamedTuple):
    """Consecutive bins. Bin i ends at `end_ns[i]` and owns the crossing rows up to `stops[i]`."""

    end_ns: NDArray[np.int64]
    stops: NDArray[np.int64]
    valid: NDArray[np.bool_]  # False where input was missing for any part of the bin
    crossings: Crossings
    behavior: list[Samples]


def spans(recording: Recording, bin_ns: int, zero_ns: int = 0) -> Iterator[Span]:
    """Every bin from `zero_ns` on, timed from there, and the last even if it is not whole."""
    cutter = _Cutter(bin_ns)
    for block in recording.blocks():
        if block.end_ns >= zero_ns:
            cutter.add(block.shifted(-zero_ns))
        if cutter.known_ns - cutter.done_ns >= _SPAN_NS + _HOLD_BACK_NS:
            yield from cutter.cut((cutter.known_ns - _HOLD_BACK_NS) // bin_ns * bin_ns)
    end_ns = -(-cutter.known_ns // bin_ns) * bin_ns
    cutter.mark_missing(end_ns)
    yield from cutter.cut(end_ns)


class _Cutter:
    def __init__(self, bin_ns: int) -> None:
        self.bin_ns = bin_ns
        self.done_ns = 0
        self.known_ns = 0
        self._crossings = [Crossings.of()]
        self._behavior: list[Samples] = []
        self._gaps: list[tuple[int, int]] = []

    def add(self, block: Block) -> None:
        self.mark_missing(block.start_ns)
        self.known_ns = block.end_ns
        self._crossings.append(block.crossings)
        self._behavior += block.behavior
        self._gaps += block.blind_spells()

    def mark_missing(self, until_ns: int) -> None:
        if until_ns > self.known_ns:
            self._gaps.append((self.known_ns, until_ns))

    def cut(self, until_ns: int) -> Iterator[Span]:
        crossings = Crossings.join(self._crossings)
        if (crossings.t_ns[1:] < crossings.t_ns[:-1]).any():
            crossings = crossings.take(np.argsort(crossings.t_ns, kind="stable"))
        most_ns = 2 * _SPAN_NS // self.bin_ns * self.bin_ns
        while self.done_ns < until_ns:
            edges = np.arange(self.done_ns, min(until_ns, self.done_ns + most_ns) + 1, self.bin_ns)
            rows = np.searchsorted(crossings.t_ns, edges)
            owned = crossings.take(slice(rows[0], rows[-1]))
            yield Span(edges[1:], rows[1:] - rows[0], self._valid(edges), owned, self._behavior)
            crossings = crossings.take(slice(rows[-1], None))
            self._behavior, self.done_ns = [], int(edges[-1])
        self._crossings = [crossings]
        self._gaps = [gap for gap in self._gaps if gap[1] > self.done_ns]

    def _valid(self, edges: NDArray[np.int64]) -> NDArray[np.bool_]:
        valid = np.ones(len(edges) - 1, bool)
        for start_ns, end_ns in self._gaps:
            valid &= (edges[1:] <= start_ns) | (edges[:-1] >= end_ns)
        return valid


def count_span(span: Span, channels: int) -> NDArray[Any]:
    bins = len(span.stops)
    cells = np.repeat(np.arange(bins) * channels, np.diff(span.stops, prepend=0))
    counts = np.bincount(cells + span.crossings.channel, span.crossings.counts, bins * channels)
    kind = np.uint8 if counts.max() < 256 else np.uint16
    return np.minimum(counts, MAX_COUNT).astype(kind).reshape(bins, channels)
