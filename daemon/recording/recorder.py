"""Turning the loop's logs into blocks, and the blocks into the parts of a run."""

import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Floats, Records
from spikeloop.decoders.pipeline.adjustment import Adjustment
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.names import ABOUT_TARGET
from spikeloop.protocol.recording import BLOCK_MARK, Block, Part, RecordingInfo, Samples
from spikeloop.protocol.session.reader import part_name
from spikeloop.protocol.signals import Crossings, Power
from spikeloop.protocol.thresholds import AllThresholds
from ..config import Record
from ..realtime.engine import Engine, LoopLog, Plan
from .disk import COPY_LAG_S, DELETED, Disk, PartFile
from .playback import StoredPlan, StoredState

_BLOCK_NS = 250 * MS  # the longest block of a session
_STATE_EVERY_NS = 5 * SECOND  # between stored states, from which a replay can start
_HELD = ("target", *ABOUT_TARGET, "trial")  # signals that are sent only when they change


@dataclass
class _Segment:
    """The blocks from one stored state to the next, each with the models that it names."""

    held: dict[str, list[float]]  # before the first
    thresholds: AllThresholds
    blocks: list[tuple[Block, list[Model]]] = field(default_factory=list)

    @property
    def start_ns(self) -> int:
        return self.blocks[0][0].start_ns

    def opening(self) -> Block:
        """Return the first block, with all that a part must begin with."""
        block = self.blocks[0][0]
        if block.state:
            plan = block.state["plan"]
            later = [change for change in block.changes if change["seq"] >= plan["seq"]]
            block = replace(block, changes=[plan, *later])
        return replace(block, thresholds=self.thresholds)


class Recorder:
    """Records a run in parts, each from a stored state. `status` gives each part's summary."""

    def __init__(
        self,
        settings: Record,
        engine: Engine,
        info: RecordingInfo,
        status: Callable[[], Mapping[str, Any]],
    ) -> None:
        self._settings = settings
        self._engine = engine
        self._info = info
        self._status = status
        self._behavior: list[Samples] = []
        self._held: dict[str, list[float]] = {}
        self._changes: deque[tuple[int, Plan]] = deque()
        self._plan = Plan(MS)  # in force after the last block
        self._adjustment: Adjustment | None = None  # of the last change in this part
        self._thresholds: AllThresholds = ()
        self._stored_thresholds: tuple[AllThresholds, int, int] | None = None
        self._copied: tuple[int, Floats] | None = None  # a state whose bin has not come yet
        self._recent: deque[_Segment] = deque()  # to write again if the file is deleted
        self._seq = -1
        self._end_ns = 0
        self._state_ns = self._lost_ns = 0  # at the last state
        self._part = Part()
        self._started = datetime.now(UTC)
        self._file = self._new_file()
        self.disk = Disk(self._file, round(settings.buffer_s * SECOND))
        engine.want_state(self._state_due_ns())

    @property
    def part(self) -> PartFile:
        return self._file

    def add(self, logged: LoopLog, behavior: list[Samples], thresholds: AllThresholds = ()) -> None:
        self._thresholds = thresholds
        self._behavior += behavior
        self._changes += logged.changes
        self._copied = self._copied or self._engine.take_state()
        commands = logged.commands
        crossings = logged.crossings
        power = logged.power
        while len(commands):
            bins = self._bins_in_one_block(commands)
            rows = int(commands["rows"][:bins].sum())
            self._add_block(commands[:bins], crossings[:rows], power[:bins], bins == len(commands))
            commands = commands[bins:]
            crossings = crossings[rows:]
            power = power[bins:]
        self._forget_old_segments()
        if self._file.displaced == DELETED and self._recent:
            self._rewrite_after_deletion()
        if not self._copied:
            self._engine.want_state(self._state_due_ns())

    def close(self) -> None:
        self.disk.close(self._end_ns, self._status())

    def _state_due_ns(self) -> int:
        """Return when the next state is due: at once after a loss, to verify replays from."""
        if self.disk.lost_ns > self._lost_ns:
            return 0
        return min(self._state_ns + _STATE_EVERY_NS, self._rotation_due_ns())

    def _rotation_due_ns(self) -> int:
        max_mb = self._settings.rotate_mb
        if self._file.displaced or (max_mb and self._file.size >= max_mb * 1e6):
            return 0
        return self._part.start_ns + round(self._settings.rotate_s * SECOND)

    def _bins_in_one_block(self, commands: Records) -> int:
        seq = commands["seq"]
        start_ns = commands["end_ns"][0] - commands["bin_ns"][0]
        fits = (seq == seq[0] + np.arange(len(seq))) & (commands["end_ns"] <= start_ns + _BLOCK_NS)
        if self._copied and seq[0] < self._copied[0]:
            fits &= seq < self._copied[0]
        return int(fits.sum())

    def _add_block(self, commands: Records, crossings: Records, power: Floats, last: bool) -> None:
        seq = int(commands["seq"][0])
        start_ns = self._end_ns
        if seq != self._seq + 1:
            start_ns = int(commands["end_ns"][0] - commands["bin_ns"][0])
            self.disk.note_loss(start_ns - self._end_ns, "the recorder fell behind the loop")
        changes = self._take_changes(seq - 1)
        state = self._take_state(seq, start_ns)
        if state and start_ns >= self._rotation_due_ns() and self._file.displaced != DELETED:
            self._rotate(start_ns, self._held)
            self._recent.clear()
            changes = [(seq, replace(self._plan, position=None))]
        if state or not self._recent:
            self._recent.append(_Segment(dict(self._held), self._thresholds))
        plans = [self._plan] if state else []
        self._seq = int(commands["seq"][-1])
        self._end_ns = int(commands["end_ns"][-1])
        changes += self._take_changes(self._seq)
        starts_ns = commands["end_ns"] - commands["bin_ns"]
        block = Block(
            start_ns,
            self._end_ns,
            Crossings.of(crossings["t_ns"], crossings["channel"], crossings["count"]),
            self._take_behavior(None if last else self._end_ns),
            commands,
            np.flatnonzero(crossings["expired"]).tolist(),
            [self._describe(plan, since) for since, plan in changes],
            state.model_dump() if state else None,
            power=Power.of(starts_ns, commands["bin_ns"], power) if power.size else None,
            thresholds=self._new_thresholds(),
        )
        plans += [plan for _, plan in changes]
        models = [run.model for plan in plans for run in (plan.active, plan.shadow) if run]
        self._recent[-1].blocks.append((block, models))
        self.disk.offer(block, models)

    def _forget_old_segments(self) -> None:
        """Keep what a copy of the file may lack, unless the disk has been stuck for too long."""
        seen_ns = max(self._file.seen_ns, self._end_ns - round(self._settings.buffer_s * SECOND))
        while len(self._recent) > 1 and self._recent[1].start_ns <= seen_ns - COPY_LAG_S * SECOND:
            self._recent.popleft()

    def _rewrite_after_deletion(self) -> None:
        """Start a new part at a state from before the deletion, so that no bin is in neither."""
        first = self._recent[0]
        self._rotate(first.start_ns, first.held)
        blocks = [each for segment in self._recent for each in segment.blocks]
        blocks[0] = first.opening(), blocks[0][1]
        for block, models in blocks:
            self.disk.offer(block, models, again=True)

    def _new_thresholds(self) -> AllThresholds:
        """Return the thresholds if they must be stored: on a change, a new part or a loss."""
        wanted = self._thresholds, self._part.number, self._lost_ns
        stored = self._stored_thresholds
        self._stored_thresholds = wanted
        return () if stored == wanted else self._thresholds

    def _describe(self, plan: Plan, seq: int) -> dict[str, Any]:
        stored = self._adjustment
        self._adjustment = plan.adjustment
        return StoredPlan.of(plan, seq, stored).model_dump()

    def _take_changes(self, until_seq: int) -> list[tuple[int, Plan]]:
        taken = []
        while self._changes and self._changes[0][0] <= until_seq:
            taken.append(self._changes.popleft())
            self._plan = taken[-1][1]
        return taken

    def _take_state(self, seq: int, start_ns: int) -> StoredState | None:
        """Take the state from just before bin `seq`. One whose bin went unlogged is dropped."""
        if not self._copied or self._copied[0] > seq:
            return None
        state_seq, copied = self._copied
        self._copied = None
        if state_seq < seq:
            return None
        self._state_ns = start_ns
        self._lost_ns = self.disk.lost_ns
        return StoredState.of(self._plan, seq, copied)

    def _take_behavior(self, before_ns: int | None) -> list[Samples]:
        """Take samples before `before_ns`. The rest await the next block, in whichever part."""
        taken = []
        waiting = self._behavior
        self._behavior = []
        for samples in waiting:
            due = np.ones(len(samples.t_ns), bool)
            if before_ns is not None:
                due = samples.t_ns < before_ns
            if not due.all():
                self._behavior.append(samples.take(~due))
            if due.any():
                taken.append(samples.take(due))
                self._hold(samples.name, taken[-1].values[-1])
        return taken

    def _hold(self, name: str, value: Floats) -> None:
        self._held.pop(name, None)
        if np.isfinite(value).all() if name in _HELD else name.startswith(BLOCK_MARK) and value[0]:
            self._held[name] = value.tolist()

    def _rotate(self, start_ns: int, held: dict[str, list[float]]) -> None:
        number = self._part.number + 1
        previous = self._file.path.name
        summary = self._status()
        self._part = Part(number=number, start_ns=start_ns, previous=previous, held=held)
        age_ns = time.monotonic_ns() - self._engine.origin_ns - start_ns
        # From the wall clock, which over months drifts away from the source's.
        self._started = datetime.now(UTC) - timedelta(seconds=age_ns / SECOND)
        self._file = self._new_file()
        self._adjustment = None
        self.disk.rotate(start_ns, summary, self._file)

    def _new_file(self) -> PartFile:
        origin = {
            **self._info.origin,
            "run": self._engine.run,
            "started": self._started.isoformat(),
        }
        started = self._started.astimezone()
        name = part_name(started, self._engine.run, self._part.number, self._info.subject_id)
        info = self._info.model_copy(update={"origin": origin, "part": self._part})
        return PartFile(self._settings.directory / name, info, self._part.start_ns)
