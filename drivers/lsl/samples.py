"""Turning an LSL sample into events.

A stream of counts keeps time by counting its samples, since stamps taken at the push jitter
across bin edges. Its stamps only place the first sample and reveal gaps.
"""

import math
from typing import NamedTuple

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Floats, Ints, Record, Records
from ..ring import Ring, commit, put
from ..stamps import LATEST_NS, deliver, new_clock, take_spike, take_stamp
from .layout import Layout
from .settings import LslSettings

COUNTERS = (
    "samples",
    "invalid_samples",
    "missing_samples",  # of counts
    "noise_spikes",
    "unselected_spikes",
    "overflows",  # times that the inlet's buffer was found full
)

_JITTER_NS = 100 * MS  # a longer pause between stamps is a gap, however uneven they are
_EXACT_NS = 500
_DRIFT = 1000  # the sample clock may run slow by one part in this many
# Voltages pass for counts now and then, so a stream with many bad samples is not believed at all.
_DOUBT_PER_INVALID, _DOUBT_LIMIT, _MOST_DOUBT = 8, 32, 64

STATE = np.dtype(
    [
        *((name, "i8") for name in COUNTERS),
        *((name, "i8") for name in ("channels", "channel_column", "unit_column", "first_channel")),
        *((name, "i8") for name in ("max_count", "doubt", "exact", "pending")),
        *((name, "i8") for name in ("origin_ns", "slot", "stamp_ns", "offset_ns", "seen_ns")),
        ("step_ns", "f8"),  # 0 for events
        ("period_ns", "f8"),  # as declared, unrounded
    ]
)


class Reader(NamedTuple):
    state: Records  # one STATE
    clock: Records  # one CLOCK, for events
    columns: Ints
    noise_units: Floats


def new_reader(settings: LslSettings, channels: int) -> Reader:
    state = np.zeros(1, STATE)
    state["channels"], state["max_count"] = channels, settings.max_count
    state["channel_column"] = settings.channel_column
    state["first_channel"] = settings.first_channel
    state["unit_column"] = -1 if settings.unit_column is None else settings.unit_column
    columns = np.array(settings.columns or range(channels), np.int64)
    return Reader(state, new_clock(), columns, np.array(settings.noise_units, np.float64))


def begin_stream(reader: Reader, layout: Layout) -> None:
    reader.state["step_ns"] = layout.rate_hz and layout.step_ns
    reader.state["period_ns"] = layout.rate_hz and SECOND / layout.rate_hz
    reader.state["seen_ns"] = 0


@kernel
def take_sample(reader: Reader, ring: Ring, sample: Floats, stamp_s: float, now_ns: int) -> None:
    state = reader.state[0]
    state.samples += 1
    stamp_ns = round(stamp_s * SECOND) if 0 < stamp_s * SECOND < LATEST_NS else 0
    if state.step_ns:
        _take_counts(reader, ring, sample, stamp_ns, now_ns)
    else:
        _take_event(reader, ring, sample, stamp_ns, now_ns)


@kernel
def deliver_samples(reader: Reader, ring: Ring, now_ns: int) -> None:
    state = reader.state[0]
    if not state.step_ns:
        deliver(reader.clock[0], ring, now_ns)
    elif state.pending:  # bad samples move no watermark, so a run of them reads as stale
        commit(ring, state.pending, now_ns)
        state.pending = 0


@kernel
def _take_event(reader: Reader, ring: Ring, sample: Floats, stamp_ns: int, now_ns: int) -> None:
    state, clock = reader.state[0], reader.clock[0]
    number = sample[state.channel_column]
    if not _believe(state, _is_whole(number, 1 << 31)):
        return
    channel = int(number) - state.first_channel
    if not 0 <= channel < state.channels:
        state.unselected_spikes += 1
        take_stamp(clock, ring, stamp_ns, now_ns)
    elif state.unit_column >= 0 and sample[state.unit_column] in reader.noise_units:
        state.noise_spikes += 1
        take_stamp(clock, ring, stamp_ns, now_ns)
    else:
        take_spike(clock, ring, stamp_ns, channel, now_ns)


@kernel
def _take_counts(reader: Reader, ring: Ring, sample: Floats, stamp_ns: int, now_ns: int) -> None:
    state, valid = reader.state[0], True
    _advance(state, stamp_ns, now_ns)
    for column in reader.columns:
        valid &= _is_whole(sample[column], state.max_count)
    if _believe(state, valid):
        start_ns = _edge_ns(state, state.slot - 1)
        for channel in range(len(reader.columns)):
            count = int(sample[reader.columns[channel]])
            if count:
                put(ring, start_ns, channel, count)
        state.pending = _edge_ns(state, state.slot)


@kernel
def _is_whole(value: float, most: int) -> bool:
    return 0 <= value <= most and value == math.floor(value)


@kernel
def _believe(state: Record, valid: bool) -> bool:
    state.doubt = min(max(state.doubt + (-1 if valid else _DOUBT_PER_INVALID), 0), _MOST_DOUBT)
    believed = valid and state.doubt <= _DOUBT_LIMIT
    state.invalid_samples += not believed
    return bool(believed)


@kernel
def _edge_ns(state: Record, slot: int) -> int:
    return int(state.origin_ns + round(slot * state.step_ns))


@kernel
def _advance(state: Record, stamp_ns: int, now_ns: int) -> None:
    """Move `slot` on to the edge at which this sample's interval ends."""
    if state.seen_ns:
        missing = _gap(state, stamp_ns, now_ns)
        state.missing_samples += missing
        state.slot += 1 + missing
        drifted_ns = state.offset_ns + (now_ns - state.seen_ns) // _DRIFT
        state.offset_ns = min(drifted_ns, now_ns - _edge_ns(state, state.slot))
    else:
        # Samples tile this grid, and so do the bins that are a whole number of them.
        grid_ns = round(state.step_ns) if state.step_ns == round(state.step_ns) else SECOND
        first_ns = stamp_ns or now_ns
        state.origin_ns = first_ns - first_ns % grid_ns
        state.slot = round((first_ns - state.origin_ns) / state.step_ns)
        state.offset_ns, state.exact = now_ns - _edge_ns(state, state.slot), True
    state.stamp_ns, state.seen_ns = stamp_ns, now_ns


@kernel
def _gap(state: Record, stamp_ns: int, now_ns: int) -> int:
    """The samples missing before this one. Stamps that are computed show even one."""
    excess_ns = stamp_ns - state.stamp_ns - state.period_ns
    missing = round(excess_ns / state.period_ns)
    was_exact = state.exact
    state.exact = missing >= 0 and abs(excess_ns - missing * state.period_ns) <= _EXACT_NS
    behind_ns = now_ns - state.offset_ns - _edge_ns(state, state.slot + 1)
    evident = (was_exact and state.exact) or excess_ns > _JITTER_NS
    possible = excess_ns <= behind_ns + _JITTER_NS  # otherwise the stamp is wild
    return max(int(missing), 0) if evident and possible else 0
