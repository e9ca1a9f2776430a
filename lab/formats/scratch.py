"""Temporary disk space, which keeps memory flat however long a recording is."""

import os
import tempfile
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.protocol.signals import Crossings

_MAX_LOADED_BYTES = 2 << 30  # for what cannot be read piece by piece
_EVENT = np.dtype([("t_ns", "<i8"), ("channel", "<u2"), ("counts", "<u2")])
_RUN_EVENTS = 1 << 19  # that are sorted in memory at a time
_BUCKET_SHIFT = 36  # 69 s


def check_loadable(name: str, size: int, remedy: str) -> None:
    if size > _MAX_LOADED_BYTES:
        raise InputError(
            f"{name} would take {size / 2**30:.3g} GiB of memory, past the limit of "
            f"{_MAX_LOADED_BYTES >> 30}; {remedy}"
        )


class Scratch:
    """A nameless file that goes away with this object."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self.size = 0

    def append(self, data: bytes | memoryview) -> int:
        """Append the data, and return where it starts."""
        start = self.size
        rest = memoryview(data)
        try:
            while rest:
                written = os.pwrite(self._file.fileno(), rest, self.size)
                self.size += written
                rest = rest[written:]
        except OSError as error:
            raise InputError(
                f"cannot write to {tempfile.gettempdir()}: {error.strerror}; "
                "set TMPDIR to a folder with more room"
            ) from None
        return start

    def read(self, offset: int, size: int) -> bytes:
        return os.pread(self._file.fileno(), size, offset)


class EventSorter:
    """Takes crossings in any order and gives them back by time: a bucket sort on disk."""

    def __init__(self) -> None:
        self._scratch = Scratch()
        self._waiting: list[Crossings] = []
        self._waiting_rows = 0
        self._index: list[NDArray[Any]] = []  # rows of bucket, offset, size
        self.rows = 0

    def add(self, crossings: Crossings) -> None:
        self._waiting.append(crossings)
        self._waiting_rows += len(crossings.t_ns)
        self.rows += len(crossings.t_ns)
        if self._waiting_rows >= _RUN_EVENTS:
            self.flush()

    def flush(self) -> None:
        if not self._waiting_rows:
            return
        run = _by_time(Crossings.join(self._waiting))
        self._waiting = []
        self._waiting_rows = 0
        events = np.empty(len(run.t_ns), _EVENT)
        events["t_ns"], events["channel"], events["counts"] = run
        bucket = run.t_ns >> _BUCKET_SHIFT
        firsts = np.append(0, np.flatnonzero(bucket[1:] != bucket[:-1]) + 1)
        offsets = self._scratch.append(events.view(np.uint8).data) + firsts * _EVENT.itemsize
        sizes = np.diff(firsts, append=len(events)) * _EVENT.itemsize
        self._index.append(np.column_stack([bucket[firsts], offsets, sizes]))

    def pieces(self) -> Iterator[Crossings]:
        self.flush()
        if not self._index:
            return
        index = np.concatenate(self._index)
        for bucket in np.unique(index[:, 0]):
            parts = index[index[:, 0] == bucket, 1:].tolist()
            events = np.frombuffer(b"".join(self._scratch.read(*part) for part in parts), _EVENT)
            yield _by_time(Crossings.of(events["t_ns"], events["channel"], events["counts"]))


def _by_time(crossings: Crossings) -> Crossings:
    if (crossings.t_ns[1:] >= crossings.t_ns[:-1]).all():
        return crossings
    return crossings.take(np.argsort(crossings.t_ns, kind="stable"))
