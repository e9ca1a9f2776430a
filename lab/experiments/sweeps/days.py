"""Simulated recording days, small enough to send to a worker that then makes the data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from spikeloop.core.errors import InputError
from spikeloop.protocol.names import TYPICAL, noting_cortex
from spikeloop.protocol.recording import Block, Recording, RecordingInfo
from spikeloop.simulation.cortex.conditions import LAST_DAY, Conditions
from spikeloop.simulation.tasks.screens import UNITS
from ..simulation import Setup, Simulation

_DAYS = re.compile(r"(\d{1,9})(?:-(\d{1,9})(?:/([1-9]\d{0,8}))?)?")


@dataclass(frozen=True)
class SimulatedDay:
    """A recording of `center-out` reaches by hand."""

    day: int
    channels: int
    trials: int
    array: int = 0
    cortex: str = TYPICAL

    @property
    def name(self) -> str:
        return f"day {self.day}"

    @property
    def info(self) -> RecordingInfo:
        origin = noting_cortex(self.cortex)
        return RecordingInfo(channels=self.channels, units=UNITS, simulated=True, origin=origin)

    @property
    def closed_loop_seed(self) -> int:
        """Odd, so that no day's reaches share it."""
        return self._seed + 1

    @property
    def _seed(self) -> int:
        return 2 * (self.array * (LAST_DAY + 1) + self.day)

    def blocks(self) -> Iterator[Block]:
        return self._simulation().blocks()

    def recorded(self) -> Recording:
        return self._simulation().recorded()

    def _simulation(self) -> Simulation:
        array = self.channels, self.array, self._seed
        setup = Setup("center-out", self.trials, *array, cortex=self.cortex)
        return Simulation(replace(setup, conditions=Conditions(day=self.day)))


def parse_days(text: str, flag: str = "--simulate") -> list[int]:
    """`0-6/3,90` is days 0, 3, 6 and 90."""
    days: set[int] = set()
    for part in text.split(","):
        match = _DAYS.fullmatch(part.strip())
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (1, 0)
        if not match or not first <= last <= LAST_DAY:
            raise InputError(
                f"{flag} cannot use {part!r}; give days from 0 to {LAST_DAY}, as in 0-30/2,90"
            )
        days.update(range(first, last + 1, int(match[3] or 1)))
    return sorted(days)
