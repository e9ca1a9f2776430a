"""Turning the loop's logs into session blocks, and writing them on a thread of their own.

A slow or full disk costs blocks, which readers see as missing time. It never costs a command.
"""

import os
import queue
import threading
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import structlog

from ..decoders.model import Model
from ..protocol.errors import InputError
from ..protocol.limits import MS, SECOND
from ..protocol.native import Records
from ..protocol.recording import Block, Crossings, RecordingInfo, Samples
from ..protocol.session_writer import SessionWriter
from .config import Record
from .engine import Logged

log = structlog.get_logger()

_BLOCK_NS = 250 * MS
_CLOSE_TIMEOUT_S = 3.0


class Recorder:
    def __init__(self, settings: Record, run: int, info: RecordingInfo) -> None:
        directory = settings.directory
        self.path = directory / f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{run:08x}.mcap"
        try:
            directory.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)
        except OSError as error:
            raise InputError(
                f"cannot record in {directory}: {error.strerror}; "
                "set record.directory to a writable place, or record.enabled = false"
            ) from None
        self._disk = _Disk(descriptor, info, round(settings.buffer_s * SECOND))
        self._behavior: list[Samples] = []
        self._changes: list[dict[str, Any]] = []
        self._seq, self._end_ns = -1, 0

    def add(self, logged: Logged, behavior: list[Samples]) -> None:
        self._behavior += behavior
        for seq, plan in logged.changes:
            self._changes.append(plan.to_change(seq))
            for running in (plan.active, plan.shadow):
                if running:
                    self._disk.need_model(running.model)
        commands, first_row = logged.commands, 0
        while len(commands):
            bins = _bins_in_one_block(commands)
            rows = int(commands["rows"][:bins].sum())
            self._disk.offer(self._block(commands[:bins], logged.crossings[first_row:][:rows]))
            commands, first_row = commands[bins:], first_row + rows

    def _block(self, commands: Records, crossings: Records) -> Block:
        first, last = commands[0], commands[-1]
        follows = first["seq"] == self._seq + 1
        start_ns = self._end_ns if follows else int(first["end_ns"] - first["bin_ns"])
        if not follows:
            self._disk.note_loss(start_ns - self._end_ns, "the recorder fell behind the loop")
        self._seq, self._end_ns = int(last["seq"]), int(last["end_ns"])
        changes = [change for change in self._changes if change["seq"] <= self._seq]
        self._changes = self._changes[len(changes) :]
        behavior, self._behavior = self._behavior, []
        return Block(
            start_ns,
            self._end_ns,
            Crossings.of(crossings["t_ns"], crossings["channel"], crossings["count"]),
            behavior,
            commands,
            np.flatnonzero(crossings["expired"]).tolist(),
            changes,
        )

    def health(self) -> dict[str, Any]:
        return {"path": str(self.path), **self._disk.health()}

    def close(self, summary: dict[str, Any]) -> None:
        self._disk.close(self._end_ns, summary)


def _bins_in_one_block(commands: Records) -> int:
    start_ns = commands["end_ns"][0] - commands["bin_ns"][0]
    consecutive = commands["seq"] == commands["seq"][0] + np.arange(len(commands))
    return int((consecutive & (commands["end_ns"] <= start_ns + _BLOCK_NS)).sum())


class _Disk:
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

    def health(self) -> dict[str, Any]:
        return {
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
