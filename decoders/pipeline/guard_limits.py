"""What the guard takes to be plausible, from a model's record of its channels."""

from collections.abc import Sequence

import numpy as np

from spikeloop.core.native import Floats, pack
from ..base import Arrays
from .adjustment import Adjustment
from .kernels import POWER_CEILING
from .model import Model

# A bin is an artefact beyond twice the training data's 99.9th percentile, plus a few counts.
_ARTEFACT_HEADROOM, _ARTEFACT_MARGIN = 2.0, 10.0
# A channel may keep up this much more than its busiest second,
_RATE_HEADROOM, _RATE_MARGIN_HZ = 1.5, 50.0
# and exceed even that by this share of that second's crossings, plus a few.
_BURST_SHARE, _BURST_MARGIN = 0.2, 8.0
_BIN_SIGMAS = 4.0  # in any one bin, it may exceed that rate by this many standard deviations
# Real channels pause far longer than Poisson ones. Each is expected only at the rate that would
# miss this many crossings in its longest silence, which is known to half a second.
_MISSED_IN_LONGEST = 8.0
_POWER_BURST, _POWER_BURST_BINS, _POWER_BURST_S = 0.4 * POWER_CEILING, 3, 0.05
_LEAST_SHIFT = 1.5  # of all rates, to count as a changed threshold


def most_total(model: Model) -> float:
    return float(_ARTEFACT_HEADROOM * model.arrays["peak_total"][0] + _ARTEFACT_MARGIN)


def most_rate_hz(peak_hz: Floats | float) -> Floats | float:
    """The rate that a channel may keep up, from that of its busiest second; value by value."""
    return _RATE_HEADROOM * peak_hz + _RATE_MARGIN_HZ


def sure_rate_hz(arrays: Arrays, bin_s: float) -> Floats:
    """For each channel, the rate at which its silence counts against it."""
    longest_s = np.maximum(arrays["longest_silence_s"] - 0.5, 0.5)
    return np.asarray(np.minimum(arrays["mean_counts"] / bin_s, _MISSED_IN_LONGEST / longest_s))


def guard_params(
    model: Model, hidden: Sequence[int], adjustment: Adjustment | None = None
) -> Floats:
    """For `guard_inputs`. It uses no BLAS, whose rounding could differ in a replay.

    `hidden` lists the inputs to ignore. The result is one packed buffer.
    """
    trained, model = model.arrays["mean_counts"], model.on_todays_channels(adjustment)
    arrays, bin_s = model.arrays, model.bin_s
    mean, peak_hz = arrays["mean_counts"], arrays["peak_rate_hz"]
    loadings, noise = arrays["channel_factors"], arrays["channel_noise"]
    used = np.ones(len(mean))
    used[list(hidden)] = 0
    sure_hz = sure_rate_hz(arrays, bin_s)
    spread = np.sqrt((loadings.sum(axis=0) ** 2).sum() + noise.sum())  # of the total, over 100 ms
    shift = max(_LEAST_SHIFT, 1 + 3 * spread / max(mean.sum(), 1e-9))
    # Channels that come back, after adaptation has given them up, are no artefact.
    busy = max(mean.sum(), trained.sum()) + 5 * spread
    totals = 1.5 * busy, most_total(model), _ARTEFACT_HEADROOM * busy
    limits = [bin_s, *totals, 1 / shift, shift, model.decoder.follows_baseline]
    allowed, burst = most_rate_hz(peak_hz) * bin_s, _BURST_SHARE * peak_hz + _BURST_MARGIN
    most = allowed + _BIN_SIGMAS * (np.sqrt(allowed) + 1)
    # Power has long tails, but also a ceiling.
    most[model.counted :] = np.inf
    burst[model.counted :] = _POWER_BURST * max(_POWER_BURST_BINS, _POWER_BURST_S / bin_s)
    return pack([used, mean, allowed, burst, most, sure_hz, loadings, noise, limits])
