from pathlib import Path
from typing import Annotated

import typer

from .common import Json, Parts, show


def analyze(
    model: Annotated[Path, typer.Argument(help="An ndf model.")],
    recording: Parts,
    split: Annotated[float, typer.Option(help="Measure only what follows this share.")] = 0.0,
    as_json: Json = False,
) -> None:
    """Analyse the neural dynamics that an ndf model has learned."""
    from spikeloop.decoders.pipeline.model import load_model
    from spikeloop.lab.analysis import dynamics
    from spikeloop.lab.formats.importers import open_recording

    result = dynamics.analyze(load_model(model), open_recording(recording), split)
    if not as_json:
        result |= {f"mode {n}": mode for n, mode in enumerate(result.pop("modes"), 1)}
    show(result, as_json)
