"""The gateway's tasks, whatever carries them, and who may be one.

The rules are those of the daemon's own gate, with the `access.allow` of its present run.
"""

import asyncio
from abc import ABC, abstractmethod
from contextlib import suppress
from functools import partial
from typing import Any

from spikeloop.core.users import User, address_in, is_this_machine
from spikeloop.protocol.client import Client, Refused
from spikeloop.protocol.endpoints import reachable
from spikeloop.protocol.gate import Refusals, Rules
from ..actions import Link
from ..auth import to_json
from .feed import VERSION, Feed, pack_head
from .messages import CLOSE, Fields, Relay

Name = tuple[Any, ...]  # a socket's: its address and its port

GONE_AFTER_S = 5  # without a sign from another machine, as for the daemon's own clients
_MAX_TASKS = 32
_CHECK_PERIOD_S = 0.1


class Hub:
    """Follows the daemon from run to run, and hands its commands to each task."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.feed = Feed(self._deliver)
        self.tasks: tuple[Task, ...] = ()  # replaced and never changed, as one may end in a send
        self.refused_clients = Refusals()
        self.refused_messages = Refusals()
        self.behavior_endpoint: str | None = None
        self.found = asyncio.Event()
        self._rules = Rules(keyed=False, allow=())

    def admits(self, theirs: Name, user: User | None) -> bool:
        """Judge a new client. `user` is None on another machine, or if the kernel names none."""
        if len(self.tasks) >= _MAX_TASKS:
            self.refused_clients.add(f"a client, as {_MAX_TASKS} are connected; close some")
            return False
        return self._meets_rules(theirs, user)

    async def follow_daemon(self) -> None:
        while True:
            if self.feed.quiet:
                with suppress(TimeoutError, Refused):
                    self._take(await self.link.ask(Client.status))
            await asyncio.sleep(_CHECK_PERIOD_S)

    def close(self) -> None:
        self.feed.close()
        for task in self.tasks:
            task.end()

    def _take(self, status: dict[str, Any]) -> None:
        if status["run"] == self.feed.run:
            return
        # A datagram has no key and no cipher, so under keys no other machine is served.
        self._rules = Rules(keyed=False, allow=() if self.link.key else status.get("allow", ()))
        for task in self.tasks:
            if not self._meets_rules(task.theirs, task.user):
                task.end()
        bound = status["endpoints"]
        self.behavior_endpoint = reachable(bound["behavior"], self.link.control)
        commands = reachable(bound["commands"], self.link.control)
        self.feed.follow(commands, self.link.key, status["run"])
        self.found.set()

    def _meets_rules(self, theirs: Name, user: User | None) -> bool:
        if self.link.key and user and not user.is_owner:
            objection: str | None = (
                f"a client of the user {user.name}, who does not hold the gateway's key; "
                "run a gateway as that user, with a key of its own"
            )
        else:
            objection = self._rules.objection_to(theirs, lambda: user)
        if objection:
            self.refused_clients.add(objection)
        return objection is None

    def _deliver(self, body: bytes) -> None:
        for task in self.tasks:
            task.send_command(task.head(self.feed.clicks) + body)


class Task(ABC):
    """An admitted client, from now until `end`."""

    def __init__(self, hub: Hub, theirs: Name, user: User | None, ticket: int = 0) -> None:
        self.theirs = theirs
        self.user = user
        self.ticket = ticket
        self.is_local = is_this_machine(address_in(theirs))
        self._hub = hub
        self._loop = asyncio.get_running_loop()
        self._clicks_before = hub.feed.clicks
        self._relay = Relay(hub.link, lambda: hub.behavior_endpoint)
        hub.tasks += (self,)

    @abstractmethod
    def send_command(self, datagram: bytes) -> None:
        """Send it at once, or else drop it: the next has all that matters."""

    @abstractmethod
    def send_reply(self, text: str) -> None: ...

    @abstractmethod
    def hang_up(self) -> None: ...

    def head(self, clicks: int) -> bytes:
        return pack_head(VERSION, self.ticket, clicks - self._clicks_before)

    def receive(self, fields: Fields) -> None:
        id = fields.pop("id", None)
        if fields.get("op") == CLOSE:
            self._reply(id, {"ok": True})
            self.end()
        elif fields or id is not None:
            self._relay.submit(fields, partial(self._answer, id))

    def end(self) -> None:
        if self in self._hub.tasks:
            self._hub.tasks = tuple(task for task in self._hub.tasks if task is not self)
            self._relay.close()
            self.hang_up()

    def _answer(self, id: Any, outcome: Fields) -> None:
        if id is not None or not outcome["ok"]:
            with suppress(RuntimeError):  # the gateway is stopping
                self._loop.call_soon_threadsafe(self._reply, id, outcome)

    def _reply(self, id: Any, outcome: Fields) -> None:
        if not outcome["ok"]:
            self._hub.refused_messages.add(f"a task's message: {outcome['error']}")
        if id is not None and self in self._hub.tasks:
            self.send_reply(to_json(outcome | {"id": id}))
