"""Planning spike times: each one's channel and trial, their unit, and whether they start again."""

from dataclasses import dataclass, field, replace

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_COUNT, MS, SECOND, bin_ns_from_ms
from spikeloop.core.native import Floats, Ints
from ...formats.intervals import merged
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
from ..contents import Array, Piece, end_to_end, in_memory, key, part_numbers
from ..limits import check_channels
from ..plan import SpikeTimes
from . import times
from .content import is_whole, sample
from .names import LabFile, parent_of
from .neural import FOR_BINS, FOR_EVENT_ROWS
from .times import is_near, span_of
from .trials import join_lists, parse_axes, split_blocks, split_table

_PLAUSIBLE_HZ = 0.5, 500  # the channels' mean rate
_MAX_TRIAL_MS = 10_000  # longer trials in ms could as well be ticks
_MAX_UNITS = 10  # that are sorted from one electrode
_BANK = 16  # arrays and amplifiers have a multiple of this many channels
_SHUFFLED = 0.4  # with this share of steps back, times are in no order at all
_NWB_UNITS = {"ms": MILLISECONDS, "30000hz": ticks(30_000), "us": MICROSECONDS}  # against its rule


def resolve_spike_times(file: LabFile, second: LabFile | None, name: str) -> SpikeTimes:
    """Plan the spikes, and join the trials of this file and of any `second` one."""
    options = file.options
    options.refuse(f"the spike times in {name or 'units'}", *FOR_BINS)
    spikes = _in_columns(file, name)
    if spikes.channels:
        options.refuse(f"{spikes.name}, which has times for each channel", *FOR_EVENT_ROWS)
    survey = _Survey.of(spikes)
    if survey.wraps:
        spikes = replace(spikes, times=times.unwrapped(spikes.times, WRAP // 2))
        survey = _Survey.of(spikes)
        file.report.note({"unwrapped": "the times are those of a 32-bit counter"})
    labels = _trial_labels(file, spikes, second)
    extents = np.zeros((0, 3)) if labels is None else _trial_extents(spikes.times, labels)
    if labels is not None and _are_overlaid(extents, labels, survey) and not options.continuous:
        spikes = _by_trial(spikes, labels)
        if second:
            _split_by_trial(second, extents[:, 0])
    if (lengths := spikes.times.lengths) is not None:
        for each in filter(None, (file, second)):
            blocks = split_blocks(each.contents, len(lengths), -1, None)
            each.contents = join_lists(blocks, len(lengths), None)
    span = survey.span if lengths is None else span_of(spikes.times)
    others_ns = times.other_spans_ns(second or file)
    if unit := _find_unit(file, spikes, survey, span, others_ns):
        spikes = replace(spikes, unit=unit, span_ns=span * float(unit.ns))
    if unit and lengths is None:
        _state_times(file, unit, survey, extents)
        is_confirmed = any(is_near(spikes.span_ns, other_ns, 0.25) for other_ns in others_ns)
        if not (is_confirmed or options.continuous):
            spikes = _with_restarts(file, spikes, survey)
    if spikes.counts is None and options.bin_ms is not None:
        raise InputError("it holds spike times, not bins; drop --bin-ms here and give it to `fit`")
    if spikes.counts is not None and options.bin_ms is None:
        text = "its rows hold counts, so they are bins; import it with --bin-ms"
        file.report.ask(text, bin_ms="MS")
    bin_ns = 0 if options.bin_ms is None else bin_ns_from_ms(options.bin_ms)
    return replace(_numbered(file, spikes, survey), bin_ns=bin_ns)


def _in_columns(file: LabFile, name: str) -> SpikeTimes:
    """Bring any layout into columns. `channels` is set if the layout itself gives them."""
    contents = file.contents
    parts = file.names_in(name)
    if parts and all(part in contents.grids for part in parts):
        return _from_grids(file, name, parts)
    file.options.refuse("spike times that are not in a grid of cells", "axes")
    if not name and isinstance(contents.neural, Array):
        return _per_channel("units", contents.neural)
    if parts and all(part in contents.lists for part in parts):
        return _from_lists(file, name, [item for part in parts for item in contents.lists[part]])
    array = file.matrix(name, "spike_times")
    if array.is_live and array.clock is not None:
        return _from_stream(file, name, array.clock)
    found = file.named_like("channel_column") or file.named_like("unit_column")
    column = file.choose("channel_column", found)
    if column and (array.is_vector or file.options.channel_column):
        return _from_table(file, name, column)
    return _from_padded(file, name, array.lengthwise(file.options.time_axis))


def _from_stream(file: LabFile, name: str, clock: Array) -> SpikeTimes:
    """Take an LSL stream with a row for each spike."""
    options = file.options
    options.refuse("a format that fixes its unit of time", "time_unit")
    file.report.note(file.matrix(name, "spike_times").notes)
    file.decide("channel_column", column := options.channel_column or "0", "file")
    numbers = file.vector(f"{name}[{column}]", "channel_column")
    spikes = SpikeTimes(name, replace(clock, unit="ns"), numbers)
    if options.unit_column:
        units = file.vector(f"{name}[{options.unit_column}]", "unit_column")
        spikes = replace(spikes, sorted_units=units)
    return spikes


def _from_table(file: LabFile, name: str, channel_column: str) -> SpikeTimes:
    """Take vectors of times and of channels, with any of sorted units and of counts."""
    stamps = file.vector(name, "spike_times")
    counts = file.given("counts") or next(iter(file.vectors_like("counts", len(stamps))), None)
    rates = file.vectors_like("rates", len(stamps))
    if rates and not (counts or file.options.spike_times):
        raise InputError(
            f"its rows hold {rates[0]}, not spikes; save the rates with a column for each channel"
        )
    names = {
        "channel_column": channel_column,
        "unit_column": file.given("unit_column"),
        "counts": counts,
    }
    vectors = {}
    for role, column in names.items():
        if column:
            vectors[role] = file.vector(column, role, len(stamps))
            file.decide(role, column)
            file.taken |= {column}
    spikes = SpikeTimes(name, stamps, vectors["channel_column"])
    return replace(spikes, sorted_units=vectors.get("unit_column"), counts=vectors.get("counts"))


def _per_channel(name: str, trains: Array) -> SpikeTimes:
    """Take times that are joined from a part for each channel."""
    assert trains.lengths is not None
    channels = len(trains.lengths)
    check_channels(channels, "save fewer units")
    return SpikeTimes(name, replace(trains, lengths=None), part_numbers(trains.lengths), channels)


def _joined(vectors: list[Array]) -> Array:
    return end_to_end([each.lengthwise() for each in vectors])


def _from_lists(file: LabFile, name: str, items: list[Array]) -> SpikeTimes:
    """Take a vector for each channel, or one for each trial with a vector of channels beside it."""
    if not all(item.is_vector for item in items):
        raise InputError(
            f"{name} holds matrices, not a vector of times for each channel; pass --counts {name} "
            "if they are trials"
        )
    found = file.named_like("channel_column") + file.named_like("unit_column")
    for column in file.names_in(file.options.channel_column or "") or found:
        numbers = file.contents.lists.get(column, [])
        if [each.size for each in numbers] == [item.size for item in items]:
            file.taken |= {*found, column}
            return SpikeTimes(name, _joined(items), _joined(numbers))
    return _per_channel(name, _joined(items))


def _from_padded(file: LabFile, name: str, array: Array) -> SpikeTimes:
    """Take a matrix with the times of one channel in each column, filled up with blanks."""
    check_channels(array.shape[1], "check --time-axis")
    values = array.whole().astype(np.float64)
    if array.shape[1] < 2 or not np.isnan(values[-1:]).any() or (np.diff(values, axis=0) < 0).any():
        raise InputError(
            f"nothing gives the channel of each spike in {name}; pass --spike-times and "
            f"--channel-column with a column each (NAME[0] is the first) of: {file.listing()}"
        )
    return _per_channel(name, _joined([in_memory(train[~np.isnan(train)]) for train in values.T]))


def _from_grids(file: LabFile, name: str, parts: list[str]) -> SpikeTimes:
    """Take cells of trials × channels, or of channels × sorted units, either way round."""
    given = file.options.axes
    axes = parse_axes(given) if given else _grid_axes(file, parts[0])
    if sorted(axes) not in (["channels", "trials"], ["channels", "units"]):
        raise InputError(
            f"--axes is {given!r}; give channels and trials or units, in the file's order"
        )
    file.decide("axes", ",".join(axes), "content")
    by_channel: list[list[Array]] = []
    for rows in (file.contents.grids[part] for part in parts):
        by_channel += rows if axes[0] == "channels" else map(list, zip(*rows, strict=True))
    check_channels(len(by_channel), "check --axes")
    if "units" in axes:  # a channel's units are merged, as those of a NEV are
        spikes = _per_channel(name, end_to_end([_joined(units) for units in by_channel]))
        cells = part_numbers(np.array([unit.size for units in by_channel for unit in units]))
        return replace(spikes, sorted_units=cells.map(np.negative))  # so that none is noise
    if len({len(trials) for trials in by_channel}) > 1:
        raise InputError(f"{name} differ in their trials; pass --spike-times with one of them")
    trials = list(zip(*by_channel, strict=True))
    sizes = np.array([[cell.size for cell in trial] for trial in trials])
    stamps = in_memory(_joined([cell for trial in trials for cell in trial]).whole()).along(0)
    numbers = part_numbers(sizes.ravel()).map(lambda cells: cells % len(by_channel))
    return SpikeTimes(name, replace(stamps, lengths=sizes.sum(axis=1)), numbers, len(by_channel))


def _grid_axes(file: LabFile, name: str) -> list[str]:
    """Name a grid's axes after what lies beside it: one unbroken clock, or a list of trials."""
    rows = file.contents.grids[name]
    shape = len(rows), len(rows[0])
    # Most cells of a unit last as long as the recording, in whatever unit of time.
    spans = [span_of(cell.lengthwise()) for row in rows for cell in row if cell.size > 1]
    usual_ns = [np.quantile(spans, 0.75) * float(unit.ns) for unit in times.USUAL_UNITS if spans]
    long_ns = [ns for ns in times.other_spans_ns(file) if ns > 2 * _MAX_TRIAL_MS * MS]
    is_unbroken = any(times.lasts_about(ns, other_ns) for ns in usual_ns for other_ns in long_ns)
    if is_unbroken and min(shape) <= _MAX_UNITS and shape[0] != shape[1]:
        return ["channels", "units"] if shape[0] > shape[1] else ["units", "channels"]
    # Lists such as wf.1 and wf.2 are another grid, of waveforms.
    lists = (items for other, items in file.contents.lists.items() if not key(other).isdigit())
    lengths = {len(items) for items in lists if max(item.size for item in items) > 2}
    lengths |= {n for each in file.arrays.values() if len(each.shape) == 3 for n in each.shape}
    is_trials = [length in lengths for length in shape]
    parent = key(parent_of(name).partition(".")[0])
    if parent.startswith(("unit", "neuron")) or is_trials == [False, True]:
        return ["channels", "trials"]
    if not parent.startswith("trial") and is_trials != [True, False]:
        file.report.ask(
            f"nothing tells what the axes of {file.listing([name])} are; pass --axes with channels "
            "and trials or units in the file's order, as in trials,channels or channels,units",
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
    steps_back: int = 0  # from one spike of a unit to its next
    rewound: float = 0  # the sum of those steps
    wraps: bool = False
    _latest: Floats = field(default_factory=lambda: np.zeros((2, 0)))  # each unit, and its time

    @property
    def span(self) -> float:
        return self.latest - self.earliest

    @property
    def restarts(self) -> float:
        """How many times a channel goes back through the whole span, on average."""
        return self.rewound / len(self.seen) / self.span if self.span else 0

    @staticmethod
    def of(spikes: SpikeTimes) -> "_Survey":
        survey = _Survey()
        for columns in spikes.columns():
            stamps, numbers, units, counts = np.array(columns, np.float64)
            is_spike = ~np.isnan(stamps) if spikes.channels else np.ones(len(stamps), bool)
            survey._check("time", stamps, np.isfinite(stamps) | ~is_spike)
            survey._check("channel number", numbers, _is_whole_up_to(numbers, 1 << 31))
            survey._check("count", counts, _is_whole_up_to(counts, MAX_COUNT))
            survey._add(stamps[is_spike], numbers[is_spike], np.nan_to_num(units[is_spike]))
        if not survey.rows:
            raise InputError(f"{spikes.name} holds no spikes; give a recording that has some")
        return survey

    def _check(self, what: str, values: Floats, is_sound: Piece) -> None:
        if not is_sound.all():
            raise InputError(
                f"spike {self.rows + is_sound.argmin() + 1} has {values[is_sound.argmin()]} as its "
                f"{what}; correct it, or check --spike-times and --channel-column"
            )

    def _add(self, stamps: Floats, numbers: Floats, units: Floats) -> None:
        self.rows += len(stamps)
        self.earliest = min(self.earliest, stamps.min(initial=np.inf))
        self.latest = max(self.latest, stamps.max(initial=-np.inf))
        self.seen = np.union1d(self.seen, numbers.astype(np.int64))
        check_channels(len(self.seen) - 1, "check --channel-column")
        self.channel_changes += int(np.count_nonzero(np.diff(numbers)))
        spikes = np.hstack([self._latest, [1024 * numbers + units % 1024, stamps]])
        spikes = spikes[:, np.argsort(spikes[0], kind="stable")]
        is_last = np.diff(spikes[0], append=np.inf) != 0
        self._latest = spikes[:, is_last]
        steps = np.diff(spikes[1])[~is_last[:-1]]
        self.steps_back += int((steps < 0).sum())
        self.rewound -= steps[steps < 0].sum()
        self.wraps |= bool(((steps > -WRAP) & (steps < -WRAP_STEP)).any())


def _is_whole_up_to(values: Floats, most: int) -> Piece:
    return np.asarray((values >= 0) & (values <= most) & (values == np.floor(values)))


def _trial_column(file: LabFile) -> str | None:
    names = [file.given("trial") or ""] if file.options.trial else file.named_like("trial")
    known = [name for name in names if file.arrays.keys() & file.names_in(name)]
    return known[0] if len(known) == 1 else None


def _trial_labels(file: LabFile, spikes: SpikeTimes, second: LabFile | None) -> Array | None:
    """Take a table's column of each spike's trial, which is then no behaviour."""
    is_table = not spikes.channels and spikes.times.lengths is None
    if not is_table or not (name := _trial_column(file)):
        return None
    labels = file.matrix(name, "trial").lengthwise()
    if labels.shape != spikes.times.shape or not all(np.isfinite(p).all() for p in labels.pieces()):
        return None
    file.decide("trial", name)
    file.taken |= {name}
    file.options = replace(file.options, trial=None)
    if second and not _trial_column(second):
        second.options = file.options
    return labels


def _trial_extents(stamps: Array, labels: Array) -> Floats:
    """List each trial's number, first time and last."""
    extents = np.zeros((0, 3))
    for numbers, piece in zip(labels.pieces(), stamps.pieces(), strict=True):
        rows = np.vstack([extents, np.hstack([numbers, piece, piece])])
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        kinds, at = np.unique(rows[:, 0], return_index=True)
        firsts = np.minimum.reduceat(rows[:, 1], at)
        extents = np.column_stack([kinds, firsts, np.maximum.reduceat(rows[:, 2], at)])
    return extents


def _are_overlaid(extents: Floats, labels: Array, survey: _Survey) -> bool:
    """Tell whether the trials' times overlap, and not because each block repeats the numbers."""
    overlap = np.median(extents[:, 1]) < np.quantile(extents[:, 2], 0.25, method="lower")
    is_mixed = survey.restarts > 0.1 or (np.diff(labels.head()[:, 0]) != 0).mean() > 0.3
    return len(extents) > 1 and bool(overlap and is_mixed)


def _by_trial(spikes: SpikeTimes, labels: Array) -> SpikeTimes:
    own = labels.whole()[:, 0]
    order = np.argsort(own, kind="stable")
    numbers, lengths = np.unique(own, return_counts=True)

    def ordered(column: Array) -> Array:
        return replace(in_memory(column.whole()[order]), unit=column.unit, lengths=lengths)

    return replace(
        spikes,
        times=ordered(spikes.times),
        numbers=ordered(spikes.numbers),
        sorted_units=spikes.sorted_units and ordered(spikes.sorted_units),
        counts=spikes.counts and ordered(spikes.counts),
        trial_numbers=numbers,
    )


def _split_by_trial(table: LabFile, numbers: Floats) -> None:
    if not (column := _trial_column(table)):
        raise InputError(
            "the spikes' times start again in each trial, but nothing gives the behaviour's "
            f"trials; pass --trial with one of: {table.listing()}"
        )
    table.contents = split_table(table.contents, table.vector(column, "trial"), numbers)
    table.taken |= {column}
    table.options = replace(table.options, trial=None)


def _find_unit(
    file: LabFile, spikes: SpikeTimes, survey: _Survey, span: float, others_ns: list[float]
) -> TimeUnit | None:
    """Find the unit in which the spikes last as long as the rest of the file.

    Failing that, a plausible rate will do, with fractions for seconds or short trials for ms.
    """
    stamps = spikes.times
    per_unit = survey.rows / len(survey.seen) / span if span else 0
    has_fractions = not is_whole(sample(stamps))
    trial_span = np.inf if stamps.lengths is None else span / np.count_nonzero(stamps.lengths)

    def fits(unit: TimeUnit) -> bool:
        rate_hz = per_unit * SECOND / float(unit.ns)
        if any(is_near(span * float(unit.ns), other_ns, 0.05) for other_ns in others_ns):
            return True
        if unit == MILLISECONDS and trial_span < _MAX_TRIAL_MS:
            return 4 * _PLAUSIBLE_HZ[0] <= rate_hz <= _PLAUSIBLE_HZ[1]
        return unit == SECONDS and has_fractions and _PLAUSIBLE_HZ[0] <= rate_hz <= _PLAUSIBLE_HZ[1]

    unit = times.find_unit(file, "time_unit", spikes.name, stamps, fits)
    if unit is None:
        cause = (
            f"{spikes.name} runs from {survey.earliest:g} to {survey.latest:g} in no known unit "
            f"({per_unit:.3g} Hz per channel if s, {per_unit * 1000:.3g} Hz if ms)"
        )
        times.ask_unit(file, "time_unit", cause)
    elif stamps.unit == "s" and others_ns and not file.options.time_unit:
        for word, other in _NWB_UNITS.items():
            if times.lasts_about(span * float(other.ns), max(others_ns)):
                file.report.ask(
                    f"its spike times reach {survey.latest:g}, about {SECOND / other.ns} times as "
                    f"far as the {max(others_ns) / SECOND:g} s of its behaviour and trials; pass "
                    f"--time-unit {word}, or s if they really are seconds",
                    time_unit=word,
                )
                return other
    return unit


def _state_times(file: LabFile, unit: TimeUnit, survey: _Survey, extents: Floats) -> None:
    """Add a table's trials to the stated times, and convert observed times in the spikes' unit."""
    stated = file.contents.times
    if unit != SECONDS and stated.is_final and stated.observed[-1, 1] > survey.latest * SECOND / 2:
        stated = replace(stated, observed=unit.to_ns(stated.observed / SECOND))
    numbers, firsts, lasts = extents[np.argsort(extents[:, 1])].T
    if len(numbers) and (firsts[1:] >= lasts[:-1]).all():
        trials = unit.to_ns(np.column_stack([firsts, np.append(firsts[1:], survey.latest)]))
        stated = replace(stated, trials=trials, trial_numbers=numbers)
    file.contents = replace(file.contents, times=stated)


def _numbered(file: LabFile, spikes: SpikeTimes, survey: _Survey) -> SpikeTimes:
    """Decide the number of the first channel, and how many there are."""
    options = file.options
    if spikes.channels:
        return replace(spikes, channels=options.channels or spikes.channels)
    lowest, highest = survey.seen[[0, -1]].tolist()
    first = min(lowest, 1) if options.first_channel is None else options.first_channel
    if options.first_channel is None and lowest:
        check_channels(highest, "check --channel-column, or pass --first-channel")
        is_full = highest == options.channels if options.channels else highest % _BANK == 0
        if not is_full:
            file.report.ask(
                f"its channels run from {lowest} to {highest}, which may count from 0 or from 1; "
                "pass --first-channel 0 or 1",
                first_channel="N",
            )
    if lowest < first:
        raise InputError(f"it has a channel {lowest}; pass --first-channel {lowest}")
    file.decide("first_channel", first, "content")
    channels = options.channels or highest - first + 1
    check_channels(channels, "check --channel-column, or keep the first ones with --channels")
    return replace(spikes, first_channel=first, channels=channels)


def _with_restarts(file: LabFile, spikes: SpikeTimes, survey: _Survey) -> SpikeTimes:
    """Keep times that start again from being sorted into one pile."""
    is_ordered = survey.steps_back < _SHUFFLED * survey.rows
    is_by_time = is_ordered and survey.channel_changes > survey.rows / 2
    if is_by_time and survey.restarts > 0.1:
        repair = repair_of(map(spikes.unit.to_ns, spikes.times.pieces()))
        stretches = np.column_stack([repair.starts_ns, repair.ends_ns])[~repair.wild]
        overlap = np.diff(stretches).sum() > 1.05 * np.diff(merged(stretches)).sum()
        if repair.resets and overlap:
            file.report.note({"clock_resets": repair.resets})
            file.report.warn(
                f"the times in {spikes.name} start again {repair.resets} times, so the parts were "
                "laid end to end; pass --continuous if they are on one clock, and only out of order"
            )
            return replace(spikes, repair=repair, span_ns=spikes.span_ns * (1 + survey.restarts))
    trials = file.contents.times.trials
    limit_ns = min(1.5 * np.diff(trials).max(), np.ptp(trials) / 2) if len(trials) else 0
    if 0 < spikes.span_ns < limit_ns or (is_ordered and survey.restarts > 1.5):
        raise InputError(
            f"the times of each channel in {spikes.name} restart, as if counted from the start of "
            f"each trial, and would make a pile of {spikes.span_ns / SECOND:.3g} s; add each "
            "trial's start to them, or pass --continuous if they are on one clock"
        )
    return spikes
