import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .common import Json, check_seconds, progress_bars, show

if TYPE_CHECKING:
    from rich.panel import Panel

    from ..protocol.client import Command

_COLUMNS, _ROWS, _HALF_WIDTH_CM = 45, 17, 15.0


def demo(
    channels: Annotated[int, typer.Option(min=8, max=1024, help="Size of the array.")] = 96,
    seconds: Annotated[float, typer.Option(help="How long to decode.")] = 10,
    headless: Annotated[bool, typer.Option("--headless", help="Print only the result.")] = False,
    as_json: Json = False,
) -> None:
    """Calibrate on a simulated array, run the daemon, and show what a client receives."""
    check_seconds(seconds)
    from rich.console import Console
    from rich.live import Live

    from ..lab.demo import calibrate, run_demo

    console = Console(stderr=True, quiet=headless)
    console.print(f"Simulating {channels} channels of reaching and fitting a decoder to them.")
    console.print("The first run also compiles the kernels, which takes about half a minute.")
    with progress_bars() as progress:
        model = calibrate(channels, progress)
    console.print("Starting the daemon. A client in this process receives its commands.")
    with tempfile.TemporaryDirectory() as directory, Live(console=console, transient=True) as live:
        result = run_demo(model, Path(directory), seconds, lambda c: live.update(_picture(c)))
    show(result, as_json)


def _picture(command: "Command") -> "Panel":
    from rich.panel import Panel

    x, y = (min(max(value / _HALF_WIDTH_CM, -1), 1) for value in command.pos)
    rows = [" " * _COLUMNS] * _ROWS
    column, row = round((x + 1) / 2 * (_COLUMNS - 1)), round((1 - y) / 2 * (_ROWS - 1))
    rows[row] = (" " * column + "●").ljust(_COLUMNS)
    vx, vy = command.vel
    return Panel.fit(
        "\n".join(rows),
        title=f"decoded cursor, command {command.seq}",
        subtitle=f"{vx:+6.1f} {vy:+6.1f} cm/s, {command.age_s * 1e6:5.0f} µs old",
    )
