"""A whole experiment in one process, as fast as it will go: what all tasks share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from spikeloop.core.limits import SECOND
from spikeloop.core.progress import Progress
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.recording import Block, RecordingInfo
from spikeloop.simulation.cortex.conditions import Conditions, Faults
from spikeloop.simulation.steered import AnyCortex
from spikeloop.simulation.tasks.cursor import CursorTask
from spikeloop.simulation.tasks.track import Cycling
from .offline import FiredArray, FrameLog
from .screen import Frame

Task = TypeVar("Task", bound=CursorTask | Cycling)

_BLOCK_NS = 2 * SECOND


@dataclass(frozen=True)
class Setup:
    task: str
    trials: int = 100
    channels: int = 96
    array: int = 0  # seeds the tuning: a model fits one array only
    seed: int = 0  # seeds the targets and all noise
    gain: float = 1.0
    assist: float = 0.0
    conditions: Conditions = field(default_factory=Conditions)

    def describe(self) -> dict[str, Any]:
        return {**vars(self), "conditions": self.conditions.model_dump(exclude_defaults=True)}


class Experiment(ABC, Generic[Task]):
    """A recording that is made as it is read. `task` then holds the trials."""

    name = "the simulation"
    records_intent: bool

    def __init__(
        self, setup: Setup, model: Model | None, progress: Progress, task: Task, units: str
    ) -> None:
        if model:
            model.check_channels(setup.channels, "the simulated array")
        self.setup, self._model, self._progress = setup, model, progress
        self.task: Task = task
        origin = {**setup.describe(), "model": model and model.id}
        self.info = RecordingInfo(
            channels=setup.channels, units=units, simulated=True, origin=origin
        )

    @abstractmethod
    def _new_cortex(self) -> AnyCortex: ...

    @abstractmethod
    def _frames(self, array: FiredArray) -> Iterator[tuple[Frame, int]]:
        """Without end: each frame, once it has been fired and decoded, and when it ends."""

    def blocks(self) -> Iterator[Block]:
        setup = self.setup
        self.task = type(self.task)(setup.seed, self.task.by_hand)
        faults = Faults(setup.conditions, setup.channels, setup.seed)
        array = FiredArray(self._new_cortex(), faults, setup.channels)
        log = FrameLog()
        start_ns = shown_ns = 0
        for frame, end_ns in self._frames(array):
            log.add(shown_ns, frame)
            shown_ns, done = end_ns, len(self.task.trials) >= setup.trials
            if done or end_ns - start_ns >= _BLOCK_NS:
                crossings, intent = array.take(end_ns)
                behavior = [*log.take(), intent] if self.records_intent else log.take()
                yield Block(start_ns, end_ns, crossings, behavior)
                self._progress("simulating", len(self.task.trials), setup.trials)
                start_ns = end_ns
            if done:
                return

    def run(self) -> dict[str, Any]:
        for _ in self.blocks():
            pass
        return self.result()

    def result(self) -> dict[str, Any]:
        control = "hand" if self.task.by_hand else "assist"
        control = self._model.meta.decoder if self._model else control
        return {"task": self.task.name, "control": control, **self.task.scores(), "simulated": True}
