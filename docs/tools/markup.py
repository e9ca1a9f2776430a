"""Values and tables as Markdown."""

import json
from collections.abc import Iterable, Sequence
from enum import Enum
from typing import Any


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = (header, ["---"] * len(header), *rows)
    cells = ([" ".join(cell.split()).replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


def number(value: float) -> str:
    return f"{value:.10g}"


def as_toml(value: Any) -> str:
    is_number = type(value) in (int, float)
    return number(value) if is_number else f"`{json.dumps(value)}`"


def as_typed(value: Any) -> str:
    """As on a command line."""
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, int | float):
        return number(value)
    value = value.value if isinstance(value, Enum) else value
    return f"`{value}`" if value else ""


def either(choices: Iterable[str]) -> str:
    *others, last = choices
    return f"{', '.join(others)} or {last}" if others else last


def split_default(text: str) -> tuple[str, str]:
    """A description, and what its last sentence gives as "Default: …"."""
    meaning, _, default = text.partition("Default: ")
    return meaning.strip(), default.removesuffix(".")
