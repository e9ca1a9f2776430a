"""How a stream's samples are to be read, checked against what the stream says of itself."""

from typing import Any, NamedTuple

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS, MAX_LIVE_BIN_MS, MS, SECOND
from spikeloop.protocol.names import SPIKES
from .settings import MAX_RATE_HZ, LslSettings

_STRING_FORMAT = 3
_MICROSECOND = 1000
_COUNTS_KEYS = {"columns", "max_count", "rate_hz"}
_EVENTS_KEYS = {"channel_column", "first_channel", "unit_column", "noise_units"}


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
    name = f"the LSL stream {info.name()!r}"
    if info.channel_format() == _STRING_FORMAT:
        raise InputError(f"{name} carries text; choose a stream of counts or of spike events")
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
    rate_hz, width = info.nominal_srate(), info.channel_count()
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
