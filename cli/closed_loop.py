"""What the closed-loop commands share: options, the way to the daemon, and the display."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from spikeloop.core.errors import InputError, printable
from spikeloop.core.log import log
from .common import DaemonAddress, DisplaySite

if TYPE_CHECKING:
    from spikeloop.console.display.server import SubjectDisplay
    from spikeloop.lab.experiments.guidance import Guidance
    from spikeloop.lab.experiments.live import LiveRig
    from spikeloop.simulation.tasks import AnyTask

TASK_HELP = (
    "center-out, radial8, grid, keyboard, random-target, arm, cycling, speed-tracking or steering."
)

SubjectEndpoint = Annotated[
    str | None,
    typer.Option("--subject", help="Simulate the subject, through its simulator's endpoint."),
]

MOUSE = "mouse"


@contextmanager
def live_rig(daemon: DaemonAddress, subject: str | None) -> Iterator["LiveRig"]:
    import signal

    from spikeloop.lab.experiments.live import Interrupted, connect

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that settings are put back
    try:
        with connect(daemon.endpoint, subject, daemon.key) as rig:
            yield rig
    except Interrupted as error:
        typer.echo(f"error: {printable(str(error))}", err=True)
        raise typer.Exit(1) from None


@contextmanager
def served(
    rig: "LiveRig", site: DisplaySite, mouse: bool
) -> Iterator[tuple["SubjectDisplay", str]]:
    """The display, and its address. However the run ends, the subject is told."""
    from spikeloop.console.auth import Auth
    from spikeloop.console.display.server import SubjectDisplay
    from spikeloop.core.files import hide_from_others
    from spikeloop.lab.experiments.guidance import ENDINGS, Phase

    hide_from_others(sys.stderr.fileno())  # the address is logged
    guard = Auth(site.host, site.token, site.allow_host or (), keyed=rig.client.keyed)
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
    site: DisplaySite,
    mouse: bool = False,
    guidance: "Guidance | None" = None,
) -> Iterator[Any]:
    """Give the page, once its Start has been pressed, or else the terminal if there is one.

    `guidance` is for a run of one block.
    """
    if not (site.display or mouse):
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
