"""What the user says about a file that does not explain itself."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Hints:
    """Each field is the `spikeloop import` flag of the same name."""

    counts: str | None = None
    position: str | None = None
    velocity: str | None = None
    target: str | None = None
    trial: str | None = None
    bin_ms: float | None = None
    time_axis: int | None = None
    units: str | None = None
    continuous: bool = False
