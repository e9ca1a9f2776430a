"""The commands that set up and run a rig: the daemon, its console, and the pointer."""

import json
import math
import os
import signal
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from spikeloop.core.errors import InputError, printable
from spikeloop.core.log import log
from .common import ConsoleSite, DaemonAddress, Json, check_seconds, show
from .flags import with_flags

if TYPE_CHECKING:
    from spikeloop.protocol.recording import Recording


def run(
    config: Annotated[Path, typer.Argument(help="A TOML file; see docs/reference/config.md.")],
    seconds: Annotated[float | None, typer.Option(help="Stop after this long.")] = None,
    as_json: Json = False,
) -> None:
    """Run the daemon until it is stopped, then print its counters."""
    check_seconds(seconds)
    # The daemon needs no BLAS pool, whose threads would spin on its core and lock memory.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from spikeloop.daemon.config import load_config
    from spikeloop.daemon.supervisor import Supervisor

    service = Supervisor(load_config(config), _open_recording)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: service.request_stop())
    signal.signal(signal.SIGHUP, lambda *_: service.request_reload())
    show(service.run(seconds), as_json)


def _open_recording(path: Path) -> "Recording":
    from spikeloop.lab.importers import open_recording

    return open_recording(path)


@with_flags
def console(
    *,
    daemon: DaemonAddress,
    models: Annotated[
        Path, typer.Option(help="The directory of models to offer, where fits are saved too.")
    ] = Path("models"),
    site: ConsoleSite,
    demo: Annotated[bool, typer.Option("--demo", hidden=True)] = False,
    as_json: Json = False,
) -> None:
    """Serve the operator's web page and Prometheus metrics, as a client of the daemon."""
    import asyncio
    import sys

    from spikeloop.console.actions import Link
    from spikeloop.console.auth import Auth
    from spikeloop.console.model_store import ModelStore
    from spikeloop.console.server import Console
    from spikeloop.core.files import hide_from_others

    auth = Auth(site.host, site.token, site.allow_host or (), keyed=daemon.key is not None)
    store = ModelStore(models)
    link = Link(daemon.endpoint, daemon.key)
    link.check()

    def announce(bound_port: int) -> None:
        hide_from_others(sys.stdout.fileno())
        show({"address": auth.address(bound_port)}, as_json)
        sys.stdout.flush()

    server = Console(link, auth, store, _tell_demo if demo else None)
    asyncio.run(server.serve(site.host, site.port, announce))


def _tell_demo(request: dict[str, Any]) -> None:
    """Pass a request to the demo, which is the parent process and reads our output."""
    print(json.dumps(request), flush=True)


@with_flags
def gateway(
    *,
    daemon: DaemonAddress,
    host: Annotated[str, typer.Option(help="The address on which to serve tasks.")] = "127.0.0.1",
    port: Annotated[
        int,
        typer.Option(help="For both UDP and the WebSocket; 0 takes free ones.", min=0, max=65535),
    ] = 8562,
    allow_origin: Annotated[
        list[str] | None,
        typer.Option(help="Admit the web pages of this origin to the WebSocket; may be repeated."),
    ] = None,
    allow_host: Annotated[
        list[str] | None, typer.Option(help="Another name of this machine; may be repeated.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Serve tasks that have no ZeroMQ, over UDP and a WebSocket, as a client of the daemon."""
    import asyncio
    import sys

    from spikeloop.console.actions import Link
    from spikeloop.console.auth import Origins
    from spikeloop.console.gateway.server import Gateway

    link = Link(daemon.endpoint, daemon.key)
    link.check()

    def announce(addresses: dict[str, str]) -> None:
        show(addresses, as_json)
        sys.stdout.flush()
        log.info("ready")

    server = Gateway(link, host, Origins(host, allow_host or (), allow_origin or ()))
    asyncio.run(server.serve(port, announce))


@with_flags
def pointer(
    *,
    scale: Annotated[float, typer.Option(help="Pixels for each of the model's units.")] = 36.0,
    seconds: Annotated[
        float | None, typer.Option(help="How long to run. Default: until Esc or Ctrl-C.")
    ] = None,
    daemon: DaemonAddress,
    as_json: Json = False,
) -> None:
    """Move this machine's pointer, and click, by the daemon's commands. Esc stops it."""
    from spikeloop.console.pointer import Pointer, devices, drive
    from spikeloop.protocol.client import Refused
    from spikeloop.protocol.endpoints import open_client

    check_seconds(seconds)
    if not 0 < scale <= 1e6:
        raise InputError(f"--scale is {scale:g}; give pixels for each unit, such as 36 for cm")
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        with (
            devices() as (mouse, keyboards),
            open_client(daemon.endpoint, daemon.key, 5.0) as client,
        ):
            status = client.status()
            if (status["model"] or {}).get("values"):
                raise InputError("the live model decodes values; load one of a cursor")
            if any(status["output"][bound] for bound in ("low", "high")):
                log.warning("the pointer will halt at the daemon's bounds; lift `low` and `high`")
            if not keyboards:
                log.warning("no keyboard can be read, so Esc will not work; join the group `input`")
            stop_keys = "Esc or Ctrl-C" if keyboards else "Ctrl-C"
            log.info(f"{stop_keys} stops the pointer; `ctl pause` holds it")
            cursor = Pointer(mouse, scale)
            ending = "Ctrl-C"
            with suppress(KeyboardInterrupt):
                ending = drive(client, cursor, keyboards, math.inf if seconds is None else seconds)
    except (TimeoutError, Refused) as error:
        raise InputError(str(error)) from None
    counts = {name: getattr(cursor, name) for name in ("pixels", "clicks", "dropped_clicks")}
    show({"stopped_by": ending, **counts}, as_json)


def doctor(
    config: Annotated[Path | None, typer.Argument(help="Check this config too.")] = None,
    seconds: Annotated[float, typer.Option(help="How long to measure wake-up jitter.")] = 5,
    as_json: Json = False,
) -> None:
    """Check this machine, and a config, and give the fix for each finding. Exit 1 if one fails."""
    check_seconds(seconds)
    from spikeloop.daemon.config import load_config
    from spikeloop.deploy.doctor import examine
    from spikeloop.deploy.installer import act_as_service

    if config:
        act_as_service(config)
    findings = examine(load_config(config) if config else None, seconds)
    if as_json:
        print(json.dumps({"findings": [finding._asdict() for finding in findings]}))
    else:
        for check, status, found, fix in findings:
            print(printable(f"{status:8}{check:28}{found}"))
            if fix:
                print(printable(f"{'':36}fix: {fix}"))
    raise typer.Exit(1 if any(finding.status == "fail" for finding in findings) else 0)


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


def keys(
    directory: Annotated[Path, typer.Argument(help="Where the daemon's keys are kept.")],
    client: Annotated[str, typer.Option(help="A name for the new client.")] = "task",
    as_json: Json = False,
) -> None:
    """Make CURVE keys: the daemon's if it has none, and a new client's."""
    from spikeloop.protocol.endpoints import add_client

    secret = add_client(directory, client)
    advice = "set access.keys to the directory, and move client_key to the client's machine"
    show({"directory": str(directory), "client_key": str(secret), "next": advice}, as_json)
