"""A Lab Streaming Layer stream of counts, spike events, voltage or power."""

import time
from typing import Any

from spikeloop.core.errors import InputError
from spikeloop.core.log import log
from spikeloop.protocol.names import CROSSINGS, POWER, TYPICAL
from ..base import Feed, OpenRecording
from ..stamps import clock_counters
from ..voltage.front_end import VoltageDriver
from .finder import Finder, load_pylsl
from .inlet import Connection, prepare
from .samples import COUNTERS, begin_stream, new_reader
from .settings import Layout, LslSettings, read_layout

_POLL_S = 0.1
_CHECK_EVERY_S = 1.0
_LOST = "the LSL outlet has gone; looking for it again"
_UNREACHABLE = "the LSL outlet is listed but cannot be reached; open TCP 16572-16604 on its host"


class Lsl(VoltageDriver):
    Settings = LslSettings

    def __init__(self, settings: LslSettings, open_recording: OpenRecording) -> None:
        self._settings = settings
        self._pylsl = load_pylsl(settings.loopback)
        self._finder: Finder | None = None
        self._first: Any = None
        self._layout = Layout(
            settings.channels or len(settings.columns or ()), settings.rate_hz or 0
        )
        if settings.required:
            finder = Finder(self._pylsl, settings)
            self._first = finder.only(finder.wait(settings.find_s))
            self._layout = read_layout(self._first, settings)
        self.channels = self._layout.channels
        self.resolution_ns = self._layout.resolution_ns
        self.simulated = settings.simulated
        self.cortex = settings.cortex or (TYPICAL if settings.simulated else None)
        self.sparse = not self._layout.rate_hz
        self.features = POWER if settings.signal == POWER else CROSSINGS
        fronts = self.open_front_end(settings, self._layout.rate_hz)
        self.resolution_ns *= not self.front_end
        self._reader = new_reader(settings, self.channels, fronts)
        prepare(self._pylsl, self._reader)
        self._connection: Connection | None = None
        self._connections = 0
        self._pace = self._told_pace = 1.0
        self._trouble: str | None = None
        self._checked = self.counters()
        self._checked_s = time.monotonic()
        self._silent = False

    def run(self, feed: Feed) -> None:
        self.connect_front_end(feed)
        try:
            if self._first is not None:
                self._connect(self._first, feed)
            while not feed.stopping.wait(_POLL_S):
                if self._silent or not (self._connection and self._connection.alive):
                    self._search(feed)
                if time.monotonic() - self._checked_s >= _CHECK_EVERY_S:
                    self._check()
        finally:
            self._finder = None
            self._disconnect()

    def _check(self) -> None:
        before, self._checked, self._checked_s = self._checked, self.counters(), time.monotonic()
        change = {name: count - before[name] for name, count in self._checked.items()}
        self._silent = not change["samples"]
        if not self._silent and self._connection:
            self._finder = None  # its queries are needless traffic
            self._report(_diagnose(change, self.features == POWER))
            self._report_rate()

    def _report_rate(self) -> None:
        """Once it has held for two checks, since a stall can look like a change of rate."""
        paces = self._pace, float(self._reader.state["pace"][0])
        self._pace, declared_hz = paces[1], self._layout.rate_hz
        if declared_hz and abs(paces[1] / paces[0] - 1) < 0.01 < abs(
            paces[1] / self._told_pace - 1
        ):
            self._told_pace = paces[1]
            rates = {"declared_hz": declared_hz, "true_hz": round(declared_hz / paces[1], 1)}
            if paces[1] == 1:
                log.info("the LSL stream is at its declared rate again", **rates)
            else:
                log.warning(
                    "the LSL stream is not at its declared rate; following the true one", **rates
                )

    def _search(self, feed: Feed) -> None:
        """A silent outlet is kept, since it may thaw, until another has taken its place."""
        if self._connection and not self._connection.alive:
            self._report(_LOST if self._connection.opened else _UNREACHABLE)
            self._disconnect()
            self._finder = None  # it may remember the outlet that has gone
        self._finder = self._finder or Finder(self._pylsl, self._settings)
        if (found := self._finder.matches()) is None:
            return
        try:
            info = self._finder.only(found)
            if self._connection and info.uid() == self._connection.uid:
                self._report("the LSL stream is there, but sends nothing")
            else:
                self._connect(info, feed)
        except InputError as error:
            self._report(str(error))

    def _connect(self, info: Any, feed: Feed) -> None:
        layout = read_layout(info, self._settings)
        if layout != self._layout:
            raise InputError(
                f"the LSL stream {info.name()!r} came back with another rate or number of "
                "columns; restore them, or restart spikeloop"
            )
        self._disconnect()
        begin_stream(self._reader, layout)
        self._checked_s = time.monotonic()
        self._silent = False
        self._connection = Connection(
            self._pylsl, info, self._settings.buffer_s, self._reader, feed
        )
        log.info("connecting to an LSL stream", stream=info.name(), rate_hz=layout.rate_hz)

    def _disconnect(self) -> None:
        connection = self._connection
        self._connection = None
        if connection:
            connection.close()
            self._connections += connection.opened

    def _report(self, trouble: str | None) -> None:
        if trouble != self._trouble:
            report = log.warning if trouble else log.info
            report(trouble or "the LSL stream is sound again", **self._settings.criteria())
        self._trouble = trouble

    def counters(self) -> dict[str, int]:
        connection = self._connection
        return {
            **super().counters(),
            **{name: int(self._reader.state[name][0]) for name in COUNTERS},
            **clock_counters(self._reader.clock[0]),
            "connections": self._connections + bool(connection and connection.opened),
        }


def _diagnose(change: dict[str, int], is_power: bool) -> str | None:
    if change["invalid_samples"] and is_power:
        return "the LSL stream has samples with no finite value; check its sender and `columns`"
    if change["invalid_samples"]:
        return (
            "the LSL stream has values that are negative, fractional, NaN or too large, and those "
            "samples are not decoded; check its columns, or set `signal` to raw or power"
        )
    if change["wild_spikes"] > change["samples"] // 2:
        return "the LSL stream's time stamps are unusable; have its outlet stamp in seconds"
    if change["missing_samples"] or change["overflows"]:
        return "LSL samples are being lost; check the sender's load and the network"
    if change["unselected_spikes"] == change["samples"]:
        return "no spike is on a selected channel; check `channel_column` and `first_channel`"
    return None


DRIVER = Lsl
