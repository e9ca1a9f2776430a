"""Joining a `state_dict`'s layers into an ONNX graph, to be read and checked like any other."""

from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.decoders.network import kinds
from spikeloop.decoders.network.graph import Cell
from .hints import NetworkHints
from .onnx_recurrent import GATE_ORDER
from .weight_layers import Layer, Linear, Prelu, Recurrent, Scaling

_OPSET = 20
_AS_NAMED = "Relu LeakyRelu Elu Selu Tanh Sigmoid Gelu Softplus Erf Sqrt Log Exp Mish HardSwish"
# Each one's operator, with the constants and settings that PyTorch defaults to.
_OPERATORS: dict[str, tuple[str, tuple[float, ...], dict[str, Any]]] = {
    **{name.lower(): (name, (), {}) for name in _AS_NAMED.split()},
    "relu6": ("Clip", (0.0, 6.0), {}),
    "hardtanh": ("Clip", (-1.0, 1.0), {}),
    "hardsigmoid": ("HardSigmoid", (), {"alpha": 1 / 6}),
    "gelutanh": ("Gelu", (), {"approximate": "tanh"}),
}
ACTIVATIONS = (*_OPERATORS, "silu", "swish", "log1p")


class Chain:
    """A window is flattened for the first linear layer, unless recurrent layers run along it."""

    def __init__(self, steps: list[tuple[str, Layer | str]], hints: NetworkHints) -> None:
        """Each step is a layer or an activation, after the word that named it."""
        window = hints.window or 1
        recurrent = [index for index, (_, step) in enumerate(steps) if isinstance(step, Recurrent)]
        weighted = [step for _, step in steps if isinstance(step, Linear | Recurrent)]
        if not weighted:
            raise InputError("it has no linear, GRU or LSTM layer; save the network's state_dict")
        inputs = weighted[0].inputs
        is_flat = inputs != hints.channels if hints.channels else not recurrent
        self.channels, left = divmod(inputs, window if is_flat else 1)
        if left or hints.channels not in (None, self.channels) or self.channels > 2 * MAX_CHANNELS:
            raise InputError(
                f"its first layer takes {inputs} values, which is not {hints.channels or 'whole'} "
                f"channels in a window of {window}; check --window and the channels"
            )
        self.summary: list[str] = []
        self._nodes: list[Any] = []
        self._constants: list[Any] = []
        # The tensor so far is 1 × rows × width. With one row, that axis is time, of any length.
        self._x = "counts"
        self._rows = 1 if is_flat else window
        self._width = inputs
        self._at_input = True
        shape = [1, "bins" if self._rows == 1 else window, inputs]
        for index, (word, step) in enumerate(steps):
            self._apply(word, step)
            if index == (recurrent or [len(steps) - 1])[-1] and self._rows > 1:
                self._add("Gather", np.array([-1]), axis=1)
                self._rows = 1
        first = helper.make_tensor_value_info("counts", TensorProto.FLOAT, shape)
        last = helper.make_empty_tensor_value_info(self._x)
        graph = helper.make_graph(self._nodes, "chain", [first], [last], self._constants)
        self.model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", _OPSET)])

    def _apply(self, word: str, step: Layer | str) -> None:
        if isinstance(step, str):
            self._activate(step)
            self.summary.append(step)
            return
        if isinstance(step, Prelu):
            self._add("PRelu", step.slope)
            self.summary.append("prelu")
            return
        size = self._rows * self._width
        if isinstance(step, Linear) and step.inputs == size and self._rows > 1:
            self._add("Reshape", np.array([1, 1, size]))
            self._rows = 1
            self._width = size
        fitting = 1, self._width, size, self.channels if self._at_input else 1
        if step.inputs not in (fitting if isinstance(step, Scaling) else [self._width]):
            raise InputError(
                f"{word!r} takes {step.inputs} values, but would get {self._width}; check --layers"
            )
        if isinstance(step, Scaling):
            self._add("Mul", np.resize(step.gain, (self._rows, self._width)))
            self._add("Add", np.resize(step.offset, (self._rows, self._width)))
            self.summary.append(word)
            return
        if isinstance(step, Linear):
            self._add("MatMul", step.weights.T)
            self._add("Add", step.bias)
            self.summary.append(f"linear {step.inputs}→{step.outputs}")
        else:
            for cell in step.cells:
                self._recur(cell)
        self._width = step.outputs
        self._at_input = False

    def _activate(self, name: str) -> None:
        if name in _OPERATORS:
            operator, constants, settings = _OPERATORS[name]
            self._add(operator, *constants, **settings)
        elif name == "log1p":
            self._add("Add", 1.0)
            self._add("Log")
        else:
            before = self._x
            self._add("Sigmoid")
            self._add("Mul", before)

    def _recur(self, cell: Cell) -> None:
        operator = "LSTM" if cell.kind == kinds.LSTM else "GRU"
        units = cell.recurrent.shape[1]
        order = np.arange(len(cell.input)).reshape(-1, units)[np.argsort(GATE_ORDER[operator])]
        order = order.ravel()
        arrays = cell.input[order], cell.recurrent[order], cell.bias[:, order].ravel()
        settings = {"linear_before_reset": 1} if operator == "GRU" else {}
        self._add("Transpose", perm=[1, 0, 2])
        self._add(operator, *(each[None] for each in arrays), hidden_size=units, **settings)
        self._add("Reshape", np.array([1, -1, units]))
        self.summary.append(f"{operator.lower()} {cell.input.shape[1]}→{units}")

    def _add(self, operator: str, *others: Any, **settings: Any) -> None:
        """Apply an operator to the tensor so far. `others` are constants, or tensors' names."""
        names = [self._x]
        for other in others:
            names.append(other if isinstance(other, str) else f"constant {len(self._constants)}")
            if not isinstance(other, str):
                array = np.asarray(other)
                array = array.astype(np.float32 if array.dtype.kind == "f" else np.int64)
                self._constants.append(numpy_helper.from_array(array, names[-1]))
        self._x = f"step {len(self._nodes)}"
        self._nodes.append(helper.make_node(operator, names, [self._x], **settings))
