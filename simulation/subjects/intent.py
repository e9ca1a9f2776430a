"""What a simulated subject tells its motor cortex, and how that gets to one in the daemon."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import msgpack
import numpy as np
import zmq

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.core.native import Floats
from spikeloop.protocol.endpoints import bind
from spikeloop.protocol.gate import Gate
from ..options import LAST_DAY

PLAIN = 4  # the fewest columns that intent has
CLICK = 4  # the column of the effort to click
WIDEST = 7  # the most columns that intent has

_LOCAL = re.compile(r"tcp://127(\.\d{1,3}){3}:\d{1,5}|ipc://.+")
_MAX_BYTES = 1 << 16  # of one message
_MAX_STEPS = 1024  # in one message
_MAX_VALUE = 1e4
_MAX_AT_ONCE = 64  # messages that one call of `receive` takes
_CONNECT_MS = 5000
_LINGER_MS = 200


class Intent(NamedTuple):
    """A subject's intent over consecutive steps of 5 ms. `rows` is steps × 4 to 7.

    A reacher's rows hold the believed x and y in cm, and the intended velocity in cm/s. Some go on
    with the effort to click, from 0 to 1, and then the velocities of depth and grip. For a
    cyclist's, see `Cyclist.watch`.
    """

    first_step: int
    rows: Floats


def stacked(parts: Sequence[Floats]) -> Floats:
    """Stack parts of steps × columns, one after another. Columns that a part lacks are zero."""
    width = max(part.shape[1] for part in parts)
    return np.vstack(
        [p if p.shape[1] == width else np.pad(p, ((0, 0), (0, width - p.shape[1]))) for p in parts]
    )


def intended_velocity(rows: Floats) -> Floats:
    """Take the velocity from a reacher's rows: steps × 2, or × 4 with depth and grip, in cm/s."""
    return np.hstack([rows[:, 2:CLICK], rows[:, CLICK + 1 :]])


def _check_local(endpoint: str, setting: str) -> None:
    if not _LOCAL.fullmatch(endpoint):
        raise InputError(
            f"{setting} is {endpoint!r}; the simulated subject runs on the daemon's machine, so "
            "use an endpoint such as tcp://127.0.0.1:5564"
        )


class IntentSender:
    def __init__(self, endpoint: str) -> None:
        _check_local(endpoint, "--subject")
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.PUSH)
        self._socket.setsockopt(zmq.IMMEDIATE, 1)  # writable only once it is connected
        try:
            self._socket.connect(endpoint)
            connected = bool(self._socket.poll(_CONNECT_MS, zmq.POLLOUT))
        except zmq.ZMQError:
            connected = False
        if not connected:
            self.close()
            raise InputError(
                f"no simulated cortex listens on {endpoint}; give the daemon's simulator source "
                "the same endpoint as `subject`, and run this as the daemon's user or in the "
                "group spikeloop"
            )

    def send(self, intent: Intent) -> None:
        rows = intent.rows[-_MAX_STEPS:]  # after a long stall, the rest is long past
        step = intent.first_step + len(intent.rows) - len(rows)
        if len(rows) and self._socket.poll(0, zmq.POLLOUT):
            message = msgpack.packb([step, rows.astype("<f8").tobytes(), rows.shape[1]])
            self._socket.send(message, zmq.NOBLOCK)

    def silence(self, channels: Iterable[int]) -> None:
        """Make exactly these electrodes of the simulated array dead."""
        self._send_settings(dead=[int(channel) for channel in channels])

    def set_assist(self, assist: float | None) -> None:
        """Have the daemon's cortex do `Cortex.engage`."""
        self._send_settings(assist=assist)

    def set_day(self, day: int) -> None:
        """Have the daemon's cortex do `Cortex.turn_to`."""
        self._send_settings(day=day)

    def _send_settings(self, **settings: object) -> None:
        if self._socket.poll(_CONNECT_MS, zmq.POLLOUT):
            self._socket.send(msgpack.packb(settings))

    def close(self) -> None:
        self._context.destroy(linger=_LINGER_MS)


class IntentReceiver:
    """Listens at `endpoint`. With none, nothing ever arrives."""

    def __init__(self, endpoint: str | None) -> None:
        if endpoint is not None:
            _check_local(endpoint, "the simulator's `subject`")
        self.malformed = 0
        self.with_dead_electrodes: list[int] | None = None
        self.assist: float | None = None
        self.day: int | None = None
        self.gate = Gate()
        self._socket = self.gate.socket(zmq.PULL)
        self._socket.setsockopt(zmq.MAXMSGSIZE, _MAX_BYTES)
        try:
            if endpoint is not None:
                bind(self._socket, endpoint, "the simulator's `subject`")
            self.gate.open()
        except BaseException:
            self.close()
            raise

    def receive(self, timeout_ms: int) -> list[Intent]:
        received = []
        for attempt in range(_MAX_AT_ONCE):
            if not self._socket.poll(0 if attempt else timeout_ms):
                break
            try:
                message = msgpack.unpackb(self._socket.recv())
                if not isinstance(message, dict):
                    received.append(_intent(*message))
                elif "assist" in message:
                    self.assist = _assist(message["assist"])
                elif "day" in message:
                    self.day = range(LAST_DAY + 1).index(message["day"])
                else:
                    self.with_dead_electrodes = sorted(
                        set(message["dead"]) & set(range(MAX_CHANNELS))
                    )
            except (ValueError, TypeError, KeyError, msgpack.UnpackException):
                self.malformed += 1
        return received

    def close(self) -> None:
        self.gate.close()


def _assist(level: float | None) -> float | None:
    if level is not None and not 0 <= level <= 1:
        raise ValueError("not a level of assist")
    return level


def _intent(step: object, data: bytes, width: int = PLAIN) -> Intent:
    if not PLAIN <= width <= WIDEST:
        raise ValueError("not an intent")
    rows = np.frombuffer(data, "<f8").reshape(-1, width)
    if not isinstance(step, int) or not (np.abs(rows) <= _MAX_VALUE).all():
        raise ValueError("not an intent")
    return Intent(step, rows)
