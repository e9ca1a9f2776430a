"""A command, as it is logged and as its frame: a msgpack map with numbers at fixed offsets."""

import struct
from enum import IntFlag
from typing import Any, NamedTuple, cast

import msgpack
import numpy as np
from numpy.typing import NDArray

from spikeloop.core.limits import MAX_DIMS

PROTOCOL_VERSION = 1


class Flags(IntFlag):
    PAUSED = 1
    STALE = 2
    LATE = 4
    FAULT = 8
    HELD = 16  # by the guard; always with STALE, which every client holds on


PAUSED, STALE, LATE, FAULT, HELD = (int(flag) for flag in Flags)
# What the guard made of a bin, if not 0. For all but the first, the cursor is held.
BLANKED, ARTEFACT, SILENT, FEW_CHANNELS = range(1, 5)

_MSGPACK_TAGS = {"B": 0xCC, "I": 0xCE, "Q": 0xCF, "q": 0xD3, "d": 0xCB}
_FIXMAP, _FIXARRAY = 0x80, 0x90


class Field(NamedTuple):
    name: str
    stored: str  # its NumPy type in the loop's log and in a session
    sent: str = ""  # its struct code in the frame, if it is sent
    length: int = 0  # if it is an array
    timed: bool = False  # it depends on when the bin was sent, so a replay differs


# One bin. Add new fields at the end: clients rely on the frame's offsets. In an older session,
# a new field reads as zero and is not verified.
FIELDS = (
    Field("v", "", "B"),
    Field("run", "", "I"),
    Field("seq", "<i8", "Q"),
    Field("t_ns", "<i8", "q"),
    Field("sent_ns", "<i8", "q", timed=True),
    Field("bin_ns", "<i8", "I"),
    Field("flags", "u1", "B"),
    Field("state", "u1", "B"),
    Field("dims", "u1", "B"),
    Field("pos", "<f8", "d", MAX_DIMS),
    Field("vel", "<f8", "d", MAX_DIMS),
    Field("p_move", "<f8", "d"),
    Field("end_ns", "<i8", timed=True),  # the bin's end on the session's timeline
    Field("latency_ns", "<i8", timed=True),  # from when the bin could close until the send returned
    Field("rows", "<i8", timed=True),  # crossing rows taken from the sources during this bin
    Field("shadow_pos", "<f8", length=MAX_DIMS),
    Field("shadow_vel", "<f8", length=MAX_DIMS),
    Field("shadow_p_move", "<f8"),
    Field("shadow_flags", "u1"),
    Field("shadow_state", "u1"),
    Field("guard", "u1"),
    Field("delay_ns", "<i8", timed=True),  # from the bin's end until the send returned
)
COMMAND = np.dtype(
    [(f.name, f.stored, (f.length,) if f.length else ()) for f in FIELDS if f.stored], align=True
)
REPRODUCIBLE = tuple(field.name for field in FIELDS if field.stored and not field.timed)


def _lay_out() -> tuple[bytes, dict[str, int], NDArray[np.uint16]]:
    sent = [field for field in FIELDS if field.sent]
    frame, offsets, copies = bytearray([_FIXMAP | len(sent)]), {}, []
    for name, stored, code, length, _ in sent:
        frame += msgpack.packb(name) + (bytes([_FIXARRAY | length]) if length else b"")
        offsets[name], size = len(frame) + 1, struct.calcsize(f">{code}")
        for index in range(max(length, 1)):
            frame += struct.pack(f">B{code}", _MSGPACK_TAGS[code], 0)
            if stored:  # the record is little-endian, and the frame big-endian
                at = cast(Any, COMMAND.fields)[name][1] + index * size
                copies += [(len(frame) - 1 - byte, at + byte) for byte in range(size)]
    return bytes(frame), offsets, np.array(copies, np.uint16)


# Each row of FRAME_COPIES is a byte of the frame, and the byte of a COMMAND that goes there.
_BLANK_FRAME, OFFSETS, FRAME_COPIES = _lay_out()


def blank_frame(run: int) -> bytearray:
    """A frame with the fields that never change during a run filled in."""
    frame = bytearray(_BLANK_FRAME)
    struct.pack_into(">B", frame, OFFSETS["v"], PROTOCOL_VERSION)
    struct.pack_into(">I", frame, OFFSETS["run"], run)
    return frame


def had_input(flags: NDArray[np.uint8]) -> NDArray[np.bool_]:
    """Whether the sources delivered, whatever the guard made of it."""
    return np.asarray(flags & (STALE | HELD) != STALE)
