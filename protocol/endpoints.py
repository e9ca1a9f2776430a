"""Binding sockets, and finding the daemon's from the endpoints that its status lists."""

import errno
import socket as posix
import stat
from pathlib import Path
from typing import Any, TypeAlias

import zmq

from spikeloop.core.errors import InputError
from spikeloop.core.files import set_private_mode
from .client import Client

Socket: TypeAlias = "zmq.Socket[bytes]"


def bind(socket: Socket, endpoint: str, setting: str) -> str:
    """Bind it, and return the endpoint with any `*` port filled in."""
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
        set_private_mode(path, 0o777)
        # Connecting takes the right to write, so give it to a group that may read.
        mode = path.stat().st_mode
        path.chmod(mode | stat.S_IWGRP if mode & stat.S_IRGRP else mode)
    return bound


def _is_served(path: str) -> bool:
    with posix.socket(posix.AF_UNIX) as probe:
        return probe.connect_ex(path) == 0


def reachable(bound: str, control: str = "") -> str:
    """A socket bound to every interface is reached at the address that `control` was."""
    host = control.rpartition(":")[0] if control.startswith("tcp://") else "tcp://127.0.0.1"
    return bound.replace("tcp://0.0.0.0", host)


def open_client(control: str, key: Path | None, timeout_s: float) -> Client:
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
