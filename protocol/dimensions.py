"""The names of a movement's dimensions."""

from collections.abc import Sequence
from typing import Annotated, TypeAlias

from pydantic import Field

from spikeloop.core.errors import InputError
from spikeloop.core.limits import FIRST_DIMS, MAX_DIMS

_LONGEST = 64

DimNames: TypeAlias = Annotated[
    list[Annotated[str, Field(min_length=1, max_length=_LONGEST)]], Field(max_length=MAX_DIMS)
]


def names_for(dims: int, given: Sequence[str] = ()) -> list[str]:
    """Those given, if they fit; or else x, y and z, or numbers where there are more."""
    if len(given) == dims:
        return list(given)
    return list("xyz"[:dims]) if dims <= FIRST_DIMS else [f"dim {d}" for d in range(dims)]


def parse_names(names: str | Sequence[str], dims: int) -> list[str]:
    """From a list, or from text with commas."""
    listed = [name.strip() for name in (names.split(",") if isinstance(names, str) else names)]
    if len(listed) != dims:
        raise InputError(
            f"{len(listed)} names were given for {dims} dimensions; "
            "pass --dim-names with one for each, as in x,y,grip"
        )
    if len(set(listed)) < dims or not all(
        0 < len(n) <= _LONGEST and n.isprintable() for n in listed
    ):
        raise InputError(
            f"the dimensions' names must differ, and have 1 to {_LONGEST} printable characters; "
            "pass others with --dim-names"
        )
    return listed
