from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from spikeloop.core.errors import InputError
from .closed_loop import (
    CURSOR_TASK_HELP,
    Day,
    DropTop,
    GridKeys,
    Guard,
    ModelsArray,
    ModelsCortex,
    Seed,
    SubjectEndpoint,
    Trials,
    live_rig,
)
from .common import ADAPT_HELP, CONTROL, Endpoint, Force, Json, Key, Results, progress_bars, show


def compare(
    models: Annotated[list[Path], typer.Argument(help="Two or more files from `fit`.")],
    task: Annotated[str, typer.Option(help=CURSOR_TASK_HELP)] = "grid",
    keys: GridKeys = None,
    blocks: Annotated[int, typer.Option(min=2, max=1000, help="Blocks for each model.")] = 10,
    trials: Trials = 100,
    seed: Seed = 1,
    array: ModelsArray = None,
    cortex: ModelsCortex = None,
    day: Day = 0,
    drop_top: DropTop = 0,
    guard: Guard = True,
    adapt: Annotated[str | None, typer.Option(metavar="NAME", help=ADAPT_HELP)] = None,
    live: Annotated[bool, typer.Option("--live", help="Run them in the daemon.")] = False,
    subject: SubjectEndpoint = None,
    endpoint: Endpoint = CONTROL,
    key: Key = None,
    output: Results = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Compare models in interleaved blocks of a task, simulated or live."""
    from spikeloop.decoders.adaptation.choice import method_name
    from spikeloop.decoders.pipeline.model import load_model
    from spikeloop.lab.analysis.electrodes import simulated_conditions
    from spikeloop.lab.experiments import interleaving
    from spikeloop.lab.experiments.arrays import array_for
    from spikeloop.lab.experiments.blocks import LiveRunner, SimulatedRunner
    from spikeloop.lab.experiments.results_file import check_results_output
    from spikeloop.lab.experiments.simulation import Setup
    from spikeloop.lab.experiments.terminal import terminal_display

    if len(set(models)) < max(len(models), 2):
        raise InputError("a comparison needs different models; give two or more, each once")
    if subject and not live:
        raise InputError("--subject is for a run in the daemon; add --live")
    if live and (day or drop_top or cortex or not guard):
        raise InputError(
            "--cortex, --day, --drop-top and --no-guard are offline; for --live use the config"
        )
    if output:
        check_results_output(output, force)
    loaded = {str(path): load_model(path) for path in models}
    design = interleaving.Design(task, blocks, trials, seed, adapt and method_name(adapt), keys)
    with ExitStack() as stack:
        if live:
            rig = stack.enter_context(live_rig(endpoint, subject, key))
            display = stack.enter_context(terminal_display())
            result = interleaving.compare(LiveRunner(rig, display), loaded, design)
        else:
            progress = stack.enter_context(progress_bars())
            channels = loaded[str(models[0])].meta.electrodes
            number, kind = array_for(list(loaded.values()), array, cortex)
            conditions = simulated_conditions(channels, number, day, drop_top, kind)
            setup = Setup(
                task, trials, channels, number, conditions=conditions, guard=guard, cortex=kind
            )
            result = interleaving.compare(SimulatedRunner(setup), loaded, design, progress)
    if output:
        result.save(output, force)
    brief = result.model_dump(exclude={"models": {"__all__": {"times_to_target_s"}}})
    show(brief if as_json else result.in_words(), as_json)
