"""The single-producer, single-consumer ring between a driver and the loop.

A driver publishes batches: a header row, then any number of events. The header is a watermark,
"my clock has reached this time", with the host time at which that news arrived. The loop leaves
a batch alone until its arrival time, so a driver that knows the future may write ahead.

A sample of power, one float for each channel, lies in a second, dense ring. A row of the first
stands for it, so that it is timed, binned and released just as an event is.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import kernel, pasted
from spikeloop.core.native import (
    Floats,
    Ints,
    Records,
    floats32_at,
    load_acquire,
    new_doorbell,
    ring_doorbell,
    store_release,
)
from spikeloop.protocol.signals import Crossings

RING_ROWS = 1 << 18
_MAX_POWER_ROWS = 1 << 12
_MAX_POWER_VALUES = 1 << 22

# Words of `Ring.cursor`. The producer's and the consumer's sit on different cache lines.
HEAD = 0  # rows published so far
UNPUBLISHED = 1  # rows in the open batch, less its header
OVERFLOW = 2  # events and samples of power that found no room
DOORBELL = 3  # the address of the semaphore that wakes the loop
TAIL = 8  # rows that the consumer has released
_POWER_AT = 4  # the address of the dense ring
_POWER_ROWS = 5
POWER_CHANNELS = 6
POWER_HEAD = 7  # samples of power written so far
POWER_TAIL = 9  # samples of power that the consumer has released
CURSOR_WORDS = 16

# kind   t_ns          value         channel
# EVENT  device time   count         channel, from 0
# MARK   watermark     arrival time
# CUE    bin's end     device time   flags        (replay: exactly one bin, whatever the clock)
# POWER  device time   its number in the dense ring
EVENT = 0
MARK = 1
CUE = 2
POWER = 3
ROW = np.dtype([("t_ns", "i8"), ("value", "i8"), ("channel", "i4"), ("kind", "i4")])
NO_POWER = np.zeros((0, 0), np.float32)


class Ring(NamedTuple):
    """A ring's memory. `cursor` is `CURSOR_WORDS` int64; its head and tail never wrap."""

    cursor: Ints
    rows: Records  # a power of two of them


def new_ring(dtype: np.dtype[np.void], rows: int) -> Ring:
    ring = Ring(np.zeros(CURSOR_WORDS, np.int64), np.zeros(rows, dtype))
    ring.rows.view(np.uint8).fill(0)  # map the pages now, not on the real-time path
    return ring


def add_power(ring: Ring, channels: int) -> NDArray[np.float32]:
    """Give a ring rows × channels for power, and return them. Its owner must keep them alive."""
    rows = np.full((min(_MAX_POWER_ROWS, _MAX_POWER_VALUES // channels), channels), 0, np.float32)
    ring.cursor[[_POWER_AT, _POWER_ROWS, POWER_CHANNELS]] = rows.ctypes.data, *rows.shape
    return rows


def spare_ring(rows: int = 64) -> Ring:
    """Make a ring that nobody reads. Calling a kernel on it compiles the kernel ahead of need."""
    ring = new_ring(ROW, rows)
    ring.cursor[DOORBELL] = _spare_doorbell().ctypes.data
    return ring


_spare_doorbell = functools.cache(new_doorbell)


@kernel
def room(ring: Ring) -> int:
    """Count the rows that the producer may still write."""
    used = ring.cursor[HEAD] + ring.cursor[UNPUBLISHED] - load_acquire(ring.cursor, TAIL)
    return int(len(ring.rows) - used)


@kernel
def put(ring: Ring, t_ns: int, channel: int, count: int) -> None:
    """Add an event to the open batch. If the ring is full it is counted as overflow."""
    if room(ring) < 2:
        ring.cursor[OVERFLOW] += max(count, 1)
        return
    ring.cursor[UNPUBLISHED] += 1  # row 0 of the batch is kept for its header
    row = ring.rows[(ring.cursor[HEAD] + ring.cursor[UNPUBLISHED]) & (len(ring.rows) - 1)]
    row.t_ns = t_ns
    row.value = count
    row.channel = channel
    row.kind = EVENT


@kernel
def put_power(ring: Ring, t_ns: int, values: Floats) -> None:
    """Add a sample of power that begins at `t_ns` to the open batch. NaN is unknown.

    If there is no room, or not one value for each channel, it is counted as overflow.
    """
    cursor = ring.cursor
    if room(ring) < 2 or not _power_room(cursor) or len(values) != cursor[POWER_CHANNELS]:
        cursor[OVERFLOW] += 1
        return
    stored = power_row(cursor, cursor[POWER_HEAD])
    for channel in range(len(stored)):
        stored[channel] = values[channel]
    cursor[UNPUBLISHED] += 1
    row = ring.rows[(cursor[HEAD] + cursor[UNPUBLISHED]) & (len(ring.rows) - 1)]
    row.t_ns = t_ns
    row.value = cursor[POWER_HEAD]
    row.channel = 0
    row.kind = POWER
    cursor[POWER_HEAD] += 1


@kernel
def _power_room(cursor: Ints) -> int:
    return int(cursor[_POWER_ROWS] - cursor[POWER_HEAD] + load_acquire(cursor, POWER_TAIL))


@pasted
def power_row(cursor: Ints, number: int) -> Floats:
    """Return a view of the sample of power with that number: a float32 for each channel."""
    address = cursor[_POWER_AT] + 4 * cursor[POWER_CHANNELS] * (number % cursor[_POWER_ROWS])
    return floats32_at(address, cursor[POWER_CHANNELS])  # type: ignore[no-any-return]


@kernel
def commit(ring: Ring, watermark_ns: int, arrived_ns: int) -> None:
    """Publish the open batch, which may be empty, and wake the loop."""
    publish(ring, MARK, watermark_ns, arrived_ns, 0)
    ring_doorbell(ring.cursor[DOORBELL])


@kernel
def publish(ring: Ring, kind: int, t_ns: int, value: int, channel: int) -> None:
    """Publish the open batch under this header, without waking the loop."""
    if room(ring) < 1:
        return  # then the batch is empty, and a later watermark says all that this one would
    head = ring.cursor[HEAD]
    row = ring.rows[head & (len(ring.rows) - 1)]
    row.t_ns = t_ns
    row.value = value
    row.channel = channel
    row.kind = kind
    rows = 1 + ring.cursor[UNPUBLISHED]
    ring.cursor[UNPUBLISHED] = 0
    store_release(ring.cursor, HEAD, head + rows)


def make_headers(kind: int, t_ns: Ints, value: Ints, flags: NDArray[np.uint8] | int = 0) -> Records:
    """Make a ROW for each of `t_ns`. `value` is in ns: a MARK's arrival, or a CUE's device time."""
    headers = np.empty(len(t_ns), ROW)
    headers["kind"] = kind
    headers["t_ns"] = t_ns
    headers["value"] = value
    headers["channel"] = flags
    return headers


class Batches(NamedTuple):
    """Batches to write. Batch i is `headers[i]`, the events up to `stops[i]`, and `power[i]`.

    `power` is batches × channels, or else has no rows.
    """

    headers: Records
    stops: Ints
    events: Crossings
    power: NDArray[np.float32] = NO_POWER


@kernel
def write_batches(ring: Ring, batches: Batches, first: int) -> int:
    """Write whole batches from `first` on while they fit, and return the next one's number."""
    (headers, stops, events, power) = batches
    batch = first
    while batch < len(headers):
        start = stops[batch - 1] if batch else 0
        if room(ring) < min(stops[batch] - start + 2, len(ring.rows)):
            break
        if len(power):
            if not _power_room(ring.cursor):
                break
            put_power(ring, headers[batch].t_ns - 1, power[batch])
        for row in range(start, stops[batch]):
            put(ring, events.t_ns[row], events.channel[row], events.counts[row])
        header = headers[batch]
        publish(ring, header.kind, header.t_ns, header.value, header.channel)
        batch += 1
    ring_doorbell(ring.cursor[DOORBELL])
    return batch


def peek(ring: Ring) -> Records:
    """Copy the published rows that are not yet released, for a consumer in Python."""
    first = int(ring.cursor[TAIL])
    rows = len(ring.rows)
    waiting = load_acquire(ring.cursor, HEAD) - first
    before_wrap = ring.rows[first % rows :][:waiting]
    after_wrap = ring.rows[: waiting - len(before_wrap)]
    return np.concatenate([before_wrap, after_wrap], dtype=ring.rows.dtype)


def release(ring: Ring, rows: int) -> None:
    store_release(ring.cursor, TAIL, int(ring.cursor[TAIL]) + rows)
