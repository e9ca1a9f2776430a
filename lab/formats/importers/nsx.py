"""Blackrock NSx files of continuous channels: a rig's analogue inputs, and raw voltage."""

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input
from spikeloop.core.limits import MAX_CHANNELS, SECOND
from spikeloop.core.native import Ints
from spikeloop.protocol.nsx import BASE_HZ, CHANNEL, HEADER, stamped_row
from .arrays import Array, Piece, regrouped
from .clocks import ticks
from .contents import Contents
from .guards import refusing_damage

SUFFIXES = tuple(f".ns{number}" for number in range(1, 10))

_OLD_HEADER = struct.Struct("<8x16xII")  # 2.1: period and channels
_KEPT_PERIOD = 30  # faster signals are thinned to 1 kHz
_WINDOW_BYTES = 4 << 20
MOST_RUNS = 100_000
_FALSE_START_NS = 5 * SECOND


class Run(NamedTuple):
    """Samples stored back to back."""

    offset: int
    rows: int
    start_ns: int
    epoch: int  # how many resets of the clock came before


class _Channel(NamedTuple):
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
    channels: list[_Channel]
    runs: list[Run]

    @property
    def is_stamped(self) -> bool:
        return "time" in (self.row.names or ())


def beside(nev: Path) -> list[Path]:
    return sorted(
        path
        for path in nev.parent.iterdir()
        if path.stem == nev.stem and path.suffix.lower() in SUFFIXES
    )


def load_nsx(path: Path, shifts_ns: Sequence[int], only_analog: bool = False) -> Contents:
    """Each channel as `ns2.LABEL`. `shifts_ns` come from the NEV, one per start of the clock."""
    layout = read_layout(path)
    runs = _aligned(layout, shifts_ns)
    stride = max(1, _KEPT_PERIOD // layout.period)
    shape = (sum(-(-run.rows // stride) for run in runs), 1)

    def column(channel: int | None) -> Array:
        read = partial(_cut, layout, runs, stride, channel)
        return Array(shape, lambda _: regrouped(read()), time_axis=0)

    contents, clock = Contents(), column(None)
    for index, channel in enumerate(layout.channels):
        if only_analog and not channel.is_analog:
            continue
        name = f"{path.suffix[1:].lower()}.{channel.label}"
        name += f"#{index}" if name in contents.arrays else ""
        contents.arrays[name] = Array(shape, column(index).read, 0, clock, channel.unit)
    return contents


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
        channels = [_Channel(id_, f"chan{id_}") for id_ in ids]
        runs = [Run(data_at, (size - data_at) // row.itemsize, 0, 0)]
        return Layout(path, period, clock_hz, row, channels, runs)
    channels = [_channel(stream.read(CHANNEL.size)) for _ in range(count)]
    packet = struct.Struct("<BQI" if major >= 3 else "<BII")
    runs = []
    stream.seek(data_at)
    while len(head := stream.read(packet.size)) == packet.size:
        mark, stamp, rows = packet.unpack(head)
        if mark != 1 or len(runs) > MOST_RUNS:
            raise ValueError("a packet of samples is damaged")
        if clock_hz == SECOND and rows == 1 and not runs:
            row = stamped_row(count)
            runs = [Run(data_at, (size - data_at) // row.itemsize, 0, 0)]
            break
        start_ns, epoch = stamp * SECOND // clock_hz, 0
        if runs:
            epoch = runs[-1].epoch + (start_ns < _last_ns(runs[-1], period))
        if whole := min(rows, (size - stream.tell()) // row.itemsize):
            runs.append(Run(stream.tell(), whole, start_ns, epoch))
        stream.seek(rows * row.itemsize, 1)
    return Layout(path, period, clock_hz, row, channels, runs)


def _channel(data: bytes) -> _Channel:
    _, electrode, label, low, high, low_value, high_value, unit = CHANNEL.unpack(data)
    label, unit = (text.partition(b"\0")[0].decode("latin-1").strip() for text in (label, unit))
    gain = (high_value - low_value) / (high - low) if high != low else 1.0
    return _Channel(electrode, label or f"chan{electrode}", gain, low_value - low * gain, unit)


def _last_ns(run: Run, period: int) -> int:
    return run.start_ns + (run.rows - 1) * period * SECOND // BASE_HZ


def _aligned(layout: Layout, shifts_ns: Sequence[int]) -> list[Run]:
    """The runs on the NEV's timeline."""
    runs = layout.runs
    extra = runs[-1].epoch + 1 - len(shifts_ns) if runs else 0
    # Devices that are started together record a moment, then reset: too short for any spike.
    early = [run for run in runs if run.epoch < extra]
    if extra < 0 or sum(_last_ns(r, layout.period) - r.start_ns for r in early) > _FALSE_START_NS:
        raise InputError(
            f"its clock starts {extra + len(shifts_ns)} times but the spikes' {len(shifts_ns)}, "
            "so they cannot be aligned; split both files at the resets"
        )
    shifted = [
        run._replace(start_ns=run.start_ns + shifts_ns[run.epoch - extra])
        for run in runs[len(early) :]
    ]
    for index, (run, following) in enumerate(pairwise(list(shifted))):
        room = (following.start_ns - run.start_ns) * BASE_HZ // (layout.period * SECOND) + 1
        shifted[index] = run._replace(rows=max(0, min(run.rows, room)))
    return shifted


def _cut(layout: Layout, runs: list[Run], stride: int, channel: int | None) -> Iterator[Piece]:
    """One channel's values or, for None, the times in ns."""
    for run in runs:
        for t_ns, values in read_rows(layout, run, stride, with_values=channel is not None):
            if channel is None:
                yield t_ns[:, None]
            else:
                gain, zero = layout.channels[channel].gain, layout.channels[channel].zero
                yield values[:, [channel]] * gain + zero


def read_rows(
    layout: Layout, run: Run, stride: int = 1, with_values: bool = True
) -> Iterator[tuple[Ints, Piece]]:
    """Times in ns and samples × channels, a few megabytes at a time."""
    size, rows = layout.row.itemsize, np.zeros(0, layout.row)
    step = max(1, _WINDOW_BYTES // size // stride) * stride
    with refusing_damage("NSx file"), open_input(layout.path) as stream:
        for first in range(0, run.rows, step):
            end = min(first + step, run.rows)
            if with_values or layout.is_stamped:
                stream.seek(run.offset + first * size)
                rows = np.frombuffer(stream.read((end - first) * size), layout.row)[::stride]
            if layout.is_stamped:
                yield rows["time"].astype(np.int64), rows["values"]
            else:
                since_ns = ticks(BASE_HZ).to_ns(np.arange(first, end, stride) * layout.period)
                yield run.start_ns + since_ns, rows["values"]
