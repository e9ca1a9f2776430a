from pathlib import Path
from typing import Annotated, Literal

import typer

from .common import Adapt, Json, show


def falcon(
    model: Annotated[Path, typer.Argument(help="A file from `fit` or `import-model`.")],
    files: Annotated[list[Path], typer.Argument(help="The task's NWB files to score.")],
    task: Annotated[Literal["h1", "m1", "m2"], typer.Option(help="Which of FALCON's.")],
    adapt: Adapt = "off",
    calibration: Annotated[
        Path | None, typer.Option(help="A folder of NWB files; adapt first to the same day's.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Score a model with the FALCON benchmark's own evaluator."""
    from spikeloop import api
    from spikeloop.core.errors import InputError

    heard = sorted(calibration.glob("*.nwb")) if calibration else []
    if calibration and not heard:
        raise InputError(f"there is no .nwb file in {calibration}; give the folder that has them")
    decoder = api.falcon_decoder(api.load_model(model), task, adapt=adapt, calibration=heard)
    from spikeloop.lab.analysis.falcon import score

    show({**score(decoder, task, files), "adapt": adapt}, as_json)
