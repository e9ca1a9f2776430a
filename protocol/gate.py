"""The gate in front of every ZeroMQ socket that spikeloop binds.

libzmq holds each handshake until its ZAP request (ZeroMQ RFC 27) is answered. The request has the
client's key, but does not say which connection asks. The socket's monitor does name each new
connection, before it can ask. So the gate cuts every stranger's connection and waits until libzmq
has closed it, and only then answers. No message passes either way before that.
"""

import os
import select
import socket as posix
import struct
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from ipaddress import ip_network
from itertools import islice
from pathlib import Path
from typing import Any

import zmq

from spikeloop.core.log import log
from spikeloop.core.users import GROUP, User, address_in, is_this_machine, tcp_user, unix_user
from .endpoints import Keyring, Socket

_ZAP_ENDPOINT = "inproc://zeromq.zap.01"
# The gate must outrun a flood of connections. pyzmq's enums and multipart helpers would take most
# of its time, so it uses plain integers and single frames.
_LISTENING = int(zmq.EVENT_LISTENING)
_ACCEPTED = int(zmq.EVENT_ACCEPTED)
_DISCONNECTED = int(zmq.EVENT_DISCONNECTED)
_FAILED = int(zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_AUTH)
_LEFT_EARLY = int(zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL)
_NOBLOCK = int(zmq.NOBLOCK)
_SNDMORE = int(zmq.SNDMORE)
_EVENT = struct.Struct("=HI")  # a monitor's first frame: the kind, and a descriptor or an error
_REQUESTS_PER_TURN = 1000  # ZAP requests answered before new connections are screened again
_CLOSING_POLL_MS = 1  # between checks that libzmq has closed the cut connections
_DISTRUST_S = 1.0  # a refused client tries ten times a second, and looking up its groups is slow
_LOG_PERIOD_S = 60.0  # the same refusal is logged at most once in this time
_MAX_LINES_PER_PERIOD = 8

_NO_KEY = (
    "a client without an admitted key; give it one from `spikeloop keys`, on every socket "
    "(a client.py copied from release 0.2.0 or before must be copied again)"
)
_NEEDLESS_KEY = "a client with a key, or of another protocol; no keys are set here, so use none"
_UNKNOWN_OWNER = (
    "a local client whose user the kernel did not name; if that lasts, load the modules tcp_diag "
    "and udp_diag and allow AF_NETLINK, or use keys or ipc:// endpoints"
)


@dataclass
class _Listener:
    """A guarded socket, and its connections by their descriptors."""

    socket: Socket
    monitor: Socket
    report: "Socket | None" = None
    port_or_path: int | str | bytes | None = None  # once it is bound
    new: dict[int, list[bytes]] = field(default_factory=dict)  # with the event that named each
    admitted: set[int] = field(default_factory=set)
    failed: bool = False  # whether the next connection to end failed its handshake


class Rules:
    """Who may connect: this machine's trusted users, and the machines in `allow`.

    If `keyed`, a key decides in place of the user. Any `allow` then limits where it may come from.
    """

    def __init__(self, keyed: bool, allow: Iterable[str]) -> None:
        self._keyed = keyed
        self._networks = [ip_network(entry, strict=False) for entry in allow]
        self._distrusted = _Recent(_DISTRUST_S)

    def objection_to(
        self, theirs: tuple[Any, ...], find_user: Callable[[], User | None]
    ) -> str | None:
        """Describe the client whose socket is named `theirs`, if it must be refused."""
        address = address_in(theirs)
        listed = address.is_loopback or any(address in network for network in self._networks)
        if not listed and (self._networks or not self._keyed):
            return f"a client at {address}; to admit that machine, add it to access.allow"
        if self._keyed or not is_this_machine(address):
            return None
        user = find_user()
        return self.objection_to_user(user) if user else _UNKNOWN_OWNER

    def objection_to_user(self, user: User) -> str | None:
        distrusted = self._distrusted.now()
        if user not in distrusted:
            if self._keyed or user.is_trusted:
                return None
            name = user.name
            distrusted[user] = (
                f"a client of the user {name}; to admit it, add that user to the group {GROUP} "
                f"(`groupadd -f {GROUP}`, then `usermod -aG {GROUP} {name}`), or use keys"
            )
        return distrusted[user]


class Refusals:
    """Counts refusals, and logs them without letting a flood fill the log."""

    def __init__(self) -> None:
        self.count = 0
        self._logged = _Recent(_LOG_PERIOD_S)

    def add(self, what: str) -> None:
        self.count += 1
        logged = self._logged.now()
        if what not in logged and len(logged) < _MAX_LINES_PER_PERIOD:
            logged[what] = f"refused {what}"
            log.warning(logged[what])


class Gate:
    """A ZeroMQ context whose sockets admit only those whom the `Rules` do, with a key if asked.

    Nobody is admitted before `open`. ZeroMQ's own threads are started within `placing`.
    """

    def __init__(
        self,
        keys: Path | None = None,
        allow: Iterable[str] = (),
        placing: AbstractContextManager[None] | None = None,
    ) -> None:
        self.keyring = Keyring(keys) if keys else None
        self._rules = Rules(keys is not None, allow)
        self._refusals = Refusals()
        self._listeners: list[_Listener] = []
        self._cut: dict[int, int] = {}  # the inode of each descriptor that libzmq has yet to close
        self._thread = threading.Thread(target=self._run, name="gate", daemon=True)
        # With one I/O thread, a connection's event always comes before its request.
        self._context: zmq.Context[Socket] = zmq.Context(io_threads=1)
        with placing or nullcontext():
            self._requests = self._context.socket(zmq.ROUTER)
        self._requests.bind(_ZAP_ENDPOINT)
        self._stopping = os.eventfd(0)
        self._spare = os.dup(self._stopping)

    @property
    def refused(self) -> int:
        return self._refusals.count

    def socket(self, kind: int) -> Socket:
        """Make a guarded socket, for the caller to bind."""
        socket = self._context.socket(kind)
        socket.setsockopt(zmq.ZAP_DOMAIN, b"spikeloop")
        socket.setsockopt(zmq.BACKLOG, posix.SOMAXCONN)  # a full queue costs a client a second
        if self.keyring:
            socket.setsockopt(zmq.CURVE_SERVER, 1)
            socket.setsockopt(zmq.CURVE_SECRETKEY, self.keyring.secret)
        address = f"inproc://monitor-{len(self._listeners)}"
        socket.monitor(address, _LISTENING | _ACCEPTED | _DISCONNECTED | _FAILED | _LEFT_EARLY)
        monitor = self._pair()
        monitor.connect(address)
        self._listeners.append(_Listener(socket, monitor))
        return socket

    def events_of(self, socket: Socket) -> Socket:
        """Make a monitor with ACCEPTED and DISCONNECTED for the connections that were not cut."""
        listener = next(each for each in self._listeners if each.socket is socket)
        address = f"inproc://report-{self._listeners.index(listener)}"
        listener.report = self._pair()
        listener.report.bind(address)
        events = self._pair()
        events.connect(address)
        return events

    def open(self) -> None:
        """Start judging connections, first those that have been waiting."""
        self._screen()
        self._thread.start()

    def close(self, linger_s: float = 0.0) -> None:
        if self._context.closed:
            return
        os.eventfd_write(self._stopping, 1)
        if self._thread.is_alive():
            self._thread.join()
        # The guarded sockets go first: with nobody to ask, libzmq would admit everyone.
        for listener in self._listeners:
            listener.socket.disable_monitor()
            listener.socket.close(round(linger_s * 1000))
        self._context.destroy(linger=0)
        os.close(self._stopping)
        os.close(self._spare)

    def _pair(self) -> Socket:
        socket = self._context.socket(zmq.PAIR)
        socket.set_hwm(0)  # a full monitor would block the thread that sends the commands
        return socket

    def _run(self) -> None:
        poller = zmq.Poller()
        for source in (self._stopping, self._requests, *(each.monitor for each in self._listeners)):
            poller.register(source, zmq.POLLIN)
        while self._stopping not in dict(poller.poll()):
            requests = list(islice(_queued(self._requests), _REQUESTS_PER_TURN))
            self._screen()
            while requests and self._cut:
                if _happens(self._stopping, select.POLLIN, _CLOSING_POLL_MS):
                    return
                self._forget_closed()
            for request in requests:
                self._answer(request)

    def _answer(self, request: list[bytes]) -> None:
        sender, empty, version, number, _domain, _address, _identity, _mechanism, *keys = request
        admitted = not self.keyring or any(map(self.keyring.admits, keys))
        status = b"200" if admitted else b"400"
        for frame in (sender, empty, version, number, status, b"", b""):
            self._requests.send(frame, _SNDMORE)
        self._requests.send(b"")

    def _screen(self) -> None:
        """Judge every connection that has been accepted so far."""
        for listener in self._listeners:
            for event in _queued(listener.monitor):
                self._note(listener, event)
            for descriptor, event in listener.new.items():
                if self._admits(listener, descriptor):
                    listener.admitted.add(descriptor)
                    if listener.report:
                        listener.report.send_multipart(event)
            listener.new.clear()
        self._forget_closed()

    def _note(self, listener: _Listener, frames: list[bytes]) -> None:
        kind, descriptor = _EVENT.unpack(frames[0])
        if kind == _LISTENING:
            with self._borrowed(descriptor) as listening:
                listener.port_or_path = _port_or_path(listening)
        elif kind == _ACCEPTED:
            listener.new[descriptor] = frames
        elif kind == _DISCONNECTED:
            self._note_end(listener, descriptor, frames)
        else:
            # A client with no key may see the mismatch first, and leave without a word.
            listener.failed = bool(kind & _FAILED or self.keyring)

    def _note_end(self, listener: _Listener, descriptor: int, event: list[bytes]) -> None:
        was_admitted = descriptor in listener.admitted
        if listener.failed and (was_admitted or descriptor in listener.new):
            self._refusals.add(_NO_KEY if self.keyring else _NEEDLESS_KEY)
        if was_admitted and listener.report:
            listener.report.send_multipart(event)
        listener.failed = False
        listener.admitted.discard(descriptor)
        listener.new.pop(descriptor, None)

    def _admits(self, listener: _Listener, descriptor: int) -> bool:
        """Cut the connection unless it may go on. It may have ended since its event."""
        with suppress(_Closed), self._borrowed(descriptor) as connection:
            if _port_or_path(connection) != listener.port_or_path:
                return False  # the descriptor has been used again, for something else
            try:
                objection = self._objection_to(connection)
            except OSError:
                objection = _UNKNOWN_OWNER
            if objection is None:
                return True
            if objection != _UNKNOWN_OWNER or not _has_hung_up(connection):
                self._refusals.add(objection)
            # What it has sent already can still be read, so the cut alone is not enough.
            self._cut[descriptor] = os.fstat(connection.fileno()).st_ino
            with suppress(OSError):
                connection.shutdown(posix.SHUT_RDWR)
        return False

    def _objection_to(self, connection: posix.socket) -> str | None:
        if connection.family == posix.AF_UNIX:
            return self._rules.objection_to_user(unix_user(connection))
        theirs = connection.getpeername()
        return self._rules.objection_to(theirs, lambda: tcp_user(connection.getsockname(), theirs))

    def _forget_closed(self) -> None:
        self._cut = {each: inode for each, inode in self._cut.items() if _inode(each) == inode}

    @contextmanager
    def _borrowed(self, descriptor: int) -> Iterator[posix.socket]:
        """Lend a copy of libzmq's descriptor, which stays the same socket whatever libzmq does.

        The copy takes the place of a spare one, so a flood cannot leave the gate without any.
        """
        try:
            try:
                os.dup2(descriptor, self._spare, inheritable=False)
                borrowed = posix.socket(fileno=self._spare)
            except OSError:
                raise _Closed from None
            try:
                yield borrowed
            finally:
                borrowed.detach()
        finally:
            os.dup2(self._stopping, self._spare, inheritable=False)


class _Closed(Exception):
    """The descriptor is no longer a socket."""


class _Recent:
    """Messages by their subject, which are forgotten once in each period."""

    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._until_s = 0.0
        self._messages: dict[object, str] = {}

    def now(self) -> dict[object, str]:
        if time.monotonic() >= self._until_s:
            self._until_s = time.monotonic() + self._period_s
            self._messages = {}
        return self._messages


def _queued(socket: Socket) -> Iterator[list[bytes]]:
    with suppress(zmq.Again):
        while True:
            frames = [socket.recv(_NOBLOCK, copy=False)]
            while frames[-1].more:
                frames.append(socket.recv(_NOBLOCK, copy=False))
            yield [frame.bytes for frame in frames]


def _port_or_path(socket: posix.socket) -> int | str | bytes | None:
    """Return the port or the path, which an accepted connection shares with its listener."""
    if socket.type != posix.SOCK_STREAM:
        return None
    name = socket.getsockname()
    return name[1] if isinstance(name, tuple) else name  # type: ignore[no-any-return]


def _inode(descriptor: int) -> int | None:
    try:
        return os.fstat(descriptor).st_ino
    except OSError:
        return None


def _has_hung_up(connection: posix.socket) -> bool:
    return _happens(connection.fileno(), select.POLLRDHUP, 0)


def _happens(descriptor: int, event: int, timeout_ms: int) -> bool:
    poller = select.poll()
    poller.register(descriptor, event)
    return bool(poller.poll(timeout_ms))
