"""The calibration around a lab's own task: a program that the daemon starts, and talks to on pipes.

The daemon counts the trials, loads the models and undoes a failure (daemon/control/calibrating.py).
"""

import os
import queue
import threading
from collections.abc import MutableMapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from datetime import datetime
from pathlib import Path
from typing import IO, Any, NoReturn

import structlog

from spikeloop.core.errors import InputError, describe
from spikeloop.core.files import check_output, make_private_folder
from spikeloop.core.options import options_as
from spikeloop.daemon.control.worker import read_messages, run_as_worker, write_message
from spikeloop.decoders.pipeline.model import Model, read_model
from spikeloop.protocol.names import CUED, Features
from spikeloop.protocol.recording import Recording
from spikeloop.protocol.session.reader import Session, session_with
from spikeloop.simulation.tasks import metrics
from spikeloop.simulation.tasks.cursor import NOWHERE, CursorTask
from ..analysis.training_set import features_for
from ..options import CalibrateOptions
from .blocks import TrialBlock
from .calibration import ALONE, HELPED, TRIAL_S, WATCHING, calibrate, touch_up
from .guidance import Phase

_STAGES = {WATCHING: "watch", HELPED: "help", ALONE: "alone"}


class ReportedTask(CursorTask):
    """Trials of which only the outcomes and their times are known."""

    def __init__(self, outcomes: Sequence[tuple[str, int]]) -> None:
        super().__init__()
        shown_ns = 0
        for outcome, ended_ns in outcomes:
            self.trials.append(metrics.Trial(NOWHERE, shown_ns, ended_ns, outcome, ()))
            shown_ns = ended_ns

    def _next_target(self) -> complex:
        return NOWHERE

    def _own_scores(self) -> metrics.Scores:
        return {"time_to_target_s": None}


class OwnTaskRunner:
    """A `Runner` whose blocks are the next so many trials of whatever task is running."""

    def __init__(self, incoming: IO[bytes], outgoing: IO[bytes]) -> None:
        self._outgoing = outgoing
        self._answers: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        threading.Thread(target=self._listen, args=(incoming,), daemon=True).start()
        self.request = self._answers.get()
        self.channels: int = self.request["channels"]
        self.simulated: bool = self.request["simulated"]
        self._parts = [Path(self.request["session"])]
        self._names: list[str] = []

    def load(self, model: Model) -> None:
        self._ask(model=model.file)

    def start_recording(self, features: Features | None) -> None:
        features_for([Session(self._parts[0])], features)

    def run(self, block: TrialBlock) -> CursorTask:
        answer = self._ask(
            trials=block.trials,
            seconds=block.trials * TRIAL_S,  # or a task with quick trials would give too little
            assist=block.assist,
            stage=_STAGES[block.assist],
            progress=block.progress,
            click=block.select == CUED,
        )
        self._names.append(answer["name"])
        self._parts.append(Path(answer["session"]))
        return ReportedTask(answer["trials"])

    def tell(self, phase: Phase) -> None:
        """The task reads the stage from the status."""

    def rollback_on_failure(self) -> AbstractContextManager[None]:
        return nullcontext()

    def recorded(self, first: int) -> tuple[Sequence[Recording], Sequence[str]]:
        return [session_with(self._names, self._parts)], self._names[first:]

    def send(self, **message: Any) -> None:
        write_message(self._outgoing, message)

    def pass_on_warning(self, logger: Any, level: str, entry: MutableMapping[str, Any]) -> NoReturn:
        """A structlog processor, by which the fit's warnings reach the daemon's log."""
        if level == "warning":
            warning = entry.pop("event")
            self.send(warning=warning, details={key: str(value) for key, value in entry.items()})
        raise structlog.DropEvent

    def _ask(self, **message: Any) -> dict[str, Any]:
        self.send(**message)
        return self._answers.get()

    def _listen(self, incoming: IO[bytes]) -> None:
        try:
            for message in read_messages(incoming):
                self._answers.put(message)
        finally:
            os._exit(0)  # the daemon has gone, so even a fit that is under way is of no use


def serve(incoming: IO[bytes], outgoing: IO[bytes]) -> None:
    runner = OwnTaskRunner(incoming, outgoing)
    structlog.configure(processors=[runner.pass_on_warning])
    given = runner.request["options"]
    given.pop("touch_up", None)
    options = options_as(CalibrateOptions, given)
    folder = Path(runner.request["folder"])
    _check_folder(folder)
    if old := runner.request["model"]:
        calibrated = touch_up(runner, read_model(old, "the live model"))
    else:
        calibrated = calibrate(runner, options)
    path = _new_path(folder, calibrated.model.meta.decoder)
    result = {"path": str(path), **calibrated.summary(), "simulated": runner.simulated}
    unsaved = None
    try:
        calibrated.model.save(path)
    except (InputError, OSError) as error:  # the subject's work is not thrown away for that
        result["path"] = None
        unsaved = f"the model is loaded but not saved ({describe(error)}); use `ctl save`"
    runner.send(result=result, unsaved=unsaved)


def _new_path(folder: Path, decoder: str) -> Path:
    return folder / f"{decoder}_{datetime.now():%Y%m%d-%H%M%S}.model"


def _check_folder(folder: Path) -> None:
    try:
        make_private_folder(folder)
        check_output(_new_path(folder, "any"), overwrite=True)
    except (InputError, OSError):
        raise InputError(
            f"cannot save a model in {folder}; set `models` in the config to a writable folder"
        ) from None


if __name__ == "__main__":
    run_as_worker(serve)
    os._exit(0)  # a normal exit would wait for the thread that reads the pipe
