"""The peers of a socket: their connections, and their rate limits.

What a peer has set up can end with its connection. Each sender has a limit of its own, so that one
flood does not silence the others.
"""

import time
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass

import zmq
from zmq.utils.monitor import recv_monitor_message

from spikeloop.core.limits import SECOND
from spikeloop.protocol.endpoints import Socket

# A machine that loses power says no goodbye. The kernel notices within five seconds.
_KEEP_ALIVE = {
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 2,
    zmq.TCP_KEEPALIVE_INTVL: 1,
    zmq.TCP_KEEPALIVE_CNT: 3,
}
_MAX_SENDERS = 256


@dataclass(eq=False)
class Peer:
    left_s: float | None = None  # on the monotonic clock
    sender: str | None = None  # the name that its messages give
    waited: bool = False  # it connected before the session began
    caught_up: bool = False  # whatever it had queued has been read


class Peers:
    """Tracks a socket's connections from its gate's `events`. Make it before binding."""

    def __init__(self, socket: Socket, events: Socket) -> None:
        for option, value in _KEEP_ALIVE.items():
            socket.setsockopt(option, value)
        self.events = events
        self._by_descriptor: dict[int, Peer] = {}

    def update(self, waited: bool = False) -> None:
        with suppress(zmq.Again):
            while True:
                event = recv_monitor_message(self.events, zmq.NOBLOCK)
                if event["event"] == zmq.EVENT_ACCEPTED:
                    self._by_descriptor[event["value"]] = Peer(waited=waited)
                elif peer := self._by_descriptor.get(event["value"]):
                    peer.left_s = time.monotonic()

    def sender_of(self, frame: zmq.Frame) -> Peer:
        self.update()
        return self._by_descriptor.get(int(frame.get(zmq.SRCFD))) or Peer()


class Throttle:
    """A rate limit: each sender may average `per_second`, in bursts of a second's worth."""

    def __init__(self, per_second: float) -> None:
        self._per_second = per_second
        self._buckets: dict[Hashable, tuple[float, float]] = {}

    def admits(self, sender: Hashable, now_ns: int) -> bool:
        now = now_ns / SECOND
        tokens, then = self._buckets.pop(sender, (self._per_second, now))
        tokens = min(self._per_second, tokens + max(now - then, 0) * self._per_second)
        self._buckets[sender] = (tokens - 1 if tokens >= 1 else tokens, now)
        if len(self._buckets) > _MAX_SENDERS:
            del self._buckets[next(iter(self._buckets))]  # the one silent for longest
        return tokens >= 1
