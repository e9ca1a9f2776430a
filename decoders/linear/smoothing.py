"""The decoders `ole` and `pc-smooth` of Kao et al. (2015): regressions on smoothed counts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from spikeloop.core.compiled import offline_kernel
from spikeloop.core.limits import MAX_DIMS, MS
from spikeloop.core.native import Floats, Ints
from spikeloop.core.progress import Progress
from ..base import Arrays, Decoder, Options
from ..data import Binned, covariance_of
from .kalman import expand_channels
from .steps import history_program
from .wiener import fit_readout

_KERNEL_SDS = 3  # the kernel's length, in standard deviations
_ROWS_AT_ONCE = 4096
_MIN_ROW_SPACING_MS = 15  # closer rows would nearly repeat each other


class SmoothingOptions(Options):
    for_control: ClassVar[Mapping[str, Any]] = {**Options.for_control, "smooth_ms": 50}

    smooth_ms: float = Field(
        default=100, ge=0, le=500, description="Standard deviation of the causal Gaussian kernel."
    )
    ridge: float | None = Field(
        default=None,
        ge=0,
        description="Penalty, relative to the inputs' variance. Cross-validated if not given.",
    )


def causal_gaussian(sd_ms: float, bin_ns: int) -> Floats:
    """Weigh each lag in bins, from zero to three standard deviations. The weights sum to one."""
    sd_bins = max(sd_ms * MS / bin_ns, 1e-3)
    weights = np.exp(-0.5 * (np.arange(int(_KERNEL_SDS * sd_bins) + 1) / sd_bins) ** 2)
    return np.asarray(weights / weights.sum())


def smooth_counts(
    data: Binned, mean: Floats, kernel: Floats, rows: Ints, axes: Floats | None = None
) -> Floats:
    """Smooth the counts less their mean, at `rows`, and project them on any `axes`.

    The result is rows × channels in counts per bin, or rows × n for `axes` of channels × n. `mean`
    is each channel's, and `kernel` weighs each lag from zero. Bins before a break count as the
    mean.
    """
    counts = np.ascontiguousarray(data.counts)
    age = data.bins_since_break()
    if axes is None:
        return _smooth(counts, mean, kernel, rows, age)
    projected = np.empty((len(rows), axes.shape[1]))
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        projected[part] = _smooth(counts, mean, kernel, rows[part], age) @ axes
    return projected


@offline_kernel
def _smooth(counts: NDArray[Any], mean: Floats, kernel: Floats, rows: Ints, age: Ints) -> Floats:
    smoothed = np.zeros((len(rows), len(mean)))
    for i, row in enumerate(rows):
        for lag in range(min(len(kernel), age[row] + 1)):
            for channel in range(len(mean)):
                smoothed[i, channel] += kernel[lag] * (counts[row - lag, channel] - mean[channel])
    return smoothed


def fit_smoothed(
    data: Binned, axes: Floats, options: SmoothingOptions, progress: Progress
) -> Arrays:
    """Fit the readout arrays of `steps.py`, on the counts projected on `axes` (channels × n)."""
    kernel = causal_gaussian(options.smooth_ms, data.bin_ns)
    mean = data.counts.mean(axis=0)
    rows = np.arange(0, len(data), max(1, _MIN_ROW_SPACING_MS * MS // data.bin_ns))
    inputs = smooth_counts(data, mean, kernel, rows, axes)
    position, velocity = np.hsplit(data.kinematics(), 2)
    labelled = replace(data, signals={"position": position, "velocity": velocity}).take(rows)
    min_variance = data.noise_floor * float(kernel @ kernel)
    readout = fit_readout(inputs, labelled, 0, options.ridge, progress, min_variance)
    weights = readout["weights"] @ axes.T
    return {
        "weights": weights,
        "bias": -weights @ mean,
        "offset": readout["offset"] + readout["bias"][0],
        "lag_tap": np.zeros(len(kernel)),
        "lag_weight": kernel,
    }


def fit_ole(data: Binned, options: SmoothingOptions, progress: Progress) -> Arrays:
    """Fit kinematics = L y + b by ridge regression: y is smoothed counts, L 2·dims × channels."""
    axes = np.eye(data.channels)[:, data.informative_channels()]
    return fit_smoothed(data, axes, options, progress)


OLE = Decoder(
    summary="Optimal linear estimator on causally smoothed counts.",
    paper_bin_ms=15,
    options=SmoothingOptions,
    fit=fit_ole,
    build=history_program,
    most_dims=MAX_DIMS,
)


class PcSmoothOptions(SmoothingOptions):
    # The largest components are mostly shared noise.
    for_control: ClassVar[Mapping[str, Any]] = {**SmoothingOptions.for_control, "components": 60}

    components: int = Field(default=20, ge=1, le=4096, description="Principal components kept.")


def fit_pc_smooth(data: Binned, options: PcSmoothOptions, progress: Progress) -> Arrays:
    """Fit kinematics = L Uᵀ y + b by ridge regression, where y is the smoothed counts.

    U is channels × components: the leading eigenvectors of the unsmoothed counts' covariance.
    """
    used = data.informative_channels()
    counts = data.counts[:, used]
    axes = np.linalg.eigh(covariance_of(counts, counts.mean(axis=0)))[1][:, -options.components :]
    return fit_smoothed(data, expand_channels(axes, used, data.channels), options, progress)


PC_SMOOTH = Decoder(
    summary="Linear readout of the counts' principal components, causally smoothed.",
    paper_bin_ms=15,
    options=PcSmoothOptions,
    fit=fit_pc_smooth,
    build=history_program,
    most_dims=MAX_DIMS,
)
