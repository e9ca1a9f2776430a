"""Where the samples of a Blackrock NSx file lie, also in one that was never closed."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input
from spikeloop.core.limits import MAX_CHANNELS, SECOND, SMALL_STEP_NS
from spikeloop.core.native import Ints
from spikeloop.protocol.signals import BASE_HZ, CHANNEL, HEADER, stamped_row
from .arrays import Piece
from .clocks import ticks
from .guards import refusing_damage
from .stamps import Epoch, judge

MOST_RUNS = 100_000

_OLD_HEADER = struct.Struct("<8x16xII")  # 2.1: period and channels
_WINDOW_BYTES = 4 << 20
_LATEST_NS = 39 * 10**17


class Run(NamedTuple):
    """Samples stored back to back."""

    offset: int
    rows: int
    start_ns: int
    epoch: int = 0  # how many resets of the clock came before


class Channel(NamedTuple):
    id: int
    label: str
    gain: float = 1.0
    zero: float = 0.0
    unit: str = ""

    @property
    def is_analog(self) -> bool:
        """Whether it is an input of the device's front panel, rather than an electrode."""
        return (
            self.label.lower().startswith(("ainp", "anain"))
            or self.gain * (self.unit == "mV") > 0.1
        )


@dataclass(frozen=True)
class Layout:
    path: Path
    period: int  # in ticks of 30 kHz
    clock_hz: int
    row: np.dtype[Any]  # has a `time` if each sample is stamped, as with PTP
    channels: list[Channel]
    runs: list[Run]
    notes: dict[str, Any] = field(default_factory=dict)  # of what was mended
    has_times: bool = True

    @property
    def is_stamped(self) -> bool:
        return "time" in (self.row.names or ())

    @property
    def period_ns(self) -> float:
        return self.period * SECOND / BASE_HZ

    def end_ns(self, run: Run, more_rows: int = 0) -> int:
        return min(run.start_ns + round((run.rows + more_rows) * self.period_ns), _LATEST_NS)


def read_layout(path: Path) -> Layout:
    with refusing_damage("NSx file"), open_input(path) as stream:
        return _read_layout(path, stream)


def _read_layout(path: Path, stream: BinaryIO) -> Layout:
    size, magic = path.stat().st_size, stream.read(8)
    stream.seek(0)
    if magic == b"NEURALSG":
        period, count = _OLD_HEADER.unpack(stream.read(_OLD_HEADER.size))
        major, data_at, clock_hz = 0, _OLD_HEADER.size + 4 * count, BASE_HZ
    elif magic in (b"NEURALCD", b"BRSMPGRP"):
        _, major, _, data_at, _, _, period, clock_hz, *_, count = HEADER.unpack(
            stream.read(HEADER.size)
        )
    else:
        raise ValueError("no NSx header")
    if not (1 <= count <= MAX_CHANNELS and period and clock_hz >= 1000 and data_at <= size):
        raise ValueError("impossible sizes in the header")
    row = np.dtype([("values", "<i2", (count,))])
    if not major:
        ids = np.frombuffer(stream.read(4 * count), "<u4").tolist()
        channels = [Channel(id_, f"chan{id_}") for id_ in ids]
        runs = [Run(data_at, (size - data_at) // row.itemsize, 0)]
        return Layout(path, period, clock_hz, row, channels, runs, has_times=False)
    channels = [_channel(stream.read(CHANNEL.size)) for _ in range(count)]
    blocks = _Blocks(stream, size, struct.Struct("<BQI" if major >= 3 else "<BII"), row.itemsize)
    if clock_hz == SECOND and (first := blocks.header_at(data_at)) and first.rows == 1:
        row = stamped_row(count)
        runs = [Run(data_at, (size - data_at) // row.itemsize, 0)]
    else:
        runs = [
            Run(offset, rows, min(stamp * SECOND // clock_hz, _LATEST_NS))
            for offset, rows, stamp in blocks.from_offset(data_at)
            if rows
        ]
    return Layout(path, period, clock_hz, row, channels, runs, blocks.notes)


class _Header(NamedTuple):
    mark: int
    stamp: int
    rows: int


class _Blocks:
    """A block's count is believed if the file ends there, or another block begins."""

    def __init__(self, stream: BinaryIO, size: int, header: struct.Struct, row_bytes: int) -> None:
        self._stream, self._size, self._header, self._row_bytes = stream, size, header, row_bytes
        self.notes: dict[str, Any] = {}

    def header_at(self, offset: int) -> _Header | None:
        self._stream.seek(offset)
        data = self._stream.read(self._header.size)
        return _Header(*self._header.unpack(data)) if len(data) == self._header.size else None

    def from_offset(self, offset: int) -> Iterator[tuple[int, int, int]]:
        """Where each block's samples begin, their number, and the stamp."""
        for _ in range(MOST_RUNS):
            if not (header := self.header_at(offset)):
                return
            if header.mark != 1 and not self._leads_on(offset, header):
                self.notes["damage"] = f"the last {self._size - offset:,} bytes hold no samples"
                return
            start = offset + self._header.size
            rows, held = header.rows, (self._size - start) // self._row_bytes
            if not self._leads_on(offset, header):
                rows = self._true_count(start, header, held)
                if rows != header.rows:
                    self.notes["recounted"] = f"{rows:,} samples where it says {header.rows:,}"
            yield start, rows, header.stamp
            offset = start + rows * self._row_bytes
        raise ValueError("it has too many blocks")

    def _leads_on(self, offset: int, header: _Header) -> bool:
        end = offset + self._header.size + header.rows * self._row_bytes
        following = self.header_at(end) if end < self._size else None
        if not following or not header.rows:  # the first sample of a block may look like a mark
            return end == self._size or bool(following and self._begins_block(end, following))
        return following.mark == 1

    def _begins_block(self, offset: int, header: _Header) -> bool:
        """Its count leads exactly to the end, or to another block that does so or is later."""
        for _ in range(3):
            offset += self._header.size + header.rows * self._row_bytes
            if header.mark != 1 or not header.rows or offset >= self._size:
                return header.mark == 1 and offset == self._size
            following = self.header_at(offset)
            if not following or following.stamp <= header.stamp:
                return False
            header = following
        return header.mark == 1

    def _true_count(self, start: int, header: _Header, held: int) -> int:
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


def _channel(data: bytes) -> Channel:
    _, electrode, label, low, high, low_value, high_value, unit = CHANNEL.unpack(data)
    label, unit = (text.partition(b"\0")[0].decode("latin-1").strip() for text in (label, unit))
    gain = (high_value - low_value) / (high - low) if high != low else 1.0
    return Channel(electrode, label or f"chan{electrode}", gain, low_value - low * gain, unit)


def in_order(layout: Layout, runs: list[Run]) -> tuple[list[Run], list[Epoch], dict[str, Any]]:
    """The sound runs with their epochs, none overlapping the next; and notes of what was done."""
    spans = [(run.start_ns, layout.end_ns(run, -1), run.rows) for run in runs]
    verdict = judge(np.array(spans, np.int64).reshape(-1, 3))
    judged = zip(runs, verdict.epoch.tolist(), verdict.wild, strict=True)
    kept = [run._replace(epoch=epoch) for run, epoch, wild in judged if not wild]
    overlapping = 0
    for index, (run, following) in enumerate(pairwise(list(kept))):
        room = max(round((following.start_ns - run.start_ns) / layout.period_ns), 0)
        if run.epoch == following.epoch and room < run.rows:
            kept[index], overlapping = run._replace(rows=room), overlapping + run.rows - room
    counts = {"overlapping_samples": overlapping, "wild_samples": verdict.wild_rows}
    notes = layout.notes | {name: count for name, count in counts.items() if count}
    return [run for run in kept if run.rows], verdict.epochs, notes


def stamped_runs(
    layout: Layout, period_ns: float, least_gap_ns: float = SMALL_STEP_NS
) -> list[Run]:
    """A file that stamps each sample, cut wherever a step is off by more than `least_gap_ns`."""
    whole, done, last_ns = layout.runs[0], 0, 0
    firsts: list[list[int]] = []
    for t_ns, _ in read_rows(layout, whole):
        cuts = np.abs(np.diff(t_ns, prepend=last_ns) - period_ns) > least_gap_ns
        cuts[0] |= not done
        firsts += np.column_stack([done + np.flatnonzero(cuts), t_ns[cuts]]).tolist()
        done, last_ns = done + len(t_ns), int(t_ns[-1])
        if len(firsts) > MOST_RUNS:
            raise InputError("its samples' times are erratic; it is damaged, so copy it again")
    return [
        Run(whole.offset + first * layout.row.itemsize, end - first, start_ns)
        for (first, start_ns), (end, _) in pairwise([*firsts, [done, 0]])
    ]


def read_rows(
    layout: Layout, run: Run, stride: int = 1, with_values: bool = True
) -> Iterator[tuple[Ints, Piece]]:
    """Times in ns, and samples × channels as the file's int16, a few megabytes at a time."""
    size, rows = layout.row.itemsize, np.zeros(0, layout.row)
    step = max(1, _WINDOW_BYTES // size // stride) * stride
    with refusing_damage("NSx file"), open_input(layout.path) as stream:
        for first in range(0, run.rows, step):
            end = min(first + step, run.rows)
            if with_values or layout.is_stamped:
                stream.seek(run.offset + first * size)
                rows = np.frombuffer(stream.read((end - first) * size), layout.row)[::stride]
            if layout.is_stamped:
                yield np.minimum(rows["time"], _LATEST_NS).astype(np.int64), rows["values"]
            else:
                since_ns = ticks(BASE_HZ).to_ns(np.arange(first, end, stride) * layout.period)
                yield run.start_ns + since_ns, rows["values"]
