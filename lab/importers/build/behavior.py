"""Putting the behaviour on the neural data's timeline, and the breaks between its trials."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND
from spikeloop.protocol.recording import Samples
from ...options import flag
from ..clocks import repair_of
from ..contents import Array, Piece, SignalSource, changes, part_numbers
from ..plan import Bins, Plan, Report, Signal
from .timeline import Timeline, fixed_signal

_SET_ASIDE = -1  # as a time; what lies before zero is left out
_SAME_MOMENT_NS = 50 * MS  # for a jump and a break, where there are no bins
LONGEST_TAIL_NS = 2 * SECOND  # of behaviour after the last spike, during which it still recorded


def build_behavior(plan: Plan, timeline: Timeline) -> list[SignalSource]:
    """Make the signals. This adds breaks to the timeline, and may move its end."""
    behavior = plan.behavior
    times = {
        role: _times(role, signal, behavior.offset_ns, timeline, plan.report)
        for role, signal in behavior.signals.items()
    }
    signals = [_source(role, times[role], behavior.signals[role].values) for role in times]
    first_rows = np.zeros(0, np.int64)  # of the trials, among the bins
    if "trial" not in times:
        signals += _trial_signal(plan, timeline)
        if behavior.trial_starts and behavior.trial_starts.are_bins:
            first_rows = behavior.trial_starts.starts
    elif times["trial"] is timeline.bin_middles:
        first_rows = changes(behavior.signals["trial"].values)
    if isinstance(plan.neural, Bins) and (lengths := plan.neural.values.lengths) is not None:
        starts = np.append(np.cumsum(lengths) - lengths, first_rows)  # each part may be a block
        plan.report.note({"trials": len(np.unique(starts[starts < lengths.sum()]))})
    runs_on = not isinstance(plan.neural, Bins) or plan.neural.runs_on
    if timeline.bin_starts and not (runs_on or plan.continuous):
        timeline.add_breaks(timeline.bin_starts(first_rows))
    if len(behavior.jumps):
        is_learned = not (runs_on and "velocity" in times)  # otherwise no fit sees the jump
        _break_at_jumps(plan, times["position"], is_learned, timeline)
    return signals


def _times(role: str, signal: Signal, offset_ns: int, timeline: Timeline, report: Report) -> Array:
    """Give each sample its time on the timeline."""
    middles = timeline.bin_middles
    is_per_bin = middles is not None and len(middles) == len(signal.values)
    if signal.clock is not None:
        times = signal.clock.map(lambda t_ns: timeline.place(t_ns + offset_ns))
    else:
        assert middles is not None
        if not offset_ns:
            return middles
        times = middles.map(lambda t_ns: t_ns + offset_ns)
    times, first_ns, last_ns = _in_order(role, signal.name, times, report)
    if last_ns < 0 or first_ns >= timeline.end_ns:
        raise InputError(
            f"{signal.name} runs from {first_ns / SECOND:g} to {last_ns / SECOND:g} s but the "
            f"spikes from 0 to {timeline.end_ns / SECOND:g} s; align them with "
            f"--behavior-offset-s, or pass {flag(role)} none"
        )
    if timeline.is_open_ended and 0 <= last_ns - timeline.end_ns < LONGEST_TAIL_NS:
        timeline.end_ns = timeline.observed[-1, 1] = (last_ns // MS + 1) * MS
    timeline.spans_ns[role] = first_ns, last_ns
    report.note({f"{role}_cut_s": (max(-first_ns, 0) + max(last_ns - timeline.end_ns, 0)) / SECOND})
    stamps_bins = first_ns == 0 and abs(timeline.end_ns - timeline.resolution_ns - last_ns) < 1000
    is_label = is_per_bin and stamps_bins and not signal.values.is_live
    return middles if middles and is_label else times


def _in_order(role: str, name: str, times: Array, report: Report) -> tuple[Array, int, int]:
    """Set aside samples whose time is wild or steps back, and find the first and last time."""
    repair = repair_of(times.pieces())
    if repair.resets:
        raise InputError(
            f"the time of {name} goes back at sample {repair.first_rows[repair.epoch > 0][0] + 1}; "
            "sort the samples by time, on one clock for the whole recording"
        )

    def read(_: int) -> Iterator[Piece]:
        lowest = np.iinfo(np.int64).min
        latest_ns = np.array([lowest])
        for first, piece in times.numbered():
            t_ns, is_sound = repair.placed(first, piece[:, 0])
            sound_ns = np.append(latest_ns[-1], np.where(is_sound, t_ns, lowest))
            latest_ns = np.maximum.accumulate(sound_ns)
            yield np.where(is_sound & (t_ns >= latest_ns[:-1]), t_ns, _SET_ASIDE)[:, None]

    kept = replace(times, read=read)
    count = sum(int((a != b).sum()) for a, b in zip(kept.pieces(), times.pieces(), strict=True))
    report.note({f"{role}_samples_set_aside": count})
    return kept if count else times, *repair.epochs[0][:2]


def _source(role: str, times: Array, values: Array) -> SignalSource:
    def pieces() -> Iterator[Samples]:
        for t_ns, piece in zip(times.pieces(), values.pieces(), strict=True):
            finite = np.where(np.isfinite(piece), piece.astype(np.float64), np.nan)
            yield Samples(role, t_ns[:, 0], finite).take(t_ns[:, 0] >= 0)

    return pieces


def _trial_signal(plan: Plan, timeline: Timeline) -> list[SignalSource]:
    """Number the trials from their starts, from the parts that were joined, or from a table."""
    if plan.behavior.trial_starts:
        starts, are_bins = plan.behavior.trial_starts
        place = timeline.bin_starts if timeline.bin_starts and are_bins else timeline.place
        return [fixed_signal("trial", place(starts), np.arange(len(starts)))]
    lengths = plan.neural.values.lengths if isinstance(plan.neural, Bins) else None
    if timeline.bin_middles and lengths is not None:
        return [_source("trial", timeline.bin_middles, part_numbers(lengths))]
    if not len(trials := plan.times.trials):
        return []
    plan.report.note({"trial": f"{len(trials)} trials"})
    order = np.argsort(trials[:, 0], kind="stable")
    starts_ns, ends_ns = np.maximum(timeline.place(trials[order]), 0).T
    # From a trial's end, the number is unknown unless another has begun.
    ends_ns = ends_ns[ends_ns + 1000 < np.append(starts_ns[1:], timeline.end_ns)]
    values = np.append(plan.times.trial_numbers[order], np.full(len(ends_ns), np.nan))
    return [fixed_signal("trial", np.append(starts_ns, ends_ns), values)]


def _break_at_jumps(plan: Plan, times: Array, is_learned: bool, timeline: Timeline) -> None:
    """Count the jumps that are at no break, and break there if a fit would learn them."""
    rows = plan.behavior.jumps
    parts = (
        p[rows[(first <= rows) & (rows < first + len(p))] - first, 0]
        for first, p in times.numbered()
    )
    t_ns = np.concatenate(list(parts))
    t_ns = t_ns[t_ns > 0] - (timeline.resolution_ns // 2 if times is timeline.bin_middles else 0)
    known_ns = np.union1d(timeline.breaks_ns, timeline.observed[:, 0])
    if not len(known_ns):
        return
    before_ns = known_ns[np.maximum(np.searchsorted(known_ns, t_ns, side="right") - 1, 0)]
    t_ns = t_ns[t_ns - before_ns > (timeline.resolution_ns // 2 or _SAME_MOMENT_NS)]
    plan.report.note({"position_jumps": len(t_ns)})
    if len(t_ns) and is_learned:
        timeline.add_breaks(t_ns)
        labels = repr(plan.behavior.jump_labels) if plan.behavior.jump_labels else "NAME"
        plan.report.warn(
            f"the position jumps {len(t_ns)} time{'s' if len(t_ns) > 1 else ''}, and each jump is "
            f"taken for a trial's edge; name the trials with --trial {labels}, or pass "
            "--continuous if the jumps are movement"
        )
