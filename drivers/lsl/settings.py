"""The `[[source]]` table of an LSL stream."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from spikeloop.core.limits import MAX_CHANNELS, MAX_COUNT, MAX_LIVE_BIN_MS
from spikeloop.protocol.names import SPIKES
from ..voltage.source import VoltageSettings

MAX_RATE_HZ = 100_000

Column = Annotated[int, Field(ge=0, le=1 << 20)]


class LslSettings(VoltageSettings):
    # A stream must match all of these that are given.
    stream: str | None = None
    type: str | None = None
    source_id: str | None = None
    find_s: float = Field(default=10, ge=0, le=3600)
    required: bool = True  # false: start without the stream, and take it up when it appears
    loopback: bool = False
    simulated: bool = False  # for an emulator, so that its sessions say so
    buffer_s: int = Field(default=5, ge=1, le=60)
    wait_ms: float = Field(default=10, ge=0, le=500)

    signal: Literal["spikes", "raw", "power"] = SPIKES  # type: ignore[assignment]
    uv_per_unit: float = Field(default=1, gt=0, le=1e9)
    layout: Literal["auto", "counts", "events"] = "auto"
    channels: int | None = Field(default=None, ge=1, le=MAX_CHANNELS)
    # Counts, voltage and power: one column per channel, one sample per interval.
    columns: list[Column] | None = Field(default=None, min_length=1, max_length=MAX_CHANNELS)
    rate_hz: float | None = Field(default=None, ge=1000 / MAX_LIVE_BIN_MS, le=MAX_RATE_HZ)
    max_count: int = Field(default=255, ge=1, le=MAX_COUNT)
    # Events: one sample per spike.
    channel_column: Column = 0
    first_channel: int = Field(default=0, ge=0, le=1 << 20)
    unit_column: Column | None = None
    noise_units: list[Annotated[int, Field(ge=-(1 << 31), le=1 << 31)]] = Field(default=[255])

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.criteria():
            raise ValueError("an lsl source needs `stream` (a name), `type` or `source_id`")
        if self.signal != SPIKES and (stray := self.model_fields_set & {"layout", "max_count"}):
            raise ValueError(f"`{min(stray)}` applies to spikes; remove it, or `signal`")
        described = (self.channels or self.columns) and (self.rate_hz or self.layout == "events")
        if not (self.required or described):
            raise ValueError(
                'required = false needs `channels`, and `rate_hz` or layout = "events", '
                "as there is no stream to ask"
            )
        if self.columns and self.channels not in (None, len(self.columns)):
            raise ValueError("`channels` is not the number of `columns`; remove `channels`")
        if self.unit_column == self.channel_column:
            raise ValueError("`unit_column` and `channel_column` are the same; change one")
        return self

    def device_ids(self, channels: int) -> list[int]:
        return [column + 1 for column in self.columns or range(channels)]

    def criteria(self) -> dict[str, str]:
        """By the names of the stream's own properties."""
        given = {"name": self.stream, "type": self.type, "source_id": self.source_id}
        return {key: value for key, value in given.items() if value}
