"""ONNX graphs: finding the layout in which one is a causal function of the bins so far."""

import ast
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import TensorProto, helper, inliner, numpy_helper
from onnx.reference import ReferenceEvaluator
from onnx.reference.ops.op_rnn import RNN_14

from spikeloop.core.errors import InputError, describe
from spikeloop.core.native import Floats, Ints
from spikeloop.decoders.network import kinds
from spikeloop.decoders.network.graph import Graph
from spikeloop.decoders.network.lowering import live_layers
from .hints import NOT_A_STATE, NetworkHints, TooShort, Unsupported
from .layouts import LENGTHS, Layout, layouts_for
from .network import Network, layers_in_words
from .onnx_layers import Layers
from .onnx_outputs import NOT_BY_BIN, output_places
from .reference import Reference, Runtime
from .tracing import Traced, labels_of

_SCOPES = "pkg.torch.onnx.name_scopes"


class Source(NamedTuple):
    """A live object that an ONNX graph was exported from, and must agree with."""

    runtime: str
    run: Runtime
    any_length: bool  # the length of the graph's input is only that of an example


class NeedsMoreBins(InputError):
    """An export of a longer example might be read."""


class _Refusal(Exception):
    def __init__(self, message: str, nodes_read: int, too_short: bool = False) -> None:
        super().__init__(message)
        self.nodes_read = nodes_read
        self.too_short = too_short


class RNN(RNN_14):
    """The reference evaluator's own knows no ReLU. It finds this one by its name."""

    op_domain = ""

    def choose_act(self, name: str, alpha: Any, beta: Any) -> Any:
        return (lambda x: np.maximum(x, 0)) if name.lower() == "relu" else np.tanh


def read_onnx(path: Path, hints: NetworkHints) -> Network:
    try:
        # It reads the weights that lie beside the file too, and refuses any from elsewhere.
        model = onnx.load(path, format="protobuf")
    except Exception as error:  # protobuf and onnx raise many kinds
        raise InputError(
            f"{path} is not a usable ONNX or safetensors file ({describe(error)}); export it "
            "again, and keep any .data file beside it"
        ) from None
    return network_of(model, hints, str(path))


def network_of(model: Any, hints: NetworkHints, name: str, source: Source | None = None) -> Network:
    """The first input is the counts, and the first output the velocity. Other inputs are state."""
    hints.refuse_layers()
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            onnx_graph = _OnnxGraph(inliner.inline_local_functions(model), hints, source)
        except Exception as error:
            raise InputError(
                f"{name} holds no usable ONNX graph ({describe(error)}); export it again"
            ) from None
        refusals = []
        for layout in onnx_graph.layouts():
            try:
                return onnx_graph.trace_long_enough(layout)
            except _Refusal as refusal:
                refusals += [] if layout.bounded else [refusal]
    best = max(refusals, key=lambda refusal: refusal.nodes_read)
    raise (NeedsMoreBins if best.too_short else InputError)(f"{name}: {best}")


class _OnnxGraph:
    def __init__(self, model: Any, hints: NetworkHints, source: Source | None) -> None:
        graph = model.graph
        _widen_halves(graph)
        self._model = model
        self._hints = hints
        self._source = source
        self._opsets = {entry.domain: entry.version for entry in model.opset_import}
        self._weights = {each.name: numpy_helper.to_array(each) for each in graph.initializer}
        self._counts, *self._states = (x for x in graph.input if x.name not in self._weights)
        self._outputs = [each.name for each in graph.output]
        self._shape = _shape_of(self._counts)
        used = {name for node in _needed_for([self._outputs[0]], graph.node) for name in node.input}
        self._has_state = any(each.name in used for each in self._states)
        self._evaluator: Any = None

    def layouts(self) -> Iterator[Layout]:
        """The likeliest first."""
        layouts = layouts_for(self._shape, self._hints)
        if self._has_state:  # then a second axis is more likely a batch than time
            layouts.sort(key=lambda layout: layout.length > 1 and not self._hints.window)
        for layout in layouts:
            if not layout.restarts:
                yield layout
            elif self._hints.window or not (self._source and self._source.any_length):
                yield from (layout.stepped(), layout)

    def trace_long_enough(self, layout: Layout) -> Network:
        for length in [] if layout.fixed or layout.restarts else LENGTHS[1:]:
            try:
                return self._trace(layout)
            except _Refusal as refusal:
                if not refusal.too_short:
                    raise
            layout = layout.with_length(length)
        return self._trace(layout)

    def _trace(self, layout: Layout) -> Network:
        graph = Graph(layout.channels, layout.window)
        layers = Layers(graph, layout, self._opsets)
        zeros = [self._zeros(state, layout) for state in self._states]
        carried = self._carried(layout, zeros)
        known = {"": None, **self._weights, self._counts.name: Traced(layout.labels())}
        for index, state in enumerate(self._states):
            known[state.name] = _first_state(graph, layout, zeros[index], index in carried)
        further = range(len(self._outputs)) if self._hints.all_outputs else [0]
        wanted = [index for index in further if index not in carried.values()]
        names = [self._outputs[index] for index in (*wanted, *carried.values())]
        nodes = _needed_for(names, self._model.graph.node)
        for index, node in enumerate(nodes):
            known |= self._results(node, index, layers, known)
        try:
            for state, output in carried.items():
                given = layers.finished(known[self._outputs[output]])
                _carry(graph, known[self._states[state].name], given)
            tensors = {index: layers.finished(known.get(self._outputs[index])) for index in wanted}
            places, outputs = self._values_in(tensors, layout)
            _check_whole(graph, outputs, layout, layers.has_cache)
        except Unsupported as cause:
            # A window that gives an answer for each bin was probably never meant as one.
            progress = -1 if layout.restarts and not self._hints.window else len(nodes)
            raise _Refusal(f"its first output {cause}", progress) from None
        any_length = self._source is not None or not layout.fixed
        run = self._source.run if self._source else self._evaluate
        remembers = graph.reach(outputs) > 0
        reference = Reference(run, layout, zeros, carried, places, remembers, any_length)
        runtime = self._source.runtime if self._source else "ONNX's reference evaluator"
        words = layers_in_words(graph, outputs)
        return Network(graph, outputs, words, runtime, reference.answers, reference.checked_bins)

    def _results(self, node: Any, index: int, layers: Layers, known: dict[str, Any]) -> Any:
        try:
            if node.op_type == "GRU" and self._model.producer_name == "pytorch":
                _check_pytorch_gru(node)
            results = layers.run(node, [known[name] for name in node.input])
        except Unsupported as cause:
            message = f"the layer {_name_of(node)} {cause}"
            raise _Refusal(message, index, isinstance(cause, TooShort)) from None
        except Exception as error:  # whatever a damaged graph trips over
            remedy = ", with a fixed number of bins if it loops over them" * (None in self._shape)
            message = f"the layer {_name_of(node)} is damaged ({describe(error)})"
            raise _Refusal(f"{message}; export the network again{remedy}", index - 1) from None
        return {name: result for name, result in zip(node.output, results, strict=False) if name}

    def _values_in(self, tensors: dict[int, Any], layout: Layout) -> tuple[list[Any], Ints]:
        """The first output, and any further ones that come for the same bins."""
        window_given = self._hints.window is not None
        found = [output_places(0, tensors.pop(0, None), layout, window_given)]
        bins = found[0][2]
        for index, tensor in tensors.items():
            try:
                further = output_places(index, tensor, layout, window_given)
            except Unsupported:
                continue
            found += [further] if further[2] == bins else []
        any_length = not layout.fixed or (self._source and self._source.any_length)
        # Where a whole example gives one velocity, its length is the window that was trained on.
        is_window = bins == 1 < layout.bins and not (any_length or window_given or self._has_state)
        if is_window != layout.bounded and not window_given:
            raise Unsupported(NOT_BY_BIN)
        return [each[0] for each in found], np.concatenate([each[1] for each in found])

    def _zeros(self, state: Any, layout: Layout) -> Floats:
        kind = helper.tensor_dtype_to_np_dtype(state.type.tensor_type.elem_type)
        return np.zeros([size or layout.sequences for size in _shape_of(state)], kind)

    def _carried(self, layout: Layout, zeros: list[Floats]) -> dict[int, int]:
        """Pair each state with the next further output of its shape."""
        if not self._has_state or layout.restarts:
            return {}
        try:
            shapes = [*map(np.shape, self._evaluate([np.zeros(layout.shape), *zeros]))]
        except Exception:  # the trace will say what is wrong
            return {}
        carried: dict[int, int] = {}
        for state, array in enumerate(zeros):
            free = (n for n in range(1, len(shapes)) if n not in carried.values())
            if array.dtype.kind == "f":
                carried |= next(({state: n} for n in free if shapes[n] == array.shape), {})
        return carried

    def _evaluate(self, inputs: list[Floats]) -> list[Floats]:
        self._evaluator = self._evaluator or ReferenceEvaluator(self._model, new_ops=[RNN])
        kind = helper.tensor_dtype_to_np_dtype(self._counts.type.tensor_type.elem_type)
        names = [each.name for each in (self._counts, *self._states)]
        fed = dict(zip(names, [inputs[0].astype(kind), *inputs[1:]], strict=True))
        return list(self._evaluator.run(None, fed))


def _first_state(graph: Graph, layout: Layout, zeros: Floats, is_carried: bool) -> Any:
    """NaN if it is never returned, which shows if it reaches more than a recurrent layer."""
    if not is_carried:
        return np.full(zeros.shape, np.nan, np.float32)
    batch = [axis for axis, size in enumerate(zeros.shape[:-1]) if size == layout.sequences]
    if layout.bins > 1 or (layout.sequences > 1 and not batch):
        return zeros
    by_sequence = np.moveaxis(zeros, batch[-1], 0) if layout.sequences > 1 else zeros[None]
    recalled = graph.recall(by_sequence[0].ravel())
    labels = labels_of(np.arange(layout.sequences)[:, None], 0, recalled).reshape(by_sequence.shape)
    return Traced(np.moveaxis(labels, 0, batch[-1]) if layout.sequences > 1 else labels[0])


def _carry(graph: Graph, state: Any, given: Any) -> None:
    if isinstance(state, Traced) and isinstance(given, Traced):
        graph.starts_by = 0
        graph.keep(*(each.positions[state.sequences == 0] for each in (state, given)))


def _check_whole(graph: Graph, outputs: Ints, layout: Layout, has_cache: bool) -> None:
    if layout.bounded and not (has_cache and graph.reach(outputs) < layout.bins):
        raise Unsupported("is better run on the whole window")
    if any(each.kind == kinds.RECALL and not each.sources for each in live_layers(graph, outputs)):
        raise Unsupported(NOT_A_STATE)


def _check_pytorch_gru(node: Any) -> None:
    if not any(each.name == "linear_before_reset" and each.i for each in node.attribute):
        raise Unsupported(
            "lacks linear_before_reset=1, so it is not the GRU that PyTorch trained; export it "
            "with dynamo=False, or give the live module to api.import_model"
        )


def _widen_halves(graph: Any) -> None:
    """Make float16 float32, which the step works in, so that the reference rounds no worse."""
    attributes = [each for node in graph.node for each in node.attribute]
    for tensor in (*graph.initializer, *(each.t for each in attributes)):
        if tensor.data_type == TensorProto.FLOAT16:
            widened = numpy_helper.to_array(tensor).astype(np.float32)
            tensor.CopyFrom(numpy_helper.from_array(widened, tensor.name))
    for cast in attributes:
        if cast.name == "to" and cast.i == TensorProto.FLOAT16:
            cast.i = TensorProto.FLOAT
    for value in graph.input:
        if value.type.tensor_type.elem_type == TensorProto.FLOAT16:
            value.type.tensor_type.elem_type = TensorProto.FLOAT


def _shape_of(value: Any) -> list[int | None]:
    sizes = (dim.dim_value for dim in value.type.tensor_type.shape.dim)
    return [size if size > 0 else None for size in sizes]


def _needed_for(outputs: Sequence[str], nodes: Sequence[Any]) -> list[Any]:
    wanted = set(outputs)
    needed = []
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
