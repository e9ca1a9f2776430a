"""Cross-validation: cutting each day into stretches, and scoring each by a fit of the others."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.limits import SECOND
from spikeloop.core.log import log
from spikeloop.core.native import Floats, Ints
from spikeloop.decoders.base import Arrays
from spikeloop.decoders.data import Binned, finite_rows
from spikeloop.decoders.fingerprints import training_bins_in
from spikeloop.decoders.intention import labelled
from spikeloop.decoders.pipeline.features import as_inputs
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.training import without_outlier_samples
from spikeloop.decoders.validation_trace import validation_trace
from spikeloop.protocol.recording import Recording
from spikeloop.simulation.tasks.metrics import mean
from .evaluation import NothingToScore, ScoredPart, score
from .training_set import TrainingSet, without_outliers
from .trials import trial_spans

WARM_UP_S = 2.0  # decoded before held-out bins, and not scored

Train = Callable[[list[Binned]], Model]


class Stretch(NamedTuple):
    """The bins of one day that are in one fold."""

    first: int
    stop: int
    trials: int | None = None  # None if the day was cut by time


class Fold(NamedTuple):
    model: Model
    parts: list[ScoredPart]  # that it was not trained on

    def validation_trace(self) -> Floats:
        unseen = Binned.join([part.wanted_only() for part in self.parts])
        return validation_trace(self.model, unseen)


ScoredFold = tuple[Fold, dict[str, Any]]


def cut_at(marks: Ints, bins: int, folds: int) -> list[Stretch]:
    """Cut `bins` into stretches that each begin at one of the `marks`, and share those evenly."""
    padded = np.append(marks, bins)
    edges = [0, *(int(padded[len(marks) * fold // folds]) for fold in range(1, folds)), bins]
    return [Stretch(first, stop) for first, stop in itertools.pairwise(edges)]


def fit_without(
    days: Sequence[Binned], stretches: Sequence[Stretch], train: Train, gap_s: float
) -> Fold:
    """Train without a stretch of each day, nor the `gap_s` on either side of it."""
    gap = round(gap_s / days[0].bin_s)
    rest = [
        Binned.join([day.take(slice(max(first - gap, 0))), day.take(slice(stop + gap, None))])
        for day, (first, stop, _) in zip(days, stretches, strict=True)
    ]
    if not any(day.valid.any() for day in rest):
        raise InputError("a fold leaves nothing to fit on; give a longer recording, or more folds")
    model = train([day for day in rest if day.valid.any()])
    parts = []
    for day, (first, stop, _) in zip(days, stretches, strict=True):
        begin = max(first - round(WARM_UP_S / day.bin_s), 0)
        inputs = as_inputs(day.take(slice(begin, stop)), model.meta.features, model.arrays)
        parts.append(ScoredPart(inputs, np.arange(begin, stop) >= first))
    return Fold(model, parts)


class Folds:
    """A training set, cut so that each fold has an unbroken stretch of whole trials of every day.

    Neighbouring bins are not independent, so the training data keeps a gap from the fold. The
    decoder warms up in that gap, and so no bin that it was trained on is among its history.
    """

    def __init__(self, data: TrainingSet, count: int) -> None:
        self._on_track = data.on_track
        self._days: list[Binned] = []
        by_day = []
        for recording, day in data.with_outliers():
            self._days.append(day)
            by_day.append(_stretches(recording, day, count))
        self._stretches = list(zip(*by_day, strict=True))

    def scored(self, train: Train, seen: Arrays) -> Iterator[ScoredFold]:
        """Yield each fold with its scores. One with no movement is left out.

        `seen` has the fingerprints of bins that every fit knows already, which are not scored.
        """

        def train_without_outliers(days: list[Binned]) -> Model:
            return train([without_outliers(day, on_track=self._on_track)[0] for day in days])

        known = [training_bins_in(seen, day) if seen else None for day in self._days]
        found = False
        for number, stretches in enumerate(self._stretches):
            model, parts = fit_without(self._days, stretches, train_without_outliers, WARM_UP_S)
            cuts = zip(parts, stretches, known, strict=True)
            fold = Fold(model, [self._to_score(*each) for each in cuts if each[0].wanted.any()])
            try:
                scores = score(model, fold.parts)
            except NothingToScore:
                continue
            found = True
            yield fold, {"fold": number, **self._place_of(stretches), **scores}
        if seen and not found:
            raise InputError("the --init model was trained on all of that; give another recording")
        if not found:
            raise InputError("no fold has any movement; give a longer recording")

    def _to_score(
        self, part: ScoredPart, stretch: Stretch, known: NDArray[np.bool_] | None
    ) -> ScoredPart:
        wanted = part.wanted
        if known is not None:
            wanted = wanted & ~known[stretch.stop - len(wanted) : stretch.stop]
        return ScoredPart(without_outlier_samples(part.data, self._on_track)[0], wanted)

    def _place_of(self, stretches: Sequence[Stretch]) -> dict[str, Any]:
        trials = [stretch.trials for stretch in stretches if stretch.trials is not None]
        spans_s = []
        for day, (first, stop, _) in zip(self._days, stretches, strict=True):
            assert day.starts_ns is not None
            edges_ns = np.append(day.starts_ns, day.starts_ns[-1:] + day.bin_ns)
            spans_s.append((edges_ns[[first, stop]] / SECOND).tolist() if len(day) else None)
        return {"trials": sum(trials) if trials else None, "spans_s": spans_s}


def _stretches(recording: Recording, day: Binned, folds: int) -> list[Stretch]:
    """Share out the trials that have something to score, or else such bins."""
    assert day.starts_ns is not None
    scorable = np.flatnonzero(finite_rows(labelled(day).velocity()) & day.valid)
    spans_ns = np.array(trial_spans(recording), np.int64).reshape(-1, 2)
    rows = np.searchsorted(day.starts_ns + day.bin_ns // 2, spans_ns)
    inside = np.diff(np.searchsorted(scorable, rows), axis=1)[:, 0]
    firsts = rows[inside > 0, 0]
    if len(firsts) >= folds:
        return [
            Stretch(first, stop, int(((firsts >= first) & (firsts < stop)).sum()))
            for first, stop, _ in cut_at(firsts, len(day), folds)
        ]
    if len(firsts) > 1:
        log.warning("fewer trials than folds, so these are cut by time", recording=recording.name)
    return cut_at(scorable, len(day), folds)


def summary_of(folds: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Average the folds' scores. The standard deviation is that of a sample."""

    def over_folds(values: Iterable[float | None]) -> float | None:
        return mean(value for value in values if value is not None)

    velocity_r2 = [fold["velocity_r2"] for fold in folds]
    by_dim = zip(*(fold["velocity_r2_by_dim"] for fold in folds), strict=True)
    return {
        "bins": sum(fold["bins"] for fold in folds),
        "velocity_r2": float(np.mean(velocity_r2)),
        "velocity_r2_std": float(np.std(velocity_r2, ddof=1)) if len(folds) > 1 else None,
        "velocity_r2_by_dim": [over_folds(dimension) for dimension in by_dim],
        "position_r2": over_folds(fold["position_r2"] for fold in folds),
    }
