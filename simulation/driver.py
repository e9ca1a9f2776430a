"""The `simulator` source: a Utah array in a subject who moves whatever the decoder does.

With the `subject` setting, the cortex follows a task client's simulated subject instead.
"""

import time
from typing import Literal

import numpy as np
from pydantic import Field

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS, MS, SECOND
from spikeloop.drivers.base import Feed, OpenRecording
from spikeloop.drivers.replay import play
from spikeloop.drivers.ring import MARK, Batches, make_headers, write_batches
from spikeloop.drivers.voltage.offline import feed_voltage
from spikeloop.drivers.voltage.source import VoltageDriver, VoltageSettings
from spikeloop.protocol.crossings import Crossings
from spikeloop.protocol.names import TYPICAL, CortexKind
from spikeloop.protocol.recording import Block, Recording
from spikeloop.protocol.spans import stretches
from .cortex import new_cortex
from .cortex.conditions import Conditions, Faults, WithFaults
from .cortex.electrodes import Electrodes
from .cortex.reaching import TICKS_PER_S
from .recordings.cycling import SimulatedCycling
from .recordings.reaching import SimulatedReaching
from .steered import LEAST_AHEAD_NS, SteeredCortex

_VOLTAGE_STRETCH_NS, _VOLTAGE_AHEAD_NS = 50 * MS, 500 * MS
_RETRY_S = 0.01


class SimulatorSettings(VoltageSettings):
    channels: int = Field(default=96, ge=1, le=MAX_CHANNELS)
    """How many to simulate: 96 for each Utah array."""
    array: int = Field(default=0, ge=0)
    """Seeds the tuning. A model fits one array only."""
    seed: int = Field(default=0, ge=0)
    """Seeds the reaches and the noise."""
    subject: str | None = None
    """A loopback or `ipc://` endpoint, through which a task's simulated subject takes over. With
    none, the subject moves unprompted, and the hand is recorded as behaviour."""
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
        self.channels, self.cortex = settings.channels, settings.cortex
        self._recording = _unprompted(settings)
        self.units = self._recording.info.units
        next(self._recording.blocks())  # compile before the first bin
        self._fronts, self._steered = self.open_front_end(settings, TICKS_PER_S), None
        if self.front_end:
            seeds = settings.channels, settings.array, settings.seed
            self._electrodes = Electrodes(*seeds, settings.conditions)
            trial = Electrodes(*seeds, settings.conditions).record(Crossings.of(), 0, MS)
            feed_voltage(self._fronts, *trial.take(slice(0)).for_kernels(), 0)
        if settings.subject is not None:
            array = settings.channels, settings.array, settings.seed, settings.conditions.day
            cortex = new_cortex(settings.movement, *array, settings.cortex)
            faults = Faults(settings.conditions, settings.channels, settings.seed)
            self._steered = SteeredCortex(cortex, faults, settings.subject)

    def run(self, feed: Feed) -> None:
        self.connect_front_end(feed)
        feed.writes_ahead = True
        if self._steered:
            started_ns = time.monotonic_ns() + LEAST_AHEAD_NS
            for block in self._steered.fire(feed.stopping, started_ns):
                feed.behavior.extend(block.behavior)
                (self._digitize if self.front_end else _write)(feed, block, started_ns)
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
    stops, written = np.searchsorted(block.crossings.t_ns, end_ns), 0
    batches = Batches(make_headers(MARK, end_ns, started_ns + end_ns), stops, block.crossings)
    while (written := write_batches(feed.ring, batches, written)) < len(end_ns):
        if feed.stopping.wait(_RETRY_S):
            return


def _unprompted(settings: SimulatorSettings) -> Recording:
    endless, conditions = (
        (settings.channels, None, settings.array, settings.seed),
        settings.conditions,
    )
    if settings.movement == "reaching":
        return SimulatedReaching(*endless, conditions, settings.cortex)
    if conditions.day:
        raise InputError("only the reaching cortex changes by the day; remove conditions.day")
    return WithFaults(SimulatedCycling(*endless), conditions, settings.seed)


DRIVER = Simulator
