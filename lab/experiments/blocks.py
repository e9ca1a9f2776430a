"""Running a block of trials with a model, live or simulated. Calibration and comparisons use it."""

import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Protocol, Self, cast

from spikeloop.core.errors import InputError
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.client import Refused
from spikeloop.protocol.names import AUTO, CUED, DWELL, OFF, TYPICAL, Features, Select
from spikeloop.protocol.recording import Recording
from spikeloop.protocol.session.reader import Session, session_with
from spikeloop.simulation.cortex.electrodes import Conditions
from spikeloop.simulation.options import TaskRules
from spikeloop.simulation.tasks import find_cursor_task
from spikeloop.simulation.tasks.cursor import CursorTask
from ..analysis.training_set import features_for
from .guidance import Display, Guidance, Phase, instruction_for
from .live import LiveRig
from .simulation import Setup, Simulation, end_to_end


class TrialBlock(NamedTuple):
    task: str
    trials: int
    seed: int
    assist: float = 0.0
    adapt: str | None = None  # None leaves it as it is
    select: Select = DWELL
    progress: tuple[float, float] | None = None  # the share of the whole at its start and its end
    keys: int | None = None  # along a side of the grid


class Runner(Protocol):
    channels: int
    simulated: bool

    def load(self, model: Model) -> None:
        """Let this model steer from now on."""

    def start_recording(self, features: Features | None) -> None:
        """Keep the blocks that follow, for a fit on these features."""

    def run(self, block: TrialBlock) -> CursorTask: ...

    def tell(self, phase: Phase) -> None:
        """Tell the subject, after a block, of `FITTING`, `DONE` or `FAILED`."""

    def rollback_on_failure(self) -> AbstractContextManager[None]:
        """Open a context that, on failure, undoes any load of a model within it."""

    def recorded(self, first: int) -> tuple[Sequence[Recording], Sequence[str]]:
        """Return the recordings of the kept blocks from `first` on, and any names of theirs."""


class LiveRunner:
    """Runs blocks against the daemon. Each that is kept is a named block of its session."""

    def __init__(self, rig: LiveRig, display: Display | None = None) -> None:
        self.channels: int = rig.client.status()["channels"]
        self.simulated = rig.simulated
        self._rig = rig
        self._display = display
        self._guidance = Guidance()
        self._prefix: str | None = None
        self._names: list[str] = []
        self._parts: list[Path] = []

    def load(self, model: Model) -> None:
        self._rig.client.load(model.file)

    def start_recording(self, features: Features | None) -> None:
        status = self._rig.client.status()
        part = Path((status["recorder"] or {}).get("path") or "")
        if not part.is_file():
            raise InputError(
                "the daemon's session cannot be read from here; enable [record], and calibrate on "
                "the daemon's machine as a user who may read its sessions"
            )
        features_for([Session(part)], features)
        self._parts = [part]
        self._prefix = f"calibrate-{status['bins']}"  # unique within the session

    def run(self, block: TrialBlock) -> CursorTask:
        name = self._prefix and f"{self._prefix}-{len(self._names)}"
        rules = TaskRules(None if block.select == DWELL else block.select, keys=block.keys)
        task = find_cursor_task(block.task)(block.seed, **rules.chosen())
        self._introduce(block, task)
        self._rig.run(
            task,
            block.trials,
            seed=block.seed,
            assist=block.assist,
            adapt=block.adapt,
            block=name,
            display=self._display,
        )
        if name:
            self._names.append(name)
            self._parts.append(Path(self._rig.client.status()["recorder"]["path"]))
        return task

    @contextmanager
    def rollback_on_failure(self) -> Iterator[None]:
        client = self._rig.client
        before = client.model_file() if client.status()["model"] else None
        try:
            yield
        except BaseException:
            with suppress(TimeoutError, Refused):
                if before:
                    client.load(before)
                else:
                    client.unload()
            raise

    def recorded(self, first: int) -> tuple[Sequence[Recording], Sequence[str]]:
        return [session_with(self._names, self._parts)], self._names[first:]

    def tell(self, phase: Phase) -> None:
        if self._display:
            self._display.tell(self._guidance.then(phase))

    def _introduce(self, block: TrialBlock, task: CursorTask) -> None:
        """Tell the subject of the block, and allow time to read an instruction that is new."""
        instruction = instruction_for(task, block.assist)
        is_new = instruction != self._guidance.instruction
        self._guidance = Guidance(Phase.RUNNING, instruction, block.trials, block.progress)
        if is_new and self._display:
            self.tell(Phase.READING)
            time.sleep(instruction.reading_s)
        self.tell(Phase.RUNNING)


class SimulatedRunner:
    """Runs blocks faster than real time, on the array and with the conditions of `setup`."""

    simulated = True

    def __init__(self, setup: Setup) -> None:
        self.channels = setup.channels
        self._setup = setup
        self._model: Model | None = None
        self._kept: list[Recording] | None = None

    @classmethod
    def on(cls, channels: int, array: int = 0, cortex: str = TYPICAL, day: int = 0) -> Self:
        return cls(Setup("", 0, channels, array, conditions=Conditions(day=day), cortex=cortex))

    def load(self, model: Model) -> None:
        self._model = model

    def start_recording(self, features: Features | None) -> None:
        self._kept = []
        if features:  # any choice of features goes through voltage
            self._setup = replace(self._setup, signal="raw")

    def run(self, block: TrialBlock) -> CursorTask:
        setup = replace(
            self._setup,
            task=block.task,
            trials=block.trials,
            seed=block.seed,
            assist=block.assist,
            adapt=block.adapt or (AUTO if self._model else OFF),
            rules=TaskRules(CUED if block.select == CUED else None, keys=block.keys),
        )
        simulation = Simulation(setup, self._model)
        if self._kept is None:
            simulation.run()
        else:
            self._kept.append(simulation.recorded())
        return cast(CursorTask, simulation.task)

    def rollback_on_failure(self) -> AbstractContextManager[None]:
        return nullcontext()

    def recorded(self, first: int) -> tuple[Sequence[Recording], Sequence[str]]:
        return [end_to_end((self._kept or [])[first:])], ()

    def tell(self, phase: Phase) -> None:
        pass
