from pathlib import Path
from typing import Annotated

import typer

from .common import Json, show


def info(
    file: Annotated[Path, typer.Argument(help="A session, a model or an importable file.")],
    as_json: Json = False,
) -> None:
    """Say what a file holds."""
    from ..decoders.model import is_model, load_model
    from ..lab.describe import describe_model, describe_recording
    from ..lab.importers import open_recording

    if is_model(file):
        show(describe_model(load_model(file)), as_json)
    else:
        show(describe_recording(open_recording(file)), as_json)
