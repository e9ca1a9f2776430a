"""Putting a network together, layer by layer, as the arrays of a model.

Every number that the network computes in a bin has a position in one long vector. That begins with
the window: the last bins' inputs, oldest first. Each layer reads a run of earlier positions and
appends its own. The methods here take and give arrays of positions.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spikeloop.core.native import Floats, Ints
from . import kinds

NO_LIMIT = 1e30  # a model file holds no infinity


class Cell(NamedTuple):
    """A recurrent layer in PyTorch's order of gates: r, z, n for a GRU, and i, f, g, o."""

    kind: int
    input: Floats  # gates·units × inputs
    recurrent: Floats  # gates·units × units
    bias: Floats  # 2 × gates·units: the input's, then the recurrent one
    state: Floats  # 2 × units: the first h, and an LSTM's first c


class Graph:
    def __init__(self, channels: int, window: int = 1) -> None:
        self.channels, self.window = channels, window
        self.inputs = np.arange(window * channels)
        self.outputs = self.inputs
        self.summary: list[str] = []  # the layers in words, so that a misreading shows
        self._size = len(self.inputs)
        self._layers: list[tuple[int, int, int, int]] = []
        self._arrays: dict[str, Floats] = {}

    def scale(self, x: Ints, gain: ArrayLike, offset: ArrayLike) -> Ints:
        """gain ∘ x + offset. Each is one number, or one for every position in `x`."""
        gain, offset = (np.broadcast_to(each, x.shape) for each in (gain, offset))
        return self._add(kinds.SCALE, x, len(x), gain=gain, offset=offset)

    def combine(self, kind: int, x: Ints, y: Ints) -> Ints:
        """ADD or MULTIPLY, value by value."""
        return self._add(kind, x, len(x), self._run_of(y))

    def function(self, kind: int, x: Ints, first: float = 0.0, second: float = 0.0) -> Ints:
        """The settings are LEAKY_RELU's slope, ELU's α and factor, and CLIP's two bounds."""
        return self._add(kind, x, len(x), settings=np.clip([first, second], -NO_LIMIT, NO_LIMIT))

    def linear(self, x: Ints, weights: Floats, bias: ArrayLike = 0.0) -> Ints:
        """`weights` is outputs × inputs. A longer `x` is several vectors, taken one by one."""
        outputs, inputs = weights.shape
        self.summary.append(f"linear {inputs}→{outputs}")
        bias = np.broadcast_to(bias, outputs)
        return self._add(kinds.LINEAR, x, len(x) // inputs * outputs, weights=weights, bias=bias)

    def recurrent(self, x: Ints, cell: Cell, restarts: bool) -> Ints:
        """h after each vector in `x`. The state lasts from bin to bin, unless it `restarts`."""
        inputs, units = cell.input.shape[1], cell.recurrent.shape[1]
        self.summary.append(f"{'lstm' if cell.kind == kinds.LSTM else 'gru'} {inputs}→{units}")
        arrays = {name: getattr(cell, name) for name in Cell._fields[1:]}
        return self._add(cell.kind, x, len(x) // inputs * units, restarts, **arrays)

    def arrays(self) -> dict[str, Floats]:
        """With no scaling before or after, and a window that starts as zeros.

        `layers` is layers × 4: the kind, the first position read, how many are, and a second source
        or whether it restarts. `first_window` is window × channels. The `input_` arrays have a
        value for each channel, and `outputs` and the `output_` arrays one for each dimension.
        """
        # A stand-in for a lost channel's count may be negative, and has no root or logarithm.
        is_fussy = any(layer[0] in (kinds.SQRT, kinds.LOG) for layer in self._layers)
        return {
            **self._arrays,
            "layers": np.array(self._layers, np.float64).reshape(-1, 4),
            "outputs": self.outputs.astype(np.float64),
            "first_window": np.zeros((self.window, self.channels)),
            "input_floor": np.full(self.channels, 0.0 if is_fussy else -NO_LIMIT),
            "input_gain": np.ones(self.channels),
            "input_offset": np.zeros(self.channels),
            "output_gain": np.ones(len(self.outputs)),
            "output_offset": np.zeros(len(self.outputs)),
        }

    def _run_of(self, x: Ints) -> int:
        """The first position of these values, once they lie side by side."""
        if (np.diff(x) == 1).all():
            return int(x[0])
        return int(self._add(kinds.PICK, np.arange(1), len(x), positions=x)[0])

    def _add(self, kind: int, x: Ints, size: int, other: int = 0, **arrays: ArrayLike) -> Ints:
        layer = kind, self._run_of(x), len(x), other
        for name, array in arrays.items():
            self._arrays[f"layer{len(self._layers)}.{name}"] = np.array(array, np.float64)
        self._layers.append(layer)
        self._size += size
        return np.arange(self._size - size, self._size)
