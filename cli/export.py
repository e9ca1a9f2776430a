from pathlib import Path
from typing import Annotated

import typer

from .common import Force, Json, Output, show


def export(
    session: Annotated[Path, typer.Argument(help="A session, or a file that imports as is.")],
    output: Output,
    bin_ms: Annotated[
        float | None, typer.Option(help="Default: the recording's own, or else 1.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a session's counts and behaviour to .npz or .mat."""
    from ..lab.export import check_array_output, plain_arrays, write_arrays
    from ..lab.importers import open_recording

    check_array_output(output, force)
    arrays = plain_arrays(open_recording(session), bin_ms)
    write_arrays(output, arrays, force)
    bins, channels = arrays["counts"].shape
    result = {"bins": bins, "channels": channels, "bin_ms": arrays["bin_s"] * 1000}
    show({"path": str(output), **result, "arrays": sorted(arrays)}, as_json)
