"""A device that sends a datagram at least every few milliseconds.

Each holds the device's time as an int64 of nanoseconds, then the uint16 channel of each crossing
since the last one, all little-endian.
"""

import socket
import time
from typing import Any

import numpy as np
from pydantic import Field

from spikeloop.drivers.api import Driver, Feed, InputError, SourceSettings, commit, kernel, put


class UdpSettings(SourceSettings):
    channels: int = Field(ge=1, le=4096)
    port: int = Field(ge=1, le=65535)


@kernel
def deliver(ring: Any, device_ns: int, channels: np.ndarray, arrived_ns: int) -> None:
    for channel in channels:
        put(ring, device_ns - 1, channel, 1)  # they came before the watermark
    commit(ring, device_ns, arrived_ns)


class UdpEvents(Driver):
    Settings = UdpSettings

    def __init__(self, settings: UdpSettings, open_recording: object) -> None:
        self.channels, self._malformed = settings.channels, 0
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.settimeout(0.1)
        try:
            self._socket.bind(("127.0.0.1", settings.port))
        except OSError as error:
            self.close()
            raise InputError(f"port {settings.port}: {error.strerror}; choose another") from None

    def run(self, feed: Feed) -> None:
        while not feed.stopping.is_set():
            try:
                data = self._socket.recv(65536)
            except TimeoutError:
                continue
            if len(data) < 8 or len(data) % 2:
                self._malformed += 1
                continue
            device_ns = int.from_bytes(data[:8], "little", signed=True)
            deliver(feed.ring, device_ns, np.frombuffer(data, "<u2", offset=8), time.monotonic_ns())

    def counters(self) -> dict[str, int]:
        return {"malformed": self._malformed}

    def close(self) -> None:
        self._socket.close()
