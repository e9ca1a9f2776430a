"""Spikes and behaviour from any format, merged into blocks on one timeline."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Ints
from spikeloop.protocol.names import CROSSINGS, Features
from spikeloop.protocol.recording import Block, RecordingInfo, Samples
from spikeloop.protocol.signals import Crossings, Power
from spikeloop.protocol.thresholds import AllThresholds
from ..contents import Array, SignalSource, VoltageStream
from ..limits import about

_BLOCK_NS = 4 * SECOND
_NEVER_NS = 1 << 62
_LONGEST_BLANK_NS = 20 * MS  # of the front end's output, which is not yet missing time
_LATEST_START_NS = 60 * SECOND  # a clock that starts later has its zero moved

Rows = TypeVar("Rows", Crossings, Samples, Power)


@dataclass
class Timeline:
    """A file's neural data, which set the time for everything else in it. Times are in ns."""

    channels: int
    crossings: Callable[[], Iterable[Crossings]]  # in order of time
    end_ns: int
    observed: Ints  # sorted, disjoint rows of start and end
    place: Callable[[Ints], Ints]  # from the file's clock to the timeline
    breaks_ns: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    resolution_ns: int = 0
    bin_starts: Callable[[Ints], Ints] | None = None  # of these rows of binned counts
    bin_middles: Array | None = None
    is_open_ended: bool = False  # only the last spike tells where it ends
    features: Features = CROSSINGS
    # Power in order of time, each piece with any crossings that were found in the same pass.
    power: Callable[[], Iterable[tuple[Power, Crossings]]] = tuple
    thresholds: AllThresholds = ()
    voltage: VoltageStream | None = None  # on the timeline, if all this was made from that
    spans_ns: dict[str, tuple[int, int]] = field(default_factory=dict)  # of behaviour with times

    def add_breaks(self, t_ns: Ints) -> None:
        self.breaks_ns = np.union1d(self.breaks_ns, t_ns[t_ns > 0])


def zero_for(first_ns: int, step_ns: int = SECOND) -> int:
    return 0 if 0 <= first_ns < _LATEST_START_NS else first_ns // step_ns * step_ns


def fixed_signal(name: str, t_ns: Ints, values: Any) -> SignalSource:
    """Make a signal of one dimension, from a value for each time, in any order."""
    samples = Samples(name, t_ns, np.asarray(values, np.float64).reshape(-1, 1))
    return lambda: [samples.take(np.argsort(t_ns, kind="stable"))]


@dataclass(frozen=True)
class ImportedRecording:
    name: str
    info: RecordingInfo
    timeline: Timeline
    signals: Sequence[SignalSource]

    def blocks(self) -> Iterator[Block]:
        """Yield its blocks. What falls between the observed stretches is in blocks of no length."""
        timeline = self.timeline
        with about(self.name):
            breaks_ns = np.union1d(timeline.breaks_ns, timeline.observed[1:, 0])
            breaks = fixed_signal("break", breaks_ns, np.ones(len(breaks_ns)))
            crossings = _Queue(timeline.crossings())
            signals = [_Queue(signal()) for signal in (*self.signals, breaks)]
            found = [Crossings.of()]
            thresholds = timeline.thresholds
            power = _Queue(_setting_aside(timeline.power(), found))
            queues: list[_Queue[Any]] = [crossings, power, *signals]
            for start_ns, end_ns in self._extents(lambda: min(each.next_ns() for each in queues)):
                behavior = [part for signal in signals for part in signal.before(end_ns)]
                powers = list(power.before(end_ns))
                ready = Crossings.join(found)
                found[:] = [ready.take(ready.t_ns >= end_ns)]
                rows = Crossings.join([ready.take(ready.t_ns < end_ns), *crossings.before(end_ns)])
                if start_ns < end_ns or behavior or len(rows.t_ns) or end_ns == timeline.end_ns:
                    joined = Power.join(powers) if powers else None
                    block = Block(
                        start_ns, end_ns, rows, behavior, power=joined, thresholds=thresholds
                    )
                    yield from _without_blanks(block) if timeline.voltage else [block]
                    thresholds = ()

    def progress(self, done_ns: int) -> tuple[int, int]:
        return done_ns, self.timeline.end_ns

    def _extents(self, next_ns: Callable[[], int]) -> Iterator[tuple[int, int]]:
        """Yield each block's start and end. Missing time has one only where something waits."""
        resolution_ns = self.info.resolution_ns or 1
        step_ns = _BLOCK_NS // resolution_ns * resolution_ns
        last_ns = self.timeline.end_ns
        done_ns = 0
        for start_ns, end_ns in [*self.timeline.observed.tolist(), [last_ns, last_ns]]:
            while (t_ns := (max(next_ns(), done_ns) // step_ns + 1) * step_ns) < start_ns:
                yield t_ns, t_ns
            for t_ns in range(start_ns, end_ns, step_ns):
                done_ns = min(t_ns + step_ns, end_ns)
                yield t_ns, done_ns
        if done_ns < last_ns:
            yield last_ns, last_ns


def _without_blanks(block: Block) -> Iterator[Block]:
    """Cut out the time for which the front end gave nothing, as for a flat array."""
    power = block.power
    crossings = block.crossings
    starts_ns = np.append(block.start_ns, power.t_ns + power.width_ns if power else ()).astype(int)
    ends_ns = np.append(power.t_ns if power else (), block.end_ns).astype(int)
    blank = ends_ns - starts_ns > _LONGEST_BLANK_NS
    edges_ns = [block.start_ns, *np.column_stack([starts_ns, ends_ns])[blank].ravel().tolist()]
    part_of = partial(np.searchsorted, ends_ns[blank], side="right")
    for i, (start_ns, end_ns) in enumerate(np.reshape([*edges_ns, block.end_ns], (-1, 2)).tolist()):
        own = power and power.take(part_of(power.t_ns) == i)
        part = Block(start_ns, end_ns, crossings.take(part_of(crossings.t_ns) == i), power=own)
        yield part if i else replace(part, behavior=block.behavior, thresholds=block.thresholds)


def _setting_aside(
    pieces: Iterable[tuple[Power, Crossings]], found: list[Crossings]
) -> Iterator[Power]:
    for power, crossings in pieces:
        found.append(crossings)
        yield power


class _Queue(Generic[Rows]):
    def __init__(self, pieces: Iterable[Rows]) -> None:
        self._pieces: Iterator[Rows] = iter(pieces)
        self._next: Rows | None = next(self._pieces, None)

    def next_ns(self) -> int:
        while self._next is not None and not len(self._next.t_ns):
            self._next = next(self._pieces, None)
        return _NEVER_NS if self._next is None else int(self._next.t_ns[0])

    def before(self, end_ns: int) -> Iterator[Rows]:
        while self._next is not None:
            rows = int(np.searchsorted(self._next.t_ns, end_ns))
            if rows:
                yield self._next.take(slice(rows))
            if rows < len(self._next.t_ns):
                self._next = self._next.take(slice(rows, None))
                return
            self._next = next(self._pieces, None)
