"""From binned data to a model: the checks and metadata that all decoders share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..protocol.errors import InputError
from ..protocol.limits import MS
from .base import Options, Progress, no_progress
from .data import Binned, known_rows, varies
from .intention import relabel
from .model import Model, ModelMeta
from .registry import find_decoder

_FEWEST_BINS = 100


def fit_model(
    name: str,
    data: Binned,
    options: Options | None = None,
    *,
    units: str = "",
    training: Sequence[dict[str, Any]] = (),
    progress: Progress = no_progress,
) -> Model:
    decoder = find_decoder(name)
    options = options or decoder.options()
    data = data.valid_only()
    if options.relabel != "none":
        data = relabel(data, options.relabel, options.target_radius)
    kinematics = data.kinematics()
    known = kinematics[known_rows(kinematics)]
    if len(known) < _FEWEST_BINS:
        raise InputError(
            f"only {len(known)} bins have both spikes and kinematics, and a fit needs at least "
            f"{_FEWEST_BINS}; give a longer recording"
        )
    position, velocity = np.hsplit(known, 2)
    if not varies(velocity).any():
        raise InputError("the velocity never changes; give a recording in which the subject moves")
    # The papers give the blend per bin; as a time constant it carries over to any width.
    blend = options.blend ** (data.bin_ns / MS / decoder.paper_bin_ms)
    meta = ModelMeta(
        decoder=name,
        channels=data.channels,
        bin_ns=data.bin_ns,
        dims=velocity.shape[1],
        blend=blend if varies(position).any() else 1.0,
        center=position.mean(axis=0).tolist(),
        peak_speed=float(np.linalg.norm(velocity, axis=1).max()),
        units=units,
        options=options.model_dump(mode="json"),
        training=list(training),
    )
    arrays = {**decoder.fit(data, options, progress), "mean_counts": data.counts.mean(axis=0)}
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise InputError(f"the {name} fit diverged; check the recording's kinematics for outliers")
    return Model(meta, arrays)
