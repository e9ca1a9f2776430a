from pathlib import Path
from typing import Annotated

import typer

from .common import Force, Json, Output, show


def report(
    files: Annotated[
        list[Path], typer.Argument(help="A recording, a model, a comparison or sweeps (.json).")
    ],
    output: Output,
    split: Annotated[float, typer.Option(help="Judge the model on what follows this share.")] = 0.0,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write one self-contained HTML page of plots."""
    from spikeloop.lab.reports import write_report

    plots = write_report(files, output, split, force)
    show({"path": str(output), "plots": plots}, as_json)
