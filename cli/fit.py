import inspect
import time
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
    common = dict([*inspect.signature(_fit).parameters.items()][2:])
    for own in kind.model_fields:  # an older plugin's option may have one of our names
        common.pop(f"{own}_", None)
    parameters += [*common.values()] + [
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
    from spikeloop.lab.analysis.choosing import AutoOptions

    return "Cross-validate the decoders that suit the recordings, and fit the best.", AutoOptions


def _fit(
    decoder: str,
    options: dict[str, Any],
    recordings: Recordings,
    output: Output,
    for_: Purpose = "offline",
    features_: FeaturesOption = None,
    click_: Annotated[bool, typer.Option("--click", help="Add a click decoder.")] = False,
    click_threshold_: Annotated[
        float | None, typer.Option("--click-threshold", help="P(click) to exceed. Default: 0.95.")
    ] = None,
    click_hold_ms_: Annotated[
        float | None, typer.Option("--click-hold-ms", help="For this long. Default: 30.")
    ] = None,
    click_refractory_ms_: Annotated[
        float | None, typer.Option("--click-refractory-ms", help="Between clicks. Default: 400.")
    ] = None,
    dim_names_: Annotated[
        str | None,
        typer.Option("--dim-names", help="Names, as in x,y,grip. Default: the recording's."),
    ] = None,
    bin_ms: Annotated[
        float | None,
        typer.Option(help="The bins' width. Default: the recording's, or the paper's."),
    ] = None,
    split: Annotated[float, typer.Option(help="Fit on this first share of each recording.")] = 1.0,
    block: Annotated[
        list[str] | None, typer.Option(help="Use only this named block; may be repeated.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    from spikeloop import api
    from spikeloop.core.files import check_output
    from spikeloop.decoders.base import DayByDay

    check_output(output, force, *recordings)
    started, checkpoint = time.monotonic(), output.with_name(f"{output.name}.checkpoint")
    chosen: dict[str, Any] = {"purpose": for_, "bin_ms": bin_ms, "split": split, "blocks": block}
    rules = {"threshold": click_threshold_, "hold_ms": click_hold_ms_}
    rules |= {"refractory_ms": click_refractory_ms_}
    click = {name: value for name, value in rules.items() if value is not None}
    if click and not click_:
        raise InputError("those settings are of the click decoder; add --click")
    chosen |= {"click": click if click_ else None, "dim_names": dim_names_}
    with progress_bars() as bars:
        model = api.fit(
            decoder,
            recordings,
            options,
            **chosen,
            features=features_,
            checkpoint=checkpoint,
            progress=bars,
        )
    model.save(output, force)
    if isinstance(find_decoder(model.decoder).fit, DayByDay):
        checkpoint.unlink(missing_ok=True)
    fit_s = round(time.monotonic() - started, 2)
    result = {"path": str(output), **model.describe(), "fit_s": fit_s}
    if result["compared"] and not as_json:
        _print_table(result.pop("compared"))
    show(result, as_json)


def _print_table(rows: list[dict[str, Any]]) -> None:
    names = [
        row["decoder"] + "".join(f" --{k.replace('_', '-')} {v}" for k, v in row["options"].items())
        for row in rows
    ]
    width = max(map(len, ["decoder", *names]))
    print(f"{'decoder':{width}}  velocity R²  in each fold")
    for name, row in zip(names, rows, strict=True):
        folds = " ".join(f"{score:6.3f}" for score in row.get("folds", ()))
        scores = f"{row['velocity_r2']:11.3f}  {folds}" if folds else f"left out: {row['left_out']}"
        print(printable(f"{name:{width}}  {scores}"))
    print()
