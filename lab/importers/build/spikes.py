"""Putting spike times on the timeline: in order, and with the time in which none was recorded."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS, MS, SECOND, SMALL_STEP_NS
from spikeloop.core.native import Ints
from spikeloop.core.progress import Progress
from spikeloop.protocol.signals import Crossings
from ...formats.intervals import merged
from ...formats.scratch import EventSorter
from ...options import flag
from ..clocks import LONGEST_SILENCE_NS, NANOSECONDS, plan_repair
from ..contents import NOISE_UNIT, Piece, SortedSpikes, StatedTimes, in_memory
from ..limits import check_duration
from ..plan import Plan, Report, Signal, SpikeTimes
from .timeline import Timeline, zero_for

_SHORTEST_PAUSE_NS = 2 * SECOND
_PAUSE_INTERVALS = 100  # times the usual wait for a spike
_MIN_CHANNELS = 4  # fewer may well fall silent together


def trials_end_to_end(plan: Plan, spikes: SpikeTimes) -> Plan:
    """Move trials that have times of their own onto one clock, with their behaviour."""
    counts = spikes.times.lengths
    assert counts is not None
    values = spikes.times.whole()[:, 0]
    is_spike = ~np.isnan(values)
    trial = np.repeat(np.arange(len(counts)), counts)
    t_ns = spikes.unit.to_ns(np.where(is_spike, values, 0))
    spikes_ns = _split(t_ns[is_spike], np.bincount(trial[is_spike], minlength=len(counts)))
    clocks_ns = {
        role: _split(signal.clock.whole()[:, 0] + plan.behavior.offset_ns, signal.values.lengths)
        for role, signal in plan.behavior.signals.items()
        if signal.clock is not None and signal.values.lengths is not None
    }
    windows_ns = _windows(spikes_ns, list(clocks_ns.values()))
    lengths_ns = np.diff(windows_ns)[:, 0]
    full = np.flatnonzero(lengths_ns)
    is_one_clock = (windows_ns[full[1:], 0] >= windows_ns[full[:-1], 1] - 2 * MS).all()
    starts_ns = windows_ns[:, 0] if is_one_clock else lengths_ns.cumsum() - lengths_ns
    shifts_ns = starts_ns - windows_ns[:, 0]
    signals = {}
    for role, (name, array, clock) in plan.behavior.signals.items():
        if array.lengths is None and (clock is None or not is_one_clock):
            raise InputError(
                f"the spikes' times start again in each trial, but {name} is not split into those "
                f"trials; pass {flag(role)} with another array, or `none`"
            )
        if array.lengths is None:
            assert clock is not None
            signals[role] = Signal(name, array, clock.map(lambda t: t + plan.behavior.offset_ns))
            continue
        own = np.repeat(np.arange(len(array.lengths)), array.lengths)
        own_ns = starts_ns[own]
        if clock is not None:
            own_ns = np.concatenate(clocks_ns[role]) + shifts_ns[own]
        kept = lengths_ns[own] > 0
        signals[role] = Signal(name, in_memory(array.whole()[kept]), in_memory(own_ns[kept]))
    trials = np.column_stack([starts_ns, starts_ns + lengths_ns])[full]
    numbers = full if spikes.trial_numbers is None else spikes.trial_numbers[full]
    stretches = trials[:0] if is_one_clock or plan.continuous else trials
    times = StatedTimes(
        merged(trials), True, stretches=stretches, trials=trials, trial_numbers=numbers
    )
    plan.report.note({"trials": len(full), "empty_trials": len(lengths_ns) - len(full)})
    moved_ns = np.where(is_spike, t_ns + shifts_ns[trial], np.nan)
    return replace(
        plan,
        neural=replace(spikes, times=in_memory(moved_ns), unit=NANOSECONDS),
        behavior=replace(
            plan.behavior, signals=signals, offset_ns=0, jumps=plan.behavior.jumps[:0]
        ),
        times=times,
    )


def _split(values: Piece, lengths: Ints) -> list[Ints]:
    return np.split(values, np.cumsum(lengths)[:-1])


def _windows(spikes_ns: list[Ints], clocks_ns: list[list[Ints]]) -> Ints:
    """Find each trial's start and end, in whole ms: all of its spikes and all of its behaviour."""
    windows = np.zeros((len(spikes_ns), 2), np.int64)
    for trial, t_ns in enumerate(spikes_ns):
        if len(t_ns):
            clocks = (each[trial] for each in clocks_ns if len(each[trial]) > 1)
            spans = [*map(_sampled_span, clocks), (t_ns.min(), t_ns.max() + 1)]
            windows[trial] = np.min(spans) // MS * MS, -(-np.max(spans) // MS) * MS
    starts_ns = windows[windows[:, 1] > windows[:, 0], 0]
    if not clocks_ns and starts_ns.min() >= 0 and np.median(starts_ns) < 100 * MS:
        windows[:, 0] = 0
    return windows


def _sampled_span(t_ns: Ints) -> tuple[int, int]:
    """Return the time that samples stand for. It is from 0 if the first is within a step of it."""
    step_ns = t_ns[-1] - t_ns[-2]
    late_ns = t_ns[0] if 0 < t_ns[0] < 0.9 * step_ns else 0
    return t_ns.min() - late_ns, t_ns[-1] + step_ns - late_ns - 1000


def build_spikes(
    spikes: SpikeTimes | SortedSpikes, stated: StatedTimes, report: Report, progress: Progress
) -> Timeline:
    if isinstance(spikes, SpikeTimes):
        events = _sorted(_crossings(spikes, report, progress), spikes.channels, report)
        stated = replace(stated, epochs=spikes.repair.epochs) if spikes.repair else stated
        return _timeline(events, spikes.channels, stated, report, spikes.bin_ns)
    if not spikes.events.rows:
        return Timeline(spikes.channels, tuple, 0, stated.observed, lambda t_ns: t_ns)
    is_cut = spikes.highest > spikes.channels
    events = _sorted(spikes.events.pieces(), spikes.channels, report) if is_cut else spikes.events
    return _timeline(events, spikes.channels, stated, report, 0)


def _crossings(spikes: SpikeTimes, report: Report, progress: Progress) -> Iterator[Crossings]:
    """Yield the spikes in ns and on channels from 0, in the file's order."""
    done = 0
    for times, numbers, units, counts in spikes.columns():
        kept = ~np.isnan(times)
        t_ns = spikes.unit.to_ns(np.where(kept, times, 0))
        if spikes.repair:
            t_ns, kept = spikes.repair.placed(done, t_ns)
            report.leave_out(wild_times=int((~kept).sum()))
        if spikes.bin_ns:  # to the bin's start, allowing for times saved with few digits
            t_ns = (t_ns + spikes.bin_ns // 100) // spikes.bin_ns * spikes.bin_ns
        report.leave_out(noise_unit=int((units == NOISE_UNIT).sum()))
        channel = np.minimum(numbers.astype(np.int64) - spikes.first_channel, MAX_CHANNELS)
        yield Crossings.of(t_ns, channel, counts).take(kept & (units != NOISE_UNIT) & (counts > 0))
        done += len(times)
        progress("sort", done, len(spikes.times))


def _sorted(pieces: Iterable[Crossings], channels: int, report: Report) -> EventSorter:
    events = EventSorter()
    for piece in pieces:
        is_kept = piece.channel < channels
        events.add(piece.take(is_kept))
        report.leave_out(past_last_channel=int(piece.counts[~is_kept].sum()))
    if not events.rows:
        raise InputError("none of its spikes is on those channels; check --channels")
    return events


def _timeline(
    events: EventSorter, channels: int, stated: StatedTimes, report: Report, resolution_ns: int
) -> Timeline:
    """Find when the file was recording: as it states, or else as its silences show."""
    pause_ns = longest_silence_ns(_usual_interval_ns(events), channels)
    resets_ns = [epoch.start_ns + epoch.shift_ns for epoch in stated.epochs[1:]]
    active = _activity((piece.t_ns for piece in events.pieces()), pause_ns, resets_ns)
    repair = plan_repair(active)
    report.leave_out(wild_times=repair.wild_rows)
    active = active[~repair.wild]
    first_ns = int(active[0, 0])
    last_ns = int(active[-1, 1])
    if not len(stated.observed):
        observed = _whole(active, resolution_ns or MS)
        zero_ns = zero_for(first_ns, resolution_ns or SECOND)
        if not zero_ns and first_ns <= pause_ns and not resolution_ns:
            observed[0, 0] = 0
    elif stated.is_final:
        observed = stated.observed
        zero_ns = zero_for(min(first_ns, int(observed[0, 0])))
    else:
        observed = _confirmed(_whole(stated.observed - np.arange(2), MS), events, active, pause_ns)
        zero_ns = int(observed[0, 0]) // SECOND * SECOND if observed[0, 0] > pause_ns else 0
        _warn_of_silence(active, observed, report)
    end_ns = max(last_ns + 1, int(observed[-1, 1]))
    check_duration(end_ns - zero_ns)
    pauses = 0 if stated.is_final else max(len(observed) - 1 - len(resets_ns), 0)
    report.note({"time_zero_s": zero_ns / SECOND, "pauses": pauses})

    def crossings() -> Iterator[Crossings]:
        for piece in events.pieces():
            if repair.wild_rows:
                piece = piece.take((first_ns <= piece.t_ns) & (piece.t_ns <= last_ns))
            yield piece._replace(t_ns=piece.t_ns - zero_ns)

    return Timeline(
        channels,
        crossings,
        end_ns - zero_ns,
        observed - zero_ns,
        lambda t_ns: t_ns - zero_ns,
        resolution_ns=resolution_ns,
        is_open_ended=not (stated.is_final or resolution_ns),
    )


def longest_silence_ns(interval_ns: float, channels: int) -> int:
    """Return how long all channels may be silent, given the usual wait for a spike on any."""
    if channels < _MIN_CHANNELS:
        return LONGEST_SILENCE_NS
    return int(np.clip(_PAUSE_INTERVALS * interval_ns, _SHORTEST_PAUSE_NS, LONGEST_SILENCE_NS))


def _usual_interval_ns(events: EventSorter) -> float:
    busiest = np.zeros(0, np.int64)
    for piece in events.pieces():
        busiest = max(busiest, piece.t_ns, key=len)
        if len(busiest) > _PAUSE_INTERVALS:
            break
    return float(np.quantile(np.diff(busiest[:4096]), 0.75)) if len(busiest) >= 10 else np.inf


def _activity(pieces: Iterable[Ints], pause_ns: int, edges_ns: Sequence[int] | Ints) -> Ints:
    """List rows of first time, last time and spikes. A pause or an edge ends each."""
    runs = [np.zeros((0, 3), np.int64)]
    for t_ns in filter(len, pieces):
        apart = np.diff(t_ns) > pause_ns
        if len(edges_ns):
            apart |= np.diff(np.searchsorted(edges_ns, t_ns, side="right")) > 0
        firsts = np.append(0, np.flatnonzero(apart) + 1)
        ends = np.append(firsts[1:], len(t_ns))
        runs.append(np.column_stack([t_ns[firsts], t_ns[ends - 1], ends - firsts]))
    starts_ns, ends_ns, spikes = (joined := np.vstack(runs)).T
    if not len(joined):
        return joined
    sides = np.searchsorted(edges_ns, starts_ns, side="right")
    firsts = np.flatnonzero((starts_ns[1:] - ends_ns[:-1] > pause_ns) | (np.diff(sides) > 0)) + 1
    lasts = np.append(firsts, len(joined)) - 1
    firsts = np.append(0, firsts)
    return np.column_stack([starts_ns[firsts], ends_ns[lasts], np.add.reduceat(spikes, firsts)])


def _whole(runs: Ints, step_ns: int) -> Ints:
    """Widen each run to whole steps."""
    return merged((runs[:, :2] // step_ns + np.arange(2)) * step_ns)


def _confirmed(stated: Ints, events: EventSorter, active: Ints, pause_ns: int) -> Ints:
    """Add any time in which there were spikes after all, and drop a tail that has none."""
    edges_ns = stated.ravel()
    first_ns, end_ns = _whole(active, MS)[[0, -1], [0, 1]]
    outside = (
        piece.t_ns[np.searchsorted(edges_ns, piece.t_ns, side="right") % 2 == 0]
        for piece in events.pieces()
    )
    stray = _whole(_activity(outside, pause_ns, edges_ns), MS)
    lasting = np.diff(stray)[:, 0] > SMALL_STEP_NS
    at_an_end = (stray[:, 0] == first_ns) | (stray[:, 1] == end_ns)
    added = np.clip(stray[lasting | at_an_end] + [-SMALL_STEP_NS, SMALL_STEP_NS], first_ns, end_ns)
    observed = merged(np.vstack([stated, added]))
    # A NEV that was cut short leaves the NSx beside it running on.
    return merged(np.minimum(observed, end_ns)) if observed[-1, 1] > end_ns + pause_ns else observed


def _warn_of_silence(active: Ints, observed: Ints, report: Report) -> None:
    silent_ns = np.diff(merged(np.vstack([observed, active[:, :2]]))).sum()
    silent_ns -= np.diff(merged(active[:, :2] + np.array([-SECOND, SECOND]))).sum()
    if silent_ns > _SHORTEST_PAUSE_NS:
        report.warn(
            f"for about {silent_ns / SECOND:.0f} s it says that it was recording, but no channel "
            "fired; that counts as silence, so check `info --plot`"
        )
