"""Choosing a decoder for some recordings, by cross-validation."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from spikeloop.core.errors import InputError
from spikeloop.core.progress import Progress
from spikeloop.core.tables import spelt_as_in
from spikeloop.decoders.base import Options
from spikeloop.decoders.data import Binned
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.decoders.pipeline.trial import check_plugin_model
from spikeloop.decoders.registry import DECODERS, find_decoder
from spikeloop.decoders.training import fit_model
from spikeloop.protocol.names import Features
from spikeloop.protocol.recording import Recording
from spikeloop.simulation.recordings.cycling import UNITS
from .evaluation import mean_r_squared
from .fitting import bin_ns_for, check_alike, control_options, features_for, training_days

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


class Candidate(NamedTuple):
    decoder: str
    settings: dict[str, Any]

    def options(self, for_control: bool, briefly: bool = False) -> Options:
        chosen = self.settings | (_BRIEFLY.get(self.decoder, {}) if briefly else {})
        if for_control:
            return control_options(self.decoder, **chosen)
        return find_decoder(self.decoder).options(**chosen)


class Choice(NamedTuple):
    best: Candidate
    bin_ns: int
    table: list[dict[str, Any]]


def choose(
    recordings: Sequence[Recording],
    auto: AutoOptions,
    *,
    bin_ms: float | None,
    split: float,
    blocks: Sequence[str],
    features: Features | None,
    for_control: bool,
    progress: Progress,
) -> Choice:
    """On the first `split` of each recording alone. All are tried in the same bins."""
    check_alike(recordings)
    candidates = _candidates_for(recordings[0], auto.among)
    features = features_for(recordings, features)
    widest = max(candidates, key=lambda each: find_decoder(each.decoder).paper_bin_ms)
    bin_ns = bin_ns_for(widest.decoder, recordings, features, bin_ms)
    most_s = min(each.options(for_control).most_training_s() for each in candidates)
    parts = training_days(recordings, bin_ns, blocks, split, features, most_s)
    days = [day.valid_only() for day in parts]
    table = _cross_validate(candidates, days, auto.folds, features, for_control, progress)
    return Choice(Candidate(table[0]["decoder"], table[0]["options"]), bin_ns, table)


def _candidates_for(recording: Recording, among: str | None) -> list[Candidate]:
    if among:
        names = [spelt_as_in(DECODERS, name.strip()) for name in among.split(",")]
    elif tuple(recording.info.dim_names) == find_decoder("steering").dim_names:
        names = ["steering"]
    elif recording.info.units == UNITS:
        names = ["cycling", "cycling-speed"]
    else:
        names = ["wiener", "ole", "pc-smooth", "kalman", "ndf", "fit-kf", "gru", "mrnn"]
    return [Candidate(n, each) for n in dict.fromkeys(names) for each in _VARIANTS.get(n, [{}])]


def _cross_validate(
    candidates: Sequence[Candidate],
    days: Sequence[Binned],
    folds: int,
    features: Features,
    for_control: bool,
    progress: Progress,
) -> list[dict[str, Any]]:
    """A row for each candidate, the best first. One that cannot be fitted says why in `left_out`.

    Each fold is an unbroken stretch of every day, since neighbouring bins are not independent.
    """
    rows: list[dict[str, Any]] = []
    done = itertools.count(1)
    for candidate in candidates:
        row: dict[str, Any] = {"decoder": candidate.decoder, "options": candidate.settings}
        scores: list[float] = []
        try:
            for score in _scores(candidate, days, folds, features, for_control):
                scores += [] if score is None else [score]
                progress("cross-validating", next(done), folds * len(candidates))
            if not scores:
                raise InputError("no fold has any movement; give a longer recording")
        except InputError as error:
            rows.append(row | {"velocity_r2": None, "left_out": str(error)})
        else:
            rows.append(row | {"velocity_r2": float(np.mean(scores)), "folds": scores})
    rows.sort(key=lambda row: np.inf if "left_out" in row else -row["velocity_r2"])
    if "left_out" in rows[0]:
        raise InputError(rows[0]["left_out"])
    return rows


def _scores(
    candidate: Candidate, days: Sequence[Binned], folds: int, features: Features, for_control: bool
) -> Iterator[float | None]:
    options = candidate.options(for_control, briefly=True)
    for fold in range(folds):
        spans = [(len(day) * fold // folds, len(day) * (fold + 1) // folds) for day in days]
        rest = [
            Binned.join([day.take(slice(first)), day.take(slice(last, None))])
            for day, (first, last) in zip(days, spans, strict=True)
        ]
        model = fit_model(candidate.decoder, rest, options, features=features)
        if candidate.decoder not in DECODERS:
            check_plugin_model(model)
        true, decoded = [], []
        for day, span in zip(days, spans, strict=True):
            true.append(day.leading(options.lead_ms).velocity()[slice(*span)])
            decoded.append(decode(model, day.take(slice(span[1]))).velocity[span[0] :])
        yield mean_r_squared(np.vstack(true), np.vstack(decoded))
