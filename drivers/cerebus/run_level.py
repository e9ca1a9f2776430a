"""Asking a device whether it is running, in a way that changes nothing."""

import time
from contextlib import suppress

import numpy as np

from spikeloop.core.errors import InputError
from . import wire
from .datagrams import read_header
from .listen import bind_host_port
from .packets import Bytes, read_uint
from .settings import CerebusSettings

_PATIENCE_S = 1.0
_LEVEL_AT, _RUNNING = 16, 50  # in the system's report, which ends its configuration


def may_be_opened(settings: CerebusSettings) -> bool:
    """Whether opening the SDK would leave the device as it is."""
    target = settings.connection()
    _level_in(np.zeros(0, np.uint8), wire.V4_1)  # compiles
    try:
        udp = bind_host_port(settings)
    except InputError:
        return True  # another program's session has the port, and joining that resets nothing
    with udp, suppress(OSError):
        udp.settimeout(_PATIENCE_S)
        for header in wire.HEADERS.values():  # a device answers only its own layout
            request = np.zeros(1, header)
            request["id"], request["type"] = wire.SYSTEM, wire.REQUEST | wire.SEND_CONFIGURATION
            udp.sendto(request.tobytes(), (target.address, target.port))
        until_s = time.monotonic() + _PATIENCE_S
        while time.monotonic() < until_s:
            data, (sender, _) = udp.recvfrom(1 << 16)
            packets = np.frombuffer(data, np.uint8).copy()
            if sender == target.address and (
                level := max(_level_in(packets, n) for n in wire.HEADERS)
            ):
                return level == _RUNNING
    return False


def _level_in(data: Bytes, layout: int) -> int:
    start = 0
    while True:
        _, chid, kind, payload, start = read_header(data, start, layout)
        if not start:
            return 0
        if (chid, kind) == (wire.SYSTEM, wire.SYSTEM_INFO) and start - payload >= _LEVEL_AT + 4:
            return read_uint(data, payload + _LEVEL_AT, 4)
