"""Blackrock NEV files, versions 2.1 to 3.0, mapped into memory a window at a time."""

import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input
from spikeloop.core.limits import MAX_CHANNELS, SECOND
from spikeloop.core.native import Ints
from spikeloop.core.progress import Progress
from spikeloop.protocol.signals import Crossings
from ...options import ImportOptions
from .clocks import ticks
from .events import NOISE_UNIT
from .guards import check_channels
from .intervals import without
from .notes import count_left_out
from .nsx import recorded_beside
from .observation import Stated, timestamped
from .scratch import EventSorter
from .stamps import Epoch, Survey
from .timeline import Spikes

# Magic, version, header size, packet size, clock rate, start date, number of extended headers.
_HEADER = struct.Struct("<8sBB2xIII4x8H288xI")
_EXTENDED = np.dtype([("kind", "S8"), ("electrode", "<u2"), ("rest", "V22")])
_MOST_EXTENDED = 1 << 16
_LAST_SPIKE_ID = 16_384
_CONTINUATION = 0xFFFF_FFFF  # in place of a time
_WINDOW_BYTES = 8 << 20
_WINDOW_PACKETS = 1 << 16
_RECORDING_ID = 0xFFF9
_BEGINS, _ENDS = (0, 3), (1, 2)  # its reasons: start and resume, stop and pause


@dataclass(frozen=True)
class _Header:
    version: str
    data_at: int
    packet: np.dtype[Any]
    clock_hz: int
    electrodes: int
    started: datetime | None


class Nev(NamedTuple):
    spikes: Spikes
    started: datetime | None


class _Packets(NamedTuple):
    """Spikes and recording events, in the file's order."""

    t_ns: Ints
    ids: NDArray[Any]
    units: NDArray[Any]  # of an event, its reason


class _Reading:
    """One pass over the packets."""

    def __init__(self, last_channel: int) -> None:
        self._last_channel = last_channel
        self.sorter, self.highest = EventSorter(), 0
        self.left_out: Counter[str] = Counter()
        self.events: list[tuple[int, int]] = []  # times and reasons

    def add(self, t_ns: Ints, ids: NDArray[Any], units: NDArray[Any]) -> None:
        is_event, wanted = ids == _RECORDING_ID, ids <= self._last_channel
        kept = wanted & (units != NOISE_UNIT)
        if not kept.all():
            self.events += zip(t_ns[is_event].tolist(), units[is_event].tolist(), strict=True)
            self.left_out["past_last_channel"] += int((~wanted & ~is_event).sum())
            self.left_out["noise_unit"] += int((wanted & ~kept).sum())
            t_ns, ids = t_ns[kept], ids[kept]
        self.highest = max(self.highest, int(ids.max(initial=0)))
        self.sorter.add(Crossings.of(t_ns, ids - 1))


def read_nev(path: Path, hints: ImportOptions, progress: Progress) -> Nev:
    header, digital = _read_header(path), list[Ints]()
    last_channel = hints.channels or _LAST_SPIKE_ID
    reading, survey = _Reading(last_channel), Survey()
    for packets in _packets(path, header, digital, progress):
        survey.add(packets.t_ns)
        if not survey.went_back:  # most files need only this pass
            reading.add(*packets)
    verdict = survey.verdict()
    if survey.went_back or verdict.wild_rows:
        reading, done = _Reading(last_channel), 0
        for t_ns, ids, units in _packets(path, header, [], progress):
            (t_ns, sound), done = verdict.placed(done, t_ns), done + len(t_ns)
            reading.add(t_ns[sound], ids[sound], units[sound])
    check_channels(reading.highest, "keep the electrodes with --channels")
    channels = hints.channels or max(reading.highest, header.electrodes)
    if not channels:
        raise InputError("it lists no electrodes and holds no spikes; give another recording")
    notes = {
        "format": f"NEV {header.version}",
        "clock_hz": header.clock_hz,
        "first_channel": 1,
        "clock_resets": verdict.resets,
        "cut_last_packet": bool((path.stat().st_size - header.data_at) % header.packet.itemsize),
        "digital_events": sum(int(part[0]) for part in digital),
    }
    read_as: dict[str, Any] = {name: value for name, value in notes.items() if value}
    count_left_out(read_as, wild_times=verdict.wild_rows, **reading.left_out)
    if not reading.sorter.rows:
        return Nev(_no_spikes(channels, read_as, digital), header.started)
    resets_ns = [epoch.start_ns + epoch.shift_ns for epoch in verdict.epochs[1:]]
    intervals = _stated_intervals(path, verdict.epochs, sorted(reading.events))
    spikes = timestamped(reading.sorter, channels, read_as, Stated(intervals, False, resets_ns))
    spikes.epochs = verdict.epochs
    return Nev(spikes, header.started)


def _no_spikes(channels: int, read_as: dict[str, Any], digital: list[Ints]) -> Spikes:
    read_as["note"] = "it holds no spikes"
    if digital:
        seconds = (digital[-1][2] - digital[0][1]) / SECOND
        read_as["note"] += f", only {read_as['digital_events']} digital events over {seconds:.3g} s"
    return Spikes(channels, tuple, 0, np.zeros((0, 2), np.int64), lambda t_ns: t_ns, read_as)


def _stated_intervals(
    path: Path, epochs: list[Epoch], events: list[tuple[int, int]]
) -> Ints | None:
    """Where both its own events and the blocks of an NSx file beside it say that it recorded."""
    blocks = recorded_beside(path, epochs)
    events = [(t_ns, reason) for t_ns, reason in events if reason in (*_BEGINS, *_ENDS)]
    if not events:
        return blocks
    whole = np.array([[epoch.start_ns, epoch.end_ns + 1] for epoch in epochs])
    whole += np.array([[epoch.shift_ns] for epoch in epochs])
    end_ns = int(whole[-1, 1] if blocks is None else max(whole[-1, 1], blocks[-1, 1]))
    holes = [(0, events[0][0] if events[0][1] == _BEGINS[0] else 0)]
    for (t_ns, reason), (next_ns, _) in pairwise([*events, (end_ns, 0)]):
        holes += [(t_ns, next_ns)] * (reason in _ENDS)
    return without(whole if blocks is None else blocks, np.array(holes), end_ns)


def _read_header(path: Path) -> _Header:
    with open_input(path) as stream:
        data = stream.read(_HEADER.size)
        if len(data) < _HEADER.size or data[:8] not in (b"NEURALEV", b"BREVENTS"):
            raise InputError("it has no NEV header; give a .nev file saved by Blackrock's Central")
        _, major, minor, data_at, size, clock_hz, *date, extended = _HEADER.unpack(data)
        if not (2, 1) <= (major, minor) <= (3, 0):
            raise InputError(f"it is NEV {major}.{minor}; convert it to a version from 2.1 to 3.0")
        time_bytes = 8 if major == 3 else 4
        for sound, claim in (
            (extended <= _MOST_EXTENDED, f"{extended} extended headers"),
            (_HEADER.size + 32 * extended <= data_at, f"{extended} headers in {data_at} bytes"),
            (data_at <= path.stat().st_size, f"{data_at} bytes of header, more than the file"),
            (time_bytes + 4 <= size <= 4096, f"packets of {size} bytes"),
            (1000 <= clock_hz <= SECOND, f"a clock of {clock_hz} Hz"),
        ):
            if not sound:
                raise InputError(f"its header claims {claim}; it is damaged, so copy it again")
        listed = np.frombuffer(stream.read(32 * extended), _EXTENDED)
    electrodes = listed["electrode"][listed["kind"] == b"NEUEVWAV"]
    packet = np.dtype(
        {
            "names": ["time", "id", "unit"],
            "formats": [f"<u{time_bytes}", "<u2", "u1"],
            "offsets": [0, time_bytes, time_bytes + 2],
            "itemsize": size,
        }
    )
    highest = int(electrodes[electrodes <= MAX_CHANNELS].max(initial=0))
    return _Header(f"{major}.{minor}", data_at, packet, clock_hz, highest, _date(date))


def _date(fields: list[int]) -> datetime | None:
    year, month, _, day, hour, minute, second, millisecond = fields
    try:
        return datetime(year, month, day, hour, minute, second, millisecond * 1000, UTC)
    except ValueError:
        return None


def _packets(
    path: Path, header: _Header, digital: list[Ints], progress: Progress
) -> Iterator[_Packets]:
    """Adds each window's count of digital events, and their first and last time, to `digital`."""
    size, unit = header.packet.itemsize, ticks(header.clock_hz)
    count = (path.stat().st_size - header.data_at) // size
    step, is_short = (
        min(_WINDOW_BYTES // size, _WINDOW_PACKETS),
        header.packet["time"].itemsize == 4,
    )
    latest = 39 * 10**8 * header.clock_hz  # later stamps would overflow as ns
    unwrapping = _Unwrapping(header.clock_hz)
    for first in range(0, count, step):
        rows = min(step, count - first)
        packets = np.memmap(path, header.packet, "r", header.data_at + first * size, rows)
        stamps, ids = np.array(packets["time"], np.int64), np.array(packets["id"])
        units = np.array(packets["unit"])
        del packets  # unmapped, so that memory does not grow with the file
        timed = stamps != _CONTINUATION if is_short else np.True_
        stamps = stamps if is_short else np.clip(stamps, 0, latest)
        if len(at := stamps[timed & (ids == 0)]):
            digital.append(np.append(len(at), unit.to_ns(at[[0, -1]])))
        wanted = timed & ((ids >= 1) & (ids <= _LAST_SPIKE_ID) | (ids == _RECORDING_ID))
        if not wanted.all():
            stamps, ids, units = stamps[wanted], ids[wanted], units[wanted]
        if len(stamps):
            yield _Packets(unit.to_ns(unwrapping(stamps) if is_short else stamps), ids, units)
        progress("read", first + rows, count)


class _Unwrapping:
    """A 32-bit counter that passes zero, either way, has not been reset."""

    def __init__(self, clock_hz: int) -> None:
        self._near = min(10 * clock_hz, 1 << 30)
        self._last: int | None = None

    def __call__(self, stamps: Ints) -> Ints:
        last = int(stamps[0]) if self._last is None else self._last
        if last >> 32 or max(stamps.max(), last) > (1 << 32) - self._near:
            steps = np.diff(stamps, prepend=last % (1 << 32))
            turns = (np.abs(steps) > (1 << 32) - self._near) * -np.sign(steps)
            stamps = stamps + ((last >> 32) + turns.cumsum() << 32)
        self._last = int(stamps[-1])
        return stamps
