"""A whole experiment in one process, as fast as it will go."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from ...decoders.base import Progress, no_progress
from ...decoders.model import Model
from ...decoders.offline import Decoding
from ...decoders.output import OutputSettings
from ...drivers.conditions import Conditions, Faults
from ...drivers.cortex import Cortex
from ...drivers.subject import Subject
from ...protocol.errors import InputError
from ...protocol.limits import MS, SECOND
from ...protocol.recording import Block, RecordingInfo
from ..tasks import find_task
from .offline import FiredArray, FrameLog
from .screen import TASK_OUTPUT, UNITS, check_fits_tasks, show_frame

_FRAME_NS = 15 * MS  # when no model sets the pace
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


class Simulation:
    """A recording that is made as it is read. With no model and no assist, the hand steers.

    `task` holds the trials once `blocks()` has been consumed.
    """

    name = "the simulation"

    def __init__(
        self, setup: Setup, model: Model | None = None, progress: Progress = no_progress
    ) -> None:
        if model:
            check_fits_tasks(model.meta.dims, model.meta.units)
            model.check_channels(setup.channels, "the simulated array")
        elif 0 < setup.assist < 1:
            raise InputError("partial assist needs a decoder; give --model, or use --assist 1")
        self.setup, self._model, self._progress = setup, model, progress
        self.task = find_task(setup.task)(setup.seed, by_hand=not (model or setup.assist))
        origin = {**setup.describe(), "model": model and model.id}
        self.info = RecordingInfo(
            channels=setup.channels, units=UNITS, simulated=True, origin=origin
        )

    def blocks(self) -> Iterator[Block]:
        setup = self.setup
        self.task = task = type(self.task)(setup.seed, self.task.by_hand)
        cortex = Cortex(setup.channels, setup.array, setup.seed, setup.conditions.day)
        faults = Faults(setup.conditions, setup.channels, setup.seed)
        array = FiredArray(cortex, faults, setup.channels)
        subject, log = Subject(setup.seed), FrameLog()
        decoding = None if task.by_hand else self._start_decoding()
        bin_ns = self._model.meta.bin_ns if self._model else _FRAME_NS
        start_ns = t_ns = 0
        cursor = 0j
        while len(task.trials) < setup.trials:
            frame = show_frame(task, subject, t_ns, bin_ns, cursor)
            assert frame.intent is not None
            array.expect(frame.intent.rows)
            log.add(t_ns, frame)
            t_ns += bin_ns
            if decoding:
                counts = array.counts(t_ns - bin_ns, t_ns, bin_ns)[0]
                cursor = complex(*decoding.step(counts, frame.signals["target"]))
            if t_ns - start_ns >= _BLOCK_NS or len(task.trials) == setup.trials:
                crossings, intent = array.take(t_ns)
                yield Block(start_ns, t_ns, crossings, [*log.take(), intent])
                self._progress("simulating", len(task.trials), setup.trials)
                start_ns = t_ns

    def run(self) -> dict[str, Any]:
        for _ in self.blocks():
            pass
        return self.result()

    def result(self) -> dict[str, Any]:
        control = "hand" if self.task.by_hand else "assist"
        control = self._model.meta.decoder if self._model else control
        return {"task": self.task.name, "control": control, **self.task.scores(), "simulated": True}

    def _start_decoding(self) -> Decoding:
        settings = OutputSettings(gain=self.setup.gain, assist=self.setup.assist, **TASK_OUTPUT)
        return Decoding(self._model or _FRAME_NS, settings, start=(0.0, 0.0))
