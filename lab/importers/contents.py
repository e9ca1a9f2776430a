"""What loading a file gives: named arrays that are read piece by piece, and no roles."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Ints
from spikeloop.protocol.recording import Samples
from spikeloop.protocol.signals import Voltage
from ..formats.scratch import EventSorter, check_loadable
from .clocks import NANOSECONDS, Epoch
from .limits import check_inflation

ROWS = 8192  # in every piece but the last, so that arrays of one length can be zipped
WARNINGS = "warnings"  # the key of a list of texts among notes
NOISE_UNIT = 255  # the sorted unit that Blackrock gives to noise
RATE_NAMES = ("rate", "fs", "srate", "sfreq", "samplerate", "samplingrate")

_BRACKETED = re.compile(r"\s*[(\[]([^()\[\]\d]*)[)\]]\s*$")
_SUFFIXED = re.compile(r"[_ ](s|sec|secs|seconds|ms|msec|us|[µμ\ufffd]s|ns|hz|m|cm|mm|px)$", re.I)

Piece: TypeAlias = NDArray[Any]
SignalSource: TypeAlias = Callable[[], Iterable[Samples]]  # in order of time


def unit_in(name: str) -> str:
    """Return the unit in a name like `time (ms)` or `x_cm`."""
    match = _BRACKETED.search(name) or _SUFFIXED.search(name)
    return match[1].strip() if match else ""


def without_brackets(name: str) -> str:
    return _BRACKETED.sub("", name)


def key(name: str) -> str:
    """Strip a name of its parents, unit, case and punctuation."""
    bare = _SUFFIXED.sub("", without_brackets(name))
    return re.sub(r"[\W_]", "", bare.rpartition(".")[2].lower())


@dataclass(frozen=True)
class Array:
    """Numbers in the file's own orientation and unit. With time first: samples × columns."""

    shape: tuple[int, ...]  # a vector is n × 1
    read: Callable[[int], Iterable[Piece]]  # cuts along the given axis, which it puts first
    load: Callable[[], Piece] | None = None  # gives it whole; needed beyond two axes
    time_axis: int | None = None  # where the format fixes it
    clock: "Array | None" = None  # each row's time in ns, where the format gives it
    rate_hz: float = 0.0  # where the format gives it
    start_ns: int = 0  # of the first sample at that rate
    unit: str = ""
    is_live: bool = False  # its times are when it was measured, and never the labels of bins
    lengths: Ints | None = None  # the rows of each trial or channel that it was joined from
    notes: dict[str, Any] = field(default_factory=dict)  # for the user, if it is used

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_vector(self) -> bool:
        return self.size in (0, max(self.shape))

    def along(self, axis: int) -> "Array":
        """Put `axis` first, as time."""
        shape = self.shape[::-1] if axis else self.shape
        return replace(self, shape=shape, read=lambda _: self.read(axis), load=None, time_axis=0)

    def lengthwise(self, given: int | None = None) -> "Array":
        """Put time first. Unless that axis is given or the format fixes it, it is the longer."""
        axes = given, self.time_axis, int(self.shape[1] > self.shape[0])
        return self.along(next(axis for axis in axes if axis is not None))

    def pieces(self) -> Iterator[Piece]:
        return iter(self.read(0))

    def numbered(self) -> Iterator[tuple[int, Piece]]:
        """Yield each piece with the number of its first row."""
        return ((index * ROWS, piece) for index, piece in enumerate(self.pieces()))

    def head(self) -> Piece:
        return next(self.pieces(), np.zeros((0, self.shape[1])))

    def whole(self) -> Piece:
        remedy = "save it as time × columns on one clock, with a trial number for each row"
        check_loadable("an array", self.size * 8, remedy)
        if self.load:
            return self.load()
        return np.concatenate(list(self.pieces())) if self.size else np.zeros(self.shape)

    def parts(self) -> list[Piece]:
        """Split a joined vector into its trials again."""
        assert self.lengths is not None
        return np.split(self.whole()[:, 0], np.cumsum(self.lengths)[:-1])

    def map(self, change: Callable[[Piece], Piece], width: int | None = None) -> "Array":
        """Change each piece as it is read. `width` is the new number of columns, if it differs."""
        shape = (len(self), self.shape[1] if width is None else width)
        return replace(self.along(0), shape=shape, read=lambda _: map(change, self.pieces()))

    def columns(self, which: Sequence[int]) -> "Array":
        return self.map(lambda piece: piece[:, which], len(which))

    def times(self) -> "Array | None":
        """Return each row's time in ns, if the format gives stamps or a rate."""
        if self.clock is not None or not self.rate_hz:
            return self.clock
        return regular_clock(len(self), SECOND / self.rate_hz, self.start_ns)


def in_memory(values: Any) -> Array:
    """Wrap a NumPy array or a sparse matrix."""
    is_sparse = hasattr(values, "tocsr")
    if values.ndim != 2:
        values = values.squeeze()
        values = values.reshape(-1, 1) if values.ndim < 2 else values

    def read(axis: int) -> Iterator[Piece]:
        turned = values.T if axis else values
        if is_sparse:
            check_inflation("a sparse matrix", math.prod(values.shape), 64 * values.nnz)
            turned = turned.tocsr()
        for first in range(0, turned.shape[0], ROWS):
            piece = turned[first : first + ROWS]
            yield piece.toarray() if is_sparse else piece

    return Array(tuple(values.shape), read, None if is_sparse else lambda: values)


def in_parts(shape: tuple[int, ...], parts: Callable[[], Iterable[Piece]]) -> Array:
    """Make an array with time first from parts of any length."""

    def read(_: int) -> Iterator[Piece]:
        held: list[Piece] = []
        rows = 0
        for part in filter(len, parts()):
            held.append(part)
            rows += len(part)
            if rows >= ROWS:
                joined = np.concatenate(held)
                rows %= ROWS
                yield from np.split(joined[: len(joined) - rows], len(joined) // ROWS)
                held = [joined[len(joined) - rows :]]
        if rows:
            yield np.concatenate(held)

    return Array(shape, read, time_axis=0)


def computed(rows: int, of_rows: Callable[[Ints], Piece]) -> Array:
    """Make rows × 1 from a function of a vector of row numbers."""

    def read(_: int) -> Iterator[Piece]:
        for first in range(0, rows, ROWS):
            yield of_rows(np.arange(first, min(first + ROWS, rows)))[:, None]

    return Array((rows, 1), read, time_axis=0)


def regular_clock(rows: int, step_ns: float, start_ns: int = 0) -> Array:
    return computed(rows, lambda numbers: start_ns + NANOSECONDS.to_ns(numbers * float(step_ns)))


def part_numbers(lengths: Ints) -> Array:
    """Number the part that each row belongs to, from 0."""
    ends = np.cumsum(lengths)
    return computed(int(lengths.sum()), lambda rows: np.searchsorted(ends, rows, side="right"))


def end_to_end(parts: Sequence[Array]) -> Array:
    """Join arrays of samples × columns in time. Any of them may be empty."""
    lengths = np.array([len(part) if part.size else 0 for part in parts], np.int64)
    full = [part for part in parts if part.size]
    shape = (int(lengths.sum()), full[0].shape[1] if full else 1)
    joined = in_parts(shape, lambda: (piece for part in full for piece in part.pieces()))
    return replace(joined, lengths=lengths)


def side_by_side(name: str, arrays: Sequence[Array]) -> Array:
    """Join arrays of samples × columns, all of one length, with the first's clock and unit."""

    def read(_: int) -> Iterator[Piece]:
        if not all(_sampled_alike(arrays[0], other) for other in arrays[1:]):
            raise InputError(f"the parts of {name} differ in their times or units; pick others")
        return map(np.hstack, zip(*(array.pieces() for array in arrays), strict=True))

    width = sum(array.shape[1] for array in arrays)
    return replace(arrays[0], shape=(len(arrays[0]), width), read=read, load=None)


def _sampled_alike(one: Array, other: Array) -> bool:
    if one.unit != other.unit:
        return False
    own = one.times()
    others = other.times()
    if own is None or others is None or own is others:
        return True
    pairs = zip(own.pieces(), others.pieces(), strict=True)
    return all((np.abs(first - second) <= MS).all() for first, second in pairs)


def changes(labels: Array) -> Ints:
    """Find the rows whose label differs from the one before. `labels` is rows × 1."""
    found = []
    last = labels.head()[0, 0]
    for first, piece in labels.numbered():
        values = np.nan_to_num(np.append(last, piece).astype(np.float64), nan=-np.inf)
        found.append(first + np.flatnonzero(values[1:] != values[:-1]))
        last = piece[-1, 0]
    return np.concatenate(found)


def cut_bytes(
    read: Callable[[int, int], bytes], shape: tuple[int, ...], dtype: np.dtype[Any], axis: int
) -> Iterator[Piece]:
    """Cut a matrix that is stored row by row along `axis`. `read` takes an offset and a size."""
    rows, width = shape
    item = dtype.itemsize
    for first in range(0, shape[axis], ROWS):
        count = min(ROWS, shape[axis] - first)
        if axis:
            parts = (read((row * width + first) * item, count * item) for row in range(rows))
            yield np.frombuffer(b"".join(parts), dtype).reshape(rows, count).T
        else:
            data = read(first * width * item, count * width * item)
            yield np.frombuffer(data, dtype).reshape(count, width)


class SortedSpikes(NamedTuple):
    """A device's spikes, in ns and on channels from 0."""

    events: EventSorter
    channels: int
    highest: int  # how many channels its spikes reach over


class VoltageStream(NamedTuple):
    channels: int
    rate_hz: float
    pieces: Callable[[], Iterable[Voltage]]  # samples × channels, in order of time
    observed: Ints  # rows of start and end, in ns
    ids: Sequence[int] = ()  # of each channel on the device, if the file states them


def _no_intervals() -> Ints:
    return np.zeros((0, 2), np.int64)


@dataclass
class StatedTimes:
    """What a file says of its own time. Intervals are rows of start and end, in ns on its clock."""

    observed: Ints = field(default_factory=_no_intervals)  # while it was recording
    is_final: bool = False  # otherwise spikes outside those show that it was recording there too
    invalid: Ints = field(default_factory=_no_intervals)
    stretches: Ints = field(default_factory=_no_intervals)  # with a break between them
    trials: Ints = field(default_factory=_no_intervals)
    trial_numbers: Piece = field(default_factory=lambda: np.zeros(0))
    epochs: Sequence[Epoch] = ()  # of a device's clock, which is already mended
    started: datetime | None = None  # the date of the recording's start
    zero: datetime | None = None  # or that of the clock's zero


@dataclass
class Contents:
    """What a file holds, by name, in its own shapes and units."""

    arrays: dict[str, Array] = field(default_factory=dict)
    lists: dict[str, list[Array]] = field(default_factory=dict)  # a matrix per channel or trial
    grids: dict[str, list[list[Array]]] = field(default_factory=dict)  # rows of cells of vectors
    texts: dict[str, str] = field(default_factory=dict)
    words: dict[str, list[str]] = field(default_factory=dict)  # a list of texts, or columns' names
    unreadable: dict[str, str] = field(default_factory=dict)  # name: why
    streams: dict[str, tuple[str, str]] | None = None  # of XDF; name: its type, and a summary
    inputs: dict[str, SignalSource] = field(default_factory=dict)  # by port or stream; times in ns
    # What the format itself marks as neural. An array is spike times, with a part for each unit.
    neural: Array | SortedSpikes | VoltageStream | None = None
    times: StatedTimes = field(default_factory=StatedTimes)
    notes: dict[str, Any] = field(default_factory=dict)  # what the user should know, by subject
    first_index: int = 0  # 1 in MATLAB
    is_searched: bool = True  # by content; a device's field potentials may pass for anything

    def names(self) -> list[str]:
        return [*self.arrays, *self.lists, *self.grids]

    def scalar(self, name: str) -> float | None:
        array = self.arrays.get(name)
        return float(array.head().item()) if array is not None and array.size == 1 else None
