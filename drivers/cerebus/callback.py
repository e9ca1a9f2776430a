"""The C function that the SDK calls for each packet. All of the driver's raw pointers are here.

The SDK passes one pointer back to it: a table of words, which ends with the address and length
of each array that the callback works on. Whoever makes the table keeps those arrays alive.
"""

import numpy as np
from numba import types

from spikeloop.core.compiled import c_function
from spikeloop.core.native import Ints, array_at, c_symbol, now_ns
from ..ring import ROW, Ring
from ..stamps import CLOCK, deliver
from ..voltage.state import front_at
from . import wire
from .inputs import INPUT_ROW
from .packets import (
    ANALOG_ROW,
    LOSS,
    SIGNAL,
    STATE,
    Receiver,
    ns_to_ticks,
    read_uint,
    stamp_to_ns,
    take_packet,
)
from .samples import GROUP

# Words of the table.
THREAD_ID, _ARRAYS = range(2)

_HEADER_BYTES = 16  # the SDK translates every protocol to the layout of 4.1
_MONITOR_FROM_4_1 = 4  # the type that the SDK gives to a monitor packet of protocol 4.1

_gettid = c_symbol("gettid", types.int32)


def new_table(receiver: Receiver, ring: Ring) -> Ints:
    """Make the int64 table: room for the thread's id, then each array's address and length."""
    arrays = (*receiver[:-2], *receiver.analog, *receiver.inputs, *ring)
    words = [word for array in arrays for word in (array.ctypes.data, len(array))]
    return np.array([0, *words], np.int64)


def callback_address() -> int:
    signature = types.void(types.intp, types.intp, types.intp)
    return int(c_function(_on_packets, signature).address)


_bytes = array_at(np.uint8)
_words = array_at(np.int64)
_rows = array_at(ROW)
_analog_rows = array_at(ANALOG_ROW)
_input_rows = array_at(INPUT_ROW)
_state, _clock, _loss, _signals, _group = map(array_at, (STATE, CLOCK, LOSS, SIGNAL, GROUP))


def _on_packets(packets: int, count: int, user: int) -> None:
    arrived_ns = now_ns()
    table = _words(user, _ARRAYS + 24)
    if not table[THREAD_ID]:
        table[THREAD_ID] = _gettid()
    at = table[_ARRAYS::2]
    length = table[_ARRAYS + 1 :: 2]
    receiver = Receiver(
        _state(at[0], length[0]),
        _clock(at[1], length[1]),
        _loss(at[2], length[2]),
        _signals(at[3], length[3]),
        _group(at[4], length[4]),
        front_at(at[5], length[5]),
        Ring(_words(at[6], length[6]), _analog_rows(at[7], length[7])),
        Ring(_words(at[8], length[8]), _input_rows(at[9], length[9])),
    )
    ring = Ring(_words(at[10], length[10]), _rows(at[11], length[11]))
    for index in range(count):
        packet = _bytes(packets + index * wire.MAX_PACKET_BYTES, wire.MAX_PACKET_BYTES)
        t_ns = read_uint(packet, 0, 8)
        chid = read_uint(packet, 8, 2)
        kind = read_uint(packet, 10, 2)
        if receiver.state[0].layout == wire.V3_11:  # scaled by the SDK, but not unwrapped
            t_ns = stamp_to_ns(receiver, ns_to_ticks(t_ns))
        if chid == wire.SYSTEM and kind == _MONITOR_FROM_4_1:
            kind = wire.MONITOR
        payload = packet[_HEADER_BYTES : _HEADER_BYTES + 4 * read_uint(packet, 12, 2)]
        take_packet(receiver, ring, t_ns, chid, kind, payload, arrived_ns)
    deliver(receiver.clock[0], ring, arrived_ns)
