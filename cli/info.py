from pathlib import Path
from typing import Annotated

import typer

from spikeloop.core.errors import InputError
from spikeloop.core.files import check_output
from .common import Force, Json, progress_bars, show


def info(
    files: Annotated[
        list[Path], typer.Argument(help="A model, a recording, or some parts of one run.")
    ],
    check: Annotated[
        bool, typer.Option("--check", help="Read all of a finished session, to find damage.")
    ] = False,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the rates and the behaviour into this .png file.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Say what a file holds, and how it is understood."""
    from spikeloop import api
    from spikeloop.decoders.pipeline.model_file import is_model
    from spikeloop.lab.formats.importers import describe_without_spikes

    if plot:
        check_output(plot, force, *files)
    if len(files) == 1 and is_model(files[0]):
        description = api.load_model(files[0]).describe()
    else:
        description = describe_without_spikes(files)
    if description and plot:
        raise InputError(f"{files[0]} holds no spikes to draw; give a recording, or drop --plot")
    if not description:
        with progress_bars() as progress:
            recording = api.read(files, progress=progress)
            description = recording.describe(progress, check=check)
        if plot:
            recording.plot(plot, force)
            description["plot"] = str(plot)
    show(description, as_json)
