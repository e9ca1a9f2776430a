"""The config's tables, from the docstring under each key."""

import ast
import inspect
import itertools
from typing import Any, Literal, get_args, get_origin

from markup import as_toml, either, number, split_default, table

from spikeloop.daemon.config import Config
from spikeloop.drivers.base import DRIVERS, SourceSettings, find_driver
from spikeloop.protocol.thresholds import ThresholdMethod

_SHARED = {
    "source": SourceSettings,
    "raw": ThresholdMethod,
}  # by several drivers, and so listed once


def keys(path: str = "") -> str:
    """`path` is a table such as `record`, a driver, or a table of one, as in `cerebus.analog`."""
    kind = _table_at(path)
    rows = []
    for name, field in kind.model_fields.items():
        owner = next(each for each in kind.__mro__ if name in inspect.get_annotations(each))
        if _inner_table(field.annotation) or (owner in _SHARED.values() and owner is not kind):
            continue
        meaning, default = split_default(_docstrings(owner)[name])
        if not default:
            value = None if field.is_required() else field.get_default(call_default_factory=True)
            default = "none" if value in (None, [], {}, "") else as_toml(value)
        default = "required" if field.is_required() else default
        rows.append([f"`{name}`", default, f"{meaning} {_allowed(field)}"])
    return table(["Key", "Default", "Meaning"], rows)


def _table_at(path: str) -> Any:
    first, *rest = path.split(".")
    kind = find_driver(first).Settings if first in DRIVERS else _SHARED.get(first)
    for name in rest if kind else filter(None, [first, *rest]):
        kind = _inner_table((kind or Config).model_fields[name].annotation)
    return kind or Config


def _inner_table(annotation: Any) -> Any:
    if hasattr(annotation, "model_fields"):
        return annotation
    return next(filter(None, map(_inner_table, get_args(annotation))), None)


def _docstrings(kind: type) -> dict[str, str]:
    (definition,) = ast.parse(inspect.getsource(kind)).body
    return {
        key.target.id: " ".join(text.value.value.split())
        for key, text in itertools.pairwise(definition.body)
        if isinstance(key, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def _allowed(field: Any) -> str:
    for kind in (field.annotation, *get_args(field.annotation)):
        if get_origin(kind) is Literal:
            return f"Takes {either(map(as_toml, get_args(kind)))}."
    ends = [
        getattr(each, end) for end in ("ge", "le") for each in field.metadata if hasattr(each, end)
    ]
    is_narrow = len(ends) == 2 and ends[1] < 1e6  # a wider range only guards against overflow
    return f"From {number(ends[0])} to {number(ends[1])}." if is_narrow else ""
