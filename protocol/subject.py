"""Whose rig it is. Sessions, models and the saved state belong to a subject."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from spikeloop.core.options import Table

NOBODY = "none"  # in place of an id, for a rig with no subject

_DURATION = r"P(\d+Y(\d+M)?(\d+W)?(\d+D)?|\d+M(\d+W)?(\d+D)?|\d+W(\d+D)?|\d+D)"  # of ISO 8601
AGE = rf"^{_DURATION}(/({_DURATION})?)?$"


def _plain_id(text: str) -> str:
    """It becomes part of file names."""
    if not all(letter.isalnum() or letter in "-_" for letter in text):
        raise ValueError("an id has only letters, digits, - and _")
    return text


_Text = Annotated[str, Field(min_length=1, max_length=64)]


class Subject(Table):
    id: Annotated[str, Field(min_length=1, max_length=32), AfterValidator(_plain_id)] = NOBODY
    """The subject's code, such as `"T5"`. It shows in file names, so do not use a person's name."""
    species: _Text | None = None
    """In Latin, such as `"Macaca mulatta"` or `"Homo sapiens"`. DANDI requires it."""
    sex: Literal["M", "F", "U", "O"] | None = None
    """U is unknown, and O other."""
    age: str | None = Field(default=None, pattern=AGE)
    """A duration such as `"P9Y"`, or a range such as `"P30Y/P40Y"`."""
    area: _Text | None = None
    """Where the arrays lie, such as `"M1"`."""

    @property
    def known_id(self) -> str | None:
        return None if self.id.lower() == NOBODY else self.id

    def details(self) -> dict[str, str]:
        """As a session stores it: empty for nobody."""
        return self.model_dump(exclude_none=True) if self.known_id else {}
