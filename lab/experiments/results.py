"""The JSON files that `compare` and `sweep` write, and `report` reads."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal, Self, cast

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError, model_validator

from spikeloop.core.errors import InputError, first_problem
from spikeloop.core.files import atomic_write, check_output, open_input

_MAX_BYTES = 64 << 20

Score = Annotated[float, Field(ge=-1e100, le=1e100)]


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Results(Frozen):
    version: Literal[1] = 1
    simulated: bool

    def save(self, path: Path, overwrite: bool) -> None:
        with atomic_write(path, overwrite) as stream:
            stream.write(self.model_dump_json().encode())

    def _mark_simulated(self, measure: str) -> str:
        return f"{measure}, simulated" if self.simulated else measure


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


class Scores(Results):
    study: Literal["electrodes", "stale", "days"]
    measure: Literal["velocity_r2", "targets_per_minute"]
    training_days: list[str]
    test_days: list[str] = Field(min_length=1)
    # Electrodes lost, or days trained on. `stale` has one level: all the training days.
    levels: list[Annotated[int, Field(ge=0, le=1_000_000)]] = Field(min_length=1)
    scores: dict[str, list[list[Score]]] = Field(min_length=1)  # each is test days × levels

    @model_validator(mode="after")
    def _scores_are_complete(self) -> Self:
        for rows in self.scores.values():
            if [len(row) for row in rows] != [len(self.levels)] * len(self.test_days):
                raise ValueError("scores must have a row per test day and a column per level")
        return self

    @property
    def columns(self) -> list[str]:
        if self.study == "stale":
            return self.test_days
        unit = "lost" if self.study == "electrodes" else "d"
        return [f"{level} {unit}" for level in self.levels]

    def means(self) -> dict[str, list[float]]:
        """Average each decoder's scores in each of the columns."""
        axis = 1 if self.study == "stale" else 0
        return {name: np.mean(rows, axis).tolist() for name, rows in self.scores.items()}

    def in_words(self) -> dict[str, object]:
        rows = {
            name: ", ".join(f"{c}: {mean:.3g}" for c, mean in zip(self.columns, row, strict=True))
            for name, row in self.means().items()
        }
        return {"measure": self._mark_simulated(self.measure), **rows}


class Angles(Results):
    study: Literal["angles"] = "angles"
    components: int
    days: list[str] = Field(min_length=2)
    angles_deg: list[list[Annotated[float, Field(ge=0, le=90)]]]  # the least, days × days

    @model_validator(mode="after")
    def _is_square(self) -> Self:
        if [len(row) for row in self.angles_deg] != [len(self.days)] * len(self.days):
            raise ValueError("angles_deg must have a row and a column per day")
        return self

    def nearest(self) -> list[tuple[str, str, float]]:
        """List each day with the other day most like it, and the angle between them."""
        angles = np.array(self.angles_deg) + np.diag([np.inf] * len(self.days))
        return [
            (day, self.days[row.argmin()], float(row.min()))
            for day, row in zip(self.days, angles, strict=True)
        ]

    def in_words(self) -> dict[str, object]:
        rows = {day: f"nearest is {other}, at {angle:.1f}°" for day, other, angle in self.nearest()}
        return {"measure": self._mark_simulated("least principal angle"), **rows}


def is_sweep(path: Path) -> bool:
    return has_key(path, "study")


def load_sweep(path: Path) -> Scores | Angles:
    either = Annotated[Scores | Angles, Field(discriminator="study")]
    return cast(Scores | Angles, load_results(path, either, "sweep", "sweep"))
