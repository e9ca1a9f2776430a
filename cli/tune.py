from pathlib import Path
from typing import Annotated, Any

import typer

from .common import Force, Json, show


def tune(
    model: Annotated[Path, typer.Argument(help="A file from `fit`.")],
    recordings: Annotated[
        list[Path] | None, typer.Argument(help="Take the errors from these, not from the model.")
    ] = None,
    split: Annotated[float, typer.Option(help="Use what follows this share of each.")] = 0.0,
    reach: Annotated[
        float | None, typer.Option(help="Between targets. Default: as in the data.")
    ] = None,
    target_radius: Annotated[
        float | None, typer.Option(help="Half a target's width. Default: a sixth of --reach.")
    ] = None,
    dwell_ms: Annotated[
        float | None,
        typer.Option(help="The hold that selects. Default: 500, or the model's click."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the tuned model here.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Choose a model's gains, smoothing and click for a size of target, by simulating its user."""
    from spikeloop import api
    from spikeloop.core.errors import InputError
    from spikeloop.core.files import check_output
    from spikeloop.core.log import log

    if split and not recordings:
        raise InputError("--split divides a recording; give one, or leave it out")
    if output:
        check_output(output, force, *recordings or ())
    task: dict[str, Any] = {"reach": reach, "target_radius": target_radius, "dwell_ms": dwell_ms}
    tuned = api.tune(api.load_model(model), recordings or None, split=split, **task)
    if not tuned.held_out:
        log.warning("these errors are from the training data; give a recording, or fit again")
    if output:
        tuned.model.save(output, force)
    else:
        log.info("nothing was written; give -o MODEL to keep these settings")
    found = {name: value for name, value in vars(tuned).items() if name != "model"}
    show({**found, "simulated": True, "path": output and str(output)}, as_json)
