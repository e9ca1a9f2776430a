"""A recording from any file, as a stream of blocks on one timeline, and cutting it into bins.

Times are integer nanoseconds from the recording's start.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, tzinfo
from typing import Annotated, Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from spikeloop.core.limits import MAX_CHANNELS, MAX_COUNT, SECOND
from spikeloop.core.progress import Progress
from .messages import COMMAND, had_input
from .names import CROSSINGS, DimNames, Features
from .signals import Crossings, Power
from .thresholds import AllThresholds

BLOCK_MARK = "block/"  # and its name: a signal that is 1 at the start and 0 at the end

_SPAN_NS = 8 * SECOND  # how much is gathered before it is cut into bins
_HOLD_BACK_NS = SECOND  # a later block can still bring late crossings for this stretch


class Part(BaseModel):
    """Where a daemon's session lies in its run."""

    number: int = Field(default=1, ge=1)
    start_ns: int = Field(default=0, ge=0, lt=1 << 62)  # on the run's timeline
    previous: str | None = None  # the name of the file before
    # The target, trial and open block that earlier parts left in force.
    held: dict[str, Annotated[list[float], Field(min_length=1, max_length=MAX_CHANNELS)]] = {}


class RecordingInfo(BaseModel):
    model_config = ConfigDict(frozen=True)

    channels: int = Field(ge=1, le=MAX_CHANNELS)
    resolution_ns: int = Field(default=0, ge=0)  # the bin width if already binned, else 0
    units: str = ""  # of position; velocity is in these per second
    simulated: bool = False
    origin: dict[str, Any] = {}  # the daemon's config, or how a file was read
    software: dict[str, str] = {}  # the versions that exact replay depends on
    part: Part | None = None
    features: Features = CROSSINGS
    dim_names: DimNames = []
    subject: dict[str, str] = {}  # the config's [subject], if it names one

    @property
    def subject_id(self) -> str | None:
        return self.subject.get("id")

    def started(self, zone: tzinfo | None = None) -> datetime | None:
        """When it began, by default in local time. An imported file may not say."""
        try:
            return datetime.fromisoformat(self.origin["started"]).astimezone(zone)
        except (KeyError, TypeError, ValueError, OverflowError):
            return None

    @property
    def has_power(self) -> bool:
        return self.features != CROSSINGS


class Samples(NamedTuple):
    """Part of one behaviour signal, such as `position`, `velocity`, `target` or `trial`.

    Points are in the recording's `units`, and velocities in those per second. The times of the
    signal `break` are the moments where separate stretches were joined.
    """

    name: str
    t_ns: NDArray[np.int64]
    values: NDArray[np.floating[Any]]  # samples × dimensions

    def take(self, rows: Any) -> "Samples":
        """Select rows by a slice, a mask or row numbers."""
        return Samples(self.name, self.t_ns[rows], self.values[rows])


@dataclass(frozen=True)
class Block:
    """What happened in `[start_ns, end_ns)`. Late crossings carry earlier times.

    `commands` has a COMMAND record for each bin, and `power` is rows × channels.
    """

    start_ns: int
    end_ns: int
    crossings: Crossings
    behavior: Sequence[Samples] = ()
    # The rest comes from a daemon: what it sent, the crossing rows that were too old to
    # decode, and the settings that took effect.
    commands: NDArray[Any] = field(default_factory=lambda: np.zeros(0, COMMAND))
    expired_rows: Sequence[int] = ()
    changes: Sequence[dict[str, Any]] = ()
    state: dict[str, Any] | None = None  # the decoders' memory before the first command
    unstored: Sequence[str] = ()  # the commands' columns that the session is too old to have
    power: Power | None = None  # from a daemon, a row for each command
    thresholds: AllThresholds = ()  # if they are new

    def shifted(self, by_ns: int) -> "Block":
        if not by_ns:
            return self
        commands = self.commands.copy()
        commands["end_ns"] += by_ns
        return replace(
            self,
            start_ns=self.start_ns + by_ns,
            end_ns=self.end_ns + by_ns,
            crossings=self.crossings._replace(t_ns=self.crossings.t_ns + by_ns),
            behavior=[samples._replace(t_ns=samples.t_ns + by_ns) for samples in self.behavior],
            commands=commands,
            power=self.power and self.power._replace(t_ns=self.power.t_ns + by_ns),
        )

    def missing_intervals(self) -> list[tuple[int, int]]:
        """List the intervals within the block during which the daemon had no usable input."""
        if not len(self.commands):
            return []
        seen = self.commands[had_input(self.commands["flags"])]
        starts = np.append(self.start_ns, seen["end_ns"])
        ends = np.append(seen["end_ns"] - seen["bin_ns"], self.end_ns)
        is_dropout = starts < ends
        return list(zip(starts[is_dropout].tolist(), ends[is_dropout].tolist(), strict=True))


class Recording(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def info(self) -> RecordingInfo: ...

    def blocks(self) -> Iterator[Block]: ...


@runtime_checkable
class OfKnownLength(Protocol):
    def progress(self, done_ns: int) -> tuple[int, int]:
        """Return how far `blocks` has come and how far it will go, in any unit."""


def report_progress(progress: Progress, stage: str, recording: Recording, done_ns: int) -> None:
    if isinstance(recording, OfKnownLength):
        progress(stage, *recording.progress(done_ns))


class Span(NamedTuple):
    """Consecutive bins. Bin i ends at `end_ns[i]` and owns the crossing rows up to `stops[i]`.

    `end_ns`, `stops` and `valid` have an element for each bin, as has `power_ns` if there is power.
    """

    end_ns: NDArray[np.int64]
    stops: NDArray[np.int64]
    valid: NDArray[np.bool_]  # False where input was missing for any part of the bin
    crossings: Crossings
    behavior: list[Samples]
    power: NDArray[np.float32]  # bins × channels; with no rows unless it was asked for
    power_ns: NDArray[np.int64]  # the width in which each bin's power was recorded
    thresholds: list[tuple[int, AllThresholds]]  # new ones, with their times


def spans(
    recording: Recording, bin_ns: int, zero_ns: int = 0, power: bool = False
) -> Iterator[Span]:
    """Yield every bin from `zero_ns` on, timed from there, and the last even if it is not whole."""
    cutter = _Cutter(bin_ns, recording.info.channels if power else 0)
    for block in recording.blocks():
        if block.end_ns >= zero_ns:
            cutter.add(block.shifted(-zero_ns))
        if cutter.known_ns - cutter.done_ns >= _SPAN_NS + _HOLD_BACK_NS:
            yield from cutter.cut((cutter.known_ns - _HOLD_BACK_NS) // bin_ns * bin_ns)
    end_ns = -(-cutter.known_ns // bin_ns) * bin_ns
    cutter.mark_missing(end_ns)
    yield from cutter.cut(end_ns)


def stretches(recording: Recording, length_ns: int) -> Iterator[Block]:
    """Yield the crossings in even blocks. Behaviour may come with an earlier block than its own."""
    for span in spans(recording, length_ns):
        edges = [0, *span.stops.tolist()]
        behavior = span.behavior
        for i, end_ns in enumerate(span.end_ns.tolist()):
            crossings = span.crossings.take(slice(edges[i], edges[i + 1]))
            yield Block(end_ns - length_ns, end_ns, crossings, behavior)
            behavior = []


class _Cutter:
    def __init__(self, bin_ns: int, power_channels: int) -> None:
        self._power = [Power.of((), 0, np.zeros((0, power_channels)))]
        self._thresholds: list[tuple[int, AllThresholds]] = []
        self.bin_ns = bin_ns
        self.done_ns = 0
        self.known_ns = 0
        self._crossings = [Crossings.of()]
        self._behavior: list[Samples] = []
        self._gaps: list[tuple[int, int]] = []

    def add(self, block: Block) -> None:
        self.mark_missing(block.start_ns)
        self.known_ns = block.end_ns
        self._crossings.append(block.crossings)
        self._behavior += block.behavior
        self._gaps += block.missing_intervals()
        if block.power and self._power[0].values.shape[1]:
            self._power.append(block.power)
        if block.thresholds:
            self._thresholds.append((block.start_ns, block.thresholds))

    def mark_missing(self, until_ns: int) -> None:
        if until_ns > self.known_ns:
            self._gaps.append((self.known_ns, until_ns))

    def cut(self, until_ns: int) -> Iterator[Span]:
        crossings = Crossings.join(self._crossings)
        if (crossings.t_ns[1:] < crossings.t_ns[:-1]).any():
            crossings = crossings.take(np.argsort(crossings.t_ns, kind="stable"))
        max_span_ns = 2 * _SPAN_NS // self.bin_ns * self.bin_ns
        while self.done_ns < until_ns:
            end_ns = min(until_ns, self.done_ns + max_span_ns)
            edges = np.arange(self.done_ns, end_ns + 1, self.bin_ns)
            rows = np.searchsorted(crossings.t_ns, edges)
            owned = crossings.take(slice(rows[0], rows[-1]))
            yield Span(
                edges[1:],
                rows[1:] - rows[0],
                self._valid(edges),
                owned,
                self._behavior,
                *self._take_power(edges),
                self._thresholds,
            )
            crossings = crossings.take(slice(rows[-1], None))
            self._behavior = []
            self._thresholds = []
            self.done_ns = int(edges[-1])
        self._crossings = [crossings]
        self._gaps = [gap for gap in self._gaps if gap[1] > self.done_ns]

    def _take_power(self, edges: NDArray[np.int64]) -> tuple[NDArray[Any], NDArray[np.int64]]:
        power = Power.join(self._power)
        if not power.values.shape[1]:
            return power.values, power.width_ns
        latest = np.searchsorted(power.t_ns, edges, side="right")
        self._power = [power.take(slice(max(latest[-1] - 1, 0), None))]
        return power.between(edges), np.append(self.bin_ns, power.width_ns)[latest[:-1]]

    def _valid(self, edges: NDArray[np.int64]) -> NDArray[np.bool_]:
        valid = np.ones(len(edges) - 1, bool)
        for start_ns, end_ns in self._gaps:
            valid &= (edges[1:] <= start_ns) | (edges[:-1] >= end_ns)
        return valid


def count_span(span: Span, channels: int) -> NDArray[Any]:
    """Count crossings as bins × channels: uint8 if they fit, else uint16 cut off at `MAX_COUNT`."""
    bins = len(span.stops)
    cells = np.repeat(np.arange(bins) * channels, np.diff(span.stops, prepend=0))
    counts = np.bincount(cells + span.crossings.channel, span.crossings.counts, bins * channels)
    kind = np.uint8 if counts.max() < 256 else np.uint16
    return np.minimum(counts, MAX_COUNT).astype(kind).reshape(bins, channels)
