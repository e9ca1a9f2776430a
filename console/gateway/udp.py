"""Tasks over UDP.

A datagram's source proves nothing: even a local user can borrow another's address and port. So a
newcomer is judged by where a datagram to it would go, and is sent only a random ticket. It becomes
a task when it sends that back, and each of its messages must carry it.
"""

import asyncio
import secrets
import socket
import time
from contextlib import closing, suppress
from typing import Any, NamedTuple

from spikeloop.core.errors import InputError
from spikeloop.core.users import UdpReceiver, User, address_in, is_this_machine
from ..auth import cannot_listen
from .feed import NO_COMMAND, VERSION, pack_head
from .hub import GONE_AFTER_S, Hub, Name, Task
from .messages import MAX_MESSAGE_BYTES, Fields, parse

_MAX_OFFERS = 256
_MAX_QUEUED = 500  # more than the socket holds
_LEAST_TICKET = 10**14  # fifteen digits are exact in a double, and in any JSON encoder


class _Offer(NamedTuple):
    ticket: int
    receiver: tuple[int, int] | None  # the uid and inode of its socket, if on this machine

    @property
    def user(self) -> User | None:
        return User(self.receiver[0]) if self.receiver else None


class UdpServer:
    def __init__(self, hub: Hub, host: str, port: int) -> None:
        self.hub = hub
        self.tasks: dict[Name, _UdpTask] = {}
        self._offers: dict[Name, _Offer] = {}
        self.socket = _bind(host, port)
        asyncio.get_running_loop().add_reader(self.socket, self._read)

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self.socket)
        self.socket.close()

    def receiver_at(self, theirs: Name) -> UdpReceiver:
        ours = self.socket.getsockname()
        if address_in(ours).is_unspecified:  # the route to them decides our address
            with socket.socket(self.socket.family, socket.SOCK_DGRAM) as route:
                route.connect(theirs)
                ours = (route.getsockname()[0], ours[1])
        return UdpReceiver(ours, theirs)

    def see_off(self, task: Task) -> None:
        """End a task that has gone, once its last messages have been read."""
        for _ in range(_MAX_QUEUED):
            if not self._read():
                break
        task.end()

    def _read(self) -> bool:
        """Take one datagram, if there is one. So a command never waits behind a flood."""
        try:
            data, theirs = self.socket.recvfrom(MAX_MESSAGE_BYTES + 1)
        except BlockingIOError:
            return False
        with suppress(OSError):  # its source cannot be answered
            self._take(data, theirs)
        return True

    def _take(self, data: bytes, theirs: Name) -> None:
        problem = None
        try:
            fields = parse(data)
        except InputError as error:
            fields = {}
            problem = str(error)
        ticket = fields.pop("ticket", None)
        task = self.tasks.get(theirs)
        if task and ticket != task.ticket and not task.is_there():
            task.end()  # another program has its port now
        task = self.tasks.get(theirs) or self._greet(theirs, ticket)
        if task and ticket == task.ticket:
            task.receive(fields)
        elif fields and ticket is None:
            problem = "it has no ticket; add the one in the latest datagram"
        if problem and (task or theirs in self._offers):
            self.hub.refused_messages.add(f"a task's message: {problem}")

    def _greet(self, theirs: Name, ticket: Any) -> "_UdpTask | None":
        """Offer a newcomer a ticket, or make it a task if it has brought that back."""
        receiver = None
        if is_this_machine(address_in(theirs)):
            with closing(self.receiver_at(theirs)) as kernel:
                receiver = kernel.find()
        offer = self._offers.pop(theirs, None)
        if not offer or offer.receiver != receiver:
            offer = _Offer(_LEAST_TICKET + secrets.randbelow(9 * _LEAST_TICKET), receiver)
        if not self.hub.admits(theirs, offer.user):
            return None
        if ticket == offer.ticket:
            return _UdpTask(self, theirs, offer)
        self._offers[theirs] = offer
        if len(self._offers) > _MAX_OFFERS:
            del self._offers[next(iter(self._offers))]
        self.socket.sendto(pack_head(VERSION, offer.ticket, 0) + NO_COMMAND, theirs)
        return None


class _UdpTask(Task):
    """On this machine it lasts as long as its socket, and on another until it falls silent."""

    def __init__(self, server: UdpServer, theirs: Name, offer: _Offer) -> None:
        self._kernel = server.receiver_at(theirs) if offer.receiver else None
        self._receiver = offer.receiver
        self._server = server
        self._heard_s = time.monotonic()
        self._last_request: Fields | None = None
        self._last_reply: str | None = None
        super().__init__(server.hub, theirs, offer.user, offer.ticket)
        server.tasks[theirs] = self

    def send_command(self, datagram: bytes) -> None:
        try:
            if self.is_there():
                self._server.socket.sendto(datagram, self.theirs)
            else:
                self._loop.call_soon(self._server.see_off, self)
        except OSError:  # no room, or no route for now
            pass

    def send_reply(self, text: str) -> None:
        self._last_reply = text
        self.send_command(text.encode())

    def hang_up(self) -> None:
        del self._server.tasks[self.theirs]
        if self._kernel:
            self._kernel.close()

    def receive(self, fields: Fields) -> None:
        self._heard_s = time.monotonic()
        if fields.get("id") is not None:
            if fields == self._last_request:  # sent again, since the reply did not come
                if self._last_reply:
                    self.send_reply(self._last_reply)
                return
            self._last_request = dict(fields)
            self._last_reply = None
        super().receive(fields)

    def is_there(self) -> bool:
        if self._kernel:  # whoever takes the port next must not get even one command
            return self._kernel.find() == self._receiver
        return time.monotonic() - self._heard_s < GONE_AFTER_S


def _bind(host: str, port: int) -> socket.socket:
    """Bind without SO_REUSEADDR, with which another user could take the datagrams."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
        family, kind, _, _, name = min(found)  # IPv4, if the name has both
        bound = socket.socket(family, kind)
        try:
            bound.bind(name)
        except OSError:
            bound.close()
            raise
    except (OSError, UnicodeError) as error:
        raise cannot_listen(error, host, port) from None
    bound.setblocking(False)
    return bound
