"""The spikeloop client for task software. Copy this file; it needs only pyzmq and msgpack.

with Client() as client:
    while running:
        command = client.latest()  # never blocks
        draw(command.pos)
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import Any

import msgpack
import zmq

PROTOCOL_VERSION = 1
PAUSED, STALE, LATE, FAULT = 1, 2, 4, 8

_LOCAL_ENDPOINTS = ("tcp://127.", "tcp://localhost:", "ipc://")
_CLOCK_DRIFT = 2e-4  # the most that two computers' clocks are assumed to run apart


@dataclass(frozen=True)
class Command:
    """One bin's output. `vel` is zero if it is `paused`, `stale`, `fault` or `quiet`."""

    pos: tuple[float, ...] = (0.0, 0.0)
    vel: tuple[float, ...] = (0.0, 0.0)
    run: int = 0  # changes when the daemon restarts
    seq: int = -1  # -1 until the first command arrives
    t_ns: int = 0  # device time at the bin's end
    sent_ns: int = 0  # the daemon's monotonic clock
    bin_ns: int = 0
    flags: int = 0
    state: int = 0
    age_s: float = float("inf")  # since the daemon sent it
    gap: int = 0  # commands between the one read before and this one
    quiet: bool = True  # too old to act on: the daemon is down or out of reach

    @property
    def paused(self) -> bool:
        return bool(self.flags & PAUSED)

    @property
    def stale(self) -> bool:
        return bool(self.flags & STALE)

    @property
    def late(self) -> bool:
        return bool(self.flags & LATE)

    @property
    def fault(self) -> bool:
        return bool(self.flags & FAULT)


class Client:
    """Receives commands. Use it from one thread. It reconnects by itself.

    Only the newest command is kept, unless `every` is set: then `wait` returns each in turn.
    A command older than `quiet_after_s`, or three bins if that is longer, has zero velocity.
    """

    def __init__(
        self,
        commands: str = "tcp://127.0.0.1:5560",
        *,
        every: bool = False,
        quiet_after_s: float = 0.1,
    ) -> None:
        self.missed = 0  # the sum of all gaps
        self.restarts = 0
        self._quiet_after_s = quiet_after_s
        self._local = commands.startswith(_LOCAL_ENDPOINTS)
        self._command = Command()
        self._opened_ns = self._empty_ns = self._received_ns = time.monotonic_ns()
        self._clock_offset_ns = 0.0
        self._born_ns = -float("inf")  # when the current command was sent, on our clock
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.SUB)
        if every:
            self._socket.setsockopt(zmq.RCVHWM, 0)
        else:
            self._socket.setsockopt(zmq.CONFLATE, 1)
        self._socket.subscribe(b"")
        try:
            self._socket.connect(commands)
        except zmq.ZMQError:
            self.close()
            raise ValueError(f"{commands!r} is not an endpoint such as tcp://host:5560") from None

    def latest(self) -> Command:
        """The newest command, at once."""
        while self._receive():
            pass
        return self._aged()

    def wait(self, timeout_s: float = 1.0) -> Command | None:
        """A command not returned before, or None if none comes in time."""
        if self._receive():
            return self._aged()
        if not self._socket.poll(max(0, round(timeout_s * 1000))):
            return None
        self._empty_ns = time.monotonic_ns()
        return self._aged() if self._receive() else None

    def close(self) -> None:
        self._context.destroy(linger=0)

    def __enter__(self) -> Client:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _receive(self) -> bool:
        try:
            fields = _unpack(self._socket.recv(zmq.NOBLOCK))
        except zmq.Again:
            self._empty_ns = time.monotonic_ns()
            return False
        previous = self._command
        same_run = previous.seq >= 0 and fields["run"] == previous.run
        gap = max(0, fields["seq"] - previous.seq - 1) if same_run else 0
        self.missed += gap
        self.restarts += previous.seq >= 0 and not same_run
        self._born_ns = self._on_our_clock(fields["sent_ns"], same_run)
        self._command = Command(**fields, gap=gap)
        return True

    def _on_our_clock(self, sent_ns: int, same_run: bool) -> float:
        """Time of receipt is no guide: a command may have waited while we were not reading.

        Across machines, the quickest delivery so far stands for the offset between the clocks.
        """
        now_ns = time.monotonic_ns()
        elapsed_ns, self._received_ns = now_ns - self._received_ns, now_ns
        if self._local and self._opened_ns - 1e9 <= sent_ns <= now_ns:
            return sent_ns  # one machine, one clock; the bounds rule out a tunnel
        if not same_run:
            self._clock_offset_ns = now_ns - sent_ns
            return self._empty_ns  # nothing to compare with yet, so assume the worst
        drifted_ns = self._clock_offset_ns + _CLOCK_DRIFT * elapsed_ns
        self._clock_offset_ns = min(drifted_ns, now_ns - sent_ns)
        return sent_ns + self._clock_offset_ns

    def _aged(self) -> Command:
        command = self._command
        age_s = (time.monotonic_ns() - self._born_ns) / 1e9
        quiet = age_s > max(self._quiet_after_s, 3 * command.bin_ns / 1e9)
        vel = (0.0,) * len(command.vel) if quiet else command.vel
        return replace(command, age_s=age_s, quiet=quiet, vel=vel)


def _unpack(frame: bytes) -> dict[str, Any]:
    try:
        message = msgpack.unpackb(frame)
        version, dims = message["v"], message["dims"]
    except (ValueError, KeyError, TypeError):
        raise ValueError("that endpoint does not carry spikeloop commands") from None
    if version != PROTOCOL_VERSION:
        raise ValueError(f"the daemon speaks protocol {version}; copy its client.py")
    keys = ("run", "seq", "t_ns", "sent_ns", "bin_ns", "flags", "state")
    fields = {key: message[key] for key in keys}
    return {**fields, "pos": tuple(message["pos"][:dims]), "vel": tuple(message["vel"][:dims])}
