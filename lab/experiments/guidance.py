"""What the subject is told: the instruction, how far along they are, and when it has ended."""

import cmath
from enum import StrEnum
from typing import NamedTuple, Protocol

from spikeloop.protocol.client import Command
from spikeloop.protocol.names import CLICK, CUED, TIMEOUT, WRONG
from spikeloop.simulation.tasks import AnyTask
from spikeloop.simulation.tasks.cursor import Arm, CursorTask
from spikeloop.simulation.tasks.keyboard import Keyboard
from spikeloop.simulation.tasks.screens import Frame
from spikeloop.simulation.tasks.track import (
    BROKE_HOLD,
    FALSE_START,
    OFF_ROAD,
    OVERSHOOT,
    Cycling,
    SpeedTracking,
    Steering,
)

_WORDS_PER_S = 4.0  # silent reading, by an adult


class Phase(StrEnum):
    READING = "reading"  # a new instruction, before its first trial
    RUNNING = "running"
    FITTING = "fitting"
    DONE = "done"
    FAILED = "failed"
    STOPPED = "stopped"  # by the operator


class Instruction(NamedTuple):
    title: str = ""
    text: str = ""
    note: str = ""  # shown only while the instruction is announced

    @property
    def reading_s(self) -> float:
        return len(" ".join(self).split()) / _WORDS_PER_S


REST = Instruction("Rest", "Do not try to move.")
LOCKED = Instruction("The keys are locked", "To type, hold the cursor on each square in turn.")
CLICK_CUE = "Click"
WAIT = "One moment…"
OUTCOME_WORDS = {
    WRONG: "Wrong key",
    TIMEOUT: "Out of time",
    FALSE_START: "Too early",
    OVERSHOOT: "Too far",
    BROKE_HOLD: "Stay still for longer",
    OFF_ROAD: "Off the road",
}
ENDINGS = {
    Phase.DONE: Instruction("Done", "You can rest now."),
    Phase.FAILED: Instruction("That did not work", "It is not your fault. You can rest now."),
    Phase.STOPPED: Instruction("Stopped", "You can rest now."),
}


class Guidance(NamedTuple):
    """`progress` is the share of the whole that is done before and after these `trials`."""

    phase: Phase = Phase.RUNNING
    instruction: Instruction = Instruction()
    trials: int | None = None
    progress: tuple[float, float] | None = None

    def then(self, phase: Phase) -> "Guidance":
        return self._replace(phase=phase)

    def is_live(self, task: AnyTask | None) -> bool:
        """Whether a trial is under way. A task has a next target even after its last trial."""
        if task is None or self.phase is not Phase.RUNNING:
            return False
        return self.trials is None or len(task.trials) < self.trials

    def share_done(self, task: AnyTask | None) -> float | None:
        if self.progress is None:
            return None
        if self.phase is Phase.DONE:
            return 1.0
        start, end = self.progress
        if task is None or not self.trials:
            return start
        return start + (end - start) * len(task.trials) / self.trials

    def words(self, task: AnyTask | None) -> Instruction:
        """What to do just now."""
        if self.phase in ENDINGS:
            return ENDINGS[self.phase]
        if self.phase is Phase.READING:
            return self.instruction
        if self.is_live(task) and _is_resting(task):
            return REST
        if isinstance(task, Keyboard) and task.opens_at is not None:
            return LOCKED
        return self.instruction._replace(note="")

    def cue(self, task: AnyTask | None) -> str:
        asks = isinstance(task, CursorTask) and task.asks_for_click
        return CLICK_CUE if asks and self.is_live(task) else ""


class Display(Protocol):
    """The subject's page, or the terminal."""

    def __call__(self, task: AnyTask, frame: Frame, command: Command) -> None: ...

    def tell(self, guidance: Guidance) -> None:
        """It holds until the next. With `READING` or `RUNNING`, a new block begins."""


def instruction_for(task: AnyTask, assist: float = 0.0) -> Instruction:
    if isinstance(task, Cycling):
        return _on_a_road(task)
    cued = isinstance(task, CursorTask) and task.select == CUED
    note = f"Click only while you see “{CLICK_CUE}”." if cued else ""
    if assist >= 1:
        return Instruction("Watch and try", "Try to move your hand along with the cursor.", note)
    title = "Steer, with help" if assist else "Steer by yourself"
    return Instruction(title, _goal_of(task), note)


def _goal_of(task: CursorTask | Arm) -> str:
    if isinstance(task, Arm):
        return "Hold the hand and the grip on green."
    how = "Click" if task.select == CLICK else "Hold the cursor"
    if isinstance(task, Keyboard):
        return f"{how} on a key to type it."
    return f"{how} on the target."


def _on_a_road(task: Cycling) -> Instruction:
    if isinstance(task, Steering):
        return Instruction("Pedal and steer", "Stay on the road, and stop on green.")
    if isinstance(task, SpeedTracking):
        return Instruction("Pedal", "Speed up if green draws away. Stop on it when it stops.")
    return Instruction("Pedal", "Wait for green, and stop on it.")


def _is_resting(task: AnyTask | None) -> bool:
    types_freely = isinstance(task, Keyboard) and not task.prompt
    return isinstance(task, CursorTask) and cmath.isnan(task.target) and not types_freely
