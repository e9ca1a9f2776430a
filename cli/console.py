import json
from pathlib import Path
from typing import Annotated, Any

import typer

from .common import CONTROL, Endpoint, Host, Json, Key, OtherNames, Port, Token, show

PORT = 8560


def console(
    endpoint: Endpoint = CONTROL,
    key: Key = None,
    models: Annotated[
        Path, typer.Option(help="The directory of models to offer, where fits are saved too.")
    ] = Path("models"),
    host: Host = "127.0.0.1",
    port: Port = PORT,
    token: Token = None,
    allow_host: OtherNames = None,
    demo: Annotated[bool, typer.Option("--demo", hidden=True)] = False,
    as_json: Json = False,
) -> None:
    """Serve the operator's web page and Prometheus metrics, as a client of the daemon."""
    import asyncio
    import sys

    from spikeloop.console.guard import Guard
    from spikeloop.console.link import Link
    from spikeloop.console.server import Console
    from spikeloop.console.shelf import Shelf
    from spikeloop.core.files import hide_from_others

    guard = Guard(host, token, allow_host or (), keyed=key is not None)
    shelf = Shelf(models)
    link = Link(endpoint, key)
    link.check()

    def announce(bound_port: int) -> None:
        hide_from_others(sys.stdout.fileno())
        show({"address": guard.address(bound_port)}, as_json)
        sys.stdout.flush()

    server = Console(link, guard, shelf, _tell_demo if demo else None)
    asyncio.run(server.serve(host, port, announce))


def _tell_demo(wishes: dict[str, Any]) -> None:
    """The demo is the parent process, and reads our output."""
    print(json.dumps(wishes), flush=True)
