"""The configured drivers as one channel space, each on a thread of its own."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

import numpy as np

from spikeloop.core.errors import InputError, describe, valid_text
from spikeloop.core.limits import MAX_CHANNELS, MAX_LIVE_BIN_MS, MS, OUTLIER_NS, check_bin_width
from spikeloop.core.log import log
from spikeloop.core.native import Ints
from spikeloop.decoders.pipeline.model_file import ModelMeta
from spikeloop.drivers.base import Driver, Feed, OpenRecording, SourceSettings, find_driver
from spikeloop.drivers.voltage.front_end import VoltageDriver
from spikeloop.protocol.names import BOTH, CROSSINGS, IDEAL, INPUT, POWER, CortexKind, Features
from spikeloop.protocol.recording import Samples
from spikeloop.protocol.status import SourceStatus
from spikeloop.protocol.task_view import Viewer
from .binner import Inlet
from .engine import Engine

if TYPE_CHECKING:
    from spikeloop.drivers.voltage.front_end import FrontEnd

_STOP_TIMEOUT_S = 3.0
_PEDALLING_UNITS = "cycles"  # the pedalling cortex is the same in every kind
_SAME_CLOCK_NS = 5 * MS  # stamps this near to the first source's are from its clock, as under PTP
_MAX_INT64 = (1 << 63) - 1


class RawSource(NamedTuple):
    number: int
    first_channel: int
    front_end: "FrontEnd"
    ids: Sequence[int]  # of its channels, on the device


class _Reading(NamedTuple):
    """A source's clock at one moment."""

    anchors: int
    device_ns: int
    shift_ns: int


def joined_features(given: Sequence[Features]) -> Features:
    return given[0] if len(set(given)) == 1 else BOTH


class Sources:
    """The open drivers. `power_only` has a bool for each channel: it gives no crossings."""

    def __init__(
        self, settings: Sequence[SourceSettings], open_recording: OpenRecording, cleanup: ExitStack
    ) -> None:
        self._settings = settings
        self.drivers = [_open(source, open_recording, cleanup) for source in settings]
        self.channels = sum(driver.channels for driver in self.drivers)
        self.resolution_ns = max(driver.resolution_ns for driver in self.drivers)
        if self.channels > MAX_CHANNELS:
            raise InputError(
                f"the sources have {self.channels} channels; select at most {MAX_CHANNELS}"
            )
        if not self.drivers[0].channels:
            raise InputError(
                "the first source keeps the time, so it needs channels; put the "
                f"{settings[0].driver} source after one that has some"
            )
        given = [driver.features for driver in self.drivers]
        self.features = joined_features([each.features for each in self.drivers if each.channels])
        sizes = [driver.channels for driver in self.drivers]
        self.power_only = np.repeat([features == POWER for features in given], sizes)
        self.maps = [
            array
            for index, source in enumerate(settings)
            for array in source.array_maps(sizes[index], sum(sizes[:index]))
        ]
        self.raw = [
            RawSource(
                index,
                sum(sizes[:index]),
                driver.front_end,
                settings[index].device_ids(sizes[index]),
            )
            for index, driver in enumerate(self.drivers)
            if isinstance(driver, VoltageDriver) and driver.front_end
        ]
        self.inlets = [
            Inlet(
                driver.channels,
                round(source.grace_ms * MS),
                round(source.wait_ms * MS),
                driver.sparse and "grace_ms" not in source.model_fields_set,
                features != CROSSINGS,
            )
            for driver, source, features in zip(self.drivers, settings, given, strict=True)
        ]
        self._feeds: list[Feed] = []
        self._threads: list[threading.Thread] = []
        self._errors: dict[int, str] = {}
        self._early: list[list[Samples]] = [[] for _ in settings]
        self._readings = [_Reading(0, 0, 0) for _ in settings]
        self._before_jump = list(self._readings)
        # The source that has each input's plain name. One that is there only for its inputs, such
        # as a Gemini NSP beside its hubs, comes first.
        self._owners: dict[str, int] = {}
        for index in sorted(range(len(sizes)), key=lambda index: sizes[index] > 0):
            for name in self.drivers[index].input_names:
                self._owners.setdefault(name, index)

    def check_bin_width(self, bin_ns: int) -> None:
        if bin_ns > MAX_LIVE_BIN_MS * MS:
            raise InputError(
                f"bins of {bin_ns / MS:g} ms are for offline use; fit a model with --bin-ms "
                f"{MAX_LIVE_BIN_MS} or less (1 to 20 on a rig)"
            )
        for driver, source in zip(self.drivers, self._settings, strict=True):
            check_bin_width(f"the {source.driver} source", driver.resolution_ns, bin_ns)

    def check_cortex(self, meta: ModelMeta) -> None:
        """Refuse a model of another simulated cortex than the one that a simulator defaults to."""
        kinds = {day.get("cortex", IDEAL) for day in meta.training if day.get("simulated")}
        if not kinds or meta.units == _PEDALLING_UNITS:
            return
        for driver, source in zip(self.drivers, self._settings, strict=True):
            by_default = source.driver == "simulator" and "cortex" not in source.model_fields_set
            if by_default and driver.cortex not in kinds:
                kind = min(map(str, kinds))
                raise InputError(
                    f"the model was fitted on the {kind} cortex, but the simulator's is "
                    f'{driver.cortex}; set cortex = "{kind}" in its [[source]], or fit again'
                )

    def start(
        self, engine: Engine, promote: Callable[[int], None], view_task: Viewer = lambda: None
    ) -> None:
        self._engine = engine
        self._clocks = engine.sources
        self._feeds = [Feed(ring, promote=promote, view_task=view_task) for ring in engine.rings]
        for index in range(len(self.drivers)):
            thread = threading.Thread(target=self._run, args=(index,), name="driver", daemon=True)
            thread.start()
            self._threads.append(thread)

    def _run(self, index: int) -> None:
        try:
            self.drivers[index].run(self._feeds[index])
        except BaseException as error:
            self._errors[index] = describe(error)
            expected = isinstance(error, InputError)
            log.error("a source failed", source=index, cause=describe(error), exc_info=not expected)

    def stop(self) -> None:
        for feed in self._feeds:
            feed.stopping.set()
        for thread in self._threads:
            thread.join(_STOP_TIMEOUT_S)

    def take_behavior(self) -> list[Samples]:
        """Take the drivers' behaviour in session time, as far as the loop follows their clocks.

        Each signal's values are samples × dims, and its times are in ns.
        """
        taken = []
        for index, feed in enumerate(self._feeds):
            clock = self._read_clock(index)
            if not clock.anchors:
                continue
            waiting = self._early[index]
            self._early[index] = []
            for _ in range(len(feed.behavior)):
                with self._tolerating_errors(index, "behaviour"):
                    waiting.append(self._named_apart(index, _checked(feed.behavior.popleft())))
            for samples in waiting:
                # Only a driver that writes ahead has samples from the future.
                due = samples.t_ns <= clock.device_ns if feed.writes_ahead else samples.t_ns >= 0
                if due.any():
                    t_ns = _in_session_time(samples.t_ns, clock, self._before_jump[index])
                    taken.append(samples._replace(t_ns=t_ns).take(due))
                if feed.writes_ahead and not due.all():
                    self._early[index].append(samples.take(~due))
        return taken

    def _read_clock(self, index: int) -> _Reading:
        if self.drivers[index].on_host_clock:
            return _Reading(int(self._engine.origin_ns != 0), 0, -self._engine.origin_ns)
        clock = self._clocks[index].copy()
        reading = _Reading(*(int(clock[name]) for name in _Reading._fields))
        first_ns = None if self.drivers[index].channels else self.shift_ns(0)
        if first_ns is not None and abs(reading.shift_ns - first_ns) <= _SAME_CLOCK_NS:
            reading = reading._replace(shift_ns=first_ns)
        if reading.anchors != self._readings[index].anchors:
            self._before_jump[index] = self._readings[index]
        self._readings[index] = reading
        return reading

    def _named_apart(self, index: int, samples: Samples) -> Samples:
        """Add the source's number to the name of an input that another source has too."""
        name, *text = samples.name.partition("=")
        if not name.startswith(INPUT) or self._owners.setdefault(name, index) == index:
            return samples
        return samples._replace(name="".join([f"{name}#{index}", *text]))

    def shift_ns(self, number: int) -> int | None:
        """Return session time minus a source's time, or None until the loop follows its clock."""
        clock = self._clocks[number]
        return int(clock["shift_ns"]) if clock["anchors"] else None

    def health(self) -> list[SourceStatus]:
        return [
            {
                "driver": source.driver,
                "channels": driver.channels,
                "simulated": bool(driver.simulated),
                "cortex": driver.cortex if driver.cortex in get_args(CortexKind) else None,
                "stale": not driver.on_host_clock and bool(clock["stale"] or not clock["anchors"]),
                "clock_jumps": max(int(clock["anchors"]) - 1, 0),
                "delivery_us": int(clock["learned_ns"]) // 1000 if clock["learned_ns"] else None,
                "counters": self._counters(index),
                "error": self._errors.get(index) or self._fault(index),
            }
            for index, (source, driver, clock) in enumerate(
                zip(self._settings, self.drivers, self._clocks, strict=True)
            )
        ]

    def _fault(self, index: int) -> str | None:
        fault = self._feeds[index].fault if self._feeds else None
        return valid_text(fault) if fault else None

    def _counters(self, index: int) -> dict[str, int]:
        with self._tolerating_errors(index, "counters"):
            counted = self.drivers[index].counters().items()
            return {
                valid_text(name): min(max(int(n), -_MAX_INT64), _MAX_INT64) for name, n in counted
            }
        return {}

    @contextmanager
    def _tolerating_errors(self, index: int, what: str) -> Iterator[None]:
        """Catch and report a driver's error, so that it costs only what was asked for."""
        try:
            yield
        except (Exception, SystemExit) as error:
            if index not in self._errors:
                self._errors[index] = f"unusable {what} ({describe(error)})"
                log.error("a source misbehaves", source=index, cause=self._errors[index])


def _in_session_time(t_ns: Ints, clock: _Reading, before_jump: _Reading) -> Ints:
    """Shift a device's stamps. Those still on their way when its clock jumped get the old shift."""
    if not before_jump.anchors:
        return t_ns + clock.shift_ns
    apart_ns = np.abs(t_ns - clock.device_ns)
    is_old = apart_ns > np.maximum(np.abs(t_ns - before_jump.device_ns), OUTLIER_NS)
    return t_ns + np.where(is_old, before_jump.shift_ns, clock.shift_ns)


def _open(source: SourceSettings, open_recording: OpenRecording, cleanup: ExitStack) -> Driver:
    """Open a driver, with its attributes as the plain types that status and session need."""
    kind = find_driver(source.driver)
    try:
        driver = kind(source, open_recording)
        cleanup.callback(_close, driver)
        plain = {
            "channels": int(getattr(driver, "channels", 0)),
            "resolution_ns": int(driver.resolution_ns),
            "units": valid_text(driver.units),
        }
        for name, value in plain.items():
            if type(getattr(driver, name, None)) is not type(value):
                setattr(driver, name, value)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(
            f"the driver {source.driver} failed to open ({describe(error)}); "
            "check its settings, or mend its package"
        ) from error
    if driver.channels < (0 if driver.only_inputs else 1) or driver.resolution_ns < 0:
        raise InputError(
            f"the driver {source.driver} has no channels, or a negative `resolution_ns`; "
            "its __init__ must set `channels`"
        )
    if not isinstance(driver.features, str) or driver.features not in get_args(Features):
        raise InputError(
            f"the driver {source.driver} has a `features` that is none of "
            f"{', '.join(get_args(Features))}; rename that attribute if it means something else"
        )
    return driver


def _close(driver: Driver) -> None:
    try:
        driver.close()
    except (Exception, SystemExit) as error:
        log.error("a source failed to close", cause=describe(error))


def _checked(samples: Any) -> Samples:
    name, t_ns, values = samples
    t_ns = np.asarray(t_ns, np.int64)
    values = np.asarray(values, np.float64)
    if t_ns.ndim != 1 or values.ndim != 2 or len(values) != len(t_ns) or not values.shape[1]:
        raise ValueError("values must be samples × dimensions, with a time for each sample")
    return Samples(valid_text(name), t_ns, values)
