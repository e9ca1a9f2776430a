"""The simulated cortex in real time, driven by the intent that a task client sends.

Intent comes a visual delay before it is due, so crossings wait in the ring for their time and
neither process's jitter reaches the loop. Without intent the subject rests.
"""

import threading
import time
from collections.abc import Iterator

import numpy as np

from spikeloop.core.limits import MS
from spikeloop.core.native import Floats
from spikeloop.protocol.recording import Block, Samples
from .cortex import AnyCortex
from .cortex.conditions import Faults
from .cortex.reaching import Cortex
from .cortex.tuning import STEP_NS
from .subjects.intent import intended_velocity, stacked
from .subjects.intent_link import IntentReceiver

LEAST_AHEAD_NS = 40 * MS
_POLL_MS = 10
_HORIZON_STEPS = 200
_COAST_STEPS = 20  # how long the last intent stands in for missing ones


class SteeredCortex:
    def __init__(self, cortex: AnyCortex, faults: Faults, endpoint: str) -> None:
        self._cortex, self._faults = cortex, faults
        self._receiver = IntentReceiver(endpoint)
        self._zero_step = 0
        self._step = 0  # the next to fire
        self._expected: dict[int, Floats] = {}
        self._last: Floats = np.zeros(4)
        self._assist: float | None = None
        self._missed = self._untimely = 0

    def fire(self, stopping: threading.Event, started_ns: int, zero_ns: int = 0) -> Iterator[Block]:
        """Each stretch some time before it is due, with time zero at `started_ns` on the host.

        `zero_ns` is what the task's clock then reads.
        """
        self._zero_step = zero_ns // STEP_NS
        while not stopping.is_set():
            self._receive()
            due = (time.monotonic_ns() - started_ns + LEAST_AHEAD_NS) // STEP_NS
            first = self._step
            rows: list[Floats] = []
            while len(rows) < _HORIZON_STEPS and (self._step < due or self._step in self._expected):
                rows.append(self._next_intent())
            if rows:
                intent, span_ns = (
                    stacked([row[None] for row in rows]),
                    (first * STEP_NS, self._step * STEP_NS),
                )
                crossings = self._cortex.fire(intent[:, :2], intent[:, 2:])
                meant = Samples("intent", np.arange(*span_ns, STEP_NS), intended_velocity(intent))
                yield Block(*span_ns, self._faults.apply(crossings, *span_ns), [meant])

    def _receive(self) -> None:
        for intent in self._receiver.receive(_POLL_MS):
            for step, row in enumerate(intent.rows, intent.first_step - self._zero_step):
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
        return self._last if self._missed <= _COAST_STEPS else np.append(self._last[:2], (0, 0))

    def counters(self) -> dict[str, int]:
        return {
            "untimely_intent": self._untimely,
            "malformed_intent": self._receiver.malformed,
            "denied_intent": self._receiver.gate.refused,
        }

    def close(self) -> None:
        self._receiver.close()
