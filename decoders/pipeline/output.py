"""The output stage that every decoder shares: blend, gain, assist, limits and the guard."""

import math
from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from spikeloop.core.compiled import kernel
from spikeloop.core.limits import MAX_DIMS, SECOND
from spikeloop.core.native import Floats, Record
from .model import Model
from .program import POSITION, VELOCITY

# Without a configured limit, an artefact can move the cursor this much faster than the
# fastest movement in the training data, and no more.
_SPEED_HEADROOM = 2.0

_ASSIST_EASING_S = 0.15  # near the target, assist closes the distance with this time constant

Point = Annotated[
    list[Annotated[float, Field(ge=-1e12, le=1e12)]], Field(min_length=1, max_length=MAX_DIMS)
]


class OutputSettings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)

    gain: float = Field(default=1.0, ge=0, le=100)
    max_speed: float | None = Field(default=None, gt=0)
    assist: float = Field(default=0.0, ge=0, le=1)  # 1 is fully automatic
    assist_speed: float = Field(default=20.0, gt=0, le=1e9)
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
        ("assist", "f8"),
        ("assist_speed", "f8"),
        ("has_target", "i8"),
        ("target", "f8", (MAX_DIMS,)),
        ("low", "f8", (MAX_DIMS,)),
        ("high", "f8", (MAX_DIMS,)),
    ]
)


def make_stage(
    model: Model | int, settings: OutputSettings, target: Sequence[float] | None = None
) -> Record:
    """For assist alone, give the bin width in nanoseconds in place of a model."""
    stage = np.zeros(1, STAGE)[0]
    if isinstance(model, Model):
        dims, stage["bin_s"], stage["blend"] = model.meta.dims, model.bin_s, model.meta.blend
        usual_speed = _SPEED_HEADROOM * model.meta.peak_speed * settings.gain
    else:
        dims, stage["bin_s"], stage["blend"] = len(target or ()), model / SECOND, 1.0
        usual_speed = 0.0
    stage["gain"], stage["assist"] = settings.gain, settings.assist
    stage["assist_speed"], stage["has_target"] = settings.assist_speed, target is not None
    assisted_speed = settings.assist * settings.assist_speed
    stage["max_speed"] = settings.max_speed or max(usual_speed, assisted_speed)
    for name, point, otherwise in (
        ("low", settings.low, -np.inf),
        ("high", settings.high, np.inf),
        ("target", target, 0.0),
    ):
        used = list(point or [])[:dims]
        stage[name] = used + [otherwise] * (MAX_DIMS - len(used))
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
    """Kao et al. (2015), eq. 6: p = (1 - α) p̂ + α (p + v Δt), with the previous bin's v.

    Assist replaces its share of both terms with a velocity straight toward the target.
    """
    distance = 0.0
    for d in range(MAX_DIMS):
        distance += _displacement(stage, decoded, pos, vel, d) ** 2
    scale, remaining = _shrink(math.sqrt(distance), stage.max_speed * stage.bin_s), 0.0
    for d in range(MAX_DIMS):
        moved = pos[d] + scale * _displacement(stage, decoded, pos, vel, d)
        pos[d] = min(max(moved, stage.low[d]), stage.high[d])
        remaining += (stage.target[d] - pos[d]) ** 2
    easing = _shrink(math.sqrt(remaining), stage.assist_speed * _ASSIST_EASING_S)
    pull, speed = stage.has_target * stage.assist * easing / _ASSIST_EASING_S, 0.0
    for d in range(MAX_DIMS):
        own = (1 - stage.assist) * stage.gain * decoded[VELOCITY + d]
        vel[d] = own + pull * (stage.target[d] - pos[d])
        speed += vel[d] ** 2
    scale = _shrink(math.sqrt(speed), stage.max_speed)
    for d in range(MAX_DIMS):
        vel[d] = 0.0 if _presses_on_bound(stage, pos[d], vel[d], d) else scale * vel[d]


@kernel
def _presses_on_bound(stage: Record, position: float, velocity: float, d: int) -> bool:
    return bool(position <= stage.low[d] if velocity < 0 else position >= stage.high[d])


@kernel
def _displacement(stage: Record, decoded: Floats, pos: Floats, vel: Floats, d: int) -> float:
    # Pulled off a bound that its velocity presses on, the cursor would rattle against it.
    held = _presses_on_bound(stage, pos[d], decoded[VELOCITY + d], d)
    share = 0.0 if held else (1 - stage.blend) * (1 - stage.assist)
    return float(share * (decoded[POSITION + d] - pos[d]) + (1 - share) * vel[d] * stage.bin_s)


@kernel
def _shrink(size: float, limit: float) -> float:
    return limit / size if size > limit else 1.0
