"""Blackrock NSx files: raw electrodes, and channels such as analogue inputs beside the spikes."""

import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input
from spikeloop.core.limits import MAX_CHANNELS, SECOND, SMALL_STEP_NS
from spikeloop.core.native import Ints
from spikeloop.protocol.array_map import first_of_headstage
from spikeloop.protocol.signals import (
    BASE_HZ,
    CHANNEL,
    HEADER,
    MAX_BRIDGED,
    MIN_RATE_HZ,
    OWN_COMMENT,
    UV_PER,
    Voltage,
    stamped_row,
)
from ...formats.intervals import merged
from ..clocks import Epoch, matching_epochs, plan_repair, ticks
from ..contents import WARNINGS, Array, Contents, Piece, VoltageStream, in_parts
from ..limits import check_channels, refusing_damage

SUFFIXES = tuple(f".ns{number}" for number in range(1, 10))

_OLD_HEADER = struct.Struct("<8x16xII")  # of version 2.1: period and channels
_OLD_ANALOG_IDS = range(129, 145)  # that version has no labels to tell them by
_OLD_UV = 0.25  # nor any ranges
_WINDOW_BYTES = 4 << 20
_MAX_SCANNED_BYTES = 512 << 20  # of a stamped file, only to learn of its pauses
_MAX_RUNS = 100_000
_MIN_SAMPLES = 30  # in a row on one clock; fewer have wild stamps
_RATE_TOLERANCE = 0.001  # stamps that are further from the header's rate give the true one
_LATEST_NS = 39 * 10**17


class Run(NamedTuple):
    """Samples stored back to back."""

    offset: int
    rows: int
    start_ns: int
    last_ns: int
    epoch: int = 0  # how many resets of the clock came before


class Channel(NamedTuple):
    id: int
    label: str
    is_analog: bool  # an input of the device's front panel, rather than an electrode
    gain: float = 1.0
    zero: float = 0.0
    unit: str = ""


@dataclass(frozen=True)
class NsxFile:
    path: Path
    period: int  # in ticks of 30 kHz
    rate_hz: float  # the true one, which that may not be able to state
    row: np.dtype[Any]  # has a `time` if each sample is stamped, as with PTP
    channels: list[Channel]
    runs: list[Run]
    notes: dict[str, Any] = field(default_factory=dict)  # of what was mended
    has_times: bool = True
    is_own: bool = False  # the daemon wrote it

    @property
    def period_ns(self) -> float:
        return SECOND / self.rate_hz

    @property
    def is_stamped(self) -> bool:
        return "time" in (self.row.names or ())

    @property
    def holds_spikes(self) -> bool:
        is_fast = self.rate_hz >= MIN_RATE_HZ * (1 - _RATE_TOLERANCE)
        return is_fast and not all(channel.is_analog for channel in self.channels)


def load_electrodes(path: Path) -> Contents:
    """Load an NS5 or NS6 file's electrodes as one stream, and the channels beside them."""
    file = open_nsx(path)
    if not file.holds_spikes:
        raise InputError(
            f"it holds only analogue inputs, or too few samples for spikes, at "
            f"{file.rate_hz:g} a second; give the .nev, .ns5 or .ns6 file beside it"
        )
    runs, bridged = _runs(file, (MAX_BRIDGED + 0.5) * file.period_ns)
    runs = [run for run in runs if run.rows >= _MIN_SAMPLES or not file.is_stamped]
    runs, epochs, notes = _in_order(file, runs)
    if not runs:
        raise InputError("it holds no samples; give another recording")
    columns = [i for i, channel in enumerate(file.channels) if not channel.is_analog]
    electrodes = [file.channels[column] for column in columns]
    ids = _channel_ids([each.id for each in electrodes], file.is_own)
    places = [ids.index(each.id) for each in electrodes]
    scales = np.ones(len(ids))
    scales[places] = [
        c.gain * UV_PER.get(c.unit.lower(), 1) if c.unit else _OLD_UV for c in electrodes
    ]
    is_as_stored = columns == places == list(range(len(file.channels)))

    def pieces() -> Iterator[Voltage]:
        for run in runs:
            for t_ns, stored in read_rows(file, run):
                values = stored
                if not is_as_stored:
                    values = np.zeros((len(stored), len(ids)), stored.dtype)
                    values[:, places] = stored[:, columns]
                yield Voltage(t_ns + epochs[run.epoch].shift_ns, values, scales)

    observed = np.array([_extent(file, run, epochs[run.epoch].shift_ns) for run in runs])
    contents = load_companions(path, epochs)
    contents.neural = VoltageStream(len(ids), file.rate_hz, pieces, observed, ids)
    contents.times.epochs = epochs
    contents.notes |= notes | {
        "voltage": f"{len(electrodes)} electrodes",
        "electrode_ids": f"{ids[0]} to {ids[-1]}",
        "disabled_electrodes": sorted({*ids} - {each.id for each in electrodes}),
        "clock_resets": len(epochs) - 1,
        "bridged_samples": bridged,
    }
    return contents


def _channel_ids(listed: list[int], is_own: bool) -> list[int]:
    """Give each id its channel, so that a disabled electrode does not renumber the others."""
    if len(set(listed)) < len(listed) or min(listed) < 1:
        raise InputError("its electrodes' ids are not distinct; it is damaged, so copy it again")
    if is_own:  # the channels of the session beside it
        return listed
    ids = range(first_of_headstage(min(listed)), max(listed) + 1)
    check_channels(len(ids), "check that its electrodes' ids are sound")
    return list(ids)


def _extent(file: NsxFile, run: Run, shift_ns: int) -> tuple[int, int]:
    return run.start_ns + shift_ns, run.last_ns + round(file.period_ns) + shift_ns


def beside(path: Path, suffixes: Sequence[str] = SUFFIXES) -> list[Path]:
    named = (each for each in path.parent.iterdir() if each.stem == path.stem)
    return sorted(each for each in named if each.suffix.lower() in suffixes and each.is_file())


def load_companions(path: Path, epochs: Sequence[Epoch]) -> Contents:
    """Load the channels of the NSx files of its name; of the file itself, only analogue inputs."""
    contents = Contents(is_searched=False)
    for companion in beside(path):
        try:
            contents.arrays |= load_channels(companion, epochs, only_analog=companion == path)
        except InputError as error:
            contents.unreadable[companion.name] = str(error)
    return contents


def load_channels(
    path: Path, epochs: Sequence[Epoch], only_analog: bool = False
) -> dict[str, Array]:
    """Load each channel as `ns2.LABEL`. `epochs` are those of the spikes' clock, if known."""
    file = open_nsx(path)
    if only_analog and not any(channel.is_analog for channel in file.channels):
        return {}
    placed, notes = _aligned(file, epochs)
    shape = (sum(run.rows for run, _ in placed), 1)

    def parts(column: int | None) -> Iterator[Piece]:
        for run, shift_ns in placed:
            for t_ns, values in read_rows(file, run, with_values=column is not None):
                if column is None:
                    yield t_ns[:, None] + shift_ns
                else:
                    yield (
                        values[:, [column]] * file.channels[column].gain
                        + file.channels[column].zero
                    )

    clock = in_parts(shape, partial(parts, None))
    arrays = {}
    for column, channel in enumerate(file.channels):
        if channel.is_analog or not only_analog:
            name = f"{path.suffix[1:].lower()}.{channel.label}"
            name += f"#{column}" if name in arrays else ""
            values = in_parts(shape, partial(parts, column))
            arrays[name] = replace(values, clock=clock, unit=channel.unit, notes=notes)
    return arrays


def recorded_beside(nev: Path, epochs: Sequence[Epoch]) -> Ints:
    """Return the blocks' intervals of the smallest NSx file of its name that states any."""
    for path in sorted(beside(nev), key=lambda path: path.stat().st_size):
        with suppress(InputError):
            file = open_nsx(path)
            is_long = file.is_stamped and path.stat().st_size > _MAX_SCANNED_BYTES
            if file.has_times and not is_long and (placed := _aligned(file, epochs)[0]):
                extents = np.array([_extent(file, *each) for each in placed], np.int64)
                slack_ns = np.array([0, round(file.period_ns)])  # between blocks that follow on
                return np.asarray(merged(extents + slack_ns) - slack_ns)
    return np.zeros((0, 2), np.int64)


def describe_nsx(path: Path) -> dict[str, Any]:
    """Say what the file holds, whether or not there are spikes to be found in it."""
    file = open_nsx(path)
    runs, epochs, notes = _in_order(file, _runs(file, SMALL_STEP_NS)[0])
    samples = sum(run.rows for run in runs)
    notes["clock_resets"] = max(len(epochs) - 1, 0)
    return {
        "kind": "continuous channels",
        "channels": len(file.channels),
        "labels": [channel.label for channel in file.channels],
        "rate_hz": file.rate_hz,
        "samples": samples,
        "duration_s": samples * file.period_ns / SECOND,
        "blocks": len(runs),
        "read_as": {name: value for name, value in notes.items() if value},
        "use": "as behaviour: import the .nev beside it, and name channels with --position",
    }


def _aligned(
    file: NsxFile, epochs: Sequence[Epoch]
) -> tuple[list[tuple[Run, int]], dict[str, Any]]:
    """Give each run its shift onto the spikes' clock. Without their epochs, the longest is kept."""
    runs, own, notes = _in_order(file, _runs(file, SMALL_STEP_NS)[0])
    longest = sorted(own, key=lambda epoch: epoch.start_ns - epoch.end_ns)[:1]
    shared = matching_epochs(own, epochs or [epoch._replace(shift_ns=0) for epoch in longest])
    placed = [(run, epoch.shift_ns) for run in runs if (epoch := shared[run.epoch])]
    if lost := sum(run.rows for run in runs) - sum(run.rows for run, _ in placed):
        notes[WARNINGS] = [
            f"{lost * file.period_ns / SECOND:.3g} s of {file.path.name} are left out, since "
            "no spikes share their clock; check with `info --plot` that the rest lines up"
        ]
    return placed, notes


def _in_order(file: NsxFile, runs: list[Run]) -> tuple[list[Run], list[Epoch], dict[str, Any]]:
    """Return the sound runs, none overlapping the next; their epochs; and notes of the repair."""
    spans = [(run.start_ns, run.last_ns, run.rows) for run in runs]
    repair = plan_repair(np.array(spans, np.int64).reshape(-1, 3))
    judged = zip(runs, repair.epoch.tolist(), repair.wild, strict=True)
    kept = [run._replace(epoch=epoch) for run, epoch, wild in judged if not wild]
    overlapping = 0
    for index, (run, following) in enumerate(pairwise(list(kept))):
        excess = round((run.last_ns - following.start_ns) / file.period_ns) + 1
        if run.epoch == following.epoch and excess > 0:
            excess = min(excess, run.rows)
            last_ns = run.last_ns - round(excess * file.period_ns)
            kept[index] = run._replace(rows=run.rows - excess, last_ns=last_ns)
            overlapping += excess
    notes = file.notes | {"overlapping_samples": overlapping, "wild_samples": repair.wild_rows}
    return [run for run in kept if run.rows], repair.epochs, notes


def _runs(file: NsxFile, max_gap_ns: float) -> tuple[list[Run], int]:
    """Cut a stamped file wherever a step is off by more than that. Count samples absent within."""
    if not file.is_stamped:
        return file.runs, 0
    cuts: list[list[int]] = []  # each one's row, its time, and the time before it
    done = last_ns = absent = 0
    for t_ns, _ in read_rows(file, file.runs[0]):
        before_ns = np.append(last_ns, t_ns[:-1])
        errors_ns = t_ns - before_ns - file.period_ns
        is_cut = np.abs(errors_ns) > max_gap_ns
        is_cut[0] |= not done
        absent += int(np.rint(errors_ns[~is_cut] / file.period_ns).sum())
        rows = np.flatnonzero(is_cut)
        cuts += np.column_stack([done + rows, t_ns[rows], before_ns[rows]]).tolist()
        done += len(t_ns)
        last_ns = int(t_ns[-1])
        if len(cuts) > _MAX_RUNS:
            raise InputError("its samples' times are erratic; it is damaged, so copy it again")
    runs = [
        Run(file.runs[0].offset + first * file.row.itemsize, end - first, start_ns, end_ns)
        for (first, start_ns, _), (end, _, end_ns) in pairwise([*cuts, [done, 0, last_ns]])
    ]
    return runs, max(absent, 0)


def read_rows(file: NsxFile, run: Run, with_values: bool = True) -> Iterator[tuple[Ints, Piece]]:
    """Yield times in ns, and samples × channels as the file's int16, a few megabytes at a time."""
    size = file.row.itemsize
    step = max(1, min(_WINDOW_BYTES // size, 1 << 17))
    rows = np.zeros(0, file.row)
    with refusing_damage("NSx file"), open_input(file.path) as stream:
        for first in range(0, run.rows, step):
            end = min(first + step, run.rows)
            if with_values or file.is_stamped:
                stream.seek(run.offset + first * size)
                rows = np.frombuffer(stream.read((end - first) * size), file.row)
            if file.is_stamped:
                yield np.minimum(rows["time"], _LATEST_NS).astype(np.int64), rows["values"]
            else:
                since_ns = ticks(BASE_HZ).to_ns(np.arange(first, end) * file.period)
                yield run.start_ns + since_ns, rows["values"]


def open_nsx(path: Path) -> NsxFile:
    """Find where the samples lie, also in a file that was never closed."""
    with refusing_damage("NSx file"), open_input(path) as stream:
        file = _read_header(path, stream)
    t_ns, _ = next(read_rows(file, file.runs[0]), ((), ())) if file.is_stamped else ((), ())
    step_ns = float(np.median(np.diff(t_ns))) if len(t_ns) > _MIN_SAMPLES else 0
    is_off = step_ns > 0 and abs(step_ns / file.period_ns - 1) >= _RATE_TOLERANCE
    return replace(file, rate_hz=SECOND / step_ns) if is_off else file


def _read_header(path: Path, stream: BinaryIO) -> NsxFile:
    size = path.stat().st_size
    magic = stream.read(8)
    stream.seek(0)
    if magic == b"NEURALSG":
        period, count = _OLD_HEADER.unpack(stream.read(_OLD_HEADER.size))
        major = 0
        data_at = _OLD_HEADER.size + 4 * count
        clock_hz = BASE_HZ
    elif magic in (b"NEURALCD", b"BRSMPGRP"):
        fields = HEADER.unpack(stream.read(HEADER.size))
        _, major, _, data_at, _, comment, period, clock_hz, *_, count = fields
    else:
        raise ValueError("no NSx header")
    if not (1 <= count <= MAX_CHANNELS and period and clock_hz >= 1000 and data_at <= size):
        raise ValueError("impossible sizes in the header")
    rate_hz = BASE_HZ / period
    row = np.dtype([("values", "<i2", (count,))])

    def run_of(offset: int, rows: int, start_ns: int) -> Run:
        last_ns = start_ns + round((rows - 1) * SECOND / rate_hz)
        return Run(offset, rows, min(start_ns, _LATEST_NS), min(last_ns, _LATEST_NS))

    if magic == b"NEURALSG":
        ids = np.frombuffer(stream.read(4 * count), "<u4").tolist()
        channels = [Channel(id_, f"chan{id_}", id_ in _OLD_ANALOG_IDS) for id_ in ids]
        runs = [run_of(data_at, (size - data_at) // row.itemsize, 0)]
        return NsxFile(path, period, rate_hz, row, channels, runs, has_times=False)
    channels = [_channel(stream.read(CHANNEL.size)) for _ in range(count)]
    blocks = _Blocks(stream, size, struct.Struct("<BQI" if major >= 3 else "<BII"), row.itemsize)
    if clock_hz == SECOND and (first := blocks.header_at(data_at)) and first.rows == 1:
        row = stamped_row(count)
        runs = [run_of(data_at, (size - data_at) // row.itemsize, 0)]
    else:
        found = blocks.from_offset(data_at)
        runs = [run_of(at, rows, stamp * SECOND // clock_hz) for at, rows, stamp in found if rows]
    is_own = comment.startswith(OWN_COMMENT)
    return NsxFile(path, period, rate_hz, row, channels, runs, blocks.notes, is_own=is_own)


def _channel(data: bytes) -> Channel:
    _, electrode, label, low, high, low_value, high_value, unit = CHANNEL.unpack(data)
    label, unit = (text.partition(b"\0")[0].decode("latin-1").strip() for text in (label, unit))
    gain = (high_value - low_value) / (high - low) if high != low else 1.0
    is_analog = label.lower().startswith(("ainp", "anain")) or (unit == "mV" and gain > 0.1)
    zero = low_value - low * gain
    return Channel(electrode, label or f"chan{electrode}", is_analog, gain, zero, unit)


class _BlockHeader(NamedTuple):
    mark: int
    stamp: int
    rows: int


class _Blocks:
    """Finds the blocks. A count is believed if the file ends there, or another block begins."""

    def __init__(self, stream: BinaryIO, size: int, header: struct.Struct, row_bytes: int) -> None:
        self._stream = stream
        self._size = size
        self._header = header
        self._row_bytes = row_bytes
        self.notes: dict[str, Any] = {}

    def header_at(self, offset: int) -> _BlockHeader | None:
        self._stream.seek(offset)
        data = self._stream.read(self._header.size)
        return _BlockHeader(*self._header.unpack(data)) if len(data) == self._header.size else None

    def from_offset(self, offset: int) -> Iterator[tuple[int, int, int]]:
        """Yield where each block's samples begin, their number, and the stamp."""
        for _ in range(_MAX_RUNS):
            if not (header := self.header_at(offset)):
                return
            if header.mark != 1 and not self._leads_on(offset, header):
                self.notes["damage"] = f"the last {self._size - offset:,} bytes hold no samples"
                return
            start = offset + self._header.size
            rows = header.rows
            if not self._leads_on(offset, header):
                rows = self._true_count(start, header)
                if rows != header.rows:
                    self.notes["recounted"] = f"{rows:,} samples where it says {header.rows:,}"
            yield start, rows, header.stamp
            offset = start + rows * self._row_bytes
        raise ValueError("it has too many blocks")

    def _leads_on(self, offset: int, header: _BlockHeader) -> bool:
        end = offset + self._header.size + header.rows * self._row_bytes
        following = self.header_at(end) if end < self._size else None
        if not following or not header.rows:  # the first sample of a block may look like a mark
            return end == self._size or bool(following and self._begins_block(end, following))
        return following.mark == 1

    def _begins_block(self, offset: int, header: _BlockHeader) -> bool:
        """Tell whether its count leads exactly to the end, or on through later blocks."""
        for _ in range(3):
            offset += self._header.size + header.rows * self._row_bytes
            if header.mark != 1 or not header.rows or offset >= self._size:
                return header.mark == 1 and offset == self._size
            following = self.header_at(offset)
            if not following or following.stamp <= header.stamp:
                return False
            header = following
        return header.mark == 1

    def _true_count(self, start: int, header: _BlockHeader) -> int:
        held = (self._size - start) // self._row_bytes
        end = start + header.rows * self._row_bytes
        after = self.header_at(min(end, self._size))
        if header.rows and after and after.rows and self._leads_on(end, after):
            return header.rows  # only the next block's mark is damaged
        step = max(_WINDOW_BYTES // self._row_bytes, 1)
        for first in range(0, held, step):
            self._stream.seek(start + first * self._row_bytes)
            marks = np.frombuffer(self._stream.read(step * self._row_bytes), np.uint8)
            for row in (first + np.flatnonzero(marks[:: self._row_bytes] == 1)).tolist():
                found = self.header_at(at := start + row * self._row_bytes)
                if found and found.stamp > header.stamp and self._begins_block(at, found):
                    return int(row)
        self._stream.seek(min(end, self._size))
        goes_on = (self._size - start) % self._row_bytes == 0 and any(self._stream.read(4096))
        return held if goes_on or not 0 < header.rows < held else header.rows
