"""How crossings and power were made from voltage. Sessions and models keep this."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.core.options import Table

MAX_LAG_MS = 8  # how far ahead the zero-phase filter's backward pass may begin
_MAX_REGRESSED = 256  # channels in an array: the work grows with their square
_MIN_LEVEL_UV = -1e12  # far beyond saturation, and safe to sum as float32
ARRAYS = "levels_uv", "used", "weights"

_Channels = Annotated[int, Field(ge=1, le=MAX_CHANNELS)]
Reference: TypeAlias = Literal["average", "regression", "none"]
Filter: TypeAlias = Literal["causal", "zero-phase"]


class ThresholdMethod(Table):
    """The settings of the front end."""

    reference: Reference = "average"
    """What is taken off each channel: the average of its array, its least-squares prediction from
    the array's other channels, or nothing."""
    array_channels: _Channels | Annotated[list[_Channels], Field(min_length=1)] | None = None
    """The channels in each array: a number such as `96`, or a list such as `[96, 64]`. Regression
    takes up to 256. Default: all are one array."""
    filter: Filter = "causal"
    """`zero-phase` also runs the filter backward, which keeps a spike's shape."""
    lag_ms: int = Field(default=4, ge=1, le=MAX_LAG_MS)
    """How far ahead that backward pass begins. It delays every command by as much, and `delay_us`
    does not show that."""
    band_hz: list[Annotated[float, Field(ge=100)]] = Field(
        default=[250, 5000], min_length=2, max_length=2
    )
    """The edges of a Butterworth band-pass of order four."""
    threshold: float = Field(default=-4.5, ge=-50, le=-1)
    """The level of a crossing, in multiples of the channel's robust RMS. That is the median of its
    absolute value, over 0.6745."""
    dead_ms: float = Field(default=1.6, ge=0, le=20)
    """After a crossing, the channel makes no other for this long. Much less lets the filter's
    ringing count a spike twice."""
    saturation_uv: float = Field(default=8000, ge=100, le=1e7)
    """A sample of this size or more is saturated."""

    @model_validator(mode="after")
    def _band_is_wide(self) -> Self:
        if self.band_hz[1] < 2 * self.band_hz[0]:
            raise ValueError("`band_hz` must be a low edge and a high one at least twice that")
        return self

    def for_channels(self, channels: int) -> "ThresholdMethod":
        """Return only the method's own keys, with `array_channels` as a list."""
        sizes = self.array_channels or channels
        if isinstance(sizes, int):
            sizes = [sizes] * (channels // sizes)
        if sum(sizes) != channels:
            raise InputError(
                f"{channels} channels do not make arrays of {self.array_channels}; correct "
                "`array_channels`"
            )
        if self.reference == "regression" and max(sizes) > _MAX_REGRESSED:
            raise InputError(
                f"regression takes arrays of up to {_MAX_REGRESSED} channels, not {max(sizes)}; "
                "set `array_channels`"
            )
        own = {name: getattr(self, name) for name in ThresholdMethod.model_fields}
        return ThresholdMethod.model_validate(own | {"array_channels": sizes})

    @property
    def arrays(self) -> list[slice]:
        """The channels of each array. Valid only after `for_channels`."""
        edges = np.append(0, np.cumsum(self.array_channels or 0)).tolist()
        return list(map(slice, edges[:-1], edges[1:]))


@dataclass(frozen=True, eq=False)
class Thresholds:
    """One source's thresholds and reference. Raises ValueError if the parts do not fit together."""

    method: ThresholdMethod
    levels_uv: NDArray[Any]  # for each channel, below zero
    used: NDArray[Any]  # for each channel, 1 if it is clean enough to be part of a reference
    weights: NDArray[Any]  # for regression, each array's P in y = (I - P) x, row by row
    first_channel: int = 0  # of the source, among all

    def __post_init__(self) -> None:
        for name in ARRAYS:
            object.__setattr__(self, name, np.asarray(getattr(self, name), "<f4").ravel())
        sizes = np.array([part.stop - part.start for part in self.method.arrays])
        squares = (sizes**2).sum() if self.method.reference == "regression" else 0
        valid = len(self.levels_uv) == len(self.used) == sizes.sum() > 0
        valid &= 0 <= self.first_channel <= MAX_CHANNELS - len(self.levels_uv)
        valid &= ((self.levels_uv >= _MIN_LEVEL_UV) & (self.levels_uv < 0)).all()
        finite = all(np.isfinite(array).all() for array in self.arrays().values())
        if not (valid and finite and len(self.weights) == squares):
            raise ValueError("the thresholds are damaged")

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {name: getattr(self, name) for name in ARRAYS}

    def header(self) -> dict[str, Any]:
        return {"method": self.method.model_dump(), "first_channel": self.first_channel}

    @classmethod
    def of(cls, header: Mapping[str, Any], arrays: Sequence[NDArray[Any]]) -> Self:
        stored = dict(header["method"])
        known = {key: value for key, value in stored.items() if key in ThresholdMethod.model_fields}
        levels_uv, used, weights = arrays
        return cls(ThresholdMethod(**known), levels_uv, used, weights, int(header["first_channel"]))

    def packed(self) -> dict[str, Any]:
        """Return the header and the arrays' bytes, for msgpack."""
        return self.header() | {name: array.tobytes() for name, array in self.arrays().items()}

    @classmethod
    def unpacked(cls, packed: Mapping[str, Any]) -> Self:
        return cls.of(packed, [np.frombuffer(packed[name], "<f4") for name in ARRAYS])

    @cached_property
    def id(self) -> str:
        return hashlib.sha256(repr(self.packed()).encode()).hexdigest()[:16]

    def matrices(self) -> list[NDArray[Any]]:
        """Return each array's P; none without regression."""
        sizes = [part.stop - part.start for part in self.method.arrays if len(self.weights)]
        parts = np.split(self.weights, np.cumsum(np.array(sizes, np.int64) ** 2))
        return [part.reshape(size, size) for part, size in zip(parts, sizes, strict=False)]


AllThresholds: TypeAlias = tuple[Thresholds, ...]  # of each raw source, in order


def summary_of(thresholds: AllThresholds) -> list[dict[str, Any]]:
    return [
        {
            "id": each.id,
            "first_channel": each.first_channel,
            "median_uv": round(float(np.median(each.levels_uv)), 2),
            "unused": (each.first_channel + np.flatnonzero(each.used == 0)).tolist(),
            **each.method.model_dump(),
        }
        for each in thresholds
    ]


def describe_differences(one: ThresholdMethod, other: ThresholdMethod) -> str:
    """Describe the keys that differ, with the first method's value and then the second's."""
    pairs = ((key, getattr(one, key), getattr(other, key)) for key in ThresholdMethod.model_fields)
    return ", ".join(f"{name} is {a}, not {b}" for name, a, b in pairs if a != b)


def mismatch(models: AllThresholds, found: AllThresholds) -> str | None:
    """Describe how the input's thresholds differ from a model's, or return None."""
    if bool(models) != bool(found):
        alone = "the model's training data" if models else "the input"
        return f"only {alone} came through the front end; check that the features are alike"
    if [each.first_channel for each in models] != [each.first_channel for each in found]:
        return "the raw sources are not those of the model"
    for then, now in zip(models, found, strict=True):
        if differences := describe_differences(now.method, then.method):
            return (
                f"the front end is set unlike the model's ({differences}); fit again, or set it so"
            )
    if [each.id for each in models] == [each.id for each in found]:
        return None
    before, after = (np.concatenate([t.levels_uv for t in side]) for side in (models, found))
    change = np.abs(after / before - 1)
    return (
        f"the thresholds are not the model's: they differ by {np.median(change):.0%} in the "
        f"median and {change.max():.0%} at most"
    )
