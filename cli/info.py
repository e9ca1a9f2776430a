from pathlib import Path
from typing import Annotated

import typer

from .common import Json, progress_bars, show


def info(
    file: Annotated[Path, typer.Argument(help="A session, a model or an importable file.")],
    as_json: Json = False,
) -> None:
    """Say what a file holds, and how it is understood."""
    from spikeloop.decoders.pipeline.model import load_model
    from spikeloop.decoders.pipeline.model_file import is_model
    from spikeloop.lab.analysis.describe import describe_model, describe_recording
    from spikeloop.lab.formats.importers import open_recording

    if is_model(file):
        description = describe_model(load_model(file))
    else:
        with progress_bars() as progress:
            description = describe_recording(open_recording(file, progress=progress), progress)
    show(description, as_json)
