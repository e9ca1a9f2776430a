from pathlib import Path
from typing import Annotated

import typer

from .common import Json, progress_bars, show


def info(
    files: Annotated[
        list[Path], typer.Argument(help="A model, a recording, or some parts of one run.")
    ],
    check: Annotated[
        bool, typer.Option("--check", help="Read all of a finished session, to find damage.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Say what a file holds, and how it is understood."""
    from spikeloop import api
    from spikeloop.decoders.pipeline.model_file import is_model

    if len(files) == 1 and is_model(files[0]):
        description = api.load_model(files[0]).describe()
    else:
        with progress_bars() as progress:
            description = api.read(files, progress=progress).describe(progress, check=check)
    show(description, as_json)
