"""What is known of the daemon right now, and of how its task is going.

Whatever is too old to be called live is withheld.
"""

import asyncio
import itertools
import math
import time
from collections import deque
from contextlib import suppress
from typing import Any, Final, cast

import numpy as np

from spikeloop.protocol.names import CHOICES, SUCCESS, bits_typed, is_outcome, key_count
from spikeloop.protocol.status import Status, Telemetry
from spikeloop.simulation.tasks.metrics import time_waited
from .checks import RECENT_S, run_checks, trouble_counts

_TRIALS = 20  # recent trials that are scored
_PRESENT_S = 15.0  # a task silent this long is gone; some send nothing but their outcomes
_MAX_HOLDS = 2000  # changes of the output's state that are kept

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
    """Scores the running task's last trials from the event counts in each status."""

    def __init__(self) -> None:
        self._run: tuple[int, int] | None = None
        self._task: str | None = None
        self._choices: int | None = None
        self._counts: dict[str, int] = {}
        # The oldest entry only says when the next trial began.
        self._ended: deque[tuple[float, str]] = deque(maxlen=_TRIALS + 1)
        # Each time that the output's state changed: when, and whether it was paused, and stale.
        self._holds: deque[tuple[float, bool, bool]] = deque(maxlen=_MAX_HOLDS)
        self._assisted_bins = 0
        self._assisted_s = -math.inf
        self._received = 0
        self._received_s = -math.inf
        self._now_s = 0.0

    def observe(self, status: Status, now_s: float) -> None:
        behavior = status["behavior"]
        if self._run != (run := (status["run"], behavior["task_runs"])):
            self._run = run
            self._task = behavior["task"]
            self._choices = None
            self._counts = behavior["events"]
            self._received = behavior["received"]
            self._received_s = -math.inf
            self._ended.clear()
            self._holds.clear()
        self._choices = status["task"].get(CHOICES) or self._choices  # the score outlasts the run
        if behavior["received"] != self._received:
            self._received = behavior["received"]
            self._received_s = now_s
        held = status["paused"], status["state"] in ("stale", "fault")
        if not self._holds or self._holds[-1][1:] != held:
            self._holds.append((now_s, *held))
        if self._assisted_bins != status["assisted_bins"]:
            self._assisted_bins = status["assisted_bins"]
            self._assisted_s = now_s
        for event, count in behavior["events"].items():
            if is_outcome(event):
                new = min(count - self._counts.get(event, 0), _TRIALS + 1)
                self._ended += [(now_s, event)] * new
        self._counts = behavior["events"]
        self._now_s = now_s

    def describe(self) -> dict[str, Any] | None:
        """Score the last trials, or return None if no task is running."""
        is_waiting = self._ended and any(self._holds[-1][1:])
        if self._now_s - self._received_s > _PRESENT_S and not is_waiting:
            return None
        outcomes = [outcome for _, outcome in self._ended][1:]
        seconds = self._seconds_on_task() if outcomes else 0.0
        acquired = outcomes.count(SUCCESS)
        keys = key_count(self._task, self._choices)
        return {
            "task": self._task,
            "keys": keys,
            "outcomes": outcomes,
            "assisted": bool(outcomes) and self._assisted_s > self._ended[0][0],
            "success_rate": acquired / len(outcomes) if outcomes else None,
            "acquired_per_minute": 60 * acquired / seconds if seconds else None,
            "bits_per_s": bits_typed(outcomes, keys) / seconds if seconds and keys else None,
        }

    def _seconds_on_task(self) -> float:
        ended_s = [t_s for t_s, _ in self._ended]
        changed_s, *holds = zip(*self._holds, strict=True)
        edges_s = np.array([*changed_s, self._now_s])
        waited_s = time_waited(edges_s, map(np.array, holds), list(itertools.pairwise(ended_s)))
        before_s, after_s = np.interp([ended_s[0], ended_s[-1]], edges_s, waited_s)
        return round(float(ended_s[-1] - ended_s[0] - (after_s - before_s)), 6)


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
