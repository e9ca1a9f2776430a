"""How the channels behaved in training. Every model keeps this, to tell and replace a bad one."""

import numpy as np

from spikeloop.core.limits import MAX_COUNT
from spikeloop.core.native import Floats
from ..base import Arrays, expect_shapes
from ..data import Binned

_FACTORS = 16
FACTOR_WINDOW_S = 0.1
_MAX_WINDOWS = 6000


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
