"""Weights as bfloat16, float32's upper half, and their product with a float32 vector.

The sum is written in LLVM's vectors, because numba's own loops keep no sums in registers.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numpy.typing import NDArray

from spikeloop.core.compiled import simd_kernel
from spikeloop.core.native import Floats, address_of, intrinsic

_UPPER = np.uint32(0xFFFF_0000)
_ROWS, _LANES = 4, 8  # a tile; each of its words holds weights for two outputs, `_LANES` apart


def to_bfloat16(array: Floats) -> Floats:
    """The nearest values, as float64."""
    bits = np.ascontiguousarray(array, np.float32).view(np.uint32)
    return ((bits + 0x8000) & _UPPER).view(np.float32).astype(np.float64)


def is_bfloat16(weights: NDArray[Any]) -> bool:
    """Whether every value of a float32 array has a lower half of zeros."""
    return not (weights.view(np.uint32) & ~_UPPER).any()


def halve(weights: NDArray[Any]) -> NDArray[np.uint32]:
    """From float32 inputs × outputs, both multiples of 16, to a row for each 16 outputs."""
    bits = weights.view(np.uint32).reshape(len(weights), -1, 2, _LANES)
    pairs = bits[:, :, 0] | bits[:, :, 1] >> 16
    return np.ascontiguousarray(pairs.swapaxes(0, 1)).reshape(pairs.shape[1], -1)


@simd_kernel
def halved_product(x: Floats, weights: Floats, out: Floats) -> None:
    """out = x · weights, for those of `halve`. `x` and `out` are float32, padded to 16s."""
    for block in range(len(weights)):
        at = address_of(out) + 4 * 2 * _LANES * block
        _sum_tiles(address_of(x), address_of(weights[block]), len(x) // _ROWS, at)


def _emit_sum(context: Any, builder: Any, _: Any, values: Any) -> Any:
    x_at, weights_at, tiles, out_at = values
    size, word, single = _ROWS * _LANES, ir.IntType(32), ir.FloatType()
    tile, sums = ir.VectorType(word, size), ir.VectorType(single, size)

    def place(address: Any, kind: Any, index: Any) -> Any:
        return builder.gep(builder.inttoptr(address, kind.as_pointer()), [index])

    def pick(vector: Any, lanes: list[int]) -> Any:
        return builder.shuffle_vector(vector, vector, ir.VectorType(word, len(lanes))(lanes))

    totals = [cgutils.alloca_once_value(builder, sums([0.0] * size)) for _ in range(2)]
    with cgutils.for_range(builder, tiles) as loop:
        rows = ir.VectorType(single, _ROWS)
        inputs = builder.load(place(x_at, rows, loop.index), align=4, typ=rows)
        spread = pick(inputs, [lane // _LANES for lane in range(size)])
        pairs = builder.load(place(weights_at, tile, loop.index), align=4, typ=tile)
        halves = builder.and_(pairs, tile([-1 << 16] * size)), builder.shl(pairs, tile([16] * size))
        for total, half in zip(totals, halves, strict=True):
            term = builder.fmul(spread, builder.bitcast(half, sums), flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
    for index, total in enumerate(map(builder.load, totals)):
        a, b, c, d = (pick(total, [*range(r * _LANES, (r + 1) * _LANES)]) for r in range(_ROWS))
        summed = builder.fadd(builder.fadd(a, b), builder.fadd(c, d))
        builder.store(summed, place(out_at, summed.type, ir.IntType(64)(index)), align=4)
    return context.get_dummy_value()


_sum_tiles = intrinsic(
    lambda _, x, weights, tiles, out: (types.void(*[types.int64] * 4), _emit_sum)
)
