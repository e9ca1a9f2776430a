"""Running a task against the daemon, as any task software would: through the ordinary client."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from spikeloop.core.errors import InputError
from spikeloop.core.limits import SECOND, lengths_differ
from spikeloop.core.log import log
from spikeloop.protocol.client import Client, Command, Refused
from spikeloop.protocol.endpoints import open_client
from spikeloop.protocol.names import ABOUT_TARGET, DWELL, TYPICAL
from spikeloop.simulation.subjects.intent import IntentSender
from spikeloop.simulation.tasks import AnyTask, Frame, Output, Screen, screen_of

OnFrame: TypeAlias = Callable[[AnyTask, Frame, Command], None]
Task = TypeVar("Task", bound=AnyTask)

_SILENCE_S = 10.0  # without a command, before the daemon counts as gone
_WARN_IDLE_NS = SECOND // 2  # paused or without input, before a warning
_POLL_S = 0.2  # of the status, while the daemon calibrates
_NEW_CLOCK_NS = 600 * SECOND  # a jump forward this long means that the device's clock is new


class Interrupted(Exception):
    """The daemon went away, restarted or faulted."""


class LiveRig:
    """Runs tasks on a daemon: by a simulated subject with `intent`, or else by the real one."""

    def __init__(self, client: Client, intent: IntentSender | None = None) -> None:
        self.client = client
        self._intent = intent
        self.assist: dict[str, float] = {}  # of the last run: the level, and the share of its bins
        self._waited_bins = 0  # of that run, paused or without input
        self.has_subject = intent is not None
        sources = client.status()["sources"]
        self.simulated = any(source["simulated"] for source in sources)
        self._cortex = sources[0]["cortex"] or TYPICAL

    @property
    def has_click(self) -> bool:
        return bool((self.client.status()["model"] or {}).get("click"))

    def run(
        self,
        task: Task,
        trials: int,
        *,
        seed: int = 0,
        assist: float | None = None,
        adapt: str | None = None,
        block: str | None = None,
        display: OnFrame | None = None,
        make_subject: Callable[[int, int, str], Any] | None = None,
    ) -> Task:
        """Start output from the origin, run the trials, and put the settings back."""
        screen = screen_of(task)
        settings = None
        if not task.by_hand:
            settings = screen.settings | ({} if assist is None else {"assist": assist})
            settings |= {} if adapt is None else {"adapt": adapt}
            self._check_model(screen, settings)
        with self._taking_over(settings, screen, block) as commands:
            before = self.client.status()
            level = None if task.by_hand else before["output"]["assist"]
            new_subject = partial(make_subject or screen.new_subject, seed)
            try:
                self._play(screen, commands, trials, level, new_subject, display)
            except KeyboardInterrupt:
                _if_reachable(self._note_assist, task=task, before=before)
                raise
            self._note_assist(task, before)
        return task

    def _play(
        self,
        screen: Screen[Any, Any],
        commands: Iterator[tuple[Command, int]],
        trials: int,
        assist: float | None,
        new_subject: Callable[[int, str], Any],
        display: OnFrame | None,
    ) -> None:
        task = screen.task
        next_frame_ns = self._waited_bins = 0
        while len(task.trials) < trials:
            command, idle_ns = next(commands)
            self._waited_bins = max(idle_ns // command.bin_ns, 0)
            born_ns = time.monotonic_ns() - round(min(command.age_s, 1.0) * SECOND)
            t_ns = command.t_ns
            length_ns = screen.frame_ns(command.bin_ns)
            if 0 < next_frame_ns - t_ns <= length_ns:
                continue
            # A simulated subject keeps the device's time, so a new clock needs a new subject.
            restarted = not -length_ns <= t_ns - next_frame_ns < _NEW_CLOCK_NS
            if self._intent and (restarted or not screen.subject):
                self._intent.set_assist(assist)
                screen.subject = new_subject(t_ns, self._cortex)
            # A command that waited for us has had its velocity zeroed, which is not a stop.
            velocity = None if command.quiet else command.vel
            decoded = Output(command.pos, velocity, command.new_clicks > 0)
            next_frame_ns = t_ns + length_ns
            frame = screen.show(t_ns, next_frame_ns, decoded, idle_ns)
            if display:  # first, since the subject is waiting for it
                age_s = (time.monotonic_ns() - born_ns) / SECOND
                display(task, frame, replace(command, age_s=age_s))
            self._send(frame, born_ns)

    def _note_assist(self, task: AnyTask, before: dict[str, Any]) -> None:
        after = self.client.status()
        bins = after["bins"] - before["bins"] - self._waited_bins
        assisted = after["assisted_bins"] - before["assisted_bins"]
        levels = (status["output"]["assist"] for status in (before, after))
        self.assist = {"assist": max(levels), "assisted_share": min(assisted / max(bins, 1), 1.0)}
        if task.by_hand:
            self.assist = dict.fromkeys(self.assist, 0.0)

    @contextmanager
    def _taking_over(
        self, settings: dict[str, Any] | None, screen: Screen[Any, Any], block: str | None
    ) -> Iterator[Iterator[tuple[Command, int]]]:
        """Start output from the origin with these settings, or leave it alone for the hand.

        Gives the commands to act on, each with the time so far spent paused or without input.
        """
        client = self.client
        before = self.client.status()
        by_hand = settings is None
        dims = screen.dims
        labels_clicks = getattr(screen.task, "select", DWELL) != DWELL
        if by_hand and not self.has_subject:
            raise InputError("--hand moves the simulated subject's hand; give --subject")
        if lengths_differ(before["units"], screen.units):
            raise InputError(
                f"this task is in {screen.units} but the daemon in {before['units']}; set "
                f'units = "{screen.units}" in its config, and use a model in that unit'
            )
        with ExitStack() as undo:
            first_seq = 0
            undo.callback(
                client.send_behavior,
                target=[math.nan] * dims,
                click=math.nan if labels_clicks else None,
            )
            if settings is not None:
                current = before["output"] | {"adapt": before["adapt"]["method"]}
                old = {name: current[name] for name in settings}
                undo.callback(_if_reachable, client.set, **old)
                # First, or assist would head for an old target. It also marks this client as a
                # task, whose settings the daemon undoes if it is killed.
                client.send_behavior(target=[0] * dims)
                client.set(**settings)
                client.recenter([0] * dims if before["model"] else None)
                if before["paused"]:
                    undo.callback(_if_reachable, client.pause)
                first_seq = client.start()
            commands = self._commands(before["run"], first_seq)
            next(_while_active(commands, by_hand))  # so that no block or trial begins with a wait
            if block is not None:
                client.start_block(block)
                undo.callback(_if_reachable, client.end_block)
            yield _while_active(commands, by_hand)

    def _check_model(self, screen: Screen[Any, Any], settings: dict[str, Any]) -> None:
        status = self.client.status()
        if model := status["model"]:
            if model.get("values"):
                raise InputError("the daemon's model decodes values, and no cursor; load another")
            screen.check_model(model["dims"], model["units"])
        elif (status["output"] | settings)["assist"] < 1:
            instead = "--assist 1 or --hand" if screen.has_assist else "--hand"
            raise InputError(f"the daemon has no model; load one, or use {instead}")

    def _commands(self, run: int, first_seq: int) -> Iterator[Command]:
        while command := self.client.wait(_SILENCE_S):
            if command.run != run:
                raise Interrupted("the daemon restarted during the task; run the task again")
            if command.seq < first_seq:
                continue
            if command.fault and first_seq:
                raise Interrupted("the decoder faulted; load another model or `ctl start` again")
            yield command
        raise Interrupted("the daemon has stopped sending commands; check that it is running")

    def _send(self, frame: Frame, t_ns: int) -> None:
        if self._intent and frame.intent:
            self._intent.send(frame.intent)
        signals: dict[str, Any] = {
            name: values[0] if name in ("trial", "click", *ABOUT_TARGET) else values
            for name, values in frame.signals.items()
        }
        self.client.send_behavior(**signals, t_ns=t_ns)
        for event in frame.events:
            self.client.send_behavior(event=event, t_ns=t_ns)


def _while_active(commands: Iterator[Command], by_hand: bool) -> Iterator[tuple[Command, int]]:
    """Yield the commands that are not stale or paused, each with the idle time so far."""
    last_ns = None
    idle_ns = 0
    was_idle = False
    idle_bins = 0
    for command in commands:
        idle = command.stale or (command.paused and not by_hand)
        idle_bins = idle_bins + 1 if idle else 0
        if idle_bins == _WARN_IDLE_NS // command.bin_ns:
            cause = "the cursor is held, or the input is missing; `ctl status` says why"
            if command.paused and not by_hand:
                cause = "the output is paused; `ctl start`, or Start in the console, resumes it"
            log.warning("the task is waiting", cause=cause)
        if last_ns is not None and (idle or was_idle or command.t_ns < last_ns):
            idle_ns += command.t_ns - last_ns
        last_ns = command.t_ns
        was_idle = idle
        if not idle:
            yield command, idle_ns


def await_calibration(client: Client, options: dict[str, Any]) -> dict[str, Any]:
    """Have the daemon calibrate around a running task. Returns the result; Ctrl-C stops it."""
    run = client.status()["run"]
    number = client.calibrate(**options, operator=True)
    stage = None
    try:
        while (status := client.status())["run"] == run:
            calibration = status["calibration"]
            if calibration["number"] != number:
                raise Interrupted("another calibration has begun; see `ctl status`")
            if calibration["state"] != "running":
                return _result_of(calibration)
            if stage != (stage := calibration["stage"]):
                log.info("calibrating", stage=stage, paused_by=status["paused_by"])
            time.sleep(_POLL_S)
    except KeyboardInterrupt:
        _if_reachable(client.stop_calibration)
        raise
    raise Interrupted("the daemon restarted during the calibration; calibrate again")


def _result_of(calibration: dict[str, Any]) -> dict[str, Any]:
    error = calibration["error"]
    if calibration["state"] == "stopped":
        raise Interrupted(f"the calibration has stopped: {error}; the model is as it was")
    if calibration["state"] == "failed":
        raise InputError(error)
    if error:
        log.warning(error)
    return dict(calibration["result"])


def _if_reachable(request: Callable[..., object], **values: Any) -> None:
    with suppress(TimeoutError, Refused):
        request(**values)


@contextmanager
def connect(
    control: str, subject: str | None = None, key: Path | None = None, timeout_s: float = 5.0
) -> Iterator[LiveRig]:
    with ExitStack() as cleanup:
        try:
            client = cleanup.enter_context(open_client(control, key, timeout_s))
            intent = IntentSender(subject) if subject is not None else None
            if intent:
                cleanup.callback(intent.close)
            yield LiveRig(client, intent)
        except Refused as error:
            raise InputError(str(error)) from None
        except TimeoutError as error:
            raise Interrupted(str(error)) from None
