"""Finding the behaviour in a file and putting it on the spikes' timeline."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import FIRST_DIMS, MAX_DIMS, SECOND
from spikeloop.protocol.dimensions import parse_names
from spikeloop.protocol.recording import Samples
from .arrays import Array, computed
from .binned import changes
from .clocks import (
    MICROSECONDS,
    MILLISECONDS,
    SECONDS,
    UNIT_CHOICES,
    TimeUnit,
    ordered_range,
    stated_unit,
)
from .contents import KINEMATICS, Contents, unit_in
from .hints import Hints, flag
from .lengths import length_in, scale_to
from .timeline import Signal, Spikes, fixed_signal


@dataclass
class Behavior:
    signals: list[Signal] = field(default_factory=list)
    read_as: dict[str, Any] = field(default_factory=dict)
    units: str = ""
    dim_names: list[str] = field(default_factory=list)


def read_behavior(contents: Contents, spikes: Spikes, hints: Hints) -> Behavior:
    """Also adds the joins between trials to `spikes`."""
    behavior, widths = Behavior(), {}
    for role in (*KINEMATICS, "trial"):
        name = contents.choose(role, getattr(hints, role))
        if name is None:
            continue
        values = _oriented(contents, role, name, spikes)
        behavior.read_as[role] = name
        times = _times(contents, role, name, values, spikes, hints, behavior.read_as)
        if role in KINEMATICS:
            widths[name] = values.shape[1]
            values = _in_common_unit(behavior, role, name, values)
        elif times is spikes.bin_centers:
            _break_at(spikes, changes(values), hints)
        behavior.signals.append(_signal(role, times, values))
    if len(set(widths.values())) > 1:
        shapes = ", ".join(f"{name} ({width})" for name, width in widths.items())
        raise InputError(
            f"{shapes} differ in dimensions; pick columns as in NAME[0:2], or pass `none` for one"
        )
    behavior.dim_names = _dim_names(contents, widths, hints)
    _add_click(contents, spikes, hints, behavior)
    if "trial" not in behavior.read_as and (hints.trial != "none" or hints.trial_starts):
        _add_trial_starts(contents, spikes, hints, behavior)
    behavior.units = hints.units or contents.texts.get("units") or behavior.units
    return behavior


def _dim_names(contents: Contents, widths: dict[str, int], hints: Hints) -> list[str]:
    """Those given or stored, or else, beyond three, those of the columns that were joined."""
    dims = max(widths.values(), default=0)
    if hints.dim_names:
        return parse_names(hints.dim_names, dims)
    stored = contents.words.get("dim_names") or contents.texts.get("dim_names")
    joined = (contents.words.get(name, name) for name in widths if dims > FIRST_DIMS)
    for names in filter(None, (stored, *joined)):
        with suppress(InputError):  # as when only some of the columns were picked
            return parse_names(names, dims)
    return []


def _add_click(contents: Contents, spikes: Spikes, hints: Hints, behavior: Behavior) -> None:
    """An array that merely has the name must not keep a file from opening."""
    read_as = dict(behavior.read_as)
    try:
        if (name := contents.choose("click", hints.click)) is None:
            return
        values = _oriented(contents, "click", name, spikes)
        if not all(np.isin(piece[np.isfinite(piece)], (0, 1)).all() for piece in values.pieces()):
            raise InputError(
                f"{name} is not 0 or 1 in each sample; pass --click with another array"
            )
        times = _times(contents, "click", name, values, spikes, hints, read_as)
    except InputError as error:
        if hints.click:
            raise
        behavior.read_as["click_skipped"] = str(error)
        return
    behavior.read_as |= {**read_as, "click": name}
    behavior.signals.append(_signal("click", times, values))


def _oriented(contents: Contents, role: str, name: str, spikes: Spikes) -> Array:
    stored, most = contents.matrix(name, role), MAX_DIMS if role in KINEMATICS else 1
    per_bin = spikes.bin_centers is not None and len(stored) == len(spikes.bin_centers)
    values = stored.along(0) if per_bin and stored.shape[1] <= most else stored.lengthwise()
    if not values.size or values.shape[1] > most:
        raise InputError(
            f"{name} is {len(values)} samples × {values.shape[1]}, but the {role} has at most "
            f"{most} columns; pass {flag(role)} with some, such as '{name}[0:{min(2, most)}]', "
            "with another array, or `none`"
        )
    return values


def _times(
    contents: Contents,
    role: str,
    name: str,
    values: Array,
    spikes: Spikes,
    hints: Hints,
    read_as: dict[str, Any],
) -> Array:
    """The time of each sample on the timeline."""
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
    if clock is None:
        if bins is not None and not stated:
            return bins
        needed = "" if spikes.bin_centers is None else f" for {len(spikes.bin_centers)} bins"
        raise InputError(
            f"{name} has {len(values)} samples{needed} and no times; pass --behavior-time or "
            f"--behavior-hz, or {flag(role)} with another array or `none`"
        )
    offset_ns = round(hints.behavior_offset_s * SECOND)
    times = clock.map(lambda t_ns: spikes.place(t_ns + offset_ns))
    first_ns, last_ns = ordered_range(f"the time of {name}", times)
    if last_ns < 0 or first_ns >= spikes.end_ns:
        raise InputError(
            f"{name} runs from {first_ns / SECOND:g} to {last_ns / SECOND:g} s but the spikes from "
            f"0 to {spikes.end_ns / SECOND:g} s; align them with --behavior-offset-s, or pass "
            f"{flag(role)} none"
        )
    spikes.reach(int(last_ns))
    if outside_ns := max(-first_ns, 0) + max(last_ns - spikes.end_ns, 0):
        read_as[f"{role}_cut_s"] = outside_ns / SECOND
    stamps_bins = first_ns == 0 and abs(spikes.end_ns - spikes.resolution_ns - last_ns) < 1000
    return bins if bins is not None and stamps_bins else times


def _named_clock(
    contents: Contents, name: str, rows: int, spikes: Spikes, hints: Hints, read_as: dict[str, Any]
) -> Array | None:
    found = [hints.behavior_time] if hints.behavior_time else contents.named_like("time")
    if not hints.behavior_time:
        arrays = contents.arrays
        found = [other for other in found if other in arrays and arrays[other].size == rows]
        parent = name.split(",")[0].rpartition(".")[0]
        found = [other for other in found if other.rpartition(".")[0] == parent] or found
    if len(found) > 1:
        raise InputError(
            f"several arrays could be the time of {name}; "
            f"pass --behavior-time with one of: {contents.listing(found)}"
        )
    if not found:
        return None
    times = contents.vector(found[0], "behavior_time")
    if len(times) != rows:
        raise InputError(f"{found[0]} and {name} differ in length; check --behavior-time")
    unit = stated_unit(contents.resolve(found[0]) or found[0], hints.behavior_time_unit)
    if unit is None and not hints.behavior and found[0] == spikes.read_as.get("spike_times"):
        unit = spikes.time_unit
    unit = unit or _matching_unit(found[0], times, spikes)
    read_as |= {"behavior_time": found[0], "behavior_time_unit": unit.name}
    return times.map(unit.to_ns)


def _matching_unit(name: str, times: Array, spikes: Spikes) -> TimeUnit:
    """The one unit in which the behaviour lasts about as long as the spikes."""
    first, last = ordered_range(name, times)
    fitting = [
        unit
        for unit in {SECONDS, MILLISECONDS, MICROSECONDS, spikes.time_unit}
        if 0.5 <= (last - first) * float(unit.ns) / max(spikes.end_ns, 1) <= 2
    ]
    if len(fitting) != 1:
        raise InputError(
            f"{name} runs from {first:g} to {last:g} in no stated unit, beside "
            f"{spikes.end_ns / SECOND:g} s of spikes; pass --behavior-time-unit with {UNIT_CHOICES}"
        )
    return fitting[0]


def _in_common_unit(behavior: Behavior, role: str, name: str, values: Array) -> Array:
    """Brings mm, cm and m to the unit of the first signal that states one."""
    unit = values.unit or unit_in(name)
    length = length_in(unit, is_speed=role == "velocity")
    if not length:
        return values
    behavior.units = behavior.units or length
    scale = scale_to(behavior.units, unit)
    if scale is None:
        common = behavior.units + "/s" * (role == "velocity")
        behavior.read_as[f"{role}_unit"] = f"{unit}, not converted to {common}"
    if scale is None or scale == 1:
        return values
    behavior.read_as[f"{role}_scaled_by"] = scale
    return values.map(lambda piece: piece * scale)


def _signal(role: str, times: Array, values: Array) -> Signal:
    def pieces() -> Iterator[Samples]:
        for t_ns, piece in zip(times.pieces(), values.pieces(), strict=True):
            finite = np.where(np.isfinite(piece), piece.astype(np.float64), np.nan)
            yield Samples(role, t_ns[:, 0], finite).take(t_ns[:, 0] >= 0)

    return pieces


def _break_at(spikes: Spikes, rows: Any, hints: Hints) -> None:
    """Without a clock, nothing shows whether trials ran on, so each counts as a break."""
    if not spikes.has_clock and not hints.continuous:
        spikes.breaks_ns = np.union1d(spikes.breaks_ns, rows[rows > 0] * spikes.resolution_ns)


def _add_trial_starts(contents: Contents, spikes: Spikes, hints: Hints, behavior: Behavior) -> None:
    bins, hint = spikes.bin_centers, hints.trial_starts
    if hint is None and bins is not None:  # a pulse per trial has only one reading
        names = [name for name in contents.named_like("trial_starts") if name in contents.arrays]
        hint = next((name for name in names if contents.arrays[name].size == len(bins)), None)
    name = contents.choose("trial_starts", hint) if hint or bins is not None else None
    if name is None:
        return
    starts = contents.vector(name, "trial_starts")
    unit = stated_unit(name, None)
    if bins is None or unit:
        t_ns = spikes.place((unit or spikes.time_unit).to_ns(np.vstack([*starts.pieces()])[:, 0]))
        how = f"times in {(unit or spikes.time_unit).name}"
    else:
        rows, how = _start_rows(name, starts, len(bins), contents.first_index)
        centers = [
            piece[rows[(first <= rows) & (rows < first + len(piece))] - first, 0]
            for first, piece in bins.numbered()
        ]
        t_ns = np.concatenate(centers) - spikes.resolution_ns // 2
        _break_at(spikes, rows, hints)
    behavior.read_as["trial_starts"] = f"{name} ({how})"
    behavior.signals.append(fixed_signal("trial", np.sort(t_ns), np.arange(len(t_ns))))


def _start_rows(name: str, starts: Array, bins: int, first_index: int) -> tuple[Any, str]:
    if len(starts) == bins and all(np.isin(piece, (0, 1)).all() for piece in starts.pieces()):
        high = int(starts.head()[0, 0])
        edges = np.append(np.zeros(high, np.int64), changes(starts))
        return edges[::2], "pulses"
    numbers = np.vstack([np.zeros((0, 1)), *starts.pieces()])[:, 0]
    first = 0 if 0 in numbers else first_index
    rows = numbers - first
    if not ((rows >= 0) & (rows < bins) & (rows == np.floor(rows))).all():
        raise InputError(
            f"{name} holds neither a 0 or 1 per bin nor bin numbers up to {bins}; pass "
            "--trial-starts with another array or `none`, or end its name in _s or _ms for times"
        )
    return np.unique(rows.astype(np.int64)), f"bin numbers from {first}"
