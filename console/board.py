"""What is known of the daemon right now. Whatever is too old to be called live is withheld."""

import asyncio
import math
import time
from contextlib import suppress
from typing import Any, Final, cast

from spikeloop.protocol.status import Status, Telemetry
from .checks import RECENT_S, run_checks, trouble_counts
from .performance import Performance

_LIVE_S, _BLINK_S = 1.0, 0.3
_TELEMETRY_LIVE_S = 2.0
_MOTION_KEYS: Final = (
    "pos",
    "vel",
    "decoder_state",
    "p_move",
    "shadow",
    "task",
    "p_click",
    "clicks",
    "idle",
)


class Board:
    """Lives on the event loop."""

    def __init__(self) -> None:
        self.performance = Performance()
        self._status = cast(Status, {})
        self._telemetry: Telemetry | None = None
        self._answered_at = self._advanced_at = self._telemetry_at = -math.inf
        self._had_input = -math.inf, "stale"  # when last, and the state then
        self._rose_at: dict[str, float] = {}
        self._updated = asyncio.Event()

    def update(self, status: Status, telemetry: Telemetry | None) -> None:
        now, before = time.monotonic(), self._status
        if status["run"] != before.get("run"):
            before, self._rose_at = status, {}
            self._advanced_at, self._telemetry_at = now, -math.inf
        if status["bins"] > before["bins"]:
            self._advanced_at = now
        counts, earlier = trouble_counts(status), trouble_counts(before)
        if status["state"] != "stale":
            self._had_input = now, status["state"]
        self._rose_at |= {name: now for name in counts if counts[name] > earlier[name]}
        if telemetry:
            self._telemetry, self._telemetry_at = telemetry, now
        self.performance.observe(status, now)
        self._status, self._answered_at = status, now
        self._updated.set()
        self._updated = asyncio.Event()

    async def wait_for_news(self, timeout_s: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self._updated.wait()

    @property
    def status(self) -> Status | None:
        """None unless the daemon answers and its bins advance."""
        return self._status if time.monotonic() - self._advanced_at < _LIVE_S else None

    @property
    def telemetry(self) -> Telemetry | None:
        fresh = time.monotonic() - self._telemetry_at < _TELEMETRY_LIVE_S
        return self._telemetry if fresh else None

    def outage(self) -> dict[str, Any]:
        now = time.monotonic()
        return {
            "stalled": self._answered_at - self._advanced_at > _LIVE_S / 2
            and now - self._answered_at < _LIVE_S,
            "for_s": now - self._advanced_at if self._status else None,
        }

    def motion(self) -> dict[str, Any]:
        return {key: self._status.get(key) for key in _MOTION_KEYS}

    def _headline(self) -> str:
        """A single bin without input is counted, but is no news."""
        if self._status["state"] in ("paused", "fault"):
            return self._status["state"]
        at_s, state = self._had_input
        if self._answered_at - at_s < _BLINK_S:
            return state
        return "held" if self._status["guard"]["held"] else self._status["state"]

    def report(self) -> dict[str, Any]:
        status, telemetry, now = self._status, self.telemetry, time.monotonic()
        rising = [name for name, at in self._rose_at.items() if now - at < RECENT_S]
        return {
            "status": status,
            "headline": self._headline(),
            "rates_hz": telemetry and telemetry["rates_hz"],
            "histogram": telemetry and telemetry["histogram"],
            "arrays": self._telemetry and self._telemetry.get("arrays"),  # they do not go stale
            "checks": {name: check._asdict() for name, check in run_checks(status, rising).items()},
            "counts": trouble_counts(status),
            "rising": rising,
            "performance": self.performance.describe(),
        }
