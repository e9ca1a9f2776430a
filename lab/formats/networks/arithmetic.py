"""Arithmetic on traced tensors, with NumPy's broadcasting. Either side may be a constant."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spikeloop.core.native import Floats
from spikeloop.decoders.network import kinds
from spikeloop.decoders.network.graph import Graph
from .hints import NOT_COVERED, Unsupported
from .tracing import Operand, Traced

_MAX_POWER = 4


class Arithmetic:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def scale(self, x: Traced, gain: Any, offset: Any) -> Traced:
        operand = Operand(self.graph, np.broadcast_arrays(x.labels, gain, offset)[0])
        gain = operand.beside(gain)
        offset = operand.beside(offset)
        if not np.isfinite([gain, offset]).all():
            raise Unsupported(
                "divides by zero, as for a channel that never fired; give that deviation a floor"
            )
        return operand.giving(self.graph.scale(operand.positions, gain, offset))

    def function(self, kind: int, x: Traced, *settings: float, label: str = "") -> Traced:
        operand = Operand(self.graph, x.labels)
        result = self.graph.function(kind, operand.positions, *settings)
        self.graph.layers[-1].label = label
        return operand.giving(result)

    def add(self, a: Any, b: Any) -> Any:
        return self._combine(kinds.ADD, a, b)

    def multiply(self, a: Any, b: Any) -> Any:
        return self._combine(kinds.MULTIPLY, a, b)

    def subtract(self, a: Any, b: Any) -> Any:
        return self.add(a, self.multiply(b, -1))

    def divide(self, a: Any, b: Any) -> Any:
        if isinstance(b, Traced):
            return self.multiply(a, self.function(kinds.RECIPROCAL, b))
        return self.multiply(a, 1 / np.asarray(b, np.float64))

    def maximum(self, a: Any, b: Any) -> Any:
        a, b = (a, b) if isinstance(a, Traced) else (b, a)
        if not isinstance(b, Traced) and np.size(b) == 1:
            return self.function(kinds.CLIP, a, float(np.ravel(b)[0]), np.inf, label="clip")
        return self.add(b, self.function(kinds.CLIP, self.subtract(a, b), 0, np.inf, label="max"))

    def minimum(self, a: Any, b: Any) -> Any:
        return self.multiply(self.maximum(self.multiply(a, -1), self.multiply(b, -1)), -1)

    def greater(self, a: Any, b: Any) -> Traced:
        """1 or 0."""
        return self.function(kinds.IS_POSITIVE, self.subtract(a, b))

    def where(self, condition: Any, a: Any, b: Any) -> Any:
        otherwise = self.multiply(self.subtract(1, condition), b)
        return self.add(self.multiply(condition, a), otherwise)

    def power(self, x: Any, exponent: Any) -> Any:
        if isinstance(exponent, Traced) or np.size(exponent) != 1:
            raise Unsupported(NOT_COVERED)
        exponent = float(np.ravel(exponent)[0])
        if exponent < 0:
            return self.divide(1, self.power(x, -exponent))
        if exponent == 0.5:
            return self.function(kinds.SQRT, x, label="sqrt")
        if exponent not in range(1, _MAX_POWER + 1):
            raise Unsupported(NOT_COVERED)
        return x if exponent == 1 else self.multiply(x, self.power(x, exponent - 1))

    def linear(self, x: Traced, weights: Floats, bias: Any = 0.0) -> Traced:
        """Along the last axis. `weights` is outputs × inputs."""
        if x.labels.shape[-1] != weights.shape[1]:
            raise ValueError(f"it takes {weights.shape[1]} values, not {x.labels.shape[-1]}")
        operand = Operand(self.graph, x.labels, weights.shape[1])
        return operand.giving(self.graph.linear(operand.positions, weights, bias))

    def along(
        self, kind: int, x: Traced, axes: Sequence[int], epsilon: float = 0.0, label: str = ""
    ) -> Traced:
        """One of `kinds.OF_VECTORS`, over those axes together. A sum leaves them of length 1."""
        ends = range(-len(axes), 0)
        moved = np.moveaxis(x.labels, axes, ends)
        outer = moved.shape[: -len(axes)]
        vectors = moved.reshape(*outer, -1)
        operand = Operand(self.graph, vectors, vectors.shape[-1])
        result = self.graph.of_vectors(kind, operand.positions, vectors.shape[-1], epsilon)
        self.graph.layers[-1].label = label
        shape = (*outer, *[1] * len(axes)) if kind == kinds.SUM else moved.shape
        return Traced(np.moveaxis(operand.giving(result).labels.reshape(shape), ends, axes))

    def _combine(self, kind: int, a: Any, b: Any) -> Any:
        a, b = (a, b) if isinstance(a, Traced) else (b, a)
        if isinstance(b, Traced):
            pairs = np.stack(np.broadcast_arrays(a.labels, b.labels), axis=-1)
            operand = Operand(self.graph, pairs, 2)
            result = self.graph.combine(kind, *operand.positions.reshape(-1, 2).T)
            return Traced(operand.giving(result).labels[..., 0])
        b = np.asarray(b, np.float64)
        if isinstance(a, Traced):
            return self.scale(a, 1, b) if kind == kinds.ADD else self.scale(a, b, 0)
        return a + b if kind == kinds.ADD else a * b
