"""Making a command's flags from its `CommandOptions`, and from a decoder's options."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

import typer
from pydantic import BaseModel

from spikeloop.core.options import expand_options, options_as


def with_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give the command a flag for each field of its `CommandOptions`, which it gets checked."""
    signature, kinds = expand_options(command, _flag_for)

    @functools.wraps(command)
    def call(**arguments: Any) -> None:
        for parameter, kind in kinds.items():
            values = {field.name: arguments.pop(field.name) for field in dataclasses.fields(kind)}
            given = {name: value for name, value in values.items() if value is not None}
            arguments[parameter] = options_as(kind, given)
        command(**arguments)

    return _with_signature(call, list(signature.parameters.values()))


def with_decoder_flags(
    command: Callable[..., None], decoder: str, kind: type[BaseModel]
) -> Callable[..., None]:
    """Add a flag for each option of a decoder. The command gets its name, and those typed.

    A default that was not typed is left out, since the decoder that steers has its own.
    """

    def call(context_: typer.Context, **arguments: Any) -> None:
        typed = {}
        for name in kind.model_fields:
            value = arguments.pop(name)
            source = context_.get_parameter_source(name)
            if source and source.name != "DEFAULT":
                typed[name] = value
        command(decoder=decoder, decoder_options=typed, **arguments)

    parameters = [inspect.signature(call).parameters["context_"]]
    parameters += list(inspect.signature(command).parameters.values())[2:]
    for name, field in kind.model_fields.items():
        flag: Any = Annotated[field.annotation, typer.Option(help=field.description)]
        keyword = inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(name, keyword, default=field.default, annotation=flag))
    return _with_signature(call, parameters)


def _flag_for(field: dataclasses.Field[Any]) -> Any:
    metadata = field.metadata
    flags = metadata["flags"]
    if field.default is False and not flags:  # or Typer would add a --no- form
        flags = [f"--{field.name.replace('_', '-')}"]
    flag = typer.Option(
        *flags,
        help=metadata["description"],
        envvar=metadata.get("envvar"),
        rich_help_panel=metadata.get("panel"),
    )
    kind: Any = field.type
    while get_origin(kind) in (Union, UnionType, Annotated):
        kind = get_args(kind)[0]
    return Annotated[kind | None if field.default is None else kind, flag]


def _with_signature(
    call: Callable[..., None], parameters: list[inspect.Parameter]
) -> Callable[..., None]:
    """Give `call` these parameters, in both its signature and annotations: Typer reads both."""
    call.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return call
