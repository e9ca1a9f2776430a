"""Spike times that are stored trial by trial, laid end to end with their behaviour."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_DIMS, MS, SECOND
from spikeloop.core.native import Floats, Ints
from spikeloop.core.progress import Progress
from ...options import ImportOptions
from .arrays import in_memory
from .clocks import MILLISECONDS, NANOSECONDS, SECONDS, UNIT_CHOICES, TimeUnit, stated_unit
from .contents import KINEMATICS, Contents, key, unit_in
from .events import Events, read_events
from .grid import stated_width
from .guards import check_loadable
from .hints import Missing
from .intervals import merged
from .judging import is_whole
from .timeline import Spikes
from .trial_blocks import parse_axes
from .trials import with_repeated_numbers

_USUAL_HZ = np.array([10, 20, 25, 30, 40, 50, 60, 100, 120, 200, 250, 500, 1000, 2000])
_RATE_NAMES = ("fs", "srate", "samplerate", "samplingrate")
_PLAUSIBLE_HZ = 1.0, 500.0
_LONGEST_TRIAL_S = 120


class TrialSpikes(NamedTuple):
    """`times` and `numbers` have a vector for each trial, with an element for each spike.

    Times are in the file's unit. Any `labels` are the trials' own numbers.
    """

    name: str
    times: list[Floats]  # for each trial
    numbers: list[Any]  # each spike's channel
    channels: int | None  # set if the numbers are already indices into this many
    labels: Floats | None = None  # each trial's number, in a table


def spikes_by_trial(contents: Contents, name: str, hints: ImportOptions) -> TrialSpikes | None:
    """None unless the times in `name` are split by trial."""
    if (parts := contents.names_in(name)) and all(part in contents.nested for part in parts):
        grids = [_trials_first(contents, part, hints) for part in parts]
        trials = [[train for row in rows for train in row] for rows in zip(*grids, strict=False)]
        trains = [[np.ravel(t)[~np.isnan(np.ravel(t))] for t in trial] for trial in trials]
        numbers = [np.repeat(np.arange(len(t)), list(map(len, t))) for t in trains]
        return TrialSpikes(name, list(map(np.concatenate, trains)), numbers, len(trials[0]))
    found = (
        [hints.channel_column] if hints.channel_column else contents.named_like("channel_column")
    )
    if not (found := found or contents.named_like("unit_column")):
        return None
    column = contents.resolve(found[0]) or found[0]
    if name in contents.lists and column in contents.lists:
        times, numbers = ([np.ravel(item) for item in contents.lists[n]] for n in (name, column))
        alike = list(map(len, times)) == list(map(len, numbers))
        return TrialSpikes(name, times, numbers, None) if alike else None
    if (
        not (trial := _trial_column(contents, hints))
        or not parts
        or parts[0] not in contents.arrays
    ):
        return None
    columns = [contents.matrix(text, "spike_times").lengthwise() for text in (trial, name, column)]
    if len({each.shape for each in columns}) > 1 or columns[0].shape[1] != 1 or not columns[0].size:
        return None
    check_loadable(name, 3 * 8 * len(columns[0]), "give its times on one clock, and --trial none")
    labels, all_times, all_numbers = (np.vstack([*each.pieces()])[:, 0] for each in columns)
    if not np.isfinite(labels).all() or not np.isfinite(all_times).all():
        return None
    order = np.argsort(labels, kind="stable")
    kinds, firsts = np.unique(labels[order], return_index=True)
    times, numbers = (np.split(each[order], firsts[1:]) for each in (all_times, all_numbers))
    lasts, starts = np.sort([t.max() for t in times]), np.array([t.min() for t in times])
    overlaid = len(times) > 1 and np.median(starts) < lasts[(len(lasts) - 1) // 4]
    return TrialSpikes(name, times, numbers, None, kinds) if overlaid and len(kinds) > 2 else None


def _trial_column(contents: Contents, hints: ImportOptions) -> str | None:
    names = [hints.trial] if hints.trial else contents.named_like("trial")
    known = [n for n in names if any(part in contents.arrays for part in contents.names_in(n))]
    return known[0] if len(known) == 1 else None


def _trials_first(contents: Contents, name: str, hints: ImportOptions) -> list[list[Any]]:
    rows = contents.nested[name]
    width = max(map(len, rows))
    rows = [row + [np.zeros(0)] * (width - len(row)) for row in rows]
    columns = list(map(list, zip(*rows, strict=True)))
    if hints.axes:
        return columns if parse_axes(hints.axes, ("trials", "channels"))[0] else rows
    lists = (items for items in contents.lists.values() if max(max(i.shape) for i in items) > 2)
    fitting = {len(items) for items in lists} & {len(rows), width}
    parent = key(name.rpartition(".")[0].partition(".")[0])
    if len(rows) != width and len(fitting) == 1 and not parent.startswith(("unit", "neuron")):
        return rows if len(rows) in fitting else columns
    if parent.startswith(("trial", "unit", "neuron")):
        return rows if parent.startswith("trial") else columns
    raise Missing(
        f"either axis of {contents.listing([name])} could be the trials; pass --axes "
        "trials,channels or channels,trials",
        axes="trials,channels",
    )


def table_by_trial(table: Contents, labels: Floats, hints: ImportOptions) -> Contents:
    """The columns of a table of behaviour, as a list with an item for each of these trials.

    `labels` is a vector of trial numbers, and each item is that trial's samples × columns.
    """
    if not (name := _trial_column(table, hints)):
        raise InputError(
            "the spikes' times start again in each trial, but nothing gives the behaviour's "
            f"trials; pass --trial with one of: {table.listing()}"
        )
    own = np.vstack([*table.vector(name, "trial").pieces()])[:, 0]
    order = np.argsort(own, kind="stable")
    edges = list(
        zip(*(np.searchsorted(own[order], labels, s) for s in ("left", "right")), strict=True)
    )
    result = Contents(texts=table.texts)
    for other, array in table.arrays.items():
        if other != name and len(array.shape) == 2 and len(array.lengthwise()) == len(own):
            values = np.vstack([*array.lengthwise().pieces()])[order]
            result.lists[other] = [values[first:end] for first, end in edges]
    return result


def read_trials(
    contents: Contents, trials: TrialSpikes, hints: ImportOptions, progress: Progress
) -> tuple[Contents, ImportOptions, Spikes]:
    """Also gives contents in which the behaviour has its times, and the hints that still apply."""
    contents, unit = with_repeated_numbers(contents), _unit_of(trials, hints)
    spikes_ns = [unit.to_ns(times) for times in trials.times]
    clocks_ns = _behavior_clocks(contents, spikes_ns, unit, hints)
    windows_ns = _windows(spikes_ns, list(clocks_ns.values()))
    lengths_ns, used = np.diff(windows_ns)[:, 0], windows_ns[windows_ns[:, 1] > windows_ns[:, 0]]
    on_one_clock = len(used) > 1 and (used[1:, 0] >= used[:-1, 1] - 2 * MS).all()
    starts_ns = windows_ns[:, 0] if on_one_clock else lengths_ns.cumsum() - lengths_ns
    shifts_ns, full = starts_ns - windows_ns[:, 0], np.flatnonzero(lengths_ns)
    rows = [(spikes_ns[i] + shifts_ns[i], trials.numbers[i], None) for i in full]
    read_as: dict[str, Any] = {"spike_times": trials.name}
    spikes = read_events(
        Events(trials.name, lambda: rows, NANOSECONDS, trials.channels),
        read_as,
        replace(hints, time=None, time_unit=None, bin_ms=None),
        progress,
        merged(np.column_stack([starts_ns, starts_ns + lengths_ns])),
    )
    read_as |= {
        "time_unit": unit.name,
        "trials": len(full),
        "empty_trials": len(rows) and len(lengths_ns) - len(full),
    }
    if not (hints.continuous or on_one_clock):
        spikes.breaks_ns = spikes.place(starts_ns[full[1:]])
    numbers = np.arange(len(starts_ns)) if trials.labels is None else trials.labels
    flat = Contents(texts=contents.texts, words=contents.words, notes=contents.notes)
    flat.arrays["trial"] = _timed([numbers[full, None]], [starts_ns[full]])
    for name, items in contents.lists.items():
        if name in clocks_ns:
            parts = [(_lengthwise(items[i]), clocks_ns[name][i] + shifts_ns[i]) for i in full]
        elif len(items) == len(lengths_ns) and key(name).startswith("target"):
            parts = [(np.reshape(items[i], (1, -1)), starts_ns[[i]]) for i in full]
        else:
            continue
        parts = [part for part in parts if part[0].size]
        if len({values.shape[1] for values, _ in parts}) == 1:
            flat.arrays[name] = _timed(*map(list, zip(*parts, strict=True)))
    done: dict[str, Any] = dict.fromkeys(
        ("behavior_hz", "behavior_time", "behavior_time_unit", "trial")
    )
    return flat, replace(hints, **done, behavior_offset_s=0.0), spikes


def _timed(values: list[Any], t_ns: list[Ints]) -> Any:
    clock = in_memory(np.concatenate(t_ns)[:, None])
    return replace(in_memory(np.vstack(values)), time_axis=0, clock=clock)


def _lengthwise(item: Any) -> Any:
    return item.T if item.shape[1] > item.shape[0] else item


def _unit_of(trials: TrialSpikes, hints: ImportOptions) -> TimeUnit:
    """Seconds or ms, if only one gives a plausible rate. Ticks would pass for ms of long trials."""
    if unit := stated_unit(trials.name, hints.time_unit):
        return unit
    spans = [float(np.ptp(times)) for times in trials.times if len(times)]
    if not sum(spans):
        raise InputError(f"{trials.name} holds no spikes; give a recording that has some")
    active = len(np.unique(np.concatenate(trials.numbers)))
    rate = sum(map(len, trials.times)) / active / sum(spans)
    fractions = not is_whole(np.abs(np.concatenate(trials.times)))
    if fractions and _PLAUSIBLE_HZ[0] <= rate <= _PLAUSIBLE_HZ[1] and not unit_in(trials.name):
        return SECONDS
    if 2 * _PLAUSIBLE_HZ[0] <= 1000 * rate <= _PLAUSIBLE_HZ[1] and np.median(spans) < 10_000:
        return MILLISECONDS
    raise Missing(
        f"the trials of {trials.name} last about {np.median(spans):g} in no known unit; "
        f"pass --time-unit with {UNIT_CHOICES}",
        time_unit="s" if max(spans) < _LONGEST_TRIAL_S else "30000hz",
    )


def _behavior_clocks(
    contents: Contents, spikes_ns: list[Ints], unit: TimeUnit, hints: ImportOptions
) -> dict[str, list[Ints]]:
    """For each list of samples, their times in each trial."""
    lengths = {
        name: [max(item.shape) if min(item.shape) else 0 for item in items]
        for name, items in contents.lists.items()
        if len(items) == len(spikes_ns)
        and all(isinstance(i, np.ndarray) and i.ndim == 2 for i in items)
        and max(min(item.shape) for item in items) <= 2 * MAX_DIMS + 2
        and max(max(item.shape) for item in items) > MAX_DIMS
        and name not in contents.taken
    }
    given = hints.behavior_time or hints.time
    times = contents.names_in(given) if given else contents.named_like("time")
    offset_ns, clocks_ns = round(hints.behavior_offset_s * SECOND), {}
    wanted = {
        part
        for role in KINEMATICS[:2]
        for text in ([getattr(hints, role)] if getattr(hints, role) else contents.named_like(role))
        for part in contents.names_in(text)
    }
    for name in (name for name in lengths if name not in times):
        if own := next((each for each in times if lengths.get(each) == lengths[name]), None):
            items = contents.lists[own]
            own_unit = stated_unit(own, hints.behavior_time_unit) or _like(items, spikes_ns, unit)
            clocks_ns[name] = [own_unit.to_ns(np.ravel(item)) + offset_ns for item in items]
        elif step_ns := _period_ns(contents, name, lengths[name], spikes_ns, hints, name in wanted):
            clocks_ns[name] = [
                offset_ns + np.rint(np.arange(n) * step_ns).astype(int) for n in lengths[name]
            ]
    return clocks_ns


def _like(times: list[Any], spikes_ns: list[Ints], unit: TimeUnit) -> TimeUnit:
    """The unit in which these trials last about as long as the spikes'."""
    span, span_ns = (sum(float(np.ptp(t)) for t in each if t.size) for each in (times, spikes_ns))
    units = unit, SECONDS, MILLISECONDS
    return min(units, key=lambda each: abs(np.log((span * float(each.ns) + 1) / (span_ns + 1))))


def _period_ns(
    contents: Contents,
    name: str,
    lengths: list[int],
    spikes_ns: list[Ints],
    hints: ImportOptions,
    needed: bool,
) -> float | None:
    """As stated, or else at the usual rate with which the samples just cover the spikes."""
    known = [(t_ns, n) for t_ns, n in zip(spikes_ns, lengths, strict=True) if len(t_ns) and n]
    if not known:
        return None
    first_ns = min(int(t_ns.min()) for t_ns, _ in known)
    start_ns = round(hints.behavior_offset_s * SECOND)
    if first_ns < 0 and not start_ns:
        if not needed:
            return None
        raise Missing(
            f"its spikes begin {-first_ns / SECOND:.3g} s before zero, and {name} has no times; "
            "pass --behavior-offset-s with the time of each trial's first sample",
            behavior_offset_s=round(first_ns / SECOND, 2) or -0.001,
        )
    rates = (contents.scalar(other) for other in contents.arrays if key(other) in _RATE_NAMES)
    covering_hz = SECOND / max(max((int(t.max()) - start_ns) / n for t, n in known), 1)
    width_ns = stated_width(contents, hints)
    stated_hz = [*filter(None, rates), *[SECOND / (width_ns or 1)] * bool(width_ns)]
    close = [hz for hz in (*stated_hz, *_USUAL_HZ) if abs(hz / covering_hz - 1) < 0.03]
    if rate_hz := hints.behavior_hz or next(iter(close), None):
        return float(SECOND / rate_hz)
    if not needed:
        return None
    raise Missing(
        f"{name} has no times; pass --behavior-hz or --behavior-time",
        behavior_hz=float(f"{np.clip(covering_hz, 0.01, 1e6):.3g}"),
    )


def _windows(spikes_ns: list[Ints], clocks_ns: list[list[Ints]]) -> Ints:
    """Each trial's start and end, in whole ms: all of its spikes and all of its behaviour."""
    windows = np.zeros((len(spikes_ns), 2), np.int64)
    for trial, t_ns in enumerate(spikes_ns):
        spans = [(t_ns.min(), t_ns.max() + 1)] if len(t_ns) else []
        for clock in (each[trial] for each in clocks_ns if len(each[trial]) > 1 and len(t_ns)):
            spans.append((clock.min(), 2 * clock[-1] - clock[-2] - 1000))
        if spans:
            windows[trial] = np.min(spans) // MS * MS, -(-np.max(spans) // MS) * MS
    starts_ns = windows[windows[:, 1] > windows[:, 0], 0]
    if not clocks_ns and starts_ns.min() >= 0 and np.median(starts_ns) < 100 * MS:
        windows[:, 0] = 0
    return windows
