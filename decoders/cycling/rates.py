"""Firing rates for fitting. They are smooth, so they are computed only every 10 ms or so."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # its parts load when first used, which running a model never does
from numpy.typing import NDArray

from spikeloop.core.native import Floats, Ints
from ..data import Binned
from .options import SharedOptions, in_bins

_SAMPLE_MS = 10
_CHANNELS_AT_ONCE = 8
_RANGE_QUANTILES = (0.001, 0.999)  # not the extremes, which one artefact would set


def beta_kernel(options: SharedOptions, bin_s: float) -> Floats:
    """The weight of each past bin, newest first, that turns counts into crossings per second.

    It is a beta density stretched over `kernel_ms` (Schroeder, Perkins et al.).
    """
    step = 1000 * bin_s / options.kernel_ms
    edges = np.minimum(np.arange(np.ceil(round(1 / step, 9)) + 1) * step, 1)
    shares = np.diff(scipy.special.betainc(options.kernel_alpha, options.kernel_beta, edges))
    return np.asarray(shares / bin_s)


def highpass(options: SharedOptions, bin_s: float) -> Floats:
    """A Butterworth filter for samples `bin_s` apart, as SciPy's second-order sections × 6."""
    order, cutoff_hz = options.highpass_order, options.highpass_hz
    return np.asarray(scipy.signal.butter(order, cutoff_hz, "highpass", fs=1 / bin_s, output="sos"))


def window_counts(data: Binned, used: Ints, bins: int) -> NDArray[Any]:
    """Windows × used: the counts summed over non-overlapping windows of this many bins."""
    whole: NDArray[Any] = data.counts[: len(data) // bins * bins]
    kind = np.min_scalar_type(bins * int(whole.max(initial=0)))
    return np.asarray(whole.reshape(-1, bins, data.channels).sum(axis=1, dtype=kind)[:, used])


@dataclass(frozen=True)
class Rates:
    """Centred and softly normalised, for the channels in use.

    values = (rate - mean_hz) / scale_hz, where the scale is the channel's range of rates plus
    `soft_hz` (Schroeder, Perkins et al.).
    """

    values: Floats  # samples × channels
    fast: Floats  # the same after the high-pass filter
    mean_hz: Floats  # channels, as is the next
    scale_hz: Floats
    stride: int  # bins per sample

    @staticmethod
    def of(data: Binned, used: Ints, options: SharedOptions) -> "Rates":
        """For the channels that `used` lists, with the counts smoothed by `beta_kernel`."""
        stride = max(in_bins(_SAMPLE_MS, data.bin_s), 1)
        sample_s, counts = stride * data.bin_s, window_counts(data, used, stride)
        mean, kernel = counts.mean(axis=0), beta_kernel(options, sample_s)[:, None]
        sections = highpass(options, sample_s)
        (values, fast), scale_hz = np.empty((2, *counts.shape)), np.empty_like(mean)
        for first in range(0, len(used), _CHANNELS_AT_ONCE):  # SciPy makes several copies
            some = slice(first, first + _CHANNELS_AT_ONCE)
            rates = scipy.signal.oaconvolve(counts[:, some] - mean[some], kernel, axes=0)[
                : len(counts)
            ]
            low, high = np.quantile(rates[:: 1 + len(rates) // 10_000], _RANGE_QUANTILES, axis=0)
            scale_hz[some] = high - low + options.soft_hz
            values[:, some] = rates = rates / scale_hz[some]
            fast[:, some] = scipy.signal.sosfilt(sections, rates, axis=0)
        return Rates(values, fast, mean / sample_s, scale_hz, stride)

    def samples(self, start: int, stop: int) -> Ints:
        """The indices of those that end within these bins."""
        return np.arange(start // self.stride, min(stop // self.stride, len(self.values)))

    def last_bins(self, samples: Ints) -> Ints:
        """The bin with which each of these samples ends."""
        return (samples + 1) * self.stride - 1


def solve_noise(residuals: Iterable[Floats], right: Floats, floor: float | Floats) -> Floats:
    """cov(residuals)⁻¹ · right, with the covariance shrunk toward its diagonal.

    `right` and the result are channels, or channels × n. No variance is taken to be below `floor`.
    The residuals come in pieces of samples × channels. Smoothed samples are not independent, so
    this shrinks by more than their number suggests.
    """
    samples, channels = 0, len(right)
    covariance = np.zeros((channels, channels))
    for piece in residuals:
        covariance += piece.T @ piece
        samples += len(piece)
    covariance /= samples
    variances = np.maximum(np.diag(covariance), floor)
    covariance *= 1 - min(max(10 * channels / samples, 0.02), 1)
    np.fill_diagonal(covariance, variances)
    return np.asarray(np.linalg.solve(covariance, right))
