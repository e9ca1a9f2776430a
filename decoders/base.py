"""What a decoder module provides.

    fit(data, options, progress) -> arrays
    build(arrays, channels, dims) -> Program
    without(arrays, masked) -> arrays or None

`fit` learns from a `Binned`, and gives the named, finite arrays that the model file keeps. `build`
pairs them with a step, which `pipeline/program.py` describes. `masked` lists channels by index.

In this package, unless said otherwise, channels are a step's inputs, in counts per bin; power is
first brought to that scale. Positions are in the recording's units, and velocities in units per
second. Kinematics are both side by side, position first, so they have 2·dims columns.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal, Self, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, PrivateAttr

from spikeloop.core.errors import InputError
from spikeloop.core.limits import FIRST_DIMS
from spikeloop.core.native import Floats, Ints
from spikeloop.core.progress import Progress
from spikeloop.protocol.names import CONTROL, OFFLINE, Purpose
from .data import Binned
from .pipeline.program import Program

Arrays: TypeAlias = Mapping[str, Floats]
Relabel: TypeAlias = Literal["none", "hand", "cursor"]

CHOSEN = "chosen."  # prefix of an array that holds the value which a fit chose for an option
HAND_LAG_MS = 80  # by which the hand lags motor cortex
RELABEL_HELP = (
    "Train on this movement turned toward the target: hand (FIT) or cursor (ReFIT). "
    "A recording with no hand always gets cursor."
)


class Options(BaseModel):
    """Each field becomes a flag of `spikeloop fit`, with its description as the help."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)
    # What the decoder that steers takes in place of the defaults.
    for_control: ClassVar[Mapping[str, Any]] = {"lead_ms": HAND_LAG_MS, "blend": 1}

    blend: float = Field(
        default=0.975,
        ge=0,
        le=1,
        description="Weight of integrated velocity against decoded position, per paper-sized bin.",
    )
    relabel: Relabel = Field(default="none", description=RELABEL_HELP)
    target_radius: float | None = Field(
        default=None,
        gt=0,
        description="Half the target's width, for --relabel. Default: the task's, or reach / 6.",
    )
    lead_ms: float = Field(
        default=0,
        ge=0,
        le=500,
        description="Pair counts with the kinematics this much later; the output leads the hand.",
    )

    _purpose: Purpose = PrivateAttr(default=OFFLINE)

    @classmethod
    def to_control(cls, given: Mapping[str, Any]) -> dict[str, Any]:
        """Add the defaults for steering a cursor to the options that were given."""
        return {**cls.for_control, **given}

    @classmethod
    def for_purpose(cls, purpose: Purpose, given: Mapping[str, Any]) -> Self:
        """Make the options, with that purpose's default for each that was not given."""
        if given.get("relabel", cls.model_fields["relabel"].default) == "cursor":
            # The label is the intention already, and the position is only the last decoder's.
            given = {"lead_ms": 0, "blend": 1, **given}
        options = cls(**(cls.to_control(given) if purpose == CONTROL else given))
        options._purpose = purpose
        return options

    @property
    def purpose(self) -> Purpose:
        return self._purpose

    def max_training_s(self) -> float:
        """The most data to train on, taken in stretches from all over a longer recording."""
        return math.inf


@dataclass(frozen=True)
class StreamingFit:
    """A fit that takes one recording at a time, and can resume from the file it is given."""

    fit: Callable[[Iterable[Binned], Any, Progress, Path | None], Arrays]
    # The arrays less whatever was trained on the end of the data, which is otherwise held out.
    held_out: Callable[[Arrays], Arrays] = dict


@dataclass(frozen=True)
class Decoder:
    """A kind of decoder: how to fit it, how to build its step, and what it supports."""

    summary: str
    paper_bin_ms: float
    options: type[Options]
    fit: Callable[[Binned, Any, Progress], Arrays] | StreamingFit
    # (arrays, channels, dims). It must check every shape, because the step trusts them, and
    # must not call BLAS, whose rounding varies with its thread count and would spoil replay.
    build: Callable[[Arrays, int, int], Program]
    # The arrays that would do best if these channels had never existed, with the same state.
    # Without it, or where it gives None, the step sees an estimate of each missing count.
    without: Callable[[Arrays, Ints], Arrays | None] | None = None
    # False where a long rest is normal: tracking would make the resting rates look like movement.
    follows_baseline: bool = True
    # True if it moves along a track, so that its position is not the limb's.
    locomotion: bool = False
    # True if it takes each input's noise to be its own. A spike shows in a channel's count and in
    # its power, so with both features it gets the power less what the count explains.
    independent_noise: bool = False
    # Up to 16, for a step that finds its places in `out` with `position_at` and `velocity_at`.
    most_dims: int = FIRST_DIMS
    dim_names: tuple[str, ...] = ()  # if its dimensions always mean the same
    # True if its step also gives `out[MAGNITUDE]`, by which the output stage gates the velocity.
    gated: bool = False
    # Which array of its step's memory is a latent state that is learned from the counts alone. Its
    # `fit` must then also take data with no behaviour, and its `build` 0 dimensions.
    latents_at: int | None = None

    def check_dims(self, name: str, dims: int) -> None:
        if not dims and self.latents_at is None:
            raise ValueError(f"{name} needs a dimension to decode")
        if dims > self.most_dims:
            raise InputError(
                f"{name} decodes at most {self.most_dims} dimensions, not {dims}; choose another "
                "decoder, or import fewer columns, as in --velocity 'NAME[0:2]'"
            )


def expect_shapes(arrays: Arrays, /, **shapes: tuple[int, ...]) -> None:
    """Check the named arrays. ValueError if misshapen or empty, and KeyError if missing."""
    for name, shape in shapes.items():
        if arrays[name].shape != shape or 0 in shape:
            raise ValueError(f"array {name} has shape {arrays[name].shape}, not {shape}")


def arrays_under(arrays: Arrays, part: str) -> dict[str, Floats]:
    """The arrays that a model holds as PART.NAME, by NAME."""
    prefix = f"{part}."
    return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}
