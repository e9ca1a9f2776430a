from pathlib import Path
from typing import Annotated

import typer

from .common import Json, show


def keys(
    directory: Annotated[Path, typer.Argument(help="Where the daemon's keys are kept.")],
    client: Annotated[str, typer.Option(help="A name for the new client.")] = "task",
    as_json: Json = False,
) -> None:
    """Make CURVE keys: the daemon's if it has none, and a new client's."""
    from spikeloop.protocol.keys import add_client

    secret = add_client(directory, client)
    advice = "set access.keys to the directory, and move client_key to the client's machine"
    show({"directory": str(directory), "client_key": str(secret), "next": advice}, as_json)
