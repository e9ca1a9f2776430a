"""`spikeloop demo`: the whole product on a simulated array."""

import signal
import socket
import sys
from contextlib import ExitStack, suppress
from enum import StrEnum
from functools import partial
from typing import Annotated, Any, Literal

import typer

from spikeloop.core.log import log
from spikeloop.protocol.names import TYPICAL, CortexKind
from spikeloop.simulation.options import CORTEX_HELP, TaskRules
from .closed_loop import check_mouse, live_rig, mouse_subject, served, wait_for_start
from .common import (
    CONSOLE_PORT,
    DISPLAY_PORT,
    DaemonAddress,
    DisplaySite,
    Json,
    check_seconds,
    progress_bars,
    show,
)

_HEADLESS_S = 20.0  # how long a headless run lasts by default
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGALRM)


class Task(StrEnum):
    GRID = "grid"
    KEYBOARD = "keyboard"
    ARM = "arm"
    CYCLING = "cycling"
    STEERING = "steering"


def demo(
    task: Annotated[
        Task, typer.Option(help="keyboard types with clicks; arm has four dimensions.")
    ] = Task.GRID,
    hand: Annotated[
        Literal["mouse"] | None, typer.Option(help="Drive the simulated cortex yourself.")
    ] = None,
    text: Annotated[str | None, typer.Option(help="What to copy on the keyboard.")] = None,
    channels: Annotated[
        int, typer.Option(min=32, max=1024, help="How many to simulate: 96 for each array.")
    ] = 192,
    cortex: Annotated[CortexKind, typer.Option(help=CORTEX_HELP)] = TYPICAL,
    seconds: Annotated[
        float | None,
        typer.Option(help=f"How long to play. Default: until Ctrl-C, or {_HEADLESS_S:g} headless."),
    ] = None,
    headless: Annotated[bool, typer.Option("--headless", help="Show no live summary.")] = False,
    port: Annotated[
        int | None,
        typer.Option(
            min=0, max=65535, help=f"The console's. Default: {CONSOLE_PORT}, or any free one."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Show the whole product on a simulated array: fit, daemon, task, console and display."""
    check_seconds(seconds)
    if seconds is None and headless:
        seconds = _HEADLESS_S
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.default_int_handler)
    with ExitStack() as cleanup:
        try:
            result = _run(
                cleanup, task, channels, cortex, seconds, headless, port, bool(hand), text
            )
        finally:
            _ignore_stop_signals()
    show(result, as_json)


def _run(
    cleanup: ExitStack,
    name: Task,
    channels: int,
    cortex: str,
    seconds: float | None,
    headless: bool,
    port: int | None,
    mouse: bool,
    text: str | None,
) -> dict[str, Any]:
    from threadpoolctl import threadpool_limits

    from spikeloop.lab.experiments.demo import (
        SCENARIOS,
        SEED,
        DemoRig,
        Visitor,
        calibrate,
        figures,
        live_summary,
    )
    from spikeloop.lab.experiments.guidance import Guidance, instruction_for
    from spikeloop.protocol.names import SUCCESS
    from spikeloop.simulation.tasks import new_task

    scenario = SCENARIOS[name]
    task = new_task(name, SEED, False, TaskRules(text=text), scenario.click)
    acquired = False
    if mouse:
        check_mouse(task)
    log.info("calibrating on a simulated array; a first run also compiles, for about half a minute")
    rig = DemoRig(cleanup, scenario.movement, scenario.bin_ms, channels, cortex)
    with progress_bars() as progress, threadpool_limits(1):  # the daemon needs the other core
        models, best_electrodes = calibrate(scenario, channels, cortex, progress)
        progress("starting the daemon", 0, 0)
        control = rig.wait_for_control()
    for model in reversed(models):  # the page lists the newest first
        model.save(rig.models / f"{model.meta.decoder}.model")
    console = rig.start_console(control, _if_free(CONSOLE_PORT) if port is None else port)
    site = DisplaySite(port=_if_free(DISPLAY_PORT) if port is None else 0)

    def show_frame(*scene: Any) -> None:
        nonlocal acquired
        display(*scene)
        if not acquired and task.trials and task.trials[-1].outcome == SUCCESS:
            acquired = True
            log.info("acquired the first target")

    with (
        live_rig(DaemonAddress(control), rig.subject) as live,
        served(live, site, mouse) as (display, page),
    ):
        live.client.load(models[0].file)
        messages = console.printed()
        if not (address := next(messages, {}).get("address")):
            raise console.failure()
        visitor = Visitor(messages, rig.subject, best_electrodes)
        with suppress(KeyboardInterrupt), ExitStack() as summary:
            log.info(
                "open the console in a browser", address=address, display=page, control=control
            )
            if seconds is not None:
                signal.setitimer(signal.ITIMER_REAL, max(seconds, 0.001))
            guidance = Guidance(instruction=instruction_for(task))
            # The console shows no keys, and takes no mouse.
            if mouse or (name is Task.KEYBOARD and not headless):
                log.info("open the subject's display, and press Start", display=page)
                wait_for_start(display, guidance)
            else:
                display.tell(guidance)
            if not headless:
                pages = {"console": address, "display": page}
                summary.enter_context(live_summary(control, pages, task))
            summary.callback(_ignore_stop_signals)
            simulated = partial(scenario.subject, visitor) if scenario.subject else None
            subject = mouse_subject(task, display) if mouse else simulated
            live.run(task, sys.maxsize, seed=SEED, display=show_frame, make_subject=subject)
        return figures(live.client.status(), task) | display.timeline.figures()


def _ignore_stop_signals() -> None:
    """Ignore further signals, so that a second Ctrl-C does not cut the cleanup short."""
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _if_free(port: int) -> int:
    with suppress(OSError), socket.create_server(("127.0.0.1", port)):
        return port
    return 0
