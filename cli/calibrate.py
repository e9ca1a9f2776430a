from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.protocol.names import GATED, TYPICAL, CortexKind
from .closed_loop import (
    CORTEX_HELP,
    DISPLAY_PORT,
    Array,
    Day,
    DisplayOptions,
    InBrowser,
    Seed,
    SubjectEndpoint,
    live_rig,
    shown,
)
from .common import (
    CONTROL,
    Endpoint,
    FeaturesOption,
    Force,
    Host,
    Json,
    Key,
    OtherNames,
    Output,
    Port,
    Token,
    progress_bars,
    show,
)

if TYPE_CHECKING:
    from spikeloop.lab.experiments.calibration import Stage

_SIMULATED_ONLY = ("array", "channels", "cortex", "day")
_LIVE_ONLY = ("subject", "display")
_AFRESH_ONLY = ("decoder", "click", "seconds", "quick", "trials", "features")


def calibrate(
    context: typer.Context,
    output: Output,
    decoder: Annotated[str, typer.Option(help="Any cursor decoder.")] = GATED,
    click: Annotated[
        bool, typer.Option("--click", help="Ask for a click on each target, and learn it too.")
    ] = False,
    seconds: Annotated[
        float | None,
        typer.Option(min=20, max=3600, help="Go on this long. Default: while more data helps."),
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="Stop after a minute, even if more data would help.")
    ] = False,
    trials: Annotated[
        int | None, typer.Option(min=6, max=10_000, help="Trials in each block. Default: 9.")
    ] = None,
    touch_up: Annotated[
        bool, typer.Option("--touch-up", help="Bring an old model up to date, in about 20 s.")
    ] = False,
    model: Annotated[
        Path | None, typer.Option(help="The one to touch up. Default: the daemon's.")
    ] = None,
    features: FeaturesOption = None,
    seed: Seed = 0,
    simulate: Annotated[
        bool, typer.Option("--simulate", help="Use no daemon, but a simulated array and subject.")
    ] = False,
    array: Array = 0,
    channels: Annotated[
        int, typer.Option(min=1, max=MAX_CHANNELS, help="How many to simulate.")
    ] = 192,
    cortex: Annotated[CortexKind, typer.Option(help=CORTEX_HELP)] = TYPICAL,
    day: Day = 0,
    subject: SubjectEndpoint = None,
    display: InBrowser = False,
    host: Host = "127.0.0.1",
    port: Port = DISPLAY_PORT,
    token: Token = None,
    allow_host: OtherNames = None,
    endpoint: Endpoint = CONTROL,
    key: Key = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Calibrate without movement, in about a minute: watch, steer with help, steer alone."""
    from spikeloop.core.errors import InputError
    from spikeloop.core.files import check_output
    from spikeloop.core.progress import Progress, no_progress
    from spikeloop.decoders.pipeline.model import load_model, read_model
    from spikeloop.decoders.registry import find_decoder
    from spikeloop.lab.experiments import calibration
    from spikeloop.lab.experiments.blocks import LiveRunner, Runner, SimulatedRunner

    _check_flags(context, simulate, touch_up)
    if quick and seconds:
        raise InputError("--quick and --seconds both set the length; drop one")
    find_decoder(decoder)
    check_output(output, force)
    schedule = calibration.Schedule(decoder, seconds, quick, trials, features, click)
    old = load_model(model) if model else None
    with ExitStack() as stack:
        runner: Runner
        progress: Progress = no_progress
        if simulate:
            runner = SimulatedRunner.on(
                old.meta.electrodes if old else channels, array, cortex, day
            )
            progress = stack.enter_context(progress_bars())
        else:
            rig = stack.enter_context(live_rig(endpoint, subject, key))
            old = old or (read_model(rig.client.model_file(), "its model") if touch_up else None)
            site = DisplayOptions(host, port, token, allow_host) if display else None
            runner = LiveRunner(rig, stack.enter_context(shown(rig, site)))
        if old:
            result = calibration.touch_up(runner, old, seed, _log_stage)
        else:
            result = calibration.calibrate(runner, schedule, seed, _log_stage, progress)
        result.model.save(output, force)
    click_found = result.model.meta.click
    predicted = {"control": result.verdict, "predicted_bits_per_s": round(result.bits_per_s, 2)}
    summary = {
        "path": str(output),
        "id": result.model.id,
        "decoder": result.model.meta.decoder,
        "seconds": round(result.seconds, 1),
        **({} if touch_up else predicted),
        "stages": [_scores_of(stage) for stage in result.stages],
        **({"click": click_found.model_dump()} if click_found else {}),
        "simulated": runner.simulated,
    }
    show(summary, as_json)


def _check_flags(context: typer.Context, simulate: bool, touch_up: bool) -> None:
    from spikeloop.core.errors import InputError

    def refuse(names: tuple[str, ...], remedy: str) -> None:
        for name in names:
            source = context.get_parameter_source(name)
            if source and source.name == "COMMANDLINE":
                raise InputError(f"--{name} {remedy}")

    if simulate:
        refuse(_LIVE_ONLY, "needs a daemon; drop it or --simulate")
    else:
        refuse(_SIMULATED_ONLY, "chooses a simulated array; add --simulate")
    if not touch_up:
        refuse(("model",), "is the model to touch up; add --touch-up")
        return
    refuse(_AFRESH_ONLY, "is for a new model; drop it or --touch-up")
    if simulate and not context.params["model"]:
        raise InputError("with --simulate there is no daemon's model to touch up; give --model")


def _scores_of(stage: "Stage") -> dict[str, Any]:
    scores = stage.task.scores()
    return {
        "assist": stage.assist,
        "success_rate": scores["success_rate"],
        "time_to_target_s": scores["time_to_target_s"],
    }


def _log_stage(stage: "Stage") -> None:
    from spikeloop.core.log import log

    rounded = {name: value and round(value, 2) for name, value in _scores_of(stage).items()}
    log.info("a block is done", **rounded)
