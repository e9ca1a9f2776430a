"""What a decoder is shown in place of the raw counts, when channels are not as in training.

Each channel's slow departure from its training rate is subtracted, and then each masked channel is
estimated from the rest.
"""

from collections.abc import Sequence

import numpy as np
from pydantic import Field
from threadpoolctl import threadpool_limits

from spikeloop.core.errors import describe
from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.log import log
from spikeloop.core.native import Floats, Ints, pack, unpack
from spikeloop.core.tables import Table
from ..base import Arrays
from .adjustment import Adjustment
from .guard_limits import most_total
from .model import Model
from .program import Program


class ChannelSettings(Table):
    guard: bool = True
    """Keep implausible input from the decoder."""
    remove_bad: bool = True
    """Take out channels that look dead, noisy or bursting. They are reported either way."""
    baseline_s: float = Field(default=0.0, ge=0, le=86_400)
    """The time constant with which each channel's departure from its training rate is tracked and
    subtracted. 0 is off."""


def input_memory(model: Model) -> Floats:
    channels, factors = model.arrays["channel_factors"].shape
    return pack([np.zeros(channels), np.zeros(factors), np.zeros(channels), np.zeros(MAX_DIMS)])


def adjustment_params(model: Model, adjustment: Adjustment, hidden: Sequence[int] = ()) -> Floats:
    """For `adjust_inputs`. A hidden channel counts as being at its mean."""
    heard, a = np.ones(model.meta.channels), adjustment
    heard[list(hidden)] = 0
    to_shared = np.vstack([a.to_factors, a.readout])
    maps, zeros = (a.mean, a.sources, a.weights, to_shared, a.from_factors.T), 0 * to_shared[:, 0]
    return pack([heard, *maps, model.arrays["mean_counts"], a.bias, a.mixing, zeros, heard, zeros])


def input_params(
    model: Model, masked: Sequence[int], settings: ChannelSettings, blanks: bool = False
) -> tuple[Floats | None, Program | None]:
    """The parameters of `prepare_inputs`, and a program with new gains. None where not needed.

    `blanks` replaces a swamped bin by the usual counts. The guard does that better, but sessions up
    to release 0.2.0 need it to replay.
    """
    tracked = settings.baseline_s and model.follows_baseline
    if not (masked or tracked or blanks):
        return None, None
    hidden, mean = np.array(masked, np.int64), model.arrays["mean_counts"]
    used = np.ones(model.meta.channels)
    used[hidden] = 0
    # On one thread, BLAS rounds the same way in a replay.
    with threadpool_limits(1), np.errstate(all="ignore"):
        refitted = _refit_if_possible(model, hidden)
        to_factors, from_factors = _regress_on_the_rest(model.arrays, used)
        factor_bias = -to_factors @ mean
    if refitted or not masked:  # nothing needs an estimate
        to_factors, from_factors = to_factors[:0], from_factors[:, :0]
    limits = [
        most_total(model) if blanks else np.inf,
        -np.expm1(-model.bin_s / settings.baseline_s) if tracked else 0.0,
    ]
    params = pack([hidden, used, mean, to_factors, factor_bias, from_factors, mean[hidden], limits])
    return params, refitted


def refit(model: Model, hidden: Ints) -> Program | None:
    """The program from the decoder's `without`, if it gives one. It may raise anything."""
    without = model.decoder.without
    arrays = without(dict(model.arrays), hidden.copy()) if without else None
    if not arrays or not all(np.isfinite(array).all() for array in arrays.values()):
        return None
    program, whole = model.build(arrays), model.program()
    sizes = [[len(array) for array in unpack(each.memory)] for each in (program, whole)]
    if sizes[0] != sizes[1] or program.addresses[0] != whole.addresses[0]:
        raise ValueError("its arrays need another memory or step")  # it would write out of bounds
    return program


def _refit_if_possible(model: Model, hidden: Ints) -> Program | None:
    try:
        return refit(model, hidden) if len(hidden) else None
    except np.linalg.LinAlgError:
        return None
    except (Exception, SystemExit) as error:
        log.error(
            "the decoder's `without` failed, so hidden channels are estimated; mend its package",
            decoder=model.meta.decoder,
            cause=describe(error),
        )
        return None


def _regress_on_the_rest(arrays: Arrays, used: Floats) -> tuple[Floats, Floats]:
    """The factors' posterior mean given the channels in use, and the masked channels' loadings.

    The factors describe 100 ms means. The map is linear, so applied bin by bin it gives the same
    mean over any 100 ms, with no lag.
    """
    factors = arrays["channel_factors"]
    weighted = factors.T * used / arrays["channel_noise"]
    precision = np.eye(len(weighted)) + weighted @ factors
    return np.linalg.solve(precision, weighted), factors[used == 0]
