from pathlib import Path
from typing import Annotated

import typer

from spikeloop.core.errors import InputError
from .common import FeaturesOption, Force, Json, Output, show


def import_model(
    file: Annotated[Path, typer.Argument(help="An ONNX or safetensors file.")],
    output: Output,
    bin_ms: Annotated[float, typer.Option(help="The width of the bins that it was trained on.")],
    recording: Annotated[
        Path | None, typer.Option(help="Learn the channels here, for the guard and adaptation.")
    ] = None,
    window: Annotated[
        int | None, typer.Option(help="Bins that it takes at once. Default: as the file shows.")
    ] = None,
    channels: Annotated[
        int | None, typer.Option(help="How many it takes. Default: the recording's, or the file's.")
    ] = None,
    features: FeaturesOption = None,
    scaling: Annotated[
        Path | None,
        typer.Option(help="An .npz of input_mean, input_std, output_mean and output_std."),
    ] = None,
    outputs: Annotated[
        str | None, typer.Option(help="Those that are the velocity, as in 2,3. Default: all.")
    ] = None,
    layers: Annotated[
        str | None, typer.Option(help="safetensors: their order, as in fc1,relu,gru,head.")
    ] = None,
    activation: Annotated[
        str | None, typer.Option(help="safetensors: what follows each hidden linear layer.")
    ] = None,
    peak_speed: Annotated[
        float | None, typer.Option(help="Half the speed limit. Default: the fastest that it gives.")
    ] = None,
    units: Annotated[
        str, typer.Option(help="The unit of position. Default: the recording's.")
    ] = "",
    dim_names: Annotated[
        str | None, typer.Option(help="Names, as in x,y,grip. Default: the recording's.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Make a model of a network that was trained elsewhere, to run without PyTorch."""
    from spikeloop import api
    from spikeloop.core.files import check_output

    check_output(output, force, file, recording, scaling)
    try:
        chosen = None if outputs is None else [int(each) for each in outputs.split(",")]
    except ValueError:
        raise InputError(f"--outputs is {outputs!r}; give numbers from 0, as in 2,3") from None
    model = api.import_model(
        file,
        bin_ms=bin_ms,
        recording=recording,
        window=window,
        channels=channels,
        features=features,
        scaling=scaling,
        outputs=chosen,
        layers=layers,
        activation=activation,
        peak_speed=peak_speed,
        units=units,
        dim_names=dim_names,
    )
    model.save(output, force)
    show({"path": str(output), **model.describe()}, as_json)
