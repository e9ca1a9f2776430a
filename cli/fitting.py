"""The commands that make a model: `fit`, `tune` and `import-model`."""

import inspect
import json
import time
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import BaseModel

from spikeloop.core.errors import InputError
from spikeloop.core.tables import spelt_as_in
from spikeloop.decoders.registry import DECODERS, find_decoder
from spikeloop.protocol.names import AUTO
from .common import FeaturesOption, Force, Json, Output, Purpose, Recordings, progress_bars, show
from .logs import printable

# Everything after the decoder's name is parsed by a second command, made from its options.
PASS_THROUGH = {"allow_extra_args": True, "allow_interspersed_args": False}


def fit(
    context: typer.Context,
    decoder: Annotated[str, typer.Argument(help=f"{AUTO}, {', '.join(DECODERS)}, or a plugin's.")],
) -> None:
    """Fit a decoder to recordings. `fit DECODER --help` lists the arguments and the options."""
    app = app_for(decoder := spelt_as_in([*DECODERS, AUTO], decoder))
    raise typer.Exit(app(context.args, f"spikeloop fit {decoder}", standalone_mode=False) or 0)


def app_for(decoder: str) -> typer.Typer:
    summary, kind = described(decoder)

    def command(context_: typer.Context, **arguments: Any) -> None:
        options = {name: arguments.pop(name) for name in kind.model_fields}
        sources = {name: context_.get_parameter_source(name) for name in options}
        typed = (name for name, source in sources.items() if source and source.name != "DEFAULT")
        _fit(decoder, {name: options[name] for name in typed}, **arguments)

    parameters = [inspect.signature(command).parameters["context_"]]
    parameters += [*inspect.signature(_fit).parameters.values()][2:]
    parameters += [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=field.default,
            annotation=Annotated[field.annotation, typer.Option(help=field.description)],
        )
        for name, field in kind.model_fields.items()
    ]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    app.command(help=summary)(command)
    return app


def described(decoder: str) -> tuple[str, type[BaseModel]]:
    """Its help, and its options."""
    if decoder != AUTO:
        return find_decoder(decoder).summary, find_decoder(decoder).options
    from spikeloop.lab.analysis.model_selection import AutoOptions

    return "Cross-validate the decoders that suit the recordings, and fit the best.", AutoOptions


def _fit(
    decoder: str,
    options: dict[str, Any],
    recordings: Recordings,
    output: Output,
    purpose: Purpose = "offline",
    features: FeaturesOption = None,
    click: Annotated[bool, typer.Option("--click", help="Add a click decoder.")] = False,
    click_if_recorded: Annotated[
        bool, typer.Option("--click-if-recorded", help="Add one if there are enough clicks.")
    ] = False,
    click_on_holds: Annotated[
        bool, typer.Option("--click-on-holds", help="With no click signal, click at each stop.")
    ] = False,
    click_threshold: Annotated[
        float | None, typer.Option(help="P(click) to exceed. Default: tuned.")
    ] = None,
    click_hold_ms: Annotated[
        float | None, typer.Option(help="For this long. Default: tuned.")
    ] = None,
    click_refractory_ms: Annotated[
        float | None, typer.Option(help="Between clicks. Default: 400.")
    ] = None,
    dim_names: Annotated[
        str | None, typer.Option(help="Names, as in x,y,grip. Default: the recording's.")
    ] = None,
    bin_ms: Annotated[
        float | None,
        typer.Option(help="The bins' width. Default: the recording's, or the paper's."),
    ] = None,
    split: Annotated[float, typer.Option(help="Fit on this first share of each recording.")] = 1.0,
    block: Annotated[
        list[str] | None, typer.Option(help="Use only this named block; may be repeated.")
    ] = None,
    progress: Annotated[
        bool, typer.Option("--progress", help="Print the progress as lines of JSON.")
    ] = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    from spikeloop import api
    from spikeloop.core.files import check_output
    from spikeloop.decoders.base import StreamingFit

    check_output(output, force, *recordings)
    started = time.monotonic()
    checkpoint = output.with_name(f"{output.name}.checkpoint")
    given = {
        "threshold": click_threshold,
        "hold_ms": click_hold_ms,
        "refractory_ms": click_refractory_ms,
    }
    click_settings = {name: value for name, value in given.items() if value is not None}
    if (click_settings or click_on_holds) and not click:
        raise InputError("those settings are of the click decoder; add --click")
    with nullcontext(_print_progress) if progress else progress_bars() as report:
        model = api.fit(
            decoder,
            recordings,
            options,
            purpose=purpose,
            features=features,
            click=click_settings if click else None,
            click_on_holds=click_on_holds,
            click_if_recorded=click_if_recorded,
            dim_names=dim_names,
            split=split,
            bin_ms=bin_ms,
            blocks=block,
            checkpoint=checkpoint,
            progress=report,
        )
    model.save(output, force)
    if isinstance(find_decoder(model.decoder).fit, StreamingFit):
        checkpoint.unlink(missing_ok=True)
    fit_s = round(time.monotonic() - started, 2)
    result = {"path": str(output), **model.describe(), "fit_s": fit_s}
    if result["compared"] and not as_json:
        _print_table(result["compared"])
    show(result if as_json else _summary(result), as_json)


def _print_progress(stage: str, done: int, total: int) -> None:
    print(json.dumps({"stage": stage, "done": done, "total": total}), flush=True)


def _summary(model: dict[str, Any]) -> dict[str, Any]:
    """Pick what tells a user how the fit went. `info` prints the rest."""
    bin_s = model["bin_ms"] / 1000
    held_out = model["held_out"]
    score = "none: too little data to hold any out"
    if held_out:
        score = (
            f"{held_out['velocity_r2']:.3f} against {held_out['against']}, "
            f"over the last {held_out['bins'] * bin_s:.0f} s"
        )
    steers = not find_decoder(model["decoder"]).locomotion
    settings = ("gain", "smooth_ms", "exponent")
    return {
        **{name: model[name] for name in ("path", "id", "decoder", "channels", "bin_ms")},
        "trained_s": round(sum(day["bins"] for day in model["training"]) * bin_s, 1),
        "left_out": [
            {"file": d["file"], **d["left_out"]} for d in model["training"] if "left_out" in d
        ],
        "held_out_r2": score,
        "steers_with": {name: model[name] for name in settings} if steers else None,
        "click": model["click"]
        and {name: model["click"][name] for name in ("clicks", "separation")},
        "simulated": any(day["simulated"] for day in model["training"]),
        "fit_s": model["fit_s"],
    }


def _print_table(rows: list[dict[str, Any]]) -> None:
    names = [
        row["decoder"] + "".join(f" --{k.replace('_', '-')} {v}" for k, v in row["options"].items())
        for row in rows
    ]
    width = max(map(len, ["decoder", *names]))
    predicted = "selections/min  " if "selections_per_minute" in rows[0] else ""
    print(f"{'decoder':{width}}  {predicted}velocity R²  in each fold")
    for name, row in zip(names, rows, strict=True):
        print(printable(f"{name:{width}}  {_scores_in(row)}"))
    print()


def _scores_in(row: dict[str, Any]) -> str:
    if "left_out" in row:
        return f"left out: {row['left_out']}"
    rate = f"{row['selections_per_minute']:14.1f}  " if "selections_per_minute" in row else ""
    folds = " ".join(f"{score:6.3f}" for score in row["folds"])
    return f"{rate}{row['velocity_r2']:11.3f}  {folds}"


def tune(
    model: Annotated[Path, typer.Argument(help="A file from `fit`.")],
    recordings: Annotated[
        list[Path] | None, typer.Argument(help="Take the errors from these, not from the model.")
    ] = None,
    split: Annotated[float, typer.Option(help="Use what follows this share of each.")] = 0.0,
    reach: Annotated[
        float | None, typer.Option(help="Between targets. Default: as in the data.")
    ] = None,
    target_radius: Annotated[
        float | None, typer.Option(help="Half a target's width. Default: a sixth of --reach.")
    ] = None,
    dwell_ms: Annotated[
        float | None,
        typer.Option(help="The hold that selects. Default: 500, or the model's click."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the tuned model here.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Choose a model's gains, smoothing and click for a size of target, by simulating its user."""
    from spikeloop import api
    from spikeloop.core.errors import InputError
    from spikeloop.core.files import check_output
    from spikeloop.core.log import log

    if split and not recordings:
        raise InputError("--split divides a recording; give one, or leave it out")
    if output:
        check_output(output, force, *recordings or ())
    task: dict[str, Any] = {"reach": reach, "target_radius": target_radius, "dwell_ms": dwell_ms}
    tuned = api.tune(api.load_model(model), recordings or None, split=split, **task)
    if not tuned.held_out:
        log.warning("these errors are from the training data; give a recording, or fit again")
    if output:
        tuned.model.save(output, force)
    else:
        log.info("nothing was written; give -o MODEL to keep these settings")
    found = {name: value for name, value in vars(tuned).items() if name != "model"}
    show({**found, "simulated": True, "path": output and str(output)}, as_json)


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
