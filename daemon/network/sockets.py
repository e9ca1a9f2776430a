"""The socket on which commands go out."""

from contextlib import AbstractContextManager

import zmq

from spikeloop.protocol.endpoints import Socket as Socket
from spikeloop.protocol.endpoints import bind
from spikeloop.protocol.gate import Gate
from ..config import Access
from .access import check_exposure

MOST_SUBSCRIPTION_BYTES = 1024  # a subscriber has nothing to send but a handshake and a topic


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
            self.socket.setsockopt(zmq.MAXMSGSIZE, MOST_SUBSCRIPTION_BYTES)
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
