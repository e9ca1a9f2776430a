"""NWB files: the Units table, every time series at its own rate, trials and observed times."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ...protocol.errors import InputError
from ...protocol.limits import SECOND
from ...protocol.native import Ints
from .arrays import Array, Piece, computed, in_hdf5, in_memory, side_by_side
from .clocks import SECONDS
from .contents import Contents
from .events import Events
from .guards import (
    check_channels,
    check_inflation,
    check_loadable,
    needing_extra,
    quietly,
    refusing_damage,
)
from .timeline import Signal, Spikes, fixed_signal, merged, without

SIMULATED = "simulated"  # a keyword
JOINS = "segments"  # an intervals table with a row for each stretch
TRIAL_NUMBER = "number"  # a column of the trials


@dataclass(frozen=True)
class Nwb:
    """Times are in ns on the file's clock."""

    contents: Contents
    units: Events | None
    observed: Ints | None
    invalid: Ints
    joins_ns: Ints
    trials: Ints
    trial_numbers: Piece
    started: datetime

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
    with needing_extra("reading NWB"):
        import pynwb

    with refusing_damage("NWB file"), quietly(), pynwb.NWBHDF5IO(path, "r") as io:
        file = io.read()
        series = [each for each in file.objects.values() if isinstance(each, pynwb.TimeSeries)]
        contents = _series_by_name(series)
        if file.keywords is not None and SIMULATED in list(file.keywords[:]):
            contents.arrays[SIMULATED] = in_memory(np.ones(1))
        has_units = file.units is not None and "spike_times" in file.units.colnames
        trials, numbers = file.trials, np.zeros(0)
        if trials is not None:
            numbers = _loaded(trials.id.data)
            if TRIAL_NUMBER in trials.colnames and trials[TRIAL_NUMBER].data.dtype.kind in "iuf":
                numbers = _loaded(trials[TRIAL_NUMBER].data)
        intervals = _intervals(trials)
        return Nwb(
            contents,
            _units(file.units) if has_units else None,
            _observed(file.units) if has_units else None,
            _intervals(file.invalid_times)[1],
            _intervals(file.intervals.get(JOINS))[1][1:, 0],
            intervals[1],
            numbers[intervals[0]],
            file.session_start_time,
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


def _units(table: Any) -> Events:
    check_channels(len(table), "save fewer units")
    index = table["spike_times"]
    ends, times = _loaded(index.data).astype(np.int64), in_hdf5(index.target.data)
    if len(ends) and ((np.diff(ends, prepend=0) < 0).any() or ends[-1] != len(times)):
        raise ValueError("the index of the spike times does not match them")

    def rows() -> Iterator[tuple[Piece, Piece, None]]:
        for first, piece in times.numbered():
            unit = np.searchsorted(ends, np.arange(first, first + len(piece)), side="right")
            known = ~np.isnan(piece[:, 0])
            yield piece[known, 0], unit[known], None

    return Events("units", rows, SECONDS, len(ends))


def _observed(table: Any) -> Ints | None:
    """The times at which any unit was observed."""
    if "obs_intervals" not in table.colnames:
        return None
    observed = np.zeros((0, 2), np.int64)
    for piece in in_hdf5(table["obs_intervals"].target.data).pieces():
        observed = merged(np.vstack([observed, SECONDS.to_ns(piece)]))
    return observed if len(observed) else None


def _series_by_name(all_series: list[Any]) -> Contents:
    contents = Contents()
    siblings: dict[str, list[Array]] = {}
    for series in sorted(all_series, key=lambda each: each.name):
        name, parent = series.name, series.parent
        while parent.parent is not None:
            name, parent = f"{parent.name}.{name}", parent.parent
        data = series.data
        if not hasattr(data, "id") or data.dtype.kind not in "biuf" or not data.size:
            contents.unreadable[name] = "empty or not numbers"
            continue
        contents.arrays[name] = _array(series)
        if contents.arrays[name].shape[1:] == (1,) and hasattr(series.parent, "time_series"):
            siblings.setdefault(name.removesuffix(f".{series.name}"), []).append(
                contents.arrays[name]
            )
    for name, columns in siblings.items():  # FALCON has one series per dimension
        if len(columns) > 1 and len({len(column) for column in columns}) == 1:
            contents.arrays[name] = side_by_side(columns)
    return contents


def _array(series: Any) -> Array:
    array, gain, zero = in_hdf5(series.data), float(series.conversion), float(series.offset)
    if (gain, zero) != (1, 0) and len(array.shape) == 2:
        array = array.map(lambda piece: piece.astype(np.float64) * gain + zero)
    if series.timestamps is not None:
        clock = in_hdf5(series.timestamps).map(SECONDS.to_ns)
        if len(clock) != len(array):
            clock = Array((len(array), 1), lambda _: _mismatch(series.name))
    else:
        start_s, rate_hz = float(series.starting_time or 0), float(series.rate)
        # FALCON's H1 files hold the period where the rate belongs. No kinematics are that slow.
        step_ns = SECOND * rate_hz if rate_hz <= 0.1 else SECOND / rate_hz
        clock = computed(len(array), lambda row: SECONDS.to_ns(start_s + row * step_ns / SECOND))
    return replace(array, time_axis=0, clock=clock, unit=str(series.unit))


def _mismatch(name: str) -> Iterator[Piece]:
    raise InputError(f"{name} does not have one timestamp per row; save it with time first")
