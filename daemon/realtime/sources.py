"""The configured drivers as one channel space, each on a thread of its own."""

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS, MS, check_bin_width
from spikeloop.core.log import log
from spikeloop.drivers.base import Driver, Feed, OpenRecording, SourceSettings
from spikeloop.drivers.registry import find_driver
from spikeloop.protocol.recording import Samples
from spikeloop.protocol.status import SourceStatus
from .binner import Inlet
from .engine import Engine

_STOP_TIMEOUT_S = 3.0


class Sources:
    def __init__(
        self, settings: Sequence[SourceSettings], open_recording: OpenRecording, cleanup: ExitStack
    ) -> None:
        self._settings = settings
        self.drivers: list[Driver] = []
        for source in settings:
            self.drivers.append(find_driver(source.driver)(source, open_recording))
            cleanup.callback(self.drivers[-1].close)
            if not getattr(self.drivers[-1], "channels", 0) >= 1:
                raise InputError(
                    f"the driver {source.driver} has no channels; its __init__ must set `channels`"
                )
        self.channels = sum(driver.channels for driver in self.drivers)
        self.resolution_ns = max(driver.resolution_ns for driver in self.drivers)
        if self.channels > MAX_CHANNELS:
            raise InputError(
                f"the sources have {self.channels} channels; select at most {MAX_CHANNELS}"
            )
        self.inlets = [
            Inlet(driver.channels, round(source.grace_ms * MS), round(source.wait_ms * MS))
            for driver, source in zip(self.drivers, settings, strict=True)
        ]
        self._feeds: list[Feed] = []
        self._threads: list[threading.Thread] = []
        self._errors: dict[int, str] = {}
        self._early: list[list[Samples]] = [[] for _ in settings]

    def check_bin_width(self, bin_ns: int) -> None:
        for driver, source in zip(self.drivers, self._settings, strict=True):
            check_bin_width(f"the {source.driver} source", driver.resolution_ns, bin_ns)

    def start(self, engine: Engine, promote: Callable[[int], None]) -> None:
        self._clocks = engine.sources
        self._feeds = [Feed(ring, promote=promote) for ring in engine.rings]
        for index in range(len(self.drivers)):
            thread = threading.Thread(target=self._run, args=(index,), name="driver", daemon=True)
            thread.start()
            self._threads.append(thread)

    def _run(self, index: int) -> None:
        try:
            self.drivers[index].run(self._feeds[index])
        except Exception as error:
            self._errors[index] = str(error) or type(error).__name__
            expected = isinstance(error, InputError)
            log.error("a source failed", source=index, cause=str(error), exc_info=not expected)

    def stop(self) -> None:
        for feed in self._feeds:
            feed.stopping.set()
        for thread in self._threads:
            thread.join(_STOP_TIMEOUT_S)

    def take_behavior(self) -> list[Samples]:
        """The drivers' behaviour in session time, as far as the loop has followed their clocks."""
        taken = []
        for index, (feed, clock) in enumerate(zip(self._feeds, self._clocks, strict=True)):
            if not clock["anchors"]:
                continue
            waiting, self._early[index] = self._early[index], []
            waiting += [feed.behavior.popleft() for _ in range(len(feed.behavior))]
            device_ns, shift_ns = int(clock["device_ns"]), int(clock["shift_ns"])
            for samples in waiting:
                # Only a driver that writes ahead has samples from the future.
                due = samples.t_ns <= device_ns if feed.writes_ahead else samples.t_ns >= 0
                if due.any():
                    taken.append(samples._replace(t_ns=samples.t_ns + shift_ns).take(due))
                if feed.writes_ahead and not due.all():
                    self._early[index].append(samples.take(~due))
        return taken

    def health(self) -> list[SourceStatus]:
        return [
            {
                "driver": source.driver,
                "channels": driver.channels,
                "simulated": driver.simulated,
                "stale": bool(clock["stale"] or not clock["anchors"]),
                "clock_jumps": max(int(clock["anchors"]) - 1, 0),
                "error": self._errors.get(index),
                "counters": driver.counters(),
            }
            for index, (source, driver, clock) in enumerate(
                zip(self._settings, self.drivers, self._clocks, strict=True)
            )
        ]
