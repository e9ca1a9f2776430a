"""A recording played in real time, as if it were a device."""

import time
from itertools import takewhile

import numpy as np

from spikeloop.core.limits import MS, SECOND
from spikeloop.core.log import log
from spikeloop.protocol.names import BOTH
from spikeloop.protocol.recording import Recording, spans
from spikeloop.protocol.thresholds import AllThresholds
from .base import ConfigPath, Driver, Feed, OpenRecording, SourceSettings
from .ring import MARK, Batches, make_headers, write_batches

_TICK_NS = MS  # the time that one batch covers
# Batches wait in the ring for their arrival times, so a busy interpreter does not delay them.
_WRITE_AHEAD_NS = 2 * SECOND
_THRESHOLDS_WITHIN_NS = 30 * SECOND  # a daemon may have had to measure them first
_REFILL_S = 0.05  # between writes to the ring


def play(recording: Recording, feed: Feed) -> None:
    """Deliver the crossings of each millisecond at the end of that millisecond."""
    feed.writes_ahead = True
    started_ns = None
    for span in spans(recording, _TICK_NS, power=recording.info.has_power):
        feed.behavior.extend(span.behavior)
        started_ns = started_ns or time.monotonic_ns() + 10 * MS
        end_ns = span.end_ns[span.valid]
        stops = span.stops[span.valid]
        power = span.power[span.valid] if len(span.power) else span.power
        headers = make_headers(MARK, end_ns, started_ns + end_ns)
        written = 0
        while True:
            horizon_ns = time.monotonic_ns() - started_ns + _WRITE_AHEAD_NS
            due = headers[: np.searchsorted(end_ns, horizon_ns)]
            written = write_batches(feed.ring, Batches(due, stops, span.crossings, power), written)
            if feed.stopping.is_set():
                return
            if written == len(headers):
                break
            feed.stopping.wait(_REFILL_S)
    if not feed.stopping.wait(_WRITE_AHEAD_NS / SECOND):
        log.info("the recording has ended; its input is stale from here", recording=recording.name)


class ReplaySettings(SourceSettings):
    path: ConfigPath
    """A recording. It is played once in real time, with its power and behaviour. Then the input is
    stale."""


class Replay(Driver):
    Settings = ReplaySettings

    def __init__(self, settings: ReplaySettings, open_recording: OpenRecording) -> None:
        self._recording = open_recording(settings.path)
        info = self._recording.info
        self.channels = info.channels
        self.resolution_ns = info.resolution_ns
        self.simulated = info.simulated
        self.units = info.units
        self.features = info.features
        blocks = self._recording.blocks()
        early = takewhile(lambda block: block.start_ns < _THRESHOLDS_WITHIN_NS, blocks)
        stored = (block.thresholds for block in early) if info.features == BOTH else ()
        self.thresholds: AllThresholds = next(filter(None, stored), ())

    def run(self, feed: Feed) -> None:
        play(self._recording, feed)


DRIVER = Replay
