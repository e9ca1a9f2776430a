"""Writing the session on a thread of its own.

A slow or full disk costs blocks, which readers see as missing time. It never costs a command.
"""

import os
import queue
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

from spikeloop.core.limits import SECOND
from spikeloop.core.log import log
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.recording import Block, RecordingInfo
from spikeloop.protocol.session.writer import SessionWriter
from spikeloop.protocol.status import RecorderStatus

_CLOSE_TIMEOUT_S = 3.0


class Disk:
    def __init__(self, descriptor: int, info: RecordingInfo, buffer_ns: int) -> None:
        self._descriptor, self._info, self._buffer_ns = descriptor, info, buffer_ns
        self._queue: queue.Queue[Block | tuple[int, dict[str, Any]]] = queue.Queue()
        self._models: queue.SimpleQueue[Model] = queue.SimpleQueue()
        self._model_ids: set[str] = set()
        self._unqueued_changes: list[dict[str, Any]] = []
        self._lock = threading.Lock()
        self._lost_ns = self._written_ns = 0
        self._offered_ns = self._handled_ns = 0  # each has one writer
        self._error: str | None = None
        self._thread = threading.Thread(target=self._write_all, name="recorder", daemon=True)
        self._thread.start()

    def need_model(self, model: Model) -> None:
        if model.id not in self._model_ids:
            self._model_ids.add(model.id)
            self._models.put(model)

    def offer(self, block: Block) -> None:
        changes = [*self._unqueued_changes, *block.changes]
        if self._offered_ns - self._handled_ns < self._buffer_ns:
            self._offered_ns += block.end_ns - block.start_ns
            self._queue.put(replace(block, changes=changes))
            self._unqueued_changes = []
        else:
            self._unqueued_changes = changes[-1:]
            self.note_loss(block.end_ns - block.start_ns, "the disk is not keeping up")

    def note_loss(self, duration_ns: int, cause: str) -> None:
        with self._lock:
            self._lost_ns += duration_ns
            was, self._error = self._error, cause
        if was is None:
            log.error("the session is losing data; decoding continues", cause=cause)

    def health(self, path: Path) -> RecorderStatus:
        return {
            "path": str(path),
            "error": self._error,
            "written_s": self._written_ns / SECOND,
            "lost_s": self._lost_ns / SECOND,
            "waiting_s": (self._offered_ns - self._handled_ns) / SECOND,
        }

    def close(self, end_ns: int, summary: dict[str, Any]) -> None:
        self._queue.put((end_ns, summary))
        queued = None
        while self._thread.is_alive() and queued != (queued := self._queue.qsize()):
            self._thread.join(_CLOSE_TIMEOUT_S)  # wait for as long as it makes progress
        if self._thread.is_alive():
            log.error("the disk does not answer; the session's end is missing")

    def _write_all(self) -> None:
        writer: SessionWriter | None = None
        models: list[Model] = []
        unwritten_changes: list[dict[str, Any]] = []
        while True:
            item = self._queue.get()
            while not self._models.empty():
                models.append(self._models.get())
            try:
                writer = writer or SessionWriter(self._descriptor, self._info, sync=True)
                while models:
                    writer.add_model(models[0].id, models[0].file)
                    del models[0]
                if isinstance(item, Block):
                    writer.add_block(replace(item, changes=[*unwritten_changes, *item.changes]))
                    unwritten_changes = []
                    self._note_success(item.end_ns)
                else:
                    writer.finish(*item)
            except OSError as error:
                if isinstance(item, Block):
                    unwritten_changes = [*unwritten_changes, *item.changes][-1:]
                lost_ns = item.end_ns - item.start_ns if isinstance(item, Block) else 0
                self.note_loss(lost_ns, error.strerror or "write failed")
            if not isinstance(item, Block):
                os.close(self._descriptor)
                return
            self._handled_ns += item.end_ns - item.start_ns

    def _note_success(self, end_ns: int) -> None:
        with self._lock:
            self._written_ns, was, self._error = end_ns, self._error, None
        if was is not None:
            log.warning("the session is being written again", lost_s=self._lost_ns / SECOND)
