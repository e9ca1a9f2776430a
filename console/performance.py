"""How the task is going, from the daemon's counts of the events that the task sends."""

import itertools
import math
from collections import deque
from typing import Any

import numpy as np

from spikeloop.protocol.names import CHOICES, SUCCESS, bits_typed, is_outcome, keys_in
from spikeloop.protocol.status import Status
from spikeloop.simulation.tasks.metrics import time_waited

_TRIALS = 20
_PRESENT_S = 15.0  # longer than a trial, for a task that sends nothing but its outcomes
_MOST_HOLDS = 2000


class Performance:
    def __init__(self) -> None:
        self._run: tuple[int, int] | None = None
        self._task: str | None = None
        self._choices: int | None = None
        self._counts: dict[str, int] = {}
        # The oldest entry only says when the next trial began.
        self._ended: deque[tuple[float, str]] = deque(maxlen=_TRIALS + 1)
        # Each time that the output's state changed: when, and whether it was paused, and stale.
        self._holds: deque[tuple[float, bool, bool]] = deque(maxlen=_MOST_HOLDS)
        self._assisted_bins = self._received = 0
        self._assisted_s = self._heard_s = -math.inf
        self._now_s = 0.0

    def observe(self, status: Status, now_s: float) -> None:
        behavior = status["behavior"]
        if self._run != (run := (status["run"], behavior["task_runs"])):
            self._run = run
            self._task = behavior["task"]
            self._choices = None
            self._counts = behavior["events"]
            self._received = behavior["received"]
            self._heard_s = -math.inf
            self._ended.clear()
            self._holds.clear()
        self._choices = status["task"].get(CHOICES) or self._choices  # the score outlasts the run
        if behavior["received"] != self._received:
            self._received = behavior["received"]
            self._heard_s = now_s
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
        """Scores over the last trials, or None if no task is there."""
        is_waiting = self._ended and any(self._holds[-1][1:])
        if self._now_s - self._heard_s > _PRESENT_S and not is_waiting:
            return None
        outcomes = [outcome for _, outcome in self._ended][1:]
        seconds = self._seconds_on_task() if outcomes else 0.0
        acquired = outcomes.count(SUCCESS)
        keys = keys_in(self._task, self._choices)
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
