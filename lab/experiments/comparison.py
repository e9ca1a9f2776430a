"""Comparing models: interleaved blocks, A B C A B C, the papers' statistics, and their file."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self, cast

import numpy as np
import scipy
from pydantic import Field, model_validator

from spikeloop.core.errors import InputError
from spikeloop.core.progress import Progress, no_progress
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.names import BOTH
from spikeloop.simulation.tasks import Plane, check_keys, find_cursor_task, unusual_keys
from spikeloop.simulation.tasks.cursor import CursorTask
from spikeloop.simulation.tasks.metrics import successes
from ..options import ComparisonDesign
from .blocks import Runner, TrialBlock
from .results import Frozen, Results, load_results

_CONFIDENCE = 0.95


class Estimate(Frozen):
    """A mean with its 95 % t interval. None where there are too few values."""

    mean: float | None = None
    low: float | None = None
    high: float | None = None

    def __str__(self) -> str:
        interval = "" if None in (self.low, self.high) else f" ({self.low:.3g} to {self.high:.3g})"
        return "-" if self.mean is None else f"{self.mean:.3g}{interval}"


class ModelResult(Frozen):
    name: str
    blocks: list[float | None]  # the headline score of each
    score: Estimate
    success_rate: float
    times_to_target_s: list[float]


class Pair(Frozen):
    first: str
    second: str
    difference: Estimate  # first - second, block by block
    p_paired_t: float | None
    p_wilcoxon: float | None


class Comparison(Results):
    task: str
    keys: int | None = None  # along a side of the grid, unless they are the default
    measure: str
    trials_per_block: int
    models: list[ModelResult] = Field(min_length=1)
    pairs: list[Pair]

    @model_validator(mode="after")
    def _blocks_pair_up(self) -> Self:
        if len({len(model.blocks) for model in self.models}) > 1:
            raise ValueError("the models ran different numbers of blocks")
        return self

    @property
    def title(self) -> str:
        return f"{self.task}, {self.keys} × {self.keys}" if self.keys else self.task

    def in_words(self) -> dict[str, str]:
        lines = {"measure": self._mark_simulated(f"{self.measure} on {self.title}")}
        for number, model in enumerate(self.models, 1):
            lines[f"{number} {model.name}"] = f"{model.score}, success {model.success_rate:.1%}"
        numbers = itertools.combinations(range(1, len(self.models) + 1), 2)
        for (first, second), pair in zip(numbers, self.pairs, strict=True):
            tested = "" if pair.p_paired_t is None else f", paired t-test p = {pair.p_paired_t:.2g}"
            lines[f"{first} minus {second}"] = f"{pair.difference}{tested}"
        return lines


def summarize(runs: Mapping[str, Sequence[CursorTask]], simulated: bool) -> Comparison:
    """Compare the models, given each one's finished blocks in order.

    Each pair of models is compared block by block: by a paired t-test, as in Kao et al. (2015),
    and by Wilcoxon's signed-rank test. Both are two-sided.
    """
    models = [_result_of(name, tasks) for name, tasks in runs.items()]
    task = next(iter(runs.values()))[0]
    return Comparison(
        task=task.name,
        keys=unusual_keys(task),
        measure=task.headline,
        trials_per_block=len(task.trials),
        simulated=simulated,
        models=models,
        pairs=[_pair(first, second) for first, second in itertools.combinations(models, 2)],
    )


def _result_of(name: str, tasks: Sequence[CursorTask]) -> ModelResult:
    scores = [task.scores()[task.headline] for task in tasks]
    trials = [trial for task in tasks for trial in task.trials]
    return ModelResult(
        name=name,
        blocks=scores,
        score=estimate([score for score in scores if score is not None]),
        success_rate=len(successes(trials)) / len(trials),
        times_to_target_s=[trial.time_to_target_s for trial in successes(trials)],
    )


def estimate(values: Sequence[float]) -> Estimate:
    """Take the mean, with its confidence interval by Student's t."""
    if len(values) < 2:
        return Estimate(mean=values[0] if values else None)
    if len(set(values)) == 1:  # SciPy warns where there is no variance
        return Estimate(mean=values[0], low=values[0], high=values[0])
    low, high = scipy.stats.ttest_1samp(values, 0).confidence_interval(_CONFIDENCE)
    return Estimate(mean=float(np.mean(values)), low=low, high=high)


def _pair(first: ModelResult, second: ModelResult) -> Pair:
    both = zip(first.blocks, second.blocks, strict=True)
    differences = [a - b for a, b in both if a is not None and b is not None]
    p_paired_t = p_wilcoxon = None
    if len(set(differences)) > 1:  # neither test is defined without variance
        p_paired_t = float(scipy.stats.ttest_1samp(differences, 0).pvalue)
        p_wilcoxon = float(scipy.stats.wilcoxon([d for d in differences if d]).pvalue)
    return Pair(
        first=first.name,
        second=second.name,
        difference=estimate(differences),
        p_paired_t=p_paired_t,
        p_wilcoxon=p_wilcoxon,
    )


def load_comparison(path: Path) -> Comparison:
    return cast(Comparison, load_results(path, Comparison, "comparison", "compare"))


def compare(
    runner: Runner,
    models: Mapping[str, Model],
    design: ComparisonDesign,
    progress: Progress = no_progress,
) -> Comparison:
    """Let the models take turns. The last one stays loaded."""
    check_keys(find_cursor_task(design.task), design.keys)
    for name, model in models.items():
        try:
            model.check_cursor()
            Plane.check_model(model.meta.dims, model.meta.units)
            model.check_source(runner.channels, BOTH, "the array")  # a run checks the features
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    runs: dict[str, list[CursorTask]] = {name: [] for name in models}
    for done, (number, name) in enumerate(itertools.product(range(design.blocks), models), 1):
        runner.load(models[name])
        block = TrialBlock(
            design.task, design.trials, design.seed + number, adapt=design.adapt, keys=design.keys
        )
        runs[name].append(runner.run(block))
        progress("blocks", done, design.blocks * len(models))
    return summarize(runs, runner.simulated)
