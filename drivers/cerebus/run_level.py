"""Asking a device whether it is running, in a way that changes nothing."""

import socket
import time
from contextlib import suppress

import numpy as np

from spikeloop.core.errors import InputError
from . import wire
from .datagrams import read_header
from .listen import bind_host_port
from .packets import Bytes, read_uint
from .settings import CerebusSettings

_SILENCE_S = 1.0
_PATIENCE_S = 2.5  # for a device that sends, to get through its whole configuration
_LEVEL_AT, _RUNNING = 16, 50  # in the system's report, which ends its configuration


def check_running(settings: CerebusSettings, buffer_bytes: int) -> None:
    """Raise InputError unless opening the SDK would leave the device as it is."""
    try:
        udp = bind_host_port(settings)
    except InputError:
        return  # another program's session has the port, and joining that resets nothing
    with udp:
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes)
        level = _ask_run_level(udp, settings)
    target = settings.connection()
    device = f"the {settings.device} at {target.address}:{target.port}"
    if not level:
        raise InputError(
            f"{device} does not answer; check that it is on, its cable, and UDP "
            f"{target.host_port} in the firewall"
        )
    if level != _RUNNING:
        raise InputError(
            f"{device} is not running; start it from Central, or set may_reset = true to have "
            "the SDK reset and start it"
        )


def configuration_request(layout: int) -> bytes:
    """Make the packet that asks a device to describe itself and all of its channels."""
    request = np.zeros(1, wire.HEADERS[layout])
    request["id"] = wire.SYSTEM
    request["type"] = wire.REQUEST | wire.SEND_CONFIGURATION
    return request.tobytes()


def _ask_run_level(udp: socket.socket, settings: CerebusSettings) -> int:
    """Return the level that the device reports, or 0 if it does not answer."""
    target = settings.connection()
    _level_in(np.zeros(0, np.uint8), wire.V4_1)  # compiles
    with suppress(OSError):
        udp.settimeout(_SILENCE_S)
        for layout in wire.HEADERS:  # a device answers only its own
            udp.sendto(configuration_request(layout), (target.address, target.port))
        until_s = time.monotonic() + _PATIENCE_S
        while time.monotonic() < until_s:
            data, (sender, _) = udp.recvfrom(1 << 16)
            packets = np.frombuffer(data, np.uint8).copy()
            level = max(_level_in(packets, layout) for layout in wire.HEADERS)
            if level and sender == target.address:
                return level
    return 0


def _level_in(data: Bytes, layout: int) -> int:
    start = 0
    while True:
        _, chid, kind, payload, start = read_header(data, start, layout)
        if not start:
            return 0
        if (chid, kind) == (wire.SYSTEM, wire.SYSTEM_INFO) and start - payload >= _LEVEL_AT + 4:
            return read_uint(data, payload + _LEVEL_AT, 4)
