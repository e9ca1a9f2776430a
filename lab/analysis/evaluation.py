"""Scoring a model offline."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.native import Floats
from spikeloop.decoders.adaptation.offline import Adapting, recorded
from spikeloop.decoders.data import Binned, known_rows, varies
from spikeloop.decoders.pipeline.inputs import ChannelSettings
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.offline import PLAIN_CHANNELS, Decoding
from spikeloop.decoders.velocities import velocities
from spikeloop.protocol.messages import BLANKED
from spikeloop.protocol.names import OFF
from spikeloop.protocol.recording import Recording
from spikeloop.simulation.tasks.metrics import mean
from ..formats.binning import bin_for
from .clicks import click_scores
from .cycling import Scored, cycling_scores, is_pedalling
from .fitting import split_at
from .splits import warn_of_unseen_directions


def r_squared(true: Floats, decoded: Floats) -> list[float | None]:
    """1 - Σ (true - decoded)² / Σ (true - its mean)² for each dimension. None if it never moves.

    Both are bins × dims, in the same units. Bins in which `true` is unknown are left out.
    """
    known = known_rows(true)
    if known.sum() < 2:
        return [None] * true.shape[1]
    true, decoded = true[known], decoded[known]
    errors, variances = ((true - decoded) ** 2).mean(axis=0), true.var(axis=0)
    return [
        float(1 - error / variance) if moving else None
        for error, variance, moving in zip(errors, variances, varies(true), strict=True)
    ]


def mean_r_squared(true: Floats, decoded: Floats) -> float | None:
    """The mean of `r_squared` over the dimensions that move, of bins × dims. None if none does."""
    return mean(score for score in r_squared(true, decoded) if score is not None)


def _binned_for(model: Model, recording: Recording) -> Binned:
    data = bin_for(model, recording)
    if (dims := data.velocity().shape[1]) != model.meta.dims:
        raise InputError(
            f"the model has {model.meta.dims} dimensions but {recording.name} has {dims}; "
            "score it on a recording of the same task"
        )
    return data


def velocities_on(model: Model, recordings: Sequence[Recording], split: float) -> Floats:
    """The model's `velocities` over what follows `split`: rows of 20 ms × (2 dims + 2)."""
    days = (_binned_for(model, recording) for recording in recordings)
    return np.vstack(
        [velocities(model, day.take(slice(split_at(day, split), None))) for day in days]
    )


def evaluate(
    model: Model,
    recordings: Sequence[Recording],
    split: float = 0.0,
    masked: Sequence[int] = (),
    channels: ChannelSettings = PLAIN_CHANNELS,
    adapt: str = OFF,
) -> dict[str, Any]:
    """Decode each recording from its start, and from each break, and score what follows `split`."""
    true, decoded, pedalled, verdicts, clicked = [], [], [], [], []
    for recording in recordings:
        data = _binned_for(model, recording)
        decoding = Decoding.of(model)
        decoding.hide(masked, channels)
        bins = recorded(data, model.meta.dims)
        output = Adapting(decoding, model, adapt).steps(bins, data.after_breaks())
        first = split_at(data, split)
        warn_of_unseen_directions(data, first, recording.name)
        scored = data.valid & (np.arange(len(data)) >= first)
        verdicts += decoding.verdicts[scored].tolist()
        true.append(data.kinematics()[scored])
        decoded.append(np.hstack(output)[scored])
        if model.meta.click:
            clicked.append((data.take(slice(first, None)), decoding.buttons["clicked"][first:]))
        if is_pedalling(model):
            pedalled.append(Scored(data.take(slice(first, None)), output.velocity[first:]))
    position, velocity = zip(
        np.hsplit(np.vstack(true), 2), np.hsplit(np.vstack(decoded), 2), strict=True
    )
    if (velocity_r2 := mean_r_squared(*velocity)) is None:
        raise InputError("the part to be scored has no movement; lower --split or give more data")
    pedal_scores = cycling_scores(model, pedalled) if pedalled else {}
    # A pure integral of velocity, or a place on a track, is no estimate of where the limb is.
    estimates_position = model.meta.blend < 1 and not (model.decoder.locomotion or pedal_scores)
    return {
        "decoder": model.meta.decoder,
        **({} if adapt == OFF else {"adapt": adapt}),
        "bins": sum(map(len, true)),
        "velocity_r2": velocity_r2,
        "velocity_r2_by_dim": r_squared(*velocity),
        "position_r2": mean_r_squared(*position) if estimates_position else None,
        **({"dim_names": model.dim_names} if model.meta.peak_speeds else {}),
        **pedal_scores,
        **(click_scores(clicked) if clicked else {}),
        "blanked_bins": verdicts.count(BLANKED),
        "held_bins": sum(verdict > BLANKED for verdict in verdicts),
        "simulated": any(recording.info.simulated for recording in recordings),
    }
