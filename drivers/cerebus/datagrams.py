"""Cutting a datagram into packets. Every length in it is checked before it is used."""

from spikeloop.core.compiled import kernel
from ..ring import Ring
from ..stamps import deliver
from . import wire
from .packets import Bytes, Receiver, read_uint, stamp_to_ns, take_packet

_MOST_MISFITS = 3  # datagrams in a row, after which the protocol is worked out anew
_LAST_PREVIEW = wire.SYSTEM + 1024  # a channel's preview has its id plus that of system packets


@kernel
def take_datagram(receiver: Receiver, ring: Ring, data: Bytes, now_ns: int) -> None:
    """`data` is the bytes of one datagram, and `now_ns` its arrival on the host's clock.

    From the first thing that is no packet, the rest is dropped and counted as malformed.
    """
    state = receiver.state[0]
    layout = state.layout or _identify(receiver, data)
    start = 0
    while layout and start < len(data):
        stamp, chid, kind, payload, end = read_header(data, start, layout)
        if not end:
            break
        t_ns = stamp_to_ns(receiver, stamp)
        take_packet(receiver, ring, t_ns, chid, kind, data[payload:end], now_ns)
        start = end
    deliver(receiver.clock[0], ring, now_ns)
    if start == len(data):
        state.misfits = 0
        return
    state.malformed_datagrams += 1
    state.misfits += 1
    if state.misfits >= _MOST_MISFITS and not state.layout_is_fixed:
        state.layout = wire.UNKNOWN


@kernel
def read_header(data: Bytes, start: int, layout: int) -> tuple[int, int, int, int, int]:
    """Stamp, id, type, and the payload's start and end. The end is 0 if this is no packet.

    Places count bytes of `data`. The stamp is as the device sent it, in ticks or ns.
    """
    payload = start + (8 if layout == wire.V3_11 else 16)
    if payload > len(data):
        return 0, 0, 0, 0, 0
    if layout == wire.V3_11:
        stamp, chid = read_uint(data, start, 4), read_uint(data, start + 4, 2)
        kind, words = read_uint(data, start + 6, 1), read_uint(data, start + 7, 1)
    else:
        stamp, chid = read_uint(data, start, 8), read_uint(data, start + 8, 2)
        if layout == wire.V4_0:
            kind, words = read_uint(data, start + 10, 1), read_uint(data, start + 11, 2)
        else:
            kind, words = read_uint(data, start + 10, 2), read_uint(data, start + 12, 2)
    end = payload + 4 * words
    is_padding = chid == wire.CONTINUOUS and not kind
    if is_padding or end > min(len(data), start + wire.MAX_PACKET_BYTES):
        return 0, 0, 0, 0, 0
    return stamp, chid, kind, payload, end


@kernel
def _identify(receiver: Receiver, data: Bytes) -> int:
    """The layout to read this datagram with, which is kept if no other fits."""
    old, middle, new = _fits(data, wire.V3_11), _fits(data, wire.V4_0), _fits(data, wire.V4_1)
    if old + middle + new == 1:
        receiver.state[0].layout = wire.V3_11 if old else wire.V4_0 if middle else wire.V4_1
    elif new and not old:
        return wire.V4_1  # bare heartbeats read the same in 4.0
    return int(receiver.state[0].layout)


@kernel
def _fits(data: Bytes, layout: int) -> int:
    start = 0
    while start < len(data):
        _, chid, kind, payload, start = read_header(data, start, layout)
        if not start or kind > 0xFF or chid > _LAST_PREVIEW:
            return 0
        if payload == start and chid != wire.SYSTEM:
            return 0
    return 1
