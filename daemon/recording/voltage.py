"""Taking raw samples from the front ends, and writing them beside the session.

Both happen on threads of their own. A slow or full disk costs samples, and never a command.
"""

import os
import queue
import threading
from collections import deque
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from spikeloop.core.files import create_private, make_private_folder
from spikeloop.core.log import log
from spikeloop.protocol.signals import Voltage, stamped_header, stamped_row
from spikeloop.protocol.status import RawStatus
from ..realtime.sources import RawSource, Sources
from .disk import COPY_LAG_S, DELETED, Displacement, displacement_of
from .recorder import Recorder

Listener = Callable[[RawSource, Voltage], None]

_TAP_EVERY_S = 0.05
_BUFFER_S = 3.0  # how long the disk may stall before samples are lost
_SYNC_EVERY_S = 0.5
_KEPT_FREE_BYTES = 1 << 30  # for the session, which matters more
_CLOSE_TIMEOUT_S = 5.0


class Tap:
    """Passes raw samples to listeners. The front ends copy them only while there is one."""

    def __init__(self, sources: Sequence[RawSource]) -> None:
        self._sources = sources
        self._closing = threading.Event()
        self._listeners: tuple[Listener, ...] = ()
        self._thread = threading.Thread(target=self._run, name="tap", daemon=True)
        self._thread.start()

    def listen(self, listener: Listener, wanted: bool = True) -> None:
        others = [each for each in self._listeners if each != listener]
        self._listeners = (*others, listener) if wanted else tuple(others)
        for source in self._sources:
            source.front_end.tap(bool(self._listeners))

    def _run(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(_TAP_EVERY_S)
            for source in self._sources:
                voltage = Voltage(*source.front_end.take_tapped(), source.front_end.tap_uv)
                if len(voltage.t_ns):
                    for listener in self._listeners:
                        listener(source, voltage)

    def close(self) -> None:
        self._closing.set()
        self._thread.join()


class _File:
    """An NS6 file. A source's first in a part is at `first_path`; later ones add `number`."""

    def __init__(self, first_path: Path, number: int, source: RawSource) -> None:
        self.first_path = first_path
        self.number = number
        suffix = f"_{number}" if number > 1 else ""
        self.path = first_path.with_stem(first_path.stem + suffix)
        self.recent: deque[Voltage] = deque(maxlen=round(COPY_LAG_S / _TAP_EVERY_S))
        self._unsynced_s = 0.0
        front_end = source.front_end
        make_private_folder(self.path.parent)
        self._descriptor = create_private(self.path)
        self._size = 0
        self._rate_hz = front_end.rate_hz
        now = datetime.now(UTC)
        self._header = stamped_header(source.ids, front_end.rate_hz, front_end.tap_uv, now)

    def displacement(self) -> Displacement | None:
        return displacement_of(self._descriptor, self.path, self._size)

    def add(self, voltage: Voltage) -> None:
        """Append the samples whole. After a partial write, the next one takes its place."""
        room = os.fstatvfs(self._descriptor)
        if room.f_bavail * room.f_frsize < _KEPT_FREE_BYTES:
            raise OSError(0, "the disk is nearly full")
        rows = np.empty(len(voltage.t_ns), stamped_row(voltage.values.shape[1]))
        rows["mark"] = rows["rows"] = 1
        rows["time"] = voltage.t_ns
        rows["values"] = voltage.values
        for data in (b"" if self._size else self._header, rows.view(np.uint8).data):
            if os.pwrite(self._descriptor, data, self._size) < len(data):
                os.ftruncate(self._descriptor, self._size)
                raise OSError(0, "the disk took only a part")
            self._size += len(data)
        self.recent.append(voltage)
        self._unsynced_s += len(rows) / self._rate_hz
        if self._unsynced_s >= _SYNC_EVERY_S:  # or the session's own syncs would queue behind it
            os.fdatasync(self._descriptor)
            os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
            self._unsynced_s = 0.0

    def close(self) -> None:
        os.close(self._descriptor)


class RawRecorder:
    """Writes an NS6 file for each raw source and part of the session, on the part's timeline."""

    def __init__(self, sources: Sources, recorder: Recorder) -> None:
        self._sources = sources
        self._recorder = recorder
        self._jobs: queue.SimpleQueue[tuple[Path, RawSource, Voltage] | None] = queue.SimpleQueue()
        self._files: dict[int, _File] = {}
        self._moved = 0
        self._error: str | None = None
        self._refused_s = self._unwritten_s = 0.0  # each has one writer
        self._thread = threading.Thread(target=self._work, name="raw", daemon=True)
        self._thread.start()

    def offer(self, source: RawSource, voltage: Voltage) -> None:
        shift_ns = self._sources.shift_ns(source.number)
        part = self._recorder.part
        if shift_ns is None:  # the session has no time for them yet
            return
        voltage = voltage._replace(t_ns=voltage.t_ns + shift_ns - part.start_ns)
        if self._jobs.qsize() * _TAP_EVERY_S < _BUFFER_S * len(self._sources.raw):
            path = part.path.with_name(f"{part.path.stem}_source{source.number}.ns6")
            self._jobs.put((path, source, voltage.take(voltage.t_ns >= 0)))
        else:
            self._refused_s += len(voltage.t_ns) / source.front_end.rate_hz
            self._report("the disk is not keeping up")

    def _work(self) -> None:
        for path, source, voltage in iter(self._jobs.get, None):
            chunks = deque([voltage])
            try:
                file = self._file_at(path, source, chunks)
                while chunks:
                    file.add(chunks[0])
                    chunks.popleft()
                self._report(self._error if self._jobs.qsize() > 1 else None)
            except OSError as error:
                samples = sum(len(chunk.t_ns) for chunk in chunks)
                self._unwritten_s += samples / source.front_end.rate_hz
                self._report(error.strerror or "write failed")
        for file in self._files.values():
            file.close()

    def _file_at(self, path: Path, source: RawSource, chunks: deque[Voltage]) -> _File:
        """Return the file for `chunks`. A deleted file's last chunks are put in front of them."""
        old = self._files.get(source.number)
        number = 1
        displaced = old.displacement() if old else None
        if old and old.first_path == path:
            if not displaced:
                return old
            number = old.number + 1
        self._files[source.number] = _File(path, number, source)
        if old:
            old.close()
        if old and displaced:
            self._moved += 1
            log.warning("a raw file was moved or deleted, so a new one begins", was=str(old.path))
            if displaced == DELETED and number > 1:
                chunks.extendleft(reversed(old.recent))
        return self._files[source.number]

    def _report(self, error: str | None) -> None:
        was = self._error
        self._error = error
        if error and not was:
            log.error("raw samples are not being recorded; decoding continues", cause=error)

    def health(self) -> RawStatus:
        front_ends = [source.front_end for source in self._sources.raw]
        untapped_s = sum(each.untapped_samples / each.rate_hz for each in front_ends)
        return {
            "paths": [str(file.path) for file in list(self._files.values())],
            "error": self._error,
            "lost_s": self._refused_s + self._unwritten_s + untapped_s,
            "moved": self._moved,
        }

    def close(self) -> None:
        self._jobs.put(None)
        self._thread.join(_CLOSE_TIMEOUT_S)
