"""The time of each sample of a behaviour, on the spikes' timeline."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import SECOND
from ...options import ImportOptions, flag
from .arrays import Array, Piece, computed
from .clocks import MICROSECONDS, MILLISECONDS, SECONDS, UNIT_CHOICES, TimeUnit, in_ns, stated_unit
from .contents import Contents
from .guessing import clocks_by_content
from .hints import Missing
from .stamps import verdict_on
from .timeline import Spikes

_SET_ASIDE = -1  # as a time; what lies before zero is left out


def sample_times(
    contents: Contents,
    role: str,
    name: str,
    values: Array,
    spikes: Spikes,
    hints: ImportOptions,
    read_as: dict[str, Any],
) -> Array:
    """Samples × 1: the time of each row of `values`, in ns on the timeline."""
    bins = spikes.bin_centers
    bins = bins if bins is not None and len(bins) == len(values) else None
    stated = hints.behavior_time or hints.behavior_hz or hints.behavior_offset_s
    if bins is not None and values.clock is None and not (stated or hints.behavior):
        return bins
    clock = values.clock
    if hints.behavior_hz:
        step_ns = SECOND / hints.behavior_hz
        start_ns = clock.head()[0, 0] if clock is not None else 0
        clock = computed(len(values), lambda row: start_ns + np.rint(row * step_ns).astype(int))
    elif clock is None or hints.behavior_time:
        clock = _named_clock(contents, name, len(values), spikes, hints, read_as)
    offset_ns = round(hints.behavior_offset_s * SECOND)
    if clock is not None:
        times = clock.map(lambda t_ns: spikes.place(t_ns + offset_ns))
    elif bins is None:
        needed = "" if spikes.bin_centers is None else f" for {len(spikes.bin_centers)} bins"
        raise Missing(
            f"{name} has {len(values)} samples{needed} and no times; pass --behavior-time or "
            f"--behavior-hz, or {flag(role)} with another array or `none`",
            behavior_hz=float(f"{np.clip(len(values) * SECOND / spikes.end_ns, 0.01, 1e6):.3g}"),
        )
    elif offset_ns:
        times = bins.map(lambda t_ns: t_ns + offset_ns)
    else:
        return bins
    times, first_ns, last_ns = _in_order(role, name, times, read_as)
    if last_ns < 0 or first_ns >= spikes.end_ns:
        raise Missing(
            f"{name} runs from {first_ns / SECOND:g} to {last_ns / SECOND:g} s but the spikes from "
            f"0 to {spikes.end_ns / SECOND:g} s; align them with --behavior-offset-s, or pass "
            f"{flag(role)} none",
            behavior_offset_s=round(hints.behavior_offset_s - first_ns / SECOND, 3),
        )
    spikes.reach(int(last_ns))
    spikes.spans_ns = spikes.spans_ns | {role: (first_ns, last_ns)}
    if outside_ns := max(-first_ns, 0) + max(last_ns - spikes.end_ns, 0):
        read_as[f"{role}_cut_s"] = outside_ns / SECOND
    stamps_bins = first_ns == 0 and abs(spikes.end_ns - spikes.resolution_ns - last_ns) < 1000
    return bins if bins is not None and stamps_bins and not values.is_live else times


def _named_clock(
    contents: Contents,
    name: str,
    rows: int,
    spikes: Spikes,
    hints: ImportOptions,
    read_as: dict[str, Any],
) -> Array | None:
    found = [hints.behavior_time] if hints.behavior_time else contents.named_like("time")
    if not hints.behavior_time:
        arrays = contents.arrays
        found = [other for other in found if other in arrays and arrays[other].size == rows]
        parent = name.split(",")[0].rpartition(".")[0]
        found = [other for other in found if other.rpartition(".")[0] == parent] or found
    if len(found) > 1:
        raise Missing(
            f"several arrays could be the time of {name}; "
            f"pass --behavior-time with one of: {contents.listing(found)}",
            behavior_time=found[0],
        )
    if not found and (spikes.bin_centers is None or len(spikes.bin_centers) != rows):
        found = clocks_by_content(contents, rows)[:1]
    if not found:
        return None
    times = contents.vector(found[0], "behavior_time")
    if len(times) != rows:
        raise InputError(f"{found[0]} and {name} differ in length; check --behavior-time")
    unit = stated_unit(contents.resolve(found[0]) or found[0], hints.behavior_time_unit)
    if unit is None and not hints.behavior and found[0] == spikes.read_as.get("spike_times"):
        unit = spikes.time_unit
    unit = unit or matching_unit(found[0], times, spikes)
    read_as |= {"behavior_time": found[0], "behavior_time_unit": unit.name}
    return in_ns(found[0], times, unit)


def matching_unit(name: str, times: Array, spikes: Spikes) -> TimeUnit:
    """The one unit in which `times`, samples × 1, last about as long as the spikes."""
    ends = [
        piece[np.isfinite(piece)][[0, -1]] for piece in times.pieces() if np.isfinite(piece).any()
    ]
    first, last = (float(ends[0][0]), float(ends[-1][1])) if ends else (0.0, 0.0)
    fitting = [
        unit
        for unit in {SECONDS, MILLISECONDS, MICROSECONDS, spikes.time_unit}
        if 0.5 <= (last - first) * float(unit.ns) / max(spikes.end_ns, 1) <= 2
    ]
    if len(fitting) != 1:
        raise Missing(
            f"{name} runs from {first:g} to {last:g} in no stated unit, beside "
            f"{spikes.end_ns / SECOND:g} s of spikes; pass --behavior-time-unit with "
            f"{UNIT_CHOICES}",
            behavior_time_unit="s" if last - first < 20 * spikes.end_ns / SECOND else "ms",
        )
    return fitting[0]


def _in_order(
    role: str, name: str, times: Array, read_as: dict[str, Any]
) -> tuple[Array, int, int]:
    """Without samples whose time is wild or steps back a little; and the first and last time."""
    verdict = verdict_on(times)
    if verdict.resets:
        row = verdict.first_rows[verdict.epoch > 0][0]
        raise InputError(
            f"the time of {name} goes back at sample {row + 1}; "
            "sort the samples by time, on one clock for the whole recording"
        )

    def pieces() -> Iterator[tuple[Piece, Piece]]:
        latest_ns = np.array([lowest := np.iinfo(np.int64).min])
        for first, piece in times.numbered():
            t_ns, sound = verdict.placed(first, piece[:, 0])
            latest_ns = np.maximum.accumulate(
                np.append(latest_ns[-1], np.where(sound, t_ns, lowest))
            )
            yield piece, sound & (t_ns >= latest_ns[:-1])

    if count := sum(int((~kept).sum()) for _, kept in pieces()):
        read_as[f"{role}_samples_set_aside"] = count
        return replace(times, read=lambda _: _kept(pieces())), *verdict.epochs[0][:2]
    return times, *verdict.epochs[0][:2]


def _kept(pieces: Iterator[tuple[Piece, Piece]]) -> Iterator[Piece]:
    return (np.where(kept[:, None], t_ns, _SET_ASIDE) for t_ns, kept in pieces)
