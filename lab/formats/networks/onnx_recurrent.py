"""ONNX's RNN, GRU and LSTM operators."""

from typing import Any

import numpy as np

from spikeloop.core.native import Floats
from spikeloop.decoders.network import kinds
from spikeloop.decoders.network.graph import Cell, Graph
from .hints import MIXES_BINS, NOT_A_STATE, NOT_CAUSAL, NOT_COVERED, Unsupported
from .layouts import Layout
from .tracing import Operand, Traced

# ONNX has z, r, n and i, o, f, g. These are the places there of PyTorch's gates.
GATE_ORDER = {"RNN": [0], "GRU": [1, 0, 2], "LSTM": [0, 2, 3, 1]}
_ABSENT: list[Any] = [None] * 8
_KINDS = {
    ("RNN", b"tanh"): kinds.RNN_TANH,
    ("RNN", b"relu"): kinds.RNN_RELU,
    ("GRU", b"sigmoid", b"tanh"): kinds.GRU,
    ("LSTM", b"sigmoid", b"tanh", b"tanh"): kinds.LSTM,
}


def recurrent_layer(
    graph: Graph, layout: Layout, operator: str, inputs: list[Any], settings: dict[str, Any]
) -> list[Any]:
    """Y and Y_h. An LSTM's Y_c is given as NaN, so that no layer can use it."""
    x, w, r, bias, lengths, h, c, peepholes = [*inputs, *_ABSENT][: len(_ABSENT)]
    if any(isinstance(each, Traced) for each in (w, r, bias, lengths, peepholes)):
        raise Unsupported(NOT_COVERED)
    kind = _kind_of(operator, settings, peepholes)
    batch_first = settings.get("layout", 0)
    labels = x.labels if batch_first else x.labels.swapaxes(0, 1)  # sequences × bins × features
    if labels.shape[2] != w.shape[2]:
        raise ValueError(f"it takes {w.shape[2]} values, not {labels.shape[2]}")
    operand = Operand(graph, labels, labels.shape[2])
    if not _runs_forward(operand, len(labels), layout) or (
        lengths is not None and (lengths != labels.shape[1]).any()
    ):
        raise Unsupported(MIXES_BINS)
    state = np.array([_first_state(graph, each, r.shape[2]) for each in (h, c)])
    biases = np.zeros((2, w.shape[1])) if bias is None else bias.reshape(2, -1)
    order = np.arange(w.shape[1]).reshape(-1, r.shape[2])[GATE_ORDER[operator]].ravel()
    cell = Cell(kind, w[0, order], r[0, order], biases[:, order], state)
    result = graph.recurrent(operand.positions, cell, layout.restarts, operand.first_bin)
    y = operand.giving(result).labels
    every = y[:, :, None]
    last = y[:, -1:]
    if not batch_first:
        every = every.transpose(1, 2, 0, 3)
        last = last.swapaxes(0, 1)
    return [Traced(every), Traced(last), np.full(last.shape, np.nan, np.float32)]


def _kind_of(operator: str, settings: dict[str, Any], peepholes: Any) -> int:
    if settings.get("direction", b"forward") != b"forward":
        raise Unsupported(NOT_CAUSAL)
    usual = next(key[1:] for key in _KINDS if key[0] == operator)
    activations = [name.lower() for name in settings.get("activations", usual)]
    kind = _KINDS.get((operator, *activations[: len(usual)]))
    has_peepholes = peepholes is not None and peepholes.any()
    if kind is None or has_peepholes or settings.get("clip") or settings.get("input_forget"):
        raise Unsupported("has peepholes, clipping or unusual activations; use a plain layer")
    resets_first = kind == kinds.GRU and not settings.get("linear_before_reset")
    return kinds.GRU_RESET_FIRST if resets_first else kind


def _runs_forward(x: Operand, rows: int, layout: Layout) -> bool:
    """Whether each row is one sequence: its window, or else its bins one after another."""
    sequences, bins = (each.reshape(rows, -1) for each in (x.sequences, x.bins))
    is_apart = (sequences == np.arange(rows)[:, None]).all() and rows == layout.sequences
    return bool(is_apart and (np.diff(bins) == (0 if layout.restarts else 1)).all())


def _first_state(graph: Graph, state: Any, units: int) -> Floats:
    """One that is an input starts at zero, and the layer carries it itself."""
    if isinstance(state, Traced):
        inputs = [layer.kind == kinds.RECALL for layer in graph.layers_of(state.positions)]
        if not (inputs and all(inputs)):
            raise Unsupported(NOT_A_STATE)
    elif state is not None:
        return np.asarray(np.nan_to_num(state.reshape(-1, units)[0]))
    return np.zeros(units)
