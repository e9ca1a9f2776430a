"""The commands that make a model: `fit`, `tune` and `import-model`."""

import json
import time
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic import BaseModel

from spikeloop.core.errors import InputError, printable
from spikeloop.core.files import check_output
from spikeloop.core.log import log
from spikeloop.core.options import match_case
from spikeloop.decoders.registry import DECODERS, find_decoder
from spikeloop.lab.options import FitOptions, NetworkOptions, TuneOptions
from spikeloop.protocol.names import AUTO
from .common import Force, Json, Output, Recordings, progress_bars, show
from .flags import with_decoder_flags, with_flags

# Everything after the decoder's name is parsed by a second command, made from its options.
PASS_THROUGH = {"allow_extra_args": True, "allow_interspersed_args": False}


def fit(
    context: typer.Context,
    decoder: Annotated[str, typer.Argument(help=f"{AUTO}, {', '.join(DECODERS)}, or a plugin's.")],
) -> None:
    """Fit a decoder to recordings. `fit DECODER --help` lists the arguments and the options."""
    app = app_for(decoder := match_case([*DECODERS, AUTO], decoder))
    raise typer.Exit(app(context.args, f"spikeloop fit {decoder}", standalone_mode=False) or 0)


def app_for(decoder: str) -> typer.Typer:
    """Make the command `fit DECODER`, with a flag for each of the decoder's options."""
    summary, kind = described(decoder)
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
    app.command(help=summary)(with_decoder_flags(_fit, decoder, kind))
    return app


def described(decoder: str) -> tuple[str, type[BaseModel]]:
    """Return a decoder's help text and the class of its options."""
    if decoder != AUTO:
        return find_decoder(decoder).summary, find_decoder(decoder).options
    from spikeloop.lab.analysis.selection import AutoOptions

    return "Cross-validate the decoders that suit the recordings, and fit the best.", AutoOptions


@with_flags
def _fit(
    decoder: str,
    decoder_options: dict[str, Any],
    *,
    recordings: Recordings,
    output: Output,
    options: FitOptions,
    progress: Annotated[
        bool, typer.Option("--progress", help="Print the progress as lines of JSON.")
    ] = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    from spikeloop import api
    from spikeloop.decoders.base import StreamingFit

    check_output(output, force, *recordings)
    started = time.monotonic()
    checkpoint = output.with_name(f"{output.name}.checkpoint")
    with nullcontext(_print_progress) if progress else progress_bars() as report:
        model = api.fit(
            decoder,
            recordings,
            decoder_options,
            checkpoint=checkpoint,
            progress=report,
            **vars(options),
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
    if not model["dims"]:
        score = "none: with no behaviour, it gives only latent states"
    if held_out:
        score = (
            f"{held_out['velocity_r2']:.3f} against {held_out['against']}, "
            f"over the last {held_out['bins'] * bin_s:.0f} s"
        )
    moves = model["dims"] and not model["values"]
    steers = moves and not find_decoder(model["decoder"]).locomotion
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


@with_flags
def tune(
    model: Annotated[Path, typer.Argument(help="A file from `fit`.")],
    recordings: Annotated[
        list[Path] | None, typer.Argument(help="Take the errors from these, not from the model.")
    ] = None,
    *,
    targets: TuneOptions,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the tuned model here.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Choose a model's gains, smoothing and click for a size of target, by simulating its user."""
    from spikeloop import api

    if targets.split and not recordings:
        raise InputError("--split divides a recording; give one, or leave it out")
    if output:
        check_output(output, force, *recordings or ())
    tuned = api.tune(api.load_model(model), recordings or None, **vars(targets))
    if not tuned.held_out:
        log.warning("these errors are from the training data; give a recording, or fit again")
    if output:
        tuned.model.save(output, force)
    else:
        log.info("nothing was written; give -o MODEL to keep these settings")
    found = {name: value for name, value in vars(tuned).items() if name != "model"}
    show({**found, "simulated": True, "path": output and str(output)}, as_json)


@with_flags
def import_model(
    file: Annotated[Path, typer.Argument(help="An ONNX or safetensors file.")],
    output: Output,
    options: NetworkOptions,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Make a model of a network that was trained elsewhere, to run without its library."""
    from spikeloop import api

    check_output(output, force, file, options.recording, options.scaling)
    model = api.import_model(file, **vars(options))
    model.save(output, force)
    show({"path": str(output), **model.describe()}, as_json)
