"""A Lab Streaming Layer stream of counts, spike events, voltage or power."""

import ctypes
import threading
import time
from typing import Any

import numpy as np
from numba import float64, int32, intp, uint32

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
from .settings import UNREACHABLE, Finder, Layout, LslSettings, load_pylsl, read_layout

_STOP, _HANDLE, _CAPACITY, _ERROR = range(4)
_TIMEOUT = 0xFFFF_FFFF  # liblsl's int32 -1, in the low half of a word
_OPEN_S = 2.0  # the timeout for opening a stream
_WAIT_S = 0.1  # the timeout for a batch's first sample
_MAX_PER_BATCH = 64  # samples
_EVENTS_PER_S = 100_000  # the rate that the buffer of an irregular stream allows for

# It converts any numeric format to float64, and returns the stamp, or 0 for no sample.
_pull_sample = c_symbol("lsl_pull_sample_d", float64, intp, intp, int32, float64, intp)
_samples_available = c_symbol("lsl_samples_available", uint32, intp)

_POLL_S = 0.1  # between looks at whether the connection lives
_CHECK_EVERY_S = 1.0
_LOST = "the LSL outlet has gone; looking for it again"


def prepare(pylsl: Any, reader: Reader) -> None:
    """Link to liblsl and compile."""
    register_symbols(ctypes.CDLL(pylsl.lib.libpath), "lsl_pull_sample_d", "lsl_samples_available")
    stopped = np.ones(4, np.int64)
    store_release(stopped, _STOP, 1)
    _pull(reader, new_ring(ROW, 1), stopped, np.zeros(1))


class Connection:
    """A thread that pulls samples from one outlet. It ends by itself when the outlet goes away."""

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
        self._words[_HANDLE] = inlet.obj.value
        self._words[_CAPACITY] = max(capacity, 2)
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
        channels = settings.channels or len(settings.columns or ())
        self._layout = Layout(channels, settings.rate_hz or 0)
        if settings.required:
            finder = Finder(self._pylsl, settings)
            self._first = finder.only(finder.wait(settings.find_s))
            self._layout = read_layout(self._first, settings)
        self.channels = self._layout.channels
        self.simulated = settings.simulated
        self.cortex = settings.cortex or (TYPICAL if settings.simulated else None)
        self.sparse = not self._layout.rate_hz
        self.features = POWER if settings.signal == POWER else CROSSINGS
        fronts = self.open_front_end(settings, self._layout.rate_hz)
        self.resolution_ns = 0 if self.front_end else self._layout.resolution_ns
        self._reader = new_reader(settings, self.channels, fronts)
        prepare(self._pylsl, self._reader)
        self._connection: Connection | None = None
        self._connections = 0
        self._pace = self._logged_pace = 1.0
        self._problem: str | None = None
        self._last_counters = self.counters()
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
        before = self._last_counters
        self._last_counters = self.counters()
        self._checked_s = time.monotonic()
        change = {name: count - before[name] for name, count in self._last_counters.items()}
        self._silent = not change["samples"]
        if not self._silent and self._connection:
            self._finder = None  # its queries are needless traffic
            self._report(_diagnose(change, self.features == POWER))
            self._report_rate()

    def _report_rate(self) -> None:
        """Log a new rate once it has held for two checks, since a stall can look like one."""
        previous = self._pace
        pace = self._pace = float(self._reader.state["pace"][0])
        declared_hz = self._layout.rate_hz
        if declared_hz and abs(pace / previous - 1) < 0.01 < abs(pace / self._logged_pace - 1):
            self._logged_pace = pace
            rates = {"declared_hz": declared_hz, "true_hz": round(declared_hz / pace, 1)}
            if pace == 1:
                log.info("the LSL stream is at its declared rate again", **rates)
            else:
                log.warning(
                    "the LSL stream is not at its declared rate; following the true one", **rates
                )

    def _search(self, feed: Feed) -> None:
        """Look for the outlet. A silent one may recover, so it stays until another replaces it."""
        if self._connection and not self._connection.alive:
            self._report(_LOST if self._connection.opened else UNREACHABLE)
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
        buffer_s = self._settings.buffer_s
        self._connection = Connection(self._pylsl, info, buffer_s, self._reader, feed)
        log.info("connecting to an LSL stream", stream=info.name(), rate_hz=layout.rate_hz)

    def _disconnect(self) -> None:
        connection = self._connection
        self._connection = None
        if connection:
            connection.close()
            self._connections += 1 if connection.opened else 0

    def _report(self, problem: str | None) -> None:
        if problem != self._problem:
            report = log.warning if problem else log.info
            report(problem or "the LSL stream is sound again", **self._settings.criteria())
        self._problem = problem

    def counters(self) -> dict[str, int]:
        connection = self._connection
        return {
            **super().counters(),
            **{name: int(self._reader.state[name][0]) for name in COUNTERS},
            **clock_counters(self._reader.clock[0]),
            "connections": self._connections + (1 if connection and connection.opened else 0),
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
