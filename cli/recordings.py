"""The commands on recordings: `import`, `export`, `info` and `replay`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from spikeloop.core.errors import InputError, printable
from spikeloop.core.files import check_output
from spikeloop.lab.options import ImportOptions, ReplayOptions, SubjectInfo
from .common import Force, Json, Output, Parts, progress_bars, show
from .flags import with_flags


@with_flags
def import_(
    file: Annotated[
        Path,
        typer.Argument(help="A NEV, NS5, NS6, NWB, XDF, MATLAB, NumPy, HDF5, CSV or TSV file."),
    ],
    output: Output,
    options: ImportOptions,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Turn a lab's file into a session, and print how it was read.

    An array is NAME, a dotted PARENT.NAME, some columns as NAME[0:2], or a list as X,Y.
    """
    from spikeloop import api
    from spikeloop.lab.importers.plan import Incomplete

    check_output(output, force, file, options.behavior, options.thresholds, options.map)
    if isinstance(options.array_channels, list) and len(options.array_channels) == 1:
        options = replace(options, array_channels=options.array_channels[0])
    with progress_bars() as progress:
        try:
            recording = api.read(file, progress=progress, **vars(options))
        except Incomplete as error:
            raise InputError(error.with_output(output, *(["--force"] if force else []))) from None
        recording.save(output, force, progress)
        description = api.read(output).describe(progress)
    show({"path": str(output), **description}, as_json)


@with_flags
def export(
    session: Parts,
    output: Output,
    bin_ms: Annotated[
        float | None, typer.Option(help="For .npz and .mat. Default: the recording's own, or 1.")
    ] = None,
    *,
    subject: SubjectInfo,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Write a session to .nwb, or its counts and behaviour to .npz or .mat."""
    from spikeloop.lab.formats.exporters import export_recording
    from spikeloop.lab.importers import open_recording

    check_output(output, force, *session)
    with progress_bars() as progress:
        recording = open_recording(session, progress=progress)
        summary = export_recording(
            recording, output, bin_ms=bin_ms, subject=subject, overwrite=force, progress=progress
        )
    show({"path": str(output), **summary}, as_json)


def study(
    folder: Annotated[Path, typer.Argument(help="A folder of sessions, with any subfolders.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Also write this .html page of plots.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """List every session with its subject, tasks, scores, models and notes."""
    from spikeloop.lab.analysis.study import read_study
    from spikeloop.lab.reports.across_days import session_rows, study_sections
    from spikeloop.lab.reports.page import in_words, write_page

    if output:
        check_output(output, force)
    with progress_bars() as progress:
        found = read_study(folder, progress)
    if output:
        write_page(folder.resolve().name, study_sections(found), output, force)
    if as_json:
        show(found.describe(), as_json)
        return
    names, *rows = session_rows(found.sessions)
    for row in rows:
        cells = {name: printable(in_words(cell)) for name, cell in zip(names, row, strict=True)}
        print("{started}  {subject}  {minutes} min  {file}".format_map(cells))
        for name in ("tasks", "models", "notes"):
            if cells[name] != in_words(None):
                print(f"  {name:7} {cells[name]}")
    for name, cause in found.unreadable.items():
        print(printable(f"unreadable: {name}: {cause}"))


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
    from spikeloop.lab.importers import describe_without_spikes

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


@with_flags
def replay(
    recording: Parts,
    model: Annotated[
        Path | None, typer.Option(help="Decode with this model instead of the session's own.")
    ] = None,
    *,
    options: ReplayOptions,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the output to .npz or .mat.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run a recording through the real-time loop."""
    if options.verify and model:
        raise InputError("--verify uses the models stored in the session; drop --model")
    from spikeloop.decoders.adaptation.settings import parse_methods
    from spikeloop.decoders.pipeline.model import load_model
    from spikeloop.lab.analysis.replaying import replay_recording
    from spikeloop.lab.formats.exporters import check_array_output, write_arrays
    from spikeloop.lab.importers import open_recording

    if parse_methods(options.adapt) and not model:
        raise InputError("a session replays with the adaptation that it recorded; add --model")
    if output:
        check_array_output(output, force, *recording, model)
    with progress_bars() as progress:
        result, arrays = replay_recording(
            open_recording(recording, progress=progress),
            load_model(model) if model else None,
            options,
            keep=output is not None,
            progress=progress,
        )
        if output:
            write_arrays(output, arrays, force, progress)
    show(result, as_json)
    if options.verify and not result["verified"]:
        raise typer.Exit(1)
