"""Counts that came already binned, as a recording."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...protocol.limits import SECOND
from ...protocol.native import Floats, Ints
from ...protocol.recording import Block, Crossings, RecordingInfo, Samples

_BLOCK_NS = 4 * SECOND


@dataclass(frozen=True)
class BinnedRecording:
    name: str
    info: RecordingInfo
    counts: NDArray[Any]  # bins × channels
    signals: dict[str, Floats]  # bins × dims
    breaks: Ints  # bins that do not follow on from the one before

    def blocks(self) -> Iterator[Block]:
        bin_ns = self.info.resolution_ns
        bins = _BLOCK_NS // bin_ns
        for first in range(0, len(self.counts), bins):
            counts = self.counts[first : first + bins]
            end = first + len(counts)
            rows, channel = np.nonzero(counts)
            crossings = Crossings.of((first + rows) * bin_ns, channel, counts[rows, channel])
            centers_ns = np.arange(first, end) * bin_ns + bin_ns // 2
            behavior = [
                Samples(name, centers_ns, values[first:end])
                for name, values in self.signals.items()
            ]
            breaks = self.breaks[(first <= self.breaks) & (self.breaks < end)]
            if len(breaks):
                behavior.append(Samples("break", breaks * bin_ns, np.ones((len(breaks), 1))))
            yield Block(first * bin_ns, end * bin_ns, crossings, behavior)
