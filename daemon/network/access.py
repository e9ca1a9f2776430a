"""Who may use the control, behaviour and telemetry sockets."""

import ipaddress

import zmq
from zmq.utils import z85

from spikeloop.core.errors import InputError
from spikeloop.protocol.keys import read_key
from ..config import Access, Sockets
from .sockets import Socket

_ZAP_ENDPOINT = "inproc://zeromq.zap.01"


def is_local(endpoint: str) -> bool:
    if endpoint.startswith("ipc://"):
        return True
    host = endpoint.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "lo"


class Gate:
    """Answers libzmq's question about each new connection (ZAP, ZeroMQ RFC 27)."""

    def __init__(self, context: "zmq.Context[Socket]", settings: Access) -> None:
        self.refused = 0
        self._networks = [ipaddress.ip_network(entry, strict=False) for entry in settings.allow]
        self._secret: bytes | None = None
        self._clients: set[bytes] = set()
        if settings.keys:
            self._secret = read_key(settings.keys / "server.key_secret", secret=True)
            paths = (settings.keys / "clients").glob("*.key")
            self._clients = {z85.decode(read_key(path, secret=False)) for path in paths}
        self.socket = context.socket(zmq.REP)
        self.socket.bind(_ZAP_ENDPOINT)

    def guard(self, socket: Socket) -> None:
        socket.setsockopt(zmq.ZAP_DOMAIN, b"spikeloop")
        if self._secret:
            socket.setsockopt(zmq.CURVE_SERVER, 1)
            socket.setsockopt(zmq.CURVE_SECRETKEY, self._secret)

    def check_exposure(self, sockets: Sockets) -> None:
        for name, endpoint in (("control", sockets.control), ("behavior", sockets.behavior)):
            if not (is_local(endpoint) or self._secret or self._networks):
                raise InputError(
                    f"sockets.{name} = {endpoint!r} would let anyone on the network drive the rig; "
                    "set access.keys (see `spikeloop keys`) or list the machines in access.allow"
                )

    def answer(self) -> None:
        version, request, _, address, _, _, *credentials = self.socket.recv_multipart()
        known_key = not self._secret or (bool(credentials) and credentials[0] in self._clients)
        admitted = known_key and self._allows(address.decode(errors="replace"))
        self.refused += not admitted
        status = b"200" if admitted else b"400"
        self.socket.send_multipart([version, request, status, b"", b"", b""])

    def _allows(self, address: str) -> bool:
        if not self._networks or address.startswith("localhost"):  # as libzmq names ipc peers
            return True
        try:
            peer = ipaddress.ip_address(address.removeprefix("::ffff:"))
        except ValueError:
            return False
        return peer.is_loopback or any(peer in network for network in self._networks)
