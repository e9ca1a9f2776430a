"""Behaviour from the task: checked, moved from the task's clock to ours, and kept for recording."""

import math
import time
from collections import defaultdict, deque
from dataclasses import dataclass
from typing import Annotated, Any

import msgpack
import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from spikeloop.core.errors import first_problem
from spikeloop.core.limits import MAX_DIMS, SECOND
from spikeloop.protocol.names import ABOUT_TARGET, KEY_EVENT, TASK_EVENT
from spikeloop.protocol.recording import Samples
from spikeloop.protocol.status import BehaviorStatus
from .backlog import Arrival, Backlog
from .peers import Peer
from .throttle import Throttle

MAX_BEHAVIOR_BYTES = 4096
MAX_BEHAVIOR_PER_S = 2000

_WINDOW_NS = 2 * SECOND
_MOST_CLOCKS = 64
_MOST_EVENT_NAMES = 32
_MOST_BACKDATED_NS = 60 * SECOND
_LARGEST = 1e12


def _as_integer(value: object) -> object:
    """MATLAB and JavaScript send every number as a double."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


Whole = Annotated[int, BeforeValidator(_as_integer)]
Label = Annotated[str, Field(min_length=1, max_length=64)]
_Point = Annotated[list[float], Field(min_length=1, max_length=MAX_DIMS)]
_Number = Annotated[Whole, Field(ge=-(1 << 53), le=1 << 53)]
_Time = Annotated[Whole, Field(gt=-(1 << 62), lt=1 << 62)]


class Message(BaseModel):
    model_config = ConfigDict(extra="allow", strict=True)  # a newer task may send more

    sender: Label = "task"  # names the clock
    sent_ns: _Time | None = None
    t_ns: _Time | None = None
    position: _Point | None = None
    velocity: _Point | None = None
    target: _Point | None = None  # NaN while there is none
    target_radius: Annotated[float, Field(gt=0, lt=_LARGEST)] | None = None
    choices: Annotated[Whole, Field(ge=2, le=1 << 53)] | None = None
    cursor: _Point | None = None
    drawn: _Point | None = None
    drawn_target: _Point | None = None
    drawn_seq: _Number | None = None
    trial: _Number | None = None
    click: bool | float | None = None  # NaN while it is not known
    event: Label | None = None


@dataclass
class _Clock:
    """Ours minus the sender's, for the quickest delivery in this window and the one before."""

    sent_ns: int
    window_start_ns: int
    earlier_ns: int
    recent_ns: int

    @property
    def offset_ns(self) -> int:
        return min(self.earlier_ns, self.recent_ns)

    def observe(self, sent_ns: int, received_ns: int) -> None:
        offset_ns = received_ns - sent_ns
        if received_ns - self.window_start_ns > _WINDOW_NS:
            self.window_start_ns, self.earlier_ns = received_ns, self.recent_ns
            self.recent_ns = offset_ns
        self.sent_ns, self.recent_ns = sent_ns, min(self.recent_ns, offset_ns)


class Behavior:
    def __init__(self) -> None:
        self.latest: dict[str, Any] = {}
        self._received = self._refused = self._over_rate = self._task_runs = self._unknown_keys = 0
        self.senders: deque[Peer] = deque(maxlen=_MOST_CLOCKS)
        self._aimer: Peer | None = None  # who sent the target
        self._last_error: str | None = None
        self._events: dict[str, int] = {}
        self._task: str | None = None
        self._throttle = Throttle(MAX_BEHAVIOR_PER_S)
        self._backlog: Backlog[Message] = Backlog()
        self._clocks: dict[str, _Clock] = {}
        self._pending: dict[tuple[str, int], list[tuple[int, _Clock | None, Any]]] = defaultdict(
            list
        )

    def receive(self, frame: bytes, received_ns: int, peer: Peer | None = None) -> None:
        try:
            message = Message.model_validate(msgpack.unpackb(frame))
            _check_times(message)
            _check_target(message)
        except (ValueError, TypeError, msgpack.UnpackException) as error:
            cause = first_problem(error) if isinstance(error, ValidationError) else str(error)
            self._last_error = cause[:200] or "not msgpack"
            self._refused += 1
            return
        if not self._throttle.admits(message.sender, received_ns):
            self._over_rate += 1
            return
        if peer:
            peer.sender = message.sender
            if peer not in self.senders:
                self.senders.append(peer)
        for arrival in self._backlog.admit(Arrival(message, received_ns, peer)):
            self._accept(*arrival)

    def _accept(self, message: Message, received_ns: int, peer: Peer | None) -> None:
        self._received += 1
        self._unknown_keys += len(message.model_extra or ())
        self._aimer = peer if message.target is not None else self._aimer
        clock = self._clock(message, received_ns)
        t_ns = next(t for t in (message.t_ns, message.sent_ns, received_ns) if t is not None)
        for name in ("position", "velocity", "target", "cursor", "drawn", "drawn_target"):
            if (point := getattr(message, name)) is not None:
                known = all(abs(value) < _LARGEST for value in point)
                self.latest[name] = point if known else None
                self._add(name, t_ns, clock, point if known else [math.nan] * len(point))
        if message.target is not None:
            self._describe_target(message, t_ns, clock)
        if message.click is not None:
            self._add(
                "click", t_ns, clock, [message.click if 0 <= message.click <= 1 else math.nan]
            )
        for name in ("trial", "drawn_seq"):
            if (number := getattr(message, name)) is not None:
                self.latest[name] = number
                self._add(name, t_ns, clock, [number])
        if message.event is not None:
            # What was typed goes into the session only.
            shown = KEY_EVENT.strip() if message.event.startswith(KEY_EVENT) else message.event
            self.latest["event"] = shown
            self._count(shown)
            self._add(f"event/{message.event}", t_ns, clock, [1])

    def _describe_target(self, message: Message, t_ns: int, clock: _Clock | None) -> None:
        """What is not said of this target is unknown, so that no task inherits another's."""
        for name in ABOUT_TARGET:
            value = getattr(message, name)
            if value is not None or self.latest.get(name) is not None:
                self.latest[name] = value
                self._add(name, t_ns, clock, [math.nan if value is None else value])

    def drop_orphaned_target(self, now_ns: int) -> None:
        """A target holds for as long as its sender is connected."""
        if not (self._aimer and self._aimer.left_s):
            return
        self._describe_target(Message(), now_ns, None)
        if target := self.latest.get("target"):
            self.latest["target"] = None
            self._add("target", now_ns, None, [math.nan] * len(target))

    def mark(self, name: str, host_ns: int, value: float) -> None:
        self._add(name, host_ns, None, [value])

    def take(self, origin_ns: int) -> list[Samples]:
        """What has come since the last call: samples × dims of each signal, in session time (ns).

        `origin_ns` is the host time at which the session starts. Offsets are applied only now, so
        that a burst of delayed messages gets the best one.
        """
        for arrival in self._backlog.release(origin_ns, time.monotonic_ns()):
            self._accept(*arrival)
        pending = self._pending
        self._pending = defaultdict(list)
        return [
            Samples(
                name,
                np.array(
                    [t + (clock.offset_ns if clock else 0) - origin_ns for t, clock, _ in rows]
                ),
                np.array([values for _, _, values in rows], np.float64),
            )
            for (name, _), rows in pending.items()
        ]

    def health(self) -> BehaviorStatus:
        offsets = {sender: clock.offset_ns for sender, clock in self._clocks.items()}
        return {
            "received": self._received,
            "refused": self._refused,
            "over_rate": self._over_rate,
            "backlog": self._backlog.dropped,
            "task_runs": self._task_runs,
            "unknown_keys": self._unknown_keys,
            "last_error": self._last_error,
            "clock_offsets_ns": offsets,
            "task": self._task,
            "events": dict(self._events),
        }

    def _count(self, event: str) -> None:
        self._events[event] = self._events.pop(event, 0) + 1
        if len(self._events) > _MOST_EVENT_NAMES:  # forget the one not seen for longest
            del self._events[next(iter(self._events))]
        if event.startswith(TASK_EVENT):
            self._task = event.removeprefix(TASK_EVENT)
            self._task_runs += 1

    def _add(self, name: str, t_ns: int, clock: _Clock | None, values: list[Any]) -> None:
        self._pending[name, len(values)].append((t_ns, clock, values))

    def _clock(self, message: Message, received_ns: int) -> _Clock | None:
        if message.sent_ns is None:
            return None
        clock, offset_ns = self._clocks.pop(message.sender, None), received_ns - message.sent_ns
        if not clock or message.sent_ns < clock.sent_ns or offset_ns < clock.offset_ns - SECOND:
            clock = _Clock(message.sent_ns, received_ns, offset_ns, offset_ns)  # new, or it jumped
        clock.observe(message.sent_ns, received_ns)
        self._clocks[message.sender] = clock
        if len(self._clocks) > _MOST_CLOCKS:
            del self._clocks[next(iter(self._clocks))]
        return clock


def _check_target(message: Message) -> None:
    if message.target is None and any(getattr(message, name) for name in ABOUT_TARGET):
        raise ValueError("target_radius and choices describe a target; send it with them")


def _check_times(message: Message) -> None:
    if message.t_ns is None:
        return
    if message.sent_ns is None or abs(message.sent_ns - message.t_ns) > _MOST_BACKDATED_NS:
        raise ValueError("t_ns needs a sent_ns from the same clock, within 60 s of it")
