"""NWB files: the Units table, every time series at its own rate, trials and observed times.

They are read as HDF5, since pynwb refuses a whole file for one faulty series that nobody wants.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_DIMS, MS
from spikeloop.core.native import Ints
from spikeloop.protocol.names import EVAL_MASK, NWB_SEGMENTS, NWB_SIMULATED, NWB_TRIAL_NUMBER
from ...formats.intervals import merged
from ..clocks import SECONDS
from ..contents import WARNINGS, Array, Contents, in_memory, in_parts, side_by_side
from .arrays import as_text, in_hdf5, members, open_hdf5, read_dataset

_FOLDERS = ("acquisition", "processing", "analysis", "scratch", "stimulus/presentation")
_MAX_DEPTH = 8
_WILD_S = -1e9  # stands for a stamp that was never written, so that its sample is set aside
_OBSERVED_ALIKE = 0.999  # a unit's share of the observed time, below which it is reported

# FALCON's conventions, from its loader in `falcon-challenge`.
_FALCON_H1 = "OpenLoopKinematics"  # it holds the period where the rate belongs
# From a sample's stamp to the middle of its 20 ms bin. M2 stamps a bin's start, the rest its end.
_FALCON_SHIFTS_NS = {
    _FALCON_H1: -10 * MS,
    "preprocessed_emg": -10 * MS,
    "finger_vel": 10 * MS,
    "finger_pos": 10 * MS,
}


def load_nwb(path: Path) -> Contents:
    with open_hdf5(path, "NWB file") as file:
        top = members(file)
        contents = _load_series(file)
        times = contents.times
        zero = top.get("timestamps_reference_time", top["session_start_time"])
        times.zero = datetime.fromisoformat(as_text(zero[()]))
        if NWB_SIMULATED in map(as_text, file.get("general/keywords", ())):
            contents.arrays["simulated"] = in_memory(np.ones(1))
        units = members(top["units"]) if "units" in top else {}
        if "spike_times" in units:
            contents.neural = replace(_ragged(units, "spike_times"), unit="s")
        if "spike_times" in units and "obs_intervals" in units:
            times.observed = _observed(_ragged(units, "obs_intervals"), contents.notes)
            times.is_final = bool(len(times.observed))
        tables = members(top["intervals"]) if "intervals" in top else {}
        times.invalid, _ = _intervals(tables.get("invalid_times"))
        times.stretches, _ = _intervals(tables.get(NWB_SEGMENTS))
        times.trials, times.trial_numbers = _intervals(tables.get("trials"))
    return contents


def _intervals(table: Any) -> tuple[Ints, Any]:
    """Read the rows that have both a start and a stop, in ns, and their numbers."""
    if table is None:
        return np.zeros((0, 2), np.int64), np.zeros(0)
    columns = members(table)
    times = np.column_stack([read_dataset(columns[name]) for name in ("start_time", "stop_time")])
    is_whole = np.isfinite(times).all(axis=1)
    numbers = columns.get(NWB_TRIAL_NUMBER)
    if numbers is None or numbers.dtype.kind not in "iuf":
        numbers = columns["id"]
    return SECONDS.to_ns(times[is_whole]), read_dataset(numbers)[is_whole]


def _ragged(columns: dict[str, Any], name: str) -> Array:
    """Read a column that has a list in each row, as one array with their lengths."""
    values = in_hdf5(columns[name])
    lengths = np.diff(read_dataset(columns[f"{name}_index"]).astype(np.int64), prepend=0)
    if (lengths < 0).any() or lengths.sum() != len(values):
        raise ValueError(f"the index of the {name} does not match them")
    return replace(values, time_axis=0, lengths=lengths)


def _observed(intervals: Array, notes: dict[str, Any]) -> Ints:
    """Find the times at which any unit was observed."""
    assert intervals.lengths is not None
    ends = np.cumsum(intervals.lengths)
    observed = np.zeros((0, 2), np.int64)
    each_ns = np.zeros(len(ends))
    for first, piece in intervals.numbered():
        t_ns = SECONDS.to_ns(piece)
        units = np.searchsorted(ends, first + np.arange(len(piece)), side="right")
        observed = merged(np.vstack([observed, t_ns]))
        each_ns += np.bincount(units, np.diff(t_ns)[:, 0], len(ends))
    if fewer := int((each_ns < _OBSERVED_ALIKE * np.diff(observed).sum()).sum()):
        notes["obs_intervals"] = f"{fewer} units count as silent while only others were observed"
    return observed


def _series_in(group: Any, parents: tuple[str, ...] = ()) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the dotted name and the members of each time series below a group."""
    for name, node in members(group).items():
        if hasattr(node, "keys") and len(parents) < _MAX_DEPTH:
            inside = members(node)
            if "data" in inside and inside.keys() & {"timestamps", "starting_time"}:
                yield ".".join([*parents, name]), inside
            else:
                yield from _series_in(node, (*parents, name))


def _load_series(file: Any) -> Contents:
    """Load each series. Its name starts with its folder only if two would clash."""
    found = [
        (folder.replace("/", "."), name, series)
        for folder in _FOLDERS
        if folder in file
        for name, series in _series_in(file[folder])
    ]
    uses = Counter(name for _, name, _ in found)
    named = {name if uses[name] == 1 else f"{folder}.{name}": each for folder, name, each in found}
    is_h1 = any(name.startswith(_FALCON_H1) for name in named)
    contents = Contents()
    siblings: dict[str, dict[str, Array]] = defaultdict(dict)
    for name, series in sorted(named.items()):
        try:
            array = _load_one(name, series, is_h1)
        except (KeyError, TypeError, ValueError, InputError) as error:
            contents.unreadable[name] = f"a series with {error}"
            continue
        if EVAL_MASK in named:  # other labs may use the same names
            array = _falcon_middles(name, array)
        contents.arrays[name] = array
        container = as_text(series["data"].parent.parent.attrs.get("neurodata_type", ""))
        if array.shape[1:] == (1,) and container in ("BehavioralTimeSeries", "Position"):
            parent, _, own = name.rpartition(".")
            siblings[parent][own] = array
    for name, columns in siblings.items():  # FALCON has one series for each dimension
        if len(columns) > 1 and len({len(column) for column in columns.values()}) == 1:
            contents.arrays[name] = side_by_side(name, list(columns.values()))
            contents.words[name] = list(columns)
    return contents


def _falcon_middles(name: str, array: Array) -> Array:
    shift_ns = sum(ns for start, ns in _FALCON_SHIFTS_NS.items() if name.startswith(start))
    if array.clock is None or not shift_ns:
        return replace(array, start_ns=array.start_ns + shift_ns)
    return replace(array, clock=array.clock.map(lambda t_ns: t_ns + shift_ns))


def _load_one(name: str, series: dict[str, Any], is_h1: bool) -> Array:
    """Load a series in its own unit and with its times."""
    data = series["data"]
    if not data.size or data.dtype.kind not in "biuf":
        raise ValueError("no numbers")
    array = replace(in_hdf5(data), time_axis=0, unit=as_text(data.attrs.get("unit", "")))
    gains = np.asarray(float(data.attrs.get("conversion", 1)))
    if "channel_conversion" in series:
        gains = gains * read_dataset(series["channel_conversion"])
    zero = float(data.attrs.get("offset", 0))
    if (gains != 1).any() or zero:
        stored = array

        def read(axis: int) -> Iterator[Any]:
            return (piece.astype(np.float64) * gains + zero for piece in stored.read(axis))

        array = replace(array, read=read, load=None)
    if len(array.shape) > 2:
        raise ValueError("more than two axes")
    if "timestamps" in series:
        return _stamped(name, array, series["timestamps"])
    rate_hz = float(series["starting_time"].attrs["rate"])
    if len(array) > 1 and not 0 < rate_hz < np.inf:
        raise ValueError(f"a rate of {rate_hz:g} Hz")
    if is_h1 and 0 < rate_hz <= 0.1:
        rate_hz = 1 / rate_hz
    start_ns = int(SECONDS.to_ns(np.asarray(series["starting_time"][()])))
    if 1 <= len(array) <= MAX_DIMS < array.shape[1] // len(array):
        array = _transposed(name, array)
    return replace(array, rate_hz=rate_hz or 1.0, start_ns=start_ns)


def _transposed(name: str, array: Array) -> Array:
    text = f"{name} is transposed, so its second axis is read as time; check `info --plot`"
    return replace(array.along(1), notes={WARNINGS: [text]})


def _stamped(name: str, array: Array, dataset: Any) -> Array:
    stamps = in_hdf5(dataset).lengthwise()
    if stamps.shape[1:] != (1,) or not stamps.size or dataset.dtype.kind not in "iuf":
        raise ValueError(f"timestamps of {dataset.dtype} in the shape {dataset.shape}")
    if len(array) != len(stamps) == array.shape[1]:
        array = _transposed(name, array)
    if len(array) != len(stamps):
        rows = min(len(array), len(stamps))
        text = (
            f"{name} has {len(array)} samples but {len(stamps)} timestamps, so the first {rows} "
            "are kept; check with `info --plot` that they line up"
        )
        trimmed = _first_rows(array, rows)
        array = replace(trimmed, unit=array.unit, notes={WARNINGS: [text]})
        stamps = _first_rows(stamps, rows)
    known = stamps.map(lambda times: np.where(np.isfinite(times), times, _WILD_S))
    return replace(array, clock=known.map(SECONDS.to_ns))


def _first_rows(array: Array, rows: int) -> Array:
    return in_parts(
        (rows, array.shape[1]),
        lambda: (piece[: max(rows - first, 0)] for first, piece in array.numbered()),
    )
