"""The one way to fit: commands, the API, the console, calibration, sweeps and the demo call `fit`.

A decoder that copies a hand also copies its lag, and steers badly. So a model gets a decoder for
steering, and beside it one for recordings. Each is scored on the end of the data by a fit that has
not seen it, and the one that steers is tuned on its errors there.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from spikeloop.core.errors import InputError
from spikeloop.core.log import log
from spikeloop.core.progress import Progress, no_progress
from spikeloop.decoders.adaptation.baseline import TrainingBaseline, fit_encoding
from spikeloop.decoders.base import Arrays, Options, StreamingFit
from spikeloop.decoders.click import ClickMeta
from spikeloop.decoders.click.fitting import MIN_CLICKS, ClickFit
from spikeloop.decoders.data import Binned, finite_rows
from spikeloop.decoders.fingerprints import fingerprints_among, training_bins_in
from spikeloop.decoders.intention import labelled
from spikeloop.decoders.pipeline.features import as_inputs
from spikeloop.decoders.pipeline.model import Model, load_model
from spikeloop.decoders.pipeline.model_file import is_model
from spikeloop.decoders.registry import find_decoder
from spikeloop.decoders.training import train_decoder, train_latents
from spikeloop.decoders.validation_trace import (
    FITTED,
    HELD_OUT,
    validation_trace,
    with_validation_trace,
)
from spikeloop.protocol.names import AUTO, CONTROL, CROSSINGS
from spikeloop.protocol.recording import Recording
from ..options import TuneOptions
from .evaluation import ScoredPart, score
from .folds import WARM_UP_S, Fold, Folds, Train, cut_at, fit_without, summary_of
from .selection import select_decoder
from .training_set import FitSpec, TrainingSet, bin_ns_for, features_for, subject_of
from .tuning import MIN_ROWS, tune

HELD_OUT_SHARE = 0.15  # of a day's labelled bins
MAX_HELD_OUT_S = 120.0
MAX_HELD_OUT_DAYS = 4


def fit(spec: FitSpec, recordings: Sequence[Recording], progress: Progress = no_progress) -> Model:
    """Fit a model to the recordings, one for each day."""
    subject = subject_of(recordings, spec.pool_subjects)
    compared: list[dict[str, Any]] = []
    if spec.decoder == AUTO:
        spec, compared = select_decoder(spec, recordings, progress)
    has_latents = find_decoder(spec.decoder).latents_at is not None
    needs_movement = not has_latents or spec.purpose == CONTROL or bool(spec.click)
    data = _read(spec, recordings, progress, needs_movement)
    noted = {"compared": compared, "subject": subject, "fitted_on": str(date.today())}
    return _fit_on(spec, data, {"training": data.sources, **noted}, progress)


def cross_validate(
    spec: FitSpec, recordings: Sequence[Recording], folds: int, progress: Progress = no_progress
) -> dict[str, Any]:
    """Score each fold as `evaluate` would, by the model that `fit` makes of the others."""
    subject_of(recordings, spec.pool_subjects)
    data = _read(spec, recordings, progress, needs_movement=True)
    inherited = _inherited_fingerprints(spec.options_for(spec.purpose, data.closed_loop))
    # A model's own held-out errors serve only to tune the decoder that steers.
    steers = spec.purpose == CONTROL
    spec = replace(spec, steers=steers, folds=int(steers))

    def train(days: list[Binned]) -> Model:
        return _fit_on(spec, data.narrowed_to(days), {}, no_progress)

    scored = []
    for _, scores in Folds(data, folds).scored(train, inherited):
        scored.append(scores)
        progress("cross-validating", scores["fold"] + 1, folds)
    if len(scored) < folds:
        log.warning("folds with nothing to score were left out", folds=folds - len(scored))
    simulated = any(recording.info.simulated for recording in recordings)
    return {"decoder": spec.decoder, **summary_of(scored), "folds": scored, "simulated": simulated}


def _fit_on(spec: FitSpec, data: TrainingSet, shared: dict[str, Any], progress: Progress) -> Model:
    """`shared` is the metadata that both of the model's decoders get."""
    click = _click_for(spec, data)
    options = spec.options_for(spec.purpose, data.closed_loop)
    inherited = _inherited_fingerprints(options)
    if spec.checkpoint and not spec.checkpoint.exists():
        _second_checkpoint(spec.checkpoint).unlink(missing_ok=True)  # of a fit that was given up
    first = _fit_decoder(spec, options, data, inherited, progress)
    clicking = _fit_click(click, first, data) if click else None

    def finished(decoder: Model) -> Model:
        return (decoder.with_click(*clicking) if clicking else decoder).with_meta(**shared)

    def tuned(decoder: Model) -> Model:
        keep = tuple(click.model_fields_set) if click else ()
        return _tuned(_with_encoding(finished(decoder), data), keep)

    if not spec.steers or spec.values or not data.dims:
        model = finished(first)
    elif spec.purpose == CONTROL:
        model = tuned(first)
    else:
        steering = _fit_for_steering(spec, first, options, data, inherited, progress)
        model = tuned(steering).with_offline(finished(first))
    return Model(model.meta, {**model.arrays, **fingerprints_among(inherited, data.fingerprints)})


def _read(
    spec: FitSpec, recordings: Sequence[Recording], progress: Progress, needs_movement: bool
) -> TrainingSet:
    decoder = find_decoder(spec.decoder)
    features = features_for(recordings, spec.features)
    if decoder.locomotion and features != CROSSINGS:
        raise InputError(
            f"{spec.decoder} decodes from crossings alone; fit with --features crossings"
        )
    return TrainingSet(
        recordings,
        bin_ns_for(spec.decoder, recordings, features, spec.bin_ms),
        features,
        spec.block_names,
        spec.split,
        max_s=spec.options_for(spec.purpose).max_training_s(),
        on_track=decoder.locomotion,
        streaming=isinstance(decoder.fit, StreamingFit),
        progress=progress,
        values=spec.values,
        needs_movement=needs_movement,
    )


def _click_for(spec: FitSpec, data: TrainingSet) -> ClickMeta | None:
    """Decide whether to fit a click decoder, and return its settings if so."""
    has_cursor = bool(data.dims) and not find_decoder(spec.decoder).locomotion
    click = spec.clicking()
    if spec.click_if_recorded and not click:
        enough = None not in data.clicks and sum(filter(None, data.clicks)) >= MIN_CLICKS
        return ClickMeta() if enough and has_cursor else None
    if click and not has_cursor:
        raise InputError(f"{spec.decoder} has no cursor to click with; fit without --click")
    if click and None in data.clicks and not spec.click_on_holds:
        raise InputError(
            f"{data.sources[data.clicks.index(None)]['file']} has no click signal; import it with "
            "--click, record while the task sends `click`, or add --click-on-holds for a model "
            "that clicks wherever the subject stops"
        )
    return click


def _fit_click(settings: ClickMeta, model: Model, data: TrainingSet) -> tuple[ClickMeta, Arrays]:
    clicks = ClickFit(settings)
    for day in data:
        clicks.add(as_inputs(day, data.features, model.arrays))
    return clicks.fit()


def _inherited_fingerprints(options: Options) -> Arrays:
    """Load the fingerprints of the `init` model, whose training data counts as seen."""
    earlier = getattr(options, "init", None)
    if not (isinstance(earlier, Path) and is_model(earlier)):
        return {}
    return fingerprints_among(load_model(earlier).arrays)


def _second_checkpoint(checkpoint: Path) -> Path:
    return checkpoint.with_name(f"{checkpoint.name}.steering")


def _fit_for_steering(
    spec: FitSpec,
    offline: Model,
    offline_options: Options,
    data: TrainingSet,
    inherited: Arrays,
    progress: Progress,
) -> Model:
    """Fit the decoder that --for control would. Failing that, the offline one has to steer."""
    checkpoint = spec.checkpoint and _second_checkpoint(spec.checkpoint)

    def report(stage: str, done: int, total: int) -> None:
        progress(f"{stage}, for steering", done, total)

    try:
        options = spec.options_for(CONTROL, data.closed_loop)
        if options.model_dump() == offline_options.model_dump():
            return offline
        model = _fit_decoder(replace(spec, checkpoint=checkpoint), options, data, inherited, report)
    except (InputError, ValidationError) as error:
        log.warning("no decoder for steering could be fitted", cause=str(error))
        return offline
    if checkpoint:
        checkpoint.unlink(missing_ok=True)
    return model


def _fit_decoder(
    spec: FitSpec, options: Options, data: TrainingSet, inherited: Arrays, progress: Progress
) -> Model:
    """Train on all of the data, and keep the score and the errors of a fit without its end."""
    if not data.dims:
        log.warning("there is no position or velocity, so the model gives only latent states")
        return train_latents(spec.decoder, data, options, data.features, progress)
    train_on = partial(
        train_decoder,
        spec.decoder,
        options=options,
        units=data.units,
        features=data.features,
        dim_names=spec.dim_names or data.dim_names,
        values=spec.values,
    )
    ends: deque[ScoredPart] = deque(maxlen=MAX_HELD_OUT_DAYS)
    days = _collecting_ends(data, getattr(options, "held_out", HELD_OUT_SHARE), inherited, ends)
    model = train_on(days, progress=progress, checkpoint=spec.checkpoint)
    if not spec.folds:
        return model
    has_cursor = not (model.decoder.locomotion or spec.values)
    with suppress(InputError):  # too little is left to fit on, or to score
        if spec.folds > 1 and not isinstance(model.decoder.fit, StreamingFit):
            return _cross_validated(model, data, spec.folds, train_on)
        if isinstance(model.decoder.fit, StreamingFit):  # a network holds the end out by itself
            tested = Model(model.meta, model.decoder.fit.held_out(model.arrays))
        else:
            tested = train_on(_without_ends(data), progress=partial(_held_out_stage, progress))
        parts = [ScoredPart(as_inputs(end, data.features, tested.arrays), new) for end, new in ends]
        model = model.with_meta(held_out=score(tested, parts))
        if not has_cursor:
            return model
        trace = Fold(tested, parts).validation_trace()
        if trace[:, -1].sum() >= MIN_ROWS:
            return with_validation_trace(model, HELD_OUT, trace)
    if has_cursor:
        with suppress(InputError):
            last_day = deque(data, maxlen=1)[0]
            return with_validation_trace(model, FITTED, validation_trace(model, last_day))
    return model


def _cross_validated(model: Model, data: TrainingSet, folds: int, train: Train) -> Model:
    """Keep the last fold's score, and the errors of all. Such short data can spare no gaps."""
    days = [day.valid_only() for day in data]
    by_day = [cut_at(np.arange(len(day)), len(day), folds) for day in days]
    traces = []
    for stretches in zip(*by_day, strict=True):
        fold = fit_without(days, stretches, train, gap_s=0.0)
        traces.append(fold.validation_trace())
    scored = model.with_meta(held_out=score(fold.model, fold.parts))
    return with_validation_trace(scored, HELD_OUT, np.vstack(traces))


def _held_out_stage(progress: Progress, stage: str, done: int, total: int) -> None:
    progress(f"{stage}, without the end", done, total)


def _end_of(day: Binned, share: float) -> slice:
    """Find the last `share` of the labelled bins. A session may go on long after its last trial."""
    rows = np.flatnonzero(finite_rows(labelled(day).velocity()) & day.valid)
    count = min(math.ceil(share * len(rows)), round(MAX_HELD_OUT_S / day.bin_s))
    return slice(int(rows[-count]), int(rows[-1]) + 1) if count else slice(len(day), len(day))


def _collecting_ends(
    days: Iterable[Binned], share: float, inherited: Arrays, ends: deque[ScoredPart]
) -> Iterator[Binned]:
    """Yield the days, and append each one's held-out end, with its warm-up, to `ends`."""
    for day in days:
        end = _end_of(day, share)
        rows = np.arange(max(end.start - round(WARM_UP_S / day.bin_s), 0), end.stop)
        kept = day.take(rows)  # a copy, so the day can go
        unseen = (rows >= end.start) & ~training_bins_in(inherited, kept)
        if unseen.any():
            ends.append(ScoredPart(kept, unseen))
        yield day


def _without_ends(data: TrainingSet) -> Iterator[Binned]:
    for day in data:
        yield day.take(slice(_end_of(day, HELD_OUT_SHARE).start))


def _with_encoding(model: Model, data: TrainingSet) -> Model:
    encoding = model.follows_baseline and fit_encoding(model, data, TrainingBaseline(model).std)
    return Model(model.meta, {**model.arrays, **encoding.arrays()}) if encoding else model


def _tuned(model: Model, keep: Sequence[str]) -> Model:
    """Tune the output settings. A failure only warns, so that the fit is not lost."""
    if model.decoder.locomotion:
        return model
    try:
        tuning = tune(model, TuneOptions(), keep=keep)
    except InputError as error:
        log.warning("the output settings were not tuned", cause=str(error))
        return model
    return tuning.applied_to(model)
