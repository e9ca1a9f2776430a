"""Whether the output is paused, and who may lift that."""

from collections.abc import Collection

from spikeloop.protocol.status import PausedBy
from ..network.peers import Peer
from .leases import Leases

_RUNS = "runs"


class Pausing:
    """Only an operator lifts an operator's pause. A task's start ends with the task."""

    def __init__(self) -> None:
        self.by_operator = False
        self._by_task = False
        self._awaits_model = False
        self._starts = Leases()

    @property
    def paused(self) -> bool:
        return self.by_operator or not self._started

    @property
    def paused_by(self) -> PausedBy | None:
        if self.by_operator:
            return "operator"
        return "task" if self._by_task and self.paused else None

    @property
    def _started(self) -> bool:
        return bool(self._starts.in_force().get(_RUNS))

    def autostart(self) -> None:
        self._awaits_model = True
        self._starts.take(_RUNS, True)

    def start(self, holder: Peer | None, operator: bool) -> None:
        self._awaits_model = False
        held = self._starts.held
        if not operator:
            if self.by_operator and all(lease.holder is not holder for lease in held):
                self._starts.take(_RUNS, False)  # as this task found it
            self._starts.take(_RUNS, True, holder)
            return
        self.by_operator = False
        if held:  # the output resumes for that task, and still ends with it
            held[-1].value = True
        else:
            self._starts.take(_RUNS, True)

    def pause(self, holder: Peer | None, operator: bool) -> None:
        if operator:
            self.by_operator = True
        else:
            self._by_task = True
            self._starts.take(_RUNS, False, holder)

    def stand_down(self) -> None:
        """With nothing to move the cursor, a start is over. Only `autostart` waits for a model."""
        if self._started and not self._awaits_model:
            self._by_task = False
            self._starts.take(_RUNS, False)

    def expire(self, tasks: Collection[Peer]) -> bool:
        """Returns whether a task that had started or paused the output has gone."""
        was_started = self._started
        if not self._starts.expire(tasks):
            return False
        self._by_task = True
        if not was_started:  # a task's end never sets the cursor moving
            self._starts.take(_RUNS, False)
        return True
