"""Binding ZeroMQ sockets, with errors a rig engineer can act on."""

import errno
import socket as posix_socket
import stat
from pathlib import Path
from typing import TypeAlias

import zmq

from spikeloop.core.errors import InputError

Socket: TypeAlias = "zmq.Socket[bytes]"

MOST_SUBSCRIPTION_BYTES = 1024  # a subscriber has nothing to send but a handshake and a topic


def bind(socket: Socket, endpoint: str, setting: str) -> str:
    """Returns the endpoint with any `*` port filled in."""
    try:
        if endpoint.startswith("ipc://") and _is_served(endpoint.removeprefix("ipc://")):
            raise zmq.ZMQError(errno.EADDRINUSE)  # libzmq would silently take the path over
        socket.bind(endpoint)
    except zmq.ZMQError as error:
        if error.errno == errno.EADDRINUSE:
            raise InputError(
                f"{endpoint} is already in use; stop the other spikeloop or change {setting}"
            ) from None
        raise InputError(
            f"cannot listen on {endpoint!r} ({zmq.strerror(error.errno or 0)}); "
            f"set {setting} to an address of this machine, such as tcp://127.0.0.1:5560"
        ) from None
    bound = socket.getsockopt_string(zmq.LAST_ENDPOINT)
    if bound.startswith("ipc://") and (path := Path(bound.removeprefix("ipc://"))).exists():
        # Connecting takes the right to write, so give it to a group that the umask lets read.
        mode = path.stat().st_mode
        path.chmod(mode | stat.S_IWGRP if mode & stat.S_IRGRP else mode)
    return bound


def _is_served(path: str) -> bool:
    with posix_socket.socket(posix_socket.AF_UNIX) as probe:
        return probe.connect_ex(path) == 0


class Publisher:
    """The command socket. It has a context of its own, so no other traffic delays its thread.

    A `watched` one can wait for a subscriber. If also `lossless`, it refuses a message that some
    subscriber has no room for, instead of dropping it.
    """

    def __init__(
        self, endpoint: str, setting: str, *, watched: bool = False, lossless: bool = False
    ) -> None:
        self._context = zmq.Context()
        self.socket = self._context.socket(zmq.XPUB if watched else zmq.PUB)
        self.socket.setsockopt(zmq.MAXMSGSIZE, MOST_SUBSCRIPTION_BYTES)
        if lossless:
            self.socket.setsockopt(zmq.XPUB_NODROP, 1)
        try:
            self.endpoint = bind(self.socket, endpoint, setting)
        except InputError:
            self.close()
            raise

    def wait_for_subscriber(self, timeout_s: float) -> bool:
        return bool(self.socket.poll(round(timeout_s * 1000)))

    def close(self, linger_s: float = 0.0) -> None:
        self._context.destroy(linger=round(linger_s * 1000))
