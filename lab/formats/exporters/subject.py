"""Who was recorded, which NWB requires and a session does not know."""

import re
from dataclasses import dataclass

from spikeloop.core.errors import InputError

_DURATION = r"P(?=\d)(\d+Y)?(\d+M)?(\d+W)?(\d+D)?"


@dataclass(frozen=True)
class SubjectInfo:
    """The defaults are NWB's ways to say unknown."""

    id: str = "unknown"
    species: str | None = None
    sex: str = "U"
    age: str = "P0D/"

    def __post_init__(self) -> None:
        if not self.id or "/" in self.id or not (self.id + (self.species or "")).isprintable():
            raise InputError("--subject and --species need plain names; leave out any slash")
        if self.sex not in ("M", "F", "U", "O"):
            raise InputError(f"--sex is {self.sex!r}; use M, F, U (unknown) or O (other)")
        if not re.fullmatch(rf"{_DURATION}(/({_DURATION})?)?", self.age):
            raise InputError(f"--age is {self.age!r}; use a duration like P9Y, or P30Y/P40Y")
