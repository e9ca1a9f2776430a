"""What a task sends: JSON objects, which are carried out in order by a client of its own.

The daemon knows a task by its connections. So each has its own, and when they are closed, or the
gateway dies, the daemon undoes what that task had set.
"""

import inspect
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from pydantic import TypeAdapter, ValidationError

from spikeloop.core.errors import InputError, describe, first_problem, suggest
from spikeloop.core.limits import SECOND
from spikeloop.daemon.network.behavior import MAX_BEHAVIOR_BYTES, Message
from spikeloop.protocol.client import Client, Refused
from ..actions import Link

Fields = dict[str, Any]

MAX_MESSAGE_BYTES = MAX_BEHAVIOR_BYTES
CLOSE = "close"  # the one request that is the gateway's own
_REQUESTS = (
    "start",
    "pause",
    "recenter",
    "set",
    "calibrate",
    "stop_calibration",
    "adapt",
    "start_block",
    "end_block",
    "status",
)
_BEHAVIOR = (*list(inspect.signature(Client.send_behavior).parameters)[1:], "sent_ns")
_POINTS = ("position", "velocity", "target", "cursor", "drawn", "drawn_target")
_OBJECT = TypeAdapter(Fields)
_MAX_WAITING = 1000
_TIMEOUT_S = 3.0
_SEE = "see docs/guides/gateway.md"


def parse(data: bytes) -> Fields:
    if len(data) > MAX_MESSAGE_BYTES:
        raise InputError(f"it has over {MAX_MESSAGE_BYTES} bytes; send less at once")
    try:
        return _OBJECT.validate_json(data.rstrip(b"\0"))  # Simulink pads text to a fixed width
    except ValidationError as error:
        raise InputError(f"it is not a JSON object ({first_problem(error)}); {_SEE}") from None


class _Client(Client):
    def request(self, op: str, fields: Fields) -> Fields:
        """Send a request as it was written, for the daemon to check."""
        self.send_behavior()  # or what it sets would outlast a task that sends no behaviour
        return self._request(op, **fields)


class Relay:
    """Takes one task's messages to the daemon, on a thread, so that no command waits for them.

    `behavior` gives the daemon's endpoint for that, or None until it has been heard.
    """

    def __init__(self, link: Link, behavior: Callable[[], str | None]) -> None:
        self._link = link
        self._behavior = behavior
        self._client: _Client | None = None
        self._connected_to: str | None = None
        self._thread = ThreadPoolExecutor(1, "task")
        self._room = threading.Semaphore(_MAX_WAITING)

    def submit(self, fields: Fields, answer: Callable[[Fields], None]) -> None:
        """`answer` gets the outcome, on any thread."""
        if self._room.acquire(blocking=False):
            self._thread.submit(self._attempt, fields, time.monotonic_ns(), answer)
        else:
            answer({"ok": False, "error": "too many messages are waiting; send fewer"})

    def close(self) -> None:
        """End the task, after the messages that are waiting."""
        self._thread.submit(self._disconnect)
        self._thread.shutdown(wait=False)

    def _attempt(self, fields: Fields, arrived_ns: int, answer: Callable[[Fields], None]) -> None:
        self._room.release()
        carry_out = self._request if "op" in fields else self._send_behavior
        try:
            answer({"ok": True, **carry_out(fields, arrived_ns)})
        except (Refused, TimeoutError, ValueError) as error:
            cause = first_problem(error) if isinstance(error, ValidationError) else str(error)
            answer({"ok": False, "error": cause})
        except Exception as error:  # whatever a message trips over, the task hears of it
            answer({"ok": False, "error": describe(error)})

    def _request(self, fields: Fields, arrived_ns: int) -> Fields:
        op = fields.pop("op")
        if op not in _REQUESTS:
            raise InputError(f"there is no request {op!r}; {suggest(str(op), (*_REQUESTS, CLOSE))}")
        if fields.keys() & {"operator", "sender"}:
            raise InputError("a task speaks only for itself; leave out `operator` and `sender`")
        # A `start` must not wait in line for a daemon that comes up later.
        if time.monotonic_ns() - arrived_ns > _TIMEOUT_S * SECOND:
            raise InputError("the daemon did not answer the request before; send this one again")
        return self._connect().request(op, fields)

    def _send_behavior(self, fields: Fields, arrived_ns: int) -> Fields:
        known = {name: fields[name] for name in _BEHAVIOR if fields.get(name) is not None}
        for name in known.keys() & _POINTS:
            known[name] = _as_point(known[name])
        message = Message.model_validate(known)
        t_ns = arrived_ns
        if message.t_ns is not None:
            if message.sent_ns is None or abs(message.sent_ns - message.t_ns) > 60 * SECOND:
                raise InputError("t_ns needs a sent_ns from the same clock, within 60 s of it")
            t_ns -= message.sent_ns - message.t_ns
        known.pop("sent_ns", None)
        stamped: Fields = known | {"t_ns": t_ns}
        if known and not self._connect().send_behavior(**stamped):
            raise InputError("the daemon has been away too long to keep this; check that it runs")
        if unknown := [name for name in fields if name not in _BEHAVIOR]:
            raise InputError(f"{unknown[0]!r} was left out; {suggest(unknown[0], _BEHAVIOR)}")
        return {}

    def _connect(self) -> _Client:
        if not (behavior := self._behavior()):
            raise InputError(f"no daemon has answered at {self._link.control}; check that it runs")
        if not self._client or behavior != self._connected_to:
            self._disconnect()
            self._connected_to = behavior
            self._client = _Client(
                None,
                control=self._link.control,
                behavior=behavior,
                key=self._link.key,
                timeout_s=_TIMEOUT_S,
            )
        return self._client

    def _disconnect(self) -> None:
        if self._client:
            self._client.close()
            self._client = None


def _as_point(value: Any) -> list[Any]:
    """Undo what JSON encoders do: null for NaN, and in MATLAB a number for a vector of one."""
    elements = value if isinstance(value, list) else [value]
    return [float("nan") if element is None else element for element in elements]
