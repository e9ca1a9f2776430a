"""Arrays that grow on disk: gathering a recording into them, and writing them to .npz or .mat."""

import math
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import zstandard
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.files import atomic_write
from spikeloop.core.limits import SECOND
from spikeloop.core.native import Floats, Ints
from spikeloop.core.progress import Progress, no_progress
from spikeloop.protocol.names import INPUT, NOTE, VALUE
from spikeloop.protocol.recording import (
    Block,
    Recording,
    count_span,
    report_progress,
    spans,
)
from spikeloop.protocol.task_log import TaskLog
from ..intervals import gaps_in, merged
from ..scratch import EventSorter, Scratch, check_loadable
from ..tables import event_of

ARRAY_SUFFIXES = (".npz", ".mat")

_CHUNK_BYTES = 1 << 18  # rows are compressed and stored once this much is waiting
_FILL_ROWS = 1 << 14  # rows of padding appended at once
# The sampling clocks that spike times may have come from.
_CLOCKS_HZ = 1000, 10_000, 20_000, 30_000, 40_000, 100_000, 1_000_000, SECOND


class Column:
    """Rows that are appended, then read back. The type and width grow to fit every row."""

    def __init__(self, fill: float = np.nan) -> None:
        self.shape: tuple[int, ...] = (0,)
        self.dtype: np.dtype[Any] = np.dtype(bool)
        self._fill = fill  # for columns that earlier rows lack
        self._scratch = Scratch()
        self._stored: list[tuple[int, int, np.dtype[Any], tuple[int, ...]]] = []
        self._waiting: list[NDArray[Any]] = []
        self._waiting_bytes = 0

    def __len__(self) -> int:
        return self.shape[0]

    def append(self, rows: NDArray[Any]) -> None:
        """Append a copy of `rows`: a vector or rows × columns, as the earlier ones were."""
        if self._waiting and self._waiting[0].shape[1:] != rows.shape[1:]:
            self._flush()
        self.shape = (len(self) + len(rows), *max(self.shape[1:], rows.shape[1:]))
        self.dtype = np.result_type(self.dtype, rows.dtype)
        self._waiting.append(rows.copy())
        self._waiting_bytes += rows.nbytes
        if self._waiting_bytes >= _CHUNK_BYTES or len(self._waiting) > 256:
            self._flush()

    def fill_to(self, rows: int) -> None:
        while len(self) < rows:
            self.append(np.full((min(rows - len(self), _FILL_ROWS), 1), self._fill))

    def pieces(self) -> Iterator[NDArray[Any]]:
        """Yield chunks of rows in order, each in the final type and padded to the final width."""
        self._flush()
        for offset, size, dtype, shape in self._stored:
            data = zstandard.decompress(self._scratch.read(offset, size))
            chunk = np.frombuffer(data, dtype).reshape(shape).astype(self.dtype)
            if shape[1:] != self.shape[1:]:
                lacking = ((0, 0), (0, self.shape[1] - shape[1]))
                chunk = np.pad(chunk, lacking, constant_values=self._fill)
            yield chunk

    def whole(self) -> NDArray[Any]:
        """Read all rows into one array of `shape`."""
        return np.concatenate([np.zeros((0, *self.shape[1:]), self.dtype), *self.pieces()])

    def _flush(self) -> None:
        if self._waiting:
            rows = np.concatenate(self._waiting)
            data = zstandard.compress(rows.tobytes(), 1)
            self._stored.append((self._scratch.append(data), len(data), rows.dtype, rows.shape))
        self._waiting = []
        self._waiting_bytes = 0


def check_suffix(path: Path, suffixes: Sequence[str]) -> None:
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot tell a format from {path}; end it in {' or '.join(suffixes)}")


def write_arrays(
    path: Path, arrays: dict[str, Any], overwrite: bool = False, progress: Progress = no_progress
) -> None:
    """Write an .npz or .mat file. Each value is a `Column`, or anything small that NumPy takes."""
    check_suffix(path, ARRAY_SUFFIXES)
    with atomic_write(path, overwrite) as stream:
        if path.suffix.lower() == ".npz":
            _write_npz(stream, arrays, progress)
        else:
            _write_mat(stream, arrays)


def _write_npz(stream: BinaryIO, arrays: dict[str, Any], progress: Progress) -> None:
    done = 0
    total = sum(map(_bytes, arrays.values()))
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, value in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                if not isinstance(value, Column):
                    np.save(member, np.asarray(value), allow_pickle=False)
                    continue
                header = {"descr": value.dtype.str, "fortran_order": False, "shape": value.shape}
                np.lib.format.write_array_header_1_0(member, header)
                for chunk in value.pieces():
                    done += member.write(chunk.tobytes())
                    progress("write", done, total)


def _write_mat(stream: BinaryIO, arrays: dict[str, Any]) -> None:
    from scipy.io import savemat

    check_loadable("this .mat file", sum(map(_bytes, arrays.values())), "write an .npz instead")
    whole = {
        name: value.whole() if isinstance(value, Column) else value
        for name, value in arrays.items()
    }
    savemat(stream, whole, do_compression=True, oned_as="column", long_field_names=True)


def _bytes(value: Any) -> int:
    return math.prod(value.shape) * value.dtype.itemsize if isinstance(value, Column) else 0


def _on_ticks(t_ns: Ints, rate_hz: int) -> bool:
    """Whether all times lie on a clock's ticks, to the nanosecond to which they were rounded."""
    return bool(((t_ns % SECOND * rate_hz + rate_hz) % SECOND < 2 * rate_hz).all())


def _is_annotation(signal: str) -> bool:
    """Whether it is better a row of one table than a series of its own."""
    return signal.startswith((VALUE, NOTE)) or (signal.startswith(INPUT) and "=" in signal)


class Series:
    """A signal's times and values, on disk."""

    def __init__(self) -> None:
        self.times_s = Column()
        self.values = Column()
        self._last_ns = -np.inf
        self._first_ns = 0
        self._steps_ns = set[int]()  # up to two

    def regular(self) -> tuple[float, float] | None:
        """Return the start in seconds and the rate, or None unless the steps are all equal."""
        if len(self._steps_ns) != 1 or len(self.times_s) < 3 or min(self._steps_ns) <= 0:
            return None
        return self._first_ns / SECOND, SECOND / min(self._steps_ns)

    def add(self, t_ns: Ints, values: Any) -> None:
        """Append samples, or samples × dims, with a time for each, in any order."""
        if not len(t_ns):
            return
        order = np.argsort(t_ns, kind="stable")
        before_ns = np.array([self._last_ns] if len(self.times_s) else [], np.int64)
        self._first_ns = self._first_ns if len(before_ns) else int(t_ns.min())
        if len(self._steps_ns) < 2:
            steps_ns = np.diff(np.append(before_ns, t_ns[order]))
            self._steps_ns.update(np.unique(steps_ns)[:2].tolist())
        # NWB wants times that never go back, which a task's adjusted clock can do.
        self.times_s.append(np.maximum(t_ns[order], self._last_ns) / SECOND)
        self.values.append(values[order])
        self._last_ns = max(self._last_ns, t_ns.max())


class ExportColumns:
    """A recording gathered on disk: spike times in `events`, or binned counts in `counts`."""

    def __init__(self, recording: Recording, progress: Progress) -> None:
        self.name = recording.name
        self.info = recording.info
        self._recording = recording
        self._progress = progress
        self.events = EventSorter()
        self.counts = Column()
        self.power = Series()
        self.per_channel = np.zeros(self.info.channels, np.int64)
        self.behavior: dict[str, Series] = defaultdict(Series)
        self.decoded: dict[str, Series] = defaultdict(Series)
        self.changes: list[tuple[float, dict[str, Any]]] = []
        self.end_ns = 0
        self.clocks_hz = list(_CLOCKS_HZ)  # those on whose ticks every crossing so far lies
        self._missing: list[list[int]] = []
        self.task_log = TaskLog()
        self.annotations: list[tuple[float, str, float | str]] = []  # a time, a name and a value
        self._breaks_ns: list[int] = []
        if self.info.resolution_ns:
            for span in spans(self, self.info.resolution_ns):
                self.counts.append(count_span(span, self.info.channels))
        else:
            for block in self.blocks():
                self.events.add(block.crossings)
                t_ns = block.crossings.t_ns
                self.clocks_hz = [hz for hz in self.clocks_hz if _on_ticks(t_ns, hz)]
        if not self.end_ns:
            raise InputError(f"{self.name} is empty; give a recording with at least one bin")

    def blocks(self) -> Iterator[Block]:
        for block in self._recording.blocks():
            self._take(block)
            report_progress(self._progress, "export", self._recording, block.end_ns)
            yield block

    def _take(self, block: Block) -> None:
        for start_ns, end_ns in ((self.end_ns, block.start_ns), *block.missing_intervals()):
            if self._missing and self._missing[-1][1] == start_ns:
                self._missing[-1][1] = end_ns
            elif end_ns > start_ns:
                self._missing.append([start_ns, end_ns])
        self.end_ns = block.end_ns
        self.task_log.add(block)
        _, channel, counts = block.crossings
        self.per_channel += np.bincount(channel, counts, self.info.channels).astype(np.int64)
        if block.power:
            self.power.add(block.power.t_ns, block.power.values)
        for samples in block.behavior:
            if samples.name == "break":
                self._breaks_ns += samples.t_ns.tolist()
            elif _is_annotation(samples.name):
                moments = zip(samples.t_ns.tolist(), samples.values[:, 0].tolist(), strict=True)
                self.annotations += [(t / SECOND, *event_of(samples.name, v)) for t, v in moments]
            elif samples.name != "trial":
                self.behavior[samples.name].add(samples.t_ns, samples.values)
        commands = block.commands
        if len(commands):
            dims = slice(max(1, commands["dims"].max()))
            for name, field in (("position", "pos"), ("velocity", "vel")):
                self.decoded[name].add(commands["end_ns"], commands[field][:, dims])
            for name in ("flags", "state", "p_move", "p_click", "clicks"):
                self.decoded[name].add(commands["end_ns"], commands[name])
        for change in block.changes:
            first = commands[commands["seq"] == change.get("seq")]
            start_ns = first["end_ns"][0] - first["bin_ns"][0] if len(first) else block.start_ns
            if isinstance(change.get("adjustment"), dict):  # its arrays serve only a replay
                change = {**change, "adjustment": change["adjustment"].get("id")}
            self.changes.append((start_ns / SECOND, change))

    def _missing_ns(self) -> Ints:
        return merged(np.array(self._missing, np.int64).reshape(-1, 2))

    def missing_s(self) -> Floats:
        """Return the start and end of each time with no block or usable input: intervals × 2."""
        return self._missing_ns() / SECOND

    def observed_s(self) -> Floats:
        """Return the start and end of each time that is not missing: intervals × 2."""
        return gaps_in(self._missing_ns(), self.end_ns) / SECOND

    def stretches_s(self) -> Floats:
        """Return the start and end of each stretch between breaks: stretches × 2."""
        edges = np.unique(np.clip([0, *self._breaks_ns, self.end_ns], 0, self.end_ns)) / SECOND
        return np.column_stack([edges[:-1], edges[1:]])
