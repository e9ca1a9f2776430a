"""What the subject is told, and a plain view of a live task for a terminal."""

import cmath
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from enum import StrEnum
from typing import NamedTuple, Protocol

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.text import Text

from spikeloop.decoders.cycling.options import NAMES
from spikeloop.protocol.client import Command
from spikeloop.protocol.names import CLICK, CUED, SUCCESS, TIMEOUT, WRONG
from spikeloop.simulation.tasks import AnyTask, Frame
from spikeloop.simulation.tasks.cursor import SCREEN_HIGH, SCREEN_LOW, WINDOW_CM, Arm, CursorTask
from spikeloop.simulation.tasks.keyboard import DELETE, Keyboard
from spikeloop.simulation.tasks.track import (
    BROKE_HOLD,
    FALSE_START,
    OFF_ROAD,
    OVERSHOOT,
    WINDOW_CYCLES,
    Cycling,
    SpeedTracking,
    Steering,
)

_WORDS_PER_S = 4.0  # silent reading, by an adult

# Characters are about twice as tall as wide, and all must fit in 24 lines.
_COLUMNS = 48
_ROWS = 17
_COLUMNS_PER_CYCLE = 3  # of the pedal, along the track
_REDRAW_S = 0.04  # the least time between redraws during a trial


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
    """What the subject is told now. `progress` is the share done before and after `trials`."""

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
        """Choose the instruction to show just now."""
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
        """Show `guidance` until the next call. `READING` or `RUNNING` begins a new block."""


def instruction_for(task: AnyTask, assist: float = 0.0) -> Instruction:
    if isinstance(task, Cycling):
        return _track_instruction(task)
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


def _track_instruction(task: Cycling) -> Instruction:
    if isinstance(task, Steering):
        return Instruction("Pedal and steer", "Stay on the road, and stop on green.")
    if isinstance(task, SpeedTracking):
        return Instruction("Pedal", "Speed up if green draws away. Stop on it when it stops.")
    return Instruction("Pedal", "Wait for green, and stop on it.")


def _is_resting(task: AnyTask | None) -> bool:
    types_freely = isinstance(task, Keyboard) and not task.prompt
    return isinstance(task, CursorTask) and cmath.isnan(task.target) and not types_freely


def draw(task: CursorTask | Arm, cursor: complex, with_target: bool = True) -> Panel:
    """Draw a cursor task, or the arm from the front."""
    target = complex(*task.target[:2]) if isinstance(task, Arm) else task.target
    if isinstance(task, Keyboard) and task.opens_at is not None:
        target = task.opens_at
    cells = [[" "] * _COLUMNS for _ in range(_ROWS)]
    reach = 0.4 * (WINDOW_CM if isinstance(task, Arm) else task.window_cm) * (1 + 1j)
    if with_target and not cmath.isnan(target):
        bottom, left = _cell(target - reach)
        top, right = _cell(target + reach)
        mark = "#" if isinstance(task, CursorTask) and task.asks_for_click else "."
        for row in range(top, bottom + 1):
            cells[row][left : right + 1] = mark * (right + 1 - left)
        if right - left < 2:  # or the cursor would hide it
            cells[top][left - 1], cells[top][right + 1] = "[]"
    if isinstance(task, Keyboard):
        for place, letter in task.keys.items():
            row, column = _cell(place)
            cells[row][column] = {DELETE: "<", " ": "_"}.get(letter, letter)
    row, column = _cell(cursor)
    # A character is larger than a small key, so its place cannot say whether the cursor is on it.
    cells[row][column] = "@" if isinstance(task, CursorTask) and task.under == target else "O"
    lines = [*map("".join, cells)]
    if isinstance(task, Keyboard):
        first = max(len(task.typed) - _COLUMNS // 2, 0)
        lines += [text[first : first + _COLUMNS] for text in (task.prompt, task.typed)]
    return _panel(task, "\n".join(lines))


def _cell(point: complex) -> tuple[int, int]:
    left, bottom = SCREEN_LOW
    right, top = SCREEN_HIGH
    row = int((top - point.imag) / (top - bottom) * _ROWS)
    column = int((point.real - left) / (right - left) * _COLUMNS)
    return min(max(row, 0), _ROWS - 1), min(max(column, 0), _COLUMNS - 1)


def draw_track(task: Cycling, command: Command) -> Panel:
    """Draw the track, which scrolls past the subject in the middle."""
    cells = []
    for column in range(-_COLUMNS // 2, _COLUMNS // 2 + 1):
        here = task.position + column / _COLUMNS_PER_CYCLE
        mark = "." if math.floor(here * _COLUMNS_PER_CYCLE) % _COLUMNS_PER_CYCLE == 0 else " "
        cells.append("=" if abs(here - task.target) <= WINDOW_CYCLES else mark)
    cells[len(cells) // 2] = "O"
    line = f"{task.position:8.2f} cycles {task.velocity:+6.2f} Hz"
    if not math.isnan(task.instructed_hz):
        line += f", asked {task.direction * task.instructed_hz:+.2f}"
    if isinstance(task, Steering):
        line += f", {task.aside:+.2f} left of centre"
    if not task.by_hand and command.state in range(len(NAMES)):
        line += f"  {NAMES[command.state]}"
    return _panel(task, f"{''.join(cells)}\n{line}")


def _panel(task: AnyTask, text: str) -> Panel:
    acquired = sum(trial.outcome == SUCCESS for trial in task.trials)
    title = f"{task.name}: {acquired} of {len(task.trials)} acquired"
    failure = OUTCOME_WORDS.get(task.trials[-1].outcome) if task.trials else None
    return Panel.fit(Text(text), title=title, subtitle=failure)


class TerminalDisplay:
    def __init__(self, live: Live) -> None:
        self._live = live
        self._guidance = Guidance()
        self._task: AnyTask | None = None
        self._drawn_at = 0.0
        self._scene: RenderableType = ""

    def __call__(self, task: AnyTask, frame: Frame, command: Command) -> None:
        self._task = task
        is_live = self._guidance.is_live(task)
        if is_live and time.monotonic() - self._drawn_at < _REDRAW_S:
            return
        self._drawn_at = time.monotonic()
        if isinstance(task, Cycling):
            self._scene = draw_track(task, command)
        else:
            self._scene = draw(task, complex(*frame.signals["cursor"][:2]), is_live)
        self._refresh()

    def tell(self, guidance: Guidance) -> None:
        self._guidance = guidance
        if guidance.phase in (Phase.READING, Phase.RUNNING):
            self._task = None
        if guidance.phase is Phase.READING:
            self._scene = ""
        self._refresh()

    def _refresh(self) -> None:
        guidance = self._guidance
        task = self._task
        title, text, note = guidance.words(task)
        status = WAIT if guidance.phase is Phase.FITTING else guidance.cue(task) or note
        rows: list[RenderableType] = [Text.assemble((title, "bold"), "  ", text)]
        if (share := guidance.share_done(task)) is not None:
            filled = round(share * (_COLUMNS - 1))
            rows.append(Text(f"{'=' * filled:.<{_COLUMNS - 1}} {share:4.0%}"))
        self._live.update(Group(*rows, Text(status, "bold yellow"), self._scene), refresh=True)


@contextmanager
def terminal_display() -> Iterator[TerminalDisplay | None]:
    """Open a display on stderr, or give None if that is not a terminal."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield None
        return
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        yield TerminalDisplay(live)
