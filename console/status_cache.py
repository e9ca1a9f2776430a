"""What is known of the daemon right now, and of how its task is going.

Whatever is too old to be called live is withheld.
"""

import asyncio
import math
import time
from contextlib import suppress
from typing import Any, Final, cast

from spikeloop.protocol.names import CHOICES, SELECT, SUCCESS, bits_typed, key_count
from spikeloop.protocol.status import Status, Telemetry
from .checks import RECENT_S, run_checks, trouble_counts

_PRESENT_S = 15.0  # a task silent this long is gone; some send nothing but their outcomes

_LIVE_S = 1.0  # the status is withheld once the bins have not advanced for this long
_BLINK_S = 0.3  # a shorter gap in the input does not change the headline
_TELEMETRY_LIVE_S = 2.0  # older telemetry is withheld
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


class Performance:
    """Scores the running task's last trials, which each status lists."""

    def __init__(self) -> None:
        self._status: Status | None = None
        self._received_s = -math.inf
        self._now_s = 0.0

    def observe(self, status: Status, now_s: float) -> None:
        before = self._status or status
        if before["run"] != status["run"]:
            self._received_s = -math.inf
        elif before["behavior"]["received"] != status["behavior"]["received"]:
            self._received_s = now_s
        self._status = status
        self._now_s = now_s

    def describe(self) -> dict[str, Any] | None:
        """Score the last trials, or return None if no task is running."""
        if not (status := self._status):
            return None
        trials = status["trials"]
        outcomes = trials["outcomes"]
        is_waiting = outcomes and status["state"] != "running" and self._received_s > -math.inf
        if self._now_s - self._received_s > _PRESENT_S and not is_waiting:
            return None
        outcomes = [outcome for outcome in outcomes if outcome != SELECT]
        seconds = sum(trials["seconds"]) if outcomes else 0.0
        acquired = outcomes.count(SUCCESS)
        task = status["behavior"]["task"]
        keys = trials["keys"] or key_count(task, status["task"].get(CHOICES))  # before any trial
        return {
            "task": task,
            "keys": keys,
            "outcomes": outcomes,
            "assisted": any(trials["assisted"]),
            "success_rate": acquired / len(outcomes) if outcomes else None,
            "acquired_per_minute": 60 * acquired / seconds if seconds else None,
            "bits_per_s": bits_typed(outcomes, keys) / seconds if seconds and keys else None,
        }


class StatusCache:
    """The latest status and telemetry, with their ages. Use it only on the event loop."""

    def __init__(self) -> None:
        self.performance = Performance()
        self._status = cast(Status, {})
        self._telemetry: Telemetry | None = None
        self._answered_at = -math.inf
        self._advanced_at = -math.inf  # when the count of bins last rose
        self._telemetry_at = -math.inf
        self._had_input = -math.inf, "stale"  # when last, and the state then
        self._increased_at: dict[str, float] = {}
        self._updated = asyncio.Event()

    def update(self, status: Status, telemetry: Telemetry | None) -> None:
        now = time.monotonic()
        before = self._status
        if status["run"] != before.get("run"):
            before = status
            self._increased_at = {}
            self._advanced_at = now
            self._telemetry_at = -math.inf
        if status["bins"] > before["bins"]:
            self._advanced_at = now
        counts = trouble_counts(status)
        earlier = trouble_counts(before)
        if status["state"] != "stale":
            self._had_input = now, status["state"]
        self._increased_at |= {name: now for name in counts if counts[name] > earlier[name]}
        if telemetry:
            self._telemetry = telemetry
            self._telemetry_at = now
        self.performance.observe(status, now)
        self._status = status
        self._answered_at = now
        self._updated.set()
        self._updated = asyncio.Event()

    async def wait_for_update(self, timeout_s: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await self._updated.wait()

    @property
    def status(self) -> Status | None:
        """The latest status, or None unless the daemon answers and its bins advance."""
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
        """Choose the state to show. A single bin without input is counted, but not shown."""
        if self._status["state"] in ("paused", "fault"):
            return self._status["state"]
        at_s, state = self._had_input
        if self._answered_at - at_s < _BLINK_S:
            return state
        return "held" if self._status["guard"]["held"] else self._status["state"]

    def report(self) -> dict[str, Any]:
        status = self._status
        telemetry = self.telemetry
        now = time.monotonic()
        rising = [name for name, at in self._increased_at.items() if now - at < RECENT_S]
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
