"""The running task's last trials, for the status. They are those that a report would find."""

from collections.abc import Sequence

from spikeloop.core.limits import SECOND
from spikeloop.core.native import Records
from spikeloop.protocol.names import EVENT, TASK_EVENT
from spikeloop.protocol.recording import Block, Samples
from spikeloop.protocol.signals import Crossings
from spikeloop.protocol.status import TrialsStatus
from spikeloop.protocol.task_log import TaskLog
from spikeloop.protocol.trials import Run, runs_in

_TRIALS = 20  # that the status shows
_MAX_AGE_NS = 3600 * SECOND  # of what is kept of a trial that has not ended


class RecentTrials:
    def __init__(self) -> None:
        self.status: TrialsStatus = {"keys": None, "outcomes": [], "seconds": [], "assisted": []}
        self._log = TaskLog()
        self._assist: float | None = None

    def add(self, commands: Records, behavior: Sequence[Samples], assist: float) -> None:
        now_ns = int(commands["end_ns"][-1]) if len(commands) else self._log.end_ns
        changes = [] if assist == self._assist else [{"model": None, "output": {"assist": assist}}]
        self._assist = assist
        block = Block(self._log.end_ns, now_ns, Crossings.of(), behavior, commands, (), changes)
        self._log.add(block)
        if any(samples.name.startswith(EVENT) for samples in behavior):
            self._show(runs_in(self._log)[-1:])
        elif now_ns // SECOND != block.start_ns // SECOND:
            self._log.forget_before(now_ns - _MAX_AGE_NS)

    def _show(self, runs: list[Run]) -> None:
        trials = [trial for run in runs for trial in run.trials if trial.outcome][-_TRIALS:]
        self.status = {
            "keys": runs[0].keys if runs else None,
            "outcomes": [trial.outcome or "" for trial in trials],
            "seconds": [trial.on_task_ns / SECOND for trial in trials],
            "assisted": [trial.assist > 0 for trial in trials],
        }
        if runs:  # the run begins again where its oldest trial of interest does
            start_ns = trials[0].start_ns if len(trials) == _TRIALS else runs[0].start_ns
            self._log.forget_before(start_ns + (start_ns > runs[0].start_ns))
            self._log.entries[EVENT + TASK_EVENT + runs[0].task] = [(start_ns, [1.0])]
