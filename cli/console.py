import json
from pathlib import Path
from typing import Annotated, Any

import typer

from .common import CONTROL, Endpoint, Json, Key, show

PORT = 8560


def console(
    endpoint: Endpoint = CONTROL,
    key: Key = None,
    models: Annotated[
        Path, typer.Option(help="The directory of models to offer, where fits are saved too.")
    ] = Path("models"),
    host: Annotated[str, typer.Option(help="Beyond loopback, this needs a token.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free one.")] = PORT,
    token: Annotated[
        str | None, typer.Option(envvar="SPIKELOOP_TOKEN", help="Admit only those who have this.")
    ] = None,
    allow_host: Annotated[
        list[str] | None, typer.Option(help="Another name of this machine; may be repeated.")
    ] = None,
    demo: Annotated[bool, typer.Option("--demo", hidden=True)] = False,
    as_json: Json = False,
) -> None:
    """Serve the operator's web page and Prometheus metrics, as a client of the daemon."""
    import asyncio
    import socket
    import sys

    from spikeloop.console.guard import Guard
    from spikeloop.console.link import Link
    from spikeloop.console.server import Console
    from spikeloop.console.shelf import Shelf

    guard, shelf, link = Guard(host, token, allow_host or ()), Shelf(models), Link(endpoint, key)
    link.check()

    def announce(bound_port: int) -> None:
        name = socket.gethostname() if host in ("", "0.0.0.0", "::") else host
        name = f"[{name}]" if ":" in name else name
        show({"address": f"http://{name}:{bound_port}/{'?token=TOKEN' if token else ''}"}, as_json)
        sys.stdout.flush()

    server = Console(link, guard, shelf, _tell_demo if demo else None)
    asyncio.run(server.serve(host, port, announce))


def _tell_demo(wishes: dict[str, Any]) -> None:
    """The demo is the parent process, and reads our output."""
    print(json.dumps(wishes), flush=True)
