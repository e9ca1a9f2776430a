"""The JSON files that `compare` and `sweep` write, and `report` reads."""

import json
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from spikeloop.core.errors import InputError, first_problem
from spikeloop.core.files import check_output, open_input, whole_file

_MAX_BYTES = 64 << 20


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Results(Frozen):
    version: Literal[1] = 1
    simulated: bool

    def save(self, path: Path, overwrite: bool) -> None:
        with whole_file(path, overwrite) as stream:
            stream.write(self.model_dump_json().encode())


def check_results_output(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() != ".json":
        raise InputError(f"{path} would hold JSON; end its name in .json")
    check_output(path, overwrite)


def has_key(path: Path, key: str) -> bool:
    try:
        return key in json.loads(_read(path))
    except (ValueError, TypeError, RecursionError):
        return False


def load_results(path: Path, kind: Any, name: str, command: str) -> Any:
    try:
        return TypeAdapter(kind).validate_json(_read(path))
    except ValidationError as error:
        raise InputError(
            f"{path} is not a {name} that this release reads ({first_problem(error)}); "
            f"make one with `spikeloop {command} -o`"
        ) from None


def _read(path: Path) -> bytes:
    with open_input(path) as stream:
        return stream.read(_MAX_BYTES)
