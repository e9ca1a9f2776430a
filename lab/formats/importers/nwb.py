"""NWB files: the Units table, every time series at its own rate, trials and observed times."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError, require_extra
from spikeloop.core.limits import SECOND
from spikeloop.core.native import Ints
from spikeloop.core.progress import Progress
from ...options import ImportOptions
from . import falcon
from .arrays import Array, Piece, computed, in_hdf5, in_memory, side_by_side
from .clocks import SECONDS, stated_unit
from .contents import Contents
from .events import Events, read_events
from .guards import check_channels, check_inflation, check_loadable, quietly, refusing_damage
from .hints import Missing
from .intervals import merged, without
from .timeline import Signal, Spikes, fixed_signal

SIMULATED = "simulated"  # a keyword
JOINS = "segments"  # an intervals table with a row for each stretch
TRIAL_NUMBER = "number"  # a column of the trials

_SHORTEST_IN_MS = 1000


@dataclass(frozen=True)
class Nwb:
    """Times are in ns on the file's clock.

    `observed`, `invalid` and `trials` are intervals × 2, and each trial has one of `trial_numbers`.
    """

    contents: Contents
    units: Events | None
    observed: Ints | None
    invalid: Ints
    joins_ns: Ints
    trials: Ints
    trial_numbers: Piece
    zero: datetime

    def started(self, spikes: Spikes) -> datetime:
        """The date of the timeline's zero, which need not be the file's."""
        moved_ns = -int(spikes.place(np.zeros(1, np.int64))[0])
        return self.zero + timedelta(microseconds=moved_ns // 1000)

    def read_units(self, hints: ImportOptions, progress: Progress) -> Spikes:
        """The schema says seconds, but some files hold ms or ticks."""
        assert self.units
        unit, observed = stated_unit("", hints.time_unit) or SECONDS, self.observed
        latest = max((float(times.max(initial=0)) for times, *_ in self.units.rows()), default=0)
        if not hints.time_unit:
            self._check_seconds(latest)
        elif observed is not None and observed[-1, 1] > latest * SECOND / 2:  # in that unit too
            observed = unit.to_ns(observed / SECOND)
        units, rest = self.units._replace(unit=unit), replace(hints, time_unit=None)
        return read_events(units, {"spike_times": "units"}, rest, progress, observed)

    def _check_seconds(self, latest: float) -> None:
        if latest < _SHORTEST_IN_MS:
            return
        ends_ns = [self.trials.max(initial=0)]
        for array in self.contents.arrays.values():
            with suppress(InputError):
                ends_ns += (
                    [piece.max() for piece in array.clock.pieces()][-1:] if array.clock else []
                )
        for unit, per_second in (("ms", 1e3), ("30000hz", 3e4), ("us", 1e6)):
            if max(ends_ns) > SECOND and 0.5 < latest / per_second / (max(ends_ns) / SECOND) < 2:
                raise Missing(
                    f"its spike times reach {latest:g}, about {per_second:g} times as far as the "
                    f"{max(ends_ns) / SECOND:g} s of its behaviour and trials; pass --time-unit "
                    f"{unit}, or s if they really are seconds",
                    time_unit=unit,
                )

    def mark_gaps(self, spikes: Spikes) -> None:
        spikes.observed = without(spikes.observed, spikes.place(self.invalid), spikes.end_ns)
        spikes.breaks_ns = np.union1d(spikes.breaks_ns, spikes.place(self.joins_ns))

    def trial_signal(self, spikes: Spikes) -> Signal:
        """Each trial's number from its start, and NaN from its end unless another has begun."""
        order = np.argsort(self.trials[:, 0], kind="stable")
        starts, ends = np.maximum(spikes.place(self.trials[order]), 0).T
        ends = ends[ends + 1000 < np.append(starts[1:], spikes.end_ns)]
        values = np.append(self.trial_numbers[order], np.full(len(ends), np.nan))
        return fixed_signal("trial", np.append(starts, ends), values)


def load_nwb(path: Path) -> Nwb:
    require_extra("files", "reading NWB", "pynwb")
    import pynwb

    with refusing_damage("NWB file"), quietly(), pynwb.NWBHDF5IO(path, "r") as io:
        file = io.read()
        contents = _series_by_name(_named_series(file, pynwb.TimeSeries))
        if file.keywords is not None and SIMULATED in list(file.keywords[:]):
            contents.arrays[SIMULATED] = in_memory(np.ones(1))
        has_units = file.units is not None and "spike_times" in file.units.colnames
        return Nwb(
            contents,
            _units(file.units) if has_units else None,
            _observed(file.units, contents.notes) if has_units else None,
            _intervals(file.invalid_times)[1],
            _intervals(file.intervals.get(JOINS))[1][1:, 0],
            *_trials(file.trials),
            file.timestamps_reference_time,
        )


def _loaded(dataset: Any) -> Any:
    check_inflation(dataset.name, dataset.nbytes, dataset.id.get_storage_size())
    check_loadable(dataset.name, dataset.nbytes, "split the file")
    return dataset[()]


def _intervals(table: Any) -> tuple[Any, Ints]:
    """Which rows have both a start and a stop, and those rows."""
    if table is None:
        return np.zeros(0, bool), np.zeros((0, 2), np.int64)
    times = np.column_stack([_loaded(table[name].data) for name in ("start_time", "stop_time")])
    whole = np.isfinite(times).all(axis=1)
    return whole, SECONDS.to_ns(times[whole])


def _trials(table: Any) -> tuple[Ints, Piece]:
    """Each trial's start and stop, and its number."""
    whole, intervals = _intervals(table)
    if table is None:
        return intervals, np.zeros(0)
    numbered = TRIAL_NUMBER in table.colnames and table[TRIAL_NUMBER].data.dtype.kind in "iuf"
    return intervals, _loaded((table[TRIAL_NUMBER] if numbered else table.id).data)[whole]


def _ragged(table: Any, column: str) -> Callable[[], Iterator[tuple[Piece, Piece]]]:
    """Pieces of a column that has a list in each row: the values, and the row of each."""
    index = table[column]
    ends, values = _loaded(index.data).astype(np.int64), in_hdf5(index.target.data)
    if len(ends) and ((np.diff(ends, prepend=0) < 0).any() or ends[-1] != len(values)):
        raise ValueError(f"the index of the {column} does not match them")

    def pieces() -> Iterator[tuple[Piece, Piece]]:
        for first, piece in values.numbered():
            yield piece, np.searchsorted(ends, np.arange(first, first + len(piece)), side="right")

    return pieces


def _units(table: Any) -> Events:
    check_channels(len(table), "save fewer units")
    pieces = _ragged(table, "spike_times")

    def rows() -> Iterator[tuple[Piece, Piece, None]]:
        for times, unit in pieces():
            known = ~np.isnan(times[:, 0])
            yield times[known, 0], unit[known], None

    return Events("units", rows, SECONDS, len(table))


def _observed(table: Any, notes: dict[str, str]) -> Ints | None:
    """The times at which any unit was observed."""
    if "obs_intervals" not in table.colnames:
        return None
    observed, each_ns = np.zeros((0, 2), np.int64), np.zeros(len(table))
    for piece, unit in _ragged(table, "obs_intervals")():
        intervals = SECONDS.to_ns(piece)
        observed = merged(np.vstack([observed, intervals]))
        each_ns += np.bincount(unit, np.diff(intervals)[:, 0], len(table))
    if fewer := int((each_ns < 0.999 * np.diff(observed).sum()).sum()):
        notes["obs_intervals"] = f"{fewer} units count as silent while only others were observed"
    return observed if len(observed) else None


def _named_series(file: Any, kind: type[Any]) -> dict[str, Any]:
    """Each under its dotted name, which starts with its HDF5 groups only if two would clash."""
    named = []
    for series in file.objects.values():
        if isinstance(series, kind):
            name, parent = series.name, series.parent
            while parent.parent is not None:
                name, parent = f"{parent.name}.{name}", parent.parent
            named.append((name, series))
    uses = Counter(name for name, _ in named)
    return {name if uses[name] == 1 else _full_name(file, each): each for name, each in named}


def _full_name(file: Any, series: Any) -> str:
    return ".".join(file.read_io.manager.get_builder(series).path.split("/")[1:])


def _series_by_name(all_series: dict[str, Any]) -> Contents:
    contents = Contents()
    siblings: dict[str, list[Array]] = {}
    is_h1 = falcon.is_h1(list(all_series))
    for name, series in sorted(all_series.items()):
        data = series.data
        if not hasattr(data, "id") or data.dtype.kind not in "biuf" or not data.size:
            contents.unreadable[name] = "empty or not numbers"
            continue
        array = contents.arrays[name] = _array(series, is_h1)
        if array.shape[1:] == (1,) and hasattr(series.parent, "time_series"):
            siblings.setdefault(name.removesuffix(f".{series.name}"), []).append(array)
    for name, columns in siblings.items():  # FALCON has one series per dimension
        if len(columns) > 1 and len({len(column) for column in columns}) == 1:
            contents.arrays[name] = side_by_side(name, columns)
            contents.words[name] = [
                each.removeprefix(f"{name}.")
                for each in contents.arrays
                if each.startswith(f"{name}.")
            ]
    falcon.stamp_middles(contents)
    return contents


def _array(series: Any, is_h1: bool) -> Array:
    array, gain, zero = in_hdf5(series.data), float(series.conversion), float(series.offset)
    per_channel = getattr(series, "channel_conversion", None)
    gains = np.asarray(gain) if per_channel is None else gain * _loaded(per_channel)
    if ((gains != 1).any() or zero) and len(array.shape) == 2:
        array = array.map(lambda piece: piece.astype(np.float64) * gains + zero)
    return replace(array, time_axis=0, clock=_clock(series, is_h1), unit=str(series.unit))


def _clock(series: Any, is_h1: bool) -> Array:
    """A fault in it shows only if the series is used."""
    rows = (*series.data.shape, 1)[0]
    if series.timestamps is not None:
        clock = in_hdf5(series.timestamps).map(SECONDS.to_ns)
        fault = f"{series.name} does not have one timestamp per row; save it with time first"
        return clock if len(clock) == rows else _refusing(rows, fault)
    start_s, rate_hz = float(series.starting_time or 0), float(series.rate)
    if rows > 1 and not rate_hz > 0:
        return _refusing(rows, f"{series.name} has a rate of {rate_hz:g} Hz; save its real rate")
    # FALCON's H1 files hold the period where the rate belongs.
    step_s = rate_hz if (is_h1 and rate_hz <= 0.1) or not rate_hz else 1 / rate_hz
    return computed(rows, lambda row: SECONDS.to_ns(start_s + row * step_s))


def _refusing(rows: int, message: str) -> Array:
    def read(_: int) -> Iterator[Piece]:
        raise InputError(message)

    return Array((rows, 1), read)
