from pathlib import Path
from typing import Annotated

import typer

from .common import Force, Json, Output, show

Name = str | None


def import_(
    file: Annotated[Path, typer.Argument(help="An .npz or .mat file.")],
    output: Output,
    counts: Annotated[Name, typer.Option(help="The array of spike counts.")] = None,
    position: Annotated[Name, typer.Option(help="The array of positions, or `none`.")] = None,
    velocity: Annotated[Name, typer.Option(help="The array of velocities, or `none`.")] = None,
    target: Annotated[Name, typer.Option(help="Each bin's target, or `none`.")] = None,
    trial: Annotated[Name, typer.Option(help="Each bin's trial number, or `none`.")] = None,
    bin_ms: Annotated[float | None, typer.Option(help="The width of the file's bins.")] = None,
    time_axis: Annotated[
        int | None, typer.Option(min=0, max=1, help="The axis of the counts that is time.")
    ] = None,
    units: Annotated[Name, typer.Option(help="The unit of position, such as cm.")] = None,
    continuous: Annotated[
        bool, typer.Option("--continuous", help="The trials follow each other without gaps.")
    ] = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Turn a lab's file into a session, and print how it was read."""
    from ..lab.describe import describe_recording
    from ..lab.importers import Hints, open_recording, write_session
    from ..protocol.files import check_output
    from ..protocol.session import Session

    check_output(output, force)
    hints = Hints(counts, position, velocity, target, trial, bin_ms, time_axis, units, continuous)
    write_session(open_recording(file, hints), output, force)
    show({"path": str(output), **describe_recording(Session(output))}, as_json)
