"""The options of `simulate`, `calibrate`, `compare` and `sweep`. Reading them needs no NumPy."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from spikeloop.core.errors import InputError
from spikeloop.core.options import CommandOptions, option
from spikeloop.protocol.names import GATED, OFF, Features, Purpose, Signal
from spikeloop.simulation.options import (
    LAST_DAY,
    ArrayOptions,
    Rules,
    channels_option,
    keys_option,
    seed_option,
    spike_size_option,
)
from ..analysis.options import ADAPT_HELP, drop_top_option, guard_option, purpose_option
from ..formats.options import features_option

MAX_TRIALS = 100_000


@dataclass(frozen=True, kw_only=True)
class ConditionOptions(ArrayOptions):
    """The simulated array on which a model is tried."""

    drop_top: int = drop_top_option()
    guard: bool = guard_option()


@dataclass(frozen=True, kw_only=True)
class SimulateOptions(Rules, ConditionOptions):
    trials: int = option(100, "Trials in a block.", ge=1, le=MAX_TRIALS)
    channels: int | None = channels_option(96)
    seed: int = seed_option()
    days: str | list[Annotated[int, Field(ge=0, le=LAST_DAY)]] | None = option(
        None, "Carry the model through these days, as in 0-60."
    )
    adapt: str | None = option(None, f"{ADAPT_HELP} Default: auto.")
    learns: bool = option(False, "The subject learns the decoder, from 20 trials of practice.")
    gain: float = option(1.0, "Scales decoded velocity.", ge=0, le=100)
    assist: float | None = option(None, "From 0, none, to 1, fully automatic.", ge=0, le=1)
    signal: Signal | None = option(None, "raw: through voltage. Default: as the model was fitted.")
    spike_uv: float | None = spike_size_option()


@dataclass(frozen=True)
class CalibrateOptions(CommandOptions):
    """What a calibration fits, and for how long it goes on."""

    decoder: str = option(GATED, "Any cursor decoder.")
    seconds: float | None = option(
        None, "Go on this long. Default: while more data helps.", ge=20, le=3600
    )
    quick: bool = option(False, "Stop after a minute, even if more data would help.")
    trials: int | None = option(None, "Trials in each block. Default: 9.", ge=6, le=10_000)
    features: Features | None = features_option()
    click: bool = option(False, "Ask for a click on each target, and learn it too.")

    def __post_init__(self) -> None:
        if self.quick and self.seconds:
            raise InputError("--quick and --seconds both set the length; drop one")


@dataclass(frozen=True, kw_only=True)
class RehearsalOptions(ArrayOptions):
    """The array of `calibrate --simulate`."""

    channels: int | None = channels_option(192)


@dataclass(frozen=True)
class ComparisonDesign(CommandOptions):
    """In block n, every model meets the targets of `seed` + n, starting from the model as given."""

    task: str = option("grid", "center-out, radial8, grid, keyboard or random-target.")
    blocks: int = option(10, "Blocks for each model.", ge=2, le=1000)
    trials: int = option(100, "Trials in a block.", ge=1, le=MAX_TRIALS)
    seed: int = seed_option(1)
    adapt: str | None = option(None, ADAPT_HELP)
    keys: int | None = keys_option()


@dataclass(frozen=True)
class Scoring(CommandOptions):
    """How a sweep scores. A test day's first `split` is for same-day fits and for ranking."""

    split: float = option(0.8, "Score what follows this share of a day.")
    bin_ms: float | None = option(None, "The bins' width. Default: as for `fit`.")
    closed_loop: bool = option(False, "Score a simulated subject's targets per minute.")
    trials: int = option(200, "Trials in a simulated day.", ge=1, le=MAX_TRIALS)
    gain: float = option(1.0, "The cursor's gain in --closed-loop.", ge=0, le=100)
    purpose: Purpose = purpose_option()
    adapt: str = option(OFF, ADAPT_HELP)
    guard: bool = guard_option()

    def __post_init__(self) -> None:
        if self.gain != 1 and not self.closed_loop:
            raise InputError("--gain is the cursor's; add --closed-loop")

    @property
    def measure(self) -> Literal["velocity_r2", "targets_per_minute"]:
        return "targets_per_minute" if self.closed_loop else "velocity_r2"
