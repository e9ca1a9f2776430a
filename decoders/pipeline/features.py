"""A model's record of its inputs: how the channels behaved in training, and the scale of any power.

A decoder may take power, or any other float feature, beside its counts or in their place. Each
channel's power is z-scored on the training data and brought to the scale of counts: a mean of 25
and a standard deviation of 5, as a Poisson count has. So every decoder, the guard and adaptation
take it as they take counts. It is clipped 5 standard deviations below the mean and 10 above.
Power that is unknown counts as its mean, and power far below any in training as silence.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import kernel
from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_COUNT
from spikeloop.core.native import Floats, pack
from spikeloop.protocol.names import BOTH, CROSSINGS, POWER, Features
from ..base import Arrays, expect_shapes
from ..data import Binned
from .kernels import POWER_LEVEL, POWER_STD, gather_inputs

_FACTORS = 16  # of the channels' covariance
FACTOR_WINDOW_S = 0.1  # counts are averaged over this long before the factors are fitted
_MAX_WINDOWS = 6000  # to which the factors are fitted, evenly spaced

_SCALE_KEYS = "power_mean", "power_gain", "power_floor", "power_per_count"
_OUTLIER_SHARE = 0.001  # of the power, clipped at each end, since an artefact would make it huge
_SILENT_SHARE = 0.25  # power below this share of its minimum in training is silence
_MIN_RESIDUAL_SHARE = 0.05  # of the power's std, should the count explain all of the power
_NO_FLOOR = -1e300  # the floor of a feature that is not always positive
_REMEDIES = {
    CROSSINGS: "fit with --features power, or give an input with spikes",
    POWER: "give one made from raw voltage or with power, or fit with --features crossings",
}


def channel_statistics(data: Binned) -> Arrays:
    """Summarise the channels in training. Each array has a value per channel, unless noted.

    mean_counts          counts per bin
    peak_rate_hz         over its busiest second
    longest_silence_s    its longest run of silent seconds, plus one
    peak_total           one number: the 99.9th percentile of a bin's counts over all channels
    channel_factors      L, channels × 16, in counts per bin
    channel_noise        ψ, in their square: 100 ms means have the covariance L Lᵀ + diag(ψ)
    """
    per_second = _window_means(data, 1.0)
    totals = data.counts.sum(axis=1, dtype=np.float64)
    factors, noise = _shared_factors(data)
    return {
        "mean_counts": data.counts.mean(axis=0),
        "peak_rate_hz": per_second.max(axis=0) / data.bin_s,
        "longest_silence_s": _longest_silences(per_second) + 1.0,
        "peak_total": np.quantile(totals, [0.999]),
        "channel_factors": factors,
        "channel_noise": noise,
    }


def unknown_statistics(channels: int) -> Arrays:
    """Make stand-in statistics, by which no bin is an artefact and a masked channel reads zero."""
    return {
        **dict.fromkeys(("mean_counts", "peak_rate_hz", "longest_silence_s"), np.zeros(channels)),
        "peak_total": np.array([float(channels * MAX_COUNT)]),
        "channel_factors": np.zeros((channels, _FACTORS)),
        "channel_noise": np.ones(channels),
    }


def check_statistics(arrays: Arrays, channels: int) -> None:
    """Check the shapes of `channel_statistics`, and that ψ > 0. Raises ValueError or KeyError."""
    per_channel = ("mean_counts", "peak_rate_hz", "longest_silence_s", "channel_noise")
    expect_shapes(arrays, **dict.fromkeys(per_channel, (channels,)), peak_total=(1,))
    expect_shapes(arrays, channel_factors=(channels, _FACTORS))
    if (arrays["channel_noise"] <= 0).any():
        raise ValueError("channel_noise must be positive")


def _window_means(data: Binned, window_s: float, max_windows: int | None = None) -> Floats:
    width = min(max(1, round(window_s / data.bin_s)), len(data))
    windows = data.counts[: len(data) // width * width].reshape(-1, width, data.channels)
    stride = 1 + (len(windows) // max_windows if max_windows else 0)
    return np.asarray(windows[::stride].mean(axis=1))


def _longest_silences(per_second: Floats) -> Floats:
    longest, run = np.zeros((2, per_second.shape[1]))
    for row in per_second:
        run = np.where(row > 0, 0, run + 1)
        longest = np.maximum(longest, run)
    return np.asarray(longest)


def _shared_factors(data: Binned) -> tuple[Floats, Floats]:
    """Fit L and ψ with cov(counts) ≈ L Lᵀ + diag(ψ), by probabilistic PCA of 100 ms means.

    Finer bins are mostly Poisson noise, in which the shared part would be lost.
    """
    windows = _window_means(data, FACTOR_WINDOW_S, _MAX_WINDOWS)
    floor = data.noise_floor * data.bin_s / FACTOR_WINDOW_S
    scale = np.sqrt(np.maximum(windows.var(axis=0), floor))
    z = (windows - windows.mean(axis=0)) / scale / np.sqrt(len(windows))
    axes, variances = principal_axes(z, 2 * _FACTORS)
    kept = min(_FACTORS, len(variances), data.channels // 2)
    variances = variances[:kept]
    residual = ((z**2).sum() - variances.sum()) / (data.channels - kept)
    factors = np.zeros((data.channels, _FACTORS))
    factors[:, :kept] = axes[:, :kept] * np.sqrt(np.maximum(variances - residual, 0))
    noise = np.maximum(1 - (factors**2).sum(axis=1), 0.1)
    return factors * scale[:, None], noise * scale**2


def principal_axes(rows: Floats, count: int) -> tuple[Floats, Floats]:
    """Up to `count` leading eigenvectors of rowsᵀ · rows, as columns, and their eigenvalues.

    `rows` is samples × channels, and the axes are channels × count, largest first.
    """
    basis = np.random.default_rng(0).normal(size=(rows.shape[1], count))
    for _ in range(4):  # subspace iteration: its cost is linear in the channels
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    _, singular, rotation = np.linalg.svd(rows @ basis, full_matrices=False)
    return basis @ rotation.T, singular**2


def check_features(wanted: Features, available: Features, source: str) -> None:
    if available not in (wanted, BOTH):
        lacking = POWER if available == CROSSINGS else CROSSINGS
        raise InputError(f"{source} has no {lacking} to decode from; {_REMEDIES[lacking]}")


def default_features(available: Features) -> Features:
    return POWER if available == POWER else CROSSINGS


def fit_scale(data: Binned, less_counts: bool) -> Arrays:
    """Fit the four arrays, of a value per electrode, by which `gather_inputs` scales power.

        input = 25 + power_gain · (power - power_per_count · count - power_mean)

    Power below `power_floor` is silence. With `less_counts`, the part of the power that its
    channel's count explains is taken off; otherwise `power_per_count` is zero.
    """
    assert data.power is not None
    scale = np.zeros((len(_SCALE_KEYS), data.channels))
    for channel in range(data.channels):
        valid = data.valid & np.isfinite(data.power[:, channel])
        values, counts = (each[valid, channel].astype(float) for each in (data.power, data.counts))
        if len(values) and np.ptp(values):
            scale[:, channel] = _channel_scale(values, counts * less_counts)
    return dict(zip(_SCALE_KEYS, scale, strict=True))


def _channel_scale(values: Floats, counts: Floats) -> tuple[float, float, float, float]:
    clipped = values.clip(*np.quantile(values, [_OUTLIER_SHARE, 1 - _OUTLIER_SHARE]))
    floor = _SILENT_SHARE * clipped.min() if clipped.min() > 0 else _NO_FLOOR
    clipped = clipped if np.ptp(clipped) else values
    per_count = np.cov(counts, clipped, ddof=0)[0, 1] / counts.var() if np.ptp(counts) else 0.0
    residual = clipped - per_count * counts
    std = max(residual.std(), _MIN_RESIDUAL_SHARE * clipped.std())
    return residual.mean(), POWER_STD / std, floor, per_count


def feature_params(features: Features, arrays: Arrays, channels: int) -> Floats:
    """Pack the parameters of `gather_inputs`. ValueError or KeyError if they are invalid.

    `arrays` holds those of `fit_scale`, and `channels` is the number of electrodes.
    """
    expect_shapes(arrays, **dict.fromkeys(_SCALE_KEYS, (channels,)))
    return pack([*(arrays[name] for name in _SCALE_KEYS), [channels if features == BOTH else 0]])


def inverse_scale(scale: Arrays, counted: int) -> tuple[Floats, Floats]:
    """Each input's gain and offset back to the units in which it was recorded.

    That is gain · input + offset, for `counted` counts and then each electrode's power. `scale` is
    from `fit_scale`; what `less_counts` took off is not put back.
    """
    gain = (scale["power_gain"] > 0) / np.where(scale["power_gain"], scale["power_gain"], 1)
    offset = scale["power_mean"] - POWER_LEVEL * gain
    return np.append(np.ones(counted), gain), np.append(np.zeros(counted), offset)


def scaled_inputs(params: Floats, inputs: int, counts: NDArray[Any], power: Floats) -> Floats:
    """Make bins × inputs, in float32, from counts per bin and recorded power, bins × electrodes.

    `params` is from `feature_params`.
    """
    rows = np.empty((len(counts), inputs), np.float32)
    counts, power = (np.require(array, None, ["C", "W"]) for array in (counts, power))
    _gather_rows(params.ctypes.data, counts, power, rows)
    return rows


def as_inputs(data: Binned, features: Features, arrays: Arrays) -> Binned:
    """Replace `counts` by the inputs that a model of these features takes."""
    if data.features == features:
        return data
    assert data.power is not None
    params = feature_params(features, arrays, data.channels)
    inputs = 2 * data.channels if features == BOTH else data.channels
    counts = scaled_inputs(params, inputs, data.counts, data.power)
    return replace(data, counts=counts, features=features)


@kernel
def _gather_rows(params: int, counts: NDArray[Any], power: Floats, out: Floats) -> None:
    for row in range(len(out)):
        gather_inputs(params, counts[row], power[row], out[row])
