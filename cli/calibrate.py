from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from spikeloop.core.errors import InputError
from spikeloop.lab.experiments.options import CalibrateOptions, RehearsalOptions
from spikeloop.simulation.options import MAX_SEED
from .closed_loop import SubjectEndpoint, live_rig, shown
from .common import DaemonAddress, DisplaySite, Force, Json, Output, progress_bars, show
from .flags import with_flags

if TYPE_CHECKING:
    from spikeloop.lab.experiments.calibration import Stage


@with_flags
def calibrate(
    *,
    output: Output,
    schedule: CalibrateOptions,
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
    from spikeloop.core.errors import InputError
    from spikeloop.core.files import check_output
    from spikeloop.core.progress import Progress, no_progress
    from spikeloop.decoders.pipeline.model import load_model, read_model
    from spikeloop.decoders.registry import find_decoder
    from spikeloop.lab.experiments import calibration
    from spikeloop.lab.experiments.arrays import array_for
    from spikeloop.lab.experiments.blocks import LiveRunner, Runner, SimulatedRunner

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


def _refuse_any(options: CalibrateOptions | RehearsalOptions, remedy: str) -> None:
    for field in fields(options):
        if getattr(options, field.name) != field.default:
            raise InputError(f"--{field.name} {remedy}")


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
