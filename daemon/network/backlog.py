"""Dropping the behaviour that a task queued before the session began.

ZeroMQ keeps what a task sends while no daemon listens, and delivers it in a burst. Its age shows
only once the sender's clock is known. So a connection's first messages are held, until one is
plainly on our clock or the burst has passed.
"""

import math
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, TypeVar

from spikeloop.core.limits import MS, SECOND
from .peers import Peer

_GAIN_NS = 50 * MS  # a sender's clock that gains this much on ours is working through a queue
_BURST_NS = 100 * MS  # what comes this long after the last gain did not wait in that queue
_PATIENCE_NS = 250 * MS  # for such a message
_LONGEST_HOLD_NS = 5 * SECOND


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
        overdue = now_ns - self.arrivals[0].received_ns > _LONGEST_HOLD_NS
        return overdue or now_ns - self.gained_ns > _PATIENCE_NS


class Backlog(Generic[Item]):
    def __init__(self) -> None:
        self.dropped = 0
        self._origin_ns = math.inf
        self._holds: dict[Peer, _Hold[Item]] = {}

    def admit(self, arrival: Arrival[Item]) -> list[Arrival[Item]]:
        """The messages to act on now: this one, none, or all that were held with it."""
        peer = arrival.peer
        if peer is None or peer.caught_up:
            return [arrival]
        if peer not in self._holds:
            if arrival.message.sent_ns is None and not peer.waited:
                return [arrival]  # nothing will tell its age
            self._holds[peer] = _Hold(
                peer.waited, arrival.received_ns if peer.waited else -math.inf
            )
        self._holds[peer].add(arrival)
        return self._sift(peer) if self._is_on_our_clock(arrival) else []

    def release(self, origin_ns: int, now_ns: int) -> list[Arrival[Item]]:
        """The messages of the holds that are over. The session began at `origin_ns`."""
        self._origin_ns = origin_ns
        over = [peer for peer, hold in self._holds.items() if hold.is_over(now_ns)]
        return [arrival for peer in over for arrival in self._sift(peer)]

    def _is_on_our_clock(self, arrival: Arrival[Item]) -> bool:
        sent_ns = arrival.message.sent_ns
        return sent_ns is not None and self._origin_ns <= sent_ns <= arrival.received_ns

    def _sift(self, peer: Peer) -> list[Arrival[Item]]:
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
