"""Rate limits, kept for each sender so that one flood does not silence the others."""

from collections.abc import Hashable

from spikeloop.core.limits import SECOND

_MOST_SENDERS = 256


class Throttle:
    """Each sender may average `per_second`, in bursts of up to a second's worth."""

    def __init__(self, per_second: float) -> None:
        self._per_second = per_second
        self._buckets: dict[Hashable, tuple[float, float]] = {}

    def admits(self, sender: Hashable, now_ns: int) -> bool:
        now = now_ns / SECOND
        tokens, then = self._buckets.pop(sender, (self._per_second, now))
        tokens = min(self._per_second, tokens + max(now - then, 0) * self._per_second)
        self._buckets[sender] = (tokens - (tokens >= 1), now)
        if len(self._buckets) > _MOST_SENDERS:
            del self._buckets[next(iter(self._buckets))]  # the one silent for longest
        return tokens >= 1
