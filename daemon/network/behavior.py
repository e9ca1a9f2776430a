"""Behaviour from the task: checked, moved from the task's clock to ours, and kept for recording.

What a task queued before the session began is dropped. ZeroMQ keeps what a task sends while no
daemon listens, and delivers it in a burst. Its age shows only once the sender's clock is known. So
a connection's first messages are held, until one is plainly on our clock or the burst has passed.
"""

import math
import time
from collections import defaultdict, deque
from dataclasses import dataclass, field
from typing import Annotated, Any, Generic, NamedTuple, Protocol, TypeVar

import msgpack
import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from spikeloop.core.errors import first_problem
from spikeloop.core.limits import MAX_DIMS, MS, SECOND
from spikeloop.protocol.names import (
    ABOUT_TARGET,
    EVENT,
    KEY_EVENT,
    OUTCOMES,
    TASK_EVENT,
    VALUE,
    as_signal,
)
from spikeloop.protocol.recording import Samples
from spikeloop.protocol.status import BehaviorStatus
from .peers import Peer, Throttle

_GAIN_NS = 50 * MS  # a sender's clock that gains this much on ours is working through a queue
_BURST_NS = 100 * MS  # what comes this long after the last gain did not wait in that queue
_PATIENCE_NS = 250 * MS  # a hold ends this long after the last gain
_MAX_HOLD_NS = 5 * SECOND

MAX_BEHAVIOR_BYTES = 4096
MAX_BEHAVIOR_PER_S = 2000
_WINDOW_NS = 2 * SECOND  # over which the quickest delivery gives a clock's offset
_MAX_CLOCKS = 64
_MAX_EVENT_NAMES = 32
_MAX_VALUES = 16  # in one message
_MAX_BACKDATED_NS = 60 * SECOND  # between a message's `t_ns` and its `sent_ns`
_MAX_COORDINATE = 1e12


class Stamped(Protocol):
    @property
    def sender(self) -> str: ...
    @property
    def sent_ns(self) -> int | None: ...


Item = TypeVar("Item", bound=Stamped)


class Arrival(NamedTuple, Generic[Item]):
    message: Item
    received_ns: int
    peer: Peer | None


@dataclass
class _Hold(Generic[Item]):
    waited: bool  # the connection is older than the session, so it may bring nothing but a backlog
    gained_ns: float  # when the burst was last seen to go on
    offset_ns: float = -math.inf  # ours minus the sender's: the largest since then
    arrivals: list[Arrival[Item]] = field(default_factory=list)

    def add(self, arrival: Arrival[Item]) -> None:
        self.arrivals.append(arrival)
        if (sent_ns := arrival.message.sent_ns) is None:
            return
        offset_ns = arrival.received_ns - sent_ns
        if offset_ns < self.offset_ns - _GAIN_NS:
            self.gained_ns = arrival.received_ns
            self.offset_ns = offset_ns
        self.offset_ns = max(self.offset_ns, offset_ns)

    def is_over(self, now_ns: int) -> bool:
        overdue = now_ns - self.arrivals[0].received_ns > _MAX_HOLD_NS
        return overdue or now_ns - self.gained_ns > _PATIENCE_NS


class Backlog(Generic[Item]):
    """Holds each connection's first messages, and drops those from before the session."""

    def __init__(self) -> None:
        self.dropped = 0
        self._origin_ns = math.inf
        self._holds: dict[Peer, _Hold[Item]] = {}

    def admit(self, arrival: Arrival[Item]) -> list[Arrival[Item]]:
        """Return the messages to act on now: this one, none, or all that were held with it."""
        peer = arrival.peer
        if peer is None or peer.caught_up:
            return [arrival]
        if peer not in self._holds:
            if arrival.message.sent_ns is None and not peer.waited:
                return [arrival]  # nothing will tell its age
            gained_ns = arrival.received_ns if peer.waited else -math.inf
            self._holds[peer] = _Hold(peer.waited, gained_ns)
        self._holds[peer].add(arrival)
        return self._end_hold(peer) if self._is_on_our_clock(arrival) else []

    def release(self, origin_ns: int, now_ns: int) -> list[Arrival[Item]]:
        """Return the messages of the holds that are over. The session began at `origin_ns`."""
        self._origin_ns = origin_ns
        over = [peer for peer, hold in self._holds.items() if hold.is_over(now_ns)]
        return [arrival for peer in over for arrival in self._end_hold(peer)]

    def _is_on_our_clock(self, arrival: Arrival[Item]) -> bool:
        sent_ns = arrival.message.sent_ns
        return sent_ns is not None and self._origin_ns <= sent_ns <= arrival.received_ns

    def _end_hold(self, peer: Peer) -> list[Arrival[Item]]:
        hold = self._holds.pop(peer)
        peer.caught_up = True

        def is_live(arrival: Arrival[Item]) -> bool:
            after_burst = arrival.received_ns - hold.gained_ns > _BURST_NS
            return not hold.waited or after_burst or self._is_on_our_clock(arrival)

        # The quickest delivery stands for a clock's offset, if any message came without waiting.
        known = {arrival.message.sender for arrival in hold.arrivals if is_live(arrival)}
        offsets_ns = dict.fromkeys(known, math.inf)
        for message, received_ns, _ in hold.arrivals:
            if message.sender in known and message.sent_ns is not None:
                offset_ns = received_ns - message.sent_ns
                offsets_ns[message.sender] = min(offsets_ns[message.sender], offset_ns)

        def is_new(arrival: Arrival[Item]) -> bool:
            sender = arrival.message.sender
            if (sent_ns := arrival.message.sent_ns) is None:
                return is_live(arrival)
            return sender in known and sent_ns + offsets_ns[sender] >= self._origin_ns

        kept = list(filter(is_new, hold.arrivals))
        self.dropped += len(hold.arrivals) - len(kept)
        return kept


def _as_integer(value: object) -> object:
    """Turn a whole float into an int: MATLAB and JavaScript send every number as a double."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


Whole = Annotated[int, BeforeValidator(_as_integer)]
Label = Annotated[str, Field(min_length=1, max_length=64)]
_Name = Annotated[Label, Field(pattern=r"^[^=]+$")]
_Text = Annotated[str, Field(max_length=64)]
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
    target_radius: Annotated[float, Field(gt=0, lt=_MAX_COORDINATE)] | None = None
    choices: Annotated[Whole, Field(ge=2, le=1 << 53)] | None = None
    cursor: _Point | None = None
    drawn: _Point | None = None
    drawn_target: _Point | None = None
    drawn_seq: _Number | None = None
    trial: _Number | None = None
    click: bool | float | None = None  # NaN while it is not known
    event: Label | None = None
    values: Annotated[dict[_Name, float | bool | _Text], Field(max_length=_MAX_VALUES)] = {}


@dataclass
class _Clock:
    """Our clock minus the sender's, at the quickest delivery in the last two windows."""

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
            self.window_start_ns = received_ns
            self.earlier_ns = self.recent_ns
            self.recent_ns = offset_ns
        self.sent_ns = sent_ns
        self.recent_ns = min(self.recent_ns, offset_ns)


_Row = tuple[int, _Clock | None, Any]  # a time, the clock that it is on, and the values


class Behavior:
    def __init__(self) -> None:
        self.latest: dict[str, Any] = {}
        self.received = self._refused = self._over_rate = self._task_runs = self._unknown_keys = 0
        self.senders: deque[Peer] = deque(maxlen=_MAX_CLOCKS)
        self.target_sender: Peer | None = None
        self.outcomes: deque[str] = deque(maxlen=MAX_BEHAVIOR_PER_S)  # for a calibration to take
        self._last_error: str | None = None
        self._events: dict[str, int] = {}
        self._task: str | None = None
        self._throttle = Throttle(MAX_BEHAVIOR_PER_S)
        self._backlog: Backlog[Message] = Backlog()
        self._clocks: dict[str, _Clock] = {}
        self._pending: dict[tuple[str, int], list[_Row]] = defaultdict(list)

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
        self.received += 1
        self._unknown_keys += len(message.model_extra or ())
        clock = self._clock(message, received_ns)
        t_ns = next(t for t in (message.t_ns, message.sent_ns, received_ns) if t is not None)
        for name in ("position", "velocity", "target", "cursor", "drawn", "drawn_target"):
            if (point := getattr(message, name)) is not None:
                known = all(abs(value) < _MAX_COORDINATE for value in point)
                self.latest[name] = point if known else None
                self._add(name, t_ns, clock, point if known else [math.nan] * len(point))
        if message.target is not None:
            self.target_sender = peer
            self._describe_target(message, t_ns, clock)
        if message.click is not None:
            click = message.click if 0 <= message.click <= 1 else math.nan
            self.latest["click"] = None if math.isnan(click) else click
            self._add("click", t_ns, clock, [click])
        for name in ("trial", "drawn_seq"):
            if (whole := getattr(message, name)) is not None:
                self.latest[name] = whole
                self._add(name, t_ns, clock, [whole])
        for name, value in message.values.items():
            signal, number = as_signal(VALUE + name, value)
            self._add(signal, t_ns, clock, [number])
        if message.event is not None:
            # What was typed goes into the session only.
            shown = KEY_EVENT.strip() if message.event.startswith(KEY_EVENT) else message.event
            self.latest["event"] = shown
            self._count(shown)
            self._add(EVENT + message.event, t_ns, clock, [1])

    def _describe_target(self, message: Message, t_ns: int, clock: _Clock | None) -> None:
        """Record the target's details. One left out is unknown, so no task inherits another's."""
        for name in ABOUT_TARGET:
            value = getattr(message, name)
            if value is not None or self.latest.get(name) is not None:
                self.latest[name] = value
                self._add(name, t_ns, clock, [math.nan if value is None else value])

    def drop_orphaned_target(self, now_ns: int) -> None:
        """Forget the target once its sender has disconnected."""
        if not (self.target_sender and self.target_sender.left_s):
            return
        self.latest.pop("click", None)
        self._describe_target(Message(), now_ns, None)
        if target := self.latest.get("target"):
            self.latest["target"] = None
            self._add("target", now_ns, None, [math.nan] * len(target))

    def mark(self, name: str, host_ns: int, value: float) -> None:
        self._add(name, host_ns, None, [value])

    def take(self, origin_ns: int) -> list[Samples]:
        """Return what came since the last call: each signal, samples × dims, in session ns.

        `origin_ns` is the host time at which the session starts. Offsets are applied only now, so
        that a burst of delayed messages gets the best one.
        """
        for arrival in self._backlog.release(origin_ns, time.monotonic_ns()):
            self._accept(*arrival)
        pending = self._pending
        self._pending = defaultdict(list)
        taken = []
        for (name, _), rows in pending.items():
            t_ns = [t + (clock.offset_ns if clock else 0) - origin_ns for t, clock, _ in rows]
            values = [row for _, _, row in rows]
            taken.append(Samples(name, np.array(t_ns), np.array(values, np.float64)))
        return taken

    def health(self) -> BehaviorStatus:
        offsets = {sender: clock.offset_ns for sender, clock in self._clocks.items()}
        return {
            "received": self.received,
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
        if len(self._events) > _MAX_EVENT_NAMES:  # forget the one not seen for longest
            del self._events[next(iter(self._events))]
        if event in OUTCOMES:
            self.outcomes.append(event)
        if event.startswith(TASK_EVENT):
            self._task = event.removeprefix(TASK_EVENT)
            self._task_runs += 1

    def _add(self, name: str, t_ns: int, clock: _Clock | None, values: list[Any]) -> None:
        self._pending[name, len(values)].append((t_ns, clock, values))

    def _clock(self, message: Message, received_ns: int) -> _Clock | None:
        if message.sent_ns is None:
            return None
        clock = self._clocks.pop(message.sender, None)
        offset_ns = received_ns - message.sent_ns
        if not clock or message.sent_ns < clock.sent_ns or offset_ns < clock.offset_ns - SECOND:
            clock = _Clock(message.sent_ns, received_ns, offset_ns, offset_ns)  # new, or it jumped
        clock.observe(message.sent_ns, received_ns)
        self._clocks[message.sender] = clock
        if len(self._clocks) > _MAX_CLOCKS:
            del self._clocks[next(iter(self._clocks))]
        return clock


def _check_target(message: Message) -> None:
    if message.target is None and any(getattr(message, name) for name in ABOUT_TARGET):
        raise ValueError("target_radius and choices describe a target; send it with them")


def _check_times(message: Message) -> None:
    if message.t_ns is None:
        return
    if message.sent_ns is None or abs(message.sent_ns - message.t_ns) > _MAX_BACKDATED_NS:
        raise ValueError("t_ns needs a sent_ns from the same clock, within 60 s of it")
