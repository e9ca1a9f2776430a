"""What the user says about a file that does not explain itself."""

from dataclasses import dataclass
from pathlib import Path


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
