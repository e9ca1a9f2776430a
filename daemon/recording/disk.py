"""Writing the parts of a run on a thread of their own.

A slow or full disk costs blocks, which readers see as missing time. It never costs a command.
"""

import os
import queue
import threading
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Final, Literal, TypeAlias

from spikeloop.core.errors import InputError, describe
from spikeloop.core.files import create_private, make_private_folder
from spikeloop.core.limits import SECOND
from spikeloop.core.log import log
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.recording import Block, RecordingInfo
from spikeloop.protocol.session.writer import SessionWriter
from spikeloop.protocol.status import RecorderStatus

Displacement: TypeAlias = Literal["renamed", "deleted"]
RENAMED: Final = "renamed"  # it still gets what is written, under another name
DELETED: Final = "deleted"  # or emptied, or moved to another disk: what is written now is lost

# A move to another disk is a copy and then a deletion, and the copy lacks what came between.
COPY_LAG_S = 1.0
_CLOSE_TIMEOUT_S = 3.0


def displacement_of(descriptor: int, path: Path, size: int) -> Displacement | None:
    """Tell whether the file opened at `path`, and given `size` bytes, was renamed or deleted."""
    opened = os.fstat(descriptor)
    if not opened.st_nlink or opened.st_size < size:
        return DELETED
    try:
        return None if os.path.samestat(opened, path.stat()) else RENAMED
    except (FileNotFoundError, NotADirectoryError):
        return RENAMED
    except PermissionError:  # the folder has been closed, but the file still takes writes
        return None


@dataclass
class PartFile:
    """The file of one part of a run. Each step that fails is tried again with the next block."""

    path: Path
    info: RecordingInfo
    start_ns: int  # on the run's timeline
    models: list[Model] = field(default_factory=list)  # not yet written
    changes: list[dict[str, Any]] = field(default_factory=list)  # the last of the lost blocks
    displaced: Displacement | None = None
    seen_ns: int = 0  # on the run's timeline: when it was last known not to be deleted
    _orphans: list[tuple[int, int]] = field(default_factory=list)  # the blocks written after that
    _descriptor: int | None = None
    _writer: SessionWriter | None = None

    @property
    def size(self) -> int:
        return self._writer.size if self._writer else 0

    def create(self) -> int:
        if self._descriptor is None:
            make_private_folder(self.path.parent)
            self._descriptor = create_private(self.path)
        return self._descriptor

    def add(self, block: Block) -> None:
        changes = [*self.changes, *block.changes]
        self.changes = changes[-1:]
        self._check_displacement()  # even if the write will fail: a full disk invites deletion
        if self.displaced != DELETED:
            self._ready_writer().add_block(replace(block.shifted(-self.start_ns), changes=changes))
            self.changes = []
            self._check_displacement()
        if self.displaced == DELETED:
            self._orphans.append((block.start_ns, block.end_ns))
        else:
            self.seen_ns = block.end_ns

    def finish(self, end_ns: int, summary: Mapping[str, Any]) -> int:
        """Close the file. Returns how much of the time before `end_ns` came after its deletion."""
        try:
            self._check_displacement()
            if self.displaced != DELETED:
                self._ready_writer().finish(end_ns - self.start_ns, summary)
        finally:
            if self._descriptor is not None:
                os.close(self._descriptor)
        return sum(until_ns - from_ns for from_ns, until_ns in self._orphans if from_ns < end_ns)

    def _check_displacement(self) -> None:
        if self._descriptor is None or self.displaced == DELETED:
            return
        found = displacement_of(self._descriptor, self.path, self.size)
        if found and not self.displaced:
            log.warning(
                "the session was moved or deleted, so it goes on in a new part", was=str(self.path)
            )
        self.displaced = found or self.displaced

    def _ready_writer(self) -> SessionWriter:
        if not self._writer:
            os.ftruncate(self.create(), 0)  # of half a header
            self._writer = SessionWriter(self.create(), self.info, sync=True)
        while self.models:
            self._writer.add_model(self.models[0].id, self.models[0].file)
            del self.models[0]
        return self._writer


class Disk:
    """Queues blocks, which are on the run's timeline, and writes them on its own thread."""

    def __init__(self, file: PartFile, buffer_ns: int) -> None:
        try:
            file.create()
        except OSError as error:
            raise InputError(
                f"cannot record in {file.path.parent}: {error.strerror}; "
                "set record.directory to a writable place, or record.enabled = false"
            ) from None
        self._file = self._written = file  # the one offered to, and the one last written to
        self._buffer_ns = buffer_ns
        self._jobs: queue.Queue[tuple[Callable[[], None], int] | None] = queue.Queue()
        self._model_ids: set[str] = set()
        self._unqueued_changes: list[dict[str, Any]] = []
        self._lock = threading.Lock()
        self.lost_ns = self._written_ns = 0
        self._offered_ns = self._handled_ns = 0  # each has one writer
        self._moved = 0
        self._error: str | None = None
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()

    def offer(self, block: Block, models: Iterable[Model], again: bool = False) -> None:
        """Queue a block, with the models that it names. One offered `again` always has room."""
        for model in models:
            if model.id not in self._model_ids:
                self._model_ids.add(model.id)
                self._jobs.put((partial(self._file.models.append, model), 0))
        changes = [*self._unqueued_changes, *block.changes]
        duration_ns = block.end_ns - block.start_ns
        if again or self._offered_ns - self._handled_ns < self._buffer_ns:
            self._offered_ns += duration_ns
            write = partial(self._write, self._file, replace(block, changes=changes))
            self._jobs.put((write, duration_ns))
            self._unqueued_changes = []
        else:
            self._unqueued_changes = changes[-1:]
            self.note_loss(duration_ns, "the disk is not keeping up")

    def rotate(self, end_ns: int, summary: Mapping[str, Any], file: PartFile) -> None:
        self._jobs.put((partial(self._finish, self._file, end_ns, summary), 0))
        self._file = file
        self._model_ids = set()
        self._unqueued_changes = []

    def note_loss(self, duration_ns: int, cause: str) -> None:
        with self._lock:
            self.lost_ns += duration_ns
            was = self._error
            self._error = cause
        if was is None:
            log.error("the session is losing data; decoding continues", cause=cause)

    def health(self) -> RecorderStatus:
        return {
            "path": str(self._written.path),
            "error": self._error,
            "written_s": self._written_ns / SECOND,
            "lost_s": self.lost_ns / SECOND,
            "waiting_s": (self._offered_ns - self._handled_ns) / SECOND,
            "moved": self._moved,
        }

    def close(self, end_ns: int, summary: Mapping[str, Any]) -> None:
        self.rotate(end_ns, summary, self._file)
        self._jobs.put(None)
        seen = None
        while self._thread.is_alive() and seen != (seen := (self._jobs.qsize(), self._file.size)):
            self._thread.join(_CLOSE_TIMEOUT_S)  # wait for as long as it makes progress
        if self._thread.is_alive():
            log.error("the disk does not answer; the session's end is missing")

    def _work(self) -> None:
        for job, duration_ns in iter(self._jobs.get, None):
            try:
                job()
            except OSError as error:
                self.note_loss(duration_ns, error.strerror or "write failed")
            except Exception as error:
                self.note_loss(duration_ns, describe(error))
            self._handled_ns += duration_ns

    def _finish(self, file: PartFile, end_ns: int, summary: Mapping[str, Any]) -> None:
        if lost_ns := file.finish(end_ns, summary):
            self.note_loss(lost_ns, "the session was deleted while it was written")
        if file.displaced:
            self._moved += 1

    def _write(self, file: PartFile, block: Block) -> None:
        file.add(block)
        if file is not self._written:
            self._written = file
            log.info("a new part of the session has begun", session=str(file.path))
        with self._lock:
            self._written_ns = max(self._written_ns, block.end_ns)
            was = self._error
            self._error = None
        if was is not None:
            log.warning("the session is being written again", lost_s=self.lost_ns / SECOND)
