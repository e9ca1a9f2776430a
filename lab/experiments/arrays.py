"""Which simulated array a model belongs to."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.core.log import log
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.names import IDEAL, TYPICAL
from spikeloop.simulation.recordings.reaching import SimulatedReaching
from ..formats.binning import bin_recording

SAMPLE_S = 20
MIN_RATE_CORRELATION = 0.9  # over the channels; two different arrays have about 0
MIN_CHANNELS_COMPARED = 16


def array_for(
    models: Sequence[Model], array: int | None = None, cortex: str | None = None
) -> tuple[int, str]:
    """Choose the array and the cortex to run these models on: by default, their own."""
    own = [pair for model in models for pair in _fitted_on(model, array or 0, cortex)]
    arrays = sorted({number for number, _ in own})
    kinds = sorted({kind for _, kind in own})
    if array is None and len(arrays) > 1:
        raise InputError(f"the fits were on the arrays {arrays}; choose one with --array")
    if cortex is None and len(kinds) > 1:
        raise InputError(
            f"the fits were on a {' and a '.join(kinds)} cortex; choose one with --cortex"
        )
    chosen = (
        next(iter(arrays), 0) if array is None else array,
        cortex or next(iter(kinds), TYPICAL),
    )
    if own and chosen not in own:
        log.warning("the model was fitted on another array", array=arrays[0], cortex=kinds[0])
    return chosen


def _fitted_on(model: Model, array: int, cortex: str | None) -> list[tuple[int, str]]:
    """List the array and the cortex of each training day. `array` stands in for an unknown one."""
    days: list[dict[str, Any]] = model.meta.training
    simulated = [day for day in days if day.get("simulated")]
    if simulated and all("array" in day or "cortex" in day for day in simulated):
        return [(day.get("array", array), day.get("cortex", IDEAL)) for day in simulated]
    # An export, an emulated device or plain arrays do not say where they came from.
    for kind in [cortex] if cortex else [TYPICAL, IDEAL]:
        if days and _rate_correlation(model, array, kind) >= MIN_RATE_CORRELATION:
            return [(array, kind)]
    if days and not simulated:
        raise InputError(
            "the model was fitted on a real array, which the simulated subject cannot steer; "
            "score it with `evaluate`, or fit one on a session from `simulate`"
        )
    return [(array, IDEAL)] if days else []


def _rate_correlation(model: Model, array: int, cortex: str) -> float:
    """Correlate the channels' mean rates in training with those of a simulated array."""
    trained = model.arrays["mean_counts"][: model.counted]
    if len(trained) < MIN_CHANNELS_COMPARED or not trained.std():
        return 0.0
    reaches = SimulatedReaching(len(trained), SAMPLE_S, array, cortex=cortex)
    rates = bin_recording(reaches, 100 * MS).counts.mean(axis=0)
    return float(np.corrcoef(trained, rates)[0, 1])
