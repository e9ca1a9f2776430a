"""A decoder ready to run: one compiled step behind a C signature, with its arrays.

    def step(params, memory, counts, cursor, out): ...

`params` and `memory` are handles to packed float64 arrays, which `native.vector` and
`native.matrix` open by number. `counts` points to the bin's counts and `cursor` to the position
last sent. The step writes `out[position_at(d)]`, `out[velocity_at(d)]` and optionally `out[STATE]`
and `out[P_MOVE]`. An estimate that stands in for a count may be fractional or negative.

All three pointers are to float64. `counts` has a value for each channel, in counts per bin,
`cursor` has MAX_DIMS, and `out` has OUT_SIZE, laid out as below. Positions are in
the recording's units, and velocities in units per second.
"""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from numba import types
from numba.core.errors import NumbaError
from numpy.typing import ArrayLike

from spikeloop.core.compiled import c_function, kernel, simd_kernel
from spikeloop.core.errors import InputError
from spikeloop.core.limits import FIRST_DIMS, MAX_DIMS
from spikeloop.core.native import Floats, pack

# The layout of `out`.
POSITION = 0
VELOCITY = FIRST_DIMS
STATE = 2 * FIRST_DIMS
P_MOVE = 2 * FIRST_DIMS + 1
# The click decoder keeps all of its state here.
P_CLICK, P_IDLE, ABOVE_S, BARRED_S, RELEASED, CLICKED = range(8, 14)
_FURTHER = 14  # from here, a position and a velocity for each dimension beyond the third
MAGNITUDE = _FURTHER + 2 * (MAX_DIMS - FIRST_DIMS)  # of a gated decoder's push; 1 is a full one
# The output stage's: that magnitude smoothed, and then each dimension's velocity.
SMOOTHED_MAGNITUDE = MAGNITUDE + 1
SMOOTHED = MAGNITUDE + 2
P_SLOWER = SMOOTHED + MAX_DIMS  # the click decoder's probability of each slower kind of movement
SLOWER_STATES = 2
RECENT_SUMS = P_SLOWER + SLOWER_STATES  # against USUAL_SUMS, they show the click decoder a surge
MAX_SUMS = 17
USUAL_SUMS = RECENT_SUMS + MAX_SUMS
OUT_SIZE = USUAL_SUMS + MAX_SUMS

_STYLE = re.compile("\x1b.*?m")  # numba's messages carry terminal codes
_FLOATS = types.CPointer(types.float64)
_STEP_SIGNATURE = types.void(types.int64, types.int64, _FLOATS, _FLOATS, _FLOATS)


@kernel
def position_at(d: int) -> int:
    """The place of dimension `d`'s position. For the first three, that is `POSITION + d`."""
    return POSITION + d if d < FIRST_DIMS else _FURTHER + 2 * (d - FIRST_DIMS)


@kernel
def velocity_at(d: int) -> int:
    """The place of dimension `d`'s velocity. For the first three, that is `VELOCITY + d`."""
    return VELOCITY + d if d < FIRST_DIMS else _FURTHER + 2 * (d - FIRST_DIMS) + 1


POSITIONS, VELOCITIES = (
    [getattr(place, "py_func", place)(d) for d in range(MAX_DIMS)]
    for place in (position_at, velocity_at)
)


@simd_kernel
def affine(weights: Floats, x: Any, bias: Floats, out: Floats) -> None:
    """Compute out = weights · x + bias. Four rows share each load of x.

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


class Program:
    """Holds the state of one run of a decoder, so each run needs its own."""

    def __init__(
        self, step: Callable[..., None], params: Sequence[ArrayLike], memory: Sequence[ArrayLike]
    ) -> None:
        """`params` and `memory` are vectors and matrices. The step opens copies, by their order."""
        self._params = pack(params)
        self.memory = pack(memory)
        self.first_memory = self.memory.copy()
        self.addresses = (_compiled(step), self._params.ctypes.data, self.memory.ctypes.data)

    def reset(self) -> None:
        self.memory[:] = self.first_memory


def _compiled(step: Callable[..., None]) -> int:
    try:
        return int(c_function(step, _STEP_SIGNATURE).address)
    except NumbaError as error:
        message = _STYLE.sub("", str(error))
        lines = [line.strip(" -:") for line in message.splitlines()]
        cause = next((line for line in lines if line and not line.startswith("Failed in")), "")
        file = re.escape(Path(step.__code__.co_filename).name)
        place = re.search(rf'{file}(?:", line | \()(\d+)', message)
        where = f" at line {place[1]}" if place else ""
        raise InputError(
            f"{step.__module__}.{step.__name__} does not compile{where} ({cause}); a step may not "
            "allocate, so write loops over numbers, and decorate its helpers with @kernel"
        ) from error
