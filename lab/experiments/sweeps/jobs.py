"""One job of a sweep: fit a decoder, then score it. Only the scores leave the worker.

A simulated day is small enough to send to a worker, which then makes the data.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from spikeloop.core.errors import InputError
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.names import CONTROL, TYPICAL, noting_cortex
from spikeloop.protocol.recording import Block, Recording, RecordingInfo
from spikeloop.simulation.cortex.conditions import Conditions
from spikeloop.simulation.options import LAST_DAY
from spikeloop.simulation.tasks.screens import UNITS
from ...analysis.electrodes import simulated_conditions
from ...analysis.evaluation import UnseenData, score
from ...analysis.fit_spec import FitSpec
from ...analysis.fitting import fit
from ...analysis.options import EvaluateOptions
from ..options import Scoring
from ..simulation import Setup, Simulation

_DAYS = re.compile(r"(\d{1,9})(?:-(\d{1,9})(?:/([1-9]\d{0,8}))?)?")

_TASK = "radial8"  # the paper's, in closed loop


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


class Job(NamedTuple):
    decoder: str
    options: Mapping[str, Any]
    training: Sequence[Recording]  # if empty, the first part of the one test day
    tests: Sequence[Recording]
    drops: Sequence[int]  # how many of the best electrodes to silence, in turn
    scoring: Scoring


def run_job(job: Job) -> list[list[float]]:
    """The scores, test days × drops, by the job's `scoring.measure`."""
    recordings, split = (job.training, 1.0) if job.training else (job.tests, job.scoring.split)
    scoring = job.scoring
    # A plain fit steers with the very decoder that a fit for control makes.
    purpose = CONTROL if scoring.closed_loop else scoring.purpose
    spec = FitSpec(job.decoder, job.options, purpose=purpose, bin_ms=scoring.bin_ms, split=split)
    model = fit(replace(spec, steers=purpose == CONTROL), recordings)
    scores_of = closed_loop_scores if scoring.closed_loop else _offline_scores
    return [scores_of(model, day, job.drops, scoring) for day in job.tests]


def _offline_scores(
    model: Model, day: Recording, drops: Sequence[int], scoring: Scoring
) -> list[float]:
    parts = list(UnseenData(model.offline, [day], scoring.split))
    runs = (
        EvaluateOptions(drop_top=drop, guard=scoring.guard, adapt=scoring.adapt) for drop in drops
    )
    return [score(model.offline, parts, how)["velocity_r2"] for how in runs]


def closed_loop_scores(
    model: Model, day: Recording, drops: Sequence[int], scoring: Scoring
) -> list[float]:
    """Targets per minute on `radial8`, one for each drop. `day` must be a `SimulatedDay`."""
    assert isinstance(day, SimulatedDay)
    array = day.channels, day.array, day.closed_loop_seed
    setup = Setup(
        _TASK,
        scoring.trials,
        *array,
        gain=scoring.gain,
        guard=scoring.guard,
        cortex=day.cortex,
    )
    conditions = [
        simulated_conditions(day.channels, day.array, day.day, drop, day.cortex) for drop in drops
    ]
    runs = [
        Simulation(replace(setup, conditions=each, adapt=scoring.adapt), model).run()
        for each in conditions
    ]
    return [run[scoring.measure] for run in runs]
