"""What the two ways of receiving from a device have in common."""

import socket
from typing import Protocol

from spikeloop.core.limits import RMEM_MAX
from spikeloop.core.log import log
from ..base import Feed
from .settings import CerebusSettings


class Backend(Protocol):
    """The constructor opens the device, or raises InputError."""

    def start(self, feed: Feed) -> None: ...

    def revive(self) -> None:
        """Called now and then for as long as the device is silent."""

    def ask_for_channels(self) -> None:
        """Called now and then for as long as the raw group's members are unknown."""

    def counters(self) -> dict[str, int]: ...

    def close(self) -> None:
        """Once this returns, nothing writes to the ring. It may be called again."""


def enlarge_receive_buffer(udp: socket.socket, settings: CerebusSettings) -> int:
    """Returns the bytes granted, with a warning if the kernel allowed fewer than asked for."""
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
