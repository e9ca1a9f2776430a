"""The daemon: sets everything up, then does the housekeeping while the loop runs."""

import gc
import time
from contextlib import ExitStack
from typing import Any

import structlog

from ..decoders.model import load_model
from ..drivers.base import OpenRecording
from ..protocol.errors import InputError
from ..protocol.limits import MS, SECOND, bin_ns_from_ms
from ..protocol.recording import RecordingInfo
from ..protocol.session import Session
from .clocks import NEVER
from .config import Config
from .engine import Engine
from .plan import Plan, first_plan
from .realtime import Placement
from .recorder import Recorder
from .sockets import Publisher
from .sources import Sources

log = structlog.get_logger()

_DEFAULT_BIN_MS = 15
_HOUSEKEEPING_S = 0.2
_LINGER_S = 0.2


class Service:
    """Construction checks everything and raises InputError; nothing is sent before `run`."""

    def __init__(self, config: Config, open_recording: OpenRecording = Session) -> None:
        self.config = config
        self._stopping = False
        with ExitStack() as cleanup:
            self.placement = Placement(config.realtime)
            cleanup.enter_context(self.placement.keeping_clear())
            with self.placement.adopting_new_threads():
                self._publisher = Publisher(config.sockets.commands, "sockets.commands")
            cleanup.callback(self._publisher.close, _LINGER_S)
            self.endpoints = {"commands": self._publisher.endpoint}
            self.sources = Sources(config.source, open_recording, cleanup)
            self.plan = self._first_plan()
            self.engine = Engine(
                self.sources.inlets,
                self.plan,
                stale_ns=round(config.realtime.stale_ms * MS),
                catch_up_ns=round(config.realtime.catch_up_ms * MS),
                spin=config.realtime.wait == "spin",
            )
            gc.collect()
            self.placement.lock_memory()
            self.recorder = self._open_recorder()
            self._cleanup = cleanup.pop_all()

    def _first_plan(self) -> Plan:
        config = self.config
        plan = Plan(bin_ns_from_ms(config.bin_ms or _DEFAULT_BIN_MS), output=config.output)
        if config.model:
            model = load_model(config.model)
            model.check_channels(self.sources.channels, "the source")
            if config.bin_ms and plan.bin_ns != model.meta.bin_ns:
                raise InputError(
                    f"{config.model} was fitted on {model.meta.bin_ns / MS:g} ms bins but bin_ms "
                    f"is {config.bin_ms:g}; change bin_ms, or fit with --bin-ms {config.bin_ms:g}"
                )
            plan = first_plan(model, config.output, paused=not config.autostart)
        self.sources.check_bin_width(plan.bin_ns)
        return plan

    def _open_recorder(self) -> Recorder | None:
        if not self.config.record.enabled:
            return None
        drivers = self.sources.drivers
        info = RecordingInfo(
            channels=self.sources.channels,
            resolution_ns=max(driver.resolution_ns for driver in drivers),
            units=drivers[0].units,
            simulated=any(driver.simulated for driver in drivers),
            origin={"run": self.engine.run, "config": self.config.model_dump(mode="json")},
        )
        return Recorder(self.config.record.directory, self.engine.run, info)

    def run(self, seconds: float | None = None) -> dict[str, Any]:
        """Serve until `request_stop` or the time is up. Returns the final status."""
        until_ns = NEVER if seconds is None else min(round(seconds * SECOND), NEVER)
        with self._cleanup:
            try:
                self.sources.start(self.engine, self.placement.promote_neighbor)
                socket = self._publisher.socket.underlying
                self.engine.start(socket, until_ns, self.placement.promote_loop)
                self._announce()
                while self.engine.running and not self._stopping:
                    time.sleep(_HOUSEKEEPING_S)
                    self._keep_house()
            finally:
                self.engine.stop()
                self.sources.stop()
                self._keep_house()
                if self.recorder:
                    self.recorder.close(self.status())
        return self.status()

    def request_stop(self) -> None:
        """Safe in a signal handler, because it takes no lock."""
        self._stopping = True

    def _announce(self) -> None:
        log.info(
            "ready",
            **self.endpoints,
            channels=self.sources.channels,
            bin_ms=self.plan.bin_ns / MS,
            decoder=self.plan.active and self.plan.active.model.meta.decoder,
            paused=self.plan.paused,
            session=self.recorder and str(self.recorder.path),
        )

    def _keep_house(self) -> None:
        logged, behavior = self.engine.drain(), self.sources.take_behavior()
        if self.recorder:
            self.recorder.add(logged, behavior)

    def status(self) -> dict[str, Any]:
        return {
            "run": self.engine.run,
            "channels": self.sources.channels,
            "bin_ms": self.plan.bin_ns / MS,
            **self.engine.counters(),
            "realtime": self.placement.describe(),
            "sources": self.sources.health(),
            "recorder": self.recorder and self.recorder.health(),
        }
