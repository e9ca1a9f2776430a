"""Telling the layers of a `state_dict` by the names and shapes that PyTorch gives their tensors."""

import re
from typing import NamedTuple, TypeAlias

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.native import Floats
from spikeloop.decoders.network import kinds
from spikeloop.decoders.network.graph import Cell
from .hints import NOT_CAUSAL

_PARAMETER = re.compile(r"(weight|bias)(_\w+)?|running_(mean|var)|\w+_(weight|bias)")
_BATCH_NORM = {"running_mean", "running_var"}
_EPSILON = 1e-5  # PyTorch's default, which a state_dict does not hold
_NAMELESS = "network"
_SIDES = "ih", "hh"
_PARAMETRIZED = re.compile(r"parametrizations\.(\w+)\.original([01])")  # a weight norm's g and v
_CELL_PART = re.compile(r"(?:weight|bias)_[ih]h(_l\d+)?")
_NEEDS_FORWARD = (
    "is not a linear, batch norm, PReLU, GRU or LSTM layer, and weights alone do not say how any "
    "other is applied; export the network to ONNX, or give the live module to api.import_model"
)


class Linear(NamedTuple):
    """y = weights x + bias, with a bias for each output."""

    weights: Floats  # outputs × inputs
    bias: Floats

    @property
    def inputs(self) -> int:
        return int(self.weights.shape[1])

    @property
    def outputs(self) -> int:
        return len(self.weights)


class Recurrent(NamedTuple):
    cells: list[Cell]  # stacked

    @property
    def inputs(self) -> int:
        return int(self.cells[0].input.shape[1])

    @property
    def outputs(self) -> int:
        return int(self.cells[-1].recurrent.shape[1])


class Scaling(NamedTuple):
    """y = gain x + offset, value by value. Both are vectors, and a lone value serves for all."""

    gain: Floats
    offset: Floats

    @property
    def inputs(self) -> int:
        return len(self.gain)

    @property
    def outputs(self) -> int:
        return len(self.gain)


class Prelu(NamedTuple):
    slope: Floats  # one for all values


Layer: TypeAlias = Linear | Recurrent | Scaling | Prelu


def layers_in(tensors: dict[str, Floats]) -> tuple[dict[str, Layer], dict[str, Floats]]:
    """The layers by name, and the tensors that belong to none. All are shaped as in PyTorch."""
    grouped: dict[str, dict[str, Floats]] = {}
    loose = {}
    for name, tensor in tensors.items():
        plain = _PARAMETRIZED.sub(lambda found: f"{found[1]}_{'gv'[int(found[2])]}", name)
        layer, _, part = plain.rpartition(".")
        if is_parameter(plain):
            grouped.setdefault(layer or _NAMELESS, {})[part] = tensor
        else:
            loose[name] = tensor
    return {name: _layer(name, _folded(parts)) for name, parts in grouped.items()}, loose


def is_parameter(name: str) -> bool:
    return bool(_PARAMETER.fullmatch(name.rpartition(".")[2]))


def scaling_by(operator: str, tensor: Floats, name: str) -> Scaling:
    """x + t, x - t, x * t or x / t, where t is the tensor, of any shape, as a vector."""
    values = tensor.ravel()
    if operator == "/" and not values.all():
        raise InputError(
            f"{name!r} has a zero, as for a channel that never fired; give that deviation a floor"
        )
    if operator in "+-":
        return Scaling(np.ones(len(values)), values if operator == "+" else -values)
    return Scaling(values if operator == "*" else 1 / values, np.zeros(len(values)))


def _folded(parts: dict[str, Floats]) -> dict[str, Floats]:
    """With each pruned or weight-normed tensor as the one that PyTorch computes from its two."""
    parts = dict(parts)
    for name in {part.rpartition("_")[0] for part in parts}:
        original, mask, size, direction = (
            parts.get(f"{name}_{end}") for end in ("orig", "mask", "g", "v")
        )
        if original is not None and mask is not None and original.shape == mask.shape:
            parts[name] = parts.pop(f"{name}_orig") * parts.pop(f"{name}_mask")
        elif size is not None and direction is not None and direction.ndim == 2:
            across = {(len(direction), 1): 1, (1, direction.shape[1]): 0, (): None}
            if size.shape in across:
                norm = np.linalg.norm(direction, axis=across[size.shape], keepdims=True)
                parts[name] = parts.pop(f"{name}_g") * parts.pop(f"{name}_v") / norm
    return parts


def _check_cells_are_whole(name: str, parts: dict[str, Floats]) -> None:
    """Saving can lose tensors that share their storage, as a recurrent layer's do on a GPU."""
    ends = {found[1] or "" for found in map(_CELL_PART.fullmatch, parts) if found}
    if ends and "" not in ends:
        ends |= {f"_l{depth}" for depth in range(len(ends))}
    is_biased = any(part.startswith("bias_") for part in parts)
    kinds_of_part = ["weight", "bias"] if is_biased else ["weight"]
    needed = [f"{part}_{side}{end}" for end in ends for part in kinds_of_part for side in _SIDES]
    if missing := sorted(f"{name}.{part}" for part in needed if part not in parts):
        raise InputError(
            f"it lacks {', '.join(missing)}; save a clone of each tensor in the state_dict, since "
            "those that share memory can be dropped"
        )


def _layer(name: str, parts: dict[str, Floats]) -> Layer:
    if any(part.endswith("_reverse") for part in parts):
        raise InputError(f"the layer {name!r} {NOT_CAUSAL}")
    _check_cells_are_whole(name, parts)
    shapes = {part: tensor.shape for part, tensor in parts.items()}
    if shapes == {"weight": (1,)}:
        return Prelu(parts["weight"])
    if len(shapes.get("weight", ())) == 2 and set(parts) <= {"weight", "bias"}:
        bias = parts.get("bias", np.zeros(len(parts["weight"])))
        if bias.shape == shapes["weight"][:1]:
            return Linear(parts["weight"], bias)
    if _BATCH_NORM <= set(parts) <= {*_BATCH_NORM, "weight", "bias"}:
        variance = parts["running_var"]
        if set(shapes.values()) == {(variance.size,)} and (variance >= 0).all():
            gain = parts.get("weight", 1.0) / np.sqrt(variance + _EPSILON)
            return Scaling(gain, parts.get("bias", 0.0) - gain * parts["running_mean"])
    if cells := _cells(dict(parts)):
        return Recurrent(cells)
    raise InputError(f"the layer {name!r} {_NEEDS_FORWARD}")


def _cells(parts: dict[str, Floats]) -> list[Cell]:
    """Those of a GRU, an LSTM or a single cell of either. Empty unless that explains every part."""
    cells: list[Cell] = []
    for end in [""] if "weight_ih" in parts else [f"_l{depth}" for depth in range(len(parts))]:
        if not {f"weight_ih{end}", f"weight_hh{end}"} <= set(parts):
            break
        w, r = parts.pop(f"weight_ih{end}"), parts.pop(f"weight_hh{end}")
        if (w.ndim, r.ndim) != (2, 2):
            return []
        rows, units = r.shape
        biases = [parts.pop(f"bias_{side}{end}", np.zeros(rows)) for side in _SIDES]
        kind = {3 * units: kinds.GRU, 4 * units: kinds.LSTM}.get(rows)
        inputs = cells[-1].recurrent.shape[1] if cells else w.shape[1]
        if kind is None or w.shape != (rows, inputs) or {b.shape for b in biases} != {(rows,)}:
            return []
        cells.append(Cell(kind, w, r, np.array(biases), np.zeros((2, units))))
    return [] if parts else cells
