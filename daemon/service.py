"""The daemon: sets everything up, then serves requests and does housekeeping as the loop runs."""

import gc
import os
import socket
import time
from collections import deque
from contextlib import ExitStack, suppress

from spikeloop.core.limits import MS, SECOND, bin_ns_from_ms
from spikeloop.core.log import log
from spikeloop.core.threads import Background, thread_errors
from spikeloop.decoders.pipeline.model import Model
from spikeloop.drivers.base import OpenRecording
from spikeloop.protocol.array_map import map_metadata
from spikeloop.protocol.messages import IDLE, PROTOCOL_VERSION
from spikeloop.protocol.names import cortex_metadata
from spikeloop.protocol.recording import RecordingInfo, Samples
from spikeloop.protocol.session.reader import Session
from spikeloop.protocol.session.writer import software_versions
from spikeloop.protocol.status import ShadowStatus, State, Status, state_in_words
from spikeloop.protocol.task_view import TaskView
from .config import Config, configured_model
from .control.adapting import Adaptation
from .control.calibrating import Calibration
from .control.control_server import ControlServer, Envelope
from .control.front_ends import FrontEnds
from .control.reloading import Reloader
from .control.rig import Rig
from .control.roster import Roster
from .control.settings import stated_in
from .control.state_store import StateStore
from .health.monitor import BinnedLog, Monitor
from .health.recent_trials import RecentTrials
from .network.behavior import Behavior
from .network.sockets import LslMirror, Publisher, ServerSockets
from .realtime.clocks import NEVER
from .realtime.engine import Engine, LoopLog
from .realtime.placement import Placement
from .realtime.sources import Sources
from .recording.recorder import Recorder

_DEFAULT_BIN_MS = 15
_HOUSEKEEPING_S = 0.2  # between rounds of recording, monitoring and telemetry
_EAGER_S = 0.002  # the polling interval while a client waits for a reply
_LONG_WATCHDOG = "WATCHDOG_USEC=180000000"
_LINGER_S = 0.2  # for the last commands to leave as the socket closes


class Service:
    """The daemon. Construction checks everything (InputError); nothing is sent before `run`."""

    def __init__(
        self, config: Config, open_recording: OpenRecording = Session, roster: Roster | None = None
    ) -> None:
        self._roster = roster or Roster(config)
        self._written = config
        self.config = config = self._roster.applied_to(config)
        self._stopping = False
        self._in_flight: deque[list[Envelope]] = deque([[]])  # who waits for each staged plan
        self._watched_bins = 0
        with ExitStack() as cleanup:
            self._thread_errors = cleanup.enter_context(thread_errors())
            self.placement = Placement(config.realtime)
            cleanup.enter_context(self.placement.avoiding_loop_core())
            self._open_sockets(cleanup)
            log.info("starting; the first time after an install, compiling takes up to a minute")
            self.sources = Sources(config.source, open_recording, cleanup)
            self._maps = map_metadata(self.sources.maps)
            self._units = config.units or self.sources.drivers[0].units
            self._loader = Background("loader")
            disk = Background("state")
            cleanup.callback(self._loader.close)
            cleanup.callback(disk.close)
            self._front_ends = FrontEnds(self.sources, cleanup)
            self._set_up_rig(disk)
            self._rig.hold(True)  # until the model has been judged against today's array
            self._mirror = config.lsl_mirror.sized_for(self._rig.model)
            self._mirrored: Model | None = None
            if self._mirror.enabled:  # after the sources, whose `loopback` must come first
                keyring = self._publisher.gate.keyring
                cleanup.callback(LslMirror(self._mirror, self._publisher.endpoint, keyring).close)
            self.engine = Engine(
                self.sources.inlets,
                self._rig.take_plan(),
                stale_ns=round(config.realtime.stale_ms * MS),
                catch_up_ns=round(config.realtime.catch_up_ms * MS),
                spin=config.realtime.wait == "spin",
                shares_core=self.placement.sender_shares_core,
            )
            self._staged = self._rig.plan
            self._behavior = Behavior()
            self._monitor = Monitor(self.engine, self.sources)
            self._binned_log = BinnedLog()
            self._trials = RecentTrials()
            self._adaptation = Adaptation(self._rig)
            cleanup.callback(self._adaptation.close)
            self._calibration = Calibration(
                config, self._rig, self._behavior, self._loader, self._state, self.status
            )
            self._control = ControlServer(
                self._sockets.control,
                self._rig,
                self._front_ends,
                self._behavior,
                self.engine.has_faulted,
                self._loader,
                self.status,
                config.record.enabled,
                self._roster,
                self._calibration,
            )
            gc.collect()
            self.placement.finish()
            self.recorder = self._open_recorder()
            if config.record.raw:
                self._front_ends.record_beside(self.recorder)
            self._cleanup = cleanup.pop_all()

    def _open_sockets(self, cleanup: ExitStack) -> None:
        self._publisher = Publisher(
            self.config.sockets.commands,
            "sockets.commands",
            self.config.access,
            placing=self.placement.adopting_senders(),
        )
        cleanup.callback(self._publisher.close, _LINGER_S)
        self._sockets = ServerSockets(self.config.sockets, self.config.access)
        cleanup.callback(self._sockets.close)
        self.endpoints = {"commands": self._publisher.endpoint, **self._sockets.endpoints}

    def _set_up_rig(self, disk: Background) -> None:
        config = self.config
        bin_ns = bin_ns_from_ms(config.bin_ms or _DEFAULT_BIN_MS)
        self._rig = Rig(
            self.sources, bin_ns, stated_in(config), self._units, config.subject.known_id
        )
        model = configured_model(config)
        if model:
            self._rig.load(self._rig.prepare(model))
        model_id = model.id if model else None
        self._state_store = StateStore(
            config.state, self._rig, self._front_ends, disk, model_id, config.bin_ms
        )
        readable = self._state_store.restore()
        self._front_ends.begin_with(self._rig.model)
        self._reloader = Reloader(
            self._written, self._roster, self._rig, self._state_store, self._loader
        )
        self.sources.check_bin_width(self._rig.plan.bin_ns)
        if config.autostart and readable and self._roster.is_certain:
            self._rig.autostart()
        elif config.autostart:
            log.warning("the last state may have held a pause, so the output waits for a start")

    def _open_recorder(self) -> Recorder | None:
        if not self.config.record.enabled:
            return None
        drivers = self.sources.drivers
        info = RecordingInfo(
            channels=self.sources.channels,
            resolution_ns=self.sources.resolution_ns,
            units=self._units,
            simulated=any(driver.simulated for driver in drivers),
            origin={
                "config": self.config.model_dump(mode="json"),
                **cortex_metadata(drivers[0].cortex),
                **self._maps,
            },
            software=software_versions(),
            features=self.sources.features,
            subject=self.config.subject.details(),
        )
        return Recorder(self.config.record, self.engine, info, self.status)

    def run(self, seconds: float | None = None) -> Status:
        """Serve until `request_stop` or the time is up. Returns the final status."""
        until_ns = NEVER if seconds is None else min(round(seconds * SECOND), NEVER)
        with self._cleanup:
            try:
                self.sources.start(self.engine, self.placement.promote_feeder, self._view_task)
                socket = self._publisher.socket.underlying
                self._sockets.open()
                self.engine.start(socket, until_ns, self.placement.promote_loop)
                self._announce()
                self._serve()
                if not self.engine.bins and self._thread_errors:
                    raise RuntimeError(f"the loop did not start: {self._thread_errors[-1]}")
            finally:
                # The next service may have to compile its model, and feeds no watchdog until then.
                _notify_systemd(_LONG_WATCHDOG if self.is_switching else "STOPPING=1")
                self.engine.stop()
                self._calibration.stop("the daemon has stopped")
                self.sources.stop()
                self._record()
                self._state_store.save_if_changed()
                if self.recorder:
                    self.recorder.close()
                self._state_store.close()
            return self.status()

    @property
    def is_switching(self) -> bool:
        """Whether `run` ends because an operator has named another subject."""
        return self._control.is_switching and not self._stopping

    def next_config(self) -> Config:
        """For the next subject: on the same ports, and waiting for a start."""
        sockets = self._written.sockets
        bound = {
            name: self.endpoints[name] for name, given in sockets if given.endswith(("*", ":0"))
        }
        update = {"sockets": sockets.model_copy(update=bound), "autostart": False}
        return self._reloader.config.model_copy(update=update)

    def request_stop(self) -> None:
        """Ask `run` to return. Safe in a signal handler, because it takes no lock."""
        self._stopping = True

    def request_reload(self) -> None:
        """Ask for the config to be read again. Safe in a signal handler."""
        self._reloader.wanted = True

    def _announce(self) -> None:
        while self.engine.running and not self.engine.bins:
            time.sleep(0.001)
        plan = self._rig.plan
        log.info(
            "ready",
            **self.endpoints,
            subject=self.config.subject.known_id,
            channels=self.sources.channels,
            bin_ms=plan.bin_ns / MS,
            decoder=plan.active and plan.active.model.meta.decoder,
            paused=plan.idle,
            paused_by=self._rig.pausing.paused_by,
            session=self.recorder and self.recorder.disk.health()["path"],
        )
        _notify_systemd("READY=1")
        if interval := os.environ.get("WATCHDOG_USEC"):
            _notify_systemd(f"WATCHDOG_USEC={interval}")

    def _serve(self) -> None:
        housekeeping_at = time.monotonic()
        while self.engine.running and not (self._stopping or self._control.is_switching):
            eager = self._in_flight or self._control.busy or self._reloader.busy
            timeout_s = _EAGER_S if eager else housekeeping_at - time.monotonic()
            self._sockets.serve(timeout_s, self._control.receive, self._behavior.receive)
            self._control.finish_waiting()
            self._reloader.advance()
            self._calibration.advance()
            self._control.clear_up_after_tasks()
            self._rig.aim(self._behavior.latest.get("target"), self.engine.last_command["pos"])
            self._sync_plans()
            if time.monotonic() >= housekeeping_at - 0.001:
                housekeeping_at = time.monotonic() + _HOUSEKEEPING_S
                try:
                    self._do_housekeeping()
                except Exception:  # the subject keeps the cursor; if it lasts, the watchdog acts
                    log.exception("housekeeping failed")

    def _sync_plans(self) -> None:
        """Acknowledge the plans that have taken effect, and stage the rig's if it is new."""
        # An operator's pause takes effect at once, but is acknowledged only once it is on disk.
        if not self._state_store.is_saving_pause():
            for seq in self.engine.newly_applied():
                for envelope in self._in_flight.popleft():
                    self._control.reply(envelope, ok=True, seq=seq)
        wanted = self._rig.plan is not self._staged or self._control.waiting
        if wanted and self.engine.can_stage:
            self.engine.stage(self._rig.take_plan())
            self._staged = self._rig.plan
            self._in_flight.append(self._control.waiting)
            self._control.waiting = []

    def _do_housekeeping(self) -> None:
        logged, behavior = self._record()
        self._front_ends.advance(self._rig.model)
        self._state_store.save_if_changed()
        self._check_mirror()
        histogram = self.engine.latency_histogram()
        rates_hz = self._monitor.rates_hz()
        more = {"rates_hz": rates_hz, "histogram": histogram, **self._maps}
        self._sockets.publish({**self.status(), **more})
        if self._watched_bins < (sent := self.engine.bins):
            self._watched_bins = sent
            state = state_in_words(self._state(), self._rig.pausing.paused_by)
            _notify_systemd(f"WATCHDOG=1\nSTATUS={state}")
        # Last, so that nothing here can keep the watchdog from being fed.
        self._trials.add(logged.commands, behavior, self._rig.plan.output.assist)
        bins = self._binned_log.take(logged, behavior, self._rig.plan)
        self._adaptation.advance(bins, self._monitor.channels.failed())
        self._monitor.follow_drift(bins, self._rig.plan)
        self._rig.hold(self._monitor.unfit)

    def _record(self) -> tuple[LoopLog, list[Samples]]:
        logged = self.engine.drain()
        behavior = self.sources.take_behavior() + self._behavior.take(self.engine.origin_ns)
        self._monitor.update(logged, self._rig.plan)
        self._rig.set_bad_channels(self._monitor.channels.bad_channels())
        if self.recorder:
            self.recorder.add(logged, behavior, self._front_ends.thresholds)
        return logged, behavior

    def _check_mirror(self) -> None:
        """Warn of a model that the LSL outlet has no room for, since an outlet cannot grow."""
        model = self._rig.model
        if self._mirror.enabled and model is not self._mirrored:
            self._mirrored = model
            needed = self.config.lsl_mirror.sized_for(model)
            if needed.dims > self._mirror.dims or (needed.click and not self._mirror.click):
                log.warning("the LSL mirror lacks this model's click or dimensions; restart")

    def _view_task(self) -> TaskView:
        """What the task shows. A driver's thread calls this."""
        plan = self._rig.plan
        model = self._rig.model
        return TaskView(
            dict(self._behavior.latest),
            self._behavior.received,
            plan.output.model_dump(),
            self._rig.units_with(model),
            plan.idle,
            bool(model and model.meta.click),
        )

    def _state(self) -> State:
        plan = self._rig.plan
        if self._monitor.faulted:
            return "fault"
        # A pause comes first, so that one can tell whether the cursor will move once input is back.
        if plan.idle and (plan.active or self._rig.pausing.paused_by):
            return "paused"
        if self._monitor.stale:
            return "stale"
        return "paused" if plan.idle else "running"

    def status(self) -> Status:
        plan = self._rig.plan
        command = self.engine.last_command
        shadow: ShadowStatus | None = None
        if plan.shadow:
            shadow = {
                **plan.shadow.describe(),
                "fault": self.engine.has_faulted(plan.shadow),
                "state": int(command["shadow_state"]),
                "p_move": float(command["shadow_p_move"]),
                "pos": command["shadow_pos"][: plan.shadow.model.meta.dims].tolist(),
                "vel": command["shadow_vel"][: plan.shadow.model.meta.dims].tolist(),
            }
        adapt = self._adaptation.status()
        channels = self._monitor.channels
        front_end = self._front_ends.status()
        blanked = front_end["blanked"] if front_end else []
        denied = self._publisher.gate.refused + self._sockets.gate.refused
        return {
            "v": PROTOCOL_VERSION,
            "run": self.engine.run,
            "state": self._state(),
            "paused": plan.idle,
            "paused_by": self._rig.pausing.paused_by,
            "units": self._rig.units_with(self._rig.model),
            "subject": self.config.subject.known_id,
            "subjects": self._roster.known_ids,
            "channels": self.sources.channels,
            "features": self.sources.features,
            "bin_ms": plan.bin_ns / MS,
            "model": plan.active.describe() if plan.active else None,
            "shadow": shadow,
            "pos": command["pos"][: plan.dims].tolist(),
            "vel": command["vel"][: plan.dims].tolist(),
            "decoder_state": int(command["state"]),
            "p_move": float(command["p_move"]),
            "p_click": float(command["p_click"]),
            "clicks": int(command["clicks"]),
            "idle": bool(command["flags"] & IDLE),
            "output": plan.output.model_dump(),
            "masked": list(plan.masked),
            "channel_status": channels.status(plan, blanked),
            "unused_channels": channels.unused(plan, blanked),
            "channel_health": {
                **channels.findings(),
                "removed": list(plan.removed),
                **plan.channels.model_dump(),
                "blanked_bins": self.engine.blanked_bins,
            },
            "guard": self._monitor.guard(adapt["state"]),
            "adapt": adapt,
            "drift": self._monitor.drift,
            "verdict": self._monitor.verdict,
            "block": self._control.block,
            "calibration": self._calibration.status,
            "models": str(self.config.models),
            **self.engine.counters(),
            "realtime": self.placement.describe(),
            "sources": self.sources.health(),
            "recorder": self.recorder.disk.health() if self.recorder else None,
            "state_file": self._state_store.status(),
            "front_end": front_end,
            "mismatch": self._front_ends.mismatch,
            "raw_recorder": self._front_ends.raw_status(),
            "task": dict(self._behavior.latest),
            "behavior": self._behavior.health(),
            "trials": self._trials.status,
            "control": {**self._control.counters, "denied": denied},
            "thread_errors": list(self._thread_errors),
            "endpoints": self.endpoints,
            "allow": list(self.config.access.allow),
        }


def _notify_systemd(message: str) -> None:
    """Tell systemd how the service is (sd_notify). Without systemd this does nothing."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address:
        return
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel, suppress(OSError):
        channel.setblocking(False)
        channel.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)
