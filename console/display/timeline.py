"""What the page says it drew, and when, brought onto this machine's clock."""

from collections import Counter, deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from spikeloop.core.limits import MS, SECOND

_SCENES_KEPT, _OFFSETS_KEPT = 512, 240
_OLDEST_NS = 30 * SECOND  # the daemon takes nothing much older


class Sent(NamedTuple):
    born_ns: int  # when the daemon sent its command
    cursor: tuple[float, ...]
    target: tuple[float, ...]


class PageClock:
    """The quickest of the last messages stands for the offset between the two clocks."""

    def __init__(self) -> None:
        self._offsets_ns: deque[int] = deque(maxlen=_OFFSETS_KEPT)
        self._sent_ms = 0.0

    def ours(self, at_ms: float, sent_ms: float, received_ns: int) -> int:
        if sent_ms < self._sent_ms:  # a page's clock only rises, so one of the two is wild
            self._offsets_ns.clear()
        self._sent_ms = sent_ms
        self._offsets_ns.append(received_ns - round(sent_ms * MS))
        return min(round(at_ms * MS) + min(self._offsets_ns), received_ns)


class Timeline:
    """The server's thread adds the page's reports, and the task's thread does the rest."""

    def __init__(self) -> None:
        self.reports: deque[tuple[int, int | str]] = deque(maxlen=_SCENES_KEPT)  # a seq or a sound
        self._sent: dict[int, Sent] = {}
        self._delays_ms: Counter[int] = Counter()

    def note(self, seq: int, sent: Sent) -> None:
        self._sent[seq] = sent
        if len(self._sent) > _SCENES_KEPT:
            del self._sent[next(iter(self._sent))]

    def take(self, now_ns: int) -> Iterator[dict[str, Any]]:
        """As the arguments of `send_behavior`."""
        while self.reports:
            t_ns, what = self.reports.popleft()
            if now_ns - t_ns > _OLDEST_NS:
                continue
            if isinstance(what, str):
                yield {"event": f"sound {what}", "t_ns": t_ns}
            elif sent := self._sent.get(what):
                self._delays_ms[round((t_ns - sent.born_ns) / MS)] += 1
                shown = {"drawn": sent.cursor, "drawn_target": sent.target}
                yield {**shown, "drawn_seq": what, "t_ns": t_ns}

    def figures(self) -> dict[str, Any]:
        if not self._delays_ms:
            return {"frames": 0}
        delays_ms, counts = np.array(sorted(self._delays_ms.items())).T
        rows = np.searchsorted(counts.cumsum(), counts.sum() * np.array([0.5, 0.99, 1]))
        delay_ms = dict(zip(("p50", "p99", "max"), delays_ms[rows].tolist(), strict=True))
        return {"frames": int(counts.sum()), "frame_delay_ms": delay_ms}
