"""Rolling up a loop over bins, which an exporter writes out in full, into one recurrent step.

That is how a state-space layer or a cell of the lab's own arrives. Each turn adds the same layers,
so the last turn is the step, and what it reads from the turn before is the state.
"""

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Ints
from spikeloop.decoders.network import kinds
from spikeloop.decoders.network.graph import Graph, Layer
from .hints import Unsupported
from .tracing import Traced

_MIN_TURNS = 3  # the first may differ, since its state is a constant


class Loops:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._bins: dict[int, int] = {}  # of each layer that saw only one, by its number
        self._steps: dict[tuple[int, int], Ints] = {}

    def note(self, first_layer: int, result: Traced) -> None:
        """Take note of the layers from that number on, which gave this result."""
        if result.labels.size and not np.ptp(result.bins):
            numbers = range(first_layer, len(self._graph.layers))
            self._bins |= dict.fromkeys(numbers, int(result.bins.flat[0]))

    def rolled(self, x: Traced) -> Traced:
        """With whatever the turns of a loop gave as the results of one step."""
        in_loop = self._is_in_loop(x.positions) if self._bins else np.zeros(x.labels.shape, bool)
        bins, sizes = np.unique(x.bins[in_loop], return_counts=True)
        if len(bins) < _MIN_TURNS or np.ptp(sizes) or (np.diff(bins) != 1).any():
            return x
        places = np.flatnonzero(in_loop)[np.argsort(x.bins[in_loop], kind="stable")]
        by_bin = x.positions.flat[places].reshape(len(bins), -1)
        stride, *others = np.unique(by_bin[-1] - by_bin[-2]).tolist()
        if others or stride <= 0:
            return x
        end = int(self._graph.layers_of(by_bin[-1])[-1].result[-1]) + 1
        if (end, stride) not in self._steps:
            self._steps[end, stride] = self._step(end - stride, end, bins)
        labels = x.labels.copy()
        labels.flat[places] += (self._steps[end, stride][by_bin[-1] - end] - by_bin).ravel()
        return Traced(labels)

    def _is_in_loop(self, positions: Ints) -> NDArray[np.bool_]:
        return np.isin(self._graph.layer_numbers(positions), list(self._bins))

    def _step(self, start: int, end: int, bins: Ints) -> Ints:
        """Add the last turn again, with a state. Returns where each of its values now is."""
        graph = self._graph
        stride = end - start
        numbers = np.unique(graph.layer_numbers(np.arange(start, end))).tolist()
        turn = [graph.layers[number] for number in numbers]
        read = np.unique(np.concatenate([source for layer in turn for source in layer.sources]))
        carried = read[self._is_in_loop(read) & (read < start)]
        if turn[0].result[0] != start or (carried < start - stride).any():
            raise Unsupported(
                "follows a loop whose turns use more than the turn before; stack each loop's "
                "results before the next layer takes them"
            )
        graph.starts_by = bins[0]
        now_at = np.arange(end)
        if len(carried):
            now_at[carried] = graph.recall(np.zeros(len(carried)))
        from_state = np.isin(np.arange(end), carried)
        for number, layer in zip(numbers, turn, strict=True):
            lag = bins[-1] - self._bins.get(number, bins[-1])
            from_state[layer.result] = takes_state = from_state[np.hstack(layer.sources)].any()
            graph.starts_by = bins[0] + (0 if takes_state else lag)
            now_at[layer.result] = self._again(layer, now_at, lag)
        if len(carried):
            graph.keep(now_at[carried], now_at[carried + stride])
        return now_at[start:]

    def _again(self, layer: Layer, now_at: Ints, lag: int) -> Ints:
        """`lag` is how far the layer's bin is behind the turn's."""
        graph = self._graph

        def read(x: Ints, lags: Ints | int) -> Ints:
            """Within the loop, the state takes the place of a delay."""
            return graph.delayed(now_at[x], np.where(self._is_in_loop(x), 0, lags + lag))

        if layer.kind == kinds.DELAY:
            lags = layer.arrays["lags"].astype(np.int64)
            return read(np.tile(layer.sources[0], len(lags)), lags.repeat(len(layer.sources[0])))
        sources = [read(source, 0) for source in layer.sources]
        copy = graph.add(layer.kind, sources, len(layer.result), **layer.arrays)
        copy.label = layer.label
        return copy.result
