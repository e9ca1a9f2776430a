"""`fit auto`: cross-validating the decoders that suit the recordings, to choose one."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.core.options import match_case
from spikeloop.core.progress import Progress
from spikeloop.decoders.data import Binned
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.registry import DECODERS, find_decoder
from spikeloop.decoders.training import train_decoder
from spikeloop.protocol.names import CONTROL
from spikeloop.protocol.recording import Recording
from spikeloop.simulation.recordings import UNITS
from ..options import TuneOptions
from .folds import Folds, ScoredFold
from .training_set import FitSpec, TrainingSet, bin_ns_for, features_for
from .tuning import tune

# The sets of options that `auto` tries, of decoders that have more than one.
_VARIANTS = {"wiener": [{}, {"history_ms": 500}], "ndf": [{}, {"history_ms": 250}]}
# Shorter training in the folds, where whole fits would take too long. It favours the others.
_BRIEF_OPTIONS: dict[str, Any] = {
    "gru": {"steps": 500},
    "mrnn": {"steps": 500},
    "ndf": {"iterations": 30},
}


class AutoOptions(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    folds: int = Field(
        default=3, ge=2, le=20, description="Stretches of whole trials that are each left out once."
    )
    among: str | None = Field(
        default=None, description="As in wiener,ndf. Default: those that suit the recordings."
    )


def select_decoder(
    spec: FitSpec, recordings: Sequence[Recording], progress: Progress
) -> tuple[FitSpec, list[dict[str, Any]]]:
    """Find the best decoder. Also returns a row for each that was tried, the best first.

    All are tried in the same bins. One that cannot be fitted says why in `left_out`.
    """
    auto = AutoOptions(**spec.options)
    candidates = [
        replace(spec, decoder=name, options=options)
        for name in _decoders_for(recordings[0], auto.among, spec.values)
        for options in _VARIANTS.get(name, [{}])
    ]
    features = features_for(recordings, spec.features)
    widest = max(candidates, key=lambda each: find_decoder(each.decoder).paper_bin_ms)
    bin_ns = bin_ns_for(widest.decoder, recordings, features, spec.bin_ms)
    max_s = min(each.max_training_s() for each in candidates)
    on_track = all(find_decoder(each.decoder).locomotion for each in candidates)
    data = TrainingSet(
        recordings,
        bin_ns,
        features,
        spec.block_names,
        spec.split,
        max_s,
        on_track,
        quiet=True,
        values=spec.values,
    )
    folds = Folds(data, auto.folds)
    done = itertools.count(1)

    def cross_validate(candidate: FitSpec) -> Iterator[ScoredFold]:
        for fold in folds.scored(partial(_train_briefly, candidate, data), {}):
            yield fold
            progress("cross-validating", next(done), auto.folds * len(candidates))

    table = []
    for candidate in candidates:
        row: dict[str, Any] = {"decoder": candidate.decoder, "options": candidate.options}
        try:
            table.append(row | _score_folds(candidate, cross_validate(candidate)))
        except InputError as error:
            table.append(row | {"velocity_r2": None, "left_out": str(error)})
    table.sort(key=_ranking_score, reverse=True)
    best = table[0]
    if "left_out" in best:
        raise InputError(best["left_out"])
    chosen = replace(spec, decoder=best["decoder"], options=best["options"], bin_ms=bin_ns / MS)
    return chosen, table


def _decoders_for(recording: Recording, among: str | None, values: bool) -> list[str]:
    if among:
        return list(dict.fromkeys(match_case(DECODERS, name.strip()) for name in among.split(",")))
    if values:
        return ["wiener", "ole", "pc-smooth", "kalman", "ndf", "gru", "mrnn"]
    if tuple(recording.info.dim_names) == find_decoder("steering").dim_names:
        return ["steering"]
    if recording.info.units == UNITS:
        return ["cycling", "cycling-speed"]
    return ["gated", "wiener", "ole", "pc-smooth", "kalman", "ndf", "fit-kf", "gru", "mrnn"]


def _train_briefly(spec: FitSpec, data: TrainingSet, days: list[Binned]) -> Model:
    brief = replace(spec, options={**spec.options, **_BRIEF_OPTIONS.get(spec.decoder, {})})
    options = brief.options_for(spec.purpose, data.closed_loop)
    return train_decoder(
        spec.decoder, days, options, units=data.units, features=data.features, values=spec.values
    )


def _score_folds(spec: FitSpec, folds: Iterator[ScoredFold]) -> dict[str, Any]:
    """Average the scores. For control, also predict the selections that the errors would allow."""
    steers = spec.purpose == CONTROL and not find_decoder(spec.decoder).locomotion
    scores = []
    traces = []
    for fold, found in folds:
        scores.append(found["velocity_r2"])
        if steers:
            traces.append(fold.validation_trace())
    row = {"velocity_r2": float(np.mean(scores)), "folds": scores}
    if steers:
        tuning = tune(fold.model, TuneOptions(), np.vstack(traces))
        row["selections_per_minute"] = tuning.selections_per_minute
    return row


def _ranking_score(row: dict[str, Any]) -> float:
    if "left_out" in row:
        return -np.inf
    return float(row.get("selections_per_minute", row["velocity_r2"]))
