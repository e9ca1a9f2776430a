"""Turning the sources' events into one bin of counts, and of power, at a time.

Events stay in their ring until their bin is open, so order and chunking do not matter and the
width can change at any boundary. Each ends up under exactly one of the `EVENT_FATES`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.limits import MAX_COUNT, MS, OUTLIER_NS, SECOND
from spikeloop.core.native import Floats, Ints, Record, Records, load_acquire, store_release
from spikeloop.drivers.ring import (
    CUE,
    CURSOR_WORDS,
    EVENT,
    HEAD,
    POWER,
    POWER_TAIL,
    ROW,
    TAIL,
    UNPUBLISHED,
    Ring,
    new_ring,
    power_row,
    room,
)
from spikeloop.protocol.messages import LATE, STALE
from .clocks import NEVER, SOURCE, expected_ns, note_spike, observe

EVENT_FATES = (
    "binned",  # in its own bin
    "late",  # in a later bin, because its own had closed
    "expired",  # older than the stale limit: recorded but not decoded
    "wild",  # stamped far beyond its source's clock
    "invalid",  # no such channel, or an impossible count
)
BIN_COUNTERS = ("timed_out_bins", "stale_bins", "skipped_bins", "missed_deadlines")

CLOSED = 0  # what `poll` returns once the bin is complete
LIVE = 0  # a mode: the sources' clocks close the bins
CUED = 1  # a mode: cues close the bins, as fast as they come
CUED_IN_REAL_TIME = 2  # a mode: cues close the bins, at the recorded pace

_OVERSLEPT_NS = MS  # a wake-up later than this is a stall
_CUE_POLL_NS = 100 * MS
_DONE = -1  # the kind of a row that needs no more attention
_SPENT = -2  # the kind of a row of power that needs no more attention

TIMING = np.dtype(
    [
        (name, "i8")
        for name in (
            *("mode", "bin_ns", "stale_ns", "catch_up_ns", "origin_ns", "wake_ns"),
            # Of the open bin. `ready_ns` is the host time at which it could first close.
            *("end_ns", "t_ns", "flags", "ready_ns", "hold_ns", "rows", "has_cue"),
            *EVENT_FATES,
            *BIN_COUNTERS,
        )
    ]
)
CROSSING = np.dtype(
    [("t_ns", "i8"), ("channel", "u2"), ("count", "u2"), ("expired", "?")], align=True
)


class Inlet(NamedTuple):
    channels: int
    grace_ns: int = 0
    wait_ns: int = 3 * MS
    learns: bool = False  # its grace, and closes bins by the host's clock once it has
    has_power: bool = False


class Binner(NamedTuple):
    timing: Records  # one TIMING
    sources: Records  # a SOURCE for each
    cursors: Ints  # sources × CURSOR_WORDS, of their rings
    rows: Records  # sources × ring rows, of ROW
    counts: Floats  # each channel's in the open bin; then, if any source has power, its mean power
    power_sums: Floats  # 2 × channels: of the open bin's finite values, and their number
    log: Ring  # of CROSSING, in session time; the loop publishes it bin by bin


def new_binner(
    inlets: Sequence[Inlet], ring_rows: int, log_rows: int, **timing_fields: int
) -> Binner:
    """Allocate a binner. Both row counts must be powers of two. Keywords set TIMING fields."""
    timing = np.zeros(1, TIMING)
    sources = np.zeros(len(inlets), SOURCE)
    for name, value in timing_fields.items():
        timing[name] = value
    timing["end_ns"] = timing["bin_ns"]
    for name, values in zip(Inlet._fields, zip(*inlets, strict=True), strict=True):
        sources[name] = values
    sources["most_delay_ns"] = sources["grace_ns"] + sources["wait_ns"]
    sources["first_channel"] = np.cumsum(sources["channels"]) - sources["channels"]
    sources["watermark_ns"] = sources["power_ns"] = -NEVER
    channels = sources["channels"].sum()
    power_channels = channels if sources["has_power"].any() else 0
    return Binner(
        timing,
        sources,
        np.zeros((len(inlets), CURSOR_WORDS), np.int64),
        new_ring(ROW, len(inlets) * ring_rows).rows.reshape(len(inlets), ring_rows),
        np.zeros(channels + power_channels),
        np.zeros((2, power_channels)),
        new_ring(CROSSING, log_rows),
    )


@kernel
def poll(binner: Binner, now_ns: int) -> int:
    """Take in what has arrived. Returns CLOSED, or the host time at which to call again."""
    timing = binner.timing[0]
    if timing.mode != LIVE:
        return _poll_cued(binner, now_ns)
    _recover_from_stall(binner, now_ns)
    wake_ns = NEVER
    for index in range(len(binner.sources)):
        wake_ns = min(wake_ns, _read(binner, index, now_ns))
        _collect(binner, index)

    ready_ns = -NEVER
    deadline_ns = -NEVER
    for source in binner.sources:
        if not source.channels:  # only its clock is followed, to place its inputs
            continue
        due_ns = timing.origin_ns + timing.end_ns + source.most_delay_ns
        expected_at_ns = expected_ns(source, timing.end_ns) or NEVER
        if _has_passed(timing, source):
            ready_ns = max(ready_ns, min(source.arrived_ns, due_ns, expected_at_ns))
        elif max(expected_at_ns, timing.hold_ns) <= now_ns:
            ready_ns = max(ready_ns, expected_at_ns, source.arrived_ns)
        else:
            deadline_ns = max(deadline_ns, due_ns)
            wake_ns = min(wake_ns, max(expected_at_ns, timing.hold_ns))
    if deadline_ns > -NEVER:
        if now_ns < max(deadline_ns, timing.hold_ns):
            timing.wake_ns = min(wake_ns, max(deadline_ns, timing.hold_ns))
            return int(timing.wake_ns)
        timing.timed_out_bins += 1
    timing.wake_ns = now_ns
    _close(binner, max(ready_ns, deadline_ns), now_ns)
    return CLOSED


@kernel
def open_next(binner: Binner) -> None:
    """Open the next bin with zero counts. Each channel's power stays until a new sample."""
    timing = binner.timing[0]
    timing.end_ns += timing.bin_ns
    timing.flags = timing.rows = timing.has_cue = 0
    binner.counts[: len(binner.counts) - binner.power_sums.shape[1]] = 0.0
    binner.power_sums[:] = 0.0
    for index in range(len(binner.sources)):
        binner.sources[index].scanned = binner.cursors[index, TAIL]


@kernel
def _has_passed(timing: Record, source: Record) -> bool:
    return bool(source.watermark_ns >= timing.end_ns + source.grace_ns)


@kernel
def _close(binner: Binner, ready_ns: int, now_ns: int) -> None:
    timing = binner.timing[0]
    timing.ready_ns = ready_ns
    reference = binner.sources[0]
    timing.t_ns = timing.end_ns - reference.shift_ns if reference.anchors else 0
    for source in binner.sources:
        source.stale = source.watermark_ns < timing.end_ns - timing.stale_ns
        if source.has_power and source.power_ns < timing.end_ns - timing.bin_ns - timing.stale_ns:
            source.stale = True
        timing.flags |= STALE if source.stale and source.channels else 0
    timing.flags |= LATE if now_ns - ready_ns > timing.bin_ns else 0
    timing.stale_bins += timing.flags & STALE != 0
    timing.missed_deadlines += timing.flags & LATE != 0


@kernel
def _recover_from_stall(binner: Binner, now_ns: int) -> None:
    timing = binner.timing[0]
    allowance_ns = 0
    for source in binner.sources:
        allowance_ns = max(allowance_ns, source.most_delay_ns)
    if now_ns - timing.wake_ns > _OVERSLEPT_NS and timing.wake_ns > timing.hold_ns:
        timing.hold_ns = now_ns + _OVERSLEPT_NS  # the drivers stalled too; let them deliver
    behind_ns = now_ns - timing.origin_ns - timing.end_ns
    if behind_ns > allowance_ns + timing.catch_up_ns:
        skipped = behind_ns // timing.bin_ns
        timing.end_ns += skipped * timing.bin_ns
        timing.skipped_bins += skipped
        timing.flags |= LATE
        for index in range(len(binner.sources)):
            binner.sources[index].scanned = binner.cursors[index, TAIL]


@kernel
def _poll_cued(binner: Binner, now_ns: int) -> int:
    timing = binner.timing[0]
    _read(binner, 0, now_ns)
    if not timing.has_cue:
        return now_ns + _CUE_POLL_NS
    _collect(binner, 0)
    timing.ready_ns = timing.origin_ns + timing.end_ns if timing.mode != CUED else now_ns
    return CLOSED if now_ns >= timing.ready_ns else int(timing.ready_ns)


@kernel
def _read(binner: Binner, index: int, now_ns: int) -> int:
    """Check new batches and move them to session time, up to the one that completes the bin.

    Returns the arrival time of a batch that was written ahead, or NEVER.
    """
    timing = binner.timing[0]
    source = binner.sources[index]
    rows = binner.rows[index]
    head = load_acquire(binner.cursors[index], HEAD)
    while source.read < head:
        row = rows[source.read & (len(rows) - 1)]
        if row.kind == EVENT:
            _admit(timing, source, row)
        elif row.kind == POWER:
            row.kind = _SPENT if _is_outlier(source, row) else POWER
            row.t_ns += source.shift_ns
        elif timing.has_cue or _has_passed(timing, source):
            break
        elif row.kind == CUE:
            timing.end_ns = row.t_ns
            timing.t_ns = row.value
            timing.flags = row.channel
            timing.has_cue = 1
            source.device_ns = row.t_ns
            row.kind = _DONE
        elif row.value > now_ns:
            return int(row.value)
        else:
            observe(timing, binner.sources, index, row.t_ns, row.value)
            row.kind = _DONE
        source.read += 1
    return NEVER


@kernel
def _is_outlier(source: Record, row: Record) -> bool:
    return not source.device_ns - 3600 * SECOND <= row.t_ns <= source.device_ns + OUTLIER_NS


@kernel
def _admit(timing: Record, source: Record, row: Record) -> None:
    if not (0 <= row.channel < source.channels and 0 < row.value <= MAX_COUNT):
        timing.invalid += 1
        row.kind = _DONE
    elif _is_outlier(source, row):
        timing.wild += row.value
        row.kind = _DONE
    else:
        note_spike(source, row.t_ns)
        row.t_ns += source.shift_ns


@kernel
def _collect(binner: Binner, index: int) -> None:
    """Add a source's checked rows to the open bin, log the crossings, and free the rows."""
    timing = binner.timing[0]
    source = binner.sources[index]
    rows = binner.rows[index]
    log = binner.log
    mask = len(rows) - 1
    tail = binner.cursors[index, TAIL]
    start_ns = timing.end_ns - timing.bin_ns
    live = timing.mode == LIVE
    log_room = room(log) if live else 0
    for position in range(source.scanned, source.read):
        row = rows[position & mask]
        if row.kind == EVENT and row.t_ns < timing.end_ns:
            channel = source.first_channel + row.channel
            expired = live and row.t_ns < start_ns - timing.stale_ns
            if expired:
                timing.expired += row.value
            else:
                binner.counts[channel] += row.value
                if row.t_ns < start_ns:
                    timing.late += row.value
                else:
                    timing.binned += row.value
            if log_room:
                entry = log.rows[(log.cursor[HEAD] + log.cursor[UNPUBLISHED]) & (len(log.rows) - 1)]
                entry.t_ns = row.t_ns
                entry.channel = channel
                entry.count = row.value
                entry.expired = expired
                log.cursor[UNPUBLISHED] += 1
                log_room -= 1
            timing.rows += 1
            row.kind = _DONE
        elif row.kind == POWER and row.t_ns < timing.end_ns:
            if row.t_ns >= start_ns - timing.stale_ns:
                _add_power(binner, index, row)
            row.kind = _SPENT
        if row.kind <= _DONE and position == tail:
            tail += 1
            if row.kind == _SPENT:
                store_release(binner.cursors[index], POWER_TAIL, row.value + 1)
    source.scanned = source.read
    store_release(binner.cursors[index], TAIL, tail)


@kernel
def _add_power(binner: Binner, index: int, row: Record) -> None:
    """Update the bin's mean power, exact in float32. A bin with no sample holds the last."""
    source = binner.sources[index]
    values = power_row(binner.cursors[index], row.value)
    source.power_ns = max(source.power_ns, row.t_ns)
    sums = binner.power_sums[0, source.first_channel :]
    n_finite = binner.power_sums[1, source.first_channel :]
    means = binner.counts[binner.power_sums.shape[1] + source.first_channel :]
    for channel in range(len(values)):
        finite = abs(values[channel]) < np.inf
        sums[channel] += values[channel] if finite else 0.0
        n_finite[channel] += 1.0 if finite else 0.0
    for channel in range(len(values)):
        means[channel] = np.float32(sums[channel] / n_finite[channel])
