"""The output stage that every decoder shares: blend, gain, limits and the guard."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from ..protocol.compiled import kernel
from ..protocol.limits import MAX_DIMS
from ..protocol.native import Floats, Record
from .model import Model
from .program import POSITION, VELOCITY

# Without a configured limit, an artefact can move the cursor this much faster than the
# fastest movement in the training data, and no more.
_SPEED_HEADROOM = 2.0

Point = Annotated[list[float], Field(min_length=1, max_length=MAX_DIMS)]


class OutputSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)

    gain: float = Field(default=1.0, ge=0, le=100)
    max_speed: float | None = Field(default=None, gt=0)
    low: Point | None = None
    high: Point | None = None

    @model_validator(mode="after")
    def _bounds_are_ordered(self) -> Self:
        if any(low > high for low, high in zip(self.low or (), self.high or (), strict=False)):
            raise ValueError("`low` must not exceed `high` in any dimension")
        return self


STAGE = np.dtype(
    [
        ("bin_s", "f8"),
        ("blend", "f8"),
        ("gain", "f8"),
        ("max_speed", "f8"),
        ("low", "f8", (MAX_DIMS,)),
        ("high", "f8", (MAX_DIMS,)),
    ]
)


def make_stage(model: Model, settings: OutputSettings) -> Record:
    stage = np.zeros(1, STAGE)[0]
    stage["bin_s"] = model.bin_s
    stage["blend"] = model.meta.blend
    stage["gain"] = settings.gain
    default_speed = _SPEED_HEADROOM * model.meta.peak_speed * settings.gain
    stage["max_speed"] = settings.max_speed or default_speed
    for name, bound, unbounded in (("low", settings.low, -np.inf), ("high", settings.high, np.inf)):
        used = (bound or [])[: model.meta.dims]
        stage[name] = used + [unbounded] * (MAX_DIMS - len(used))
    return stage


@kernel
def is_sound(decoded: Floats) -> bool:
    """False for NaN, infinity, and values so large that their squares overflow."""
    total = 0.0
    for value in decoded:
        total += value * value
    return math.isfinite(total * 1e6)


@kernel
def move_cursor(stage: Record, decoded: Floats, pos: Floats, vel: Floats) -> None:
    """Kao et al. (2015), eq. 6: p = (1 - α) p̂ + α (p + v Δt), with the previous bin's v."""
    distance = speed = 0.0
    for d in range(MAX_DIMS):
        distance += _displacement(stage, decoded, pos, vel, d) ** 2
        speed += (stage.gain * decoded[VELOCITY + d]) ** 2
    step_scale = _shrink(math.sqrt(distance), stage.max_speed * stage.bin_s)
    speed_scale = _shrink(math.sqrt(speed), stage.max_speed)
    for d in range(MAX_DIMS):
        moved = pos[d] + step_scale * _displacement(stage, decoded, pos, vel, d)
        pos[d] = min(max(moved, stage.low[d]), stage.high[d])
        vel[d] = speed_scale * stage.gain * decoded[VELOCITY + d]
        if (pos[d] <= stage.low[d] and vel[d] < 0) or (pos[d] >= stage.high[d] and vel[d] > 0):
            vel[d] = 0.0


@kernel
def _displacement(stage: Record, decoded: Floats, pos: Floats, vel: Floats, d: int) -> float:
    pull = (1 - stage.blend) * (decoded[POSITION + d] - pos[d])
    return float(pull + stage.blend * vel[d] * stage.bin_s)


@kernel
def _shrink(size: float, limit: float) -> float:
    return limit / size if size > limit else 1.0
