"""One pass over a recording, sorting what NWB keeps apart into columns on disk."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import SECOND
from spikeloop.core.native import Floats, Ints
from spikeloop.core.progress import Progress
from spikeloop.protocol.recording import Block, Recording, Samples, report_progress
from spikeloop.protocol.spans import count_span, spans
from ..importers.intervals import gaps_in, merged
from ..importers.scratch import EventSorter
from .columns import Column

_CLOCKS_HZ = 1000, 10_000, 20_000, 30_000, 40_000, 100_000, 1_000_000, SECOND


def _ticks(t_ns: Ints, rate_hz: int) -> bool:
    """To the nanosecond to which they were rounded."""
    return bool(((t_ns % SECOND * rate_hz + rate_hz) % SECOND < 2 * rate_hz).all())


class Series:
    def __init__(self) -> None:
        self.times_s = Column()
        self.values = Column()
        self._last_ns = -np.inf
        self._first_ns = 0
        self._steps_ns = set[int]()  # up to two

    def regular(self) -> tuple[float, float] | None:
        """Its start in seconds and its rate, if all its steps are the same."""
        if len(self._steps_ns) != 1 or len(self.times_s) < 3 or min(self._steps_ns) <= 0:
            return None
        return self._first_ns / SECOND, SECOND / min(self._steps_ns)

    def add(self, t_ns: Ints, values: Any) -> None:
        """`values` is samples, or samples × dims, with a time for each, in any order."""
        if len(t_ns):
            order = np.argsort(t_ns, kind="stable")
            before_ns = np.array([self._last_ns] * (len(self.times_s) > 0), np.int64)
            self._first_ns = self._first_ns if len(before_ns) else int(t_ns.min())
            if len(self._steps_ns) < 2:
                self._steps_ns |= {
                    *np.unique(np.diff(np.append(before_ns, t_ns[order])))[:2].tolist()
                }
            # NWB wants times that never go back, which a task's adjusted clock can do.
            self.times_s.append(np.maximum(t_ns[order], self._last_ns) / SECOND)
            self.values.append(values[order])
            self._last_ns = max(self._last_ns, t_ns.max())


class Gathered:
    """Spike times go to `events`; counts that came binned go to `counts`."""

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
        self._trial_marks: list[tuple[int, float]] = []
        self._breaks_ns: list[int] = []
        if self.info.resolution_ns:
            for span in spans(self, self.info.resolution_ns):
                self.counts.append(count_span(span, self.info.channels))
        else:
            for block in self.blocks():
                self.events.add(block.crossings)
                self.clocks_hz = [hz for hz in self.clocks_hz if _ticks(block.crossings.t_ns, hz)]
        if not self.end_ns:
            raise InputError(f"{self.name} is empty; give a recording with at least one bin")

    def blocks(self) -> Iterator[Block]:
        for block in self._recording.blocks():
            self._take(block)
            report_progress(self._progress, "export", self._recording, block.end_ns)
            yield block

    def _take(self, block: Block) -> None:
        for start_ns, end_ns in ((self.end_ns, block.start_ns), *block.blind_spells()):
            if self._missing and self._missing[-1][1] == start_ns:
                self._missing[-1][1] = end_ns
            elif end_ns > start_ns:
                self._missing.append([start_ns, end_ns])
        self.end_ns = block.end_ns
        _, channel, counts = block.crossings
        self.per_channel += np.bincount(channel, counts, self.info.channels).astype(np.int64)
        if block.power:
            self.power.add(block.power.t_ns, block.power.values)
        for samples in block.behavior:
            if samples.name == "break":
                self._breaks_ns += samples.t_ns.tolist()
            elif samples.name == "trial":
                self._mark_trials(samples)
            else:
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

    def _mark_trials(self, samples: Samples) -> None:
        numbers = np.where(np.isfinite(samples.values[:, 0]), samples.values[:, 0], -np.inf)
        last = self._trial_marks[-1][1] if self._trial_marks else -np.inf
        new = numbers != np.append(last, numbers[:-1])
        self._trial_marks += zip(samples.t_ns[new].tolist(), numbers[new].tolist(), strict=True)

    def _missing_ns(self) -> Ints:
        return merged(np.array(self._missing, np.int64).reshape(-1, 2))

    def missing_s(self) -> Floats:
        """Intervals × 2: the start and end of each time with no block or no usable input."""
        return self._missing_ns() / SECOND

    def observed_s(self) -> Floats:
        """Intervals × 2: the start and end of each time that is not missing."""
        return gaps_in(self._missing_ns(), self.end_ns) / SECOND

    def stretches_s(self) -> Floats:
        """Stretches × 2: the start and end of each, from one break to the next."""
        edges = np.unique(np.clip([0, *self._breaks_ns, self.end_ns], 0, self.end_ns)) / SECOND
        return np.column_stack([edges[:-1], edges[1:]])

    def trials(self) -> list[tuple[float, float, float]]:
        """Start, stop and number. A label at the middle of a bin holds for all of that bin."""
        step_ns = self.info.resolution_ns or 1
        marks = sorted(self._trial_marks, key=lambda mark: mark[0])
        edges_ns = [(max(t_ns, 0) + (step_ns - 1) // 2) // step_ns * step_ns for t_ns, _ in marks]
        ends_ns = [*edges_ns[1:], self.end_ns]
        return [
            (start_ns / SECOND, end_ns / SECOND, number)
            for start_ns, end_ns, (_, number) in zip(edges_ns, ends_ns, marks, strict=False)
            if end_ns > start_ns and number != -np.inf
        ]
