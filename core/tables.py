"""The base of whatever a user writes as keys and values: config tables and requests."""

from collections.abc import Iterable, Mapping
from typing import Any, get_args

from pydantic import BaseModel, ConfigDict

from .errors import InputError


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


def spelt_as_in(known: Iterable[str], name: Any) -> Any:
    """The known name that differs from `name` only in letter case, or else `name`."""
    names = list(known)
    alike = [each for each in names if isinstance(name, str) and each.lower() == name.lower()]
    return alike[0] if len(alike) == 1 and name not in names else name


def in_any_case(kind: Any, table: Mapping[str, Any]) -> dict[str, Any]:
    """With the keys and the choices of the model `kind` spelt as it spells them, at any depth."""
    result: dict[str, Any] = {}
    for given, value in table.items():
        if (key := spelt_as_in(kind.model_fields, given)) in result:
            raise InputError(f"{key!r} is given twice, in different letter case; remove one")
        annotation = kind.model_fields[key].annotation if key in kind.model_fields else None
        inner = [each for each in _parts(annotation) if hasattr(each, "model_fields")]
        if isinstance(value, dict) and inner:
            result[key] = in_any_case(inner[0], value)
        else:
            result[key] = spelt_as_in((p for p in _parts(annotation) if isinstance(p, str)), value)
    return result


def _parts(annotation: Any) -> list[Any]:
    """The types in a union, and the values of a Literal."""
    return [annotation, *(part for each in get_args(annotation) for part in _parts(each))]
