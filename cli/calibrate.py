from typing import Annotated

import typer

from .closed_loop import Seed, SubjectEndpoint, live_rig
from .common import CONTROL, Endpoint, FeaturesOption, Force, Json, Key, Output, show


def calibrate(
    output: Output,
    decoder: Annotated[str, typer.Option(help="Any cursor decoder.")] = "refit-kf",
    trials: Annotated[
        int | None, typer.Option(min=6, max=10_000, help="Trials in each stage. Default: 40.")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="About a minute: fewer trials, learning as it goes.")
    ] = False,
    features: FeaturesOption = None,
    seed: Seed = 0,
    subject: SubjectEndpoint = None,
    endpoint: Endpoint = CONTROL,
    key: Key = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Calibrate without movement, against the running daemon: watch, assisted control, refit."""
    from spikeloop.core.files import check_output
    from spikeloop.core.log import log
    from spikeloop.decoders.registry import find_decoder
    from spikeloop.lab.experiments.calibration import Schedule, calibrate_live
    from spikeloop.lab.experiments.terminal import terminal_display

    find_decoder(decoder)
    check_output(output, force)
    stages = []
    with live_rig(endpoint, subject, key) as rig, terminal_display() as display:
        for stage in calibrate_live(
            rig, decoder, Schedule.of(trials, quick, features), seed, display
        ):
            scores = stage.task.scores()
            shown = {name: scores[name] for name in ("success_rate", "time_to_target_s")}
            stages.append({"assist": stage.assist, **shown})
            log.info("a stage is done", **stages[-1])
    stage.model.save(output, force)
    result = {"path": str(output), "id": stage.model.id, "decoder": decoder, "stages": stages}
    show({**result, "simulated": rig.simulated}, as_json)
