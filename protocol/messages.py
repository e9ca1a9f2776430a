"""A command, as it is logged and as its frame: a msgpack map with numbers at fixed offsets."""

import struct
from collections.abc import Sequence
from enum import IntFlag
from typing import Any, NamedTuple, cast

import msgpack
import numpy as np
from numpy.typing import NDArray

from spikeloop.core.limits import FIRST_DIMS, MAX_DIMS

PROTOCOL_VERSION = 1


class Flags(IntFlag):
    PAUSED = 1
    STALE = 2
    LATE = 4
    FAULT = 8
    HELD = 16  # by the guard; always with STALE, which every client holds on
    IDLE = 32  # the click decoder finds the subject at rest, and holds the cursor


PAUSED, STALE, LATE, FAULT, HELD, IDLE = (int(flag) for flag in Flags)
# What the guard made of a bin, if not 0. For all but the first, the cursor is held.
BLANKED, ARTEFACT, SILENT, FEW_CHANNELS, CHANGED = range(1, 6)

_MSGPACK_TAGS = {"B": 0xCC, "I": 0xCE, "Q": 0xCF, "q": 0xD3, "d": 0xCB}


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
    Field("pos", "<f8", "d", MAX_DIMS),  # of an array, the plain frame has the first three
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
    Field("clicks", "<i8"),  # since the daemon started
    Field("p_click", "<f8"),
)
COMMAND = np.dtype(
    [(f.name, f.stored, (f.length,) if f.length else ()) for f in FIELDS if f.stored], align=True
)
REPRODUCIBLE = tuple(field.name for field in FIELDS if field.stored and not field.timed)


# The frame of a model with a click has a further key, `ext`: a map of the first two of these. With
# more than three dimensions it has them all. New keys go there too: a sixteenth in the frame
# itself would need a longer header, which would move every offset.
_CLICK = Field("clicks", "<i8", "Q"), Field("p_click", "<f8", "d")
_WIDE = tuple(field for field in FIELDS if field.name in ("dims", "pos", "vel"))
PLAIN, WITH_CLICK, WIDE = range(3)  # the kinds of frame; each is the start of the next


class _Layout:
    def __init__(self) -> None:
        self.frame = bytearray(1)
        self.offsets = dict[str, int]()
        self.copies: list[tuple[int, int]] = []
        plain = [f._replace(length=min(f.length, FIRST_DIMS)) for f in FIELDS if f.sent]
        self.kinds = [self._add(plain, "", len(plain), 0)]
        self.frame += msgpack.packb("ext") + bytes(1)
        self.offsets["ext"] = len(self.frame) - 1
        self.kinds += [self._add(_CLICK, "ext.", len(plain) + 1, len(_CLICK))]
        self.kinds += [self._add(_WIDE, "ext.", len(plain) + 1, len(_CLICK + _WIDE))]

    def _add(self, fields: Sequence[Field], prefix: str, *keys: int) -> tuple[int, ...]:
        packer = msgpack.Packer()
        for name, stored, code, length, _ in fields:
            self.frame += packer.pack(name) + (packer.pack_array_header(length) if length else b"")
            self.offsets[prefix + name] = len(self.frame) + 1
            size = struct.calcsize(f">{code}")
            for index in range(max(length, 1)):
                self.frame += struct.pack(f">B{code}", _MSGPACK_TAGS[code], 0)
                if stored:  # the record is little-endian, and the frame big-endian
                    at = cast(Any, COMMAND.fields)[name][1] + index * size
                    last = len(self.frame) - 1
                    self.copies += [(last - byte, at + byte) for byte in range(size)]
        return len(self.frame), len(self.copies), *(packer.pack_map_header(n)[0] for n in keys)


_LAYOUT = _Layout()
OFFSETS = _LAYOUT.offsets
# Each row is a byte of the frame, and the byte of a COMMAND that goes there.
FRAME_COPIES = np.array(_LAYOUT.copies, np.uint16)
# For each kind: its bytes, its rows of FRAME_COPIES, and the headers of the frame and of `ext`.
FRAME_KINDS = np.array(_LAYOUT.kinds, np.int64)


def blank_frame(run: int, kind: int = PLAIN) -> bytearray:
    """Make a frame with the fields that never change during a run filled in."""
    frame = bytearray(_LAYOUT.frame)
    length, _, frame[0], frame[OFFSETS["ext"]] = _LAYOUT.kinds[kind]
    struct.pack_into(">B", frame, OFFSETS["v"], PROTOCOL_VERSION)
    struct.pack_into(">I", frame, OFFSETS["run"], run)
    return frame[:length]


def had_input(flags: NDArray[np.uint8]) -> NDArray[np.bool_]:
    """Tell from each command's flags whether the sources delivered, whatever the guard did."""
    return np.asarray(flags & (STALE | HELD) != STALE)
