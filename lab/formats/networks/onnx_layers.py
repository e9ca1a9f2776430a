"""What each ONNX operator adds to a `Graph`. Those that see no counts are worked out at once."""

import functools
from typing import Any

import numpy as np
from onnx import TensorProto, helper
from onnx.reference import ReferenceEvaluator

from spikeloop.decoders.network import kinds
from spikeloop.decoders.network.graph import Graph
from .activations import ACTIVATIONS, activate
from .arithmetic import Arithmetic
from .hints import NOT_A_STATE, NOT_COVERED, Unsupported
from .layouts import Layout
from .loops import Loops
from .onnx_attention import Scores, attention_operator, einsum, matrix_product, moved, shape_of
from .onnx_convolution import average_pool, convolution
from .onnx_recurrent import GATE_ORDER, recurrent_layer
from .tracing import UNSET, Traced, padded, padding

# These only move numbers, so they move labels just as well.
_MOVING = {"Expand", "Flatten", "Gather", "Identity", "Reshape", "Slice", "Split", "Squeeze"}
_MOVING |= {"Tile", "Transpose", "Unsqueeze", "ArrayFeatureExtractor"}
_JOINING = "Concat", "ScatterND", "ScatterElements"
_WITH_SUBGRAPHS = "If", "Loop", "Scan", "SequenceMap"
_DOMAINS = "", "ai.onnx", "ai.onnx.ml"
_FLOATS = TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.FLOAT16
_OF_SEVERAL = {
    "Add": Arithmetic.add,
    "Sum": Arithmetic.add,
    "Sub": Arithmetic.subtract,
    "Mul": Arithmetic.multiply,
    "Div": Arithmetic.divide,
    "Max": Arithmetic.maximum,
    "Min": Arithmetic.minimum,
    "Pow": Arithmetic.power,
    "Greater": Arithmetic.greater,
    "Less": lambda maths, a, b: maths.greater(b, a),
}
_NORMS = {
    "LayerNormalization": (kinds.LAYER_NORM, "layer norm"),
    "RMSNormalization": (kinds.RMS_NORM, "rms norm"),
}
_REDUCING = "ReduceSum", "ReduceMean", "ReduceL2"


class Layers:
    def __init__(self, graph: Graph, layout: Layout, opsets: dict[str, int]) -> None:
        self._graph = graph
        self._layout = layout
        self._opsets = opsets
        self._maths = Arithmetic(graph)
        self._loops = Loops(graph)
        self._convolves_in_time = False

    @property
    def has_cache(self) -> bool:
        """Whether a convolution or attention keeps what it has seen in earlier bins."""
        attends = (each.kind == kinds.ATTENTION and each.reach for each in self._graph.layers)
        return self._convolves_in_time or any(attends)

    def run(self, node: Any, inputs: list[Any]) -> list[Any]:
        """The node's outputs. Like its inputs, each is `Traced`, `Scores`, an array or None."""
        kind = node.op_type
        traced = [isinstance(each, Traced | Scores) for each in inputs]
        if node.domain not in _DOMAINS or kind in _WITH_SUBGRAPHS or "Random" in kind:
            raise Unsupported(NOT_COVERED)
        if kind in ("Shape", "Size"):
            return self._evaluate(node, [np.broadcast_to(0, shape_of(inputs[0]))])
        if kind == "CastLike":
            is_float = traced[1] and not traced[0]
            inputs = [np.asarray(inputs[0], np.float32) if is_float else inputs[0], inputs[1]]
            return inputs[:1] if any(traced) else self._evaluate(node, inputs)
        # A further input that is not returned again is NaN. It may only start a recurrent layer.
        used = inputs[1:] if kind in (*_MOVING, "Cast") else inputs
        if kind not in (*GATE_ORDER, "Concat") and any(map(_has_nan, used)):
            raise Unsupported(NOT_A_STATE)
        if not any(traced):
            return self._evaluate(node, inputs)
        if kind in _MOVING and not any(traced[1:]):
            return self._moved(node, inputs)
        first_layer = len(self._graph.layers)
        results = self._computed(node, inputs)
        if self._layout.bins > 1 and isinstance(results[0], Scores) and results[0].is_of_one_bin:
            results[0] = results[0].computed(self._maths)  # now, to stay in its turn of a loop
        if self._layout.bins > 1 and isinstance(results[0], Traced):
            self._loops.note(first_layer, results[0])
        return results

    def finished(self, x: Any) -> Any:
        """With any open product computed, and any loop rolled up."""
        x = x.computed(self._maths) if isinstance(x, Scores) else x
        return self._loops.rolled(x) if isinstance(x, Traced) else x

    def _evaluate(self, node: Any, inputs: list[Any]) -> list[Any]:
        names = [name and f"input {index}" for index, name in enumerate(node.input)]
        fed = {name: array for name, array in zip(names, inputs, strict=True) if name}
        alone = helper.make_node(node.op_type, names, node.output, domain=node.domain)
        alone.attribute.extend(node.attribute)
        taken, given = (
            [*map(helper.make_empty_tensor_value_info, of)] for of in (fed, node.output)
        )
        graph = helper.make_graph([alone], "node", taken, given)
        return list(ReferenceEvaluator(graph, opsets=self._opsets).run(None, fed))

    def _moved(self, node: Any, inputs: list[Any]) -> list[Any]:
        x, *others = inputs
        if isinstance(x, Scores) and len(node.output) == 1:
            return [moved(x, lambda array: self._evaluate(node, [array, *others])[0])]
        x = x.computed(self._maths) if isinstance(x, Scores) else x
        return [Traced(np.asarray(each)) for each in self._evaluate(node, [x.labels, *others])]

    def _computed(self, node: Any, inputs: list[Any]) -> list[Any]:
        kind = node.op_type
        maths = self._maths
        settings = {each.name: helper.get_attribute_value(each) for each in node.attribute}
        if kind in _JOINING:
            return [self._joined(node, inputs, settings)]
        scores = next((each for each in inputs if isinstance(each, Scores)), None)
        if scores and (result := scores.followed_by(kind, inputs, settings)) is not None:
            return [result]
        if kind in ("MatMul", "Einsum"):
            inputs = [x if isinstance(x, Scores) else self.finished(x) for x in inputs]
            if kind == "Einsum":
                return [einsum(maths, settings["equation"].decode(), *inputs)]
            return [matrix_product(maths, *inputs)]
        inputs = [*map(self.finished, inputs)]
        if kind in GATE_ORDER:
            return recurrent_layer(self._graph, self._layout, kind, inputs, settings)
        if kind in _OF_SEVERAL:
            return [functools.reduce(functools.partial(_OF_SEVERAL[kind], maths), inputs)]
        if kind == "Attention":
            return [attention_operator(maths, inputs, settings)]
        if kind == "Where":
            return [maths.where(*inputs)]
        if any(isinstance(each, Traced) for each in inputs[1:]):
            raise Unsupported(NOT_COVERED)
        return [self._of_one(kind, inputs[0], [*inputs[1:], None, None, None], settings)]

    def _joined(self, node: Any, inputs: list[Any], settings: dict[str, Any]) -> Traced:
        """Concat, or an assignment to part of a tensor."""
        inputs = [x.computed(self._maths) if isinstance(x, Scores) else x for x in inputs]
        arrays = [x.labels if isinstance(x, Traced) else x for x in inputs]
        if node.op_type != "Concat":
            if isinstance(inputs[1], Traced) or not isinstance(inputs[2], Traced):
                raise Unsupported(NOT_COVERED)
            if not isinstance(inputs[0], Traced):
                arrays[0] = np.full(inputs[0].shape, UNSET)
            return Traced(self._evaluate(node, arrays)[0])
        first = next(index for index, x in enumerate(inputs) if isinstance(x, Traced))
        for index in (*range(first - 1, -1, -1), *range(first + 1, len(inputs))):
            if not isinstance(inputs[index], Traced):
                if _has_nan(inputs[index]):
                    raise Unsupported(NOT_A_STATE)
                is_before = index < first
                beside = self.finished(Traced(arrays[index + 1 if is_before else index - 1]))
                constant = inputs[index]
                arrays[index] = padding(self._graph, beside, settings["axis"], constant, is_before)
        return Traced(np.concatenate(arrays, settings["axis"]))

    def _of_one(self, kind: str, x: Traced, constants: list[Any], settings: dict[str, Any]) -> Any:
        maths = self._maths
        first, second = constants[:2]
        if (kind == "Dropout" and not second) or (kind == "Cast" and settings["to"] in _FLOATS):
            return x
        if kind in ACTIVATIONS:
            return activate(maths, kind, x, settings)
        if kind == "Neg":
            return maths.scale(x, -1, 0)
        if kind == "Clip":
            low = settings.get("min", -np.inf) if first is None else first.item()
            high = settings.get("max", np.inf) if second is None else second.item()
            return maths.function(kinds.CLIP, x, low, high, label="clip")
        if kind == "PRelu":
            above = maths.function(kinds.CLIP, x, 0, np.inf, label="prelu")
            return maths.add(maths.scale(above, 1 - first, 0), maths.scale(x, first, 0))
        if kind == "Pad":
            return self._padded(x, constants, settings)
        if kind == "Softmax":
            return maths.along(kinds.SOFTMAX, x, [settings.get("axis", -1)], label="softmax")
        if kind in _REDUCING:
            return self._reduced(kind, x, first, settings)
        return self._weighted(kind, x, constants, settings)

    def _weighted(self, kind: str, x: Traced, weights: list[Any], settings: dict[str, Any]) -> Any:
        maths = self._maths
        first, second = weights[:2]
        epsilon = settings.get("epsilon", 1e-5)
        if kind == "Gemm":
            x = Traced(x.labels.T) if settings.get("transA") else x
            matrix = first if settings.get("transB") else first.T
            y = maths.linear(x, settings.get("alpha", 1.0) * matrix.astype(np.float64))
            return y if second is None else maths.scale(y, 1, settings.get("beta", 1.0) * second)
        if kind in ("Conv", "AveragePool"):
            if kind == "Conv":
                y, is_along_time = convolution(self._graph, x, first, second, settings)
            else:
                y, is_along_time = average_pool(self._graph, x, settings)
            self._convolves_in_time |= is_along_time
            return y
        by_channel = (-1, *[1] * (x.labels.ndim - 2))
        if kind == "InstanceNormalization":  # which a group norm is exported as
            y = maths.along(kinds.LAYER_NORM, x, range(2, x.labels.ndim), epsilon, "group norm")
            return maths.scale(y, first.reshape(by_channel), second.reshape(by_channel))
        if kind == "BatchNormalization" and not settings.get("training_mode"):
            size, shift, mean, variance = (each.reshape(by_channel) for each in weights[:4])
            gain = size / np.sqrt(variance.astype(np.float64) + epsilon)
            return maths.scale(x, gain, shift - mean * gain)
        if kind in _NORMS:
            norm, label = _NORMS[kind]
            axes = range(settings.get("axis", -1) % x.labels.ndim, x.labels.ndim)
            y = maths.along(norm, x, axes, epsilon, label)
            return maths.scale(y, first, 0 if second is None else second)
        if kind == "Scaler":
            gain = np.array(settings.get("scale", 1.0))
            return maths.scale(x, gain, -gain * settings.get("offset", 0.0))
        if kind == "LinearRegressor" and settings.get("post_transform", b"NONE") == b"NONE":
            matrix = np.reshape(settings["coefficients"], (settings.get("targets", 1), -1))
            return maths.linear(x, matrix, settings.get("intercepts", 0.0))
        raise Unsupported(NOT_COVERED)

    def _padded(self, x: Traced, constants: list[Any], settings: dict[str, Any]) -> Traced:
        pads, value, axes = constants[:3]
        widths = np.zeros((x.labels.ndim, 2), np.int64)
        given = np.reshape(settings.get("pads", pads), (2, -1)).T
        widths[slice(None) if axes is None else axes] = given
        if (mode := settings.get("mode", b"constant").decode()) != "constant":
            return Traced(np.pad(x.labels, widths, mode))
        value = settings.get("value", 0.0) if value is None else value.item()
        return padded(self._graph, x, widths, value)

    def _reduced(self, kind: str, x: Traced, axes: Any, settings: dict[str, Any]) -> Any:
        maths = self._maths
        axes = tuple(settings.get("axes", range(x.labels.ndim) if axes is None else axes))
        y = maths.along(kinds.SUM, maths.power(x, 2) if kind == "ReduceL2" else x, axes)
        if kind == "ReduceMean":
            y = maths.scale(y, y.labels.size / x.labels.size, 0)
        elif kind == "ReduceL2":
            y = maths.power(y, 0.5)
        return y if settings.get("keepdims", 1) else Traced(y.labels.squeeze(axes))


def _has_nan(x: Any) -> bool:
    return (
        isinstance(x, np.ndarray | np.generic) and x.dtype.kind == "f" and bool(np.isnan(x).any())
    )
