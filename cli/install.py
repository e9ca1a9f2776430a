from pathlib import Path
from typing import Annotated

import typer

from .common import Json, show


def install(
    root: Annotated[Path, typer.Option(help="Only stage the files, under this.")] = Path("/"),
    python: Annotated[
        Path | None, typer.Option(help="The interpreter for the service. Default: this one.")
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files that differ.")] = False,
    as_json: Json = False,
) -> None:
    """Install the systemd service, its user and its kernel settings. A config is never replaced."""
    from spikeloop.deploy import installer

    show(installer.install(root, python, force), as_json)
