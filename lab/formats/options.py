"""The options of `import`, `import-model` and `export`. Reading them needs no NumPy."""

import re
from dataclasses import MISSING, dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.core.options import CommandOptions, option
from spikeloop.protocol.names import Features

_DURATION = r"P(?=\d)(\d+Y)?(\d+M)?(\d+W)?(\d+D)?"  # of ISO 8601

_spikes = partial(option, panel="Spikes")
_behavior = partial(option, panel="Behaviour")
_voltage = partial(option, panel="Voltage")
_subject = partial(option, panel="The subject, for NWB")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def features_option() -> Any:
    return option(None, "What to decode from. Default: crossings, if there are any.")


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
    units: str | None = _behavior(None, "The unit of position, such as cm.")
    behavior_time: str | None = _behavior(None, "The array of the behaviour's times.")
    behavior_time_unit: str | None = _behavior(None, "As --time-unit, for those times.")
    behavior_hz: float | None = _behavior(None, "Its rate, if it has no times.", ge=0.01, le=1e6)
    behavior_offset_s: float = _behavior(0.0, "Added to the behaviour's times.", ge=-4e9, le=4e9)
    trial: str | None = _behavior(None, "Each sample's trial number, or `none`.")
    trial_starts: str | None = _behavior(None, "Trial starts: pulses, bins or times.")
    continuous: bool = _behavior(False, "The trials have no gaps.")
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
        None, "Those that are the velocity, as in 2,3. Default: all."
    )
    layers: str | None = option(None, "safetensors: their order, as in fc1,relu,gru,head.")
    activation: str | None = option(None, "safetensors: what follows each hidden linear layer.")
    peak_speed: float | None = option(
        None, "Half the speed limit. Default: the fastest that it gives.", gt=0, le=1e12
    )
    units: str = option("", "The unit of position. Default: the recording's.")
    dim_names: str | list[str] | None = dim_names_option()


@dataclass(frozen=True)
class SubjectInfo(CommandOptions):
    """Who was recorded, which NWB requires. The defaults are its ways to say unknown."""

    id: str = _subject("unknown", "Its name or code.", "--subject")
    species: str | None = _subject(None, "In Latin, such as 'Macaca mulatta'.")
    sex: str = _subject("U", "M, F, U (unknown) or O (other).")
    age: str = _subject("P0D/", "A duration such as P9Y, or a range such as P30Y/P40Y.")

    def __post_init__(self) -> None:
        if not self.id or "/" in self.id or not (self.id + (self.species or "")).isprintable():
            raise InputError("--subject and --species need plain names; leave out any slash")
        if self.sex not in ("M", "F", "U", "O"):
            raise InputError(f"--sex is {self.sex!r}; use M, F, U (unknown) or O (other)")
        if not re.fullmatch(rf"{_DURATION}(/({_DURATION})?)?", self.age):
            raise InputError(f"--age is {self.age!r}; use a duration like P9Y, or P30Y/P40Y")
