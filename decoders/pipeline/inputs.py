"""What a decoder is shown in place of the raw counts, when channels are not as in training.

In order: a bin swamped by an artefact is replaced by the usual counts, each channel's slow
departure from its training rate is subtracted, and each masked channel is estimated from the rest.
"""

from collections.abc import Sequence

import numpy as np
from pydantic import Field
from threadpoolctl import threadpool_limits

from spikeloop.core.native import Floats, Ints, pack
from spikeloop.core.tables import Table
from ..base import Arrays
from .model import Model
from .program import Program

# A bin is an artefact beyond twice the training data's 99.9th percentile, plus a few counts.
_ARTEFACT_HEADROOM, _ARTEFACT_MARGIN = 2.0, 10.0


class ChannelSettings(Table):
    remove_bad: bool = False
    baseline_s: float = Field(default=0.0, ge=0, le=86_400)  # time constant; 0 is no tracking


def input_memory(model: Model) -> Floats:
    channels, factors = model.arrays["channel_factors"].shape
    return pack([np.zeros(channels), np.zeros(factors), np.zeros(channels)])


def adapt(
    model: Model, masked: Sequence[int], settings: ChannelSettings
) -> tuple[Floats | None, Program | None]:
    """The parameters of `prepare_inputs`, and a program with new gains. None where not needed."""
    decoder, meta = model.decoder, model.meta
    tracked = settings.baseline_s and decoder.follows_baseline
    if not (masked or tracked or settings.remove_bad):
        return None, None
    hidden, mean = np.array(masked, np.int64), model.arrays["mean_counts"]
    used = np.ones(meta.channels)
    used[hidden] = 0
    # On one thread, BLAS rounds the same way in a replay.
    with threadpool_limits(1), np.errstate(all="ignore"):
        refitted = _refit(model, hidden)
        to_factors, from_factors = _regress_on_the_rest(model.arrays, used)
        factor_bias = -to_factors @ mean
    if refitted or not masked:  # nothing needs an estimate
        to_factors, from_factors = to_factors[:0], from_factors[:, :0]
    most_total = _ARTEFACT_HEADROOM * model.arrays["peak_total"][0] + _ARTEFACT_MARGIN
    limits = [
        most_total if settings.remove_bad else np.inf,
        -np.expm1(-model.bin_s / settings.baseline_s) if tracked else 0.0,
    ]
    params = pack([hidden, used, mean, to_factors, factor_bias, from_factors, mean[hidden], limits])
    return params, decoder.build(refitted, meta.channels, meta.dims) if refitted else None


def _refit(model: Model, hidden: Ints) -> Arrays | None:
    without = model.decoder.without
    try:
        arrays = without(model.arrays, hidden) if without and len(hidden) else None
    except (ValueError, LookupError):  # a singular matrix, or arrays that do not fit together
        return None
    return arrays if arrays and all(np.isfinite(a).all() for a in arrays.values()) else None


def _regress_on_the_rest(arrays: Arrays, used: Floats) -> tuple[Floats, Floats]:
    """The factors' posterior mean given the channels in use, and the masked channels' loadings.

    The factors describe 100 ms means. The map is linear, so applied bin by bin it gives the same
    mean over any 100 ms, with no lag.
    """
    factors = arrays["channel_factors"]
    weighted = factors.T * used / arrays["channel_noise"]
    precision = np.eye(len(weighted)) + weighted @ factors
    return np.linalg.solve(precision, weighted), factors[used == 0]
