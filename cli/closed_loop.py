"""The commands that close the loop: `simulate`, `task`, `calibrate` and `compare`."""

import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from spikeloop.core.errors import InputError, printable
from spikeloop.core.log import log
from spikeloop.lab.options import (
    CalibrateOptions,
    ComparisonDesign,
    ConditionOptions,
    RehearsalOptions,
    SimulateOptions,
)
from spikeloop.simulation.options import MAX_SEED, TaskRules
from .common import DaemonAddress, DisplaySite, Force, Json, Results, progress_bars, show
from .flags import with_flags

if TYPE_CHECKING:
    from spikeloop.console.display.server import SubjectDisplay
    from spikeloop.lab.experiments.calibration import Stage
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

_TRIALS = 100
_TRIALS_HELP = f"How many to run. Default: {_TRIALS}, or until Ctrl-C when typing freely."
_HAND_HELP = (
    "The simulated hand steers. With `--hand mouse`, your mouse drives the simulated cortex."
)


@contextmanager
def live_rig(daemon: DaemonAddress, subject: str | None) -> Iterator["LiveRig"]:
    """Connect to the daemon. An interrupted run prints its error, and exits with 1."""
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
    """Serve the display, and yield it with its address. The subject is told how the run ends."""
    from spikeloop.console.auth import Auth
    from spikeloop.console.display.server import SubjectDisplay
    from spikeloop.core.files import hide_from_others
    from spikeloop.lab.experiments.guidance import ENDINGS, Phase

    hide_from_others(sys.stderr.fileno())  # the address is logged
    auth = Auth(site.host, site.token, site.allow_host or (), keyed=rig.client.keyed)
    display = SubjectDisplay(auth, rig.client.send_behavior, mouse)
    port = display.open(site.host, site.port)
    ending = Phase.FAILED
    with closing(display):
        try:
            yield display, auth.address(port)
            ending = Phase.DONE
        except KeyboardInterrupt:
            ending = Phase.STOPPED
            raise
        finally:
            if display.guidance.phase not in ENDINGS:
                display.tell(display.guidance.then(ending))


@contextmanager
def shown(
    rig: "LiveRig", site: DisplaySite, mouse: bool = False, guidance: "Guidance | None" = None
) -> Iterator[Any]:
    """Yield the page, once its Start has been pressed, or else the terminal if there is one.

    `guidance` is for a run of one block.
    """
    if not (site.display or mouse):
        from spikeloop.lab.experiments.guidance import terminal_display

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
    """Wait for Start, and for the instruction to be read, even if the page starts by itself."""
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


@with_flags
def simulate(
    task: Annotated[str, typer.Option(help=TASK_HELP)],
    model: Annotated[Path | None, typer.Option(help="Without one, the hand steers.")] = None,
    *,
    options: SimulateOptions,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="Write a session.")] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run a task with a simulated subject, faster than real time."""
    from spikeloop import api

    loaded = api.load_model(model) if model else None
    with progress_bars() as bars:
        started = time.monotonic()
        result = api.simulate(
            task, loaded, **vars(options), output=output, overwrite=force, progress=bars
        )
    speed = None if options.days else round(result.duration_s / (time.monotonic() - started), 1)
    scores = result.scores
    if options.days and not as_json:
        scores = {f"day {each.pop('day')}": each for each in scores.pop("days")} | scores
    show({**scores, "times_real_time": speed, "path": output and str(output)}, as_json)


@with_flags
def task(
    name: Annotated[str, typer.Argument(metavar="TASK", help=TASK_HELP)],
    # `--hand` is a flag, so the word after it arrives as an argument.
    whose: Annotated[str | None, typer.Argument(hidden=True, metavar="[mouse]")] = None,
    trials: Annotated[int | None, typer.Option(min=1, max=100_000, help=_TRIALS_HELP)] = None,
    assist: Annotated[
        float | None, typer.Option(min=0, max=1, help="From 0, none, to 1, fully automatic.")
    ] = None,
    hand: Annotated[bool, typer.Option("--hand", help=_HAND_HELP)] = False,
    *,
    rules: TaskRules,
    block: Annotated[str | None, typer.Option(help="Name this block, for `fit --block`.")] = None,
    seed: Annotated[int, typer.Option(min=0, max=MAX_SEED, help="Seeds the targets.")] = 0,
    subject: SubjectEndpoint = None,
    site: DisplaySite,
    daemon: DaemonAddress,
    as_json: Json = False,
) -> None:
    """Run a task as a client of the daemon. It starts the output, or waits if you paused it."""
    from spikeloop.lab.experiments.guidance import Guidance, Phase, instruction_for
    from spikeloop.simulation.tasks import new_task, results_of, screen_of

    if name == MOUSE and whose:
        name, whose = whose, name
    if whose and not (hand and whose == MOUSE):
        raise InputError(
            f"{whose!r} is one word too many; give one task, and --hand or --hand mouse"
        )
    mouse = bool(whose)
    by_hand = hand and not whose
    if by_hand and assist:
        raise InputError("the hand cannot be assisted; drop --hand or --assist")
    running = new_task(name, seed, by_hand, rules, has_click=True)  # to refuse before connecting
    screen_of(running).check_assist(assist)
    if mouse:
        check_mouse(running)
        if not subject:
            raise InputError("--hand mouse drives a simulated cortex; give its --subject")
    types_freely = rules.text == ""
    if trials is None and not types_freely:
        trials = _TRIALS
    with live_rig(daemon, subject) as rig:
        running = new_task(name, seed, by_hand, rules, rig.has_click)
        level = rig.client.status()["output"]["assist"] if assist is None else assist
        instruction = instruction_for(running, 0 if by_hand else level)
        guidance = Guidance(Phase.RUNNING, instruction, trials, (0, 1) if trials else None)
        try:
            with shown(rig, site, mouse, guidance) as screen:
                rig.run(
                    running,
                    trials or sys.maxsize,
                    seed=seed,
                    assist=assist,
                    block=block,
                    display=screen,
                    make_subject=mouse_subject(running, screen) if mouse else None,
                )
        except KeyboardInterrupt:
            if trials:  # without a number, this is the way to end it
                raise
        finally:
            if running.started:  # however it ended, what was done and typed is not lost
                figures = screen.timeline.figures() if site.display or mouse else {}
                results = {"task": name, **results_of(running), **rig.assist, **figures}
                show({**results, "simulated": rig.simulated}, as_json)


@with_flags
def compare(
    models: Annotated[list[Path], typer.Argument(help="Two or more files from `fit`.")],
    *,
    design: ComparisonDesign,
    simulated: ConditionOptions,
    live: Annotated[bool, typer.Option("--live", help="Run them in the daemon.")] = False,
    subject: SubjectEndpoint = None,
    daemon: DaemonAddress,
    output: Results = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Compare models in interleaved blocks of a task, simulated or live."""
    from spikeloop.decoders.adaptation.settings import method_name
    from spikeloop.decoders.pipeline.model import load_model
    from spikeloop.lab.analysis.electrodes import simulated_conditions
    from spikeloop.lab.experiments import comparison
    from spikeloop.lab.experiments.blocks import LiveRunner, SimulatedRunner
    from spikeloop.lab.experiments.guidance import terminal_display
    from spikeloop.lab.experiments.results import check_results_output
    from spikeloop.lab.experiments.simulated_source import array_for
    from spikeloop.lab.experiments.simulation import Setup

    if len(set(models)) < max(len(models), 2):
        raise InputError("a comparison needs different models; give two or more, each once")
    if subject and not live:
        raise InputError("--subject is for a run in the daemon; add --live")
    if live and replace(simulated, array=None) != ConditionOptions():
        raise InputError(
            "--cortex, --day, --drop-top and --no-guard are offline; for --live use the config"
        )
    if output:
        check_results_output(output, force)
    loaded = {str(path): load_model(path) for path in models}
    design = replace(design, adapt=design.adapt and method_name(design.adapt))
    with ExitStack() as stack:
        if live:
            rig = stack.enter_context(live_rig(daemon, subject))
            display = stack.enter_context(terminal_display())
            result = comparison.compare(LiveRunner(rig, display), loaded, design)
        else:
            progress = stack.enter_context(progress_bars())
            channels = loaded[str(models[0])].meta.electrodes
            array, cortex = array_for(list(loaded.values()), simulated.array, simulated.cortex)
            conditions = simulated_conditions(
                channels, array, simulated.day, simulated.drop_top, cortex
            )
            setup = Setup(
                design.task,
                design.trials,
                channels,
                array,
                conditions=conditions,
                guard=simulated.guard,
                cortex=cortex,
            )
            result = comparison.compare(SimulatedRunner(setup), loaded, design, progress)
    if output:
        result.save(output, force)
    brief = result.model_dump(exclude={"models": {"__all__": {"times_to_target_s"}}})
    show(brief if as_json else result.in_words(), as_json)


@with_flags
def calibrate(
    *,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The file to write. Only --own-task needs none."),
    ] = None,
    schedule: CalibrateOptions,
    own_task: Annotated[
        bool, typer.Option("--own-task", help="Use the trials of your task, which is running.")
    ] = False,
    touch_up: Annotated[
        bool, typer.Option("--touch-up", help="Bring an old model up to date, in about 20 s.")
    ] = False,
    model: Annotated[
        Path | None, typer.Option(help="The one to touch up. Default: the daemon's.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=MAX_SEED, help="Seeds the targets.")] = 0,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Use no daemon, but a simulated array and subject.")
    ] = False,
    rehearsal: RehearsalOptions,
    subject: SubjectEndpoint = None,
    site: DisplaySite,
    daemon: DaemonAddress,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Calibrate without movement, in about a minute: watch, steer with help, steer alone."""
    from spikeloop.core.files import check_output
    from spikeloop.core.progress import Progress, no_progress
    from spikeloop.decoders.pipeline.model import load_model, read_model
    from spikeloop.decoders.registry import find_decoder
    from spikeloop.lab.experiments import calibration
    from spikeloop.lab.experiments.blocks import LiveRunner, Runner, SimulatedRunner
    from spikeloop.lab.experiments.simulated_source import array_for

    if not simulate:
        _refuse_any(rehearsal, "chooses a simulated array; add --simulate")
    elif subject or site.display:
        flag = "--subject" if subject else "--display"
        raise InputError(f"{flag} needs a daemon; drop it or --simulate")
    if touch_up:
        _refuse_any(schedule, "is for a new model; drop it or --touch-up")
    elif model:
        raise InputError("--model is the model to touch up; add --touch-up")
    if touch_up and simulate and not model:
        raise InputError("with --simulate there is no daemon's model to touch up; give --model")
    find_decoder(schedule.decoder)
    if own_task:
        if simulate or subject or site.display or model or seed:
            raise InputError(
                "--own-task uses your task and the daemon's model; drop --simulate, --subject, "
                "--display, --model and --seed"
            )
        options = {**vars(schedule), "touch_up": touch_up}
        show(_calibrate_own_task(daemon, options, output, force), as_json)
        return
    if not output:
        raise InputError("the model needs a file; give --output, as in -o today.model")
    check_output(output, force)
    old = load_model(model) if model else None
    with ExitStack() as stack:
        runner: Runner
        progress: Progress = no_progress
        if simulate:
            channels = old.meta.electrodes if old else rehearsal.channels or 192
            array, cortex = array_for([old] if old else [], rehearsal.array, rehearsal.cortex)
            runner = SimulatedRunner.on(channels, array, cortex, rehearsal.day)
            progress = stack.enter_context(progress_bars())
        else:
            rig = stack.enter_context(live_rig(daemon, subject))
            old = old or (read_model(rig.client.model_file(), "its model") if touch_up else None)
            runner = LiveRunner(rig, stack.enter_context(shown(rig, site)))
        if old:
            result = calibration.touch_up(runner, old, seed, _log_stage)
        else:
            result = calibration.calibrate(runner, schedule, seed, _log_stage, progress)
        result.model.save(output, force)
    show({"path": str(output), **result.summary(), "simulated": runner.simulated}, as_json)


def _calibrate_own_task(
    daemon: DaemonAddress, options: dict[str, Any], output: Path | None, force: bool
) -> dict[str, Any]:
    """Have the daemon calibrate around the running task, and wait for the result."""
    from spikeloop.core.files import atomic_write, check_output
    from spikeloop.lab.experiments.live import await_calibration

    if output:
        check_output(output, force)
    with live_rig(daemon, None) as rig:
        result = await_calibration(rig.client, options)
        if not output:
            return result
        file = rig.client.model_file()
    with atomic_write(output, force) as stream:
        stream.write(file)
    return result | {"path": str(output)}


def _refuse_any(options: CalibrateOptions | RehearsalOptions, remedy: str) -> None:
    for field in fields(options):
        if getattr(options, field.name) != field.default:
            raise InputError(f"--{field.name} {remedy}")


def _log_stage(stage: "Stage") -> None:
    rounded = {name: value and round(value, 2) for name, value in stage.summary().items()}
    log.info("a block is done", **rounded)
