"""Planning spike times: each one's channel and trial, their unit, and whether they start again."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_COUNT, MS, SECOND, bin_ns_from_ms
from spikeloop.core.native import Floats, Ints
from ...formats.intervals import merged
from ...options import ImportOptions
from ..clocks import (
    MICROSECONDS,
    MILLISECONDS,
    SECONDS,
    WRAP,
    WRAP_STEP,
    TimeUnit,
    repair_of,
    ticks,
)
from ..contents import Array, Contents, Piece, end_to_end, in_memory, key, part_numbers
from ..limits import check_channels
from ..plan import Report, SpikeTimes
from .content import is_whole, sample
from .names import choose, listing, matrix, named_like, names_in, parent_of, vector, vectors_like
from .neural import FOR_BINS, FOR_EVENT_ROWS
from .times import WHOLE_UNITS, ask_unit, find_unit, is_near, other_spans_ns, span_of, unwrapped
from .trials import join_lists, parse_axes, split_blocks, split_table, transposed

_PLAUSIBLE_HZ = 0.5, 500  # the channels' mean rate
_MAX_TRIAL_MS = 10_000  # longer trials in ms could as well be ticks
_MAX_UNITS = 10  # that are sorted from one electrode
_BANK = 16  # arrays and amplifiers have a multiple of this many channels
_SHUFFLED = 0.4  # with this share of steps back, times are in no order at all
_NWB_UNITS = {"ms": MILLISECONDS, "30000hz": ticks(30_000), "us": MICROSECONDS}  # against its rule


class _Columns(NamedTuple):
    """Vectors with an element for each spike."""

    times: Array
    numbers: Array
    channels: int | None = None  # set if the numbers are already indices into this many
    sorted_units: Array | None = None
    counts: Array | None = None
    trial_numbers: Piece | None = None


def resolve_spike_times(
    contents: Contents, other: Contents | None, name: str, options: ImportOptions, report: Report
) -> tuple[SpikeTimes, Contents, Contents | None]:
    """Plan the spikes. The contents, and any `other` file's, come back with their trials joined."""
    options.refuse(f"the spike times in {name or 'units'}", *FOR_BINS)
    columns, contents = _find_columns(contents, name, options, report)
    name = name or "units"
    if columns.channels is not None:
        options.refuse(f"{name}, which has a list of times for each channel", *FOR_EVENT_ROWS)
    survey = _Survey.of(name, columns)
    if survey.wraps:
        columns = columns._replace(times=unwrapped(columns.times, WRAP // 2))
        survey = _Survey.of(name, columns)
        report.note({"unwrapped": "the times are those of a 32-bit counter"})
    trial_column = _trial_column(contents, options) if columns.channels is None else None
    extents: Floats = np.zeros((0, 3))
    if trial_column and columns.times.lengths is None:
        extents = _trial_extents(columns.times, vector(contents, trial_column, "trial"))
        contents = replace(
            contents, taken=contents.taken | {trial_column} if len(extents) else contents.taken
        )
    if _are_overlaid(extents) and not options.continuous:
        columns = _by_trial(columns, vector(contents, str(trial_column), "trial"))
        other = other and _table_by_trial(other, extents[:, 0], options)
    if (lengths := columns.times.lengths) is not None:
        contents = join_lists(split_blocks(contents, len(lengths), -1, None), len(lengths), None)
        other = other and join_lists(other, len(lengths), None)
    spans_ns = other_spans_ns(other or contents)
    unit = _find_unit(name, columns.times, survey, spans_ns, options, report)
    first, channels = _numbering(columns, survey, options, report)
    span = survey.latest - survey.earliest if lengths is None else span_of(columns.times)
    spikes = SpikeTimes(
        name,
        columns.times,
        columns.numbers,
        first,
        channels,
        span * float(unit.ns) if unit else 0,
        unit or SECONDS,
        columns.sorted_units,
        columns.counts,
        _bin_width(columns, options, report),
        trial_numbers=columns.trial_numbers,
    )
    times = contents.times
    if options.time_unit and times.is_final and times.observed[-1, 1] > survey.latest * SECOND / 2:
        times = replace(
            times, observed=spikes.unit.to_ns(times.observed / SECOND)
        )  # in that unit too
    if lengths is None and unit and not options.continuous:
        spikes = _with_restarts(spikes, survey, spans_ns, times.trials, report)
    if lengths is None and len(extents):
        starts = np.sort(extents[:, 1])
        edges = np.column_stack([starts, np.append(starts[1:], survey.latest)])
        numbers = extents[np.argsort(extents[:, 1]), 0]
        times = replace(times, trials=spikes.unit.to_ns(edges), trial_numbers=numbers)
    return spikes, replace(contents, times=times), other


def _find_columns(
    contents: Contents, name: str, options: ImportOptions, report: Report
) -> tuple[_Columns, Contents]:
    """Find the spikes' columns in any layout. The contents come back with those taken."""
    parts = names_in(contents, name)
    if parts and all(part in contents.grids for part in parts):
        return _from_grids(contents, parts, options, report), contents
    options.refuse("spike times that are not in a grid of cells", "axes")
    if not name:
        assert isinstance(contents.neural, Array) and contents.neural.lengths is not None
        return _per_channel(contents.neural), contents
    if parts and all(part in contents.lists for part in parts):
        return _from_lists(contents, parts, options)
    array = matrix(contents, name, "spike_times")
    if array.is_live and array.clock is not None:  # a stream with a row for each spike
        options.refuse("a format that fixes its unit of time", "time_unit")
        report.note(array.notes | {"channel_column": options.channel_column or "0"})
        numbers = vector(contents, f"{name}[{options.channel_column or 0}]", "channel_column")
        units = options.unit_column and vector(
            contents, f"{name}[{options.unit_column}]", "unit_column"
        )
        return _Columns(replace(array.clock, unit="ns"), numbers, None, units or None), contents
    found = named_like(contents, "channel_column") or named_like(contents, "unit_column")
    column = choose(contents, "channel_column", options, report, found)
    if column is None or not (array.is_vector or options.channel_column):
        return _padded(contents, name, array, options), contents
    names = {"spike_times": name, "channel_column": column}
    if options.unit_column not in (None, "none"):
        names["unit_column"] = str(options.unit_column)
    if counts := options.counts or next(iter(vectors_like(contents, "counts", array.size)), None):
        names["counts"] = counts
    elif (rates := vectors_like(contents, "rates", array.size)) and not options.spike_times:
        raise InputError(
            f"its rows hold {rates[0]}, not spikes; save the rates with a column for each channel"
        )
    vectors = {role: vector(contents, text, role) for role, text in names.items()}
    if len({len(each) for each in vectors.values()}) > 1:
        raise InputError(
            f"{listing(contents, names.values())} differ in length; "
            "pass --channel-column with the channel of each spike"
        )
    report.note(names)
    times, numbers, *_ = vectors.values()
    columns = _Columns(times, numbers, None, vectors.get("unit_column"), vectors.get("counts"))
    return columns, replace(contents, taken=contents.taken | {*names.values()})


def _per_channel(trains: Array) -> _Columns:
    """Take times that are joined from a part for each channel."""
    assert trains.lengths is not None
    check_channels(len(trains.lengths), "save fewer units")
    return _Columns(
        replace(trains, lengths=None), part_numbers(trains.lengths), len(trains.lengths)
    )


def _joined(vectors: list[Array]) -> Array:
    return end_to_end([each.lengthwise() for each in vectors])


def _from_lists(
    contents: Contents, names: list[str], options: ImportOptions
) -> tuple[_Columns, Contents]:
    """Take a vector for each channel, or one for each trial with a vector of channels beside it."""
    items = [item for name in names for item in contents.lists[name]]
    if not all(item.is_vector for item in items):
        raise InputError(
            f"{names[0]} holds matrices, not a vector of times for each channel; pass --counts "
            f"{names[0]} if they are trials"
        )
    found = named_like(contents, "channel_column") + named_like(contents, "unit_column")
    for column in names_in(contents, options.channel_column or "") or found:
        if [each.size for each in contents.lists.get(column, ())] == [item.size for item in items]:
            columns = _Columns(_joined(items), _joined(contents.lists[column]))
            return columns, replace(contents, taken=contents.taken | {*found, column})
    return _per_channel(_joined(items)), contents


def _padded(contents: Contents, name: str, array: Array, options: ImportOptions) -> _Columns:
    """Take a matrix with the times of one channel in each column, filled up with blanks."""
    array = array.lengthwise() if options.time_axis is None else array.along(options.time_axis)
    check_channels(array.shape[1], "check --time-axis")
    values = array.whole().astype(np.float64)
    if array.shape[1] < 2 or not np.isnan(values[-1:]).any() or (np.diff(values, axis=0) < 0).any():
        raise InputError(
            f"nothing gives the channel of each spike in {name}; pass --spike-times and "
            f"--channel-column with a column each (NAME[0] is the first) of: {listing(contents)}"
        )
    return _per_channel(end_to_end([in_memory(train[~np.isnan(train)]) for train in values.T]))


def _from_grids(
    contents: Contents, names: list[str], options: ImportOptions, report: Report
) -> _Columns:
    """Take cells of trials × channels, or of channels × sorted units, either way round."""
    axes = parse_axes(options.axes) if options.axes else _grid_axes(contents, names[0], report)
    if sorted(axes) not in (["channels", "trials"], ["channels", "units"]):
        raise InputError(
            f"--axes is {options.axes!r}; give channels and trials or units, in the file's order"
        )
    report.decide("axes", ",".join(axes), "option" if options.axes else "content")
    grids = [contents.grids[name] for name in names]
    by_channel = [
        row for grid in grids for row in (transposed(grid) if axes[1] == "channels" else grid)
    ]
    check_channels(len(by_channel), "check --axes")
    if len({len(row) for row in by_channel}) > 1 and "trials" in axes:
        raise InputError(f"{', '.join(names)} differ in their trials; pass --spike-times with one")
    if "units" in axes:  # a channel's units are merged, as those of a NEV are
        trains = [end_to_end([unit.lengthwise() for unit in row]) for row in by_channel]
        return _per_channel(end_to_end(trains))._replace(sorted_units=_unit_numbers(by_channel))
    trials = transposed(by_channel)
    sizes = np.array([[cell.size for cell in trial] for trial in trials])
    times = in_memory(_joined([cell for trial in trials for cell in trial]).whole()).along(0)
    numbers = part_numbers(sizes.ravel()).map(lambda cells: cells % len(by_channel))
    return _Columns(replace(times, lengths=sizes.sum(axis=1)), numbers, len(by_channel))


def _unit_numbers(by_channel: list[list[Array]]) -> Array:
    """Give each spike a number of its cell that is never the noise unit's."""
    sizes = np.array([cell.size for row in by_channel for cell in row])
    return part_numbers(sizes).map(lambda cells: -cells)


def _grid_axes(contents: Contents, name: str, report: Report) -> list[str]:
    """Name a grid's axes after what lies beside it: one unbroken clock, or a list of trials."""
    rows = contents.grids[name]
    shape = len(rows), len(rows[0])
    # Most cells of a unit last as long as the recording, in whatever unit of time.
    spans = [span_of(cell.lengthwise()) for row in rows for cell in row if cell.size > 1]
    usual_ns = [np.quantile(spans, 0.75) * float(unit.ns) for unit in WHOLE_UNITS if spans]
    long_ns = [span_ns for span_ns in other_spans_ns(contents) if span_ns > 2 * _MAX_TRIAL_MS * MS]
    is_unbroken = any(is_near(ns, other_ns, 0.25) for ns in usual_ns for other_ns in long_ns)
    if is_unbroken and min(shape) <= _MAX_UNITS and shape[0] != shape[1]:
        return ["channels", "units"] if shape[0] > shape[1] else ["units", "channels"]
    # Lists such as wf.1 and wf.2 are another grid, of waveforms.
    lists = (items for other, items in contents.lists.items() if not key(other).isdigit())
    lengths = {len(items) for items in lists if max(item.size for item in items) > 2}
    lengths |= {n for each in contents.arrays.values() if len(each.shape) == 3 for n in each.shape}
    is_trials = [length in lengths for length in shape]
    parent = key(parent_of(name).partition(".")[0])
    if parent.startswith(("unit", "neuron")) or is_trials == [False, True]:
        return ["channels", "trials"]
    if parent.startswith("trial") or is_trials == [True, False]:
        return ["trials", "channels"]
    report.ask(
        f"nothing tells what the axes of {listing(contents, [name])} are; pass --axes with "
        "channels and trials or units in the file's order, as in trials,channels or channels,units",
        axes="ORDER",
    )
    return ["trials", "channels"]


@dataclass
class _Survey:
    """A summary of all spikes, in the file's order and unit."""

    rows: int = 0
    earliest: float = np.inf
    latest: float = -np.inf
    seen: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # channel numbers
    channel_changes: int = 0  # from one row to the next
    steps_back: int = 0  # from one spike of a channel to its next
    rewound: float = 0  # the sum of those steps
    wraps: bool = False

    @staticmethod
    def of(name: str, columns: _Columns) -> "_Survey":
        survey = _Survey()
        last: Floats = np.zeros((2, 0))  # each channel's latest spike: its key and its time
        vectors = [columns.times, columns.numbers, columns.counts or columns.numbers]
        vectors.append(columns.sorted_units or columns.numbers)
        for pieces in zip(*(each.pieces() for each in vectors), strict=True):
            times, numbers, counts, units = np.hstack(pieces).astype(np.float64).T
            known = ~np.isnan(times) if columns.channels else np.ones(len(times), bool)
            survey._check("time", times, np.isfinite(times) | ~known)
            survey._check("channel number", numbers, _is_whole_up_to(numbers, 1 << 31))
            survey._check(
                "count", counts, _is_whole_up_to(counts, MAX_COUNT) | (not columns.counts)
            )
            keys = numbers + np.nan_to_num(units) % 1024 / 1024
            last = survey._add(numbers[known], np.hstack([last, [keys[known], times[known]]]))
        if not survey.rows:
            raise InputError(f"{name} holds no spikes; give a recording that has some")
        return survey

    def _check(self, what: str, values: Floats, is_sound: Piece) -> None:
        if not is_sound.all():
            raise InputError(
                f"spike {self.rows + is_sound.argmin() + 1} has {values[is_sound.argmin()]} as its "
                f"{what}; correct it, or check --spike-times and --channel-column"
            )

    def _add(self, numbers: Floats, spikes: Floats) -> Floats:
        """Add spikes that follow each channel's latest in `spikes`. Return the new latest."""
        keys, times = spikes[:, np.argsort(spikes[0], kind="stable")]
        is_same = np.diff(keys) == 0
        steps = np.diff(times)[is_same]
        self.rows += len(numbers)
        self.earliest = min(self.earliest, times.min(initial=np.inf))
        self.latest = max(self.latest, times.max(initial=-np.inf))
        self.seen = np.union1d(self.seen, numbers.astype(np.int64))
        self.channel_changes += int(np.count_nonzero(np.diff(numbers)))
        self.steps_back += int((steps < 0).sum())
        self.rewound -= steps[steps < 0].sum()
        self.wraps |= bool(((steps > -WRAP) & (steps < -WRAP_STEP)).any())
        check_channels(len(self.seen) - 1, "check --channel-column")
        return np.array([keys, times])[:, np.append(~is_same, True)[: len(keys)]]


def _is_whole_up_to(values: Floats, most: int) -> Piece:
    return np.asarray((values >= 0) & (values <= most) & (values == np.floor(values)))


def _trial_column(contents: Contents, options: ImportOptions) -> str | None:
    names = [options.trial] if options.trial else named_like(contents, "trial")
    known = [name for name in names if {*names_in(contents, name)} & {*contents.arrays}]
    return known[0] if len(known) == 1 else None


def _trial_extents(times: Array, labels: Array) -> Floats:
    """List each trial's number, first time and last, if every spike has a trial's number."""
    extents = np.zeros((0, 3))
    for pieces in (
        zip(labels.pieces(), times.pieces(), strict=True) if len(labels) == len(times) else ()
    ):
        if not np.isfinite(pieces[0]).all():
            return np.zeros((0, 3))
        rows = np.vstack([extents, np.hstack([*pieces, pieces[1]])])
        numbers, firsts, lasts = rows[np.argsort(rows[:, 0], kind="stable")].T
        kinds, at = np.unique(numbers, return_index=True)
        ends = np.minimum.reduceat(firsts, at), np.maximum.reduceat(lasts, at)
        extents = np.column_stack([kinds, *ends])
    return extents


def _are_overlaid(extents: Floats) -> bool:
    """Tell whether most trials begin before the earliest ones have ended."""
    return len(extents) > 1 and bool(
        np.median(extents[:, 1]) < np.quantile(extents[:, 2], 0.25, method="lower")
    )


def _by_trial(columns: _Columns, labels: Array) -> _Columns:
    own = labels.whole()[:, 0]
    order = np.argsort(own, kind="stable")
    numbers, lengths = np.unique(own, return_counts=True)
    vectors = {name: each for name, each in columns._asdict().items() if isinstance(each, Array)}
    ordered = {name: in_memory(each.whole()[order]).along(0) for name, each in vectors.items()}
    ordered["times"] = replace(ordered["times"], lengths=lengths, unit=columns.times.unit)
    return _Columns(**ordered, trial_numbers=numbers)  # type: ignore[arg-type]


def _table_by_trial(table: Contents, numbers: Floats, options: ImportOptions) -> Contents:
    if not (column := _trial_column(table, options)):
        raise InputError(
            "the spikes' times start again in each trial, but nothing gives the behaviour's "
            f"trials; pass --trial with one of: {listing(table)}"
        )
    return replace(split_table(table, column, numbers), taken=frozenset([column]))


def _find_unit(
    name: str,
    times: Array,
    survey: _Survey,
    others_ns: list[float],
    options: ImportOptions,
    report: Report,
) -> TimeUnit | None:
    """Find the unit in which the spikes last as long as the rest of the file.

    Failing that, a plausible rate will do, with fractions for seconds or short trials for ms.
    """
    span = survey.latest - survey.earliest if times.lengths is None else span_of(times)
    per_unit = survey.rows / len(survey.seen) / span if span else 0
    has_fractions = not is_whole(sample(times))
    has_short_trials = (
        times.lengths is not None and span / (times.lengths > 0).sum() < _MAX_TRIAL_MS
    )

    def fits(unit: TimeUnit) -> bool:
        rate_hz = per_unit * SECOND / float(unit.ns)
        if any(is_near(span * float(unit.ns), other_ns, 0.05) for other_ns in others_ns):
            return True
        if unit == MILLISECONDS:
            return has_short_trials and 4 * _PLAUSIBLE_HZ[0] <= rate_hz <= _PLAUSIBLE_HZ[1]
        return unit == SECONDS and has_fractions and _PLAUSIBLE_HZ[0] <= rate_hz <= _PLAUSIBLE_HZ[1]

    unit = find_unit(name, times, "time_unit", options, report, fits)
    if unit is None:
        cause = (
            f"{name} runs from {survey.earliest:g} to {survey.latest:g} in no known unit "
            f"({per_unit:.3g} Hz per channel if s, {per_unit * 1000:.3g} Hz if ms)"
        )
        ask_unit(report, cause, "time_unit")
    elif times.unit == "s" and others_ns and not options.time_unit:
        for word, other in _NWB_UNITS.items():
            if 0.5 < span * float(other.ns) / max(others_ns) < 2:
                report.ask(
                    f"its spike times reach {survey.latest:g}, about {SECOND / other.ns} times as "
                    f"far as the {max(others_ns) / SECOND:g} s of its behaviour and trials; pass "
                    f"--time-unit {word}, or s if they really are seconds",
                    time_unit=word,
                )
                return other
    return unit


def _numbering(
    columns: _Columns, survey: _Survey, options: ImportOptions, report: Report
) -> tuple[int, int]:
    """Decide the number of the first channel, and how many there are."""
    if columns.channels is not None:
        return 0, options.channels or columns.channels
    lowest = int(survey.seen[0])
    highest = int(survey.seen[-1])
    first = min(lowest, 1) if options.first_channel is None else options.first_channel
    if options.first_channel is None and lowest:
        check_channels(highest, "check --channel-column, or pass --first-channel")
        if highest != options.channels if options.channels else highest % _BANK:
            report.ask(
                f"its channels run from {lowest} to {highest}, which may count from 0 or from 1; "
                "pass --first-channel 0 or 1",
                first_channel="N",
            )
    if lowest < first:
        raise InputError(f"it has a channel {lowest}; pass --first-channel {lowest}")
    report.decide("first_channel", first, "content" if options.first_channel is None else "option")
    channels = options.channels or highest - first + 1
    check_channels(channels, "check --channel-column, or keep the first ones with --channels")
    return first, channels


def _bin_width(columns: _Columns, options: ImportOptions, report: Report) -> int:
    if columns.counts is not None and options.bin_ms is None:
        report.ask("its rows hold counts, so they are bins; import it with --bin-ms", bin_ms="MS")
    if columns.counts is None and options.bin_ms is not None:
        raise InputError("it holds spike times, not bins; drop --bin-ms here and give it to `fit`")
    return 0 if options.bin_ms is None else bin_ns_from_ms(options.bin_ms)


def _with_restarts(
    spikes: SpikeTimes, survey: _Survey, others_ns: list[float], trials: Ints, report: Report
) -> SpikeTimes:
    """Keep times that start again from being sorted into one pile."""
    span = survey.latest - survey.earliest
    restarts = survey.rewound / len(survey.seen) / span if span else 0
    is_ordered = survey.steps_back < _SHUFFLED * survey.rows
    if any(is_near(spikes.span_ns, other_ns, 0.25) for other_ns in others_ns):
        return spikes
    if is_ordered and restarts > 0.1 and survey.channel_changes > survey.rows / 2:
        repair = repair_of(map(spikes.unit.to_ns, spikes.times.pieces()))
        stretches = np.column_stack([repair.starts_ns, repair.ends_ns])[~repair.wild]
        if repair.resets and np.diff(stretches).sum() > 1.05 * np.diff(merged(stretches)).sum():
            report.note({"clock_resets": repair.resets})
            report.warn(
                f"the times in {spikes.name} start again {repair.resets} times, so the parts were "
                "laid end to end; pass --continuous if they are on one clock, and only out of order"
            )
            return replace(spikes, repair=repair, span_ns=spikes.span_ns * (1 + restarts))
    longest_trial_ns = np.diff(trials).max(initial=0)
    fits_one_trial = (
        0 < 2 * spikes.span_ns < min(3 * longest_trial_ns, np.ptp(trials) if len(trials) else 0)
    )
    if fits_one_trial or (is_ordered and restarts > 1.5):
        raise InputError(
            f"the times of each channel in {spikes.name} restart, as if counted from the start of "
            f"each trial, and would make a pile of {spikes.span_ns / SECOND:.3g} s; add each "
            "trial's start to them, or pass --continuous if they are on one clock"
        )
    return spikes
