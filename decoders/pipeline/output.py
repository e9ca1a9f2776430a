"""The settings of the output stage that every decoder shares: gain, assist and limits."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from spikeloop.core.limits import FIRST_DIMS, MAX_DIMS, MS, SECOND
from spikeloop.core.native import Record
from spikeloop.core.options import Table
from ..click import ClickMeta, Duration, Threshold
from .output_kernel import STAGE

# Without a configured limit, an artefact can move the cursor this much faster than the
# fastest movement in the training data, and no more.
_SPEED_HEADROOM = 2.0
PIVOT_SHARE = 0.5  # the nonlinear gain leaves this share of the peak speed as it is
MAX_ASSIST_SPEED = 1e9

Point = Annotated[
    list[Annotated[float, Field(ge=-1e12, le=1e12)]], Field(min_length=1, max_length=MAX_DIMS)
]
_Speeds = Annotated[
    list[Annotated[float, Field(ge=0, le=1e12)]], Field(min_length=1, max_length=MAX_DIMS)
]


def are_crossed(low: Sequence[float] | None, high: Sequence[float] | None) -> bool:
    """Whether these bounds leave no room in some dimension."""
    return any(lower > upper for lower, upper in zip(low or (), high or (), strict=False))


class OutputSettings(Table):
    gain: float = Field(default=1.0, ge=0, le=100)
    """Multiplies the decoded velocity, on top of a tuned model's own gain."""
    max_speed: float | None = Field(default=None, gt=0)
    """Limits the velocity, and each step of the position. Default: twice the model's
    `peak_speed`, times both gains."""
    assist: float = Field(default=0.0, ge=0, le=1)
    """The share of the movement that steers straight to the task's target. 1 is automatic, and
    needs no model."""
    assist_speed: float | None = Field(default=None, gt=0, le=MAX_ASSIST_SPEED)
    """The speed of assist, in units per second. It eases off within 0.15 s of the target. Default:
    20 cm/s in the rig's unit of length; with none, the longest recent reach in 0.6 s."""
    low: Point | None = None
    """The lower corner of the workspace, such as `[-20, -15]`."""
    high: Point | None = None
    """The upper corner of the workspace."""
    max_speeds: _Speeds | None = None
    """A list that limits each dimension by itself. Default: as for `max_speed`, if the model has
    named dimensions or over three."""
    click_threshold: Threshold | None = None
    """A click needs `p_click` to exceed this. 1 turns clicks off. Default: the model's."""
    click_hold_ms: Duration | None = None
    """It must do so for this long. Default: the model's."""
    click_refractory_ms: Duration | None = None
    """The least time between two clicks. `p_click` must also have fallen below 0.5 between them.
    Default: the model's."""
    hold_idle: bool = True
    """Hold the cursor while the click decoder's probability of rest is above 0.9."""

    @model_validator(mode="after")
    def _bounds_are_ordered(self) -> Self:
        if are_crossed(self.low, self.high):
            raise ValueError("`low` must not exceed `high` in any dimension")
        return self


class Motion(NamedTuple):
    """What the output stage needs to know of a model. The defaults are for assist alone."""

    bin_ns: int
    dims: int
    blend: float = 1.0
    peak_speed: float = 0.0
    gain: float = 1.0
    smooth_ms: float = 0.0
    peak_speeds: Sequence[float] = ()  # of each dimension, if they may differ in kind
    click: ClickMeta | None = None
    exponent: float = 1.0
    gated: bool = False
    no_cursor: bool = False  # it gives values of another kind, to which no setting applies


def make_stage(
    motion: Motion, settings: OutputSettings, target: Sequence[float] | None = None
) -> Record:
    """Fill a STAGE record from a model's motion, the user's settings and any assist target."""
    stage = np.zeros(1, STAGE)[0]
    stage["bin_s"] = motion.bin_ns / SECOND
    stage["dims"] = max(motion.dims, FIRST_DIMS)
    if motion.no_cursor:
        stage["no_cursor"] = True
        return stage
    stage["blend"] = motion.blend
    gain = settings.gain * motion.gain
    smooth_ns = motion.smooth_ms * MS * (1 - settings.assist)
    default_limit = _SPEED_HEADROOM * motion.peak_speed * gain
    stage["gain"] = gain
    stage["assist"] = settings.assist
    stage["smoothing"] = math.exp(-motion.bin_ns / smooth_ns) if smooth_ns else 0.0
    assist_speed = settings.assist_speed or motion.peak_speed
    stage["assist_speed"] = assist_speed
    stage["has_target"] = target is not None
    assisted_speed = settings.assist * assist_speed
    stage["max_speed"] = settings.max_speed or max(default_limit, assisted_speed)
    stage["exponent"] = motion.exponent
    stage["pivot_speed"] = PIVOT_SHARE * motion.peak_speed or 1.0
    reaches_limit = stage["max_speed"] / gain if gain else 0.0
    stage["most_smoothed"] = max(reaches_limit, _SPEED_HEADROOM * motion.peak_speed)
    stage["gated"] = motion.gated
    default_limits = [max(_SPEED_HEADROOM * s * gain, assisted_speed) for s in motion.peak_speeds]
    fastest = [*(settings.max_speeds or ()), *default_limits[len(settings.max_speeds or ()) :]]
    if motion.click:
        _set_click(stage, motion.click, settings)
    for name, point, default in (
        ("fastest", fastest, np.inf),
        ("low", settings.low, -np.inf),
        ("high", settings.high, np.inf),
        ("target", target, 0.0),
    ):
        used = list(point or [])[: motion.dims]
        stage[name] = used + [default] * (MAX_DIMS - len(used))
    return stage


def _set_click(stage: Record, click: ClickMeta, settings: OutputSettings) -> None:
    hold_ms = click.hold_ms if settings.click_hold_ms is None else settings.click_hold_ms
    gap_ms = settings.click_refractory_ms
    stage["click_threshold"] = settings.click_threshold or click.threshold
    stage["click_hold_s"] = hold_ms / 1000
    stage["click_refractory_s"] = (click.refractory_ms if gap_ms is None else gap_ms) / 1000
    stage["holds_clicking"] = stage["click_threshold"] < 1 and not settings.assist
    stage["holds_idle"] = settings.hold_idle and not settings.assist
