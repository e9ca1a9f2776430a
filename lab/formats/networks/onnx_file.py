"""ONNX graphs: finding the layout in which one is a causal function of the bins so far."""

import ast
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import helper, inliner, numpy_helper

from spikeloop.core.errors import InputError, describe
from spikeloop.core.native import Ints
from spikeloop.decoders.network.graph import Graph
from .hints import NetworkHints, Unsupported
from .layouts import Layout, layouts_for
from .onnx_layers import Layers
from .tracing import COPY, Operand, Traced

_SCOPES = "pkg.torch.onnx.name_scopes"


class _Refusal(Exception):
    def __init__(self, message: str, nodes_read: int) -> None:
        super().__init__(message)
        self.nodes_read = nodes_read


def read_onnx(path: Path, hints: NetworkHints) -> Graph:
    try:
        # It reads the weights that lie beside the file too, and refuses any from elsewhere.
        model = onnx.load(path, format="protobuf")
    except Exception as error:  # protobuf and onnx raise many kinds
        raise InputError(
            f"{path} is not a usable ONNX or safetensors file ({describe(error)}); export it "
            "again, and keep any .data file beside it"
        ) from None
    return graph_of(model, hints, str(path))


def graph_of(model: Any, hints: NetworkHints, name: str, any_length: bool = False) -> Graph:
    """The first input is the counts, and the first output the velocity. Other inputs are state.

    With `any_length`, the length of the input is only that of an example.
    """
    hints.refuse_layers()
    try:
        with warnings.catch_warnings(action="ignore"):
            onnx_graph = _OnnxGraph(inliner.inline_local_functions(model))
    except Exception as error:
        raise InputError(
            f"{name} holds no usable ONNX graph ({describe(error)}); export it again"
        ) from None
    refusals = []
    for layout in layouts_for(onnx_graph.shape, hints):
        # Where a whole example gives one velocity, its length is the window that was trained on.
        is_window = layout.fixed and not (any_length or hints.window or onnx_graph.states)
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                return onnx_graph.trace(layout, is_window, hints.window is not None)
        except _Refusal as refusal:
            refusals.append(refusal)
    raise InputError(f"{name}: {max(refusals, key=lambda refusal: refusal.nodes_read)}")


class _OnnxGraph:
    def __init__(self, model: Any) -> None:
        graph = model.graph
        self._opsets = {entry.domain: entry.version for entry in model.opset_import}
        self._weights = {each.name: numpy_helper.to_array(each) for each in graph.initializer}
        self._counts, *others = (each for each in graph.input if each.name not in self._weights)
        self._output, self.shape = graph.output[0].name, _shape_of(self._counts)
        self._nodes = _needed_for(self._output, graph.node)
        used = {name for node in self._nodes for name in node.input}
        self.states = [each for each in others if each.name in used]

    def trace(self, layout: Layout, is_window: bool, window_given: bool) -> Graph:
        graph = Graph(layout.channels, layout.window)
        layers = Layers(graph, layout, self._opsets)
        known: dict[str, Any] = {
            "": None,
            **self._weights,
            self._counts.name: Traced(layout.labels()),
        }
        for index, node in enumerate(self._nodes):
            try:
                known |= self._states_in(node, layout)
                results = layers.run(node, [known[name] for name in node.input])
            except Unsupported as cause:
                raise _Refusal(f"the layer {_name_of(node)} {cause}", index) from None
            except Exception as error:  # whatever a damaged graph trips over
                message = f"the layer {_name_of(node)} is damaged ({describe(error)})"
                raise _Refusal(f"{message}; export the network again", index - 1) from None
            known |= {name: r for name, r in zip(node.output, results, strict=False) if name}
        try:
            graph.outputs = _newest(known.get(self._output), layout, is_window, window_given)
        except Unsupported as cause:
            raise _Refusal(f"its first output {cause}", len(self._nodes)) from None
        return graph

    def _states_in(self, node: Any, layout: Layout) -> dict[str, Any]:
        """As NaN, which shows if one reaches anything but a recurrent layer's first state."""
        states = {}
        for state in (each for each in self.states if each.name in node.input):
            kind = helper.tensor_dtype_to_np_dtype(state.type.tensor_type.elem_type)
            if kind.kind != "f":
                raise Unsupported(
                    f"needs the input {state.name!r}; export it with the counts alone"
                )
            shape = [size or layout.sequences for size in _shape_of(state)]
            states[state.name] = np.full(shape, np.nan, kind)
        return states


def _newest(output: Any, layout: Layout, is_window: bool, window_given: bool) -> Ints:
    """The positions of the output for the latest bin."""
    if isinstance(output, Traced) and output.labels.size:
        operand = Operand(output.labels)
        copies = np.array([*dict.fromkeys((output.labels.ravel() // COPY).tolist())])
        if layout.restarts:
            vectors = len(operand.positions) // (output.labels.shape or (1,))[-1]
            takes_last = window_given and vectors == layout.window and output.labels.ndim > 1
            if len(copies) == layout.sequences and takes_last:
                return np.split(operand.positions, vectors)[-1]
            if len(copies) == layout.sequences and vectors <= 1:
                return operand.positions
        else:
            every = np.arange(layout.sequences * layout.bins).reshape(-1, layout.bins)
            orders = [every.ravel(), every.T.ravel(), *([] if is_window else [every[:, -1]])]
            if any(np.array_equal(copies, order) for order in orders):
                return operand.positions
    raise Unsupported(
        "is not a velocity for each bin, or for the last; make that the first thing it returns"
    )


def _shape_of(value: Any) -> list[int | None]:
    sizes = (dim.dim_value for dim in value.type.tensor_type.shape.dim)
    return [size if size > 0 else None for size in sizes]


def _needed_for(output: str, nodes: Sequence[Any]) -> list[Any]:
    wanted, needed = {output}, []
    for node in reversed(nodes):
        if wanted & set(node.output):
            needed.append(node)
            wanted |= set(node.input) - {""}
    return needed[::-1]


def _name_of(node: Any) -> str:
    """As the module is called in PyTorch, where either of its exporters has left that."""
    scopes = node.name.split("/")[:-1]
    # The older one gives a Sequential's child as /net/net.0/Gemm.
    followed = zip(scopes, [*scopes[1:], ""], strict=False)
    name = ".".join(a for a, b in followed if a and not b.startswith(f"{a}."))
    for entry in node.metadata_props:
        if entry.key == _SCOPES:
            try:
                name = str(ast.literal_eval(entry.value)[-2])
            except (ValueError, SyntaxError, LookupError, TypeError):
                continue
    return f"{name or node.name or ','.join(node.output)!r} ({repr(node.op_type[:100])[1:-1]})"
