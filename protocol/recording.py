"""A recording in memory, whatever file it came from: a stream of blocks on one timeline.

Times are integer nanoseconds from the recording's start.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.core.progress import Progress
from .dimensions import DimNames
from .messages import COMMAND, had_input
from .names import CROSSINGS, Features
from .signals import Crossings, Power
from .thresholds import AllThresholds

BLOCK_MARK = "block/"  # and its name: a signal that is 1 at the start and 0 at the end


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
        """`rows` is a slice, a mask or row numbers."""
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

    def blind_spells(self) -> list[tuple[int, int]]:
        """Intervals within the block during which the daemon had no usable input."""
        if not len(self.commands):
            return []
        seen = self.commands[had_input(self.commands["flags"])]
        starts = np.append(self.start_ns, seen["end_ns"])
        ends = np.append(seen["end_ns"] - seen["bin_ns"], self.end_ns)
        blind = starts < ends
        return list(zip(starts[blind].tolist(), ends[blind].tolist(), strict=True))


class Recording(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def info(self) -> RecordingInfo: ...

    def blocks(self) -> Iterator[Block]: ...


@runtime_checkable
class OfKnownLength(Protocol):
    def progress(self, done_ns: int) -> tuple[int, int]:
        """How far `blocks` has come and how far it will go, in any unit."""


def report_progress(progress: Progress, stage: str, recording: Recording, done_ns: int) -> None:
    if isinstance(recording, OfKnownLength):
        progress(stage, *recording.progress(done_ns))
