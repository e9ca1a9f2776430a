"""What an import tells its user, beside which array was taken for what."""

from collections import Counter
from typing import Any

WARNINGS = "warnings"  # a key of `read_as`


def warn(read_as: dict[str, Any], text: str) -> None:
    """`text` names the doubt and the remedy."""
    if text not in read_as.get(WARNINGS, ()):
        read_as[WARNINGS] = [*read_as.get(WARNINGS, ()), text]


def count_left_out(read_as: dict[str, Any], **reasons: int) -> None:
    if left_out := Counter(read_as.get("left_out", {})) + Counter(reasons):
        read_as["left_out"] = dict(left_out)


def joined_notes(*parts: dict[str, Any]) -> dict[str, Any]:
    """With the warnings of all, which come last."""
    notes = {name: value for part in parts for name, value in part.items() if name != WARNINGS}
    for text in (text for part in parts for text in part.get(WARNINGS, ())):
        warn(notes, text)
    return notes
