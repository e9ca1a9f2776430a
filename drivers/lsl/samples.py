"""Turning an LSL sample into events, power or a sample for the front end.

Samples of counts are placed on a grid of the declared period, since stamps taken at the push jitter
across bin edges. The stamps place the first sample, reveal gaps, and give the true rate. A push is
never early, so that rate is read from the least late stamp in each window. A slow stream then
leaves a slot empty now and then, and a fast one puts two samples in a slot.
"""

import math
from typing import NamedTuple

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.limits import MS, SECOND, SMALL_STEP_NS
from spikeloop.core.native import Floats, Ints, Record, Records
from spikeloop.protocol.names import POWER
from ..ring import Ring, commit, put, put_power
from ..stamps import LATEST_NS, deliver, new_clock, take_spike, take_stamp
from ..voltage.state import NO_FRONT, break_off, next_sample
from ..voltage.state import take_sample as take_raw_sample
from .settings import Layout, LslSettings

_GRID_FIELDS = [
    *((name, "i8") for name in ("origin_ns", "stamp_ns", "offset_ns", "seen_ns", "exact")),
    *((name, "i8") for name in ("window_ns", "windows", "missing_samples")),
    ("step_ns", "f8"),  # of the grid; 0 for events
    ("period_ns", "f8"),  # as declared, unrounded
    ("pace", "f8"),  # the true period over the declared one
    ("place", "f8"),  # the last sample's end, in steps from the origin
    ("counted", "f8"),  # samples so far, with the missing ones
    ("usual_lag_ns", "f8"),  # of a prompt stamp behind its place
    # Stamp, count and lag of the least late sample: in this window, and in two long before.
    *((name, "f8", (3,)) for name in ("best", "old", "older")),
]

_MIN_GAP_NS = 20 * MS  # a longer pause is a gap, unless the stream catches up afterwards
_EXACT_NS = 500  # a computed stamp is this near to a whole number of periods after the last
# Between the chunks of a finer stream, jitter often happens to be a whole number of periods.
_FINE_NS = 200_000  # a shorter period makes a stream fine
_LONG_EXACT_NS = 250 * MS  # how long a fine stream's stamps must be exact to count as computed
_DRIFT = 1000  # the sample clock may run slow by one part in this many
_WINDOW_NS = 110 * MS  # each window gives one least late stamp
_BASELINE_NS = 2 * SECOND  # the rate is measured over one to two of these
_MAX_RATE_ERROR = 0.003  # a rate that is off by a larger fraction is no crystal's error
_MAX_JITTER_NS = 8 * MS  # stamps that stray further from the declared rate are not just jitter
_MAX_PACE = 10.0  # the true period over the declared one
_MIN_PACE = 0.1
_STAMP, _COUNT, _LAG = range(3)

COUNTERS = (
    "samples",
    "invalid_samples",
    "missing_samples",  # of counts
    "noise_spikes",
    "unselected_spikes",
    "overflows",  # times that the inlet's buffer was found full
)

# Voltages pass for counts now and then, so a stream with many bad samples is not believed at all.
_INVALID_PENALTY = 8  # added to `doubt` by an invalid sample; a valid one takes off 1
_PENALTY_THRESHOLD = 32  # while `doubt` is above this, valid samples are refused too
_MAX_PENALTY = 64

STATE = np.dtype(
    [
        *((name, "i8") for name in COUNTERS if name != "missing_samples"),
        *((name, "i8") for name in ("channels", "channel_column", "unit_column", "first_channel")),
        *((name, "i8") for name in ("max_count", "doubt", "pending", "is_power")),
        ("uv_per_unit", "f8"),
        ("waiting_stamp_ns", "i8"),  # of the sample in `waiting`, if there is one
        *_GRID_FIELDS,
    ]
)


@kernel
def edge_ns(state: Record, steps_ahead: float) -> int:
    """Return the end of the last sample's slot, or of the slot this many steps on."""
    return int(state.origin_ns + round(math.floor(state.place + steps_ahead + 0.5) * state.step_ns))


@kernel
def pause_ns(state: Record, stamp_ns: int) -> float:
    """Return how much later this stamp is than expected from the last one."""
    return float(stamp_ns - state.stamp_ns - state.pace * state.period_ns)


@kernel
def may_follow_gap(state: Record, stamp_ns: int) -> bool:
    """Whether a gap may precede this stamp. Only the next sample tells that from a late sender."""
    paused = max(_MIN_GAP_NS, 1.5 * state.period_ns) < pause_ns(state, stamp_ns) <= SMALL_STEP_NS
    return bool(state.seen_ns and paused and not (state.exact and _is_exact(state, stamp_ns)))


@kernel
def advance(state: Record, stamp_ns: int, now_ns: int, after_gap: bool) -> None:
    """Move `place` on to where this sample's interval ends."""
    if state.seen_ns:
        missing = _count_missing(state, stamp_ns, now_ns, after_gap)
        state.missing_samples += missing
        state.counted += 1 + missing
        state.place += (1 + missing) * state.pace
        step_ns = stamp_ns - state.stamp_ns
        # Stamps on either side of a leap tell nothing of the rate.
        if missing or abs(step_ns) > SMALL_STEP_NS + state.period_ns:
            state.window_ns = state.windows = 0
        if -MS <= step_ns <= SMALL_STEP_NS + state.period_ns:
            _follow_rate(state, stamp_ns)
        drifted_ns = state.offset_ns + (now_ns - state.seen_ns) // _DRIFT
        state.offset_ns = min(drifted_ns, now_ns - edge_ns(state, 0.0))
    else:
        # Samples tile this grid, and so do the bins that are a whole number of them.
        grid_ns = round(state.step_ns) if state.step_ns == round(state.step_ns) else SECOND
        first_ns = stamp_ns or now_ns
        state.origin_ns = first_ns - first_ns % grid_ns
        state.place = round((first_ns - state.origin_ns) / state.step_ns)
        state.offset_ns = now_ns - edge_ns(state, 0.0)
        state.exact = True
        state.window_ns = state.windows = 0
    state.stamp_ns = stamp_ns
    state.seen_ns = now_ns


@kernel
def _is_exact(state: Record, stamp_ns: int) -> bool:
    """Whether the stamp looks computed: a whole number of periods after the last."""
    periods = (stamp_ns - state.stamp_ns) / state.period_ns
    return bool(periods > 0.5 and abs(periods - round(periods)) * state.period_ns <= _EXACT_NS)


@kernel
def _count_missing(state: Record, stamp_ns: int, now_ns: int, after_gap: bool) -> int:
    """Count the samples missing before this one. Stamps that are computed show even one."""
    excess_ns = pause_ns(state, stamp_ns)
    was_exact = state.exact
    state.exact = was_exact + 1 if _is_exact(state, stamp_ns) else 0
    if state.period_ns < _FINE_NS:
        was_exact = was_exact * state.period_ns >= _LONG_EXACT_NS
    behind_ns = now_ns - state.offset_ns - edge_ns(state, state.pace)
    evident = after_gap or (was_exact > 0 and state.exact > 0) or excess_ns > SMALL_STEP_NS
    possible = excess_ns <= behind_ns + SMALL_STEP_NS  # otherwise the stamp is an outlier
    return max(round(excess_ns / state.pace / state.period_ns), 0) if evident and possible else 0


@kernel
def _follow_rate(state: Record, stamp_ns: int) -> None:
    best = state.best
    since_ns = stamp_ns - state.origin_ns
    lag_ns = since_ns - state.place * state.step_ns
    if not state.window_ns or lag_ns < best[_LAG]:
        best[_STAMP] = since_ns
        best[_COUNT] = state.counted
        best[_LAG] = lag_ns
    state.window_ns = state.window_ns or stamp_ns
    if 0 <= stamp_ns - state.window_ns < _WINDOW_NS:
        return
    state.window_ns = 0
    state.windows += 1
    if state.windows == 1:
        state.usual_lag_ns = best[_LAG]
    else:
        _set_pace(state)
    if state.windows == 1 or best[_STAMP] - state.old[_STAMP] > _BASELINE_NS:
        for i in range(3):
            state.older[i] = best[i] if state.windows == 1 else state.old[i]
            state.old[i] = best[i]


@kernel
def _set_pace(state: Record) -> None:
    best = state.best
    declared_ns = (best[_COUNT] - state.older[_COUNT]) * state.period_ns
    true_ns = best[_STAMP] - state.older[_STAMP]
    if true_ns < _WINDOW_NS / 2:
        return
    rate_is_off = abs(true_ns - declared_ns) > max(_MAX_RATE_ERROR * declared_ns, _MAX_JITTER_NS)
    state.pace = min(max(true_ns / declared_ns, _MIN_PACE), _MAX_PACE) if rate_is_off else 1.0
    due_ns = best[_STAMP] + (state.counted - best[_COUNT]) * state.pace * state.period_ns
    error_ns = due_ns - state.place * state.step_ns - state.usual_lag_ns
    if rate_is_off and error_ns > -_MIN_GAP_NS:
        state.place += max(error_ns / state.step_ns, -state.pace / 2)
    else:  # drift is for the daemon to follow, and time that was gained cannot be given back
        state.usual_lag_ns += error_ns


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
    state["channels"] = channels
    state["max_count"] = settings.max_count
    state["channel_column"] = settings.channel_column
    state["first_channel"] = settings.first_channel
    state["unit_column"] = -1 if settings.unit_column is None else settings.unit_column
    state["is_power"] = settings.signal == POWER
    state["uv_per_unit"] = settings.uv_per_unit
    noise_units = np.array(settings.noise_units, np.float64)
    columns = np.array(settings.columns or range(channels), np.int64)
    return Reader(state, new_clock(), columns, noise_units, np.zeros(channels), fronts)


def begin_stream(reader: Reader, layout: Layout) -> None:
    reader.state["step_ns"] = layout.rate_hz and layout.step_ns
    reader.state["period_ns"] = layout.rate_hz and SECOND / layout.rate_hz
    reader.state["seen_ns"] = 0
    reader.state["waiting_stamp_ns"] = 0
    reader.state["pace"] = 1


@kernel
def take_sample(reader: Reader, ring: Ring, sample: Floats, stamp_s: float, now_ns: int) -> None:
    """Take a sample: a float64 for each column of the stream's counts, power, voltage or spike.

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
    state = reader.state[0]
    clock = reader.clock[0]
    number = sample[state.channel_column]
    if not _accept(state, _is_whole(number, 1 << 31)):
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
    state = reader.state[0]
    missing = reader.state[0].missing_samples
    begun = reader.state[0].seen_ns
    advance(state, stamp_ns, now_ns, False)
    if state.missing_samples > missing or not begun:
        break_off(reader.fronts, round((state.missing_samples - missing) * state.period_ns))
    values = next_sample(reader.fronts)
    scale = state.uv_per_unit
    for channel in range(len(values)):
        values[channel] = scale * sample[np.uintp(reader.columns[channel])]
    take_raw_sample(reader.fronts, state.origin_ns + round(state.place * state.step_ns), now_ns)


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
        _place_waiting(reader, ring, stamp_ns, now_ns, False)


@kernel
def release_waiting(reader: Reader, ring: Ring, now_ns: int, after_gap: bool) -> None:
    """Place the sample that was kept back because it might follow a gap, if there is one."""
    state = reader.state[0]
    if state.waiting_stamp_ns:
        _place_waiting(reader, ring, state.waiting_stamp_ns, now_ns, after_gap)
        state.waiting_stamp_ns = 0


@kernel
def _place_waiting(reader: Reader, ring: Ring, stamp_ns: int, now_ns: int, after_gap: bool) -> None:
    state = reader.state[0]
    all_whole = True
    any_finite = False
    advance(state, stamp_ns, now_ns, after_gap)
    for value in reader.waiting:
        all_whole &= _is_whole(value, state.max_count)
        any_finite |= math.isfinite(value)
    if _accept(state, any_finite if state.is_power else all_whole):
        start_ns = edge_ns(state, -1.0)
        if state.is_power:
            put_power(ring, start_ns, reader.waiting)
        for channel in range(0 if state.is_power else len(reader.waiting)):
            if reader.waiting[channel]:
                put(ring, start_ns, channel, int(reader.waiting[channel]))
        state.pending = edge_ns(state, min(state.pace - 1, 0.0))  # the next may share its slot


@kernel
def _is_whole(value: float, max_value: int) -> bool:
    return 0 <= value <= max_value and value == math.floor(value)


@kernel
def _accept(state: Record, valid: bool) -> bool:
    """Whether to use a sample: it must be valid, and not come among many invalid ones."""
    state.doubt = min(max(state.doubt + (-1 if valid else _INVALID_PENALTY), 0), _MAX_PENALTY)
    accepted = valid and state.doubt <= _PENALTY_THRESHOLD
    state.invalid_samples += not accepted
    return bool(accepted)
