"""The one error that means the user's input was wrong."""

import difflib
from collections.abc import Iterable
from importlib.util import find_spec

from pydantic import ValidationError


class InputError(Exception):
    """Bad input. The message is one line that names the cause and the remedy.

    >>> api.load_model("absent.model")
    Traceback (most recent call last):
    spikeloop.core.errors.InputError: cannot read absent.model: No such file or directory; check ...
    """


def suggest(wrong: str, known: Iterable[str]) -> str:
    """Suggest the nearest known name for a wrong one, or else list them all."""
    names = list(known)
    nearest = difflib.get_close_matches(wrong.lower(), names, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(names)}"


def printable(text: str) -> str:
    """Escape control characters, so that a file name cannot forge a line or drive the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def first_problem(error: ValidationError) -> str:
    """Format the first complaint of a failed validation as `where: what`."""
    problem = error.errors()[0]
    where = ".".join(str(part) for part in problem["loc"])
    what = problem["msg"].removeprefix("Value error, ")
    return printable(f"{where}: {what}" if where else what)  # either may quote the input


def valid_text(value: object) -> str:
    """Convert to valid UTF-8, since a path or a plugin's text may hold surrogates for bad bytes."""
    return str(value).encode(errors="replace").decode()


def describe(error: BaseException) -> str:
    """Describe any exception in one short line of valid text."""
    text = valid_text(error).partition("\n")[0][:300]
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}".strip(": ")


def require_extra(extra: str, purpose: str, *modules: str) -> None:
    """Refuse to go on unless these modules of an optional extra are installed."""
    if missing := [name for name in modules if not find_spec(name)]:
        raise InputError(
            f"{purpose} needs {' and '.join(missing)}; "
            f"in spikeloop's checkout, run pip install '.[{extra}]'"
        )
