"""The cable into an emulated Cerebus's digital and serial ports: a UDP socket on loopback."""

import select
import socket
import struct
import threading
import time
from collections import deque
from typing import TYPE_CHECKING

from spikeloop.core.errors import InputError
from spikeloop.core.limits import SECOND

if TYPE_CHECKING:
    from .cerebus import Nsp

_SO_TIMESTAMPNS = 35  # Linux then says when each datagram came, however late it is read
_TIMESPEC = struct.Struct("ll")
_BUFFER_BYTES = 4 << 20
_IDLE_S = 0.05
_HOLDING_S = 0.001


class DigitalLine:
    """A datagram of two bytes, low first, is a digital word. One of a single byte is serial."""

    def __init__(self, device: "Nsp", host: str, port: int) -> None:
        self._device = device
        self._socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
        try:
            self._socket.bind((host, port))
        except OSError as error:
            self._socket.close()
            raise InputError(
                f"cannot listen on {host}:{port} ({error.strerror}); change --digital-port"
            ) from None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="digital", daemon=True)
        self._thread.start()

    def _serve(self) -> None:
        held: deque[tuple[int, bytes]] = deque()
        while not self._closing.is_set():
            if select.select([self._socket], [], [], _HOLDING_S if held else _IDLE_S)[0]:
                held += self._receive()
            # Like a heartbeat, an event must not overtake the spikes of a slow player.
            while held and held[0][0] <= self._device.unsent_from_ns:
                self._device.send([held.popleft()[1]])
        self._device.send([packet for _, packet in held])

    def _receive(self) -> list[tuple[int, bytes]]:
        """Read a datagram, and give its time and its packet, unless it has another length."""
        data, ((_, _, came),), _, _ = self._socket.recvmsg(3, socket.CMSG_SPACE(_TIMESPEC.size))
        seconds, ns = _TIMESPEC.unpack(came)
        t_ns = self._device.offset_ns + seconds * SECOND + ns - _wall_clock_lead_ns()
        make = {1: self._device.serial, 2: self._device.digital}.get(len(data))
        return [(t_ns, make(int.from_bytes(data, "little"), t_ns))] if make else []

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._socket.close()


def _wall_clock_lead_ns() -> int:
    """Measure the wall clock against the monotonic one. A delay between the two only lowers it."""
    return max(time.time_ns() - time.monotonic_ns() for _ in range(3))
