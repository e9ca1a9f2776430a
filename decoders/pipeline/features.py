"""A model's record of its inputs: how the channels behaved in training, and the scale of any power.

Giving a decoder power, or any other float feature, beside its counts or in their place.

Each channel's power is standardised on the training data and brought to the scale of counts: a
mean of 25 and a standard deviation of 5, as a Poisson count has. So every decoder, the guard and
adaptation take it as they take counts. It is cut off 5 deviations below the mean and 10 above.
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

_FACTORS = 16
FACTOR_WINDOW_S = 0.1
_MAX_WINDOWS = 6000

_SCALE = "power_mean", "power_gain", "power_floor", "power_per_count"
_OUTLIERS = 0.001  # at each end, which an artefact would make huge
_SILENT_SHARE = 0.25  # of the least in training
_MIN_REST = 0.05  # of its spread, should the power be a function of the count
_NO_FLOOR = -1e300
_REMEDIES = {
    CROSSINGS: "fit with --features power, or give an input with spikes",
    POWER: "give one made from raw voltage or with power, or fit with --features crossings",
}


def channel_statistics(data: Binned) -> Arrays:
    """Each has a value for every channel, unless it says otherwise.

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
    """Stand-ins, by which no bin is an artefact and a masked channel reads zero."""
    return {
        **dict.fromkeys(("mean_counts", "peak_rate_hz", "longest_silence_s"), np.zeros(channels)),
        "peak_total": np.array([float(channels * MAX_COUNT)]),
        "channel_factors": np.zeros((channels, _FACTORS)),
        "channel_noise": np.ones(channels),
    }


def check_statistics(arrays: Arrays, channels: int) -> None:
    """ValueError or KeyError unless they have the shapes of `channel_statistics`, and ψ > 0."""
    per_channel = ("mean_counts", "peak_rate_hz", "longest_silence_s", "channel_noise")
    expect_shapes(arrays, **dict.fromkeys(per_channel, (channels,)), peak_total=(1,))
    expect_shapes(arrays, channel_factors=(channels, _FACTORS))
    if (arrays["channel_noise"] <= 0).any():
        raise ValueError("channel_noise must be positive")


def _window_means(data: Binned, window_s: float, most: int | None = None) -> Floats:
    width = min(max(1, round(window_s / data.bin_s)), len(data))
    windows = data.counts[: len(data) // width * width].reshape(-1, width, data.channels)
    stride = 1 + (len(windows) // most if most else 0)
    return np.asarray(windows[::stride].mean(axis=1))


def _longest_silences(per_second: Floats) -> Floats:
    longest, run = np.zeros((2, per_second.shape[1]))
    for row in per_second:
        run = np.where(row > 0, 0, run + 1)
        longest = np.maximum(longest, run)
    return np.asarray(longest)


def _shared_factors(data: Binned) -> tuple[Floats, Floats]:
    """L and ψ with cov(counts) ≈ L Lᵀ + diag(ψ), by probabilistic PCA of 100 ms means.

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


def check_features(wanted: Features, held: Features, source: str) -> None:
    if held not in (wanted, BOTH):
        lacking = POWER if held == CROSSINGS else CROSSINGS
        raise InputError(f"{source} has no {lacking} to decode from; {_REMEDIES[lacking]}")


def default_features(held: Features) -> Features:
    return POWER if held == POWER else CROSSINGS


def fit_scale(data: Binned, less_counts: bool) -> Arrays:
    """Four arrays with a value for each electrode, by which `gather_inputs` scales its power.

        input = 25 + power_gain · (power - power_per_count · count - power_mean)

    Power below `power_floor` is silence. With `less_counts`, the part of the power that its
    channel's count explains is taken off; otherwise `power_per_count` is zero.
    """
    assert data.power is not None
    scale = np.zeros((len(_SCALE), data.channels))
    for channel in range(data.channels):
        known = data.valid & np.isfinite(data.power[:, channel])
        values, counts = (each[known, channel].astype(float) for each in (data.power, data.counts))
        if len(values) and np.ptp(values):
            scale[:, channel] = _channel_scale(values, counts * less_counts)
    return dict(zip(_SCALE, scale, strict=True))


def _channel_scale(values: Floats, counts: Floats) -> tuple[float, float, float, float]:
    usual = values.clip(*np.quantile(values, [_OUTLIERS, 1 - _OUTLIERS]))
    floor = _SILENT_SHARE * usual.min() if usual.min() > 0 else _NO_FLOOR
    usual = usual if np.ptp(usual) else values
    per_count = np.cov(counts, usual, ddof=0)[0, 1] / counts.var() if np.ptp(counts) else 0.0
    rest = usual - per_count * counts
    std = max(rest.std(), _MIN_REST * usual.std())
    return rest.mean(), POWER_STD / std, floor, per_count


def feature_params(features: Features, arrays: Arrays, channels: int) -> Floats:
    """For `gather_inputs`. ValueError or KeyError unless it may be given them.

    `arrays` holds those of `fit_scale`, and `channels` is the number of electrodes.
    """
    expect_shapes(arrays, **dict.fromkeys(_SCALE, (channels,)))
    return pack([*(arrays[name] for name in _SCALE), [channels * (features == BOTH)]])


def inverse_scale(scale: Arrays, counted: int) -> tuple[Floats, Floats]:
    """Each input's gain and offset back to the units in which it was recorded.

    That is gain · input + offset, for `counted` counts and then each electrode's power. `scale` is
    from `fit_scale`; what `less_counts` took off is not put back.
    """
    gain = (scale["power_gain"] > 0) / np.where(scale["power_gain"], scale["power_gain"], 1)
    offset = scale["power_mean"] - POWER_LEVEL * gain
    return np.append(np.ones(counted), gain), np.append(np.zeros(counted), offset)


def scaled_inputs(params: Floats, inputs: int, counts: NDArray[Any], power: Floats) -> Floats:
    """Bins × inputs, in float32, from counts per bin and power as recorded, bins × electrodes.

    `params` is from `feature_params`.
    """
    rows = np.empty((len(counts), inputs), np.float32)
    counts, power = (np.require(array, None, ["C", "W"]) for array in (counts, power))
    _gather_rows(params.ctypes.data, counts, power, rows)
    return rows


def as_inputs(data: Binned, features: Features, arrays: Arrays) -> Binned:
    """With what a model of these features takes as its `counts`."""
    if data.features == features:
        return data
    assert data.power is not None
    params = feature_params(features, arrays, data.channels)
    inputs = data.channels
    counts = scaled_inputs(params, inputs * (1 + (features == BOTH)), data.counts, data.power)
    return replace(data, counts=counts, features=features)


@kernel
def _gather_rows(params: int, counts: NDArray[Any], power: Floats, out: Floats) -> None:
    for row in range(len(out)):
        gather_inputs(params, counts[row], power[row], out[row])
