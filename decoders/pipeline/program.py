"""A decoder ready to run: one compiled step behind a C signature, with its arrays.

    def step(params, memory, counts, cursor, out): ...

`params` and `memory` are handles to packed float64 arrays, which `native.vector` and
`native.matrix` open by number. `counts` points to the bin's counts and `cursor` to the position
last sent. The step writes `out[position_at(d)]`, `out[velocity_at(d)]` and optionally `out[STATE]`
and `out[P_MOVE]`. An estimate that stands in for a count may be fractional or negative.

All three pointers are to float64. `counts` has a value for each channel, in counts per bin,
`cursor` has MAX_DIMS, and `out` has OUT_SIZE, laid out as in `output_layout.py`. Positions are in
the recording's units, and velocities in units per second.
"""

import re
from collections.abc import Callable, Sequence
from pathlib import Path

from numba import types
from numba.core.errors import NumbaError
from numpy.typing import ArrayLike

from spikeloop.core.compiled import c_function
from spikeloop.core.errors import InputError
from spikeloop.core.native import pack

_STYLE = re.compile("\x1b.*?m")  # numba's messages carry terminal codes
_FLOATS = types.CPointer(types.float64)
_STEP_SIGNATURE = types.void(types.int64, types.int64, _FLOATS, _FLOATS, _FLOATS)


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
