"""A matrix times a vector. It is bound by reading the weights, so they are packed small.

Each two 32-bit words, A and B, hold an output's weights for the next three or four inputs.

Four, if every weight is a bfloat16, as a fit leaves them: they are the words' halves.

Otherwise three. Each is then a 21-bit share of its row's and its column's scale, which errs about
as much as summing in float32 does. Two are A and B themselves, taken as integers. The third is
(A << 21) + (B << 10), which the low 11 bits of A and of B are chosen to give.
"""

from typing import Any

import numpy as np

from spikeloop.core.compiled import inlined, kernel
from spikeloop.core.lanes import (
    Lanes,
    first_lanes,
    int_masked,
    int_shifted,
    int_sum,
    int_to_float,
    multiply_add,
    prefetch,
    wide_load,
    wide_load_splat,
    wide_splat,
    wide_store,
)
from spikeloop.core.native import Floats, vector
from .vectors import BLOCK, FLOAT_BYTES, array_address, as_words, store_within

PRODUCT_PARAMS = 5

_WORDS, _COLUMNS, _ROWS, _BIAS, _PER_PAIR = range(PRODUCT_PARAMS)
_PAIR_BYTES = 2 * BLOCK * FLOAT_BYTES  # A and B for a block of outputs
_AHEAD_BYTES = 2048  # the CPU alone fetches too late for weights that outgrow its own cache
_UPPER_HALF = -1 << 16
_LOW = 1 << 11
_FULL = (1 << 31) - 2 * _LOW  # the largest weight, with room for rounding


def to_bfloat16(array: Floats) -> Floats:
    """The nearest values that need only the upper half of a float32, as float64."""
    bits = np.ascontiguousarray(array, np.float32).view(np.int32)
    return ((bits + 0x8000) & _UPPER_HALF).view(np.float32).astype(np.float64)


def product_params(weights: Floats, bias: Floats) -> list[Floats]:
    """From outputs × inputs. The words are blocks × groups of inputs × (A, B) × BLOCK."""
    single = as_words(weights).view(np.float32)[: weights.size].reshape(weights.shape)
    if np.array_equal(to_bfloat16(single), weights):
        rows, columns = map(np.ones, weights.shape)
        first, second, third, fourth = parts = _grouped(single.view(np.uint32), 4)
        a = first | second >> 16
        b = third | fourth >> 16
    else:
        largest = np.abs(weights).max(axis=1, keepdims=True)
        columns = (np.abs(weights) / np.where(largest, largest, 1)).max(axis=0)
        shares = weights / np.where(columns, columns, 1)
        rows = np.abs(shares).max(axis=1) / _FULL
        whole = np.rint(shares / np.where(rows, rows, 1)[:, None]).astype(np.int64)
        first, second, third = parts = _grouped(whole, 3)
        third = (third + 512) >> 10
        b = _nearest(second, third)
        a = _nearest(first, (third - b) >> 11)
    words = np.stack([a, b], axis=2).astype(np.int32).ravel().view(np.float64)
    scales = as_words(columns, 3), as_words(rows)
    return [words, *scales, as_words(bias), np.array([len(parts)], np.float64)]


def _grouped(weights: Any, size: int) -> Any:
    """From outputs × inputs to `size` × blocks × groups × BLOCK."""
    padded = np.pad(weights, [(0, -len(weights) % BLOCK), (0, -weights.shape[1] % size)])
    return padded.reshape(-1, BLOCK, padded.shape[1] // size, size).transpose(3, 0, 2, 1)


def _nearest(wanted: Any, low: Any) -> Any:
    """The integers nearest to `wanted` that end in the 11 bits that `low` ends in."""
    return wanted + (low - wanted + _LOW // 2) % _LOW - _LOW // 2


@kernel
def product(params: int, own: int, x: int, inputs: int, y: int, outputs: int, scratch: int) -> None:
    """y = weights · x + bias, by the parameters that `product_params` gave, from `own` on.

    `x`, `y` and `scratch` are addresses. The last has room for x and a block more.
    """
    is_halved = vector(params, own + _PER_PAIR)[0] == 4
    if not is_halved or inputs % 4:
        columns = array_address(params, own + _COLUMNS)
        for k in range(0, inputs + 3, BLOCK):
            scaled = wide_load(x, k) * wide_load(columns, k)
            wide_store(scratch, k, first_lanes(inputs - k, scaled, 0))
        x = scratch
    words = array_address(params, own + _WORDS)
    rows = array_address(params, own + _ROWS)
    bias = array_address(params, own + _BIAS)
    groups = (inputs + 3) // 4 if is_halved else (inputs + 2) // 3
    for k in range(0, outputs, BLOCK):
        summed = _sum_fours(words, x, groups) if is_halved else _sum_threes(words, x, groups)
        store_within(y, k, outputs, multiply_add(summed, wide_load(rows, k), wide_load(bias, k)))
        words += groups * _PAIR_BYTES


@inlined
def _sum_fours(words: int, x: int, groups: int) -> Lanes:
    first = second = third = fourth = wide_splat(0)  # several sums keep the multipliers busy
    for j in range(groups):
        a = wide_load(words, 2 * j * BLOCK)
        b = wide_load(words, (2 * j + 1) * BLOCK)
        first = multiply_add(wide_load_splat(x, 4 * j), int_masked(a, _UPPER_HALF), first)
        second = multiply_add(wide_load_splat(x, 4 * j + 1), int_shifted(a, 16), second)
        third = multiply_add(wide_load_splat(x, 4 * j + 2), int_masked(b, _UPPER_HALF), third)
        fourth = multiply_add(wide_load_splat(x, 4 * j + 3), int_shifted(b, 16), fourth)
    return (first + second) + (third + fourth)


@inlined
def _sum_threes(words: int, x: int, groups: int) -> Lanes:
    first = second = third = wide_splat(0)
    for j in range(groups):
        a = wide_load(words, 2 * j * BLOCK)
        b = wide_load(words, (2 * j + 1) * BLOCK)
        prefetch(words + j * _PAIR_BYTES + _AHEAD_BYTES)
        prefetch(words + j * _PAIR_BYTES + _AHEAD_BYTES + _PAIR_BYTES // 2)
        hidden = int_sum(int_shifted(a, 21), int_shifted(b, 10))
        first = multiply_add(wide_load_splat(x, 3 * j), int_to_float(a), first)
        second = multiply_add(wide_load_splat(x, 3 * j + 1), int_to_float(b), second)
        third = multiply_add(wide_load_splat(x, 3 * j + 2), int_to_float(hidden), third)
    return first + second + third
