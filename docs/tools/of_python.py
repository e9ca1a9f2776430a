"""The public Python names, from their signatures and docstrings."""

import dataclasses
import importlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

_WIDTH = 88


def names(module_name: str, *chosen: str) -> str:
    """Those that are chosen, or else all that the module exports."""
    module = importlib.import_module(module_name)
    sections = (_section(name, getattr(module, name), 2) for name in chosen or module.__all__)
    return "\n\n".join(part for section in sections for part in section if part)


def _section(name: str, value: Any, level: int) -> Iterator[str]:
    yield f"{'#' * level} `{name}`"
    members = vars(value) if inspect.isclass(value) else {}
    if inspect.isfunction(value) or ("__init__" in members and _users_make(value)):
        yield f"```python\n{_signature(name, value)}\n```"
    if dataclasses.is_dataclass(value):
        fields = [field.name for field in dataclasses.fields(value)]
        fields += [key for key, member in members.items() if isinstance(member, property)]
        yield f"Its attributes are {', '.join(f'`{key}`' for key in fields if key[0] != '_')}."
    yield _as_markdown(inspect.getdoc(value) or "")
    for key in members:
        if key[0] != "_" and inspect.isfunction(member := getattr(value, key)):
            yield from _section(f"{name}.{key}", member, level + 1)


def _as_markdown(docstring: str) -> str:
    linked = re.sub(r"docs/([\w/-]+\.md)", r"[\g<0>](../\1)", docstring)
    return re.sub(r"^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", linked, flags=re.M)


def _users_make(kind: type) -> bool:
    """The other classes come from functions, and their constructors are not public."""
    return kind.__name__ == "Client"


def _signature(name: str, function: Any) -> str:
    """Without annotations, most of which name private types."""
    parameters = [
        each.replace(annotation=each.empty, default=... if _is_function(each) else each.default)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    listed = str(inspect.Signature(parameters))[1:-1].replace("Ellipsis", "...").replace("'", '"')
    if len(f"{name}({listed})") <= _WIDTH:
        return f"{name}({listed})"
    lines = "".join(f"    {each},\n" for each in re.split(r", (?![^(]*\))", listed))
    return f"{name}(\n{lines})"


def _is_function(parameter: inspect.Parameter) -> bool:
    return inspect.isfunction(parameter.default)
