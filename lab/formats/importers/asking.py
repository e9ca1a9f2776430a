"""One refusal for all that a file leaves open, with a command that is known to work."""

import shlex
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import TypeVar

from spikeloop.core.errors import InputError
from ...options import ImportOptions, flag
from .hints import Missing

Result = TypeVar("Result")

_MOST_QUESTIONS = 10


class Incomplete(InputError):
    def __init__(self, causes: str, path: Path, hints: ImportOptions) -> None:
        self._causes, self._path, self._hints = causes, path, hints
        super().__init__(self.with_output(Path(f"{path.stem}.mcap")))

    def __reduce__(self) -> tuple[type[InputError], tuple[str]]:
        return InputError, (str(self),)  # as it comes back from a worker process

    def with_output(self, output: Path, *more: str) -> str:
        words = ["spikeloop", "import", str(self._path), *_flags(self._hints), "-o", str(output)]
        command = shlex.join([*words, *more])
        return f"{self._path}: {self._causes}. Check the guesses in this command: {command}"


def asking_once(
    path: Path, hints: ImportOptions, read: Callable[[ImportOptions], Result]
) -> Result:
    """If something is missing, reads on with an example of it, to learn what else is."""
    causes: list[str] = []
    for _ in range(_MOST_QUESTIONS):
        try:
            result = read(hints)
        except InputError as error:
            example = error.example if isinstance(error, Missing) else {}
            if str(error) in causes or (causes and not isinstance(error, Missing)):
                break
            causes.append(str(error))
            if not example:
                break
            hints = replace(hints, **example)
        else:
            if causes:
                raise Incomplete(". Also, ".join(causes), path, hints)
            return result
    raise InputError(f"{path}: {'. Also, '.join(causes)}")


def _flags(hints: ImportOptions) -> list[str]:
    words = []
    for each in fields(hints):
        name, value = flag(each.name), getattr(hints, each.name)
        if value == each.default:
            continue
        if each.name == "array_channels" and isinstance(value, list):
            words += [word for size in value for word in (name, str(size))]
        elif each.name == "band_hz":
            words += [name, *map(str, value)]
        elif isinstance(value, list):
            words += [name, ",".join(value)]
        else:
            text = f"{value:.10g}" if isinstance(value, float) else str(value)
            words += [name] if value is True else [name, text]
    return words
