"""One job of a sweep: fit a decoder, then score it unguarded. Only the scores leave the worker."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.decoders.adaptation.offline import Adapting, recorded
from spikeloop.decoders.base import Options
from spikeloop.decoders.pipeline.kernels import POWER_LEVEL
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.offline import UNGUARDED, Decoding
from spikeloop.protocol.names import OFF
from spikeloop.protocol.recording import Recording
from ...analysis.electrodes import rank_electrodes, simulated_conditions
from ...analysis.evaluation import mean_r_squared
from ...analysis.fitting import fit_recordings, split_at
from ...formats.binning import bin_for
from ..simulation import Setup, Simulation
from .days import SimulatedDay

_TASK = "radial8"  # the paper's, in closed loop


class Scoring(NamedTuple):
    """A test day's first `split` is for same-day fits and for ranking; the rest is scored."""

    split: float = 0.8
    bin_ms: float | None = None
    closed_loop_trials: int = 0  # with any, a simulated subject is scored instead
    gain: float = 1.0  # of the cursor, in closed loop
    for_control: bool = False
    adapt: str = OFF  # each test day starts from the model as fitted

    @property
    def measure(self) -> Literal["velocity_r2", "targets_per_minute"]:
        return "targets_per_minute" if self.closed_loop_trials else "velocity_r2"


class Job(NamedTuple):
    decoder: str
    options: Options | None
    training: Sequence[Recording]  # if empty, the first part of the one test day
    tests: Sequence[Recording]
    drops: Sequence[int]  # how many of the best electrodes to silence, in turn
    scoring: Scoring


def run_job(job: Job) -> list[list[float]]:
    """The scores, test days × drops, by the job's `scoring.measure`."""
    recordings, split = (job.training, 1.0) if job.training else (job.tests, job.scoring.split)
    model = fit_recordings(
        job.decoder,
        recordings,
        job.options,
        bin_ms=job.scoring.bin_ms,
        split=split,
        for_control=job.scoring.for_control,
    )
    score = closed_loop_scores if job.scoring.closed_loop_trials else _offline_scores
    return [score(model, day, job.drops, job.scoring) for day in job.tests]


def _offline_scores(
    model: Model, day: Recording, drops: Sequence[int], scoring: Scoring
) -> list[float]:
    data = bin_for(model, day)
    first, velocity = split_at(data, scoring.split), data.velocity()
    if velocity.shape[1] != model.meta.dims:
        raise InputError(f"{day.name} differs in dimensions; give recordings of one task")
    ranking = rank_electrodes(data.take(slice(first))) if any(drops) else np.zeros(0, int)
    scored = data.valid & (np.arange(len(data)) >= first)
    scores = []
    for drop in drops:
        counts = data.counts.copy()
        lost = np.array(model.inputs_of(ranking[:drop].tolist()), int)
        counts[first:, lost] = POWER_LEVEL * (lost >= model.counted)
        adapting = Adapting(Decoding.of(model, channels=UNGUARDED), model, scoring.adapt)
        decoded = adapting.steps(recorded(replace(data, counts=counts), model.meta.dims)).velocity
        if (score := mean_r_squared(velocity[scored], decoded[scored])) is None:
            raise InputError(f"the end of {day.name} has no movement to score; lower --split")
        scores.append(score)
    return scores


def closed_loop_scores(
    model: Model, day: Recording, drops: Sequence[int], scoring: Scoring
) -> list[float]:
    """Targets per minute on `radial8`, one for each drop. `day` must be a `SimulatedDay`."""
    assert isinstance(day, SimulatedDay)
    array = day.channels, day.array, day.closed_loop_seed
    setup = Setup(
        _TASK, scoring.closed_loop_trials, *array, gain=scoring.gain, guard=False, cortex=day.cortex
    )
    conditions = [
        simulated_conditions(day.channels, day.array, day.day, drop, day.cortex) for drop in drops
    ]
    runs = [
        Simulation(replace(setup, conditions=each, adapt=scoring.adapt), model).run()
        for each in conditions
    ]
    return [run[scoring.measure] for run in runs]
