"""Products of two traced tensors. Attention is one that is scaled, masked, and then a softmax.

Exporters spell it out in many ways, so the product is kept open as `Scores` until its use is known.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spikeloop.core.native import Floats, Ints
from spikeloop.decoders.network import kinds
from spikeloop.decoders.network.graph import NO_LIMIT
from .arithmetic import Arithmetic
from .hints import LOOKS_AHEAD, MIXES_BINS, NOT_COVERED, TooShort, Unsupported
from .tracing import Operand, Traced

_MASKED = -5000.0  # a bias below this hides a key


@dataclass(frozen=True)
class Scores:
    """gain · (query · key) + bias, and then perhaps a softmax along the last axis."""

    queries: Ints  # labels, as vectors × size
    keys: Ints
    pairs: Ints  # in the tensor's shape: the query's number × the number of keys + the key's
    bias: Floats  # in that shape too
    gain: float = 1.0
    is_softmax: bool = False

    @property
    def is_of_one_bin(self) -> bool:
        return not np.ptp(Traced(np.vstack([self.queries, self.keys])).bins)

    def followed_by(self, operator: str, inputs: list[Any], settings: dict[str, Any]) -> Any:
        """The operator's result if it may still be part of an attention layer, or else None."""
        others = [each for each in inputs if each is not self]
        if operator in ("Cast", "Dropout") and inputs[0] is self:
            return self
        if operator == "IsNaN":  # only for a query that sees no key
            return np.zeros(self.pairs.shape, bool)
        if len(others) != len(inputs) - 1 or any(isinstance(o, Traced | Scores) for o in others):
            return None
        if operator == "Where":
            is_hidden = others[0] != (inputs[1] is self)
            if not is_hidden.any():
                return self
            is_mask = not self.is_softmax and (others[1] < _MASKED).all()
            return self._with_bias(np.where(is_hidden, -np.inf, self.bias)) if is_mask else None
        if self.is_softmax or (operator in ("Sub", "Div") and inputs[0] is not self):
            return None
        if operator == "Softmax" and settings.get("axis", -1) in (-1, self.pairs.ndim - 1):
            return replace(self, is_softmax=True)
        if operator in ("Add", "Sub"):
            return self._with_bias(self.bias + others[0] * (1 if operator == "Add" else -1))
        if operator in ("Mul", "Div") and others[0].size == 1:
            factor = others[0].item() if operator == "Mul" else 1 / others[0].item()
            return replace(self, bias=factor * self.bias, gain=factor * self.gain)
        return None

    def computed(self, maths: Arithmetic) -> Traced:
        """As plain layers, for a use other than attention."""
        queries, keys = np.divmod(self.pairs, len(self.keys))
        products = maths.multiply(Traced(self.queries[queries]), Traced(self.keys[keys]))
        sums = Traced(maths.along(kinds.SUM, products, [-1]).labels[..., 0])
        scores = maths.scale(sums, self.gain, np.maximum(self.bias, -NO_LIMIT))
        return maths.along(kinds.SOFTMAX, scores, [-1]) if self.is_softmax else scores

    def _with_bias(self, bias: Floats) -> "Scores":
        return replace(self, pairs=np.broadcast_to(self.pairs, bias.shape), bias=bias)


def shape_of(x: Any) -> tuple[int, ...]:
    return np.shape(x.pairs if isinstance(x, Scores) else x.labels if isinstance(x, Traced) else x)


def moved(x: Any, move: Callable[[Any], Any]) -> Any:
    """Apply a function that only moves numbers to any kind of tensor."""
    if isinstance(x, Scores):
        return replace(x, pairs=move(x.pairs), bias=move(x.bias))
    return Traced(np.asarray(move(x.labels))) if isinstance(x, Traced) else move(x)


def matrix_product(maths: Arithmetic, a: Any, b: Any) -> Any:
    """As NumPy's `matmul`."""
    if len(shape_of(b)) == 1:
        column = matrix_product(maths, a, moved(b, lambda each: each[:, None]))
        return moved(column, lambda each: each[..., 0])
    if isinstance(a, Scores) and a.is_softmax and isinstance(b, Traced):
        return _attention(maths, a, b)
    a, b = (each.computed(maths) if isinstance(each, Scores) else each for each in (a, b))
    if shape_of(a)[-1] == 1:  # an outer product
        return maths.multiply(a, b)
    if not isinstance(a, Traced) and not isinstance(b, Traced):
        return a @ b
    b = moved(b, np.matrix_transpose)
    if isinstance(a, Traced) and isinstance(b, Traced):
        queries, keys = (np.arange(x.labels[..., 0].size).reshape(shape_of(x)[:-1]) for x in (a, b))
        pairs = queries[..., None] * keys.size + keys[..., None, :]
        vectors = a.labels.reshape(queries.size, -1), b.labels.reshape(keys.size, -1)
        return Scores(*vectors, pairs, np.broadcast_to(0.0, pairs.shape))
    x, weights = (a, b) if isinstance(a, Traced) else (b, a)
    first = weights.reshape(-1, *weights.shape[-2:])[0]
    if (weights == first).all():
        batch = np.broadcast_shapes(shape_of(x)[:-2], weights.shape[:-2])
        y = maths.linear(Traced(np.broadcast_to(x.labels, batch + shape_of(x)[-2:])), first)
        return y if x is a else moved(y, np.matrix_transpose)
    rows = moved(a, lambda each: each[..., None, :])
    columns = moved(b, lambda each: each[..., None, :, :])
    return Traced(maths.along(kinds.SUM, maths.multiply(rows, columns), [-1]).labels[..., 0])


def einsum(maths: Arithmetic, equation: str, *operands: Any) -> Any:
    """As products of matrices, from the left."""
    terms, arrow, result = equation.replace(" ", "").partition("->")
    left, right, *later = terms.split(",") if "," in terms else ("", "")
    if later:
        kept = "".join(dict.fromkeys(a for a in left + right if a in result + "".join(later)))
        first = einsum(maths, f"{left},{right}->{kept}", *operands[:2])
        return einsum(maths, f"{','.join([kept, *later])}->{result}", first, *operands[2:])
    if len(operands) != 2 or not arrow or "." in equation or (set(left) ^ set(right)) - set(result):
        raise Unsupported(NOT_COVERED)
    sizes = dict(zip(left + right, shape_of(operands[0]) + shape_of(operands[1]), strict=True))
    batch = [axis for axis in result if axis in left and axis in right]
    rows = [axis for axis in result if axis not in right]
    columns = [axis for axis in result if axis not in left]
    summed = [axis for axis in left if axis not in result]

    def as_matrices(x: Any, axes: str, *groups: list[str]) -> Any:
        order = [axes.index(axis) for group in (batch, *groups) for axis in group]
        lengths = [int(np.prod([sizes[axis] for axis in group])) for group in groups]
        return moved(x, lambda a: a.transpose(order).reshape(*map(sizes.get, batch), *lengths))

    a = as_matrices(operands[0], left, rows, summed)
    product = matrix_product(maths, a, as_matrices(operands[1], right, summed, columns))
    axes = batch + rows + columns
    order = [*map(axes.index, result)]
    return moved(product, lambda a: a.reshape([*map(sizes.get, axes)]).transpose(order))


def attention_operator(maths: Arithmetic, inputs: list[Any], settings: dict[str, Any]) -> Traced:
    """ONNX's own, on batch × heads × tokens × size as PyTorch gives it."""
    queries, keys, values, mask, *cache = [*inputs, None]
    is_plain = not settings.get("softcap") and all(each is None for each in cache)
    if not is_plain or isinstance(mask, Traced) or len(shape_of(queries)) != 4:
        raise Unsupported(NOT_COVERED)
    _, heads, _, size = shape_of(queries)
    keys, values = (x.labels.repeat(heads // shape_of(x)[1], axis=1) for x in (keys, values))
    scores = matrix_product(maths, queries, Traced(keys.mT))
    bias = scores.bias
    if mask is not None:
        bias = bias + (np.where(mask, 0, -np.inf) if mask.dtype == bool else mask)
    if settings.get("is_causal"):
        bias = np.where(np.tri(*bias.shape[-2:]) > 0, bias, -np.inf)
    scores = replace(scores, bias=bias, gain=settings.get("scale", size**-0.5), is_softmax=True)
    return _attention(maths, scores, Traced(values))


def _attention(maths: Arithmetic, scores: Scores, values: Traced) -> Traced:
    graph = maths.graph
    batch = np.broadcast_shapes(scores.pairs.shape[:-2], values.labels.shape[:-2])
    pairs, bias, value_labels = (
        np.broadcast_to(each, batch + each.shape[-2:]).reshape(-1, *each.shape[-2:])
        for each in (scores.pairs, scores.bias, values.labels)
    )
    by_query, by_key = np.divmod(pairs, len(scores.keys))
    if np.ptp(by_query, axis=2).any() or np.ptp(by_key, axis=1).any():
        raise Unsupported(NOT_COVERED)
    scaled = maths.scale(Traced(scores.queries[by_query[..., 0]]), scores.gain, 0)

    # From heads of any sequence × tokens × size, to sequences × tokens × all of their heads.
    order = np.argsort(scaled.sequences[:, 0, 0], kind="stable")
    sequences = len(np.unique(scaled.sequences))
    heads = len(order) // sequences
    tensors: tuple[Any, ...] = scaled.labels, scores.keys[by_key[:, 0]], value_labels
    tokens = [x[order].reshape(sequences, heads, *x.shape[1:]).swapaxes(1, 2) for x in tensors]
    queries, keys, mixed = (
        Operand(graph, x.reshape(*x.shape[:2], -1), x[0, 0].size) for x in tokens
    )
    bias = bias[order].reshape(sequences, heads, *bias.shape[1:]).swapaxes(1, 2)
    is_alike = np.ptp(keys.sequences.reshape(sequences, -1), axis=1) == 0
    if not (is_alike.all() and np.array_equal(keys.bins, mixed.bins) and (bias == bias[0]).all()):
        raise Unsupported(MIXES_BINS)
    bias = bias[0]
    if np.ptp(keys.bins):
        bias = _by_lag(bias, queries.bins[: len(bias)], keys.bins[: bias.shape[2]])

    operands = zip((queries, keys, mixed), tokens, strict=True)
    by_head = [operand.positions.reshape(-1, heads, x.shape[3]) for operand, x in operands]
    result = queries.giving(graph.attention(by_head, bias, keys.first_bin))
    labels = result.labels.reshape(sequences, -1, heads, tokens[2].shape[3]).swapaxes(1, 2)
    shape = labels.shape[2:]
    return Traced(labels.reshape(-1, *shape)[np.argsort(order)].reshape(batch + shape))


def _by_lag(bias: Floats, query_bins: Ints, key_bins: Ints) -> Floats:
    """From queries × heads × keys to one bin's queries × heads × the bins in view, oldest first."""
    bins = np.unique(query_bins)
    by_bin = bias[np.argsort(query_bins, kind="stable")].reshape(len(bins), -1, len(key_bins))
    by_bin = np.where(by_bin < _MASKED, -np.inf, by_bin).swapaxes(0, 1)
    lags = bins[:, None] - key_bins
    in_view = by_bin.max(axis=0) > -np.inf
    if (lags[in_view] < 0).any():
        raise Unsupported(LOOKS_AHEAD)
    if in_view[-1, 0]:
        raise TooShort(
            "attends to every earlier bin of its input; mask those beyond some lag, and export it "
            "with more bins than that, or pass --window to run it on the last bins"
        )
    by_lag = np.full((len(by_bin), np.ptp(lags) + len(key_bins)), -np.inf)
    by_lag[:, lags[-1]] = by_bin[:, -1]  # a negative lag indexes the end, which stays hidden
    if (np.diff(key_bins) != 1).any() or not np.allclose(by_lag[:, lags], by_bin):
        raise Unsupported(MIXES_BINS)
    oldest_first = by_lag[:, lags[in_view].max() :: -1]
    return np.asarray(oldest_first.reshape(-1, bias.shape[1], oldest_first.shape[1]))
