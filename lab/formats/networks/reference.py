"""Running the source of a traced network on some inputs, to learn what the import must give."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np

from spikeloop.core.native import Floats, Ints
from .layouts import Layout
from .network import CHECKED_BINS, Answer
from .tracing import Traced

Runtime: TypeAlias = Callable[[list[Floats]], list[Floats]]  # from all inputs to all outputs

_MIN_RUNS = 3


class OutputPlaces(NamedTuple):
    """Where an output tensor holds one sequence's values, whatever its number of bins."""

    number: int  # of the output
    outer: int  # flattened, it is outer × bins × inner
    inner: int
    chosen: Ints  # of those outer × inner

    def take(self, tensor: Floats) -> Floats:
        """Bins × values."""
        by_bin = np.reshape(tensor, (self.outer, -1, self.inner)).swapaxes(0, 1)
        return by_bin.reshape(len(by_bin), -1)[:, self.chosen]


class Reference(NamedTuple):
    run: Runtime
    layout: Layout
    states: Sequence[Floats]  # the further inputs, as zeros
    carried: dict[int, int]  # the output that each of those takes in the next run
    outputs: Sequence[OutputPlaces]
    remembers: bool  # whether an output depends on bins before the window
    any_length: bool

    @property
    def checked_bins(self) -> int:
        return max(CHECKED_BINS, _MIN_RUNS * self.layout.length)

    def answers(self, history: Floats) -> Iterator[Answer]:
        """See `Network.answers`."""
        layout = self.layout
        if self.any_length and layout.time is not None and not (layout.restarts or layout.bounded):
            # What depends on the input's length shows only at another one.
            longer = layout.with_length(self.checked_bins)
            with suppress(Exception):  # it may take no more than it was traced with
                yield self._afresh(longer, history, 0)
        stops = range(layout.bins, self.checked_bins + 1, layout.bins)
        if self.remembers and not (self.carried or layout.bounded):
            for stop in stops[:_MIN_RUNS]:
                yield self._afresh(layout, history, stop - layout.bins)
            return
        states = list(self.states)
        for stop in stops[:: layout.window] if layout.restarts else stops:
            results = self.run([_tensor(layout, history[stop - layout.bins :]), *states])
            for state, output in self.carried.items():
                states[state] = results[output]
            yield Answer(0, stop, self._expected(results)[-1 if layout.bounded else 0 :])

    def _afresh(self, layout: Layout, history: Floats, start: int) -> Answer:
        before = layout.window - 1
        rows = np.vstack([history[:before], history[before + start :]])
        results = self.run([_tensor(layout, rows), *self.states])
        return Answer(start, start + layout.bins, self._expected(results))

    def _expected(self, results: list[Floats]) -> Floats:
        return np.hstack([places.take(results[places.number]) for places in self.outputs])


def _tensor(layout: Layout, rows: Floats) -> Floats:
    """The input that begins with these bins. Further sequences begin later, to show any mixing."""
    x = Traced(layout.labels())
    later, channels = np.divmod(x.positions, layout.channels)
    return np.asarray(rows[(x.bins + later + x.sequences) % len(rows), channels])
