"""Parsing Cerebus packets, whichever backend brought them.

Every length in a datagram is checked before it is used.

Lost packets are counted from the device's monitor packets, which say how many it has sent. A packet
may arrive on the other side of the monitor that counts it, so single intervals do not add up. Only
a deficit that outlasts a whole window of monitors is loss.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import kernel
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Record, Records, store_release
from ..ring import HEAD, Ring, new_ring, room
from ..stamps import deliver, new_clock, take_spike, take_stamp
from ..voltage.state import NO_FRONT
from . import wire
from .inputs import (
    DIGITAL_PORT,
    NO_LEVEL,
    OUTPUT,
    channel_kind,
    find_edge,
    new_inputs,
    port_of,
    put_input,
)
from .samples import follow_channel, follow_list, new_group, take_samples
from .settings import MAX_COLUMNS, MAX_SIGNALS, CerebusSettings

NO_SEQUENCE = -1  # for a monitor packet that is not numbered

_WINDOW_MONITORS = 10  # a deficit of packets must outlast this many to count as loss
_SEQUENCE_MASK = 0xFFFF_FFFF
_MAX_MISSED_MONITORS = 360_000  # an hour of them; more means that the device restarted

_LOSS_FIELDS = ("lost", "received", "deficit", "least", "most", "monitors", "sequence")
LOSS = np.dtype([(name, "i8") for name in _LOSS_FIELDS])

Bytes: TypeAlias = NDArray[np.uint8]

COUNTERS = (
    "packets",
    "spikes",
    "noise_spikes",
    "unselected_spikes",
    "other_events",  # that are neither spikes nor inputs
    "malformed_datagrams",
    "foreign_datagrams",  # from another sender
    "unrecorded_analog_samples",
)

_ANALOG_ROWS = 1 << 14
_ANALOG_STEP_NS = MS  # faster groups are thinned to this
_MAX_TICKS = 1 << 46  # 74 years: a larger stamp is in nanoseconds, whatever the device
_WRAP = 1 << 32  # the stamps of protocol 3.11 wrap here
_GROUP_LIST_AT = 32  # where the channel ids start in a group's description, in bytes

STATE = np.dtype(
    [
        *((name, "i8") for name in COUNTERS),
        *((name, "i8") for name in ("layout", "layout_is_fixed", "misfits", "in_ticks", "signals")),
        ("translated", "i8"),  # by the SDK, to the payloads of 4.1
        ("takeovers", "i8"),  # of the clock, when loss was last counted
        ("index", "i2", (wire.SYSTEM,)),  # by channel id; -1 if not selected
        ("described", "u1", (wire.SYSTEM,)),  # by channel id: its kind
    ],
    align=True,
)
SIGNAL = np.dtype(
    [
        *((name, "i8") for name in ("group", "last_step", "width", "payload_bytes", "orphaned")),
        ("columns", "i8", (MAX_COLUMNS,)),
        ("ids", "i8", (MAX_COLUMNS,)),  # of the channels in those columns, once they are known
        *((name, "i8") for name in ("has_edges", "level")),
        *((name, "f8") for name in ("scale", "offset", "low", "high")),
    ]
)
ANALOG_ROW = np.dtype([("t_ns", "i8"), ("signal", "i8"), ("values", "i2", (MAX_COLUMNS,))])

_MAX_MISFITS = 3  # malformed datagrams in a row, after which the protocol is worked out anew
_LAST_PREVIEW = wire.SYSTEM + 1024  # a channel's preview has its id plus that of system packets


@kernel
def restart_loss_count(loss: Record) -> None:
    """Take the next monitor as the baseline."""
    loss.monitors = 0


@kernel
def take_monitor(loss: Record, sent: int, sequence: int) -> None:
    """Count lost packets from a monitor, which says how many were `sent` since the last."""
    missed = 0 if sequence == NO_SEQUENCE else (sequence - loss.sequence - 1) & _SEQUENCE_MASK
    if not loss.monitors or missed > _MAX_MISSED_MONITORS:
        loss.deficit = loss.least = loss.most = 0
    elif missed:  # their counts went with them, so this much is all that is certain
        loss.lost += missed + max(sent - loss.received, 0)
    else:
        loss.deficit += sent - loss.received
    loss.received = 0
    loss.sequence = sequence
    loss.least = min(loss.least, loss.deficit)
    loss.most = max(loss.most, loss.deficit)
    loss.monitors += 1
    if loss.monitors % _WINDOW_MONITORS == 0:
        loss.lost += max(loss.least, 0)
        # A lasting surplus is left by a lost monitor, and would hide later loss.
        loss.deficit -= max(loss.least, 0) + min(loss.most, 0)
        loss.least = loss.most = loss.deficit


class Receiver(NamedTuple):
    """The parser's memory. `signals` is `MAX_SIGNALS` of SIGNAL."""

    state: Records  # one STATE
    clock: Records  # one CLOCK
    loss: Records  # one LOSS
    signals: Records
    group: Records  # one GROUP
    fronts: Records  # one FRONT if the signal is raw, and otherwise none
    analog: Ring  # of ANALOG_ROW
    inputs: Ring  # of INPUT_ROW


def new_receiver(settings: CerebusSettings, fronts: Records = NO_FRONT) -> Receiver:
    state = np.zeros(1, STATE)
    signals = np.zeros(MAX_SIGNALS, SIGNAL)
    state["layout"] = state["layout_is_fixed"] = wire.LAYOUTS.get(settings.protocol, wire.UNKNOWN)
    state["in_ticks"] = settings.connection().clock == "ticks"
    state["translated"] = settings.backend == "sdk"
    state["index"] = -1
    state["index"][0, settings.channels] = np.arange(len(settings.channels))
    state["signals"] = len(settings.analog)
    for signal, analog in zip(signals, settings.analog, strict=False):
        signal["group"] = analog.group
        signal["width"] = len(analog.columns)
        signal["columns"][: len(analog.columns)] = analog.columns
        signal["has_edges"] = analog.has_edges()
        signal["level"] = NO_LEVEL
        signal["scale"] = analog.scale
        signal["offset"] = analog.offset
        signal["low"], signal["high"] = analog.edge_levels()
    rows = new_ring(ANALOG_ROW, _ANALOG_ROWS)
    clock = new_clock()
    clock["muted"] = len(fronts)
    group = new_group(settings, bool(len(fronts)))
    return Receiver(state, clock, np.zeros(1, LOSS), signals, group, fronts, rows, new_inputs())


@kernel
def read_uint(data: Bytes, start: int, size: int) -> int:
    """Read the little-endian number in `size` bytes from `start`, checking no bounds."""
    value = 0
    for i in range(size):
        value |= np.int64(data[start + i]) << (8 * i)  # type: ignore[assignment]
    return value


@kernel
def stamp_to_ns(receiver: Receiver, stamp: int) -> int:
    state = receiver.state[0]
    if state.layout == wire.V3_11:
        latest = ns_to_ticks(receiver.clock[0].watermark_ns)
        nearest = latest + (stamp - latest + _WRAP // 2) % _WRAP - _WRAP // 2
        just_wrapped = abs(nearest - latest) < wire.TICKS_PER_S
        if nearest > 0 and (stamp or just_wrapped):
            stamp = nearest
    elif not (state.in_ticks and 0 <= stamp < _MAX_TICKS):
        return stamp
    return stamp * (SECOND // 10_000) // (wire.TICKS_PER_S // 10_000)


@kernel
def ns_to_ticks(t_ns: int) -> int:
    """Convert to ticks of 30 kHz. It rounds, since the nanoseconds were floored."""
    seconds, rest_ns = divmod(t_ns, SECOND)
    return seconds * wire.TICKS_PER_S + (rest_ns * wire.TICKS_PER_S + SECOND // 2) // SECOND


@kernel
def take_packet(
    receiver: Receiver, ring: Ring, t_ns: int, chid: int, kind: int, payload: Bytes, now_ns: int
) -> None:
    """Take one packet. `payload` follows its header; `t_ns` is device time, `now_ns` the host's."""
    state = receiver.state[0]
    clock = receiver.clock[0]
    state.packets += 1
    receiver.loss[0].received += 1
    if chid == wire.CONTINUOUS:
        if len(receiver.fronts) and kind == receiver.group[0].number:
            take_samples(receiver.group[0], receiver.fronts, t_ns, payload, now_ns)
        if take_stamp(clock, ring, t_ns, now_ns):
            for index in range(state.signals):
                _take_analog(receiver, index, t_ns, kind, payload)
    elif chid >= wire.SYSTEM:
        if chid == wire.SYSTEM:
            _take_system(receiver, ring, t_ns, kind, payload, now_ns)
    elif state.described[chid] == OUTPUT or not len(payload):
        state.other_events += 1
    elif state.described[chid] >= DIGITAL_PORT or len(payload) < 4 * wire.SPIKE_WORDS:
        port = port_of(np.int64(state.described[chid]), chid)  # type: ignore[arg-type]
        mask = wire.DIGITAL_MASK if port == DIGITAL_PORT else wire.SERIAL_MASK
        is_near = take_stamp(clock, ring, t_ns, now_ns)
        put_input(receiver.inputs, t_ns, port, read_uint(payload, 0, 2) & mask, is_near)
    elif state.index[chid] < 0 or len(receiver.fronts):
        state.unselected_spikes += 1
        take_stamp(clock, ring, t_ns, now_ns)
    elif kind == wire.NOISE_UNIT:
        state.noise_spikes += 1
        take_stamp(clock, ring, t_ns, now_ns)
    else:
        state.spikes += 1
        take_spike(clock, ring, t_ns, np.int64(state.index[chid]), now_ns)  # type: ignore[arg-type]


@kernel
def _take_system(
    receiver: Receiver, ring: Ring, t_ns: int, kind: int, payload: Bytes, now_ns: int
) -> None:
    state = receiver.state[0]
    clock = receiver.clock[0]
    loss = receiver.loss[0]
    if kind == wire.HEARTBEAT:
        take_stamp(clock, ring, t_ns, now_ns)
    elif kind == wire.MONITOR and len(payload) >= 4:
        take_stamp(clock, ring, t_ns, now_ns)
        if state.takeovers != clock.takeovers:
            state.takeovers = clock.takeovers
            restart_loss_count(loss)
        numbered = state.layout == wire.V4_1 and len(payload) >= 8
        sequence = read_uint(payload, 4, 4) if numbered else NO_SEQUENCE
        take_monitor(loss, read_uint(payload, 0, 4), sequence)
    elif kind == wire.GROUP_INFO and len(payload) >= _GROUP_LIST_AT:
        listed = payload[_GROUP_LIST_AT:][: 2 * read_uint(payload, _GROUP_LIST_AT - 4, 4)]
        for index in range(state.signals):
            if receiver.signals[index].group == read_uint(payload, 4, 4):
                follow_group(receiver.signals[index], listed)
        if len(receiver.fronts) and receiver.group[0].number == read_uint(payload, 4, 4):
            follow_list(receiver.group[0], receiver.fronts, listed)
    elif wire.CHANNEL_INFO <= kind <= wire.LAST_CHANNEL_REPLY and len(payload) >= 28:
        _take_channel(receiver, payload)


@kernel
def _take_channel(receiver: Receiver, payload: Bytes) -> None:
    """Note a channel's kind, and whether it is in the raw source's group."""
    state = receiver.state[0]
    chid = read_uint(payload, 0, 4)
    capabilities = read_uint(payload, 16, 4)
    if chid < wire.SYSTEM and capabilities:
        baud_rates = read_uint(payload, wire.DIGITAL_CAPABILITIES_AT, 4) & wire.BAUD_RATES
        state.described[chid] = channel_kind(capabilities, baud_rates != 0)
    is_older = state.layout in (wire.V3_11, wire.V4_0) and not state.translated
    shift = wire.EARLIER_BEFORE_4_1 if is_older else 0
    if not len(receiver.fronts) or len(payload) < wire.SAMPLE_GROUP_AT + 4:
        return
    group = receiver.group[0]
    if group.number == wire.RAW_GROUP:
        is_member = read_uint(payload, wire.INPUT_OPTIONS_AT - shift, 4) & wire.RAW_STREAM != 0
    else:
        is_member = read_uint(payload, wire.SAMPLE_GROUP_AT - shift, 4) == group.number
    follow_channel(group, chid, is_member)


@kernel
def follow_group(signal: Record, listed: Bytes) -> None:
    """Keep each column on its channel as a group's list of uint16 ids changes.

    The first list tells which channels those are, unless samples of another size came before it.
    """
    length = len(listed) // 2
    if not signal.ids[0]:
        if signal.payload_bytes not in (0, (length + 1) // 2 * 4):
            signal.ids[:] = -1
        elif _last_column(signal) < length:
            for i in range(signal.width):
                signal.ids[i] = read_uint(listed, 2 * signal.columns[i], 2)
    signal.orphaned = False
    for i in range(signal.width if signal.ids[0] else 0):
        column = 0
        while column < length and read_uint(listed, 2 * column, 2) != signal.ids[i]:
            column += 1
        signal.columns[i] = column
        signal.orphaned = signal.orphaned or column == length


@kernel
def _take_analog(receiver: Receiver, index: int, t_ns: int, group: int, payload: Bytes) -> None:
    signal = receiver.signals[index]
    analog = receiver.analog
    if group != signal.group:
        return
    is_present = not signal.orphaned and 2 * _last_column(signal) + 2 <= len(payload)
    if signal.has_edges and is_present:
        sample = read_uint(payload, 2 * signal.columns[0], 2)
        find_edge(signal, index, receiver.inputs, t_ns, sample - 2 * (sample & 0x8000))
    elif signal.has_edges:
        signal.level = NO_LEVEL
    if t_ns // _ANALOG_STEP_NS == signal.last_step:
        return
    signal.last_step = t_ns // _ANALOG_STEP_NS
    signal.payload_bytes = len(payload)
    if not (is_present and room(analog)):
        receiver.state[0].unrecorded_analog_samples += 1
        return
    row = analog.rows[analog.cursor[HEAD] & (len(analog.rows) - 1)]
    row.t_ns = t_ns
    row.signal = index
    for i in range(signal.width):
        row["values"][i] = read_uint(payload, 2 * signal.columns[i], 2)
    store_release(analog.cursor, HEAD, analog.cursor[HEAD] + 1)


@kernel
def _last_column(signal: Record) -> int:
    last = 0
    for i in range(signal.width):
        last = max(last, signal.columns[i])
    return last


@kernel
def take_datagram(receiver: Receiver, ring: Ring, data: Bytes, now_ns: int) -> None:
    """Take the packets in one datagram's bytes, which arrived at `now_ns` on the host's clock.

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
    if state.misfits >= _MAX_MISFITS and not state.layout_is_fixed:
        state.layout = wire.UNKNOWN


@kernel
def read_header(data: Bytes, start: int, layout: int) -> tuple[int, int, int, int, int]:
    """Read stamp, id, type, and the payload's start and end. The end is 0 if this is no packet.

    Offsets count bytes of `data`. The stamp is as the device sent it, in ticks or ns.
    """
    payload = start + (8 if layout == wire.V3_11 else 16)
    if payload > len(data):
        return 0, 0, 0, 0, 0
    if layout == wire.V3_11:
        stamp = read_uint(data, start, 4)
        chid = read_uint(data, start + 4, 2)
        kind = read_uint(data, start + 6, 1)
        words = read_uint(data, start + 7, 1)
    else:
        stamp = read_uint(data, start, 8)
        chid = read_uint(data, start + 8, 2)
        if layout == wire.V4_0:
            kind = read_uint(data, start + 10, 1)
            words = read_uint(data, start + 11, 2)
        else:
            kind = read_uint(data, start + 10, 2)
            words = read_uint(data, start + 12, 2)
    end = payload + 4 * words
    is_padding = chid == wire.CONTINUOUS and not kind
    if is_padding or end > min(len(data), start + wire.MAX_PACKET_BYTES):
        return 0, 0, 0, 0, 0
    return stamp, chid, kind, payload, end


@kernel
def _identify(receiver: Receiver, data: Bytes) -> int:
    """Find the layout to read this datagram with, and keep it if no other fits."""
    old = _fits(data, wire.V3_11)
    middle = _fits(data, wire.V4_0)
    new = _fits(data, wire.V4_1)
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
