"""XDF files, as LabRecorder saves LSL streams: their sound chunks, and each sample's true time."""

import io
import logging
import math
import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # its parts load when first used

from spikeloop.core.errors import require_extra
from spikeloop.core.files import open_input
from spikeloop.core.limits import MS, OUTLIER_NS, SECOND, SMALL_STEP_NS
from spikeloop.core.native import Floats, Ints
from spikeloop.drivers.inputs import MAX_TEXTS, MarkerSignals, stream_signal
from spikeloop.protocol.recording import Samples
from ...formats.scratch import check_loadable
from ..clocks import SECONDS, repair_of
from ..contents import WARNINGS, Contents, in_memory
from ..limits import refusing_damage

_LATEST_S = 3.9e9  # a later stamp is wild, and would overflow as ns
_SAME = "name", "type", "channel_count", "channel_format", "nominal_srate"  # in a restarted stream
_MARKER_TYPE = re.compile("marker|trigger", re.I)
_MAX_MARKER_COLUMNS = 64
_SHORTEST_STEP_NS = 5 * MS  # that can be told from jitter
_MIN_WINDOWS = 5  # for a stream's true rate to be measured
_MIN_AHEAD = 10  # samples after a late one, to tell whether it caught up
_RATE_TOLERANCE = 0.01  # of the declared rate

# The tags of chunks.
_HEADER = 2
_SAMPLES = 3
_OFFSET = 4
_BOUNDARY = 5
_FOOTER = 6
_MARK = bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")  # the format's own, where readers resume
_VALUE_BYTES = {b"int8": 1, b"int16": 2, b"int32": 4, b"int64": 8, b"float32": 4, b"double64": 8}
_WIDTH = re.compile(rb"<channel_count>\s*(\w{1,9})")
_FORMAT = re.compile(rb"<channel_format>\s*(\w{1,9})")
_MAY_BEGIN = re.compile(rb"(?=(?:\x01.|\x04.{4}|\x08.{8})[\x02-\x06]\x00)", re.S)


def load_xdf(path: Path) -> Contents:
    require_extra("files", "reading XDF", "pyxdf")
    import pyxdf

    check_loadable("it", path.stat().st_size, "record the spike and behaviour streams alone")
    contents = Contents()
    with refusing_damage("XDF file"), warnings.catch_warnings(action="ignore"):
        with open_input(path) as file:
            data = file.read()
        if not data.startswith(b"XDF:"):
            raise ValueError("no XDF header")
        data, skipped = mended(data) if is_damaged(data) else (data, 0)
        with _logged_errors() as damage:
            loaded = pyxdf.load_xdf(io.BytesIO(data), dejitter_timestamps=False)[0]
        del data
        if places := skipped + len(damage):
            contents.notes["damage"] = f"parts of the XDF file were skipped, in {places} places"
        contents.streams = dict(_add(contents, each, loaded) for each in _without_twins(loaded))
    return contents


@contextmanager
def _logged_errors() -> Iterator[list[object]]:
    """Take the errors from pyxdf's log, which is all that it tells of damage."""
    errors: list[object] = []

    def take(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record)
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(take)
    try:
        yield errors
    finally:
        logger.removeFilter(take)


def _field(stream: dict[str, Any], name: str) -> str:
    return str((stream["info"].get(name) or [""])[0] or "")


def _without_twins(streams: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Join the parts of a stream that is listed again because its outlet was restarted."""
    kept: list[dict[str, Any]] = []
    for stream in sorted(streams, key=lambda each: each["time_stamps"][:1].tolist() or [math.inf]):
        times = stream["time_stamps"]
        values = stream["time_series"]
        twins = (k for k in kept if all(_field(k, f) == _field(stream, f) for f in _SAME))
        twin = next(twins, None)
        if twin and not len(times):
            continue
        if twin and times[0] > twin["time_stamps"][-1]:
            earlier = twin["time_series"]
            is_text = isinstance(values, list)
            twin["time_stamps"] = np.append(twin["time_stamps"], times)
            twin["time_series"] = earlier + values if is_text else np.vstack([earlier, values])
        else:
            kept.append(stream)
    order = [id(stream) for stream in streams]
    return sorted(kept, key=lambda each: (not len(each["time_stamps"]), order.index(id(each))))


def _add(
    contents: Contents, stream: dict[str, Any], others: list[dict[str, Any]]
) -> tuple[str, tuple[str, str]]:
    """Add a stream's samples, and return its name, with its type and a summary."""
    name = _field(stream, "name")
    if (
        name in contents.arrays
        or name in contents.unreadable
        or stream_signal(name) in contents.inputs
    ):
        name += f"#{stream['info']['stream_id']}"
    times = stream["time_stamps"]
    values = stream["time_series"]
    rate_hz = float(_field(stream, "nominal_srate"))
    rate_hz = rate_hz if 0 < rate_hz < math.inf else 0
    is_text = _field(stream, "channel_format") == "string"
    kind = _field(stream, "type")
    t_ns = SECONDS.to_ns(np.clip(np.nan_to_num(times), -_LATEST_S, _LATEST_S))
    doubts = []
    if not stream["clock_times"] and not _all_on_one_machine(others):
        doubts.append(
            f"the clock of {name} could not be synchronised, since no offset was measured "
            "for it; check `info --plot`, and correct any lag with --behavior-offset-s"
        )
    if len(times) and _holds_markers(kind, is_text, rate_hz, len(values[0])):
        contents.notes.setdefault(WARNINGS, []).extend(each.partition(";")[0] for each in doubts)
        _add_markers(contents, name, t_ns, values, rate_hz > 0)
    elif is_text or not len(times):
        contents.unreadable[name] = "text" if is_text else "empty"
    if len(times) and not is_text:
        notes: dict[str, Any] = {WARNINGS: doubts}
        if rate_hz:
            t_ns = _evened(name, t_ns, rate_hz, notes)
        else:
            t_ns, values = _in_order(t_ns, values, notes)
        timed = replace(in_memory(values), time_axis=0, clock=in_memory(t_ns), rate_hz=rate_hz)
        contents.arrays[name] = replace(timed, is_live=True, notes=notes)
    shape = f"{len(times)} × {_field(stream, 'channel_count')}{' text' if is_text else ''}"
    pace = f"{rate_hz:g} Hz" if rate_hz else "irregular"
    return name, (kind, f"{name!r} ({kind}, {shape}, {pace})")


def _holds_markers(kind: str, is_text: bool, rate_hz: float, columns: int) -> bool:
    """Tell by its type, or by its being occasional text. Motion capture has "markers" too."""
    if is_text:
        return columns <= _MAX_MARKER_COLUMNS and (not rate_hz or bool(_MARKER_TYPE.search(kind)))
    return bool(_MARKER_TYPE.search(kind)) and columns <= (1 if rate_hz else _MAX_MARKER_COLUMNS)


def _add_markers(contents: Contents, name: str, t_ns: Ints, values: Any, is_regular: bool) -> None:
    """Add a stream as an input, with the names that the live driver gives."""
    markers = MarkerSignals(stream_signal(name))
    events = [
        (signal, t_ns[row], value)
        for row in np.argsort(t_ns, kind="stable")
        for signal, value in markers.of(values[row], is_regular)
    ]
    runs = []
    for signal, run in groupby(events, key=lambda event: event[0]):
        _, times, numbers = zip(*run, strict=True)
        runs.append(Samples(signal, np.array(times), np.array(numbers)[:, None]))
    contents.inputs[stream_signal(name)] = lambda: runs
    if markers.altered:
        contents.notes[WARNINGS].append(
            f"{markers.altered} markers of {name} keep their times but not their whole texts, "
            f"which are too long or more than {MAX_TEXTS} different ones; read those with pyxdf"
        )


def _all_on_one_machine(streams: list[dict[str, Any]]) -> bool:
    hosts = {_field(stream, "hostname") for stream in streams}
    measured = any(stream["clock_times"] for stream in streams)
    return len(streams) == 1 or (len(hosts) == 1 and "" not in hosts and not measured)


def _in_order(t_ns: Ints, values: Any, notes: dict[str, Any]) -> tuple[Ints, Any]:
    """Sort irregular samples by time, without the wild ones."""
    repair = repair_of([t_ns])
    sound = np.flatnonzero(repair.placed(0, t_ns)[1])
    order = sound[np.argsort(t_ns[sound], kind="stable")]
    notes |= {"wild_samples": repair.wild_rows, "steps_back": repair.resets}
    return t_ns[order], values[order]


def _evened(name: str, t_ns: Ints, rate_hz: float, notes: dict[str, Any]) -> Ints:
    """Put a regular stream's stamps on a straight line between dropouts.

    As in the live driver, time is kept by counting samples. A stamp is only ever late, so the line
    goes through the earliest ones. pyxdf's own method takes their mean, and draws its line across
    any dropout of less than 500 samples, which moves the samples around it by seconds.
    """
    period_ns = SECOND / rate_hz
    repair = repair_of([t_ns])
    t_ns = repair.counted(0, t_ns, period_ns)
    window = _window(t_ns, period_ns)
    if abs((true_ns := _true_period_ns(t_ns, period_ns, window)) / period_ns - 1) > _RATE_TOLERANCE:
        period_ns = true_ns
        notes["true_rate_hz"] = round(SECOND / true_ns, 2)
    starts, steps_back = _run_starts(t_ns, period_ns, window)
    even_ns = t_ns.copy()
    for first, end in pairwise([*starts, len(t_ns)]):
        even_ns[first:end] = _envelope(t_ns[first:end], period_ns, window)
        if first not in steps_back:
            continue
        step_ns = even_ns[first] - even_ns[first - 1] - round(period_ns)
        if first == min(steps_back):
            notes[WARNINGS].append(
                f"the stamps of {name} step back by {-step_ns / SECOND:.3g} s after "
                f"{(t_ns[first - 1] - t_ns[0]) / SECOND:.0f} s; check with `info --plot` that what "
                "follows still lines up"
            )
        if step_ns >= -OUTLIER_NS:  # samples cannot overlap, so the count goes on
            even_ns[first:end] -= step_ns
            t_ns = np.append(t_ns[:end], t_ns[end:] - step_ns)
    notes["wild_stamps_replaced"] = repair.wild_rows
    notes["steps_back"] = len(steps_back)
    notes["dropouts"] = len(starts) - 1 - len(steps_back)
    return even_ns


def _window(t_ns: Ints, period_ns: float) -> int:
    """Count enough samples to hold a prompt one: a second's, or two bursts."""
    steps_ns = np.diff(t_ns)
    in_bursts = len(steps_ns) > 0 and np.median(steps_ns) < period_ns / 2
    pauses_ns = steps_ns[steps_ns > period_ns] if in_bursts else steps_ns[:0]
    burst = np.median(pauses_ns) / period_ns if len(pauses_ns) > 2 else 0
    return int(min(max(round(SECOND / period_ns), 10, 2 * burst), max(len(t_ns), 1)))


def _earliest(lag_ns: Floats, window: int) -> Ints:
    """Find the row of the least late stamp in each whole window."""
    windows = lag_ns[: len(lag_ns) // window * window].reshape(-1, window)
    return np.asarray(windows.argmin(axis=1) + window * np.arange(len(windows)))


def _true_period_ns(t_ns: Ints, period_ns: float, window: int) -> float:
    rows = _earliest(t_ns - t_ns[0] - np.arange(len(t_ns)) * period_ns, window)[::2]
    if len(rows) < _MIN_WINDOWS:
        return period_ns
    found_ns = float(np.median(np.diff(t_ns[rows]) / np.diff(rows)))
    return found_ns if period_ns / 10 <= found_ns <= period_ns * 10 else period_ns


def _run_starts(t_ns: Ints, period_ns: float, window: int) -> tuple[list[int], set[int]]:
    """Find where each run begins, and which of those follow a step back.

    Stamps that were only held up soon catch up again. After a dropout they stay late.
    """
    least_ns = max(period_ns / 2, _SHORTEST_STEP_NS)
    lag_ns = t_ns - t_ns[0] - np.arange(len(t_ns)) * period_ns
    origin = (window - 1) // 2
    floor_ns = scipy.ndimage.minimum_filter1d(lag_ns, window, origin=origin, mode="nearest")
    steps_ns = np.diff(t_ns, prepend=t_ns[0])
    starts = [0]
    steps_back = set()
    for row in np.flatnonzero((steps_ns < 0) | (steps_ns > period_ns + least_ns)).tolist():
        before_ns = lag_ns[max(starts[-1], row - window) : row].min()
        if steps_ns[row] < 0:  # it lasts if they are still early a window on
            later_ns = floor_ns[min(row + 3 * window // 2, len(t_ns) - 1)]
            if max(lag_ns[row], later_ns) < before_ns - least_ns or steps_ns[row] < -SMALL_STEP_NS:
                starts.append(row)
                steps_back.add(row)
            continue
        ahead_ns = lag_ns[row : row + window + round(steps_ns[row] / period_ns)]
        sure = len(ahead_ns) >= _MIN_AHEAD  # or the file ended before it could catch up
        if ahead_ns.min() > before_ns + (least_ns if sure else SMALL_STEP_NS):
            starts.append(row)
    # A burst that was cut off before it caught up belongs to the run before it.
    starts = [
        first
        for first, end in pairwise([*starts, len(t_ns)])
        if not first
        or first in steps_back
        or t_ns[end - 1] - t_ns[first] >= (end - 1 - first) * period_ns / 2
    ]
    return starts, steps_back


def _envelope(t_ns: Ints, period_ns: float, window: int) -> Ints:
    """Fit the line through the earliest stamps of the windows, without those that stand apart."""
    rows = np.arange(len(t_ns))
    lag_ns = t_ns - t_ns[0] - rows * period_ns
    prompt = _earliest(lag_ns, window)
    if len(prompt) < _MIN_WINDOWS:
        if len(t_ns) > 2 and np.ptp(np.diff(t_ns)) < period_ns / 100:  # they were computed
            return t_ns
        line_ns = np.full(len(t_ns), lag_ns.min())
    else:
        half = len(prompt) // 2
        early = prompt[:half]
        late = prompt[-half:]
        slope = np.median((lag_ns[late] - lag_ns[early]) / (late - early))
        line_ns = slope * rows + np.median(lag_ns[prompt] - slope * prompt)
    return np.asarray(t_ns[0] + np.rint(rows * period_ns + line_ns).astype(np.int64))


def is_damaged(data: bytes) -> bool:
    """Tell whether there is damage, some of which pyxdf would take for samples."""
    chunks = _Chunks(data)
    return any(chunks.skipped for _ in chunks) or bool(chunks.skipped)


def mended(data: bytes) -> tuple[bytes, int]:
    """Return the file with a boundary after each whole chunk, and the number of places skipped."""
    chunks = _Chunks(data)
    boundary = _chunk(_BOUNDARY, _MARK)
    return b"".join([data[:4], *(chunk + boundary for chunk in chunks)]), chunks.skipped


def _chunk(tag: int, body: bytes) -> bytes:
    return struct.pack("<BQH", 8, len(body) + 2, tag) + body


def _length_at(data: bytes, at: int) -> tuple[int, int]:
    """Read a length as XDF writes it, and where what follows begins. -1 if there is none."""
    size = data[at] if at < len(data) else 0
    known = size in (1, 4, 8)
    return int.from_bytes(data[at + 1 : at + 1 + size], "little") if known else -1, at + 1 + size


class _Chunks:
    """The sound chunks of a file, which may be damaged."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self.skipped = 0
        self._sample_bytes: dict[bytes, int] = {}  # by stream; 0 for text

    def __iter__(self) -> Iterator[bytes]:
        data = self._data
        at = 4
        while at < len(data):
            found = self._at(at)
            if found and found[2] <= len(data) and (chunk := self._sound(*found, whole=True)):
                yield chunk
                at = found[2]
                continue
            self.skipped += 1
            starts = (match.start() for match in _MAY_BEGIN.finditer(data, at + 1))
            at = next(filter(self._resumes_at, starts), len(data))
            if found and (chunk := self._sound(*found[:2], min(found[2], at), whole=False)):
                yield chunk

    def _at(self, at: int) -> tuple[int, int, int] | None:
        """Return the tag of a chunk that begins here, and where its body begins and ends."""
        length, start = _length_at(self._data, at)
        tag = int.from_bytes(self._data[start : start + 2], "little")
        known = tag not in (_SAMPLES, _OFFSET, _FOOTER)
        known |= self._data[start + 2 : start + 6] in self._sample_bytes
        return (tag, start + 2, start + length) if length >= 2 and 0 < tag < 16 and known else None

    def _resumes_at(self, at: int) -> bool:
        found = self._at(at)
        if not found or found[2] > len(self._data):
            return False
        follows = found[2] == len(self._data) or self._at(found[2])
        return bool(follows and self._sound(*found, whole=True))

    def _sound(self, tag: int, start: int, end: int, whole: bool) -> bytes | None:
        """Return a chunk if it is sound. Samples that are not `whole` are cut at the damage."""
        body = self._data[start:end]
        if tag == _SAMPLES and self._sample_bytes.get(body[:4]):
            return self._samples(body, whole)
        is_damaged = (tag == _OFFSET and len(body) != 20) or (tag == _BOUNDARY and body != _MARK)
        if is_damaged or not whole:
            return None
        if tag == _HEADER:
            width = _WIDTH.search(body)
            kind = _FORMAT.search(body)
            if not (width and kind and width[1].isdigit() and b"</info>" in body[-16:]):
                return None
            self._sample_bytes[body[:4]] = int(width[1]) * _VALUE_BYTES.get(kind[1], 0)
        return _chunk(tag, body)

    def _samples(self, body: bytes, whole: bool) -> bytes | None:
        stated, first = _length_at(body, 4)
        size = self._sample_bytes[body[:4]]
        has_room = len(body) == first + stated * (9 + size)
        if whole and has_room and body[first :: 9 + size] == b"\x08" * stated:
            return _chunk(_SAMPLES, body)  # the usual case, in which each has a stamp
        at = first
        count = 0
        while count < stated and at < len(body) and body[at] in (0, 8):  # the size of its stamp
            if (end := at + 1 + body[at] + size) > len(body) or not (whole or any(body[at:])):
                break
            if not whole and end < len(body) and body[end] not in (0, 8):
                break  # the damage may begin within it
            at = end
            count += 1
        if not count or (whole and (count, at) != (stated, len(body))):
            return None if stated or not whole else _chunk(_SAMPLES, body)
        return _chunk(_SAMPLES, body[:4] + struct.pack("<BI", 4, count) + body[first:at])
