"""A Lab Streaming Layer stream of counts, spike events, voltage or power."""

import ctypes
import threading
import time
from typing import Any

import numpy as np
from numba import types

from spikeloop.core.compiled import kernel
from spikeloop.core.errors import InputError
from spikeloop.core.log import log
from spikeloop.core.native import (
    Floats,
    Ints,
    address_of,
    c_symbol,
    load_acquire,
    now_ns,
    register_symbols,
    store_release,
)
from spikeloop.protocol.names import CROSSINGS, POWER, TYPICAL
from ..base import Feed, OpenRecording
from ..ring import ROW, Ring, new_ring
from ..stamps import clock_counters
from ..voltage.front_end import VoltageDriver
from .samples import (
    COUNTERS,
    Reader,
    begin_stream,
    deliver_samples,
    new_reader,
    release_waiting,
    take_sample,
)
from .settings import Finder, Layout, LslSettings, load_pylsl, read_layout

_STOP, _HANDLE, _CAPACITY, _ERROR = range(4)
_TIMEOUT = 0xFFFF_FFFF  # liblsl's int32 -1, in the low half of a word
_OPEN_S = 2.0
_WAIT_S = 0.1
_MAX_PER_BATCH = 64
_EVENTS_PER_S = 100_000  # that the buffer of an irregular stream allows for

# It converts any numeric format to float64, and returns the stamp, or 0 for no sample.
_pull_sample = c_symbol(
    "lsl_pull_sample_d",
    types.float64,
    types.intp,
    types.intp,
    types.int32,
    types.float64,
    types.intp,
)
_samples_available = c_symbol("lsl_samples_available", types.uint32, types.intp)

_POLL_S = 0.1
_CHECK_EVERY_S = 1.0
_LOST = "the LSL outlet has gone; looking for it again"
_UNREACHABLE = "the LSL outlet is listed but cannot be reached; open TCP 16572-16604 on its host"


def prepare(pylsl: Any, reader: Reader) -> None:
    """Link to liblsl and compile."""
    register_symbols(ctypes.CDLL(pylsl.lib.libpath), "lsl_pull_sample_d", "lsl_samples_available")
    stopped = np.ones(4, np.int64)
    store_release(stopped, _STOP, 1)
    _pull(reader, new_ring(ROW, 1), stopped, np.zeros(1))


class Connection:
    """It ends by itself when the outlet goes away."""

    def __init__(self, pylsl: Any, info: Any, buffer_s: int, reader: Reader, feed: Feed) -> None:
        self.uid: str = info.uid()
        self.opened = False
        self._words = np.zeros(4, np.int64)
        arguments = (pylsl, info, buffer_s, reader, feed)
        self._thread = threading.Thread(target=self._run, args=arguments, name="lsl", daemon=True)
        self._thread.start()

    def _run(self, pylsl: Any, info: Any, buffer_s: int, reader: Reader, feed: Feed) -> None:
        feed.promote(0)  # first, so that liblsl's receiving thread inherits it
        rate_hz = info.nominal_srate()
        capacity = int(buffer_s * (rate_hz or _EVENTS_PER_S))
        # liblsl's recovery ignores a changed rate and never finds a new source id, and its
        # time corrections block inside the pull. Both stay off.
        inlet = pylsl.StreamInlet(info, buffer_s if rate_hz else capacity // 100, recover=False)
        try:
            inlet.open_stream(_OPEN_S)
        except RuntimeError:  # pylsl's LostError and TimeoutError
            return
        self.opened = True
        self._words[_HANDLE], self._words[_CAPACITY] = inlet.obj.value, max(capacity, 2)
        _pull(reader, feed.ring, self._words, np.zeros(info.channel_count()))

    @property
    def alive(self) -> bool:
        return self._thread.is_alive()

    def close(self) -> None:
        store_release(self._words, _STOP, 1)
        self._thread.join()


@kernel
def _pull(reader: Reader, ring: Ring, words: Ints, sample: Floats) -> None:
    inlet = words[_HANDLE]
    sample_at = address_of(sample)
    error_at = address_of(words) + 8 * _ERROR
    was_full = False
    while not load_acquire(words, _STOP):
        full = _samples_available(inlet) >= words[_CAPACITY] - 1  # liblsl then drops the oldest
        reader.state[0].overflows += full and not was_full
        was_full = full
        taken = 0
        arrived_ns = 0
        while taken < _MAX_PER_BATCH:
            wait_s = 0.0 if taken else _WAIT_S
            stamp_s = _pull_sample(inlet, sample_at, len(sample), wait_s, error_at)
            if stamp_s == 0:
                break
            arrived_ns = now_ns()
            take_sample(reader, ring, sample, stamp_s, arrived_ns)
            taken += 1
        if taken:
            deliver_samples(reader, ring, arrived_ns)
        elif reader.state[0].waiting_stamp_ns:
            release_waiting(reader, ring, now_ns(), False)
            deliver_samples(reader, ring, now_ns())
        if load_acquire(words, _ERROR) not in (0, _TIMEOUT):
            return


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
