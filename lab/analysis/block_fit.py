"""Fitting for control to one block of a session. Its end, held out, scores and tunes it."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import ValidationError

from spikeloop.core.errors import InputError
from spikeloop.core.limits import bin_ns_from_ms
from spikeloop.core.progress import Progress, no_progress
from spikeloop.decoders.base import Options
from spikeloop.decoders.click.fitting import FEWEST_CLICKS
from spikeloop.decoders.click.labels import pressed, runs
from spikeloop.decoders.click.settings import Clicking
from spikeloop.decoders.data import Binned, known_rows
from spikeloop.decoders.intention import relabel
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.decoders.registry import find_decoder
from spikeloop.decoders.training import fit_model
from spikeloop.decoders.velocities import HELD_OUT, keeping
from spikeloop.protocol.names import CROSSINGS, Features, noting_cortex
from spikeloop.protocol.recording import Recording
from ..formats.binning import bin_recording
from .evaluation import mean_r_squared
from .fitting import features_for, split_at
from .tuning import tuned_if_possible

_SPLIT = 0.8


class HeldOut(NamedTuple):
    held_out_r2: float | None  # of velocity; None if nothing moved
    held_out_s: float
    relabel: str


def fit_and_score(
    decoder: str,
    recording: Recording,
    block: str,
    bin_ms: float,
    progress: Progress = no_progress,
    features: Features | None = None,
) -> tuple[Model, HeldOut]:
    """Fit on the first 80 % of the block. The model is not fitted again on the rest."""
    progress("reading", 0, 0)
    features = features_for([recording], features)
    data = bin_recording(recording, bin_ns_from_ms(bin_ms), [block], features != CROSSINGS)
    known = {name: values for name, values in data.signals.items() if known_rows(values).any()}
    data = replace(data, signals=known)  # without those that only other blocks have
    options, first = _options_for(decoder, data), split_at(data, _SPLIT)
    progress("fitting", 0, 0)
    training = data.take(slice(first))
    clicks = "click" in known and len(runs(pressed(training))) >= FEWEST_CLICKS
    model = fit_model(
        decoder,
        training,
        options,
        units=recording.info.units,
        progress=progress,
        features=features,
        click=Clicking() if clicks else None,
    )
    progress("scoring", 0, 0)
    score = _score(model, data, options, first)
    source = {"file": Path(recording.name).name, "bins": first, "blocks": [block]}
    source |= {"simulated": recording.info.simulated, "held_out_r2": score.held_out_r2}
    source |= noting_cortex(recording.info.origin.get("cortex"))
    model = replace(model, meta=model.meta.model_copy(update={"training": [source]}))
    return tuned_if_possible(keeping(model, HELD_OUT, model, data.take(slice(first, None)))), score


def _options_for(decoder: str, data: Binned) -> Options:
    """Where no hand moved, the cursor turned toward its target stands for the intention."""
    options = find_decoder(decoder).options
    if {"position", "velocity"} & set(data.signals):
        return options(**options.to_control({}))
    if not {"cursor", "target"} <= set(data.signals):
        raise InputError(
            "the block has no movement to learn from; record one while the task sends a position "
            "or velocity, or a cursor and a target"
        )
    try:
        return options(**options.to_control({"relabel": "cursor"}))
    except ValidationError:
        raise InputError(
            f"{decoder} learns from the hand, and the block has only a cursor; choose another "
            "decoder, or record while the task sends a position"
        ) from None


def _score(model: Model, data: Binned, options: Options, first: int) -> HeldOut:
    """Against the same kind of velocity that the model was asked to learn."""
    scored = data.valid & (np.arange(len(data)) >= first)
    decoded = decode(model, data).velocity
    if options.relabel != "none":
        data = relabel(data, options.relabel, options.target_radius)
    data = data.leading(options.lead_ms)
    score = mean_r_squared(data.velocity()[scored], decoded[scored])
    return HeldOut(score, int(scored.sum()) * data.bin_s, options.relabel)
