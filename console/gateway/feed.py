"""The daemon's commands as the gateway sends them: 46 little-endian doubles.

A datagram is a head, which differs from task to task, and a body, which is packed once for all.
"""

import asyncio
import struct
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import zmq

from spikeloop.core.limits import FIRST_DIMS, MAX_DIMS, MS, SECOND
from spikeloop.protocol.client import Client
from spikeloop.protocol.messages import FIELDS, FRAME_KINDS, OFFSETS, WIDE, WITH_CLICK

VERSION = 1
# Add new fields at the end: tasks rely on the offsets.
HEAD = ("version", "ticket", "clicks")
BODY = (
    "quiet",
    "flags",
    "dims",
    "run",
    "seq",
    "t_s",
    "sent_s",
    "bin_s",
    "state",
    "p_move",
    "p_click",
)
pack_head = struct.Struct(f"<{len(HEAD)}d").pack

# By the length of `pos` and `vel` in the daemon's frame. Each is padded with zeros.
_PACK_BODY = {
    dims: struct.Struct(f"<{len(BODY)}d" + 2 * f"{dims}d{8 * (MAX_DIMS - dims)}x").pack
    for dims in (FIRST_DIMS, MAX_DIMS)
}
_QUIET_AFTER_NS = 100 * MS  # or three bins, as in the Python client
_QUIET_PERIOD_S = 0.05  # between datagrams while the daemon is quiet
_NOBLOCK = int(zmq.NOBLOCK)
_EVENTS = int(zmq.EVENTS)
_POLLIN = int(zmq.POLLIN)


def _reader(prefix: str, codes: dict[str, str], dims: int) -> Callable[[bytes], tuple[Any, ...]]:
    """Read these keys of the daemon's frame in one call, which is quicker than msgpack."""
    layout = ">"
    for name, code in codes.items():
        layout += f"{OFFSETS[prefix + name] - struct.calcsize(layout)}x"
        layout += "x".join([code] * dims) if name in ("pos", "vel") else code  # x skips a type tag
    return struct.Struct(layout).unpack_from


_read_plain = _reader("", {field.name: field.sent for field in FIELDS if field.sent}, FIRST_DIMS)
_read_click = _reader("ext.", {"clicks": "Q", "p_click": "d"}, 0)
_read_wide = _reader("ext.", {"dims": "B", "pos": "d", "vel": "d"}, MAX_DIMS)
_CLICK_BYTES = int(FRAME_KINDS[WITH_CLICK, 0])
_WIDE_BYTES = int(FRAME_KINDS[WIDE, 0])


def _quieted(body: bytes) -> bytes:
    """Keep the position, and take away all that a task could act on."""
    quieted = bytearray(body)
    struct.pack_into("<d", quieted, 8 * BODY.index("quiet"), 1)
    struct.pack_into("<d", quieted, 8 * BODY.index("p_click"), 0)
    quieted[-8 * MAX_DIMS :] = bytes(8 * MAX_DIMS)
    return bytes(quieted)


_BLANK = dict.fromkeys(BODY, 0) | {"quiet": 1, "dims": 2, "seq": -1}
NO_COMMAND = _PACK_BODY[MAX_DIMS](*_BLANK.values(), *[0] * 2 * MAX_DIMS)


class _Subscription(Client):
    """The client's connection and its sense of a command's age, without its cost per command."""

    @property
    def socket(self) -> "zmq.Socket[bytes]":
        return self._socket

    born_ns = Client._on_our_clock


class Feed:
    """Calls `deliver` with the body of each command, and with a quiet one while none is fresh.

    It has one subscription for all tasks, since each costs the real-time core a send.
    """

    def __init__(self, deliver: Callable[[bytes], None]) -> None:
        self.run: int | None = None
        self.clicks = 0  # over all of the daemon's runs
        self._deliver = deliver
        self._subscription: _Subscription | None = None
        self._clicks_of_run: int | None = None
        self._body = NO_COMMAND
        self._fresh_until_ns = 0.0

    @property
    def quiet(self) -> bool:
        return time.monotonic_ns() > self._fresh_until_ns

    def follow(self, endpoint: str, key: Path | None, run: int) -> None:
        """Pass on the commands of this run, and of no later one, whose rules may differ."""
        self.close()
        self.run = run
        self._clicks_of_run = None
        subscription = self._subscription = _Subscription(endpoint, key=key)
        socket = subscription.socket
        asyncio.get_running_loop().add_reader(socket, self._read, subscription, socket)
        self._read(subscription, socket)

    def close(self) -> None:
        if self._subscription:
            asyncio.get_running_loop().remove_reader(self._subscription.socket)
            self._subscription.close()
            self._subscription = None

    async def report_quiet(self) -> None:
        while True:
            if self.quiet:
                self._deliver(_quieted(self._body))
                await asyncio.sleep(_QUIET_PERIOD_S)
            else:
                await asyncio.sleep((self._fresh_until_ns - time.monotonic_ns()) / SECOND)

    def _read(self, subscription: _Subscription, socket: "zmq.Socket[bytes]") -> None:
        try:
            self._pass_on(subscription, socket.recv(_NOBLOCK))
            # The descriptor signals no more until the socket has been found empty.
            while socket.get(_EVENTS) == _POLLIN:
                self._pass_on(subscription, socket.recv(_NOBLOCK))
        except zmq.Again:
            pass

    def _pass_on(self, subscription: _Subscription, frame: bytes) -> None:
        plain = _read_plain(frame)
        _, run, seq, t_ns, sent_ns, bin_ns, flags, state, dims, *points, p_move = plain
        if run != self.run:
            return
        clicks, p_click = _read_click(frame) if len(frame) >= _CLICK_BYTES else (0, 0)
        if len(frame) >= _WIDE_BYTES:
            dims, *points = _read_wide(frame)
        is_first = self._clicks_of_run is None
        if self._clicks_of_run is not None:
            self.clicks += clicks - self._clicks_of_run
        self._clicks_of_run = clicks
        self._body = _PACK_BODY[len(points) // 2](
            0,
            flags,
            dims,
            run,
            seq,
            t_ns / SECOND,
            sent_ns / SECOND,
            bin_ns / SECOND,
            state,
            p_move,
            p_click,
            *points,
        )
        born_ns = subscription.born_ns(sent_ns, not is_first)
        self._fresh_until_ns = born_ns + max(_QUIET_AFTER_NS, 3 * bin_ns)
        self._deliver(_quieted(self._body) if self.quiet else self._body)
