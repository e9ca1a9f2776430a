"""What the closed-loop commands share: options, the way to the daemon, and the display."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS, MAX_GRID_SIDE, MIN_GRID_SIDE
from spikeloop.core.log import log
from spikeloop.protocol.names import CortexKind, Select
from .logs import printable

if TYPE_CHECKING:
    from spikeloop.console.display.server import SubjectDisplay
    from spikeloop.lab.experiments.guidance import Guidance
    from spikeloop.lab.experiments.live import LiveRig
    from spikeloop.simulation.tasks import AnyTask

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

DISPLAY_PORT = 8561
MOUSE = "mouse"

InBrowser = Annotated[
    bool, typer.Option("--display", help="Serve the subject's page, and wait for its Start.")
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


class DisplayOptions(NamedTuple):
    host: str = "127.0.0.1"
    port: int = DISPLAY_PORT
    token: str | None = None
    names: Sequence[str] | None = None


@contextmanager
def served(
    rig: "LiveRig", site: DisplayOptions, mouse: bool
) -> Iterator[tuple["SubjectDisplay", str]]:
    """The display, and its address. However the run ends, the subject is told."""
    from spikeloop.console.auth import Auth
    from spikeloop.console.display.server import SubjectDisplay
    from spikeloop.core.files import hide_from_others
    from spikeloop.lab.experiments.guidance import ENDINGS, Phase

    hide_from_others(sys.stderr.fileno())  # the address is logged
    guard = Auth(site.host, site.token, site.names or (), keyed=rig.client.keyed)
    display = SubjectDisplay(guard, rig.client.send_behavior, mouse)
    port = display.open(site.host, site.port)
    ending = Phase.FAILED
    with closing(display):
        try:
            yield display, guard.address(port)
            ending = Phase.DONE
        except KeyboardInterrupt:
            ending = Phase.STOPPED
            raise
        finally:
            if display.guidance.phase not in ENDINGS:
                display.tell(display.guidance.then(ending))


@contextmanager
def shown(
    rig: "LiveRig",
    site: DisplayOptions | None,
    mouse: bool = False,
    guidance: "Guidance | None" = None,
) -> Iterator[Any]:
    """The page, once its Start has been pressed; or with no `site`, the terminal if there is one.

    `guidance` is for a run of one block.
    """
    if site is None:
        from spikeloop.lab.experiments.terminal import terminal_display

        with terminal_display() as terminal:
            if terminal and guidance:
                terminal.tell(guidance)
            yield terminal
        return
    with served(rig, site, mouse) as (display, address):
        log.info("open the subject's display, and press Start", display=address)
        wait_for_start(display, guidance)
        yield display


def wait_for_start(display: "SubjectDisplay", guidance: "Guidance | None") -> None:
    """The instruction gets its time to be read, also on a page that starts by itself."""
    from spikeloop.lab.experiments.guidance import Phase

    if guidance:
        display.tell(guidance.then(Phase.READING))
    display.started.wait()
    if guidance:
        read_at_s = display.first_seen_s + guidance.instruction.reading_s
        time.sleep(max(read_at_s - time.monotonic(), 0))
        display.tell(guidance)


def check_mouse(task: "AnyTask") -> None:
    if task.name == "arm":
        raise InputError("a mouse has two dimensions and the arm four; choose another task")


def mouse_subject(task: "AnyTask", display: "SubjectDisplay") -> Callable[[int, int, str], Any]:
    from spikeloop.simulation.subjects.mouse import MouseRider, MouseSubject
    from spikeloop.simulation.tasks.track import Cycling

    return partial(MouseRider if isinstance(task, Cycling) else MouseSubject, lambda: display.mouse)
