"""The `simulator` source: a Utah array in a subject who moves whatever the decoder does.

With the `subject` setting, the cortex follows the intent that a task client's simulated subject
sends instead. At a task that sends none, a subject here plays from what the task tells the daemon.

Intent comes a visual delay before it is due, so crossings wait in the ring for their time and
neither process's jitter reaches the loop. Without intent the subject rests.
"""

import threading
import time
from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import Field

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS, MS, SECOND
from spikeloop.core.native import Floats
from spikeloop.drivers.base import Feed, OpenRecording
from spikeloop.drivers.replay import play
from spikeloop.drivers.ring import MARK, Batches, make_headers, write_batches
from spikeloop.drivers.voltage.front_end import VoltageDriver, VoltageSettings
from spikeloop.drivers.voltage.offline import feed_voltage
from spikeloop.protocol.names import TYPICAL, CortexKind
from spikeloop.protocol.recording import Block, Recording, Samples, stretches
from spikeloop.protocol.signals import Crossings
from spikeloop.protocol.task_view import TaskView
from .cortex import AnyCortex, new_cortex
from .cortex.electrodes import Conditions, Electrodes, Faults, WithFaults
from .cortex.reaching import TICKS_PER_S, Cortex
from .cortex.tuning import STEP_NS
from .recordings import SimulatedCycling, SimulatedReaching
from .subjects.intent import IntentReceiver, intended_velocity, stacked
from .subjects.task_player import TaskPlayer

MIN_AHEAD_NS = 40 * MS  # crossings are fired at least this long before they are due
_POLL_MS = 10
_HORIZON_STEPS = 200  # intent that is further ahead is dropped
_COAST_STEPS = 20  # how long the last intent stands in for missing ones
_YIELD_STEPS = 200  # after intent has arrived, the task's player keeps out for this long

_VOLTAGE_STRETCH_NS = 50 * MS  # the voltage simulated at once
_VOLTAGE_AHEAD_NS = 500 * MS  # how long before it is due that voltage is simulated
_RETRY_S = 0.01  # the wait while the ring is full


class SteeredCortex:
    """A cortex that fires in real time, following the intent that arrives at `endpoint`.

    While none arrives, it follows the `player`.
    """

    def __init__(
        self,
        cortex: AnyCortex,
        faults: Faults,
        endpoint: str | None,
        player: TaskPlayer | None = None,
    ) -> None:
        self._cortex = cortex
        self._faults = faults
        self._receiver = IntentReceiver(endpoint)
        self._zero_step = 0
        self._step = 0  # the next to fire
        self._expected: dict[int, Floats] = {}
        self._player = player
        self._played: dict[int, Floats] = {}  # fired only once due, so intent can still overrule it
        self._plays_from_step = 0
        self._cm_per_unit = 1.0  # of the task that is being done
        self._last: Floats = np.zeros(4)
        self._assist: float | None = None
        self._missed = self._untimely = 0

    def fire(self, stopping: threading.Event, started_ns: int, zero_ns: int = 0) -> Iterator[Block]:
        """Yield each block some time before it is due, with time zero at the host's `started_ns`.

        `zero_ns` is what the task's clock then reads.
        """
        self._zero_step = zero_ns // STEP_NS
        while not stopping.is_set():
            self._receive()
            now_ns = time.monotonic_ns() - started_ns
            self._play(now_ns)
            due = (now_ns + MIN_AHEAD_NS) // STEP_NS
            first = self._step
            rows: list[Floats] = []
            while len(rows) < _HORIZON_STEPS and (self._step < due or self._step in self._expected):
                rows.append(self._next_intent())
            if rows:
                intent = stacked([row[None] for row in rows])
                span_ns = (first * STEP_NS, self._step * STEP_NS)
                crossings = self._cortex.fire(intent[:, :2], intent[:, 2:])
                velocity = intended_velocity(intent) / self._cm_per_unit
                meant = Samples("intent", np.arange(*span_ns, STEP_NS), velocity)
                yield Block(*span_ns, self._faults.apply(crossings, *span_ns), [meant])

    def _receive(self) -> None:
        assist = self._receiver.assist
        intents = self._receiver.receive(_POLL_MS)
        if intents or self._receiver.assist != assist:
            self._yield_to_intent()
        for intent in intents:
            for step, row in enumerate(intent.rows, intent.first_step - self._zero_step):
                if self._step <= step < self._step + _HORIZON_STEPS:
                    self._expected[step] = row
                else:
                    self._untimely += 1
        if self._receiver.assist != self._assist:
            self._assist = self._receiver.assist
            self._cortex.set_assist(self._assist)
        if self._receiver.day is not None and isinstance(self._cortex, Cortex):
            self._cortex.set_day(self._receiver.day)
            self._receiver.day = None
        if self._receiver.with_dead_electrodes is not None:
            self._faults.dead = self._receiver.with_dead_electrodes

    def _yield_to_intent(self) -> None:
        self._plays_from_step = self._step + _YIELD_STEPS
        self._played.clear()
        self._cm_per_unit = 1.0
        if self._player:
            self._player.look_away()

    def _play(self, now_ns: int) -> None:
        player = self._player
        if not player or self._step < self._plays_from_step:
            return
        if intent := player.watch(now_ns, now_ns + _POLL_MS * MS):
            steps = enumerate(intent.rows, intent.first_step)
            self._played |= {step: row for step, row in steps if step >= self._step}
            self._cm_per_unit = player.cm_per_unit
            self._receiver.assist = player.assist

    def _next_intent(self) -> Floats:
        if self._step in self._played:
            self._expected[self._step] = self._played.pop(self._step)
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


class SimulatorSettings(VoltageSettings):
    channels: int = Field(default=96, ge=1, le=MAX_CHANNELS)
    """How many to simulate: 96 for each Utah array."""
    array: int = Field(default=0, ge=0)
    """Seeds the tuning. A model fits one array only."""
    seed: int = Field(default=0, ge=0)
    """Seeds the reaches and the noise."""
    subject: str | None = None
    """With this, the subject plays your task, and otherwise rests. It is a loopback or `ipc://`
    endpoint, for `task --subject`. With none, the subject moves unprompted, and the hand is
    recorded as behaviour."""
    movement: Literal["reaching", "cycling"] = "reaching"
    """Whether the subject reaches out and back, or pedals."""
    cortex: CortexKind = TYPICAL
    """`typical` is as hard as a real array, `poor` drifts more, `stable` less, and `ideal` is easy.
    A model fits one kind only."""
    conditions: Conditions = Conditions()


class Simulator(VoltageDriver):
    Settings = SimulatorSettings
    simulated = True

    def __init__(self, settings: SimulatorSettings, open_recording: OpenRecording) -> None:
        self.channels = settings.channels
        self.cortex = settings.cortex
        self._recording = _unprompted(settings)
        self.units = self._recording.info.units
        next(self._recording.blocks())  # compile before the first bin
        self._fronts = self.open_front_end(settings, TICKS_PER_S)
        self._steered = None
        self._feed: Feed | None = None
        if self.front_end:
            seeds = settings.channels, settings.array, settings.seed
            self._electrodes = Electrodes(*seeds, settings.conditions)
            warm_up = Electrodes(*seeds, settings.conditions).record(Crossings.of(), 0, MS)
            feed_voltage(self._fronts, *warm_up.take(slice(0)).for_kernels(), 0)
        if settings.subject is not None:
            array = settings.channels, settings.array, settings.seed, settings.conditions.day
            cortex = new_cortex(settings.movement, *array, settings.cortex)
            faults = Faults(settings.conditions, settings.channels, settings.seed)
            player = None
            if settings.movement == "reaching":
                player = TaskPlayer(self._view_task, settings.seed, settings.cortex)
            self._steered = SteeredCortex(cortex, faults, settings.subject, player)

    def _view_task(self) -> TaskView | None:
        return self._feed.view_task() if self._feed else None

    def run(self, feed: Feed) -> None:
        self._feed = feed
        self.connect_front_end(feed)
        feed.writes_ahead = True
        if self._steered:
            started_ns = time.monotonic_ns() + MIN_AHEAD_NS
            for block in self._steered.fire(feed.stopping, started_ns):
                feed.behavior.extend(block.behavior)
                write = self._digitize if self.front_end else _write
                write(feed, block, started_ns)
        elif self.front_end:
            started_ns = time.monotonic_ns() + _VOLTAGE_AHEAD_NS
            for block in stretches(self._recording, _VOLTAGE_STRETCH_NS):
                feed.behavior.extend(block.behavior)
                early_ns = started_ns + block.end_ns - _VOLTAGE_AHEAD_NS - time.monotonic_ns()
                if feed.stopping.wait(max(early_ns / SECOND, 0)):
                    return
                self._digitize(feed, block, started_ns)
        else:
            play(self._recording, feed)

    def _digitize(self, feed: Feed, block: Block, started_ns: int) -> None:
        voltage = self._electrodes.record(block.crossings, block.start_ns, block.end_ns)
        feed_voltage(self._fronts, *voltage.for_kernels(), started_ns)

    def counters(self) -> dict[str, int]:
        return super().counters() | (self._steered.counters() if self._steered else {})

    def close(self) -> None:
        if self._steered:
            self._steered.close()


def _write(feed: Feed, block: Block, started_ns: int) -> None:
    end_ns = np.arange(block.start_ns, block.end_ns, MS) + MS
    stops = np.searchsorted(block.crossings.t_ns, end_ns)
    written = 0
    batches = Batches(make_headers(MARK, end_ns, started_ns + end_ns), stops, block.crossings)
    while (written := write_batches(feed.ring, batches, written)) < len(end_ns):
        if feed.stopping.wait(_RETRY_S):
            return


def _unprompted(settings: SimulatorSettings) -> Recording:
    endless = (settings.channels, None, settings.array, settings.seed)
    conditions = settings.conditions
    if settings.movement == "reaching":
        return SimulatedReaching(*endless, conditions, settings.cortex)
    if conditions.day:
        raise InputError("only the reaching cortex changes by the day; remove conditions.day")
    return WithFaults(SimulatedCycling(*endless), conditions, settings.seed)


DRIVER = Simulator
