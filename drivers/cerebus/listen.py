"""The passive backend, a UDP socket that is only ever read, and what both backends share."""

import errno
import socket
import struct
import threading
from contextlib import suppress
from typing import Protocol

import numpy as np
from numba import int32, intp

from spikeloop.core.compiled import kernel
from spikeloop.core.errors import InputError
from spikeloop.core.limits import RMEM_MAX
from spikeloop.core.log import log
from spikeloop.core.native import Ints, address_of, c_symbol, load_acquire, now_ns, store_release
from ..base import Feed
from ..ring import ROW, Ring, new_ring
from .packets import Bytes, Receiver, read_uint, take_datagram
from .settings import CerebusSettings

_STOP, _SOCKET, _DEVICE, _SENDER_SIZE = range(4)
_SOCKADDR_BYTES = 16
_SO_MEMINFO = 55
_MEMINFO = struct.Struct("9I")  # the last is the datagrams dropped

_recvfrom = c_symbol("recvfrom", intp, int32, intp, intp, int32, intp, intp)


class Backend(Protocol):
    """A way to receive a device's packets. The constructor opens it, or raises InputError."""

    def start(self, feed: Feed) -> None: ...

    def revive(self) -> None:
        """Try to reconnect. Called now and then for as long as the device is silent."""

    def ask_for_channels(self) -> None:
        """Ask for the raw group's members. Called now and then for as long as they are unknown."""

    def counters(self) -> dict[str, int]: ...

    def close(self) -> None:
        """Stop, so that nothing writes to the ring once this returns. It may be called again."""


def enlarge_receive_buffer(udp: socket.socket, settings: CerebusSettings) -> int:
    """Ask for the configured buffer and return the bytes granted, warning if they are fewer."""
    wanted = round(settings.receive_buffer_mb * 2**20)
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, wanted)
    granted = udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // 2  # Linux reports it doubled
    if granted < wanted:
        log.warning(
            f"the receive buffer is limited to {granted} bytes, so a burst may lose packets; "
            f"run sysctl -w net.core.rmem_max={max(wanted, RMEM_MAX)}",
            device=settings.device,
        )
    return granted


class Listener:
    def __init__(self, settings: CerebusSettings, receiver: Receiver) -> None:
        self._receiver = receiver
        self._socket = bind_host_port(settings)
        enlarge_receive_buffer(self._socket, settings)
        device = int.from_bytes(socket.inet_aton(settings.connection().address), "little")
        self._words = np.array([1, self._socket.fileno(), device, 0], np.int64)
        self._buffer = np.ones(1 << 16, np.uint8)
        self._sender = np.ones(_SOCKADDR_BYTES, np.uint8)
        self._thread: threading.Thread | None = None
        self._closing = threading.Lock()
        self._dropped = self._dropped_before_start = 0
        self._receive(new_ring(ROW, 1))  # compiles, and returns since STOP is set

    def start(self, feed: Feed) -> None:
        with suppress(BlockingIOError):  # what came during set-up is too old to use
            for _ in range(1 << 16):
                self._socket.recv(1, socket.MSG_DONTWAIT)
        self._dropped_before_start = self.counters()["dropped_datagrams"]
        self._words[_STOP] = 0

        def run() -> None:
            feed.promote(0)
            self._receive(feed.ring)

        self._thread = threading.Thread(target=run, name="cerebus", daemon=True)
        self._thread.start()

    def _receive(self, ring: Ring) -> None:
        _receive(self._receiver, ring, self._words, self._buffer, self._sender)

    def revive(self) -> None:
        """Do nothing, since the socket outlives the device."""

    def ask_for_channels(self) -> None:
        """Do nothing, since this backend never sends."""

    def counters(self) -> dict[str, int]:
        with suppress(OSError):  # once closed, the last reading stands
            report = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
            self._dropped = _MEMINFO.unpack(report)[-1] - self._dropped_before_start
        return {"dropped_datagrams": self._dropped}

    def close(self) -> None:
        with self._closing:
            self.counters()
            if self._thread:
                store_release(self._words, _STOP, 1)
                with suppress(OSError):  # it wakes the reader, yet reports "not connected"
                    self._socket.shutdown(socket.SHUT_RD)
                self._thread.join()
            self._socket.close()


def bind_host_port(settings: CerebusSettings) -> socket.socket:
    # Hardware broadcasts, which a socket bound to the host's own address would not hear.
    host = settings.host_address or ("127.0.0.1" if settings.on_loopback() else "0.0.0.0")
    port = settings.connection().host_port
    udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    # Sockets that share a port all get a broadcast, but only one of them gets anything else.
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, not settings.on_loopback())
    try:
        udp.bind((host, port))
    except OSError as error:
        udp.close()
        in_use = error.errno == errno.EADDRINUSE
        remedy = "stop its other user or change host_port" if in_use else "check host_address"
        raise InputError(f"cannot listen on {host}:{port} ({error.strerror}); {remedy}") from None
    return udp


@kernel
def _receive(receiver: Receiver, ring: Ring, words: Ints, buffer: Bytes, sender: Bytes) -> None:
    data_at = address_of(buffer)
    sender_at = address_of(sender)
    size_at = address_of(words) + 8 * _SENDER_SIZE
    while not load_acquire(words, _STOP):
        store_release(words, _SENDER_SIZE, len(sender))
        size = _recvfrom(words[_SOCKET], data_at, len(buffer), 0, sender_at, size_at)
        if size <= 0:
            continue
        if read_uint(sender, 4, 4) == words[_DEVICE]:
            take_datagram(receiver, ring, buffer[:size], now_ns())
        else:
            receiver.state[0].foreign_datagrams += 1
