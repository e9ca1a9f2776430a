"""The simulated cortex in real time, driven by the intent that a task client sends.

Intent comes a visual delay before it is due, so crossings wait in the ring for their time and
neither process's jitter reaches the loop. Without intent the subject rests.
"""

import time

import numpy as np

from spikeloop.core.limits import MS
from spikeloop.core.native import Floats
from spikeloop.drivers.base import Feed
from spikeloop.drivers.ring import MARK, make_headers, write_batches
from spikeloop.protocol.recording import Samples
from .cortex import AnyCortex
from .cortex.conditions import Faults
from .cortex.reaching import Cortex
from .cortex.tuning import STEP_NS
from .subjects.intent_link import IntentReceiver

_LEAST_AHEAD_NS = 40 * MS
_POLL_MS = 10
_HORIZON_STEPS = 200
_COAST_STEPS = 20  # how long the last intent stands in for missing ones


class SteeredCortex:
    def __init__(self, cortex: AnyCortex, faults: Faults, endpoint: str) -> None:
        self._cortex, self._faults = cortex, faults
        self._receiver = IntentReceiver(endpoint)
        self._step = 0  # the next to fire
        self._expected: dict[int, Floats] = {}
        self._last: Floats = np.zeros(4)
        self._assist: float | None = None
        self._missed = self._untimely = 0

    def run(self, feed: Feed) -> None:
        feed.writes_ahead = True
        started_ns = time.monotonic_ns() + _LEAST_AHEAD_NS
        while not feed.stopping.is_set():
            self._receive()
            due = (time.monotonic_ns() - started_ns + _LEAST_AHEAD_NS) // STEP_NS
            first = self._step
            rows: list[Floats] = []
            while len(rows) < _HORIZON_STEPS and (self._step < due or self._step in self._expected):
                rows.append(self._next_intent())
            if rows:
                self._deliver(feed, first, np.array(rows), started_ns)

    def _receive(self) -> None:
        for intent in self._receiver.receive(_POLL_MS):
            for step, row in enumerate(intent.rows, intent.first_step):
                if self._step <= step < self._step + _HORIZON_STEPS:
                    self._expected[step] = row
                else:
                    self._untimely += 1
        if self._receiver.assist != self._assist:
            self._assist = self._receiver.assist
            self._cortex.engage(self._assist)
        if self._receiver.day is not None and isinstance(self._cortex, Cortex):
            self._cortex.turn_to(self._receiver.day)
            self._receiver.day = None
        if self._receiver.silenced is not None:
            self._faults.dead = self._receiver.silenced

    def _next_intent(self) -> Floats:
        self._missed = 0 if self._step in self._expected else self._missed + 1
        self._last = self._expected.pop(self._step, self._last)
        self._step += 1
        return self._last if self._missed <= _COAST_STEPS else self._last * (1, 1, 0, 0)

    def _deliver(self, feed: Feed, first: int, intent: Floats, started_ns: int) -> None:
        crossings = self._cortex.fire(intent[:, :2], intent[:, 2:])
        crossings = self._faults.apply(crossings, first * STEP_NS, self._step * STEP_NS)
        feed.behavior.append(
            Samples("intent", np.arange(first, self._step) * STEP_NS, intent[:, 2:])
        )
        end_ns = np.arange(first * STEP_NS, self._step * STEP_NS, MS) + MS
        headers = make_headers(MARK, end_ns, started_ns + end_ns)
        stops, written = np.searchsorted(crossings.t_ns, end_ns), 0
        while True:
            written = write_batches(feed.ring, headers, stops, crossings, written)
            if written == len(headers) or feed.stopping.wait(_POLL_MS / 1000):
                return

    def counters(self) -> dict[str, int]:
        return {"untimely_intent": self._untimely, "malformed_intent": self._receiver.malformed}

    def close(self) -> None:
        self._receiver.close()
