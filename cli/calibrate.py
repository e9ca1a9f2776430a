from typing import Annotated

import typer

from .closed_loop import Seed, SubjectEndpoint, live_rig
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
    show,
)
from .display import DISPLAY_PORT, InBrowser, Site, shown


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
    click: Annotated[
        bool, typer.Option("--click", help="Ask for a click on each target, and learn it too.")
    ] = False,
    seed: Seed = 0,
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
    """Calibrate without movement, against the running daemon: watch, assisted control, refit."""
    from spikeloop.core.files import check_output
    from spikeloop.core.log import log
    from spikeloop.decoders.registry import find_decoder
    from spikeloop.lab.experiments import calibration
    from spikeloop.lab.experiments.blocks import LiveRunner

    find_decoder(decoder)
    check_output(output, force)
    stages, site = [], Site(host, port, token, allow_host) if display else None
    with live_rig(endpoint, subject, key) as rig, shown(rig, site) as screen:
        schedule = calibration.Schedule.of(trials, quick, features, click)
        for stage in calibration.calibrate(LiveRunner(rig, screen), decoder, schedule, seed):
            scores = stage.task.scores()
            some = {name: scores[name] for name in ("success_rate", "time_to_target_s")}
            stages.append({"assist": stage.assist, **some})
            rounded = {name: value and round(value, 2) for name, value in stages[-1].items()}
            log.info("a stage is done", **rounded)
    stage.model.save(output, force)
    result: dict[str, object] = {
        "path": str(output),
        "id": stage.model.id,
        "decoder": decoder,
        "stages": stages,
    }
    result |= {"click": found.model_dump()} if (found := stage.model.meta.click) else {}
    show({**result, "simulated": rig.simulated}, as_json)
