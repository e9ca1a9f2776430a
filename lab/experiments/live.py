"""Running a task against the daemon, as any task software would: through the ordinary client."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

import structlog

from spikeloop.core.errors import InputError
from spikeloop.core.limits import SECOND
from spikeloop.protocol.client import Client, Command, Refused
from spikeloop.protocol.endpoints import reachable
from spikeloop.simulation.subjects.intent_link import IntentSender
from spikeloop.simulation.subjects.reacher import Subject
from spikeloop.simulation.tasks.cursor import CursorTask
from .screen import TASK_OUTPUT, Frame, check_fits_tasks, show_frame

log = structlog.get_logger()

Display: TypeAlias = Callable[[CursorTask, complex], None]  # the task, and the cursor

_SILENCE_S = 10.0


class Interrupted(Exception):
    """The daemon went away, restarted or faulted."""


def _no_display(task: CursorTask, cursor: complex) -> None:
    pass


class LiveRig:
    """With `intent`, a simulated subject does the task; without, whoever the array is in."""

    def __init__(self, client: Client, intent: IntentSender | None = None) -> None:
        self.client, self._intent = client, intent
        self.has_subject = intent is not None
        self.simulated = any(source["simulated"] for source in client.status()["sources"])

    def run(
        self,
        task: CursorTask,
        trials: int,
        *,
        seed: int = 0,
        assist: float | None = None,
        block: str | None = None,
        display: Display = _no_display,
        make_subject: Callable[[int, int], Subject] = Subject,
    ) -> CursorTask:
        """Start output from the centre, run the trials, and put the settings back."""
        settings, subject = None, None
        if not task.by_hand:
            self._check_model(assist)
            settings = TASK_OUTPUT | ({} if assist is None else {"assist": assist})
        with self.taking_over(settings, 2, block) as commands:
            while len(task.trials) < trials:
                command, idle_ns = next(commands)
                if self.has_subject and not subject:
                    subject = make_subject(seed, command.t_ns)
                cursor = complex(*command.pos[:2])
                frame = show_frame(task, subject, command.t_ns, command.bin_ns, cursor, idle_ns)
                self.send(frame, command)
                display(task, complex(*frame.signals["cursor"]))
        return task

    @contextmanager
    def taking_over(
        self, settings: dict[str, Any] | None, dims: int, block: str | None
    ) -> Iterator[Iterator[tuple[Command, int]]]:
        """Starts output from the origin with these settings, or leaves it alone for the hand.

        Gives the commands to act on, each with the time so far spent paused or without input.
        """
        client, before, by_hand = self.client, self.client.status(), settings is None
        if by_hand and not self.has_subject:
            raise InputError("--hand moves the simulated subject's hand; give --subject")
        with ExitStack() as undo:
            first_seq = 0
            undo.callback(client.send_behavior, target=[math.nan] * dims)
            if settings is not None:
                old = {name: before["output"][name] for name in settings}
                undo.callback(_if_reachable, client.set, **old)
                client.send_behavior(target=[0] * dims)  # or assist would head for an old target
                client.set(**settings)
                client.recenter([0] * dims)
                if before["paused"]:
                    undo.callback(_if_reachable, client.pause)
                first_seq = client.start()
            if block is not None:
                client.start_block(block)
                undo.callback(_if_reachable, client.end_block)
            yield _while_active(self._commands(before["run"], first_seq), by_hand)

    def _check_model(self, assist: float | None) -> None:
        status = self.client.status()
        if model := status["model"]:
            check_fits_tasks(model["dims"], model["units"])
        elif (status["output"]["assist"] if assist is None else assist) < 1:
            raise InputError("the daemon has no model; load one, or use --assist 1 or --hand")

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

    def send(self, frame: Frame, command: Command) -> None:
        if self._intent and frame.intent:
            self._intent.send(frame.intent)
        t_ns = time.monotonic_ns() - round(min(command.age_s, 1.0) * SECOND)
        signals: dict[str, Any] = {**frame.signals, "trial": frame.signals["trial"][0]}
        self.client.send_behavior(**signals, t_ns=t_ns)
        for event in frame.events:
            self.client.send_behavior(event=event, t_ns=t_ns)


def _while_active(commands: Iterator[Command], by_hand: bool) -> Iterator[tuple[Command, int]]:
    last_ns, idle_ns, was_idle = None, 0, False
    for command in commands:
        idle = command.stale or (command.paused and not by_hand)
        if idle and not was_idle:
            log.warning("the task is waiting", paused=command.paused, stale=command.stale)
        if last_ns is not None and (idle or was_idle or command.t_ns < last_ns):
            idle_ns += command.t_ns - last_ns
        last_ns, was_idle = command.t_ns, idle
        if not idle:
            yield command, idle_ns


def _if_reachable(request: Callable[..., object], **values: Any) -> None:
    with suppress(TimeoutError, Refused):
        request(**values)


@contextmanager
def connect(
    control: str, subject: str | None = None, key: Path | None = None, timeout_s: float = 5.0
) -> Iterator[LiveRig]:
    with ExitStack() as cleanup:
        try:
            client = cleanup.enter_context(_open_client(control, key, timeout_s))
            intent = IntentSender(subject) if subject is not None else None
            if intent:
                cleanup.callback(intent.close)
            yield LiveRig(client, intent)
        except Refused as error:
            raise InputError(str(error)) from None
        except TimeoutError as error:
            raise Interrupted(str(error)) from None


def _open_client(control: str, key: Path | None, timeout_s: float) -> Client:
    """Asks the control socket where the others are."""
    options: dict[str, Any] = {"control": control, "key": key, "timeout_s": timeout_s}
    try:
        with Client(None, **options) as probe:
            bound = probe.status()["endpoints"]
        commands, behavior = (reachable(bound[n], control) for n in ("commands", "behavior"))
        return Client(commands, behavior=behavior, **options)
    except TimeoutError:
        raise
    except (ValueError, OSError) as error:
        raise InputError(f"{error}; check --endpoint and --key") from None
