"""The recurrent layers, as PyTorch has them.

With a = input · x + its bias, and b = recurrent · h + its bias, each in a part for every gate:

    RNN    h ← tanh(a + b), or relu
    GRU    r, z = sigmoid(a + b);  n = tanh(a + r ∘ b);  h ← (1 - z) ∘ n + z ∘ h
    LSTM   i, f, o = sigmoid(a + b);  c ← f ∘ c + i ∘ tanh(a + b);  h = o ∘ tanh(c)

GRU_RESET_FIRST is ONNX's default and Cho's original, whose n takes b from r ∘ h instead.
"""

import numpy as np

from spikeloop.core.compiled import inlined, kernel
from spikeloop.core.lanes import Lanes, larger, multiply_add, wide_load, wide_store
from spikeloop.core.native import Floats, Record
from ..base import Arrays, expect_shapes
from .functions import sigmoid, tanh
from .kinds import GATES, GRU, GRU_RESET_FIRST, LSTM, RNN_RELU, RNN_TANH
from .product import PRODUCT_PARAMS, product, product_params
from .table import FROM_INPUT, FROM_STATE, RESET_STATE, SCRATCH
from .vectors import BLOCK, FLOAT_BYTES, array_address, as_words, copy_values, store_within

_START = 0
_INPUT, _RECURRENT, _AFTER_RESET = range(1, 3 * PRODUCT_PARAMS, PRODUCT_PARAMS)


def cell_params(kind: int, cell: Arrays) -> list[Floats]:
    """From the arrays of a `Cell`. The first parameter is also the layer's first memory."""
    units = cell["state"].size // 2
    rows = GATES[kind] * units
    expect_shapes(cell, input=(rows, cell["input"].shape[-1]), recurrent=(rows, units))
    expect_shapes(cell, bias=(2, rows), state=(2, units))
    params = [np.hstack([as_words(each) for each in cell["state"]])]
    params += product_params(cell["input"], cell["bias"][0])
    for part in np.split(np.arange(rows), [2 * units] if kind == GRU_RESET_FIRST else []):
        params += product_params(cell["recurrent"][part], cell["bias"][1, part])
    return params


@kernel
def advance_cell(params: int, memory: int, layer: Record, restarts: bool, x: int, y: int) -> None:
    """Take the vector at the address `x` into the state, and copy h to `y`."""
    kind = layer.kind
    units = layer.given
    width = units + -units % BLOCK
    h = array_address(memory, layer.state)
    if restarts:
        copy_values(array_address(params, layer.params + _START), 2 * width, h)
    a = array_address(memory, FROM_INPUT)
    b = array_address(memory, FROM_STATE)
    scratch = array_address(memory, SCRATCH)
    rows = units * (4 if kind == LSTM else 1 if kind in (RNN_TANH, RNN_RELU) else 3)
    product(params, layer.params + _INPUT, x, layer.taken, a, rows, scratch)
    rows -= units if kind == GRU_RESET_FIRST else 0
    product(params, layer.params + _RECURRENT, h, units, b, rows, scratch)
    if kind == GRU_RESET_FIRST:
        reset = array_address(memory, RESET_STATE)
        for k in range(0, units, BLOCK):
            wide_store(reset, k, _gate(a, b, k) * wide_load(h, k))
        third = b + FLOAT_BYTES * rows
        product(params, layer.params + _AFTER_RESET, reset, units, third, units, scratch)
    for k in range(0, units, BLOCK):
        if kind in (GRU, GRU_RESET_FIRST):
            recurrent = wide_load(b, 2 * units + k)
            recurrent = recurrent * _gate(a, b, k) if kind == GRU else recurrent
            new = tanh(wide_load(a, 2 * units + k) + recurrent)
            new = multiply_add(_gate(a, b, units + k), wide_load(h, k) - new, new)
        elif kind == LSTM:
            added = _gate(a, b, k) * tanh(_drive(a, b, 2 * units + k))
            c = multiply_add(_gate(a, b, units + k), wide_load(h, width + k), added)
            store_within(h, width + k, width + units, c)
            new = _gate(a, b, 3 * units + k) * tanh(c)
        elif kind == RNN_TANH:
            new = tanh(_drive(a, b, k))
        else:
            new = larger(0, _drive(a, b, k))
        store_within(h, k, units, new)
        store_within(y, k, units, new)


@inlined
def _drive(a: int, b: int, index: int) -> Lanes:
    return wide_load(a, index) + wide_load(b, index)


@inlined
def _gate(a: int, b: int, index: int) -> Lanes:
    return sigmoid(_drive(a, b, index))
