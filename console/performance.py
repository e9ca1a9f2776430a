"""How the task is going, from the daemon's counts of the events that the task sends."""

import math
from collections import deque
from typing import Any

from spikeloop.protocol.names import OUTCOMES, SUCCESS, bits_typed
from spikeloop.protocol.status import Status

_TRIALS = 20
_TALKING_S = 0.3
_PRESENT_S = 15.0  # longer than a trial, for a task that sends nothing but its outcomes


def is_outcome(event: str) -> bool:
    return event in OUTCOMES or event.startswith("abort")


class Performance:
    def __init__(self) -> None:
        self._run: tuple[int, int] | None = None
        self._task: str | None = None
        self._counts: dict[str, int] = {}
        # The oldest entry only says when the next trial began.
        self._ended: deque[tuple[float, str]] = deque(maxlen=_TRIALS + 1)
        self._assisted_bins, self._assisted_s = 0, -math.inf
        self._task_clock_s = self._now_s = 0.0
        self._received, self._heard_s = 0, -math.inf
        self._waiting = False

    def observe(self, status: Status, now_s: float) -> None:
        behavior = status["behavior"]
        if self._run != (run := (status["run"], behavior["task_runs"])):
            self._run, self._task, self._counts = run, behavior["task"], behavior["events"]
            self._received, self._heard_s = behavior["received"], -math.inf
            self._ended.clear()
        if behavior["received"] != self._received:
            self._received, self._heard_s = behavior["received"], now_s
        # A task waits while the output is held, unless the hand is doing it.
        self._waiting = status["state"] != "running" and now_s - self._heard_s > _TALKING_S
        self._task_clock_s += 0.0 if self._waiting else now_s - self._now_s
        if self._assisted_bins != (assisted_bins := status.get("assisted_bins", 0)):
            self._assisted_bins, self._assisted_s = assisted_bins, self._task_clock_s
        for event, count in behavior["events"].items():
            if is_outcome(event):
                new = min(count - self._counts.get(event, 0), _TRIALS + 1)
                self._ended += [(self._task_clock_s, event)] * new
        self._counts, self._now_s = behavior["events"], now_s

    def describe(self) -> dict[str, Any] | None:
        """Scores over the last trials, or None if no task is there."""
        if self._now_s - self._heard_s > _PRESENT_S and not (self._waiting and self._ended):
            return None
        outcomes = [outcome for _, outcome in self._ended][1:]
        seconds = self._ended[-1][0] - self._ended[0][0] if outcomes else 0.0
        acquired = outcomes.count(SUCCESS)
        typed = seconds and self._task in ("grid", "keyboard")
        return {
            "task": self._task,
            "outcomes": outcomes,
            "assisted": bool(outcomes) and self._assisted_s > self._ended[0][0],
            "success_rate": acquired / len(outcomes) if outcomes else None,
            "acquired_per_minute": 60 * acquired / seconds if seconds else None,
            "bits_per_s": bits_typed(outcomes) / seconds if typed else None,
        }
