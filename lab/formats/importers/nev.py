"""Blackrock NEV files, versions 2.1 to 3.0, mapped into memory a window at a time."""

import struct
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input
from spikeloop.core.limits import MAX_CHANNELS, MS, SECOND
from spikeloop.core.native import Ints
from spikeloop.core.progress import Progress
from spikeloop.protocol.crossings import Crossings
from .clocks import ticks
from .events import NOISE_UNIT
from .guards import check_channels, check_duration
from .hints import Hints
from .scratch import EventSorter
from .timeline import Spikes, timestamped, without

# Magic, version, header size, packet size, clock rate, start date, number of extended headers.
_HEADER = struct.Struct("<8sBB2xIII4x8H288xI")
_EXTENDED = np.dtype([("kind", "S8"), ("electrode", "<u2"), ("rest", "V22")])
_MOST_EXTENDED = 1 << 16
_LAST_SPIKE_ID = 16_384
_CONTINUATION = 0xFFFF_FFFF  # in place of a time
_WINDOW_BYTES = 8 << 20
_WINDOW_PACKETS = 1 << 16
_INVERSION_NS = 50 * MS  # a longer step back is a reset of the clock
_WILD_NS = SECOND
_SHORTEST_PAUSE_NS = 2 * SECOND
_PAUSE_INTERVALS = 100  # times the usual wait for a spike


@dataclass(frozen=True)
class _Header:
    version: str
    data_at: int
    packet: np.dtype[Any]
    clock_hz: int
    electrodes: int
    started: datetime | None


@dataclass(frozen=True)
class Nev:
    spikes: Spikes
    shifts_ns: list[int]  # what was added to the times after each reset of the clock; 0 first
    started: datetime | None


def read_nev(path: Path, hints: Hints, progress: Progress) -> Nev:
    header = _read_header(path)
    count, cut = divmod(path.stat().st_size - header.data_at, header.packet.itemsize)
    clock, sorter, highest = _Clock(header), EventSorter(), 0
    left_out: Counter[str] = Counter()
    for stamps, ids, units in _spike_packets(path, header, count, progress):
        t_ns, sound = clock.follow(stamps)
        wanted = ids <= (hints.channels or _LAST_SPIKE_ID)
        kept = sound & wanted & (units != NOISE_UNIT)
        left_out["wild_times"] += int((~sound).sum())
        left_out["past_last_channel"] += int((sound & ~wanted).sum())
        left_out["noise_unit"] += int((sound & wanted & ~kept).sum())
        if not kept.all():
            t_ns, ids = t_ns[kept], ids[kept]
        highest = max(highest, int(ids.max(initial=0)))
        check_channels(highest, "keep the electrodes with --channels")
        sorter.add(Crossings.of(t_ns, ids - 1))
    channels = hints.channels or max(highest, header.electrodes)
    if not channels:
        raise InputError("it lists no electrodes and holds no spikes; give another recording")
    notes = {
        "format": f"NEV {header.version}",
        "clock_hz": header.clock_hz,
        "first_channel": 1,
        "clock_resets": len(clock.shifts_ns) - 1,
        "pauses": len(clock.holes) - len(clock.shifts_ns) + 1,
        "cut_last_packet": bool(cut),
        "left_out": dict(+left_out),
        "note": "" if sorter.rows else "it holds no spikes",
    }
    read_as = {name: value for name, value in notes.items() if value}
    spikes = timestamped(sorter, channels, (clock.earliest_ns, clock.latest_ns), read_as)
    holes = spikes.place(np.array(clock.holes, np.int64).reshape(-1, 2))
    spikes.observed = without(spikes.observed, holes, spikes.end_ns)
    if not clock.begun:
        spikes.end_ns, spikes.observed = 0, spikes.observed[:0]
    return Nev(spikes, clock.shifts_ns, header.started)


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


def _spike_packets(
    path: Path, header: _Header, count: int, progress: Progress
) -> Iterator[tuple[Ints, NDArray[Any], NDArray[Any]]]:
    """Times, electrodes and units. The times also hold the neighbour on each side."""
    size = header.packet.itemsize
    step = min(_WINDOW_BYTES // size, _WINDOW_PACKETS)
    held: list[NDArray[Any]] = [np.zeros(0, np.uint8)] * 3
    for first in range(0, count, step):
        rows = min(step, count - first)
        packets = np.memmap(path, header.packet, "r", header.data_at + first * size, rows)
        stamps, ids = np.array(packets["time"], np.int64), np.array(packets["id"])
        is_spike = (ids >= 1) & (ids <= _LAST_SPIKE_ID)
        if header.packet["time"].itemsize == 4:
            is_spike &= stamps != _CONTINUATION
        new = (stamps[is_spike], ids[is_spike], np.array(packets["unit"])[is_spike])
        del packets  # unmapped, so that memory does not grow with the file
        before = held if len(held[0]) else [column[:1] for column in new]
        stamps, ids, units = map(np.concatenate, zip(before, new, strict=True))
        if len(stamps) > 2:
            yield stamps, ids[1:-1], units[1:-1]
        held = [stamps[-2:], ids[-2:], units[-2:]]
        progress("read", first + rows, count)
    if len(held[0]):
        yield np.append(held[0], held[0][-1]), held[1][1:], held[2][1:]


class _Clock:
    """Turns stamps in file order into one timeline, across wraps, resets and pauses."""

    def __init__(self, header: _Header) -> None:
        self._unit, self._is_ptp = ticks(header.clock_hz), header.clock_hz == SECOND
        self._wraps, self._wrapped = header.packet["time"].itemsize == 4, 0
        self._most = 4 * 10**9 * header.clock_hz  # the last stamp that fits int64 as ns
        self._last_ns = 0
        self.begun = False
        self.earliest_ns = self.latest_ns = 0
        self.shifts_ns = [0]
        self.holes: list[tuple[int, int]] = []

    def follow(self, stamps: Ints) -> tuple[Ints, NDArray[np.bool_]]:
        """The time of each stamp but the two neighbours, and whether it can be believed."""
        raw_ns = self._unit.to_ns(np.clip(stamps, 0, self._most - self._most // 100))
        steps = np.diff(raw_ns)
        steady = raw_ns[0] and np.abs(steps).max() <= _WILD_NS
        if steady and self._wrapped < 1 << 32 and abs(raw_ns[1] - self._last_ns) <= _WILD_NS:
            # Nearly every window: nothing is wild and the counter has not wrapped.
            self._wrapped = int(stamps[-2]) * self._wraps
            return self._joined(raw_ns[1:-1]), np.ones(len(steps) - 1, bool)
        before, own, after = raw_ns[:-2], raw_ns[1:-1], raw_ns[2:]
        stray = (own < before - _WILD_NS) | (own > after + _WILD_NS)
        sound = ~(stray & (after >= before - _INVERSION_NS) & (before != own) & (own != after))
        # The neighbour of a wild stamp also looks stray, but lies close to its other neighbour.
        sound |= (np.abs(own - before) <= _WILD_NS) | (np.abs(own - after) <= _WILD_NS)
        if self._is_ptp:  # a device sends zero until it has its time
            sound &= (own > 0) | (after < _CONTINUATION * 1000)
        t_ns = np.zeros(len(own), np.int64)
        if sound.any():
            t_ns[sound] = self._joined(self._unwrapped(stamps[1:-1][sound], own[sound]))
        return t_ns, sound

    def _unwrapped(self, stamps: Ints, t_ns: Ints) -> Ints:
        if not self._wraps:
            return t_ns
        near = round(float(10 * SECOND / self._unit.ns))
        steps = np.diff(stamps, prepend=self._wrapped % (1 << 32) if self.begun else stamps[0])
        turns = (steps < near - (1 << 32)).astype(np.int64) - (steps > (1 << 32) - near)
        stamps = stamps + ((self._wrapped >> 32) + turns.cumsum() << 32)
        self._wrapped = int(stamps[-1])
        return self._unit.to_ns(stamps)

    def _joined(self, t_ns: Ints) -> Ints:
        if not self.begun:
            self.begun = True
            self._last_ns = self.earliest_ns = self.latest_ns = int(t_ns[0])
        steps = np.diff(t_ns, prepend=self._last_ns)
        self._last_ns = int(t_ns[-1])
        usual_ns = np.sort(np.abs(steps[:4096]))[min(len(steps), 4096) * 3 // 4]
        pauses = steps > max(_SHORTEST_PAUSE_NS, _PAUSE_INTERVALS * int(usual_ns))
        edges = np.flatnonzero(pauses | (steps < -_INVERSION_NS)).tolist()
        for first, end in zip([0, *edges], [*edges, len(t_ns)], strict=True):
            if first == end:
                continue
            if pauses[first] or steps[first] < -_INVERSION_NS:
                self._interrupt(int(t_ns[first]), reset=not pauses[first])
            t_ns[first:end] += self.shifts_ns[-1]
            self.earliest_ns = min(self.earliest_ns, int(t_ns[first:end].min()))
            self.latest_ns = max(self.latest_ns, int(t_ns[first:end].max()))
            check_duration(self.latest_ns - self.earliest_ns, "its times are damaged, or split it")
        return t_ns

    def _interrupt(self, resumed_ns: int, reset: bool) -> None:
        if reset:  # the new count starts on the second whole second after the old one's end
            self.shifts_ns.append((self.latest_ns // SECOND + 2 - resumed_ns // SECOND) * SECOND)
        resumed_ns += self.shifts_ns[-1]
        self.holes.append(((self.latest_ns // MS + 1) * MS, resumed_ns // MS * MS))
