"""The daemon's sockets, who may use them, and the mirror of the commands on LSL.

The loop sends the commands. Python serves control, behaviour and telemetry. All stay on this
machine, unless the config says who else may use them.
"""

import ipaddress
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import msgpack
import zmq
from pydantic import ValidationError

from spikeloop.core.errors import InputError, first_problem
from spikeloop.core.limits import FIRST_DIMS, SECOND
from spikeloop.core.log import log
from spikeloop.drivers.lsl.settings import load_pylsl
from spikeloop.protocol.client import Client, Command
from spikeloop.protocol.endpoints import Keyring, Socket, bind, reachable
from spikeloop.protocol.gate import Gate
from ..config import Access, MirrorSettings, Sockets
from .behavior import MAX_BEHAVIOR_BYTES
from .peers import Peer, Peers

MAX_SUBSCRIPTION_BYTES = 1024  # a subscriber has nothing to send but a handshake and a topic
MAX_REQUEST_BYTES = 32 << 20  # a request may carry a model
_POLL_S = 0.1  # how often the LSL mirror checks whether to stop

# A flood gets this many messages read, and then a rest. libzmq takes turns among the senders,
# so the others still get through, and TCP pushes the excess back on whoever sends it.
_REQUESTS_PER_TURN = 10
_BEHAVIOR_PER_TURN = 100
_REST_S = 0.005

_Handler = Callable[[list[bytes], Peer], None]


def is_local(endpoint: str) -> bool:
    if endpoint.startswith(("ipc://", "inproc://")):
        return True
    host = endpoint.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "lo"


def access_from(keys: Path | None, allow: list[str]) -> Access:
    """Turn the options --keys and --allow into a config's [access]."""
    try:
        return Access(keys=keys, allow=allow)
    except ValidationError as error:
        raise InputError(f"{first_problem(error)}; give --allow such as 192.168.10.0/24") from None


def check_exposure(endpoint: str, setting: str, access: Access) -> None:
    """Refuse an endpoint that any machine could use. `setting` is a config's key, or an option."""
    if "://" not in endpoint or is_local(endpoint) or access.keys or access.allow:
        return  # what is no endpoint at all is refused when it is bound
    prefix = "--" if setting.startswith("--") else "access."
    raise InputError(
        f"{setting} = {endpoint!r} would be open to anyone on the network; "
        f"set {prefix}keys (see `spikeloop keys`) or list the machines in {prefix}allow"
    )


class Publisher:
    """The command socket. It has a context of its own, so no other traffic delays its thread.

    That thread is started within `placing`. The gate's is not, and never uses the socket.
    A `watched` one can wait for a subscriber. If also `lossless`, it refuses a message that some
    subscriber has no room for, instead of dropping it.
    """

    def __init__(
        self,
        endpoint: str,
        setting: str,
        access: Access | None = None,
        *,
        placing: AbstractContextManager[None] | None = None,
        watched: bool = False,
        lossless: bool = False,
    ) -> None:
        access = access or Access()
        check_exposure(endpoint, setting, access)
        self.gate = Gate(access.keys, access.allow, placing)
        try:
            self.socket = self.gate.socket(zmq.XPUB if watched else zmq.PUB)
            self.socket.setsockopt(zmq.MAXMSGSIZE, MAX_SUBSCRIPTION_BYTES)
            if lossless:
                self.socket.setsockopt(zmq.XPUB_NODROP, 1)
            self.endpoint = bind(self.socket, endpoint, setting)
            self.gate.open()
        except BaseException:
            self.close()
            raise

    def wait_for_subscriber(self, timeout_s: float) -> bool:
        return bool(self.socket.poll(round(timeout_s * 1000)))

    def close(self, linger_s: float = 0.0) -> None:
        self.gate.close(linger_s)


class ServerSockets:
    """The sockets that Python serves: control, behaviour and telemetry."""

    def __init__(self, sockets: Sockets, access: Access) -> None:
        self.endpoints: dict[str, str] = {}
        self._peers: dict[Socket, Peers] = {}
        for name, endpoint in sockets:
            check_exposure(endpoint, f"sockets.{name}", access)
        self.gate = Gate(access.keys, access.allow)
        try:
            self.control = self._open(zmq.ROUTER, sockets, "control", MAX_REQUEST_BYTES, 2)
            self._behavior = self._open(zmq.PULL, sockets, "behavior", MAX_BEHAVIOR_BYTES, 1000)
            self._telemetry = self._open(zmq.PUB, sockets, "telemetry", MAX_SUBSCRIPTION_BYTES, 10)
        except BaseException:
            self.close()
            raise
        self._poller = zmq.Poller()
        events = [peers.events for peers in self._peers.values()]
        for socket in (self.control, self._behavior, *events):
            self._poller.register(socket, zmq.POLLIN)

    def _open(self, kind: int, sockets: Sockets, name: str, max_bytes: int, queued: int) -> Socket:
        socket = self.gate.socket(kind)
        socket.setsockopt(zmq.MAXMSGSIZE, max_bytes)  # a larger message drops the connection
        socket.setsockopt(zmq.RCVHWM, queued)
        socket.setsockopt(zmq.SNDHWM, 20)
        if kind != zmq.PUB:
            self._peers[socket] = Peers(socket, self.gate.events_of(socket))
        self.endpoints[name] = bind(socket, getattr(sockets, name), f"sockets.{name}")
        return socket

    def open(self) -> None:
        """Admit clients, as the session begins. Until then, requests would only grow old here."""
        self.gate.open()
        for peers in self._peers.values():
            peers.update(waited=True)

    def serve(
        self,
        timeout_s: float,
        on_request: _Handler,
        on_behavior: Callable[[bytes, int, Peer], None],
    ) -> None:
        ready = dict(self._poller.poll(max(0, round(timeout_s * 1000))))
        for peers in self._peers.values():
            if peers.events in ready:
                peers.update()

        def take_behavior(frames: list[bytes], peer: Peer) -> None:
            on_behavior(frames[-1], time.monotonic_ns(), peer)

        flooded = False
        if self._behavior in ready:
            flooded = self._read(self._behavior, _BEHAVIOR_PER_TURN, take_behavior)
        if self.control in ready:
            flooded |= self._read(self.control, _REQUESTS_PER_TURN, on_request)
        if flooded:
            time.sleep(_REST_S)

    def _read(self, socket: Socket, limit: int, handle: _Handler) -> bool:
        """Handle up to `limit` messages. Returns whether there may be more."""
        with suppress(zmq.Again):
            for _ in range(limit):
                frames = socket.recv_multipart(zmq.NOBLOCK, copy=False)
                handle([frame.bytes for frame in frames], self._peers[socket].sender_of(frames[-1]))
            return True
        return False

    def publish(self, telemetry: dict[str, Any]) -> None:
        self._telemetry.send(msgpack.packb(telemetry), zmq.NOBLOCK)

    def close(self) -> None:
        self.gate.close()


class LslMirror:
    """Copies each command to an LSL outlet until `close`. `keyring` is the command socket's."""

    def __init__(
        self, settings: MirrorSettings, commands: str, keyring: Keyring | None = None
    ) -> None:
        check_mirror(settings, keyed=keyring is not None)
        pylsl = load_pylsl(settings.loopback)
        self._settings = settings
        labels = _labels(settings)
        # Irregular, because a new model can change the bin width.
        info = pylsl.StreamInfo(
            settings.stream, "Control", len(labels), 0, pylsl.cf_double64, settings.source_id
        )
        info.set_channel_labels(labels)
        self._outlet = pylsl.StreamOutlet(info)
        log.warning(
            "LSL cannot restrict its readers, so the mirror gives the commands, and with them "
            "what is typed, to any user or machine that reaches its port; keep them out with a "
            "firewall, or turn lsl_mirror off"
        )
        # A record wants each command as it was sent, however late this thread reads it.
        self._client = Client(
            _from_loopback(reachable(commands)),
            key=keyring.own_client() if keyring else None,
            every=True,
            quiet_after_s=float("inf"),
        )
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="lsl-mirror", daemon=True)
        self._thread.start()

    def _run(self) -> None:
        while not self._stopping.is_set():
            if command := self._client.wait(_POLL_S):
                # LSL's clock is the monotonic one, so the stamp is the moment of the send.
                sent_s = command.sent_ns / SECOND
                self._outlet.push_sample(_as_sample(command, self._settings), sent_s)

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()
        self._client.close()
        self._outlet = None


def check_mirror(settings: MirrorSettings, keyed: bool) -> None:
    """Refuse a mirror that would announce to the network what the keys protect."""
    if keyed and not (settings.loopback or settings.public):
        raise InputError(
            "lsl_mirror would offer the commands to the whole network, although access.keys is "
            "set; set lsl_mirror.loopback, or lsl_mirror.public if that is meant"
        )


def _from_loopback(endpoint: str) -> str:
    """Connect from the one address that every allow list admits."""
    return endpoint if is_local(endpoint) else endpoint.replace("tcp://", "tcp://127.0.0.1:0;")


def _labels(settings: MirrorSettings) -> list[str]:
    axes = [*"xyz", *range(FIRST_DIMS, settings.dims)]
    points = [f"{kind}_{axis}" for kind in ("pos", "vel") for axis in axes]
    click = ["p_click", "clicks"] if settings.click else []
    return [*points, "flags", "state", "seq", *click]


def _as_sample(command: Command, settings: MirrorSettings) -> list[float]:
    padding = [0.0] * settings.dims
    pos = [*command.pos, *padding][: settings.dims]
    vel = [*command.vel, *padding][: settings.dims]
    click = [command.p_click, command.clicks] if settings.click else []
    return [*pos, *vel, command.flags, command.state, command.seq, *click]
