"""The `simulator` source: a Utah array in a subject who moves whatever the decoder does.

With the `subject` setting, the cortex follows a task client's simulated subject instead.
"""

from typing import Literal

from pydantic import Field

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.drivers.base import Driver, Feed, OpenRecording, SourceSettings
from spikeloop.drivers.replay import play
from spikeloop.protocol.recording import Recording
from .cortex.conditions import Conditions, Faults, WithFaults
from .cortex.cycling import CyclingCortex
from .cortex.reaching import Cortex
from .recordings.cycling import SimulatedCycling
from .recordings.reaching import SimulatedReaching
from .steered import AnyCortex, SteeredCortex


class SimulatorSettings(SourceSettings):
    channels: int = Field(default=96, ge=1, le=MAX_CHANNELS)
    array: int = Field(default=0, ge=0)  # seeds the tuning: a model fits one array only
    seed: int = Field(default=0, ge=0)  # seeds the reaches and the noise
    subject: str | None = None  # the endpoint on which to receive intent
    movement: Literal["reaching", "cycling"] = "reaching"
    conditions: Conditions = Conditions()


class Simulator(Driver):
    Settings = SimulatorSettings
    simulated = True

    def __init__(self, settings: SimulatorSettings, open_recording: OpenRecording) -> None:
        self.channels = settings.channels
        self._recording, cortex = _make_subject(settings)
        self.units = self._recording.info.units
        next(self._recording.blocks())  # compile before the first bin
        self._steered = None
        if settings.subject is not None:
            faults = Faults(settings.conditions, settings.channels, settings.seed)
            self._steered = SteeredCortex(cortex, faults, settings.subject)

    def run(self, feed: Feed) -> None:
        if self._steered:
            self._steered.run(feed)
        else:
            play(self._recording, feed)

    def counters(self) -> dict[str, int]:
        return self._steered.counters() if self._steered else {}

    def close(self) -> None:
        if self._steered:
            self._steered.close()


def _make_subject(settings: SimulatorSettings) -> tuple[Recording, AnyCortex]:
    """A subject who moves unprompted, and the same cortex for a task client to steer."""
    channels, conditions = settings.channels, settings.conditions
    seeds = settings.array, settings.seed
    if settings.movement == "reaching":
        reaching = SimulatedReaching(channels, None, *seeds, conditions)
        return reaching, Cortex(channels, *seeds, conditions.day)
    if conditions.day:
        raise InputError("only the reaching cortex changes by the day; remove conditions.day")
    cycling = WithFaults(SimulatedCycling(channels, None, *seeds), conditions, settings.seed)
    return cycling, CyclingCortex(channels, *seeds)


DRIVER = Simulator
