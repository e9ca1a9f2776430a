"""Threshold crossings over UDP, on loopback.

A datagram is the device's time in ns (int64), then the channel (uint16) of each crossing since the
last datagram, all little-endian. The device should send every millisecond or so, even with none.
"""

import socket
import struct
import time
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from spikeloop.drivers.api import (
    Driver,
    Feed,
    InputError,
    OpenRecording,
    Ring,
    SourceSettings,
    commit,
    kernel,
    put,
    spare_ring,
)

HEADER = struct.Struct("<q")


@kernel
def publish(ring: Ring, t_ns: int, channels: NDArray[np.uint16], arrived_ns: int) -> None:
    for channel in channels:
        # Bins are half-open: stamped t_ns, a crossing could fall in the bin after its own.
        put(ring, t_ns - 1, channel, 1)
    commit(ring, t_ns, arrived_ns)


def deliver(ring: Ring, datagram: bytes) -> None:
    arrived_ns = time.monotonic_ns()
    (t_ns,) = HEADER.unpack_from(datagram)
    publish(ring, t_ns, np.frombuffer(datagram, "<u2", offset=HEADER.size), arrived_ns)


class UdpEvents(Driver):
    class Settings(SourceSettings):
        port: int = Field(ge=1, le=65535)
        channels: int = Field(ge=1, le=4096)
        wait_ms: float = Field(default=10, ge=0, le=500)  # Python waits for its lock

    def __init__(self, settings: Settings, open_recording: OpenRecording) -> None:
        self.channels = settings.channels
        self.malformed = 0
        # Compile now, with the types that `run` will use, or the first events would expire.
        deliver(spare_ring(), HEADER.pack(0))
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            self.socket.bind(("127.0.0.1", settings.port))
        except OSError as error:
            self.socket.close()
            raise InputError(
                f"cannot bind UDP port {settings.port}: {error.strerror}; choose another"
            ) from error

    def run(self, feed: Feed) -> None:
        # Drop what queued while the daemon started, which would be decoded as if it were new.
        self.socket.setblocking(False)
        with suppress(BlockingIOError):
            while True:
                self.socket.recv(1)
        self.socket.settimeout(0.1)  # so that the loop notices when to stop
        while not feed.stopping.is_set():
            try:
                datagram = self.socket.recv(65536)
            except TimeoutError:
                continue  # no commit: a silent device should go stale
            if len(datagram) < HEADER.size or len(datagram) % 2:
                self.malformed += 1
            else:
                deliver(feed.ring, datagram)

    def counters(self) -> dict[str, int]:
        return {"malformed": self.malformed}

    def close(self) -> None:
        self.socket.close()
