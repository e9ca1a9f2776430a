"""Options, and the way to the daemon, that the closed-loop commands share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from spikeloop.core.limits import MAX_CHANNELS, MAX_GRID_SIDE, MIN_GRID_SIDE
from spikeloop.protocol.names import CortexKind, Select
from .logs import printable

if TYPE_CHECKING:
    from spikeloop.lab.experiments.live import LiveRig

CURSOR_TASK_HELP = "center-out, radial8, grid, keyboard or random-target."
TASK_HELP = (
    "center-out, radial8, grid, keyboard, random-target, arm, cycling, speed-tracking or steering."
)

Trials = Annotated[int, typer.Option(min=1, max=100_000, help="Trials in a block.")]
Seed = Annotated[int, typer.Option(min=0, max=1 << 32, help="Seeds the targets and the noise.")]
Array = Annotated[
    int, typer.Option(min=0, max=1 << 32, help="Seeds the tuning; a model fits one array only.")
]
CORTEX_HELP = (
    "The simulated array: typical is like a real one, poor drifts more, stable less, ideal is easy."
)
ModelsCortex = Annotated[
    CortexKind | None, typer.Option(help=f"{CORTEX_HELP} Default: the model's, or else typical.")
]
ModelsArray = Annotated[
    int | None,
    typer.Option(min=0, max=1 << 32, help="Seeds the tuning. Default: the model's, or else 0."),
]
Guard = Annotated[bool, typer.Option(help="Guard against implausible input, as the daemon does.")]
Day = Annotated[
    int, typer.Option(min=0, max=3650, help="The simulated array drifts from day 0 to this one.")
]
DropTop = Annotated[
    int, typer.Option(min=0, help="Silence this many of the most informative electrodes.")
]
Channels = Annotated[
    int | None,
    typer.Option(
        min=1, max=MAX_CHANNELS, help="How many to simulate. Default: the model's, or else 96."
    ),
]
Assist = Annotated[
    float | None, typer.Option(min=0, max=1, help="From 0, none, to 1, fully automatic.")
]
Selection = Annotated[
    Select | None,
    typer.Option(help="How to select. cued dwells, but also asks for a click. Default: dwell."),
]
Dwell = Annotated[
    float | None,
    typer.Option(min=1, max=4000, help="The hold that selects. Default: the task's own."),
]
Text = Annotated[str | None, typer.Option(help="What to copy on the keyboard; '' to type freely.")]
GridKeys = Annotated[
    int | None,
    typer.Option(
        "--keys",
        min=MIN_GRID_SIDE,
        max=MAX_GRID_SIDE,
        help="Keys along a side of the grid's 24 cm. Default: 6.",
    ),
]
SpikeSize = Annotated[
    float | None,
    typer.Option(min=0, max=2000, help="A spike's depth in simulated voltage. Default: 130."),
]
SubjectEndpoint = Annotated[
    str | None,
    typer.Option("--subject", help="Simulate the subject, through its simulator's endpoint."),
]


@contextmanager
def live_rig(endpoint: str, subject: str | None, key: Path | None) -> Iterator["LiveRig"]:
    import signal

    from spikeloop.lab.experiments.live import Interrupted, connect

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that settings are put back
    try:
        with connect(endpoint, subject, key) as rig:
            yield rig
    except Interrupted as error:
        typer.echo(f"error: {printable(str(error))}", err=True)
        raise typer.Exit(1) from None
