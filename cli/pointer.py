import math
import signal
from contextlib import suppress
from typing import Annotated

import typer

from spikeloop.core.errors import InputError
from spikeloop.core.log import log
from .common import CONTROL, Endpoint, Json, Key, check_seconds, show


def pointer(
    scale: Annotated[float, typer.Option(help="Pixels for each of the model's units.")] = 36.0,
    seconds: Annotated[
        float | None, typer.Option(help="How long to run. Default: until Esc or Ctrl-C.")
    ] = None,
    endpoint: Endpoint = CONTROL,
    key: Key = None,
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
        with devices() as (mouse, keyboards), open_client(endpoint, key, 5.0) as client:
            if any(client.status()["output"][bound] for bound in ("low", "high")):
                log.warning("the pointer will halt at the daemon's bounds; lift `low` and `high`")
            if not keyboards:
                log.warning("no keyboard can be read, so Esc will not work; join the group `input`")
            log.info(f"{'Esc or ' * bool(keyboards)}Ctrl-C stops the pointer; `ctl pause` holds it")
            moved, ending = Pointer(mouse, scale), "Ctrl-C"
            with suppress(KeyboardInterrupt):
                ending = drive(client, moved, keyboards, math.inf if seconds is None else seconds)
    except (TimeoutError, Refused) as error:
        raise InputError(str(error)) from None
    counts = {name: getattr(moved, name) for name in ("pixels", "clicks", "dropped_clicks")}
    show({"stopped_by": ending, **counts}, as_json)
