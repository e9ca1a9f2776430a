"""Putting a network together, layer by layer. `lowering.py` makes a model's arrays of it.

Every number that the network computes in a bin has a position in one long vector. That begins with
the window: the last bins' inputs, oldest first. Each layer reads earlier positions and appends its
own. The methods here take and give vectors of positions.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from spikeloop.core.native import Floats, Ints
from . import kinds

NO_LIMIT = 1e30  # a model file holds no infinity

_CELL_NAMES = {kinds.LSTM: "lstm", kinds.RNN_TANH: "rnn", kinds.RNN_RELU: "relu rnn"}


class Cell(NamedTuple):
    """A recurrent layer in PyTorch's order of gates: r, z, n for a GRU, and i, f, g, o."""

    kind: int
    input: Floats  # gates·units × inputs
    recurrent: Floats  # gates·units × units
    bias: Floats  # 2 × gates·units: the input's, then the recurrent one
    state: Floats  # 2 × units: the first h, and an LSTM's first c


@dataclass
class Layer:
    kind: int
    sources: list[Ints]
    result: Ints
    arrays: dict[str, Floats] = field(default_factory=dict)
    # Its result is zero until this bin. Padding before the start has negative bins.
    first_bin: int = 0
    reach: float = 0  # how many bins back an input can still affect it
    restarts: bool = False
    label: str = ""  # the layer in words, so that a misreading shows


class Graph:
    def __init__(self, channels: int, window: int = 1) -> None:
        self.channels = channels
        self.window = window
        self.inputs = np.arange(window * channels)
        self.size = len(self.inputs)
        self.layers: list[Layer] = []
        # A new layer starts once all that it reads has, or at this bin if that is sooner.
        self.starts_by: float = math.inf
        self._firsts: list[int] = []

    def scale(self, x: Ints, gain: ArrayLike, offset: ArrayLike) -> Ints:
        """gain ∘ x + offset. Each is one number, or one for every position in `x`."""
        gain, offset = (np.broadcast_to(each, x.shape) for each in (gain, offset))
        return self.add(kinds.SCALE, [x], len(x), gain=gain, offset=offset).result

    def combine(self, kind: int, x: Ints, y: Ints) -> Ints:
        """ADD or MULTIPLY, value by value."""
        return self.add(kind, [x, y], len(x)).result

    def function(self, kind: int, x: Ints, first: float = 0.0, second: float = 0.0) -> Ints:
        """The settings are LEAKY_RELU's slope, ELU's α and factor, and CLIP's two bounds."""
        settings = np.clip([first, second], -NO_LIMIT, NO_LIMIT)
        return self.add(kind, [x], len(x), settings=settings).result

    def of_vectors(self, kind: int, x: Ints, width: int, epsilon: float = 0.0) -> Ints:
        """The SUM, the SOFTMAX or a norm of each `width` values."""
        size = len(x) // width if kind == kinds.SUM else len(x)
        return self.add(kind, [x], size, width=[width], epsilon=[epsilon]).result

    def linear(self, x: Ints, weights: Floats, bias: ArrayLike = 0.0) -> Ints:
        """`weights` is outputs × inputs. A longer `x` is several vectors, taken one by one."""
        outputs, inputs = weights.shape
        bias = np.broadcast_to(bias, outputs)
        layer = self.add(kinds.LINEAR, [x], len(x) // inputs * outputs, weights=weights, bias=bias)
        layer.label = f"linear {inputs}→{outputs}"
        return layer.result

    def recurrent(self, x: Ints, cell: Cell, restarts: bool = False, first_bin: int = 0) -> Ints:
        """h after each vector in `x`. The state lasts from bin to bin, unless it `restarts`."""
        inputs = cell.input.shape[1]
        units = cell.recurrent.shape[1]
        arrays = {name: getattr(cell, name) for name in Cell._fields[1:]}
        layer = self.add(cell.kind, [x], len(x) // inputs * units, **arrays)
        layer.label = f"{_CELL_NAMES.get(cell.kind, 'gru')} {inputs}→{units}"
        layer.restarts = restarts
        layer.first_bin = first_bin
        layer.reach += 0 if restarts else math.inf
        return layer.result

    def attention(self, taken: Sequence[Ints], bias: Floats, first_bin: int) -> Ints:
        """Each query's mix of the latest values, head by head.

        `taken` has this bin's queries, keys and values, each as tokens × heads × size. `bias` is
        added to the scores: queries × heads × all the tokens that they see, the oldest first.
        """
        queries, keys, values = taken
        tokens = np.hstack([each.reshape(len(each), -1) for each in (keys, values)])
        sources = [tokens.ravel(), queries.ravel()]
        size = len(queries) * values[0].size
        bias = np.maximum(bias, -NO_LIMIT)
        sizes = keys.shape[2], values.shape[2]
        layer = self.add(kinds.ATTENTION, sources, size, bias=bias, sizes=sizes)
        layer.label = f"attention {bias.shape[1]} × {sizes[0]} over {bias.shape[2]}"
        layer.first_bin = first_bin
        layer.reach += bias.shape[2] - len(tokens)
        return layer.result

    def delayed(self, x: Ints, lags: Ints) -> Ints:
        """Each value as it was so many bins ago, from a ring."""
        kept = np.unique(x[lags > 0])
        if not len(kept):
            return x
        is_kept = np.isin(x, kept)
        taps = np.unique(lags[is_kept])[::-1]
        first_bin = self.first_bin(kept) + int(taps[0])
        layer = self.add(kinds.DELAY, [kept], len(kept) * len(taps), lags=taps)
        layer.first_bin = first_bin  # the ring itself always runs
        layer.reach += taps[0]
        places = np.searchsorted(-taps, -lags) * len(kept) + np.searchsorted(kept, x)
        return np.where(is_kept, layer.result[0] + places, x)

    def integrator(self, x: Ints, gain: float, decay: float, first: Floats) -> Ints:
        """y ← decay · y + gain · x, from y = `first`."""
        rates = {"gain": np.full(len(x), gain), "decay": np.full(len(x), decay)}
        layer = self.add(kinds.INTEGRATOR, [x], len(x), first=first, **rates)
        layer.reach = math.inf
        return layer.result

    def recall(self, first: Floats) -> Ints:
        """Values from the bin before, which `keep` names later. They start as `first`."""
        layer = self.add(kinds.RECALL, [], len(first), first=first)
        layer.reach = math.inf
        layer.label = f"state {len(first)}"
        return layer.result

    def keep(self, recalled: Ints, x: Ints) -> None:
        """Make `x` what a `recall` gives in the next bin."""
        if x.min() <= recalled[-1]:  # a recall reads what has not yet been computed anew
            x = self.add(kinds.PICK, [x], len(x)).result
        self.layers_of(recalled)[0].sources = [x]

    def add(self, kind: int, sources: list[Ints], size: int, **arrays: ArrayLike) -> Layer:
        read = np.concatenate([self.inputs[:0], *sources])
        layer = Layer(
            kind,
            sources,
            np.arange(self.size, self.size + size),
            {name: np.asarray(array, np.float64) for name, array in arrays.items()},
            int(min(self.first_bin(read), self.starts_by)),
            self.reach(read),
        )
        self.layers.append(layer)
        self._firsts.append(self.size)
        self.size += size
        return layer

    def layer_numbers(self, x: Ints) -> Ints:
        """The layer that gives each value, or -1 for an input."""
        return np.searchsorted(self._firsts, x, "right") - 1

    def layers_of(self, x: Ints) -> list[Layer]:
        return [self.layers[number] for number in np.unique(self.layer_numbers(x)) if number >= 0]

    def first_bin(self, x: Ints) -> int:
        """The bin from which all these values are computed."""
        of_inputs = [0] if (x < len(self.inputs)).any() else []
        return max([*of_inputs, *(layer.first_bin for layer in self.layers_of(x))], default=0)

    def reach(self, x: Ints) -> float:
        return max((layer.reach for layer in self.layers_of(x)), default=0)
