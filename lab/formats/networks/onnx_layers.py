"""What each ONNX operator adds to a `Graph`. Those that see no counts are worked out at once."""

from typing import Any

import numpy as np
from onnx import TensorProto, helper
from onnx.reference import ReferenceEvaluator

from spikeloop.core.native import Floats
from spikeloop.decoders.network import kinds
from spikeloop.decoders.network.graph import Graph
from .activations import activate
from .hints import NOT_COVERED, Unsupported
from .layouts import Layout
from .onnx_recurrent import recurrent_layer
from .tracing import MIXES_BINS, Operand, Traced

# These only move numbers, so they move labels just as well.
_MOVING = {"Concat", "Expand", "Flatten", "Gather", "Reshape", "Slice", "Split", "Squeeze"}
_MOVING |= {"Identity", "Tile", "Transpose", "Unsqueeze"}
_WITH_SUBGRAPHS = "If", "Loop", "Scan", "SequenceMap"
_FLOATS = TensorProto.FLOAT, TensorProto.DOUBLE
_ACTIVATIONS = {"Relu", "LeakyRelu", "Tanh", "Sigmoid", "Elu", "Selu", "Gelu", "Softplus"}
_ACTIVATIONS |= {"Erf", "Sqrt", "Log", "Exp", "Mish", "Swish", "HardSigmoid", "HardSwish"}


class Layers:
    def __init__(self, graph: Graph, layout: Layout, opsets: dict[str, int]) -> None:
        self._graph, self._layout, self._opsets = graph, layout, opsets

    def run(self, node: Any, inputs: list[Any]) -> list[Any]:
        """The node's outputs. Each of those and of its inputs is `Traced`, an array, or None."""
        kind, traced = node.op_type, [isinstance(each, Traced) for each in inputs]
        if node.domain not in ("", "ai.onnx") or kind in _WITH_SUBGRAPHS or "Random" in kind:
            raise Unsupported(NOT_COVERED)
        if not any(traced) or kind in ("Shape", "Size"):
            return self._evaluate(node, inputs)
        if kind in _MOVING and traced == [kind == "Concat" or not i for i in range(len(inputs))]:
            return [Traced(np.asarray(labels)) for labels in self._evaluate(node, inputs)]
        settings = {each.name: helper.get_attribute_value(each) for each in node.attribute}
        if kind in ("GRU", "LSTM") and not any(traced[1:]):
            return recurrent_layer(self._graph, self._layout, kind, inputs, settings)
        if any(
            np.isnan(each).any() for each in inputs if isinstance(each, np.ndarray | np.generic)
        ):
            raise Unsupported(
                "has NaN among its weights, or takes a second input that is not the state of a GRU "
                "or LSTM layer; export the network with the counts as its only input"
            )
        if kind in ("Add", "Sub", "Mul", "Div"):
            return [self._arithmetic(kind, *inputs)]
        if any(traced[1:]) and kind != "CastLike":
            raise Unsupported(NOT_COVERED)
        return [self._of_one(kind, inputs[0], [*inputs[1:], None, None], settings)]

    def _evaluate(self, node: Any, inputs: list[Any]) -> list[Any]:
        arrays = [each.labels if isinstance(each, Traced) else each for each in inputs]
        fed = {name: array for name, array in zip(node.input, arrays, strict=True) if name}
        taken, given = (
            [*map(helper.make_empty_tensor_value_info, of)] for of in (fed, node.output)
        )
        graph = helper.make_graph([node], "node", taken, given)
        alone = ReferenceEvaluator(graph, opsets=self._opsets)
        return list(alone.run(None, fed))

    def _of_one(self, kind: str, x: Any, constants: list[Any], settings: dict[str, Any]) -> Any:
        first, second = constants[:2]
        if kind == "CastLike" and not isinstance(x, Traced):
            return np.asarray(x, np.float32)
        if (kind == "Dropout" and not second) or (kind == "Cast" and settings["to"] in _FLOATS):
            return x
        if kind == "MatMul" and first.ndim <= 2:
            y = self._linear(x, first.reshape(len(first), -1).T)
            return y if first.ndim == 2 else Traced(y.labels[..., 0])
        if kind == "Gemm":
            x = Traced(x.labels.T) if settings.get("transA") else x
            weights = first if settings.get("transB") else first.T
            y = self._linear(x, settings.get("alpha", 1.0) * weights.astype(np.float64))
            return y if second is None else self._scale(y, 1, settings.get("beta", 1.0) * second)
        if kind == "BatchNormalization" and not settings.get("training_mode"):
            by_channel = (-1, *[1] * (x.labels.ndim - 2))
            size, shift, mean, variance = (each.reshape(by_channel) for each in constants[:4])
            gain = size / np.sqrt(variance.astype(np.float64) + settings.get("epsilon", 1e-5))
            return self._scale(x, gain, shift - mean * gain)
        if kind == "Neg":
            return self._scale(x, -1, 0)
        if kind == "Pow" and first.size == 1 and first.item() in (0.5, 1, 2, 3):
            return self._power(x, first.item())
        operand = Operand(x.labels)
        return operand.giving(self._function(kind, operand, first, second, settings))

    def _function(self, kind: str, x: Operand, first: Any, second: Any, settings: Any) -> Any:
        graph = self._graph
        if kind == "Clip":
            low = settings.get("min", -np.inf) if first is None else first.item()
            high = settings.get("max", np.inf) if second is None else second.item()
            graph.summary.append("clip")
            return graph.function(kinds.CLIP, x.positions, low, high)
        if kind == "PRelu":
            slopes = x.beside(first)
            above = graph.scale(activate(graph, "relu", x.positions), 1 - slopes, 0)
            return graph.combine(kinds.ADD, above, graph.scale(x.positions, slopes, 0))
        if kind not in _ACTIVATIONS:
            raise Unsupported(NOT_COVERED)
        name = "gelutanh" if settings.pop("approximate", None) == b"tanh" else kind.lower()
        return activate(graph, name, x.positions, **settings)

    def _linear(self, x: Traced, weights: Floats) -> Traced:
        if x.labels.shape[-1] != weights.shape[1]:
            raise ValueError(f"it takes {weights.shape[1]} values, not {x.labels.shape[-1]}")
        operand = Operand(x.labels, weights.shape[1])
        return operand.giving(self._graph.linear(operand.positions, weights))

    def _scale(self, x: Traced, gain: Any, offset: Any) -> Traced:
        operand = Operand(np.broadcast_arrays(x.labels, gain, offset)[0])
        gain, offset = operand.beside(gain), operand.beside(offset)
        if not np.isfinite([gain, offset]).all():
            raise Unsupported(
                "divides by zero, as for a channel that never fired; give that deviation a floor"
            )
        return operand.giving(self._graph.scale(operand.positions, gain, offset))

    def _power(self, x: Traced, exponent: float) -> Traced:
        if exponent == 0.5:
            operand = Operand(x.labels)
            return operand.giving(activate(self._graph, "sqrt", operand.positions))
        return x if exponent == 1 else self._arithmetic("Mul", x, self._power(x, exponent - 1))

    def _arithmetic(self, kind: str, a: Any, b: Any) -> Traced:
        if isinstance(b, Traced) and kind == "Div":
            raise Unsupported(NOT_COVERED)
        if kind == "Sub":
            b = self._scale(b, -1, 0) if isinstance(b, Traced) else -np.asarray(b, np.float64)
        elif kind == "Div":
            b = 1 / np.asarray(b, np.float64)
        adds, (a, b) = kind in ("Add", "Sub"), (a, b) if isinstance(a, Traced) else (b, a)
        if not isinstance(b, Traced):
            return self._scale(a, 1, b) if adds else self._scale(a, b, 0)
        x, y = map(Operand, np.broadcast_arrays(a.labels, b.labels))
        if (x.copies != y.copies).any():
            raise Unsupported(MIXES_BINS)
        combined = kinds.ADD if adds else kinds.MULTIPLY
        return x.giving(self._graph.combine(combined, x.positions, y.positions))
