"""Options, and the way to the daemon, that the closed-loop commands share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from spikeloop.core.limits import MAX_CHANNELS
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
CORTEX_HELP = "The simulated array: as hard as a real one, less stable than that, or kind."
ModelsCortex = Annotated[
    CortexKind | None, typer.Option(help=f"{CORTEX_HELP} Default: the model's, or else ideal.")
]
Day = Annotated[
    int, typer.Option(min=0, max=3650, help="The simulated array drifts from day 0 to this one.")
]
DropTop = Annotated[
    int, typer.Option(min=0, help="Silence this many of the most informative electrodes.")
]
Channels = Annotated[
    int | None, typer.Option(min=1, max=MAX_CHANNELS, help="Default: the model's, or else 96.")
]
Assist = Annotated[
    float | None, typer.Option(min=0, max=1, help="From 0, none, to 1, fully automatic.")
]
Selection = Annotated[
    Select | None,
    typer.Option(help="cued: dwell selects, and the subject is asked to click. Default: dwell."),
]
Dwell = Annotated[float | None, typer.Option(min=1, max=4000, help="Default: the task's own.")]
Text = Annotated[str | None, typer.Option(help="What to copy on the keyboard; '' to type freely.")]
SpikeSize = Annotated[
    float | None, typer.Option(min=0, max=2000, help="Of simulated voltage; 130 by default.")
]
SubjectEndpoint = Annotated[
    str | None,
    typer.Option("--subject", help="Simulate the subject: the `subject` of its simulator."),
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
