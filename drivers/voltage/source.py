"""What a driver that can take raw voltage has beyond any other."""

from typing import TYPE_CHECKING, Self

from pydantic import model_validator

from spikeloop.core.native import Records
from spikeloop.protocol.names import BOTH, RAW, SPIKES, Signal
from spikeloop.protocol.thresholds import Method
from ..base import Driver, Feed, SourceSettings
from .state import NO_FRONT

if TYPE_CHECKING:
    from .front_end import FrontEnd

_RAW_KEYS = {*Method.model_fields, "uv_per_unit", "group"}


class VoltageSettings(SourceSettings, Method):
    signal: Signal = SPIKES
    """Whether the source gives spikes or voltage."""

    @model_validator(mode="after")
    def _keys_suit_the_signal(self) -> Self:
        if self.signal != RAW and (stray := self.model_fields_set & _RAW_KEYS):
            raise ValueError(f'`{min(stray)}` applies to voltage; set signal = "raw", or remove it')
        return self


class VoltageDriver(Driver):
    """The daemon gives its front end, if it has one, the thresholds."""

    front_end: "FrontEnd | None" = None

    def open_front_end(self, settings: VoltageSettings, rate_hz: float) -> Records:
        """For the kernels: its record, or none if the signal is not raw."""
        if settings.signal != RAW:
            return NO_FRONT
        from .front_end import FrontEnd  # so that other sources need not load its kernels

        self.front_end, self.features = FrontEnd(settings, self.channels, rate_hz), BOTH
        return self.front_end.records

    def connect_front_end(self, feed: Feed) -> None:
        if self.front_end:
            self.front_end.attach(feed.ring)

    def counters(self) -> dict[str, int]:
        return self.front_end.counters() if self.front_end else {}
