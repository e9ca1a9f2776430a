"""The commands on recordings: `import`, `export`, `info` and `replay`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from spikeloop.core.errors import InputError
from spikeloop.core.files import check_output
from .common import Adapt, Force, Json, Output, Parts, check_seconds, progress_bars, show

Name = str | None
_NOT_HINTS = ("file", "output", "force", "as_json")


def _spikes(text: str, *names: str, **limits: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Spikes", **limits)


def _behavior(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Behaviour")


def _voltage(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Voltage")


def import_(
    file: Annotated[
        Path, typer.Argument(help="A NEV, NS5, NS6, NWB, XDF, MATLAB, NumPy, CSV or TSV file.")
    ],
    output: Output,
    counts: Annotated[Name, _spikes("The array of binned spike counts.")] = None,
    rates: Annotated[Name, _spikes("The array of binned rates, in Hz.")] = None,
    power: Annotated[Name, _spikes("The array of float features, such as band power.")] = None,
    bin_ms: Annotated[float | None, _spikes("The width of the file's bins.")] = None,
    time_axis: Annotated[int | None, _spikes("The axis that is time.", min=0, max=1)] = None,
    axes: Annotated[Name, _spikes("Their order, as in trials,time,channels.")] = None,
    time: Annotated[Name, _spikes("The array of each bin's start, or `none`.")] = None,
    spike_times: Annotated[Name, _spikes("The array, cells or stream of spike times.")] = None,
    time_unit: Annotated[Name, _spikes("s, ms, us, ns or a tick rate such as 30000hz.")] = None,
    channel_column: Annotated[Name, _spikes("What gives each spike's channel.")] = None,
    unit_column: Annotated[Name, _spikes("What gives each spike's unit; 255 is noise.")] = None,
    first_channel: Annotated[int | None, _spikes("The first channel's number.", min=0)] = None,
    channels: Annotated[int | None, _spikes("How many channels there are, or to keep.")] = None,
    map: Annotated[Path | None, _spikes("A .cmp file of where the electrodes lie.")] = None,
    behavior: Annotated[Path | None, _behavior("Take the behaviour from this file.")] = None,
    position: Annotated[Name, _behavior("The array of positions, or `none`.")] = None,
    velocity: Annotated[Name, _behavior("The array of velocities, or `none`.")] = None,
    target: Annotated[Name, _behavior("The array of targets, or `none`.")] = None,
    click: Annotated[Name, _behavior("The array that is 1 during a click, or `none`.")] = None,
    eval_mask: Annotated[
        Name, _behavior("The array that is 0 where not to fit or score, or `none`.")
    ] = None,
    dim_names: Annotated[Name, _behavior("The dimensions' names, as in x,y,grip.")] = None,
    units: Annotated[Name, _behavior("The unit of position, such as cm.")] = None,
    behavior_time: Annotated[Name, _behavior("The array of the behaviour's times.")] = None,
    behavior_time_unit: Annotated[Name, _behavior("As --time-unit, for those times.")] = None,
    behavior_hz: Annotated[float | None, _behavior("Its rate, if it has no times.")] = None,
    behavior_offset_s: Annotated[float, _behavior("Added to the behaviour's times.")] = 0.0,
    trial: Annotated[Name, _behavior("Each sample's trial number, or `none`.")] = None,
    trial_starts: Annotated[Name, _behavior("Trial starts: pulses, bins or times.")] = None,
    continuous: Annotated[bool, _behavior("The trials have no gaps.", "--continuous")] = False,
    voltage: Annotated[Name, _voltage("The array of samples × channels.")] = None,
    rate_hz: Annotated[float | None, _voltage("Its samples per second.")] = None,
    uv_per_unit: Annotated[float | None, _voltage("The size of its unit, in µV.")] = None,
    reference: Annotated[Name, _voltage("average, regression or none. Default: average.")] = None,
    array_channels: Annotated[
        list[int] | None, _voltage("The channels in each array; repeat it if they differ.")
    ] = None,
    filter: Annotated[Name, _voltage("causal or zero-phase. Default: causal.")] = None,
    lag_ms: Annotated[int | None, _voltage("The zero-phase filter's delay. Default: 4.")] = None,
    band_hz: Annotated[
        tuple[float, float] | None, _voltage("The band-pass's edges. Default: 250 5000.")
    ] = None,
    threshold: Annotated[float | None, _voltage("The level, times the RMS. Default: -4.5.")] = None,
    dead_ms: Annotated[float | None, _voltage("The pause after a crossing. Default: 1.6.")] = None,
    saturation_uv: Annotated[
        float | None, _voltage("A sample this large is saturated. Default: 8000.")
    ] = None,
    thresholds: Annotated[
        Path | None, _voltage("Take the thresholds of this model or session.")
    ] = None,
    decimal: Annotated[Name, typer.Option(help="A table's decimal mark: . or ,")] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Turn a lab's file into a session, and print how it was read.

    An array is NAME, a dotted PARENT.NAME, some columns as NAME[0:2], or a list as X,Y.
    """
    options = {name: value for name, value in locals().items() if name not in _NOT_HINTS}
    from spikeloop import api
    from spikeloop.core.files import check_output
    from spikeloop.lab.formats.importers.asking import Incomplete

    check_output(output, force, file, behavior, thresholds, map)
    if array_channels and len(array_channels) == 1:
        options["array_channels"] = array_channels[0]
    with progress_bars() as progress:
        try:
            recording = api.read(file, progress=progress, **options)
        except Incomplete as error:
            raise InputError(error.with_output(output, *["--force"] * force)) from None
        recording.save(output, force, progress)
        description = api.read(output).describe(progress)
    show({"path": str(output), **description}, as_json)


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
    from spikeloop.lab.formats.exporters import SubjectInfo, export_recording
    from spikeloop.lab.formats.importers import open_recording

    check_output(output, force, *session)
    who = SubjectInfo(subject, species, sex, age)
    with progress_bars() as progress:
        recording = open_recording(session, progress=progress)
        summary = export_recording(
            recording, output, bin_ms=bin_ms, subject=who, overwrite=force, progress=progress
        )
    show({"path": str(output), **summary}, as_json)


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


def replay(
    recording: Parts,
    model: Annotated[
        Path | None, typer.Option(help="Decode with this model instead of the session's own.")
    ] = None,
    speed: Annotated[
        str | None, typer.Option(help="1 or max. Default: 1 with --publish, otherwise max.")
    ] = None,
    publish: Annotated[str | None, typer.Option(help="Send commands on this endpoint.")] = None,
    keys: Annotated[
        Path | None, typer.Option(help="Publish only to holders of a key from this directory.")
    ] = None,
    allow: Annotated[
        list[str] | None, typer.Option(help="Publish to this address or network; may be repeated.")
    ] = None,
    wait_s: Annotated[float, typer.Option(help="How long to wait for a first subscriber.")] = 10,
    verify: Annotated[
        bool, typer.Option("--verify", help="Compare with the recorded commands, bit for bit.")
    ] = False,
    from_s: Annotated[float, typer.Option(help="Start here, or at the last state before.")] = 0,
    adapt: Adapt = "off",
    purpose: Annotated[
        Literal["offline", "control"],
        typer.Option("--for", help="control: use the decoder of --model that steers."),
    ] = "offline",
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the output to .npz or .mat.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run a recording through the real-time loop."""
    check_seconds(wait_s, "--wait-s")
    check_seconds(from_s, "--from-s", 10**9)
    if speed not in (None, "1", "1.0", "max"):
        raise InputError(f"--speed is {speed!r}; use 1 or max")
    if verify and model:
        raise InputError("--verify uses the models stored in the session; drop --model")
    if (keys or allow) and not publish:
        raise InputError("--keys and --allow say who may subscribe; add --publish")
    from spikeloop.daemon.network.sockets import access_from
    from spikeloop.decoders.adaptation.settings import parse_methods
    from spikeloop.decoders.pipeline.model import load_model
    from spikeloop.lab.analysis.replaying import replay_recording
    from spikeloop.lab.formats.exporters import check_array_output, write_arrays
    from spikeloop.lab.formats.importers import open_recording

    if parse_methods(adapt) and not model:
        raise InputError("a session replays with the adaptation that it recorded; add --model")
    access = access_from(keys, allow or [])
    if output:
        check_array_output(output, force, *recording, model)
    with progress_bars() as progress:
        result, arrays = replay_recording(
            open_recording(recording, progress=progress),
            load_model(model) if model else None,
            real_time=speed != "max" if speed else publish is not None,
            publish=publish,
            access=access,
            wait_s=wait_s,
            verify=verify,
            from_s=from_s,
            adapt=adapt,
            purpose=purpose,
            keep=output is not None,
            progress=progress,
        )
        if output:
            write_arrays(output, arrays, force, progress)
    show(result, as_json)
    if verify and not result["verified"]:
        raise typer.Exit(1)
