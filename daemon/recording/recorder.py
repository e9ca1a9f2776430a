"""Turning the loop's logs into the blocks of a new session."""

import os
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Records
from spikeloop.protocol.crossings import Crossings
from spikeloop.protocol.recording import Block, RecordingInfo, Samples
from spikeloop.protocol.status import RecorderStatus
from ..config import Record
from ..realtime.engine import Logged
from .changes import Change
from .disk import Disk

_BLOCK_NS = 250 * MS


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
        self._disk = Disk(descriptor, info, round(settings.buffer_s * SECOND))
        self._behavior: list[Samples] = []
        self._changes: list[dict[str, Any]] = []
        self._seq, self._end_ns = -1, 0

    def add(self, logged: Logged, behavior: list[Samples]) -> None:
        self._behavior += behavior
        for seq, plan in logged.changes:
            self._changes.append(Change.of(plan, seq).model_dump(mode="json"))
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

    def health(self) -> RecorderStatus:
        return self._disk.health(self.path)

    def close(self, summary: Mapping[str, Any]) -> None:
        self._disk.close(self._end_ns, dict(summary))


def _bins_in_one_block(commands: Records) -> int:
    start_ns = commands["end_ns"][0] - commands["bin_ns"][0]
    consecutive = commands["seq"] == commands["seq"][0] + np.arange(len(commands))
    return int((consecutive & (commands["end_ns"] <= start_ns + _BLOCK_NS)).sum())
