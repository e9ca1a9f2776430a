"""A plain view of a live task, for a terminal."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live
from rich.panel import Panel
from rich.text import Text

from ..tasks.cursor import SCREEN_HIGH, SCREEN_LOW, WINDOW_CM, CursorTask
from ..tasks.metrics import successes
from .live import Display

_COLUMNS, _ROWS = 54, 20  # characters are about twice as tall as wide
_REDRAW_S = 0.04


def draw(task: CursorTask, cursor: complex) -> Panel:
    cells = [[" "] * _COLUMNS for _ in range(_ROWS)]
    reach = 0.4 * WINDOW_CM * (1 + 1j)
    (bottom, left), (top, right) = _cell(task.target - reach), _cell(task.target + reach)
    for row in range(top, bottom + 1):
        cells[row][left : right + 1] = "." * (right + 1 - left)
    row, column = _cell(cursor)
    cells[row][column] = "O"
    title = f"{task.name}: {len(successes(task.trials))} of {len(task.trials)} acquired"
    return Panel.fit(Text("\n".join(map("".join, cells))), title=title)


def _cell(point: complex) -> tuple[int, int]:
    (left, bottom), (right, top) = SCREEN_LOW, SCREEN_HIGH
    row = int((top - point.imag) / (top - bottom) * _ROWS)
    column = int((point.real - left) / (right - left) * _COLUMNS)
    return min(max(row, 0), _ROWS - 1), min(max(column, 0), _COLUMNS - 1)


@contextmanager
def terminal_display() -> Iterator[Display]:
    """Draws on stderr if that is a terminal."""
    console, drawn_at = Console(stderr=True), 0.0
    if not console.is_terminal:
        yield lambda task, cursor: None
        return
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:

        def display(task: CursorTask, cursor: complex) -> None:
            nonlocal drawn_at
            if time.monotonic() - drawn_at >= _REDRAW_S:
                drawn_at = time.monotonic()
                live.update(draw(task, cursor), refresh=True)

        yield display
