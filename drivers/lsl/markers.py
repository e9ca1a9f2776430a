"""Lab Streaming Layer streams of markers, as a source that has inputs and no channels.

Nothing here is on the real-time path. Each stream has an ordinary thread, and its stamps are
brought onto the host's clock by liblsl's estimate of the offset.
"""

import itertools
import math
import threading
import time
from collections import Counter, defaultdict
from contextlib import suppress
from typing import Any

import numpy as np

from spikeloop.core.limits import SECOND
from spikeloop.core.log import log
from spikeloop.protocol.recording import Samples
from ..base import Driver, Feed, OpenRecording
from ..inputs import MarkerSignals, stream_signal
from .settings import UNREACHABLE, Finder, MarkerSettings, load_pylsl

_POLL_S = 0.1
_OPEN_S = 2.0  # the timeout for opening a stream, and for the first offset of its clock
_RETRY_S = 3.0  # longer than an outlet that has closed stays listed
_BUFFER = 100_000  # samples of an irregular stream that liblsl keeps
_BUFFER_S = 60  # of a regular one
_MAX_STREAMS = 32  # at once
_MAX_COLUMNS = 64
_MAX_AHEAD_S = 1.0  # a stamp further ahead of its arrival is not on LSL's clock
_MAX_BEHIND_S = 60.0
_COUNTERS = ("inputs", "lost_inputs", "wild_stamps", "overflows", "connections")


class _Stream:
    """A thread that records one outlet. It ends by itself when the outlet goes away."""

    def __init__(self, pylsl: Any, info: Any, name: str, markers: MarkerSignals, feed: Feed):
        self.name = name
        self.counted = Counter(dict.fromkeys(_COUNTERS, 0))
        self._markers = markers
        self._feed = feed
        self._rate_hz = info.nominal_srate()
        self._capacity = self._rate_hz * _BUFFER_S or _BUFFER
        length = _BUFFER_S if self._rate_hz else _BUFFER // 100
        # liblsl's recovery never finds a new source id. As arrays, texts need not be UTF-8.
        self._inlet = pylsl.StreamInlet(info, length, recover=False, as_numpy=True)
        self._offset_s: float | None = None
        self.ended_s = math.inf
        self.thread = threading.Thread(target=self._run, name="markers", daemon=True)
        self.thread.start()

    def _run(self) -> None:
        with suppress(RuntimeError):  # pylsl's LostError and TimeoutError
            self._inlet.open_stream(_OPEN_S)
            self.counted["connections"] = 1
            log.info("recording an LSL stream of markers", signal=self.name)
            self._record()
        # liblsl keeps back what was not pulled before the outlet closed, and one sample of its own.
        self.counted["lost_inputs"] += max(self._inlet.samples_available() - 1, 0)
        self.ended_s = time.monotonic()

    def _record(self) -> None:
        waiting: list[tuple[Any, float, float]] = []  # each sample, its stamp and its arrival
        opened_s = time.monotonic()
        try:
            while True:
                is_last = self._feed.stopping.is_set()
                waiting += self._pull()
                with suppress(RuntimeError):  # until the first estimate has come
                    self._offset_s = self._inlet.time_correction(0.0)
                if self._offset_s is not None or time.monotonic() - opened_s > _OPEN_S:
                    self._forward(waiting)
                    waiting = []
                if is_last and not self._inlet.samples_available():
                    return
        finally:
            self._forward(waiting)

    def _pull(self) -> list[tuple[Any, float, float]]:
        self.counted["overflows"] += self._inlet.samples_available() >= self._capacity - 1
        sample, stamp_s = self._inlet.pull_sample(_POLL_S)
        if sample is None:
            return []
        pulled = [(sample.tolist(), stamp_s)]
        with suppress(RuntimeError):  # if the outlet has just gone, the next call says so
            for _ in range(self._inlet.samples_available()):
                sample, stamp_s = self._inlet.pull_sample(0.0)
                pulled += [] if sample is None else [(sample.tolist(), stamp_s)]
        arrived_s = time.monotonic()
        return [(*each, arrived_s) for each in pulled]

    def _forward(self, pulled: list[tuple[Any, float, float]]) -> None:
        events = defaultdict(list)
        for sample, stamp_s, arrived_s in pulled:
            t_s = stamp_s + (self._offset_s or 0.0)
            is_wild = (
                self._offset_s is None or not -_MAX_BEHIND_S <= t_s - arrived_s <= _MAX_AHEAD_S
            )
            t_ns = round((arrived_s if is_wild else t_s) * SECOND)
            for name, value in self._markers.of(sample, self._rate_hz > 0):
                events[name].append((t_ns, value))
                self.counted["inputs"] += 1
                self.counted["wild_stamps"] += is_wild
        for name, rows in events.items():
            times, values = zip(*rows, strict=True)
            self._feed.behavior.append(Samples(name, np.array(times), np.array(values)[:, None]))


class Markers(Driver):
    Settings = MarkerSettings
    channels = 0
    only_inputs = True
    on_host_clock = True

    def __init__(self, settings: MarkerSettings, open_recording: OpenRecording) -> None:
        self._settings = settings
        self._pylsl = load_pylsl(settings.loopback)
        self._streams: dict[str, _Stream] = {}  # by the outlet's uid
        self._markers: dict[str, MarkerSignals] = {}  # by signal; they outlast a restart
        self._unreachable: set[str] = set()  # uids that could not be opened, and are tried again
        self._ended: Counter[str] = Counter(dict.fromkeys(_COUNTERS, 0))
        self._lock = threading.Lock()

    def run(self, feed: Feed) -> None:
        finder = Finder(self._pylsl, self._settings)
        try:
            while not feed.stopping.wait(_POLL_S):
                listed = {info.uid(): info for info in finder.listed()}
                with self._lock:
                    self._forget_ended(listed)
                    self._take_up(listed, feed)
                feed.fault = self._fault(listed)
        finally:
            for stream in self._streams.values():
                stream.thread.join(_OPEN_S)

    def _forget_ended(self, listed: dict[str, Any]) -> None:
        self._unreachable &= listed.keys()
        for uid, stream in list(self._streams.items()):
            if stream.counted["connections"]:
                self._unreachable.discard(uid)
            if time.monotonic() - stream.ended_s > _RETRY_S:
                self._ended.update(self._streams.pop(uid).counted)
                if uid in listed and not stream.counted["connections"]:
                    self._unreachable.add(uid)

    def _take_up(self, listed: dict[str, Any], feed: Feed) -> None:
        """Open the new outlets. One that takes the place of another gets that one's name."""
        for uid, info in listed.items():
            fits = len(self._streams) < _MAX_STREAMS and 0 < info.channel_count() <= _MAX_COLUMNS
            if uid not in self._streams and fits:
                present = (self._streams[other] for other in listed.keys() & self._streams.keys())
                in_use = {stream.name for stream in present if stream.thread.is_alive()}
                plain = stream_signal(info.name())
                names = itertools.chain([plain], (f"{plain}#{n}" for n in itertools.count(2)))
                name = next(name for name in names if name not in in_use)
                markers = self._markers.setdefault(name, MarkerSignals(name))
                self._streams[uid] = _Stream(self._pylsl, info, name, markers, feed)

    def _fault(self, listed: dict[str, Any]) -> str | None:
        """Say what is left out. Having no stream is no fault, since tasks come and go."""
        if self._unreachable:
            return UNREACHABLE
        for info in listed.values():
            if info.channel_count() > _MAX_COLUMNS:
                return (
                    f"the LSL stream {info.name()[:64]!r} has over {_MAX_COLUMNS} columns, so it "
                    "is not recorded; choose the markers with `stream` or `type`"
                )
        if len(self._streams) >= _MAX_STREAMS:
            return f"only {_MAX_STREAMS} LSL streams are recorded; choose with `stream` or `type`"
        return None

    def counters(self) -> dict[str, int]:
        with self._lock:
            counted = self._ended.copy()
            for stream in self._streams.values():
                counted.update(stream.counted)
            altered = sum(markers.altered for markers in self._markers.values())
            streams = sum(stream.thread.is_alive() for stream in self._streams.values())
        return {**counted, "altered_texts": altered, "streams": streams}


DRIVER = Markers
