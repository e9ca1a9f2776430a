"""Choosing a decoder for some recordings, by cross-validation."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.core.native import Floats
from spikeloop.core.options import spelt_as_in
from spikeloop.core.progress import Progress
from spikeloop.decoders.data import Binned
from spikeloop.decoders.pipeline.features import as_inputs
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.registry import DECODERS, find_decoder
from spikeloop.decoders.training import train_decoder
from spikeloop.decoders.velocities import velocities
from spikeloop.protocol.names import CONTROL
from spikeloop.protocol.recording import Recording
from spikeloop.simulation.recordings.cycling import UNITS
from .evaluation import NothingToScore, ScoredPart, score
from .fit_spec import FitSpec, bin_ns_for, features_for
from .options import TuneOptions
from .training_set import TrainingSet
from .tuning import tune

_VARIANTS = {"wiener": [{}, {"history_ms": 500}], "ndf": [{}, {"history_ms": 250}]}
# In the folds alone, since a whole fit for each would take too long. That favours their rivals.
_BRIEFLY: dict[str, Any] = {
    "gru": {"steps": 500},
    "mrnn": {"steps": 500},
    "ndf": {"iterations": 30},
}


class AutoOptions(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    folds: int = Field(default=3, ge=2, le=20, description="Stretches that are each left out once.")
    among: str | None = Field(
        default=None, description="As in wiener,ndf. Default: those that suit the recordings."
    )


def choose(
    spec: FitSpec, recordings: Sequence[Recording], progress: Progress
) -> tuple[FitSpec, list[dict[str, Any]]]:
    """Find the best decoder. Also returns a row for each that was tried, the best first.

    All are tried in the same bins. One that cannot be fitted says why in `left_out`.
    """
    auto = AutoOptions(**spec.options)
    candidates = [
        replace(spec, decoder=name, options=options)
        for name in _decoders_for(recordings[0], auto.among)
        for options in _VARIANTS.get(name, [{}])
    ]
    features = features_for(recordings, spec.features)
    widest = max(candidates, key=lambda each: find_decoder(each.decoder).paper_bin_ms)
    bin_ns = bin_ns_for(widest.decoder, recordings, features, spec.bin_ms)
    most_s = min(each.options_for(spec.purpose).most_training_s() for each in candidates)
    on_track = all(find_decoder(each.decoder).locomotion for each in candidates)
    data = TrainingSet(
        recordings, bin_ns, features, spec.block_names, spec.split, most_s, on_track, quiet=True
    )
    done = itertools.count(1)

    def tried(candidate: FitSpec) -> Iterator[Fold]:
        for fold in folds_of(data, auto.folds, partial(_train_briefly, candidate, data)):
            yield fold
            progress("cross-validating", next(done), auto.folds * len(candidates))

    table = []
    for candidate in candidates:
        row: dict[str, Any] = {"decoder": candidate.decoder, "options": candidate.options}
        try:
            table.append(row | _judge(candidate, tried(candidate)))
        except InputError as error:
            table.append(row | {"velocity_r2": None, "left_out": str(error)})
    table.sort(key=_merit, reverse=True)
    best = table[0]
    if "left_out" in best:
        raise InputError(best["left_out"])
    chosen = replace(spec, decoder=best["decoder"], options=best["options"], bin_ms=bin_ns / MS)
    return chosen, table


def _decoders_for(recording: Recording, among: str | None) -> list[str]:
    if among:
        return list(dict.fromkeys(spelt_as_in(DECODERS, name.strip()) for name in among.split(",")))
    if tuple(recording.info.dim_names) == find_decoder("steering").dim_names:
        return ["steering"]
    if recording.info.units == UNITS:
        return ["cycling", "cycling-speed"]
    return ["gated", "wiener", "ole", "pc-smooth", "kalman", "ndf", "fit-kf", "gru", "mrnn"]


class Fold(NamedTuple):
    model: Model
    parts: list[ScoredPart]  # that it was not trained on

    def velocities(self) -> Floats:
        return velocities(self.model, Binned.join([part.wanted_only() for part in self.parts]))


def _train_briefly(spec: FitSpec, data: TrainingSet, days: list[Binned]) -> Model:
    brief = replace(spec, options={**spec.options, **_BRIEFLY.get(spec.decoder, {})})
    options = brief.options_for(spec.purpose, data.closed_loop)
    return train_decoder(spec.decoder, days, options, units=data.units, features=data.features)


def folds_of(
    data: TrainingSet, folds: int, train: Callable[[list[Binned]], Model]
) -> Iterator[Fold]:
    """Train without each fold in turn.

    A fold is an unbroken stretch of every day, since neighbouring bins are not independent.
    """
    days = [day.valid_only() for day in data]
    for fold in range(folds):
        spans = [(len(day) * fold // folds, len(day) * (fold + 1) // folds) for day in days]
        rest = [
            Binned.join([day.take(slice(first)), day.take(slice(stop, None))])
            for day, (first, stop) in zip(days, spans, strict=True)
        ]
        model = train(rest)
        parts = []
        for day, (first, stop) in zip(days, spans, strict=True):
            inputs = as_inputs(day.take(slice(stop)), data.features, model.arrays)
            parts.append(ScoredPart(inputs, np.arange(stop) >= first))
        yield Fold(model, parts)


def _judge(spec: FitSpec, folds: Iterator[Fold]) -> dict[str, Any]:
    """Score each fold. For control, also predict the selections that its errors would allow."""
    steers = spec.purpose == CONTROL and not find_decoder(spec.decoder).locomotion
    scores = []
    records = []
    for fold in folds:
        with suppress(NothingToScore):
            scores.append(score(fold.model, fold.parts)["velocity_r2"])
            if steers:
                records.append(fold.velocities())
    if not scores:
        raise InputError("no fold has any movement; give a longer recording")
    row = {"velocity_r2": float(np.mean(scores)), "folds": scores}
    if steers:
        tuning = tune(fold.model, TuneOptions(), np.vstack(records))
        row["selections_per_minute"] = tuning.selections_per_minute
    return row


def _merit(row: dict[str, Any]) -> float:
    if "left_out" in row:
        return -np.inf
    return float(row.get("selections_per_minute", row["velocity_r2"]))
