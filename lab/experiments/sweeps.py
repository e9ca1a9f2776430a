"""The studies of a sweep: which decoders each fits on which days, and how alike the days are.

A job fits a decoder and scores it, and only the scores leave the worker. A simulated day is small
enough to send to a worker, which then makes the data.
"""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import ValidationError
from scipy.linalg import subspace_angles

from spikeloop.core.errors import InputError, first_problem, suggest
from spikeloop.core.limits import MS, bin_ns_from_ms
from spikeloop.core.native import Floats
from spikeloop.decoders.data import covariance_of
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.registry import find_decoder
from spikeloop.protocol.names import CONTROL, CROSSINGS, OFFLINE, TYPICAL, Purpose, cortex_metadata
from spikeloop.protocol.recording import Block, Recording, RecordingInfo
from spikeloop.simulation.cortex.electrodes import Conditions
from spikeloop.simulation.options import LAST_DAY
from spikeloop.simulation.tasks import UNITS
from ..analysis.electrodes import simulated_conditions
from ..analysis.evaluation import UnseenData, score
from ..analysis.fitting import fit
from ..analysis.training_set import FitSpec, check_alike, features_for
from ..formats.binning import bin_recording
from ..options import EvaluateOptions, Scoring
from .results import Angles, Scores
from .simulation import Setup, Simulation
from .workers import Workers

_DAYS = re.compile(r"(\d{1,9})(?:-(\d{1,9})(?:/([1-9]\d{0,8}))?)?")  # first[-last[/step]]
_TASK = "radial8"  # the paper's, in closed loop
PAPER_DROPS = (0, 1, 2, 3, 5, 7, 10)  # electrodes lost, as in Sussillo et al. (2016)
_PAPER_BIN_NS = 20 * MS  # for principal angles, unless the recordings have their own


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
        origin = cortex_metadata(self.cortex)
        return RecordingInfo(channels=self.channels, units=UNITS, simulated=True, origin=origin)

    @property
    def closed_loop_seed(self) -> int:
        """The seed of closed-loop runs. It is odd, so that no day's reaches share it."""
        return self._seed + 1

    @property
    def _seed(self) -> int:
        return 2 * (self.array * (LAST_DAY + 1) + self.day)

    def blocks(self) -> Iterator[Block]:
        return self._simulation().blocks()

    def recorded(self) -> Recording:
        return self._simulation().recorded()

    def _simulation(self) -> Simulation:
        setup = Setup("center-out", self.trials, self.channels, self.array, self._seed)
        return Simulation(replace(setup, conditions=Conditions(day=self.day), cortex=self.cortex))


def parse_days(text: str, flag: str = "--simulate") -> list[int]:
    """Parse a list of days: `0-6/3,90` is days 0, 3, 6 and 90."""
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
    """Fit the job's decoder, and score it by `scoring.measure`, as test days × drops."""
    scoring = job.scoring
    split = 1.0 if job.training else scoring.split
    # A plain fit steers with the very decoder that a fit for control makes.
    purpose = CONTROL if scoring.closed_loop else scoring.purpose
    spec = FitSpec(job.decoder, job.options, purpose=purpose, bin_ms=scoring.bin_ms, split=split)
    model = fit(replace(spec, steers=purpose == CONTROL), job.training or job.tests)
    scores_of = closed_loop_scores if scoring.closed_loop else _offline_scores
    return [scores_of(model, day, job.drops, scoring) for day in job.tests]


def _offline_scores(
    model: Model, day: Recording, drops: Sequence[int], scoring: Scoring
) -> list[float]:
    parts = list(UnseenData(model.offline, [day], scoring.split))
    runs = (
        EvaluateOptions(drop_top=drop, guard=scoring.guard, adapt=scoring.adapt) for drop in drops
    )
    return [score(model.offline, parts, options)["velocity_r2"] for options in runs]


def closed_loop_scores(
    model: Model, day: Recording, drops: Sequence[int], scoring: Scoring
) -> list[float]:
    """Measure targets per minute on `radial8` for each drop. `day` must be a `SimulatedDay`."""
    assert isinstance(day, SimulatedDay)
    setup = Setup(_TASK, scoring.trials, day.channels, day.array, day.closed_loop_seed)
    setup = replace(setup, gain=scoring.gain, guard=scoring.guard, cortex=day.cortex)
    conditions = [
        simulated_conditions(day.channels, day.array, day.day, drop, day.cortex) for drop in drops
    ]
    runs = [
        Simulation(replace(setup, conditions=each, adapt=scoring.adapt), model).run()
        for each in conditions
    ]
    return [run[scoring.measure] for run in runs]


@dataclass(frozen=True)
class SweepDesign:
    training: Sequence[Recording]  # oldest first
    tests: Sequence[Recording]
    decoders: Mapping[str, Mapping[str, Any]]  # with the options that were chosen
    baseline: str
    scoring: Scoring

    def __post_init__(self) -> None:
        find_decoder(self.baseline)
        check_alike([*self.training, *self.tests])
        if not 0 < self.scoring.split < 1:
            raise InputError(f"--split is {self.scoring.split:g}; give a share such as 0.8")
        if self.scoring.closed_loop and not isinstance(self.tests[0], SimulatedDay):
            raise InputError("a recording cannot close the loop; use --simulate, or `compare`")

    def jobs(self, decoder: str, days: int, drops: Sequence[int] = (0,)) -> list[Job]:
        """Plan a fit on the latest `days` training days, or with 0, a fit on each test day."""
        options = self.decoders.get(decoder, {})
        if days:
            return [Job(decoder, options, self.training[-days:], self.tests, drops, self.scoring)]
        return [Job(decoder, options, (), [day], drops, self.scoring) for day in self.tests]


def choose_options(
    decoders: Sequence[str], settings: Sequence[str], purpose: Purpose = OFFLINE
) -> dict[str, dict[str, Any]]:
    """Give each NAME=VALUE of `settings` to the decoders that have an option of that name."""
    kinds = {name: find_decoder(name).options for name in decoders}
    known = {field for kind in kinds.values() for field in kind.model_fields}
    values = {}
    for setting in settings:
        name, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"--set {setting} has no value; write it as in --set steps=500")
        if (field := name.replace("-", "_")) not in known:
            raise InputError(f"no decoder here has --{name}; {suggest(field, sorted(known))}")
        values[field] = value
    options = {}
    try:
        for name, kind in kinds.items():
            own = {field: value for field, value in values.items() if field in kind.model_fields}
            checked = kind.for_purpose(purpose, own)
            options[name] = {field: getattr(checked, field) for field in own}
    except ValidationError as error:
        raise InputError(f"--set {first_problem(error)}; see `fit DECODER --help`") from None
    return options


def electrode_loss(design: SweepDesign, drops: Sequence[int], workers: Workers) -> Scores:
    """Compare decoders from earlier days with a same-day baseline, as the best electrodes fail."""
    drops = sorted(set(drops))
    channels = design.tests[0].info.channels
    if not 0 <= drops[0] <= drops[-1] <= channels:
        raise InputError(f"there are {channels} channels; give --drop from 0 to {channels}")
    plan = {name: [design.jobs(name, len(design.training), drops)] for name in design.decoders}
    plan[f"{design.baseline} same day"] = [design.jobs(design.baseline, 0, drops)]
    return _run("electrodes", design, drops, plan, workers)


def stale_training(design: SweepDesign, workers: Workers) -> Scores:
    """Compare decoders from earlier days with the paper's FIT Sameday, FIT Old and FIT Long."""
    days = _training_days(design)
    plan = {name: [design.jobs(name, days)] for name in design.decoders}
    for label, count in {"same day": 0, "old": 1, "pooled": days}.items():
        plan[f"{design.baseline} {label}"] = [design.jobs(design.baseline, count)]
    return _run("stale", design, [days], plan, workers)


def days_of_training(design: SweepDesign, workers: Workers) -> Scores:
    """Score by the days of training, added back in time so that more data is not also fresher."""
    days = _training_days(design)
    counts = sorted({days, *(1 << power for power in range(days.bit_length()))})
    decoders = {name: name for name in design.decoders}
    decoders[f"{design.baseline} pooled"] = design.baseline
    plan = {label: [design.jobs(name, n) for n in counts] for label, name in decoders.items()}
    plan[f"{design.baseline} same day"] = [design.jobs(design.baseline, 0)]
    return _run("days", design, counts, plan, workers)


def _training_days(design: SweepDesign) -> int:
    if not design.training:
        raise InputError("no earlier day is left to train on; give more days, or lower --test-days")
    return len(design.training)


def _run(
    study: Literal["electrodes", "stale", "days"],
    design: SweepDesign,
    levels: Sequence[int],
    plan: Mapping[str, list[list[Job]]],
    workers: Workers,
) -> Scores:
    """Run the plan. A group of jobs covers the test days; a decoder has one, or one per level."""
    jobs = [job for groups in plan.values() for group in groups for job in group]
    results = iter(workers.map(run_job, jobs))
    scores = {}
    for name, groups in plan.items():
        table = np.hstack([np.vstack([next(results) for _ in group]) for group in groups])
        scores[name] = np.broadcast_to(table, (len(design.tests), len(levels))).tolist()
    return Scores(
        study=study,
        measure=design.scoring.measure,
        simulated=any(day.info.simulated for day in (*design.training, *design.tests)),
        training_days=[day.name for day in design.training],
        test_days=[day.name for day in design.tests],
        levels=list(levels),
        scores=scores,
    )


def principal_angles(
    days: Sequence[Recording], components: int, bin_ms: float | None, workers: Workers
) -> Angles:
    """Find the least angle between each two days' principal subspaces (Sussillo et al. 2016).

    For orthonormal bases A and B, channels × components, its cosine is the largest singular value
    of AᵀB. As in the paper, counts are taken about each channel's mean over all days. So a change
    of rate turns a day's subspace, as a change of covariance does.
    """
    if len(days) < 2:
        raise InputError("angles lie between days; give two or more")
    check_alike(days)
    features_for(days, CROSSINGS)
    if 2 * components > (channels := days[0].info.channels):
        raise InputError(
            f"subspaces of {components} dimensions in {channels} channels always meet; "
            "lower --components to half the channels or fewer"
        )
    own_ns = max(day.info.resolution_ns for day in days) or _PAPER_BIN_NS
    bin_ns = own_ns if bin_ms is None else bin_ns_from_ms(bin_ms)
    moments = workers.map(partial(_mean_and_covariance, bin_ns=bin_ns), days)
    overall = np.mean([mean for mean, _ in moments], axis=0)
    bases = [
        np.linalg.eigh(covariance + np.outer(mean - overall, mean - overall))[1][:, -components:]
        for mean, covariance in moments
    ]
    angles = np.zeros((len(days), len(days)))
    for i, j in itertools.combinations(range(len(days)), 2):
        angles[i, j] = angles[j, i] = np.degrees(subspace_angles(bases[i], bases[j]).min())
    return Angles(
        simulated=any(day.info.simulated for day in days),
        components=components,
        days=[day.name for day in days],
        angles_deg=angles.tolist(),
    )


def _mean_and_covariance(day: Recording, bin_ns: int) -> tuple[Floats, Floats]:
    counts = bin_recording(day, bin_ns).valid_only().counts
    if not counts.any():
        raise InputError(f"{day.name} has no crossings; leave it out")
    mean = counts.mean(axis=0)
    return mean, covariance_of(counts, mean)
