"""Blackrock NEV files, versions 2.1 to 3.0, mapped into memory a window at a time."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.files import open_input
from spikeloop.core.limits import MAX_CHANNELS, SECOND
from spikeloop.core.native import Ints
from spikeloop.core.progress import Progress
from spikeloop.drivers.inputs import DIGITAL, SERIAL
from spikeloop.protocol.names import INPUT
from spikeloop.protocol.recording import Samples
from spikeloop.protocol.signals import Crossings
from ...formats.intervals import without
from ...formats.scratch import EventSorter
from ..clocks import Epoch, Survey, Unwrapper, ticks
from ..contents import NOISE_UNIT, WARNINGS, Contents, Piece, SignalSource, SortedSpikes
from .nsx import beside, load_companions, recorded_beside

# Magic, version, header size, packet size, clock rate, start date, number of extended headers.
_HEADER = struct.Struct("<8sBB2xIII4x8H288xI")
_EXTENDED = np.dtype([("kind", "S8"), ("electrode", "<u2"), ("rest", "V22")])
_MAX_EXTENDED = 1 << 16
_LAST_SPIKE_ID = 16_384
_CONTINUATION = 0xFFFF_FFFF  # in place of a time
_WINDOW_BYTES = 8 << 20
_WINDOW_PACKETS = 1 << 16
_RECORDING_ID = 0xFFF9  # of the event that says when recording began or ended
_BEGINS = (0, 3)  # its reasons: start and resume
_ENDS = (1, 2)  # stop and pause
_PORT_ID = 0  # of a digital or serial event, which has its reason where a spike has its unit
_CHANGED = 0x01  # bits of that reason
_STROBED = 0x02  # from version 2.3; before, it meant an analogue input
_SERIAL = 0x80
_PORTS = (INPUT + DIGITAL, INPUT + SERIAL)


@dataclass(frozen=True)
class _Header:
    version: str
    data_at: int
    packet: np.dtype[Any]
    clock_hz: int
    electrodes: int
    started: datetime | None


class _Window(NamedTuple):
    """Some spikes and recording events in the file's order, and the inputs among them."""

    t_ns: Ints
    ids: Piece
    units: Piece
    inputs: Crossings  # the channel is the port's place in _PORTS, and the count its value
    input_rows: Ints  # the row of `t_ns` that each input came before


class _Collector:
    """Takes the spikes, the inputs and the recording events of one pass over the packets."""

    def __init__(self) -> None:
        self.spikes = EventSorter()
        self.inputs = EventSorter()
        self.highest = 0
        self.noise = 0
        self.events: list[tuple[int, int]] = []  # times and reasons

    def add(self, t_ns: Ints, ids: Piece, units: Piece) -> None:
        is_event = ids == _RECORDING_ID
        kept = ~is_event & (units != NOISE_UNIT)
        if not kept.all():
            self.events += zip(t_ns[is_event].tolist(), units[is_event].tolist(), strict=True)
            self.noise += int((~is_event & ~kept).sum())
            t_ns = t_ns[kept]
            ids = ids[kept]
        self.highest = max(self.highest, int(ids.max(initial=0)))
        self.spikes.add(Crossings.of(t_ns, ids - 1))


def load_nev(path: Path, progress: Progress) -> Contents:
    """Load its spikes and inputs, and the channels of the NSx files beside it."""
    header = _read_header(path)
    found = _Collector()
    survey = Survey()
    for t_ns, ids, units, inputs, _ in _packets(path, header, progress):
        survey.add(t_ns)
        if not survey.went_back:  # most files need only this pass
            found.add(t_ns, ids, units)
            found.inputs.add(inputs)
    repair = survey.repair()
    if survey.went_back or repair.wild_rows:
        found = _Collector()
        done = 0
        for t_ns, ids, units, inputs, rows in _packets(path, header, progress):
            placed_ns, sound = repair.placed(done, t_ns)
            found.add(placed_ns[sound], ids[sound], units[sound])
            found.inputs.add(inputs._replace(t_ns=repair.placed_between(done + rows, inputs.t_ns)))
            done += len(t_ns)
    contents = load_companions(path, repair.epochs) if found.spikes.rows else Contents()
    contents.neural = SortedSpikes(
        found.spikes, max(found.highest, header.electrodes), found.highest
    )
    contents.times.started = header.started
    contents.times.epochs = repair.epochs
    contents.inputs = _by_port(found.inputs)
    left_out = {"wild_times": repair.wild_rows, "noise_unit": found.noise}
    contents.notes |= {
        "format": f"NEV {header.version}",
        "clock_hz": header.clock_hz,
        "first_channel": 1,
        "clock_resets": repair.resets,
        "cut_last_packet": bool((path.stat().st_size - header.data_at) % header.packet.itemsize),
        "digital_events": found.inputs.rows,
        "left_out": {reason: spikes for reason, spikes in left_out.items() if spikes},
    }
    if found.spikes.rows:
        contents.times.observed = _stated_intervals(path, repair.epochs, sorted(found.events))
    elif found.inputs.rows:
        seconds = np.ptp([piece.t_ns[[0, -1]] for piece in found.inputs.pieces()]) / SECOND
        note = f"it holds no spikes, only {found.inputs.rows} digital events over {seconds:.3g} s"
        contents.notes["note"] = note
    else:
        contents.notes["note"] = "it holds no spikes"
    return contents


def add_inputs_beside(path: Path, contents: Contents, progress: Progress) -> Contents:
    """Give the contents of an NSx file the inputs of the NEV of its name, if there is one."""
    for nev in beside(path, (".nev",))[:1]:
        try:
            events = load_nev(nev, progress)
        except InputError as error:
            contents.unreadable[nev.name] = str(error)
            continue
        if max(len(events.times.epochs), len(contents.times.epochs)) <= 1:
            contents.inputs = events.inputs
        elif events.inputs:
            contents.notes.setdefault(WARNINGS, []).append(
                f"the digital events of {nev.name} are left out, since the clock was reset; "
                "import that file to have them"
            )
    return contents


def _by_port(inputs: EventSorter) -> dict[str, SignalSource]:
    def read(port: int) -> Iterator[Samples]:
        for piece in inputs.pieces():
            t_ns, _, values = piece.take(piece.channel == port)
            yield Samples(_PORTS[port], t_ns, values[:, None].astype(np.float64))

    return {name: partial(read, port) for port, name in enumerate(_PORTS) if inputs.rows}


def _stated_intervals(path: Path, epochs: list[Epoch], events: list[tuple[int, int]]) -> Ints:
    """Find where both its events and the blocks of an NSx file beside it say that it recorded."""
    blocks = recorded_beside(path, epochs)
    events = [(t_ns, reason) for t_ns, reason in events if reason in (*_BEGINS, *_ENDS)]
    if not events:
        return blocks
    whole = np.array([[epoch.start_ns, epoch.end_ns + 1] for epoch in epochs])
    whole += np.array([[epoch.shift_ns] for epoch in epochs])
    end_ns = int(max(whole[-1, 1], blocks.max(initial=0)))
    holes = [(0, events[0][0] if events[0][1] == _BEGINS[0] else 0)]
    steps = pairwise([*events, (end_ns, 0)])
    holes += [(t_ns, next_ns) for (t_ns, reason), (next_ns, _) in steps if reason in _ENDS]
    return without(blocks if len(blocks) else whole, np.array(holes), end_ns)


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
            (extended <= _MAX_EXTENDED, f"{extended} extended headers"),
            (_HEADER.size + 32 * extended <= data_at, f"{extended} headers in {data_at} bytes"),
            (data_at <= path.stat().st_size, f"{data_at} bytes of header, more than the file"),
            (time_bytes + 4 <= size <= 4096, f"packets of {size} bytes"),
            (1000 <= clock_hz <= SECOND, f"a clock of {clock_hz} Hz"),
        ):
            if not sound:
                raise InputError(f"its header claims {claim}; it is damaged, so copy it again")
        listed = np.frombuffer(stream.read(32 * extended), _EXTENDED)
    electrodes = listed["electrode"][listed["kind"] == b"NEUEVWAV"]
    has_values = size >= time_bytes + 6
    packet = np.dtype(
        {
            "names": ["time", "id", "unit", "value"],
            "formats": [f"<u{time_bytes}", "<u2", "u1", "<u2"],
            # A packet with no room for a value gives its id, which for an input is zero.
            "offsets": [0, time_bytes, time_bytes + 2, time_bytes + (4 if has_values else 0)],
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


def _packets(path: Path, header: _Header, progress: Progress) -> Iterator[_Window]:
    reasons = _CHANGED | _SERIAL | (_STROBED if header.version >= "2.3" else 0)
    size = header.packet.itemsize
    unit = ticks(header.clock_hz)
    count = (path.stat().st_size - header.data_at) // size
    step = min(_WINDOW_BYTES // size, _WINDOW_PACKETS)
    is_short = header.packet["time"].itemsize == 4
    latest = 39 * 10**8 * header.clock_hz  # later stamps would overflow as ns
    unwrap = Unwrapper()
    for first in range(0, count, step):
        rows = min(step, count - first)
        packets = np.memmap(path, header.packet, "r", header.data_at + first * size, rows)
        stamps = np.array(packets["time"], np.int64)
        ids = np.array(packets["id"])
        units = np.array(packets["unit"])
        at = np.flatnonzero(ids == _PORT_ID)
        values = np.array(packets["value"][at])
        del packets  # unmapped, so that memory does not grow with the file
        timed = stamps != _CONTINUATION if is_short else np.True_
        stamps = stamps if is_short else np.clip(stamps, 0, latest)
        wanted = timed & ((ids <= _LAST_SPIKE_ID) | (ids == _RECORDING_ID))
        wanted[at] &= units[at] & reasons != 0  # others only sample the port
        values = values[wanted[at]]
        if not wanted.all():
            stamps, ids, units = (column[wanted] for column in (stamps, ids, units))
        if len(stamps):
            yield _split(unit.to_ns(unwrap(stamps) if is_short else stamps), ids, units, values)
        progress("read", first + rows, count)


def _split(t_ns: Ints, ids: Piece, units: Piece, values: Piece) -> _Window:
    """Set the inputs apart. `values` has an element for each of them."""
    at = np.flatnonzero(ids == _PORT_ID)
    is_serial = units[at] & _SERIAL != 0
    inputs = Crossings.of(t_ns[at], is_serial, np.where(is_serial, values & 0xFF, values))
    if len(at):
        t_ns, ids, units = (np.delete(column, at) for column in (t_ns, ids, units))
    return _Window(t_ns, ids, units, inputs, at - np.arange(len(at)))
