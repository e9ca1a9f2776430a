"""What the user says about a file that does not explain itself."""

from dataclasses import dataclass
from math import isfinite
from pathlib import Path
from typing import Any

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.protocol.thresholds import Method

FOR_EVENT_ROWS = ("channel_column", "unit_column", "first_channel")
FOR_VOLTAGE = ("voltage", "rate_hz", "uv_per_unit", "thresholds", *Method.model_fields)


def flag(role: str) -> str:
    return "--" + role.replace("_", "-")


class Missing(InputError):
    """The file leaves something open. `example` has hints that would settle it."""

    def __init__(self, message: str, **example: Any) -> None:
        super().__init__(message)
        self.example = example


@dataclass(frozen=True)
class Hints:
    """Each field is the `spikeloop import` flag of the same name."""

    counts: str | None = None
    rates: str | None = None
    bin_ms: float | None = None
    time_axis: int | None = None
    time: str | None = None
    time_unit: str | None = None
    spike_times: str | None = None
    channel_column: str | None = None
    unit_column: str | None = None
    first_channel: int | None = None
    channels: int | None = None
    position: str | None = None
    velocity: str | None = None
    target: str | None = None
    units: str | None = None
    trial: str | None = None
    trial_starts: str | None = None
    continuous: bool = False
    behavior: Path | None = None
    behavior_time: str | None = None
    behavior_time_unit: str | None = None
    behavior_hz: float | None = None
    behavior_offset_s: float = 0.0
    decimal: str | None = None
    map: Path | None = None
    axes: str | None = None
    click: str | None = None
    eval_mask: str | None = None
    dim_names: str | list[str] | None = None
    power: str | None = None
    voltage: str | None = None
    rate_hz: float | None = None
    uv_per_unit: float | None = None
    thresholds: Path | None = None
    # Those of the front end.
    reference: str | None = None
    array_channels: int | list[int] | None = None
    filter: str | None = None
    lag_ms: int | None = None
    band_hz: list[float] | None = None
    threshold: float | None = None
    dead_ms: float | None = None
    saturation_uv: float | None = None

    def check(self) -> None:
        if self.rates and (self.counts or self.spike_times):
            raise InputError("--rates excludes --counts and --spike-times; pass one of them")
        if self.trial_starts not in (None, "none") and self.trial not in (None, "none"):
            raise InputError("--trial and --trial-starts both give the trials; pass one of them")
        if self.time_axis not in (None, 0, 1) or (self.first_channel or 0) < 0:
            raise InputError("--time-axis is 0 or 1, and --first-channel 0 or more; correct it")
        if self.channels is not None and not 1 <= self.channels <= MAX_CHANNELS:
            raise InputError(f"--channels is {self.channels}; give 1 to {MAX_CHANNELS}")
        if self.behavior_hz is not None and not 0.01 <= self.behavior_hz <= 1e6:
            raise InputError(f"--behavior-hz is {self.behavior_hz:g}; give samples per second")
        if not isfinite(self.behavior_offset_s) or abs(self.behavior_offset_s) > 4e9:
            raise InputError(f"--behavior-offset-s is {self.behavior_offset_s:g}; give seconds")
        if self.uv_per_unit is not None and not 0 < self.uv_per_unit <= 1e9:
            raise InputError(f"--uv-per-unit is {self.uv_per_unit:g}; give a size, such as 0.25")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is {self.decimal!r}; use . or ,")

    def refuse(self, source: str, *roles: str) -> None:
        """An option that would be ignored shows that the user expects another reading."""
        for role in roles:
            if getattr(self, role) not in (None, "none"):
                raise InputError(f"{flag(role)} does not apply to {source}; drop it")
