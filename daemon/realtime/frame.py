"""Writing a command into its msgpack frame, in compiled code."""

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import kernel
from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import Record
from spikeloop.protocol.messages import FLOAT_STRIDE, OFFSETS

_SEQ, _T, _SENT, _BIN = (OFFSETS[key] for key in ("seq", "t_ns", "sent_ns", "bin_ns"))
_FLAGS, _STATE, _DIMS = (OFFSETS[key] for key in ("flags", "state", "dims"))
_POS, _VEL, _P_MOVE = (OFFSETS[key] for key in ("pos", "vel", "p_move"))


@kernel
def write_frame(frame: NDArray[np.uint8], command: Record) -> None:
    _big_endian(frame, _SEQ, 8, command.seq)
    _big_endian(frame, _T, 8, command.t_ns)
    _big_endian(frame, _SENT, 8, command.sent_ns)
    _big_endian(frame, _BIN, 4, command.bin_ns)
    frame[_FLAGS], frame[_STATE], frame[_DIMS] = command.flags, command.state, command.dims
    for d in range(MAX_DIMS):
        _big_endian(frame, _POS + d * FLOAT_STRIDE, 8, np.float64(command.pos[d]).view(np.int64))
        _big_endian(frame, _VEL + d * FLOAT_STRIDE, 8, np.float64(command.vel[d]).view(np.int64))
    _big_endian(frame, _P_MOVE, 8, np.float64(command.p_move).view(np.int64))


@kernel
def _big_endian(frame: NDArray[np.uint8], offset: int, size: int, value: int | np.int64) -> None:
    for byte in range(size):
        frame[offset + byte] = (value >> 8 * (size - 1 - byte)) & 0xFF
