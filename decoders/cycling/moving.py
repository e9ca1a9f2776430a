"""The moving dimension: a linear discriminant of movement from rest, and the HMM upon it."""

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.native import Ints
from ..base import Arrays
from ..data import Binned
from ..linear.steady_state import spread
from .bouts import Pedalling
from .features import as_arrays
from .gaussians import fit_gaussians
from .options import SharedOptions, in_bins
from .rates import solve_noise, window_counts

_FEWEST_WINDOWS = 10
_BELIEVED_SD = 3.0  # an observation further beyond a class counts as if it were this far
_DEAD_SHARE = 0.25  # of the fewest crossings that a window held in training


def fit_moving(data: Binned, used: Ints, pedalling: Pedalling, options: SharedOptions) -> Arrays:
    """w ∝ Σ⁻¹ (μ_moving - μ_stopped), and a Gaussian along it for each (Schroeder, Perkins et al.).

    It is fitted on the `used` channels' counts in windows of `hmm_ms`, or on their roots.
    `moving_weights` is w, of length 1 over all channels, and `moving_classes` has a row for moving
    and one for rest. The others are single numbers, with probabilities per window.
    """
    bins = max(in_bins(options.hmm_ms, data.bin_s), 1)
    counts = window_counts(data, used, bins)
    as_observed = np.sqrt if options.square_root else np.positive
    moving, stopped = (
        as_observed(counts[label[: len(counts) * bins].reshape(-1, bins).all(axis=1)], dtype=float)
        for label in (pedalling.moving, pedalling.stopped)
    )
    if min(len(moving), len(stopped)) < _FEWEST_WINDOWS:
        raise InputError(
            f"too few windows of {options.hmm_ms:g} ms are all movement, or all rest; lower "
            "--hmm-ms, or record longer bouts and rests"
        )
    difference = moving.mean(axis=0) - stopped.mean(axis=0)
    residuals = (windows - windows.mean(axis=0) for windows in (moving, stopped))
    weights = solve_noise(residuals, difference, bins * data.noise_floor)
    weights /= np.linalg.norm(weights) or 1
    high, low = moving @ weights, stopped @ weights
    periods = 1000 * bins * data.bin_s / options.transition_ms
    return {
        "moving_weights": spread(weights, used, data.channels),
        "moving_classes": fit_gaussians([high[:, None], low[:, None]]),
        **as_arrays(
            hmm_bins=bins,
            square_root=options.square_root,
            p_start=_over(periods, options.p_start),
            p_stop=_over(periods, options.p_stop),
            least_total=_DEAD_SHARE * np.quantile(counts.sum(axis=1), 0.01),
            lowest=low.mean() - _BELIEVED_SD * low.std(),
            highest=high.mean() + _BELIEVED_SD * high.std(),
        ),
    }


def _over(periods: float, probability: float) -> float:
    """A transition's probability over a longer or shorter time. Never certain."""
    return float(min(1 - (1 - probability) ** periods, 1 - 1e-12))
