"""A plain view of a live task, for a terminal."""

import cmath
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.panel import Panel
from rich.text import Text

from spikeloop.decoders.cycling.states import NAMES
from spikeloop.protocol.client import Command
from spikeloop.protocol.names import SUCCESS
from spikeloop.simulation.tasks import AnyTask
from spikeloop.simulation.tasks.cursor import SCREEN_HIGH, SCREEN_LOW, WINDOW_CM, Arm, CursorTask
from spikeloop.simulation.tasks.keyboard import DELETE, Keyboard
from spikeloop.simulation.tasks.screens import Frame
from spikeloop.simulation.tasks.track import WINDOW_CYCLES, Cycling, Steering
from .guidance import OUTCOME_WORDS, WAIT, Guidance, Phase

# Characters are about twice as tall as wide, and all must fit in 24 lines.
_COLUMNS = 48
_ROWS = 17
_COLUMNS_PER_CYCLE = 3
_REDRAW_S = 0.04


def draw(task: CursorTask | Arm, cursor: complex, with_target: bool = True) -> Panel:
    """Of the arm, the view from the front."""
    target = complex(*task.target[:2]) if isinstance(task, Arm) else task.target
    if isinstance(task, Keyboard) and task.opens_at is not None:
        target = task.opens_at
    cells = [[" "] * _COLUMNS for _ in range(_ROWS)]
    reach = 0.4 * (WINDOW_CM if isinstance(task, Arm) else task.window_cm) * (1 + 1j)
    if with_target and not cmath.isnan(target):
        (bottom, left) = _cell(target - reach)
        (top, right) = _cell(target + reach)
        mark = "#" if isinstance(task, CursorTask) and task.asks_for_click else "."
        for row in range(top, bottom + 1):
            cells[row][left : right + 1] = mark * (right + 1 - left)
        if right - left < 2:  # or the cursor would hide it
            cells[top][left - 1], cells[top][right + 1] = "[]"
    for place, letter in task.keys.items() if isinstance(task, Keyboard) else ():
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
    (left, bottom) = SCREEN_LOW
    (right, top) = SCREEN_HIGH
    row = int((top - point.imag) / (top - bottom) * _ROWS)
    column = int((point.real - left) / (right - left) * _COLUMNS)
    return min(max(row, 0), _ROWS - 1), min(max(column, 0), _COLUMNS - 1)


def draw_track(task: Cycling, command: Command) -> Panel:
    """The track scrolls past the subject, who stays in the middle."""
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
    good = sum(trial.outcome == SUCCESS for trial in task.trials)
    title = f"{task.name}: {good} of {len(task.trials)} acquired"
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
    """Draws on stderr if that is a terminal."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield None
        return
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        yield TerminalDisplay(live)
