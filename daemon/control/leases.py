"""Who has set what, so that what a task has set ends with it.

A task is a client that sends behaviour. Its requests and its behaviour come on two connections,
which are linked by the `sender` that both name. If the requests name none, the only link is that
both end together. What any other client sets stays.
"""

import time
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from ..network.peers import Peer

_TOGETHER_S = 0.5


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
        """Those that may yet end, oldest first."""
        return [lease for lease in self._leases if lease.holder]

    def in_force(self) -> dict[str, Any]:
        return {lease.name: lease.value for lease in self._leases}

    def lasting(self) -> dict[str, Any]:
        """What would be in force without the tasks."""
        return {lease.name: lease.value for lease in self._leases if not lease.task}

    def take(self, name: str, value: Any, holder: Peer | None = None) -> None:
        """With no `holder`, the value stays."""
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
        """Its holder was no task, so no earlier value of that name can return."""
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
