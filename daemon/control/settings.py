"""What can be set while the daemon runs, the pause included, and who has set it.

The settings are the keys of the config's [output] and [channels], and `adapt` for the method. What
a client has set outranks the config, and the config outranks the default.

What a task has set ends with it. A task is a client that sends behaviour. Its requests and its
behaviour come on two connections, which are linked by the `sender` that both name. If the requests
name none, the only link is that both end together. What any other client sets stays.
"""

import time
from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from pydantic import ValidationError

from spikeloop.core.errors import InputError, first_problem, suggest
from spikeloop.core.log import log
from spikeloop.decoders.adaptation.settings import method_name
from spikeloop.decoders.base import Arrays
from spikeloop.decoders.pipeline.adjustment import Adjustment
from spikeloop.decoders.pipeline.instance import ChannelSettings
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.output import OutputSettings, are_crossed
from spikeloop.protocol.names import AUTO, OFF
from spikeloop.protocol.status import PausedBy
from ..config import Config
from ..network.peers import Peer

_NAMES = [*OutputSettings.model_fields, *ChannelSettings.model_fields, "adapt"]
_RUNS = "runs"  # the name of the lease on whether the output is started
_TOGETHER_S = 0.5  # two connections that end within this are taken for one task's
_STEP_BACK_S = 60.0  # how far one revert takes adaptation back, at least
_MAX_STEPS = 30  # updates kept for reverting: a step apart, and the latest


@dataclass(eq=False)
class Lease:
    name: str
    value: Any
    holder: Peer | None  # its control connection, until the value is known to stay
    task: Peer | None = None  # the holder's behaviour connection, once that is known


class Leases:
    """Values by name. The latest is in force, and the one before returns if its task goes."""

    def __init__(self) -> None:
        self._leases: list[Lease] = []

    @property
    def held(self) -> list[Lease]:
        """The leases that may yet end, oldest first."""
        return [lease for lease in self._leases if lease.holder]

    def in_force(self) -> dict[str, Any]:
        return {lease.name: lease.value for lease in self._leases}

    def lasting(self) -> dict[str, Any]:
        """Return the values that would be in force without the tasks."""
        return {lease.name: lease.value for lease in self._leases if not lease.task}

    def take(self, name: str, value: Any, holder: Peer | None = None) -> None:
        """Set a value on behalf of `holder`. With no holder, the value stays."""
        if holder is None:
            self.drop(name)
        self._leases = [old for old in self._leases if (old.name, old.holder) != (name, holder)]
        self._leases.append(Lease(name, value, holder))

    def drop(self, *names: str) -> None:
        self._leases = [lease for lease in self._leases if lease.name not in names]

    def expire(self, tasks: Collection[Peer]) -> list[Lease]:
        """End the leases of tasks that have gone, and return them.

        `tasks` are the connections that have sent behaviour, oldest first.
        """
        ended = []
        for lease in self.held:
            assert lease.holder
            lease.task = _task_of(lease.holder, tasks) or lease.task
            left_s = lease.holder.left_s
            if lease.task and lease.task.left_s:
                self._leases.remove(lease)
                ended.append(lease)
            elif not lease.task and left_s and time.monotonic() - left_s > 2 * _TOGETHER_S:
                self._settle(lease)
        return ended

    def _settle(self, lease: Lease) -> None:
        """Make a lease permanent: its holder was no task, so no earlier value can return."""
        at = self._leases.index(lease)
        self._leases[:at] = [old for old in self._leases[:at] if old.name != lease.name]
        lease.holder = None


def _task_of(holder: Peer, tasks: Collection[Peer]) -> Peer | None:
    if holder.sender:
        found = [task for task in tasks if task.sender == holder.sender]
    elif left_s := holder.left_s:
        found = [task for task in tasks if task.left_s and abs(task.left_s - left_s) < _TOGETHER_S]
    else:
        return None
    return found[-1] if found else None


class Pausing:
    """Whether the output is paused, and by whom.

    Only an operator lifts an operator's pause. A task's start ends with the task.
    """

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
        """End a start, as nothing can move the cursor. Only `autostart` waits for a model."""
        if self._started and not self._awaits_model:
            self._by_task = False
            self._starts.take(_RUNS, False)

    def expire(self, tasks: Collection[Peer]) -> bool:
        """End the starts and pauses of tasks that have gone. Returns whether there were any."""
        was_started = self._started
        if not self._starts.expire(tasks):
            return False
        self._by_task = True
        if not was_started:  # a task's end never sets the cursor moving
            self._starts.take(_RUNS, False)
        return True


class Tables(NamedTuple):
    output: OutputSettings
    channels: ChannelSettings
    adapt: str


def stated_in(config: Config) -> dict[str, Any]:
    """Return the settings that the config's file gives, without any default."""
    stated = config.output.model_dump(exclude_unset=True)
    stated |= config.channels.model_dump(exclude_unset=True)
    if "method" in config.adapt.model_fields_set:
        stated["adapt"] = config.adapt.method
    return stated


class LiveSettings:
    def __init__(self, configured: Mapping[str, Any]) -> None:
        self.configured = dict(configured)
        self.tables = _validated(self.configured)
        self._leases = Leases()

    @property
    def chosen(self) -> dict[str, Any]:
        """What an operator has set, for the next run. Assist belongs to one calibration."""
        return {name: value for name, value in self._leases.lasting().items() if name != "assist"}

    def set(self, values: Mapping[str, Any], holder: Peer | None = None) -> None:
        """Take all of these or none. If the `holder` is a task, they end with it."""
        values = {name.lower(): value for name, value in values.items()}
        self.tables = _validated(self.configured | self._leases.in_force() | values)
        output, channels, adapt = self.tables
        taken = output.model_dump() | channels.model_dump() | {"adapt": adapt}
        for name in values:
            self._leases.take(name, taken[name], holder)

    def restore(self, chosen: Mapping[str, Any], configured_then: Mapping[str, Any]) -> None:
        """Take up what was chosen in the last run, but for the keys that the config has edited."""
        edited = self._edited_since(configured_then)
        if outranked := sorted(edited & chosen.keys()):
            log.warning("these were edited in the config, which now sets them", keys=outranked)
        values = {name: value for name, value in chosen.items() if name not in edited}
        for name, value in values.items():
            _validated({name: value})
        for name, value in values.items():
            self._leases.take(name, value)
        self._combine()

    def configure(self, configured: Mapping[str, Any]) -> None:
        """Take a new config. Each edited key outranks what a client had set it to."""
        before = self.configured
        self.configured = dict(configured)
        self._leases.drop(*self._edited_since(before))
        self._combine()

    def expire(self, tasks: Collection[Peer]) -> bool:
        """Undo what tasks that have gone had set. Returns whether there was any such."""
        if not self._leases.expire(tasks):
            return False
        self._combine()
        return True

    def _edited_since(self, before: Mapping[str, Any]) -> frozenset[str]:
        return frozenset(name for name in _NAMES if before.get(name) != self.configured.get(name))

    def _combine(self) -> None:
        values = self.configured | self._leases.in_force()
        if are_crossed(values.get("low"), values.get("high")):
            log.warning("`low` would exceed `high`, so both are the config's again")
            self._leases.drop("low", "high")
        self.tables = _validated(self.configured | self._leases.in_force())


def _validated(values: Mapping[str, Any]) -> Tables:
    for name in values:
        if name not in _NAMES:
            raise InputError(f"there is no setting {name!r}; {suggest(name, _NAMES)}")
    output = {name: values[name] for name in OutputSettings.model_fields if name in values}
    channels = {name: values[name] for name in ChannelSettings.model_fields if name in values}
    try:
        return Tables(
            OutputSettings.model_validate(output),
            ChannelSettings.model_validate(channels),
            method_name(str(values.get("adapt") or AUTO)),
        )
    except ValidationError as error:
        raise InputError(f"{first_problem(error)}; see docs/reference/config.md") from None


class AdaptationUpdate(NamedTuple):
    """One result of adaptation, and when it came, on the monotonic clock."""

    arrays: Arrays  # for `Model.adapted`
    adjustment: Adjustment
    at_s: float
    updates: int = 1  # that it sums up, since the model was loaded

    @classmethod
    def of(cls, arrays: Arrays, model: Model, updates: int) -> "AdaptationUpdate":
        """Check the worker's arrays and wrap them. ValueError unless the loop may use them."""
        if not (adjustment := Adjustment.among(arrays)):
            raise ValueError("there is no adjustment")
        adjustment.check(model.meta.channels, model.meta.dims)
        return cls(arrays, adjustment, time.monotonic(), updates)


class UpdateHistory:
    """Keeps the live model's recent adaptation updates, so that the operator can revert them.

    `generation` rises whenever the worker must begin again, from `adapted()`.
    """

    def __init__(self, method: str) -> None:
        self.method = method
        self.frozen = False
        self.generation = 0
        self.model: Model | None = None
        self._updates: deque[AdaptationUpdate] = deque(maxlen=_MAX_STEPS)
        # The model before and its updates, to undo a promotion.
        self._set_aside: tuple[Model | None, deque[AdaptationUpdate]] = (None, deque())

    @property
    def latest(self) -> AdaptationUpdate | None:
        return self._updates[-1] if self._updates else None

    @property
    def in_force(self) -> AdaptationUpdate | None:
        return self.latest if self.method != OFF else None

    def adapted(self) -> Model | None:
        update = self.in_force
        return self.model.adapted(update.arrays) if self.model and update else self.model

    def follow(self, model: Model | None) -> None:
        if model is not self.model:
            other, updates = self._set_aside
            self._set_aside = (self.model, self._updates)
            self.model = model
            self.generation += 1
            self._updates = deque(updates if model is other else (), _MAX_STEPS)

    def choose(self, method: str) -> None:
        if method != self.method:
            self.method = method
            self.generation += 1

    def freeze(self, frozen: bool) -> None:
        if frozen != self.frozen:
            self.frozen = frozen
            self.generation += 1

    def add(self, update: AdaptationUpdate) -> None:
        updates = self._updates
        if len(updates) > 1 and updates[-1].at_s - updates[-2].at_s < _STEP_BACK_S:
            updates.pop()
        updates.append(update)

    def revert(self) -> None:
        """Revert by a minute or more, in the end to the model as loaded, and freeze there."""
        until_s = self._updates[-1].at_s - _STEP_BACK_S if self._updates else 0
        while self._updates and self._updates[-1].at_s > until_s:
            self._updates.pop()
        self.frozen = True
        self.generation += 1
