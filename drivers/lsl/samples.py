"""Turning an LSL sample into events, power or a sample for the front end."""

import math
from typing import NamedTuple

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.limits import SECOND
from spikeloop.core.native import Floats, Ints, Record, Records
from spikeloop.protocol.names import POWER
from ..ring import Ring, commit, put, put_power
from ..stamps import LATEST_NS, deliver, new_clock, take_spike, take_stamp
from ..voltage import intake
from ..voltage.state import NO_FRONT
from . import sample_clock
from .layout import Layout
from .sample_clock import advance, edge_ns, may_follow_gap
from .settings import LslSettings

COUNTERS = (
    "samples",
    "invalid_samples",
    "missing_samples",  # of counts
    "noise_spikes",
    "unselected_spikes",
    "overflows",  # times that the inlet's buffer was found full
)

# Voltages pass for counts now and then, so a stream with many bad samples is not believed at all.
_DOUBT_PER_INVALID, _DOUBT_LIMIT, _MOST_DOUBT = 8, 32, 64

STATE = np.dtype(
    [
        *((name, "i8") for name in COUNTERS if name != "missing_samples"),
        *((name, "i8") for name in ("channels", "channel_column", "unit_column", "first_channel")),
        *((name, "i8") for name in ("max_count", "doubt", "pending", "is_power")),
        ("uv_per_unit", "f8"),
        ("waiting_stamp_ns", "i8"),  # of the sample in `waiting`, if there is one
        *sample_clock.FIELDS,
    ]
)


class Reader(NamedTuple):
    """The kernels' memory. `columns` gives each channel's column in a regular stream."""

    state: Records  # one STATE
    clock: Records  # one CLOCK, for events
    columns: Ints
    noise_units: Floats
    waiting: Floats  # the channels of a sample that may follow a gap
    fronts: Records  # one FRONT if the signal is raw, and otherwise none


def new_reader(settings: LslSettings, channels: int, fronts: Records = NO_FRONT) -> Reader:
    state = np.zeros(1, STATE)
    state["channels"], state["max_count"] = channels, settings.max_count
    state["channel_column"] = settings.channel_column
    state["first_channel"] = settings.first_channel
    state["unit_column"] = -1 if settings.unit_column is None else settings.unit_column
    state["is_power"], state["uv_per_unit"] = settings.signal == POWER, settings.uv_per_unit
    noise_units = np.array(settings.noise_units, np.float64)
    columns = np.array(settings.columns or range(channels), np.int64)
    return Reader(state, new_clock(), columns, noise_units, np.zeros(channels), fronts)


def begin_stream(reader: Reader, layout: Layout) -> None:
    reader.state["step_ns"] = layout.rate_hz and layout.step_ns
    reader.state["period_ns"] = layout.rate_hz and SECOND / layout.rate_hz
    reader.state["seen_ns"], reader.state["waiting_stamp_ns"], reader.state["pace"] = 0, 0, 1


@kernel
def take_sample(reader: Reader, ring: Ring, sample: Floats, stamp_s: float, now_ns: int) -> None:
    """`sample` has a float64 for each column of the stream: counts, power, voltage or one spike.

    Voltage is in units of `uv_per_unit`. `stamp_s` is LSL's stamp, and `now_ns` the host's clock.
    """
    state = reader.state[0]
    state.samples += 1
    stamp_ns = round(stamp_s * SECOND) if 0 < stamp_s * SECOND < LATEST_NS else 0
    if len(reader.fronts):
        _take_voltage(reader, sample, stamp_ns, now_ns)
    elif state.step_ns:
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
def _take_voltage(reader: Reader, sample: Floats, stamp_ns: int, now_ns: int) -> None:
    state, missing, begun = (
        reader.state[0],
        reader.state[0].missing_samples,
        reader.state[0].seen_ns,
    )
    advance(state, stamp_ns, now_ns, False)
    if state.missing_samples > missing or not begun:
        intake.break_off(reader.fronts, round((state.missing_samples - missing) * state.period_ns))
    values, scale = intake.next_sample(reader.fronts), state.uv_per_unit
    for channel in range(len(values)):
        values[channel] = scale * sample[np.uintp(reader.columns[channel])]
    intake.take_sample(reader.fronts, state.origin_ns + round(state.place * state.step_ns), now_ns)


@kernel
def _take_counts(reader: Reader, ring: Ring, sample: Floats, stamp_ns: int, now_ns: int) -> None:
    state = reader.state[0]
    # A sender that was held up catches up at once. One that lost samples goes on at its pace.
    periods = (stamp_ns - state.waiting_stamp_ns) / (state.pace * state.period_ns)
    release_waiting(reader, ring, now_ns, 0.4 < periods < 2)
    for channel in range(len(reader.columns)):
        reader.waiting[channel] = sample[reader.columns[channel]]
    if may_follow_gap(state, stamp_ns):
        state.waiting_stamp_ns = stamp_ns
    else:
        _place(reader, ring, stamp_ns, now_ns, False)


@kernel
def release_waiting(reader: Reader, ring: Ring, now_ns: int, after_gap: bool) -> None:
    state = reader.state[0]
    if state.waiting_stamp_ns:
        _place(reader, ring, state.waiting_stamp_ns, now_ns, after_gap)
        state.waiting_stamp_ns = 0


@kernel
def _place(reader: Reader, ring: Ring, stamp_ns: int, now_ns: int, after_gap: bool) -> None:
    state, whole, known = reader.state[0], True, False
    advance(state, stamp_ns, now_ns, after_gap)
    for value in reader.waiting:
        whole &= _is_whole(value, state.max_count)
        known |= math.isfinite(value)
    if _believe(state, known if state.is_power else whole):
        start_ns = edge_ns(state, -1.0)
        if state.is_power:
            put_power(ring, start_ns, reader.waiting)
        for channel in range(0 if state.is_power else len(reader.waiting)):
            if reader.waiting[channel]:
                put(ring, start_ns, channel, int(reader.waiting[channel]))
        state.pending = edge_ns(state, min(state.pace - 1, 0.0))  # the next may share its slot


@kernel
def _is_whole(value: float, most: int) -> bool:
    return 0 <= value <= most and value == math.floor(value)


@kernel
def _believe(state: Record, valid: bool) -> bool:
    state.doubt = min(max(state.doubt + (-1 if valid else _DOUBT_PER_INVALID), 0), _MOST_DOUBT)
    believed = valid and state.doubt <= _DOUBT_LIMIT
    state.invalid_samples += not believed
    return bool(believed)
