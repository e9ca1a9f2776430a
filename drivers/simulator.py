"""A simulated Utah array in a subject who reaches out and back, whatever the decoder does.

With the `subject` setting, the cortex follows a task client's simulated subject instead.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Literal

import numpy as np
from pydantic import Field

from ..protocol.errors import InputError
from ..protocol.limits import MAX_CHANNELS, SECOND
from ..protocol.native import Floats
from ..protocol.recording import Block, Recording, RecordingInfo, Samples
from .base import Driver, Feed, OpenRecording, SourceSettings
from .conditions import Conditions, Faults, WithFaults
from .cortex import LEAD_STEPS, STEP_NS, Cortex
from .replay import play
from .steered import AnyCortex, SteeredCortex

_STEP_S = STEP_NS / SECOND
_RADIUS_CM, _TARGETS = 12.0, 8
_HOLD_STEPS = 100


class SimulatedReaching:
    """A recording that is made as it is read, one block per reach. Endless without `seconds`."""

    name = "the simulator"

    def __init__(
        self,
        channels: int = 96,
        seconds: float | None = None,
        array: int = 0,
        seed: int = 0,
        conditions: Conditions | None = None,
    ) -> None:
        self._conditions = conditions or Conditions()
        changed = self._conditions.model_dump(exclude_defaults=True)
        origin = {"simulator": {"array": array, "seed": seed, **changed}}
        self.info = RecordingInfo(channels=channels, units="cm", simulated=True, origin=origin)
        self._steps = math.inf if seconds is None else round(seconds / _STEP_S)
        self._array, self._seed = array, seed

    def blocks(self) -> Iterator[Block]:
        cortex = Cortex(self.info.channels, self._array, self._seed, self._conditions.day)
        faults = Faults(self._conditions, self.info.channels, self._seed)
        rng = np.random.default_rng([self._seed, 2])
        hand, first = np.zeros(2), 0
        for trial in itertools.count():
            angle = 2 * np.pi * rng.integers(_TARGETS) / _TARGETS
            target = (
                np.zeros(2) if trial % 2 else _RADIUS_CM * np.array([np.cos(angle), np.sin(angle)])
            )
            position, velocity = _reach(hand, target, rng)
            hand = position[-1]
            steps = int(min(len(position) - LEAD_STEPS, self._steps - first))
            if steps <= 0:
                return
            ahead = slice(LEAD_STEPS, LEAD_STEPS + steps)
            t_ns = (first + np.arange(steps)) * STEP_NS
            behavior = [
                Samples("position", t_ns, position[:steps]),
                Samples("velocity", t_ns, velocity[:steps]),
                Samples("target", t_ns[:1], target[None]),
                Samples("trial", t_ns[:1], np.full((1, 1), float(trial))),
            ]
            span_ns = first * STEP_NS, (first + steps) * STEP_NS
            crossings = faults.apply(cortex.fire(position[ahead], velocity[ahead]), *span_ns)
            yield Block(*span_ns, crossings, behavior)
            first += steps


def _reach(start: Floats, target: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """A reaction time, a minimum-jerk movement that lands near the target, and a hold."""
    reaction_s, duration_s = rng.uniform(0.18, 0.28), rng.uniform(0.45, 0.7)
    path = target + rng.normal(0, 0.4, 2) - start
    steps = round((reaction_s + duration_s) / _STEP_S) + _HOLD_STEPS + LEAD_STEPS
    phase = np.clip((np.arange(steps) * _STEP_S - reaction_s) / duration_s, 0, 1)[:, None]
    position = start + path * (10 * phase**3 - 15 * phase**4 + 6 * phase**5)
    return position, path * 30 * phase**2 * (1 - phase) ** 2 / duration_s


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
    from .cycling import CyclingCortex, SimulatedCycling

    cycling = WithFaults(SimulatedCycling(channels, None, *seeds), conditions, settings.seed)
    return cycling, CyclingCortex(channels, *seeds)


DRIVER = Simulator
