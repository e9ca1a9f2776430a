from typing import Annotated, Any

import typer

from .common import Force, Json, Output, Parts, progress_bars, show


def _nwb(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="The subject, for NWB")


def export(
    session: Parts,
    output: Output,
    bin_ms: Annotated[
        float | None, typer.Option(help="For .npz and .mat. Default: the recording's own, or 1.")
    ] = None,
    subject: Annotated[str, _nwb("Its name or code.")] = "unknown",
    species: Annotated[str | None, _nwb("In Latin, such as 'Macaca mulatta'.")] = None,
    sex: Annotated[str, _nwb("M, F, U (unknown) or O (other).")] = "U",
    age: Annotated[str, _nwb("A duration such as P9Y, or a range such as P30Y/P40Y.")] = "P0D/",
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a session to .nwb, or its counts and behaviour to .npz or .mat."""
    from spikeloop.core.files import check_output
    from spikeloop.lab.formats.exporters import Subject, export_recording
    from spikeloop.lab.formats.importers import open_recording

    check_output(output, force, *session)
    who = Subject(subject, species, sex, age)
    with progress_bars() as progress:
        recording = open_recording(session, progress=progress)
        summary = export_recording(
            recording, output, bin_ms=bin_ms, subject=who, overwrite=force, progress=progress
        )
    show({"path": str(output), **summary}, as_json)
