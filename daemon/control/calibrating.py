"""Calibration around a task's own trials.

A child process runs the calibration itself (lab/experiments/own_task.py). It asks for blocks of
trials and for models to be loaded. Whatever becomes of it, the rig is put back from here.
"""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from spikeloop.core.errors import InputError, describe
from spikeloop.core.limits import SECOND
from spikeloop.core.log import log
from spikeloop.core.threads import Background
from spikeloop.decoders.pipeline.instance import DecoderInstance
from spikeloop.decoders.pipeline.model import read_model
from spikeloop.protocol.names import OFF, SUCCESS, TIMEOUT, WRONG
from spikeloop.protocol.recording import BLOCK_MARK
from spikeloop.protocol.status import CalibrationState, CalibrationStatus, State, Status
from ..config import Config
from ..network.behavior import Behavior
from ..network.peers import Peer
from .rig import Rig
from .worker import Worker

_PROGRAM = "spikeloop.lab.experiments.own_task"
_SENDER = "(calibration)"
MAX_TRIAL_S = 60  # with a target shown and no outcome, before the calibration gives up


class _Stopped(Exception):
    """The calibration ends through no fault of its own."""


@dataclass
class _Block:
    name: str
    wanted: int  # trials, at least
    seconds: float  # at least
    shares: list[float]  # of the whole calibration, at its start and its end
    trials: list[tuple[str, int]] = field(default_factory=list)  # each outcome, and its time
    clock_ns: int = 0  # runs only while a target is shown and the cursor can move
    aimless: int = 0  # trials that ended before any target was shown

    @property
    def last_ended_ns(self) -> int:
        return self.trials[-1][1] if self.trials else 0

    @property
    def done(self) -> float:
        """The share that has been run."""
        return min(len(self.trials) / self.wanted, self.last_ended_ns / SECOND / self.seconds, 1)


class Calibration:
    """Runs one calibration at a time. Keep calling `advance`."""

    def __init__(
        self,
        config: Config,
        rig: Rig,
        behavior: Behavior,
        loader: Background,
        state: Callable[[], State],
        status: Callable[[], Status],
    ) -> None:
        self.status: CalibrationStatus | None = None
        self._config = config
        self._rig = rig
        self._behavior = behavior
        self._loader = loader
        self._state = state
        self._rig_status = status
        self._run: _Run | None = None

    def begin(self, options: Mapping[str, Any], asker: Peer, operator: bool) -> int:
        """Start assist and the output at once, so a task needs no model. Returns its number."""
        self._check(options, operator)
        status = self._rig_status()
        old = self._rig.history.adapted() if options.get("touch_up") else None
        worker = Worker(_PROGRAM)
        worker.send(
            options=dict(options),
            model=old.file if old else None,
            folder=str(self._config.models),
            session=_session_in(status),
            channels=status["channels"],
            simulated=any(source["simulated"] for source in status["sources"]),
        )
        self.status = {
            "number": self.status["number"] + 1 if self.status else 1,
            "state": "running",
            "stage": "watch",
            "fitting": False,
            "progress": 0.0,
            "error": None,
            "result": None,
        }
        self._run = _Run(self._rig, self._behavior, worker, self.status, asker, status)
        log.info("calibrating", options=options)
        return self.status["number"]

    def _check(self, options: Mapping[str, Any], operator: bool) -> None:
        if self._run:
            raise InputError("a calibration is under way; wait for it, or pause to end it")
        if not self._config.record.enabled:
            raise InputError("calibration learns from the session; set record.enabled and restart")
        for source in self._config.source:
            if source.driver == "simulator" and not getattr(source, "subject", None):
                raise InputError(
                    "this simulator's subject ignores tasks; give its [[source]] a `subject`, such "
                    'as "tcp://127.0.0.1:5564", and restart'
                )
        if operator and not _has_task(self._behavior):
            raise InputError("no task is running; start yours first, or drop --own-task")
        if options.get("touch_up") and not self._rig.model:
            raise InputError("there is no model to touch up; load one, or calibrate afresh")

    def advance(self) -> None:
        if not (run := self._run):
            return
        try:
            run.check()
            run.count_trials(self._state() == "running", lambda: _session_in(self._rig_status()))
            if run.serve(self._loader):
                self._end("done")
        except _Stopped as cause:
            self._end("stopped", str(cause))
        except (Exception, SystemExit) as error:  # whatever it trips over, decoding goes on
            self._end("failed", describe(error))

    def stop(self, cause: str = "it was asked to stop") -> None:
        self._end("stopped", cause)

    def _end(self, state: CalibrationState, error: str | None = None) -> None:
        if not (run := self._run):
            return
        self._run = None
        run.end(succeeded=state == "done")
        run.status["state"] = state
        run.status["fitting"] = False
        if result := run.status["result"]:
            log.info("the calibration is done", id=result["id"], path=result["path"])
        else:
            run.status["error"] = error
            log.warning(f"the calibration has {state}", cause=error)


def _has_task(behavior: Behavior) -> bool:
    return any(not peer.left_s and peer.sender != _SENDER for peer in behavior.senders)


def _session_in(status: Status) -> str:
    return status["recorder"]["path"] if status["recorder"] else ""


class _Run:
    """One calibration. It holds its settings as a task would, so no restart keeps them."""

    def __init__(
        self,
        rig: Rig,
        behavior: Behavior,
        worker: Worker,
        status: CalibrationStatus,
        asker: Peer,
        before: Status,
    ) -> None:
        self.status = status
        self._rig = rig
        self._behavior = behavior
        self._worker = worker
        self._asker = asker
        self._task: Peer | None = None  # known by its first target
        self._model = rig.model  # that should be live
        self._was_paused = rig.pausing.by_operator
        self._block: _Block | None = None
        self._blocks = 0
        self._prefix = f"calibrate-{before['bins']}"  # unique within the session
        self._counted_ns = time.monotonic_ns()
        self._needs_click = False
        self._loading: Future[DecoderInstance] | None = None
        self._settings = {"assist": rig.plan.output.assist, "adapt": rig.history.method}
        self._holder = Peer(sender=_SENDER)
        self._starter = Peer(sender=_SENDER)  # the start outlasts this, and ends with the task
        behavior.senders.append(self._holder)
        rig.keep_fallback()
        rig.set({"assist": 1.0, "adapt": OFF}, self._holder)
        rig.start(self._starter, faulted=before["state"] == "fault")

    def check(self) -> None:
        """Raise if the calibration cannot go on. It waits under a pause that it began in."""
        sender = self._behavior.target_sender
        if not self._task and sender and not sender.left_s:
            self._task = sender
            self._starter.sender = sender.sender
        awaited = not self._asker.left_s or _has_task(self._behavior)
        if self._task.left_s if self._task else not awaited:
            raise _Stopped("the task has gone")
        if self._rig.pausing.by_operator and not self._was_paused:
            raise _Stopped("the operator paused the output")
        self._was_paused = self._rig.pausing.by_operator
        if self._rig.model is not self._model:
            raise _Stopped("the model was replaced")

    def count_trials(self, can_move: bool, session: Callable[[], str]) -> None:
        """Follow the block, and hand it to the child once it has its trials."""
        now_ns = time.monotonic_ns()
        elapsed_ns = now_ns - self._counted_ns
        self._counted_ns = now_ns
        if not (block := self._block):
            return
        if can_move and self._behavior.latest.get("target"):
            block.clock_ns += elapsed_ns
        while self._behavior.outcomes:
            outcome = self._behavior.outcomes.popleft()
            if can_move and block.clock_ns:
                block.trials.append((outcome, block.clock_ns))
            elif can_move:
                block.aimless += 1
        if block.aimless >= block.wanted:
            raise InputError("the task sends no `target`; send that at the start of each trial")
        first, last = block.shares
        self.status["progress"] = first + (last - first) * block.done
        if block.clock_ns - block.last_ended_ns > MAX_TRIAL_S * SECOND:
            raise InputError(
                f"no trial has ended in {MAX_TRIAL_S} s; have the task end each with the event "
                f"{SUCCESS}, {WRONG} or {TIMEOUT}"
            )
        if block.done < 1:
            return
        for signal in ("cursor", "click") if self._needs_click else ("cursor",):
            if self._behavior.latest.get(signal) is None:
                raise InputError(f"the task sends no `{signal}`; send that with each frame")
        self._close_block()
        self.status["fitting"] = True
        self._worker.send(name=block.name, trials=block.trials, session=session())

    def serve(self, loader: Background) -> bool:
        """Do what the child asks. Returns whether it has finished."""
        if self._loading and self._loading.done():
            self._rig.load(self._loading.result())
            self._model = self._rig.model
            self._loading = None
            self._worker.send(loaded=True)
        trouble = self._worker.trouble
        for message in self._worker.received():
            if "error" in message:
                raise InputError(message["error"])
            if "warning" in message:
                log.warning(message["warning"], **message["details"])
            elif "model" in message:
                self._begin_loading(message["model"], loader)
            elif "trials" in message:
                self._open_block(message)
            else:
                self.status["result"] = message["result"]
                self.status["error"] = message["unsaved"]
                self.status["progress"] = 1.0
                return True
        if trouble:
            raise InputError(f"{trouble}; check the memory, and calibrate again")
        return False

    def end(self, succeeded: bool) -> None:
        self._worker.close()
        self._close_block()
        self._rig.drop_fallback(restore=not succeeded and self._rig.model is self._model)
        self._rig.set(self._settings, self._holder)  # now, since a lease takes a moment to end
        self._holder.left_s = time.monotonic()

    def _begin_loading(self, file: bytes, loader: Background) -> None:
        self._loading = loader.submit(lambda: self._rig.prepare(read_model(file, "the model")))

    def _open_block(self, asked: Mapping[str, Any]) -> None:
        name = f"{self._prefix}-{self._blocks}"
        self._block = _Block(name, asked["trials"], asked["seconds"], asked["progress"])
        self._blocks += 1
        self._needs_click = asked["click"]
        self.status["stage"] = asked["stage"]
        self.status["fitting"] = False
        self._rig.set({"assist": asked["assist"]}, self._holder)
        self._behavior.outcomes.clear()
        self._behavior.mark(BLOCK_MARK + name, time.monotonic_ns(), 1)

    def _close_block(self) -> None:
        if self._block:
            self._behavior.mark(BLOCK_MARK + self._block.name, time.monotonic_ns(), 0)
        self._block = None
