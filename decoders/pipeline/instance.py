"""One run of a model: its memory, and the parameters of the stages before its decoder.

Those are the guard, any adjustment, and the input stage. The guard's limits come from the model's
channel statistics. The input stage subtracts each channel's slow departure from its training rate,
and then estimates each masked channel from the rest.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from pydantic import Field
from threadpoolctl import threadpool_limits

from spikeloop.core.errors import describe
from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.log import log
from spikeloop.core.native import Floats, Ints, Record, pack, unpack
from spikeloop.core.options import Table
from spikeloop.protocol.status import ModelStatus
from ..base import Arrays
from . import guard
from .adjustment import Adjustment
from .guard import MASKED, OK
from .kernels import POWER_CEILING, run_step
from .model import Model
from .program import OUT_SIZE, Program

# A bin is an artefact beyond twice the training data's 99.9th percentile, plus a few counts.
_ARTEFACT_HEADROOM = 2.0
_ARTEFACT_MARGIN = 10.0
_RATE_HEADROOM = 1.5  # a channel may sustain this many times the rate of its busiest second,
_RATE_MARGIN_HZ = 50.0  # plus this
_BURST_SHARE = 0.2  # a burst may exceed that by this share of the busiest second's crossings,
_BURST_MARGIN = 8.0  # plus this many
_BIN_SIGMAS = 4.0  # in any one bin, it may exceed that rate by this many standard deviations
# Real channels pause far longer than Poisson ones. Each is expected only at the rate that would
# miss this many crossings in its longest silence, which is known to half a second.
_MISSED_IN_LONGEST = 8.0
_POWER_BURST = 0.4 * POWER_CEILING  # scaled power may exceed its allowed level by this much,
_POWER_BURST_BINS = 3  # for this many bins,
_POWER_BURST_S = 0.05  # or for this long if that is more
_MIN_SHIFT = 1.5  # the factor by which all rates must move to count as a changed threshold


def max_total(model: Model) -> float:
    """The total count over all channels above which a bin is an artefact."""
    return float(_ARTEFACT_HEADROOM * model.arrays["peak_total"][0] + _ARTEFACT_MARGIN)


def max_rate_hz(peak_hz: Floats | float) -> Floats | float:
    """The rate that a channel may keep up, from that of its busiest second; value by value."""
    return _RATE_HEADROOM * peak_hz + _RATE_MARGIN_HZ


def min_expected_rate_hz(arrays: Arrays, bin_s: float) -> Floats:
    """For each channel, the rate at which its silence counts against it."""
    longest_s = np.maximum(arrays["longest_silence_s"] - 0.5, 0.5)
    return np.asarray(np.minimum(arrays["mean_counts"] / bin_s, _MISSED_IN_LONGEST / longest_s))


def guard_params(
    model: Model, hidden: Sequence[int], adjustment: Adjustment | None = None
) -> Floats:
    """Pack the parameters of `guard_inputs`, without BLAS, whose rounding could differ in replay.

    `hidden` lists the inputs to ignore.
    """
    trained = model.arrays["mean_counts"]
    model = model.with_adjusted_statistics(adjustment)
    arrays = model.arrays
    bin_s = model.bin_s
    mean = arrays["mean_counts"]
    peak_hz = arrays["peak_rate_hz"]
    loadings = arrays["channel_factors"]
    noise = arrays["channel_noise"]
    used = np.ones(len(mean))
    used[list(hidden)] = 0
    min_hz = min_expected_rate_hz(arrays, bin_s)
    std = np.sqrt((loadings.sum(axis=0) ** 2).sum() + noise.sum())  # of the total, over 100 ms
    shift = max(_MIN_SHIFT, 1 + 3 * std / max(mean.sum(), 1e-9))
    # Channels that come back, after adaptation has given them up, are no artefact.
    busy = max(mean.sum(), trained.sum()) + 5 * std
    totals = 1.5 * busy, max_total(model), _ARTEFACT_HEADROOM * busy
    limits = [bin_s, *totals, 1 / shift, shift, model.follows_baseline]
    allowed = max_rate_hz(peak_hz) * bin_s
    burst = _BURST_SHARE * peak_hz + _BURST_MARGIN
    max_count = allowed + _BIN_SIGMAS * (np.sqrt(allowed) + 1)
    # Power has long tails, but also a ceiling.
    max_count[model.counted :] = np.inf
    burst[model.counted :] = _POWER_BURST * max(_POWER_BURST_BINS, _POWER_BURST_S / bin_s)
    return pack([used, mean, allowed, burst, max_count, min_hz, loadings, noise, limits])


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
    """Pack the parameters of `adjust_inputs`. A hidden channel counts as being at its mean."""
    channel_mask = np.ones(model.meta.channels)
    channel_mask[list(hidden)] = 0
    to_shared = np.vstack([adjustment.to_factors, adjustment.readout])
    zeros = 0 * to_shared[:, 0]
    direct = [channel_mask, adjustment.mean, adjustment.sources, adjustment.weights]
    shared = [to_shared, adjustment.from_factors.T, model.arrays["mean_counts"]]
    velocity = [adjustment.bias, adjustment.mixing]
    scratch = [channel_mask, zeros]  # only their sizes matter
    return pack([*direct, *shared, *velocity, zeros, *scratch])


def input_params(
    model: Model, masked: Sequence[int], settings: ChannelSettings, blanks: bool = False
) -> tuple[Floats | None, Program | None]:
    """Make the parameters of `prepare_inputs`, and a program with new gains. None if not needed.

    `blanks` replaces a swamped bin by the usual counts. The guard does that better, but sessions up
    to release 0.2.0 need it to replay.
    """
    tracked = settings.baseline_s and model.follows_baseline
    if not (masked or tracked or blanks):
        return None, None
    status = np.full(model.meta.channels, OK)
    status[list(masked)] = MASKED
    noise = model.arrays["channel_noise"]
    loadings = model.arrays["channel_factors"]
    # On one thread, BLAS rounds the same way in a replay.
    with threadpool_limits(1), np.errstate(all="ignore"):
        refitted = _refit_if_possible(model, np.array(masked, np.int64))
        if refitted or not masked:  # nothing needs an estimate
            loadings = loadings[:, :0]
        weighted = loadings.T * (status == OK) / noise
        cholesky = np.linalg.cholesky(np.eye(len(weighted)) + weighted @ loadings)
    limits = [
        max_total(model) if blanks else np.inf,
        -np.expm1(-model.bin_s / settings.baseline_s) if tracked else 0.0,
    ]
    return pack([status, model.arrays["mean_counts"], loadings, noise, cholesky, limits]), refitted


def refit(model: Model, hidden: Ints) -> Program | None:
    """Build the program from the decoder's `without`, if it gives one. It may raise anything."""
    without = model.decoder.without
    arrays = without(dict(model.arrays), hidden.copy()) if without else None
    if not arrays or not all(np.isfinite(array).all() for array in arrays.values()):
        return None
    program = model.build(arrays)
    whole = model.program()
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


class DecoderInstance:
    """One run of a model, warm and ready. `number` tells runs of the same model apart."""

    def __init__(self, model: Model, number: int = 0) -> None:
        self.model = model
        self.number = number
        self.program = model.program()
        counts = np.array(model.arrays["mean_counts"])
        run_step(self.program.addresses, counts, np.zeros(MAX_DIMS), np.zeros(OUT_SIZE))
        self.program.reset()
        self._click = model.click_params()
        self._input_memory = input_memory(model)
        self.guard_memory = pack(guard.first_memory(*model.arrays["channel_factors"].shape))
        # All of its state.
        self.memories = self.program.memory, self._input_memory, self.guard_memory
        self._prepared: tuple[Floats | None, Program | None, Floats | None, Floats | None]
        self._prepared_for: object = None

    def write(
        self,
        slot: Record,
        hidden: tuple[int, ...],
        settings: ChannelSettings,
        adjustment: Adjustment | None = None,
    ) -> object:
        """Point a SLOT record at this run, less the hidden channels. Returns what it points to.

        `adjustment` takes the place of the model's own.
        """
        model = self.model
        adjustment = adjustment or self.model.adjustment
        hidden = model.inputs_of(hidden)
        features = model.feature_params
        blanks = bool(slot["stage"]["legacy"]) and settings.remove_bad
        if self._prepared_for != (hidden, settings, adjustment, blanks):
            guarded = settings.guard and model.meta.knows_channels
            limits = guard_params(model, hidden, adjustment) if guarded else None
            adjusting = adjustment_params(model, adjustment, hidden) if adjustment else None
            masked = hidden  # in the model's order of channels
            if adjustment:
                masked = tuple(np.flatnonzero(np.isin(adjustment.permutation, hidden)).tolist())
            inputs, refitted = input_params(model, masked, settings, blanks)
            self._prepared = inputs, refitted, limits, adjusting
            self._prepared_for = (hidden, settings, adjustment, blanks)
        inputs, refitted, limits, adjusting = self._prepared
        slot["stage"]["correction"] = 0.0
        slot["features"] = 0 if features is None else features.ctypes.data
        slot["click"] = 0 if self._click is None else self._click.ctypes.data
        memory = self._input_memory.ctypes.data
        for name, params in (("adjustment", adjusting), ("inputs", inputs)):
            slot[name] = 0 if params is None else (params.ctypes.data, memory)
        # New gains take over the old memory, so the decoder's state carries on.
        slot["program"] = (*(refitted or self.program).addresses[:2], self.program.addresses[2])
        slot["guard"] = 0 if limits is None else (limits.ctypes.data, self.guard_memory.ctypes.data)
        slot["first_memory"] = self.program.first_memory.ctypes.data, len(self.program.memory)
        return self._prepared

    @property
    def latents(self) -> Floats:
        """A view of the step's latent state. It is empty if the decoder has none."""
        place = self.model.decoder.latents_at
        return np.zeros(0) if place is None else unpack(self.program.memory)[place]

    def channels_with(self, *statuses: int) -> NDArray[np.bool_]:
        """Flag the inputs to which the guard last gave any of these. The loop may be writing."""
        return np.isin(unpack(self.guard_memory)[guard.STATUS], statuses)

    def rate_shift(self) -> float | None:
        """The ratio of all rates to those expected, if the guard takes it for a new threshold."""
        summary = unpack(self.guard_memory)[guard.SUMMARY]
        return 1 + float(summary[guard.RATIO_LESS_1]) if summary[guard.SHIFTED] else None

    def describe(self) -> ModelStatus:
        meta = self.model.meta
        return {
            "id": self.model.id,
            "decoder": meta.decoder,
            "dims": meta.dims,
            "units": meta.units,
            "peak_speed": meta.peak_speed,
            "features": meta.features,
            "dim_names": self.model.dim_names,
            "click": meta.click is not None,
            "values": meta.values,
            "fitted_on": meta.fitted_on,
        }
