"""The `[[source]]` table of a Cerebus device."""

import ipaddress
import re
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from spikeloop.core.errors import suggest
from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.core.options import Table
from spikeloop.protocol.names import RAW, CortexKind
from ..inputs import DIGITAL, SERIAL
from ..voltage.front_end import VoltageSettings
from .wire import MAX_IN_GROUP

MAX_SIGNALS = 8  # analog signals of one source
MAX_COLUMNS = 16  # columns of one analog signal

# In the device's units, of which 32,764 are an analogue input's 5 V.
_THRESHOLD = 8192  # 1.25 V, which is between low and high for logic of 3.3 V and of 5 V
_HYSTERESIS = 2048


class Preset(NamedTuple):
    sdk_type: int
    address: str
    port: int
    host_port: int
    clock: str


PRESETS = {
    "legacy-nsp": Preset(0, "192.168.137.128", 51001, 51002, "ticks"),
    "nsp": Preset(1, "192.168.137.128", 51001, 51001, "ns"),
    "hub1": Preset(2, "192.168.137.200", 51002, 51002, "ns"),
    "hub2": Preset(3, "192.168.137.201", 51003, 51003, "ns"),
    "hub3": Preset(4, "192.168.137.202", 51004, 51004, "ns"),
    "nplay": Preset(5, "127.0.0.1", 51001, 51002, "ticks"),
}


def _known_device(name: str) -> str:
    if name not in PRESETS:
        raise ValueError(f"there is no device {name!r}; {suggest(name, PRESETS)}")
    return name


def _ipv4(address: str) -> str:
    try:
        return str(ipaddress.IPv4Address(address))
    except ValueError:
        raise ValueError(f"{address!r} is not an IPv4 address such as 127.0.0.1") from None


def _channel_ids(value: Any) -> list[int]:
    ids = value
    if type(value) is int and value <= MAX_CHANNELS:
        ids = list(range(1, value + 1))
    elif isinstance(value, str):
        parts = [re.fullmatch(r"\s*(\d{1,4})(?:-(\d{1,4}))?\s*", part) for part in value.split(",")]
        ranges = [range(int(part[1]), int(part[2] or part[1]) + 1) for part in parts if part]
        ids = [i for run in ranges for i in run] if all(parts) and all(ranges) else []
    valid = isinstance(ids, list) and all(type(i) is int and 0 < i <= MAX_CHANNELS for i in ids)
    if not (valid and ids and len(set(ids)) == len(ids)):
        raise ValueError(
            f'give a count, a list or ranges such as "1-32,65-96" of distinct channel ids '
            f"from 1 to {MAX_CHANNELS}"
        )
    return list(ids)


def _channel_ids_or_none(value: Any) -> list[int]:
    return [] if value == [] or (type(value) is int and value == 0) else _channel_ids(value)


ChannelIds = Annotated[list[int], BeforeValidator(_channel_ids)]
Address = Annotated[str, AfterValidator(_ipv4)]
Port = Annotated[int, Field(ge=1, le=65_535)]


class Analog(Table):
    """Columns of a continuous sample group, recorded as one behaviour signal."""

    name: str = Field(pattern=r"^[a-z][a-z0-9_]{0,31}$")
    """`fit` learns from `position` and `velocity`. Other names are only recorded."""
    group: int = Field(ge=1, le=8)
    """The sample group. 1 is 500 Hz, 2 is 1 kHz, 3 is 2 kHz, 4 is 10 kHz, 5 is 30 kHz and 6 is
    raw."""
    columns: list[Annotated[int, Field(ge=0, le=503)]] = Field(min_length=1, max_length=MAX_COLUMNS)
    """Places among the group's channels, counted from 0 in order of channel id."""
    scale: float = 1
    """Multiplies each sample."""
    offset: float = 0
    """Is added after that."""
    edges: bool | None = None
    """Also record when it rises and falls, as events. Default: if it has one column, and is not
    `position` or `velocity`."""
    threshold: float | None = Field(default=None, allow_inf_nan=False)
    """For edges: the level between low and high, after `scale` and `offset`. Default: what a
    sample of 8192 gives, which is 1.25 V on an input of ±5 V."""
    hysteresis: float | None = Field(default=None, ge=0, allow_inf_nan=False)
    """For edges: the width of the band around `threshold` that the value must cross. Default:
    2048 × `scale`, which is 0.3 V."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.edges is False and self._states_levels():
            raise ValueError("`threshold` and `hysteresis` are for edges; remove them, or `edges`")
        if self.has_edges() and len(self.columns) > 1:
            raise ValueError("edges are found in one column; give each its own [[source.analog]]")
        if self.has_edges() and self.name in (DIGITAL, SERIAL):
            raise ValueError(f"the events named {self.name} are that port's; rename the signal")
        return self

    def _states_levels(self) -> bool:
        return self.threshold is not None or self.hysteresis is not None

    def has_edges(self) -> bool:
        if self.edges is not None:
            return self.edges
        is_other = self.name not in ("position", "velocity", DIGITAL, SERIAL)
        return self._states_levels() or (is_other and len(self.columns) == 1)

    def edge_levels(self) -> tuple[float, float]:
        """Return the values at which it counts as low, and as high."""
        middle = _THRESHOLD * self.scale + self.offset if self.threshold is None else self.threshold
        width = _HYSTERESIS * abs(self.scale) if self.hysteresis is None else self.hysteresis
        return middle - width / 2, middle + width / 2


class CerebusSettings(VoltageSettings):
    device: Annotated[str, AfterValidator(_known_device)]
    """`legacy-nsp`, `nsp` (Gemini), `hub1`, `hub2`, `hub3` or `nplay`."""
    backend: Literal["sdk", "listen"] = "sdk"
    """Whether to go through Blackrock's library, or only to read the device's broadcasts."""
    channels: Annotated[list[int], BeforeValidator(_channel_ids_or_none)] = _channel_ids(96)
    """A count, a list of the device's ids (from 1), or ranges such as `"1-32,65-96"`. They become
    channels 0, 1, … in that order. With 0, only its inputs are recorded. Default: 96."""
    address: Address | None = None
    """The device's address. `listen` ignores datagrams from any other. Default: by `device`."""
    port: Port | None = None
    """The device's UDP port. Default: by `device`."""
    host_address: Address | None = None
    """The address to bind. Hardware broadcasts, so the host's own address hears nothing. Default:
    automatic."""
    host_port: Port | None = None
    """The UDP port that the device sends to. Default: by `device`."""
    protocol: Literal["auto", "3.11", "4.0", "4.1", "4.2"] = "auto"
    """For `listen` only: the device's protocol."""
    clock: Literal["ticks", "ns"] | None = None
    """For `listen` only: the unit of the stamps. Those that count from 1970 are always read as
    nanoseconds. Default: by `device`."""
    may_reset: bool = False
    """For `sdk` only: let the SDK reset and start a device that is not running, each time that it
    opens one. Leave it off if Central runs the device."""
    simulated: bool = False
    """Mark the sessions as simulated. Set it for an emulator."""
    cortex: CortexKind | None = None
    """The emulator's kind of array, so that a task's simulated subject suits it, and models
    remember it. Default: `typical`, if `simulated`."""
    receive_buffer_mb: float = Field(default=8, ge=0.1, le=1000)
    """The size of the socket's buffer."""
    analog: list[Analog] = Field(default=[], max_length=MAX_SIGNALS)
    grace_ms: float = Field(default=1.5, ge=0, le=50)
    """A spike is sent once its waveform has ended, which is 1.3 ms after its stamp at 48 samples.
    Default: learned, starting from 1.5; 0 for raw samples."""
    group: Literal[5, 6] = 6
    """For raw samples: 6 is the raw stream, and 5 has passed the device's digital filter."""
    group_channels: ChannelIds | None = None
    """For raw samples: all the ids that the group holds, written like `channels`. It is used only
    until the device says what they are."""
    uv_per_unit: float = Field(default=0.25, gt=0, le=1e9)
    """For raw samples: the size of their unit, in µV."""

    @model_validator(mode="before")
    @classmethod
    def _samples_need_no_grace(cls, table: Any) -> Any:
        is_raw = isinstance(table, dict) and table.get("signal") == RAW
        return {"grace_ms": 0, **table} if is_raw else table

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.backend == "sdk" and (self.protocol != "auto" or self.clock):
            raise ValueError("the SDK finds the protocol and clock itself; remove those keys")
        if self.signal == RAW and not self.channels:
            raise ValueError("raw samples need `channels`; select some, or remove `signal`")
        if self.signal == RAW and len(self.channels) > MAX_IN_GROUP:
            raise ValueError(f"a sample group has at most {MAX_IN_GROUP} channels; select fewer")
        if self.group_channels and self.signal != RAW:
            raise ValueError(
                '`group_channels` is for raw samples; remove it, or set signal = "raw"'
            )
        if self.group_channels and not set(self.channels) <= set(self.group_channels):
            raise ValueError(
                "`group_channels` lacks some of `channels`; give all of the group's ids"
            )
        if len({signal.name for signal in self.analog}) < len(self.analog):
            raise ValueError("two analog signals have one name; rename one")
        return self

    def device_ids(self, channels: int) -> list[int]:
        return self.channels

    def connection(self) -> Preset:
        """Return the device's preset, with what the table overrides."""
        keys = ("address", "port", "host_port", "clock")
        given = {key: getattr(self, key) for key in keys if getattr(self, key)}
        return PRESETS[self.device]._replace(**given)

    def on_loopback(self) -> bool:
        return ipaddress.IPv4Address(self.connection().address).is_loopback
