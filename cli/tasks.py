"""The commands that run a task: `simulate`, `task` and `compare`."""

import sys
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from spikeloop.core.errors import InputError
from spikeloop.lab.experiments.options import ComparisonDesign, ConditionOptions, SimulateOptions
from spikeloop.simulation.options import MAX_SEED, Rules
from .closed_loop import (
    MOUSE,
    TASK_HELP,
    SubjectEndpoint,
    check_mouse,
    live_rig,
    mouse_subject,
    shown,
)
from .common import DaemonAddress, DisplaySite, Force, Json, Results, progress_bars, show
from .flags import with_flags

_TRIALS = 100
_TRIALS_HELP = f"How many to run. Default: {_TRIALS}, or until Ctrl-C when typing freely."
_HAND_HELP = (
    "The simulated hand steers. With `--hand mouse`, your mouse drives the simulated cortex."
)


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
    rules: Rules,
    block: Annotated[str | None, typer.Option(help="Name this block, for `fit --block`.")] = None,
    seed: Annotated[int, typer.Option(min=0, max=MAX_SEED, help="Seeds the targets.")] = 0,
    subject: SubjectEndpoint = None,
    site: DisplaySite,
    daemon: DaemonAddress,
    as_json: Json = False,
) -> None:
    """Run a task as a client of the daemon. It starts the output, or waits if you paused it."""
    from spikeloop.lab.experiments.guidance import Guidance, Phase, instruction_for
    from spikeloop.simulation.tasks import new_task, results_of
    from spikeloop.simulation.tasks.screens import screen_of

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
    from spikeloop.lab.experiments.arrays import array_for
    from spikeloop.lab.experiments.blocks import LiveRunner, SimulatedRunner
    from spikeloop.lab.experiments.results_file import check_results_output
    from spikeloop.lab.experiments.simulation import Setup
    from spikeloop.lab.experiments.terminal import terminal_display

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
