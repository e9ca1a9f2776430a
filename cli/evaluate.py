from pathlib import Path
from typing import Annotated

import typer

from .common import Json, Recordings, show


def evaluate(
    model: Annotated[Path, typer.Argument(help="A file from `fit`.")],
    recordings: Recordings,
    split: Annotated[float, typer.Option(help="Score only what follows this share.")] = 0.0,
    as_json: Json = False,
) -> None:
    """Score a model on recordings."""
    from ..decoders.model import load_model
    from ..lab import evaluation
    from ..lab.importers import open_recording

    loaded = load_model(model)
    show(evaluation.evaluate(loaded, [open_recording(path) for path in recordings], split), as_json)
