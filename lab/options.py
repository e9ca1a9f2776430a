"""The options of the commands and of the API, each declared once. Reading them needs no NumPy."""

import re
from dataclasses import MISSING, dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.core.options import CommandOptions, option, options_as
from spikeloop.decoders.click import ClickMeta, ClickSettings
from spikeloop.protocol.names import GATED, OFF, OFFLINE, Features, Purpose, Signal
from spikeloop.protocol.subject import AGE
from spikeloop.simulation.options import (
    LAST_DAY,
    ArrayOptions,
    TaskRules,
    channels_option,
    keys_option,
    seed_option,
    spike_size_option,
)

_spikes = partial(option, panel="Spikes")
_behavior = partial(option, panel="Behaviour")
_voltage = partial(option, panel="Voltage")
_subject = partial(option, panel="The subject, for NWB")

ADAPT_HELP = "off, auto, or any of normalize, bias, stabilize, retrospective, supervised with +."

MAX_TRIALS = 100_000


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def features_option() -> Any:
    return option(None, "What to decode from. Default: crossings, if there are any.")


def values_option() -> Any:
    return option(False, "It decodes no cursor, but values such as muscles' activity.")


def dim_names_option() -> Any:
    return option(None, "Names, as in x,y,grip. Default: the recording's.")


@dataclass(frozen=True, kw_only=True)
class ImportOptions(CommandOptions):
    """What the user says about a file that does not explain itself."""

    counts: str | None = _spikes(None, "The array of binned spike counts.")
    rates: str | None = _spikes(None, "The array of binned rates, in Hz.")
    power: str | None = _spikes(None, "The array of float features, such as band power.")
    bin_ms: float | None = _spikes(None, "The width of the file's bins.")
    time_axis: int | None = _spikes(None, "The axis that is time.", ge=0, le=1)
    axes: str | None = _spikes(None, "Their order, as in trials,time,channels.")
    time: str | None = _spikes(None, "The array of each bin's start, or `none`.")
    valid: str | None = _spikes(None, "The array that is 0 in missing bins, or `none`.")
    spike_times: str | None = _spikes(None, "The array, cells or stream of spike times.")
    time_unit: str | None = _spikes(None, "s, ms, us, ns or a tick rate such as 30000hz.")
    channel_column: str | None = _spikes(None, "What gives each spike's channel.")
    unit_column: str | None = _spikes(None, "What gives each spike's unit; 255 is noise.")
    first_channel: int | None = _spikes(None, "The first channel's number.", ge=0)
    channels: int | None = _spikes(
        None, "How many channels there are, or to keep.", ge=1, le=MAX_CHANNELS
    )
    map: Path | None = _spikes(None, "A .cmp file of where the electrodes lie.")
    behavior: Path | None = _behavior(None, "Take the behaviour from this file.")
    position: str | None = _behavior(None, "The array of positions, or `none`.")
    velocity: str | None = _behavior(None, "The array of velocities, or `none`.")
    target: str | None = _behavior(None, "The array of targets, or `none`.")
    click: str | None = _behavior(None, "The array that is 1 during a click, or `none`.")
    eval_mask: str | None = _behavior(
        None, "The array that is 0 where not to fit or score, or `none`."
    )
    dim_names: str | list[str] | None = _behavior(None, "The dimensions' names, as in x,y,grip.")
    units: str | None = _behavior(None, "The unit of position, such as cm. It converts the file's.")
    behavior_time: str | None = _behavior(None, "The array of the behaviour's times.")
    behavior_time_unit: str | None = _behavior(None, "As --time-unit, for those times.")
    behavior_hz: float | None = _behavior(None, "Its rate, if it has no times.", ge=0.01, le=1e6)
    behavior_offset_s: float = _behavior(0.0, "Added to the behaviour's times.", ge=-4e9, le=4e9)
    trial: str | None = _behavior(None, "Each sample's trial number, or `none`.")
    trial_starts: str | None = _behavior(None, "Trial starts: pulses, bins or times.")
    continuous: bool = _behavior(False, "It is one stretch on one clock: trials have no gaps.")
    voltage: str | None = _voltage(None, "The array of samples × channels.")
    rate_hz: float | None = _voltage(None, "Its samples per second.")
    uv_per_unit: float | None = _voltage(None, "The size of its unit, in µV.", gt=0, le=1e9)
    reference: str | None = _voltage(None, "average, regression or none. Default: average.")
    array_channels: list[int] | int | None = _voltage(
        None, "The channels in each array; repeat it if they differ."
    )
    filter: str | None = _voltage(None, "causal or zero-phase. Default: causal.")
    lag_ms: int | None = _voltage(None, "The zero-phase filter's delay. Default: 4.")
    band_hz: tuple[float, float] | None = _voltage(
        None, "The band-pass's edges. Default: 250 5000."
    )
    threshold: float | None = _voltage(None, "The level, times the RMS. Default: -4.5.")
    dead_ms: float | None = _voltage(None, "The pause after a crossing. Default: 1.6.")
    saturation_uv: float | None = _voltage(None, "A sample this large is saturated. Default: 8000.")
    thresholds: Path | None = _voltage(None, "Take the thresholds of this model or session.")
    decimal: Literal[".", ","] | None = option(None, "A table's decimal mark.")

    def check(self) -> None:
        if self.rates and (self.counts or self.spike_times):
            raise InputError("--rates excludes --counts and --spike-times; pass one of them")
        if self.trial_starts not in (None, "none") and self.trial not in (None, "none"):
            raise InputError("--trial and --trial-starts both give the trials; pass one of them")

    def refuse(self, source: str, *names: str) -> None:
        """Refuse options that would be ignored. They show that the user expects another reading."""
        for name in names:
            if getattr(self, name) not in (None, "none"):
                raise InputError(f"{flag(name)} does not apply to {source}; drop it")


@dataclass(frozen=True, kw_only=True)
class NetworkOptions(CommandOptions):
    """What the user says about a network that was trained elsewhere."""

    bin_ms: float = option(MISSING, "The width of the bins that it was trained on.")
    recording: Path | Any = option(None, "Learn the channels here, for the guard and adaptation.")
    guard: bool = option(True, "Needs a recording. Unguarded, bad input moves the cursor.")
    window: int | None = option(
        None, "Bins that it takes at once. Default: as the file shows.", ge=1, le=10_000
    )
    channels: int | None = option(
        None, "How many it takes. Default: the recording's, or the file's.", ge=1, le=MAX_CHANNELS
    )
    features: Features | None = features_option()
    scaling: Path | Any = option(
        None, "An .npz of input_mean, input_std, output_mean and output_std."
    )
    outputs: str | list[int] | None = option(
        None, "Those that are the velocity, as in 2,3, or none. Default: all the rest."
    )
    position_outputs: str | list[int] | None = option(None, "Those that are the position.")
    click_output: int | None = option(None, "The one that is a click's logit or probability.", ge=0)
    blend: float = option(
        0.975, "With a position too: the weight of integrated velocity, per 20 ms.", ge=0, le=1
    )
    layers: str | None = option(None, "safetensors: their order, as in fc1,relu,gru,head.")
    activation: str | None = option(None, "safetensors: what follows each hidden linear layer.")
    peak_speed: float | None = option(
        None, "Half the speed limit. Default: the fastest that it gives.", gt=0, le=1e12
    )
    units: str = option("", "The unit of position. Default: the recording's.")
    dim_names: str | list[str] | None = dim_names_option()
    values: bool = values_option()


@dataclass(frozen=True)
class SubjectInfo(CommandOptions):
    """What an NWB file says of who was recorded, and by whom. By default, what the session says."""

    id: str | None = _subject(None, "Its name or code.", "--subject")
    species: str | None = _subject(None, "In Latin, such as 'Macaca mulatta'.")
    sex: str | None = _subject(None, "M, F, U (unknown) or O (other).")
    age: str | None = _subject(None, "A duration such as P9Y, or a range such as P30Y/P40Y.")
    area: str | None = _subject(None, "Where the arrays lie, such as M1.")
    experimenter: str | None = _subject(None, "As 'Last, First'. Put ; between several.")
    institution: str | None = _subject(None, "Where it was recorded.")
    description: str | None = _subject(None, "Of the experiment.")

    def __post_init__(self) -> None:
        name = "unknown" if self.id is None else self.id
        if not name or "/" in name or not (name + (self.species or "")).isprintable():
            raise InputError("--subject and --species need plain names; leave out any slash")
        if self.sex not in (None, "M", "F", "U", "O"):
            raise InputError(f"--sex is {self.sex!r}; use M, F, U (unknown) or O (other)")
        if self.age is not None and not re.fullmatch(AGE, self.age):
            raise InputError(f"--age is {self.age!r}; use a duration like P9Y, or P30Y/P40Y")


def purpose_option(
    meaning: str = "control: only the decoder that steers, which is quicker.",
) -> Any:
    return option(OFFLINE, meaning, "--for")


def guard_option() -> Any:
    return option(True, "Guard against implausible input, as the daemon does.")


def drop_top_option() -> Any:
    return option(0, "Silence this many of the most informative electrodes.", ge=0)


@dataclass(frozen=True, kw_only=True)
class FitOptions(CommandOptions):
    """Those of every fit. Each decoder has its own besides."""

    purpose: Purpose = purpose_option()
    features: Features | None = features_option()
    values: bool = values_option()
    pool_subjects: bool = option(False, "Fit on several subjects' recordings together.")
    click: bool | dict[str, float] | None = option(False, "Add a click decoder.")
    click_if_recorded: bool = option(False, "Add one if there are enough clicks.")
    click_on_holds: bool = option(False, "With no click signal, click at each stop.")
    click_threshold: float | None = option(None, "P(click) to exceed. Default: tuned.")
    click_hold_ms: float | None = option(None, "For this long. Default: tuned.")
    click_refractory_ms: float | None = option(None, "Between clicks. Default: 400.")
    dim_names: str | list[str] | None = dim_names_option()
    bin_ms: float | None = option(
        None, "The bins' width. Default: the recording's, or the paper's."
    )
    split: float = option(1.0, "Fit on this first share of each recording.")
    blocks: list[str] | str | None = option(
        None, "Use only this named block; may be repeated.", "--block"
    )

    @property
    def block_names(self) -> list[str]:
        return [self.blocks] if isinstance(self.blocks, str) else list(self.blocks or ())

    def clicking(self) -> ClickMeta | None:
        """Check the click's settings. Only those that were chosen count as set."""
        values = {name: getattr(self, f"click_{name}") for name in ClickSettings.model_fields}
        chosen = {name: value for name, value in values.items() if value is not None}
        if isinstance(self.click, dict):
            chosen |= self.click
        elif not self.click:
            if chosen or self.click_on_holds:
                raise InputError("those settings are of the click decoder; add --click")
            return None
        return ClickMeta(**options_as(ClickSettings, chosen).model_dump(exclude_unset=True))


@dataclass(frozen=True)
class TuneOptions(CommandOptions):
    """The targets to tune for, in the model's units."""

    reach: float | None = option(None, "Between targets. Default: as in the data.", gt=0, le=1e12)
    target_radius: float | None = option(
        None, "Half a target's width. Default: a sixth of the reach.", gt=0, le=1e12
    )
    dwell_ms: float | None = option(
        None, "The hold that selects. Default: 500, or the model's click.", ge=0, le=5000
    )
    split: float = option(0.0, "Use what follows this share of each recording.")


@dataclass(frozen=True)
class EvaluateOptions(CommandOptions):
    """What to score, and how the model is run meanwhile."""

    split: float = option(0.0, "Score only what follows this share.")
    drop_top: int = drop_top_option()
    mask: list[int] | None = option(None, "Decode without this channel, from 0; may be repeated.")
    baseline_s: float = option(0.0, "Track each channel's mean this slowly.", ge=0, le=86_400)
    guard: bool = guard_option()
    adapt: str = option(OFF, ADAPT_HELP)


@dataclass(frozen=True)
class ReplayOptions(CommandOptions):
    speed: str | None = option(None, "1 or max. Default: 1 with --publish, otherwise max.")
    publish: str | None = option(None, "Send commands on this endpoint.")
    keys: Path | None = option(None, "Publish only to holders of a key from this directory.")
    allow: list[str] | None = option(None, "Publish to this address or network; may be repeated.")
    wait_s: float = option(10.0, "How long to wait for a first subscriber.", ge=0, le=1e6)
    verify: bool = option(False, "Compare with the recorded commands, bit for bit.")
    from_s: float = option(0.0, "Start here, or at the last state before.", ge=0, le=1e9)
    adapt: str = option(OFF, ADAPT_HELP)
    purpose: Purpose = purpose_option("control: use the decoder of --model that steers.")

    def __post_init__(self) -> None:
        if self.speed not in (None, "1", "1.0", "max"):
            raise InputError(f"--speed is {self.speed!r}; use 1 or max")
        if (self.keys or self.allow) and not self.publish:
            raise InputError("--keys and --allow say who may subscribe; add --publish")

    @property
    def real_time(self) -> bool:
        return self.speed != "max" if self.speed else self.publish is not None


@dataclass(frozen=True, kw_only=True)
class ConditionOptions(ArrayOptions):
    """The simulated array on which a model is tried."""

    drop_top: int = drop_top_option()
    guard: bool = guard_option()


@dataclass(frozen=True, kw_only=True)
class SimulateOptions(TaskRules, ConditionOptions):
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
