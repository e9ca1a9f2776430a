from pathlib import Path
from typing import Annotated, Any

import typer

from spikeloop.core.errors import InputError
from .common import Force, Json, Output, progress_bars, show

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
