"""The matrix product of every linear step."""

from typing import Any

from spikeloop.core.compiled import simd_kernel
from spikeloop.core.native import Floats


@simd_kernel
def affine(weights: Floats, x: Any, bias: Floats, out: Floats) -> None:
    """out = weights · x + bias. Four rows share each load of x.

    `weights` is rows × columns. `x` has a value for each column, and may be a pointer. `bias` and
    `out` have one for each row, and may be the same array.
    """
    rows, columns = weights.shape
    blocks = rows // 4
    for block in range(blocks):
        i = 4 * block
        a = b = c = d = 0.0
        for j in range(columns):
            a += weights[i, j] * x[j]
            b += weights[i + 1, j] * x[j]
            c += weights[i + 2, j] * x[j]
            d += weights[i + 3, j] * x[j]
        out[i], out[i + 1] = bias[i] + a, bias[i + 1] + b
        out[i + 2], out[i + 3] = bias[i + 2] + c, bias[i + 3] + d
    for i in range(4 * blocks, rows):
        a = 0.0
        for j in range(columns):
            a += weights[i, j] * x[j]
        out[i] = bias[i] + a
