"""The command frame: a msgpack map whose numbers have fixed widths, hence fixed offsets."""

import struct
from enum import IntFlag

import msgpack
import numpy as np

from spikeloop.core.limits import MAX_DIMS

PROTOCOL_VERSION = 1


class Flags(IntFlag):
    PAUSED = 1
    STALE = 2
    LATE = 4
    FAULT = 8


PAUSED, STALE, LATE, FAULT = (int(flag) for flag in Flags)

_MSGPACK_TAGS = {"B": 0xCC, "I": 0xCE, "Q": 0xCF, "q": 0xD3, "d": 0xCB}
_FIXMAP, _FIXARRAY = 0x80, 0x90

# (key, struct code, array length). Add new keys at the end: clients rely on the offsets.
COMMAND_FIELDS = (
    ("v", "B", 0),
    ("run", "I", 0),
    ("seq", "Q", 0),
    ("t_ns", "q", 0),
    ("sent_ns", "q", 0),
    ("bin_ns", "I", 0),
    ("flags", "B", 0),
    ("state", "B", 0),
    ("dims", "B", 0),
    ("pos", "d", MAX_DIMS),
    ("vel", "d", MAX_DIMS),
    ("p_move", "d", 0),
)
FLOAT_STRIDE = 9  # a tag byte and a float64


def _lay_out() -> tuple[bytes, dict[str, int]]:
    frame, offsets = bytearray([_FIXMAP | len(COMMAND_FIELDS)]), {}
    for key, code, length in COMMAND_FIELDS:
        frame += msgpack.packb(key)
        if length:
            frame.append(_FIXARRAY | length)
        offsets[key] = len(frame) + 1
        frame += struct.pack(f">B{code}", _MSGPACK_TAGS[code], 0) * max(length, 1)
    return bytes(frame), offsets


_BLANK_FRAME, OFFSETS = _lay_out()


def blank_frame(run: int) -> bytearray:
    """A frame with the fields that never change during a run filled in."""
    frame = bytearray(_BLANK_FRAME)
    struct.pack_into(">B", frame, OFFSETS["v"], PROTOCOL_VERSION)
    struct.pack_into(">I", frame, OFFSETS["run"], run)
    return frame


# One bin as the loop logs it and a session stores it: the frame's fields, and how it came about.
COMMAND = np.dtype(
    [
        ("seq", "<i8"),
        ("t_ns", "<i8"),
        ("sent_ns", "<i8"),
        ("bin_ns", "<i8"),
        ("end_ns", "<i8"),  # the bin's end on the session's timeline
        ("latency_ns", "<i8"),  # from the moment the bin could close until the send returned
        ("rows", "<i8"),  # crossing rows taken from the sources during this bin
        ("pos", "<f8", (MAX_DIMS,)),
        ("vel", "<f8", (MAX_DIMS,)),
        ("p_move", "<f8"),
        ("shadow_p_move", "<f8"),
        ("shadow_pos", "<f8", (MAX_DIMS,)),
        ("shadow_vel", "<f8", (MAX_DIMS,)),
        ("shadow_flags", "u1"),
        ("shadow_state", "u1"),
        ("flags", "u1"),
        ("state", "u1"),
        ("dims", "u1"),
    ],
    align=True,
)
