"""The `[[source]]` table of an LSL stream: finding the stream, and checking its description."""

import time
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, model_validator

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS, MAX_COUNT, MAX_LIVE_BIN_MS, MS, SECOND
from spikeloop.protocol.names import SPIKES, CortexKind
from ..base import SourceSettings
from ..voltage.front_end import VoltageSettings

MAX_RATE_HZ = 100_000
UNREACHABLE = "the LSL outlet is listed but cannot be reached; open TCP 16572-16604 on its host"

Column = Annotated[int, Field(ge=0, le=1 << 20)]

_STRING_FORMAT = 3  # liblsl's cf_string
_MICROSECOND = 1000  # in ns
_COUNTS_KEYS = {"columns", "max_count", "rate_hz"}
_EVENTS_KEYS = {"channel_column", "first_channel", "unit_column", "noise_units"}

_LOOPBACK = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {127.0.0.1}
ListenAddress = 127.0.0.1
Interfaces = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
[log]
level = -2
"""

_SURVEY_S = 1.5  # a shorter search can miss a second outlet
_FORGET_S = 2.0  # after this long without an answer, an outlet is no longer listed
_POLL_S = 0.05
_MAX_LISTED = 12  # streams named in an error


class LslSettings(VoltageSettings):
    stream: str | None = None
    """The stream's name."""
    type: str | None = None
    """The stream's type."""
    source_id: str | None = None
    """The stream's source id. Without it, the search takes 1.5 s, to rule out a second match."""
    find_s: float = Field(default=10, ge=0, le=3600)
    """How long start-up waits for the stream. It then fails, and systemd does not retry."""
    required: bool = True
    """`false` starts without the stream, and takes it up when it appears. That needs `channels`,
    and `rate_hz` or `layout = "events"`."""
    loopback: bool = False
    """Look on this computer only, whatever liblsl's settings say. The first stream or mirror to
    open settles this for the process."""
    simulated: bool = False
    """Mark the sessions as simulated. Set it for an emulator."""
    cortex: CortexKind | None = None
    """The emulator's kind of array, so that models remember it. Default: `typical`, if
    `simulated`."""
    buffer_s: int = Field(default=5, ge=1, le=60)
    """The backlog that liblsl keeps. For events, a second is 100,000 of them."""
    wait_ms: float = Field(default=10, ge=0, le=500)
    """Set it above the time between the sender's chunks, and `realtime.stale_ms` above that."""

    signal: Literal["spikes", "raw", "power"] = SPIKES  # type: ignore[assignment]
    """Whether the stream holds spikes, voltage or float features."""
    uv_per_unit: float = Field(default=1, gt=0, le=1e9)
    """For voltage: the size of its unit, in µV. Give 1e6 for volts."""
    layout: Literal["auto", "counts", "events"] = "auto"
    """With `auto`, a regular stream is counts and an irregular one is events."""
    channels: int | None = Field(default=None, ge=1, le=MAX_CHANNELS)
    """How many channels there are. Events need it, and any other stream must agree with it.
    Default: the stream's."""
    columns: list[Column] | None = Field(default=None, min_length=1, max_length=MAX_CHANNELS)
    """Not for events: the columns to use, counted from 0, in the order of the channels. Default:
    all."""
    rate_hz: float | None = Field(default=None, ge=1000 / MAX_LIVE_BIN_MS, le=MAX_RATE_HZ)
    """Not for events: samples per second. The stream must agree with it. Default: the stream's."""
    max_count: int = Field(default=255, ge=1, le=MAX_COUNT)
    """For counts: the largest value that can be one."""
    channel_column: Column = 0
    """For events: the column, counted from 0, that holds the channel's number."""
    first_channel: int = Field(default=0, ge=0, le=1 << 20)
    """For events: the number of the first channel, usually 0 or 1."""
    unit_column: Column | None = None
    """For events: the column that holds the unit. Units are pooled."""
    noise_units: list[Annotated[int, Field(ge=-(1 << 31), le=1 << 31)]] = Field(default=[255])
    """For events: the units to leave out."""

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
        """Return what the stream must match, by the names of the stream's own properties."""
        return _criteria(self)


class MarkerSettings(SourceSettings):
    stream: str | None = None
    """The stream's name."""
    type: str | None = None
    """The stream's type. Default: `Markers`, unless `stream` or `source_id` is given."""
    source_id: str | None = None
    """The stream's source id."""
    loopback: bool = False
    """Look on this computer only, as for `lsl`."""

    def criteria(self) -> dict[str, str]:
        return _criteria(self) or {"type": "Markers"}


def _criteria(settings: LslSettings | MarkerSettings) -> dict[str, str]:
    given = {"name": settings.stream, "type": settings.type, "source_id": settings.source_id}
    return {key: value for key, value in given.items() if value}


class Layout(NamedTuple):
    channels: int
    rate_hz: float  # 0 for events

    @property
    def step_ns(self) -> float:
        """The width of a sample. One that could be a bin is rounded as bin widths are."""
        step_ns = SECOND / self.rate_hz
        return round(step_ns, -3) if step_ns >= MS else step_ns

    @property
    def resolution_ns(self) -> int:
        whole = self.rate_hz and self.step_ns % _MICROSECOND == 0
        return round(self.step_ns) if whole else 0


def read_layout(info: Any, settings: LslSettings) -> Layout:
    """Check a stream's description against the settings, and return its channels and rate."""
    name = f"the LSL stream {info.name()!r}"
    if info.channel_format() == _STRING_FORMAT:
        raise InputError(
            f"{name} carries text; choose a stream of counts or of spike events, and record this "
            'one with driver = "markers"'
        )
    regular = info.nominal_srate() > 0
    counts = settings.layout == "counts" or (settings.layout == "auto" and regular)
    counts |= settings.signal != SPIKES
    stray = settings.model_fields_set & (_EVENTS_KEYS if counts else _COUNTS_KEYS)
    if stray:
        raise InputError(
            f"{name} is read as {'counts' if counts else 'events'}, to which `{min(stray)}` "
            "does not apply; remove it, or set `layout`"
        )
    return (_counts if counts else _events)(name, info, settings)


def _counts(name: str, info: Any, settings: LslSettings) -> Layout:
    rate_hz = info.nominal_srate()
    width = info.channel_count()
    if not 1000 / MAX_LIVE_BIN_MS <= rate_hz <= MAX_RATE_HZ:
        raise InputError(
            f"{name} declares {rate_hz:g} samples/s; have its outlet declare the rate of its "
            f"samples, from {1000 / MAX_LIVE_BIN_MS:g} to {MAX_RATE_HZ} Hz"
        )
    if settings.rate_hz not in (None, rate_hz):
        raise InputError(f"{name} has {rate_hz} samples/s; correct `rate_hz`")
    if settings.columns:
        _check_column(name, width, max(settings.columns), "columns")
        return Layout(len(settings.columns), rate_hz)
    if settings.channels not in (None, width) or not 0 < width <= MAX_CHANNELS:
        raise InputError(
            f"{name} has {width} columns, not {settings.channels or f'1 to {MAX_CHANNELS}'}; "
            "correct `channels`, or select some with `columns`"
        )
    return Layout(width, rate_hz)


def _events(name: str, info: Any, settings: LslSettings) -> Layout:
    if settings.channels is None:
        raise InputError(f"{name} is read as one spike per sample; set `channels` to their number")
    _check_column(name, info.channel_count(), settings.channel_column, "channel_column")
    _check_column(name, info.channel_count(), settings.unit_column or 0, "unit_column")
    return Layout(settings.channels, 0)


def _check_column(name: str, width: int, column: int, key: str) -> None:
    if column >= width:
        raise InputError(f"{name} has columns 0 to {width - 1}, not {column}; correct `{key}`")


def load_pylsl(loopback: bool = False) -> Any:
    """Import pylsl. The first call settles `loopback`, as liblsl reads its configuration once."""
    try:
        import pylsl
    except (ImportError, OSError, RuntimeError):
        raise InputError(
            "LSL needs pylsl and liblsl, which cannot be loaded; pip install pylsl, and where its "
            "wheel has no library, install liblsl and set PYLSL_LIB to its path"
        ) from None
    if loopback:
        try:
            pylsl.set_config_content(_LOOPBACK)
        except NotImplementedError:
            raise InputError("this liblsl cannot be kept to loopback; install 1.18") from None
    return pylsl


class Finder:
    """A search for the stream, which goes on in the background for as long as this exists."""

    def __init__(self, pylsl: Any, settings: LslSettings | MarkerSettings) -> None:
        self._criteria = settings.criteria()
        self._resolver = pylsl.ContinuousResolver(forget_after=_FORGET_S)
        self._started_s = time.monotonic()

    def listed(self) -> list[Any]:
        """List the matching streams that have answered so far."""
        return [
            info
            for info in self._resolver.results()
            if all(getattr(info, key)() == value for key, value in self._criteria.items())
        ]

    def matches(self) -> list[Any] | None:
        """List the matching streams; None if it is too early. A source id counts as unique."""
        found = self.listed()
        surveyed = time.monotonic() - self._started_s >= _SURVEY_S
        return found if surveyed or (found and "source_id" in self._criteria) else None

    def wait(self, timeout_s: float) -> list[Any]:
        while True:
            found = self.matches()
            if found or (found is not None and time.monotonic() - self._started_s >= timeout_s):
                return found
            time.sleep(_POLL_S)

    def only(self, found: list[Any]) -> Any:
        """Return the one stream that was found, or raise InputError."""
        wanted = " and ".join(f"{key} {value!r}" for key, value in self._criteria.items())
        if len(found) > 1:
            raise InputError(
                f"{len(found)} LSL streams have {wanted}: {_listing(found)}; "
                "choose one with `source_id`, or stop the others"
            )
        if not found:
            raise InputError(
                f"no LSL stream has {wanted}; found {_listing(self._resolver.results())}; "
                "start the outlet, or correct `stream`, `type` or `source_id`"
            )
        return found[0]


def _listing(streams: list[Any]) -> str:
    lines = sorted(
        f"{info.name()!r} (type {info.type()!r}, source_id {info.source_id()!r}, "
        f"{info.channel_count()} columns)"
        for info in streams
    )
    more = f" and {len(lines) - _MAX_LISTED} more" if len(lines) > _MAX_LISTED else ""
    return ", ".join(lines[:_MAX_LISTED]) + more if lines else "none"
