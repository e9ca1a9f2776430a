"""From a `Graph` to a model's arrays, with only the work that its outputs need."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats, Ints
from . import kinds
from .graph import NO_LIMIT, Graph, Layer
from .product import to_bfloat16

_BY_VALUE = "gain", "offset"  # the arrays that have an entry for each value of a result


class Output(NamedTuple):
    """The step gives out[place] = value · gain + offset."""

    place: int
    position: int
    gain: float = 1.0
    offset: float = 0.0


def network_arrays(graph: Graph, outputs: Sequence[Output]) -> dict[str, Floats]:
    """With no scaling of the inputs, and a window that starts as zeros.

    `layers` is layers × 4: the kind, the first position read, how many are, and a second source
    or whether it restarts. Each also has an entry in `first_bins`, and its arrays as `layerN.NAME`.
    `first_window` is window × channels. The step takes max(counts, `input_floor`) ∘ `input_gain` +
    `input_offset`. `outputs` and the `output_` arrays have the fields of each `Output`.
    """
    places, positions, gains, offsets = np.array(outputs).T
    wanted = positions.astype(np.int64)
    layers, wanted = _folded(graph, live_layers(graph, wanted), wanted)
    writer = _Writer(graph)
    for layer in layers:
        writer.write(layer)
    return {
        **writer.arrays(),
        "first_window": np.zeros((graph.window, graph.channels)),
        "input_floor": np.full(graph.channels, -NO_LIMIT),
        "input_gain": np.ones(graph.channels),
        "input_offset": np.zeros(graph.channels),
        "output_places": places,
        "outputs": writer.stored[wanted].astype(np.float64),
        "output_gain": gains,
        "output_offset": offsets,
    }


def live_layers(graph: Graph, outputs: Ints) -> list[Layer]:
    """Copies of the layers that these values need, less any rows of them that they do not."""
    live = np.zeros(graph.size, bool)
    live[outputs] = True
    while True:  # a recall reads later layers, so one pass may not find all
        before = live.sum()
        layers = []
        for layer in reversed(graph.layers):
            if live[layer.result].any():
                layers.append(_live_rows(layer, live))
                for source in layers[-1].sources:
                    live[source] = True
        if live.sum() == before:
            return layers[::-1]


def _live_rows(layer: Layer, live: NDArray[np.bool_]) -> Layer:
    if layer.kind in kinds.ELEMENTWISE:
        rows = len(layer.result)
    elif layer.kind == kinds.LINEAR:
        rows = len(layer.result) // len(layer.arrays["bias"])
    elif layer.kind in kinds.OF_VECTORS:
        rows = len(layer.sources[0]) // int(layer.arrays["width"][0])
    else:
        return replace(layer)
    is_live = live[layer.result].reshape(rows, -1).any(axis=1)
    return _with_rows(layer, rows, np.flatnonzero(is_live))


def _with_rows(layer: Layer, rows: int, chosen: Ints) -> Layer:
    result, *sources = (
        each.reshape(rows, -1)[chosen].ravel() for each in (layer.result, *layer.sources)
    )
    arrays = {name: a[chosen] if name in _BY_VALUE else a for name, a in layer.arrays.items()}
    return replace(layer, sources=sources, result=result, arrays=arrays)


def _folded(graph: Graph, layers: list[Layer], outputs: Ints) -> tuple[list[Layer], Ints]:
    """Fold each scaling into the linear layer before it, where nothing else reads those values."""
    read = np.concatenate([outputs, *(source for layer in layers for source in layer.sources)])
    readers = np.bincount(read, minlength=graph.size)
    is_recalled = np.zeros(graph.size, bool)
    for layer in layers:
        if layer.kind == kinds.RECALL:
            is_recalled[layer.sources[0]] = True
    standing_for = np.arange(graph.size)
    giver = np.full(graph.size, -1)
    kept: list[Layer] = []
    for layer in layers:
        layer.sources = [standing_for[source] for source in layer.sources]
        x = layer.sources[0]
        earlier = giver[x[0]]
        is_sole_reader = earlier >= 0 and (giver[x] == earlier).all() and readers[x].max() == 1
        if is_sole_reader and not is_recalled[layer.result].any() and _fold(layer, kept[earlier]):
            standing_for[layer.result] = x
            readers[x] = readers[layer.result]
        else:
            giver[layer.result] = len(kept)
            kept.append(layer)
    return kept, standing_for[outputs]


def _fold(scale: Layer, linear: Layer) -> bool:
    if (scale.kind, linear.kind, scale.first_bin) != (kinds.SCALE, kinds.LINEAR, linear.first_bin):
        return False
    weights = linear.arrays["weights"]
    both = np.repeat([[1.0], [0.0]], len(linear.result), axis=1)
    at = np.searchsorted(linear.result, scale.sources[0])
    both[:, at] = scale.arrays["gain"], scale.arrays["offset"]
    by_row = both.reshape(2, -1, len(weights))
    gain, offset = by_row[:, 0]
    if np.ptp(by_row, axis=1).any():
        return False
    if (gain != 1).any() and np.array_equal(to_bfloat16(weights), weights):
        return False  # they would no longer pack four to a pair of words
    linear.arrays = {
        "weights": gain[:, None] * weights,
        "bias": gain * linear.arrays["bias"] + offset,
    }
    return True


class _Writer:
    """Gives the layers their stored positions, in which each source is one run."""

    def __init__(self, graph: Graph) -> None:
        self.stored = np.arange(graph.size)  # by the position in the graph
        self._size = len(graph.inputs)
        self._rows: list[tuple[int, int, int, int]] = []
        self._first_bins: list[float] = []
        self._arrays: list[dict[str, Any]] = []
        self._recalls: list[tuple[int, Ints]] = []

    def write(self, layer: Layer) -> None:
        layer = self._in_stored_order(layer)
        first_bin = -np.inf if layer.kind in (kinds.DELAY, kinds.RECALL) else layer.first_bin
        sources = [self.stored[source] for source in layer.sources]
        if layer.kind == kinds.RECALL:
            self._recalls.append((len(self._rows), layer.sources[0]))
        arrays: dict[str, Any] = dict(layer.arrays)
        if layer.kind in (kinds.PICK, kinds.RECALL):
            row = layer.kind, 0, 1, 0
            arrays["positions"] = sources[0]
        else:
            source, *other = (self._run_of(each, first_bin) for each in sources)
            row = layer.kind, source, len(sources[0]), other[0] if other else layer.restarts
        self.stored[layer.result] = self._append(row, arrays, len(layer.result), first_bin)

    def arrays(self) -> dict[str, Floats]:
        if not self._rows:  # a model has at least one layer
            self._run_of(np.zeros(2, np.int64), 0)
        for index, kept in self._recalls:
            self._arrays[index]["positions"] = self.stored[kept]
        first_bins = np.array(self._first_bins, np.float64)
        earliest = first_bins[np.isfinite(first_bins)].min(initial=0)
        return {
            "layers": np.array(self._rows, np.float64),
            "first_bins": np.maximum(first_bins, earliest),
            **{
                f"layer{index}.{name}": np.asarray(array, np.float64)
                for index, own in enumerate(self._arrays)
                for name, array in own.items()
            },
        }

    def _in_stored_order(self, layer: Layer) -> Layer:
        """Where the order of its values is free, take them as they lie, to spare a copy."""
        stored = self.stored[layer.sources[0]]
        order = np.argsort(stored)
        if _is_run(stored) or not _is_run(stored[order]):
            return layer
        if layer.kind in kinds.ELEMENTWISE:
            return _with_rows(layer, len(order), order)
        if layer.kind == kinds.LINEAR and len(layer.result) == len(layer.arrays["bias"]):
            arrays = layer.arrays | {"weights": layer.arrays["weights"][:, order]}
            return replace(layer, sources=[layer.sources[0][order]], arrays=arrays)
        return layer

    def _run_of(self, x: Ints, first_bin: float) -> int:
        """The first position of these values, once they lie side by side."""
        if not _is_run(x):
            x = self._append((kinds.PICK, 0, 1, 0), {"positions": x}, len(x), first_bin)
        return int(x[0])

    def _append(
        self, row: tuple[int, int, int, int], arrays: dict[str, Any], size: int, first_bin: float
    ) -> Ints:
        self._rows.append(row)
        self._arrays.append(arrays)
        self._first_bins.append(first_bin)
        self._size += size
        return np.arange(self._size - size, self._size)


def _is_run(positions: Ints) -> bool:
    return bool((np.diff(positions) == 1).all())
