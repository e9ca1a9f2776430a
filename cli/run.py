import os
import signal
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .common import Json, check_seconds, show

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
    from spikeloop.daemon.service import Service

    service = Service(load_config(config), _open_recording)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: service.request_stop())
    signal.signal(signal.SIGHUP, lambda *_: service.request_reload())
    show(service.run(seconds), as_json)


def _open_recording(path: Path) -> "Recording":
    from spikeloop.lab.formats.importers import open_recording

    return open_recording(path)
