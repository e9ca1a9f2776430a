"""A network as it was read, with the means to ask its source what it should give."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spikeloop.core.errors import InputError
from spikeloop.core.native import Floats, Ints
from spikeloop.decoders.network.graph import Graph
from spikeloop.decoders.network.lowering import live_layers
from .hints import NetworkHints

CHECKED_BINS = 200  # at least, on which an import is compared with its source


class Answer(NamedTuple):
    """A run that starts afresh at the bin `start` must end like this before the bin `stop`."""

    start: int
    stop: int
    expected: Floats  # the last bins × outputs


class Network(NamedTuple):
    graph: Graph
    outputs: Ints  # their positions in the graph
    layers: list[str]  # in words, so that a misreading shows
    runtime: str  # that gives the answers
    # From inputs, as bins × channels, that begin with the window's bins before the first.
    answers: Callable[[Floats], Iterator[Answer]]
    checked_bins: int = CHECKED_BINS  # that those need


def layers_in_words(graph: Graph, outputs: Ints) -> list[str]:
    return [layer.label for layer in live_layers(graph, outputs) if layer.label]


def linear_network(weights: Floats, bias: Floats, hints: NetworkHints) -> Network:
    """`weights` is outputs × inputs or the other way round, and may be one output's vector."""
    hints.refuse_layers()
    window = hints.window or 1
    weights = np.atleast_2d(weights)
    inputs = hints.channels * window if hints.channels else max(weights.shape)
    if weights.ndim != 2 or inputs not in weights.shape or inputs % window or not weights.size:
        raise InputError(
            f"the weights of shape {weights.shape} are not outputs × inputs, for "
            f"{hints.channels or 'whole'} channels in a window of {window}; give one matrix, and "
            "pass `window` if it takes past bins"
        )
    weights = weights if weights.shape[1] == inputs else weights.T
    bias = bias.ravel()
    if len(bias) not in (1, len(weights)):
        raise InputError(f"the bias has {len(bias)} values; give one for each of {len(weights)}")
    if not (np.isfinite(weights).all() and np.isfinite(bias).all()):
        raise InputError("the weights or the bias hold NaN or infinity; fit them again")
    graph = Graph(inputs // window, window)
    outputs = graph.linear(graph.inputs, weights, bias)

    def answers(history: Floats) -> Iterator[Answer]:
        windows = sliding_window_view(history, window, axis=0).swapaxes(1, 2)
        yield Answer(0, len(windows), windows.reshape(len(windows), -1) @ weights.T + bias)

    return Network(graph, outputs, layers_in_words(graph, outputs), "NumPy", answers)
