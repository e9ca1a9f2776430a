"""Binding sockets and finding the daemon's, and the keys that secure them.

The keys are CURVE's, in ZeroMQ's certificate format:

DIRECTORY/server.key_secret     the daemon's
DIRECTORY/clients/NAME.key      one for each client it admits
DIRECTORY/NAME.key_secret       all that client needs, to be moved to its machine
"""

import errno
import os
import re
import socket as posix
import stat
from pathlib import Path
from typing import Any, TypeAlias

import zmq
from zmq.auth.certs import load_certificate
from zmq.utils import z85

from spikeloop.core.errors import InputError
from spikeloop.core.files import set_private_mode
from .client import Client

_KEY = re.compile(rb"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")

Socket: TypeAlias = "zmq.Socket[bytes]"


class Keyring:
    """A daemon's secret key, and the public keys of the clients that it admits."""

    def __init__(self, directory: Path) -> None:
        self.secret = read_key(directory / "server.key_secret", secret=True)
        paths = (directory / "clients").glob("*.key")
        self._clients = {z85.decode(read_key(path, secret=False)) for path in paths}

    def admits(self, public_key: bytes) -> bool:
        return public_key in self._clients

    def own_client(self) -> bytes:
        """Admit a new client within this process, and return what its key file would hold."""
        public_key, secret_key = zmq.curve_keypair()
        self._clients.add(z85.decode(public_key))
        server_key = zmq.curve_public(self.secret)
        return _certificate(public=public_key, secret=secret_key, server=server_key)


def add_client(directory: Path, name: str) -> Path:
    """Make a client's keys, and return its secret file. No existing key is ever replaced."""
    if not re.fullmatch(r"[A-Za-z0-9][\w-]{0,63}", name) or name == "server":
        raise InputError(f"{name!r} cannot name a client; use letters, digits, - and _")
    server = directory / "server.key_secret"
    secret = directory / f"{name}.key_secret"
    admitted = directory / "clients" / f"{name}.key"
    try:
        if secret.exists() or admitted.exists():
            raise InputError(f"{directory} already has a client {name!r}; choose another --client")
        admitted.parent.mkdir(parents=True, exist_ok=True)
        if not server.exists():
            public_key, secret_key = zmq.curve_keypair()
            _write(server, 0o600, public=public_key, secret=secret_key)
        server_key = read_key(server, secret=False)
        public_key, secret_key = zmq.curve_keypair()
        _write(secret, 0o600, public=public_key, secret=secret_key, server=server_key)
        _write(admitted, 0o644, public=public_key)
    except OSError as error:
        raise InputError(
            f"cannot write keys in {directory}: {error.strerror}; choose another directory"
        ) from None
    return secret


def read_key(path: Path, secret: bool) -> bytes:
    try:
        key = load_certificate(path)[secret]
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or "missing, or no key in it"
    else:
        if key and _KEY.fullmatch(key):
            return key
        cause = "no key in it"
    raise InputError(f"cannot read the key {path} ({cause}); make keys with `spikeloop keys`")


def _write(path: Path, mode: int, **keys: bytes) -> None:
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as stream:
        stream.write(_certificate(**keys))


def _certificate(**keys: bytes) -> bytes:
    lines = ["curve", *(f'    {kind}-key = "{key.decode()}"' for kind, key in keys.items())]
    return "".join(f"{line}\n" for line in lines).encode()


def bind(socket: Socket, endpoint: str, setting: str) -> str:
    """Bind a socket, and return the endpoint with any `*` port filled in."""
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
    """Return where to connect: for a socket bound to every interface, at the host of `control`."""
    host = control.rpartition(":")[0] if control.startswith("tcp://") else "tcp://127.0.0.1"
    return bound.replace("tcp://0.0.0.0", host)


def open_client(control: str, key: Path | None, timeout_s: float) -> Client:
    """Connect a client, after asking the control socket where the other sockets are."""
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
