"""A plain view of a live task, for a terminal."""

import cmath
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live
from rich.panel import Panel
from rich.text import Text

from spikeloop.decoders.cycling.states import NAMES
from spikeloop.protocol.client import Command
from spikeloop.protocol.names import SUCCESS
from spikeloop.simulation.tasks import AnyTask
from spikeloop.simulation.tasks.arm import Arm
from spikeloop.simulation.tasks.cursor import SCREEN_HIGH, SCREEN_LOW, WINDOW_CM, CursorTask
from spikeloop.simulation.tasks.keyboard import DELETE, Keyboard
from spikeloop.simulation.tasks.screens import Frame
from spikeloop.simulation.tasks.steering import Steering
from spikeloop.simulation.tasks.track import WINDOW_CYCLES, Cycling
from .live import Display

_COLUMNS, _ROWS = 54, 20  # characters are about twice as tall as wide
_COLUMNS_PER_CYCLE = 3
_REDRAW_S = 0.04


def draw(task: CursorTask | Arm, cursor: complex) -> Panel:
    """Of the arm, the view from the front."""
    target = complex(*task.target[:2]) if isinstance(task, Arm) else task.target
    cells = [[" "] * _COLUMNS for _ in range(_ROWS)]
    reach = 0.4 * WINDOW_CM * (1 + 1j)
    if not cmath.isnan(target):
        (bottom, left), (top, right) = _cell(target - reach), _cell(target + reach)
        mark = "#" if isinstance(task, CursorTask) and task.asks_for_click else "."
        for row in range(top, bottom + 1):
            cells[row][left : right + 1] = mark * (right + 1 - left)
    for place, letter in task.keys.items() if isinstance(task, Keyboard) else ():
        row, column = _cell(place)
        cells[row][column] = {DELETE: "<", " ": "_"}.get(letter, letter)
    row, column = _cell(cursor)
    cells[row][column] = "O"
    lines = [*map("".join, cells)]
    if isinstance(task, Keyboard):
        first = max(len(task.typed) - _COLUMNS // 2, 0)
        lines += [text[first : first + _COLUMNS] for text in (task.prompt, task.typed)]
    return _panel(task, "\n".join(lines))


def _cell(point: complex) -> tuple[int, int]:
    (left, bottom), (right, top) = SCREEN_LOW, SCREEN_HIGH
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
    return Panel.fit(Text(text), title=f"{task.name}: {good} of {len(task.trials)} acquired")


@contextmanager
def terminal_display() -> Iterator[Display]:
    """Draws on stderr if that is a terminal."""
    console, drawn_at = Console(stderr=True), 0.0
    if not console.is_terminal:
        yield lambda *scene: None
        return
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:

        def display(task: AnyTask, frame: Frame, command: Command) -> None:
            nonlocal drawn_at
            if time.monotonic() - drawn_at < _REDRAW_S:
                return
            drawn_at = time.monotonic()
            if isinstance(task, Cycling):
                live.update(draw_track(task, command), refresh=True)
            else:
                live.update(draw(task, complex(*frame.signals["cursor"][:2])), refresh=True)

        yield display
