"""The commands and the decoders' options, from their help."""

import re
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

import typer
from markup import as_typed, either, split_default, table

from spikeloop.cli import fitting
from spikeloop.cli.main import app
from spikeloop.decoders.base import Options

_HEADER = "Option", "Default", "Meaning"


def commands() -> str:
    root = typer.main.get_command(app)
    listed = [
        (f"[`{name}`](#spikeloop-{name})", _with_code(command.help.splitlines()[0]))
        for name, command in _visible(root)
    ]
    return "\n\n".join([table(["Command", "Does"], listed), *_sections("spikeloop", root, 2)])


def decoder_options(*decoders: str) -> str:
    """A column for each decoder. With none, the options that all of them have."""
    kinds = {name: fitting.described(name)[1] for name in decoders} or {"Default": Options}
    own = (name for kind in kinds.values() for name in kind.model_fields)
    rows = []
    for name in dict.fromkeys(own):
        fields = {d: k.model_fields[name] for d, k in kinds.items() if name in k.model_fields}
        common = Options.model_fields.get(name)
        if decoders and common and all(f.default == common.default for f in fields.values()):
            continue
        defaults = [_default_of(kind, name) for kind in kinds.values()]
        rows.append([f"`--{name.replace('_', '-')}`", *defaults, _meaning_of(fields)])
    columns = [f"`{name}`" for name in decoders] if len(decoders) > 1 else ["Default"]
    return table(["Option", *columns, "Meaning"], rows)


def _default_of(kind: Any, name: str) -> str:
    if not (field := kind.model_fields.get(name)):
        return ""
    default = _with_code(split_default(field.description)[1]) or as_typed(field.default) or "none"
    control = getattr(kind, "for_control", {}).get(name, field.default)
    return default if control == field.default else f"{default} *({as_typed(control)})*"


def _meaning_of(fields: dict[str, Any]) -> str:
    meanings: dict[str, list[str]] = {}
    for decoder, field in fields.items():
        choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
        meaning = _with_choices(split_default(field.description)[0], choices)
        meanings.setdefault(meaning, []).append(f"`{decoder}`")
    if len(meanings) == 1:
        return next(iter(meanings))
    return "<br>".join(f"{', '.join(names)}: {text}" for text, names in meanings.items())


def _visible(group: Any) -> list[tuple[str, Any]]:
    return [
        (name, each) for name, each in getattr(group, "commands", {}).items() if not each.hidden
    ]


def _sections(path: str, command: Any, level: int) -> Iterator[str]:
    parameters = [each for each in command.params if not each.hidden]
    if path == "spikeloop fit":  # the rest is parsed by a command of the decoder's own
        of_decoder = fitting.described("kalman")[1].model_fields
        inner = typer.main.get_command(fitting.app_for("kalman")).params
        parameters += [each for each in inner if each.name not in of_decoder]
    parameters = [each for each in parameters if each.name != "as_json"]
    usage = [path, *(_name_of(each) for each in parameters if each.required or _is_argument(each))]
    usage += ["COMMAND"] if _visible(command) else []
    yield f"{'#' * level} {path}\n\n{_with_code(command.help)}\n\n```text\n{' '.join(usage)}\n```"
    if parameters:
        yield table(_HEADER, map(_row, parameters))
    for name, inner in _visible(command):
        yield from _sections(f"{path} {name}", inner, 3 if " " in path else 2)


def _is_argument(parameter: Any) -> bool:
    return parameter.param_type_name == "argument"


def _name_of(parameter: Any) -> str:
    if not _is_argument(parameter):
        return f"{parameter.opts[-1]} {parameter.name.upper()}"
    name = (parameter.metavar or parameter.name).upper() + ("..." if parameter.nargs < 0 else "")
    return name if parameter.required else f"[{name}]"


def _row(parameter: Any) -> list[str]:
    flags = [*parameter.opts, *parameter.secondary_opts]
    names = [_name_of(parameter).strip("[]")] if _is_argument(parameter) else flags
    meaning, default = split_default(parameter.help or "")
    meaning = _with_choices(meaning, parameter.type_descriptor.choices)
    meaning += f" Or set `{parameter.envvar}`." if parameter.envvar else ""
    default = "required" if parameter.required else default or as_typed(parameter.default)
    return [", ".join(f"`{name}`" for name in names), _with_code(default), meaning]


def _with_choices(meaning: str, choices: Any) -> str:
    listed = f" Takes {either(map(as_typed, choices))}." if choices else ""
    return _with_code(meaning) + listed


def _with_code(text: str) -> str:
    """Help names flags without backticks."""
    parts = text.split("`")
    parts[::2] = [re.sub(r"--[a-z][a-z-]*", r"`\g<0>`", part) for part in parts[::2]]
    return "`".join(parts)
