"""Several models in interleaved blocks, A B C A B C, with the papers' statistics."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator
from scipy import stats

from ...decoders.base import Progress, no_progress
from ...decoders.model import Model
from ...protocol.errors import InputError, first_problem
from ...protocol.files import open_input
from ..electrodes import simulated_conditions
from ..tasks import find_task
from ..tasks.cursor import CursorTask
from ..tasks.metrics import successes
from .live import Display, LiveRig
from .screen import check_fits_tasks
from .simulation import Setup, Simulation

_CONFIDENCE = 0.95
_MOST_BYTES = 64 << 20


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Estimate(_Frozen):
    """A mean with its 95 % t interval. None where there are too few values."""

    mean: float | None = None
    low: float | None = None
    high: float | None = None

    def __str__(self) -> str:
        interval = "" if None in (self.low, self.high) else f" ({self.low:.3g} to {self.high:.3g})"
        return "-" if self.mean is None else f"{self.mean:.3g}{interval}"


class Contestant(_Frozen):
    name: str
    blocks: list[float | None]  # the headline score of each
    score: Estimate
    success_rate: float
    times_to_target_s: list[float]


class Pair(_Frozen):
    first: str
    second: str
    difference: Estimate  # first - second, block by block
    p_paired_t: float | None
    p_wilcoxon: float | None


class Comparison(_Frozen):
    task: str
    measure: str
    trials_per_block: int
    simulated: bool
    models: list[Contestant] = Field(min_length=1)
    pairs: list[Pair]

    @model_validator(mode="after")
    def _blocks_pair_up(self) -> Self:
        if len({len(model.blocks) for model in self.models}) > 1:
            raise ValueError("the models ran different numbers of blocks")
        return self

    def in_words(self) -> dict[str, str]:
        lines = {"measure": f"{self.measure} on {self.task}" + ", simulated" * self.simulated}
        for number, model in enumerate(self.models, 1):
            lines[f"{number} {model.name}"] = f"{model.score}, success {model.success_rate:.1%}"
        numbers = itertools.combinations(range(1, len(self.models) + 1), 2)
        for (first, second), pair in zip(numbers, self.pairs, strict=True):
            tested = "" if pair.p_paired_t is None else f", paired t-test p = {pair.p_paired_t:.2g}"
            lines[f"{first} minus {second}"] = f"{pair.difference}{tested}"
        return lines


class Design(NamedTuple):
    """In block n, every model meets the targets of `seed` + n."""

    task: str
    blocks: int
    trials: int
    seed: int


def compare_simulated(
    models: Mapping[str, Model],
    design: Design,
    array: int = 0,
    progress: Progress = no_progress,
    day: int = 0,
    drop_top: int = 0,
) -> Comparison:
    channels, done = next(iter(models.values())).meta.channels, itertools.count(1)
    conditions = simulated_conditions(channels, array, day, drop_top)

    def run_block(model: Model, seed: int) -> CursorTask:
        setup = Setup(design.task, design.trials, channels, array, seed, conditions=conditions)
        simulation = Simulation(setup, model)
        simulation.run()
        progress("blocks", next(done), design.blocks * len(models))
        return simulation.task

    return summarize(_interleave(models, design, channels, run_block), simulated=True)


def compare_live(
    models: Mapping[str, Model], design: Design, rig: LiveRig, display: Display
) -> Comparison:
    """The last model stays loaded."""

    def run_block(model: Model, seed: int) -> CursorTask:
        task = find_task(design.task)(seed)
        rig.client.load(model.file)
        return rig.run(task, design.trials, seed=seed, assist=0.0, display=display)

    channels = rig.client.status()["channels"]
    return summarize(_interleave(models, design, channels, run_block), rig.simulated)


def _interleave(
    models: Mapping[str, Model],
    design: Design,
    channels: int,
    run_block: Callable[[Model, int], CursorTask],
) -> dict[str, list[CursorTask]]:
    for name, model in models.items():
        try:
            check_fits_tasks(model.meta.dims, model.meta.units)
            model.check_channels(channels, "the array")
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    runs: dict[str, list[CursorTask]] = {name: [] for name in models}
    for block, name in itertools.product(range(design.blocks), models):
        runs[name].append(run_block(models[name], design.seed + block))
    return runs


def summarize(runs: Mapping[str, Sequence[CursorTask]], simulated: bool) -> Comparison:
    """From each model's finished blocks, in order."""
    models = [_contestant(name, tasks) for name, tasks in runs.items()]
    task = next(iter(runs.values()))[0]
    return Comparison(
        task=task.name,
        measure=task.headline,
        trials_per_block=len(task.trials),
        simulated=simulated,
        models=models,
        pairs=[_pair(*two) for two in itertools.combinations(models, 2)],
    )


def _contestant(name: str, tasks: Sequence[CursorTask]) -> Contestant:
    scores = [task.scores()[task.headline] for task in tasks]
    trials = [trial for task in tasks for trial in task.trials]
    return Contestant(
        name=name,
        blocks=scores,
        score=estimate([score for score in scores if score is not None]),
        success_rate=len(successes(trials)) / len(trials),
        times_to_target_s=[trial.time_to_target_s for trial in successes(trials)],
    )


def estimate(values: Sequence[float]) -> Estimate:
    if len(values) < 2:
        return Estimate(mean=values[0] if values else None)
    mean = float(np.mean(values))
    margin = stats.t.ppf((1 + _CONFIDENCE) / 2, len(values) - 1) * _standard_error(values)
    return Estimate(mean=mean, low=mean - margin, high=mean + margin)


def _standard_error(values: Sequence[float]) -> float:
    return float(np.std(values, ddof=1)) / math.sqrt(len(values))


def _pair(first: Contestant, second: Contestant) -> Pair:
    both = zip(first.blocks, second.blocks, strict=True)
    differences = [a - b for a, b in both if a is not None and b is not None]
    p_paired_t = p_wilcoxon = None
    if len(set(differences)) > 1:  # neither test is defined without scatter
        t = abs(np.mean(differences)) / _standard_error(differences)
        p_paired_t = float(2 * stats.t.sf(t, len(differences) - 1))
        p_wilcoxon = float(stats.wilcoxon([d for d in differences if d]).pvalue)
    return Pair(
        first=first.name,
        second=second.name,
        difference=estimate(differences),
        p_paired_t=p_paired_t,
        p_wilcoxon=p_wilcoxon,
    )


def load_comparison(path: Path) -> Comparison:
    with open_input(path) as stream:
        try:
            return Comparison.model_validate_json(stream.read(_MOST_BYTES))
        except ValidationError as error:
            raise InputError(
                f"{path} is not a comparison ({first_problem(error)}); "
                "make one with `spikeloop compare -o`"
            ) from None
