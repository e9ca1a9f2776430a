"""A matrix times a vector, with three weights packed into every two 32-bit words.

A large network's step is bound by reading its weights, so they are made small and read as one
stream. Each is a 21-bit share of its row's and its column's scale. That errs about as much as
summing in float32 does. Two weights are the words A and B themselves, taken as integers. The third
is (A << 21) + (B << 10), which the low 11 bits of A and of B are chosen to give.
"""

from typing import Any

import numpy as np

from spikeloop.core.compiled import inlined, kernel
from spikeloop.core.lanes import (
    WIDTH,
    Lanes,
    int_shifted,
    int_sum,
    int_to_float,
    load,
    load_splat,
    multiply_add,
    splat,
    store,
)
from spikeloop.core.native import Floats, address_of, vector
from ..rnn.kernels import as_words, vector32

BLOCK = 2 * WIDTH  # outputs that are summed together
PRODUCT_PARAMS = 4

_WORDS, _COLUMNS, _ROWS, _BIAS = range(PRODUCT_PARAMS)
_LOW = 1 << 11
_FULL = (1 << 31) - 2 * _LOW  # the largest weight, with room for rounding


def product_params(weights: Floats, bias: Floats) -> list[Floats]:
    """From outputs × inputs. The words are blocks × threes of inputs × (A, B) × BLOCK."""
    largest = np.abs(weights).max(axis=1, keepdims=True)
    columns = (np.abs(weights) / np.where(largest, largest, 1)).max(axis=0)
    shares = weights / np.where(columns, columns, 1)
    rows = np.abs(shares).max(axis=1) / _FULL
    whole = np.rint(shares / np.where(rows, rows, 1)[:, None]).astype(np.int64)
    whole = np.pad(whole, [(0, -len(rows) % BLOCK), (0, -len(columns) % 3)])
    first, second, third = whole.reshape(-1, BLOCK, whole.shape[1] // 3, 3).transpose(3, 0, 2, 1)
    third = (third + 512) >> 10
    b = _nearest(second, third)
    a = _nearest(first, (third - b) >> 11)
    words = np.ascontiguousarray(np.stack([a, b], axis=2), np.int32).ravel()
    return [words.view(np.float64), as_words(columns), as_words(rows), as_words(bias)]


def _nearest(wanted: Any, low: Any) -> Any:
    """The integers nearest to `wanted` that end in the 11 bits that `low` ends in."""
    return wanted + (low - wanted + _LOW // 2) % _LOW - _LOW // 2


@kernel
def product(params: int, own: int, first: int, x: Floats, scratch: Floats, out: Floats) -> None:
    """out = weights · x + bias, from the row `first` on and rounded up to whole blocks.

    `product_params` gave the parameters from `own` on. `scratch` has room for x and two more.
    """
    columns, threes = vector32(params, own + _COLUMNS), (len(x) + 2) // 3
    for j in range(len(x)):
        scratch[j] = x[j] * columns[j]
    scratch[len(x)] = scratch[len(x) + 1] = 0
    words, at = address_of(vector(params, own + _WORDS)), 2 * first * threes
    rows, bias = address_of(vector(params, own + _ROWS)), address_of(vector(params, own + _BIAS))
    scaled = address_of(scratch)
    for row in range(0, len(out), BLOCK):
        a = b = c = d = e = f = splat(np.float32(0))  # six sums keep the multipliers busy
        for j in range(0, 3 * threes, 3):
            a, b, c = _add_three(words, at, scaled, j, a, b, c)
            d, e, f = _add_three(words, at + WIDTH, scaled, j, d, e, f)
            at += 2 * BLOCK
        for k, summed in ((row, a + b + c), (row + WIDTH, d + e + f)):
            result = multiply_add(summed, load(rows, first + k), load(bias, first + k))
            store(address_of(out), k, result)


@inlined
def _add_three(words: int, at: int, x: int, j: int, *sums: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    a, b = load(words, at), load(words, at + BLOCK)
    third = int_sum(int_shifted(a, 21), int_shifted(b, 10))
    return (
        multiply_add(load_splat(x, j), int_to_float(a), sums[0]),
        multiply_add(load_splat(x, j + 1), int_to_float(b), sums[1]),
        multiply_add(load_splat(x, j + 2), int_to_float(third), sums[2]),
    )
