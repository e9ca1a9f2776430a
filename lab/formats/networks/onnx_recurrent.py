"""ONNX's GRU and LSTM operators."""

from typing import Any

import numpy as np

from spikeloop.core.native import Floats, Ints
from spikeloop.decoders.network import kinds
from spikeloop.decoders.network.graph import Cell, Graph
from .hints import NOT_CAUSAL, Unsupported
from .layouts import Layout
from .tracing import COPY, MIXES_BINS, Operand, Traced

# ONNX has z, r, n and i, o, f, g. These are the places there of PyTorch's gates.
_GATE_ORDER = {"GRU": [1, 0, 2], "LSTM": [0, 2, 3, 1]}
_ABSENT: list[Any] = [None] * 8
_USUAL_ACTIVATIONS = [b"sigmoid", b"tanh", b"tanh"]


def recurrent_layer(
    graph: Graph, layout: Layout, operator: str, inputs: list[Any], settings: dict[str, Any]
) -> list[Any]:
    """Y and Y_h. An LSTM's Y_c is given as NaN, like any state, so that no layer can use it."""
    x, w, r, bias, lengths, h, c, peepholes = [*inputs, *_ABSENT][: len(_ABSENT)]
    if settings.get("direction", b"forward") != b"forward":
        raise Unsupported(NOT_CAUSAL)
    activations = [name.lower() for name in settings.get("activations", [])]
    if (
        activations != _USUAL_ACTIVATIONS[: len(activations)]
        or settings.get("clip")
        or settings.get("input_forget")
        or (peepholes is not None and peepholes.any())
    ):
        raise Unsupported("has peepholes, clipping or unusual activations; use a plain layer")
    batch_first = settings.get("layout", 0)
    labels = x.labels if batch_first else x.labels.swapaxes(0, 1)  # sequences × bins × features
    if not _runs_forward(labels[..., 0] // COPY, layout) or (
        lengths is not None and (lengths != labels.shape[1]).any()
    ):
        raise Unsupported(MIXES_BINS)
    cell = _cell(operator, settings, w, r, bias, h, c)
    if labels.shape[2] != cell.input.shape[1]:
        raise ValueError(f"it takes {cell.input.shape[1]} values, not {labels.shape[2]}")
    operand = Operand(labels, labels.shape[2])
    y = operand.giving(graph.recurrent(operand.positions, cell, layout.restarts)).labels
    every, last = y[:, :, None], y[:, -1:]
    if not batch_first:
        every, last = every.transpose(1, 2, 0, 3), last.swapaxes(0, 1)
    return [Traced(every), Traced(last), np.full(last.shape, np.nan, np.float32)]


def _runs_forward(copies: Ints, layout: Layout) -> bool:
    """Whether each row is one sequence: its window, or else every bin of it in order."""
    sequences = np.arange(layout.sequences)[:, None]
    if layout.restarts:
        return np.array_equal(copies, sequences.repeat(copies.shape[1], axis=1))
    return np.array_equal(copies, sequences * layout.bins + np.arange(layout.bins))


def _cell(operator: str, settings: Any, w: Floats, r: Floats, bias: Any, h: Any, c: Any) -> Cell:
    order, units = _GATE_ORDER[operator], r.shape[2]

    def reordered(array: Floats) -> Floats:
        return array.reshape(len(order), units, -1)[order].reshape(array.shape)

    kind = kinds.GRU if settings.get("linear_before_reset") else kinds.GRU_RESET_FIRST
    biases = np.zeros((2, w.shape[1])) if bias is None else bias.reshape(2, -1)
    state = [np.zeros(units) if s is None else s.reshape(-1, units)[0] for s in (h, c)]
    return Cell(
        kinds.LSTM if operator == "LSTM" else kind,
        reordered(w[0]),
        reordered(r[0]),
        np.array([reordered(each) for each in biases]),
        np.nan_to_num(state),  # one that is an input starts at zero
    )
