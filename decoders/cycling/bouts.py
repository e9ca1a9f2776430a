"""Bouts of pedalling: finding them, their firing rates, and their average.

Bouts are found from the pedal's velocity alone. Rates are smooth, so they are computed only every
10 ms or so.

The average is on a common time base: the number of cycles pedalled so far. At constant speed this
is the paper's uniform stretch (Method A). It also serves bouts whose speed changes, and bouts of
different lengths share the cycles that they have in common.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy  # its parts load when first used, which running a model never does
from numpy.typing import NDArray

from spikeloop.core.log import log
from spikeloop.core.native import Floats, Ints
from ..data import Binned, runs
from .options import SharedOptions, in_bins

_MAX_GAP_S = 0.25  # a shorter gap in the velocity, or a shorter pause, does not end a bout
_MIN_CYCLES = 1.0  # a shorter movement is a correction, not a bout

_SAMPLE_MS = 10  # between samples of the rates
_CHANNELS_AT_ONCE = 8
_RANGE_QUANTILES = (0.001, 0.999)  # not the extremes, which one artefact would set

_POINTS_PER_CYCLE = 50
_MAX_CYCLES = 30  # the longest average
_MIN_SHARE = 1 / 3  # of the bouts must reach a point, or its average is mostly noise
_MIN_ALIGNMENT_GAIN = 2.0  # the gain in power that justifies aligning the bouts by neural phase


class Bout(NamedTuple):
    start: int
    stop: int
    sign: int  # 1 is forward

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)


class Pedalling(NamedTuple):
    """The pedal's velocity and labels for each bin, and its bouts. Unknown bins have no label."""

    velocity_hz: Floats  # cycles per second; forward is positive
    moving: NDArray[np.bool_]
    stopped: NDArray[np.bool_]
    bouts: list[Bout]

    def going(self, sign: int) -> NDArray[np.bool_]:
        """For each bin, whether it is `moving` forward (1) or backward (-1)."""
        return np.asarray(self.moving & (sign * self.velocity_hz > 0))


def find_pedalling(data: Binned, options: SharedOptions) -> Pedalling:
    velocity_hz = _pedal_velocity(data, options.units_per_cycle)
    max_gap = round(_MAX_GAP_S / data.bin_s)
    for start, stop in runs(np.isnan(velocity_hz)):
        inside = start > 0 and stop < len(data) and data.segment[start - 1] == data.segment[stop]
        if inside and stop - start <= max_gap:
            ramp = np.linspace(velocity_hz[start - 1], velocity_hz[stop], stop - start + 2)
            velocity_hz[start - 1 : stop + 1] = ramp
    speed_hz = np.abs(velocity_hz)
    bouts = [
        bout
        for sign in (1, -1)
        for bout in _bouts(sign, velocity_hz, data, options.stopped_hz, max_gap)
    ]
    moving = speed_hz > options.moving_hz
    stopped = speed_hz < options.stopped_hz
    return Pedalling(velocity_hz, moving, stopped, sorted(bouts))


def _pedal_velocity(data: Binned, units_per_cycle: float) -> Floats:
    velocity_hz = data.velocity()[:, 0] / units_per_cycle
    if "velocity" not in data.signals:
        # An angle that wraps around seems to jump by one turn within the two bins of a difference.
        jump_hz = 1 / (2 * data.bin_s)
        velocity_hz -= jump_hz * np.round(velocity_hz / jump_hz)
    return np.where(np.isfinite(velocity_hz), velocity_hz, np.nan)


def _bouts(
    sign: int, velocity_hz: Floats, data: Binned, stopped_hz: float, max_gap: int
) -> list[Bout]:
    """Find the bouts seen from end to end: a part of one would misplace its start or its stop."""
    joined: list[Bout] = []
    for start, stop in runs(sign * velocity_hz >= stopped_hz).tolist():
        if np.abs(velocity_hz[start:stop]).max() < 5 * stopped_hz:
            continue  # the sensor's noise
        if joined and start - joined[-1].stop <= max_gap:
            start = joined.pop().start
        joined.append(Bout(start, stop, sign))
    return [
        bout
        for bout in joined
        if bout.start > 0
        and bout.stop < len(data)
        and data.segment[bout.start] == data.segment[bout.stop - 1]
        and np.isfinite(velocity_hz[[bout.start - 1, bout.stop]]).all()
        and sign * velocity_hz[bout.rows].sum() * data.bin_s >= _MIN_CYCLES
    ]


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
    order = options.highpass_order
    cutoff_hz = options.highpass_hz
    return np.asarray(scipy.signal.butter(order, cutoff_hz, "highpass", fs=1 / bin_s, output="sos"))


def window_counts(data: Binned, used: Ints, bins: int) -> NDArray[Any]:
    """Windows × used: the counts summed over non-overlapping windows of this many bins."""
    whole: NDArray[Any] = data.counts[: len(data) // bins * bins]
    kind = np.min_scalar_type(bins * int(whole.max(initial=0)))
    return np.asarray(whole.reshape(-1, bins, data.channels).sum(axis=1, dtype=kind)[:, used])


@dataclass(frozen=True)
class Rates:
    """Firing rates of the channels in use, centred and softly normalised.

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
        """Compute the rates of the `used` channels, smoothing their counts by `beta_kernel`."""
        stride = max(in_bins(_SAMPLE_MS, data.bin_s), 1)
        sample_s = stride * data.bin_s
        counts = window_counts(data, used, stride)
        mean = counts.mean(axis=0)
        kernel = beta_kernel(options, sample_s)[:, None]
        sections = highpass(options, sample_s)
        values, fast = np.empty((2, *counts.shape))
        scale_hz = np.empty_like(mean)
        for first in range(0, len(used), _CHANNELS_AT_ONCE):  # SciPy makes several copies
            part = slice(first, first + _CHANNELS_AT_ONCE)
            centred = counts[:, part] - mean[part]
            rates = scipy.signal.oaconvolve(centred, kernel, axes=0)[: len(counts)]
            low, high = np.quantile(rates[:: 1 + len(rates) // 10_000], _RANGE_QUANTILES, axis=0)
            scale_hz[part] = high - low + options.soft_hz
            values[:, part] = rates = rates / scale_hz[part]
            fast[:, part] = scipy.signal.sosfilt(sections, rates, axis=0)
        return Rates(values, fast, mean / sample_s, scale_hz, stride)

    def samples(self, start: int, stop: int) -> Ints:
        """The indices of the samples that end within these bins."""
        return np.arange(start // self.stride, min(stop // self.stride, len(self.values)))

    def last_bins(self, samples: Ints) -> Ints:
        """The bin with which each of these samples ends."""
        return (samples + 1) * self.stride - 1


def solve_noise(residuals: Iterable[Floats], right: Floats, floor: float | Floats) -> Floats:
    """cov(residuals)⁻¹ · right, with the covariance shrunk toward its diagonal.

    `right` and the result are channels, or channels × n. No variance is taken to be below `floor`.
    The residuals come in chunks of samples × channels. Smoothed samples are not independent, so
    this shrinks by more than their number suggests.
    """
    samples = 0
    channels = len(right)
    covariance = np.zeros((channels, channels))
    for chunk in residuals:
        covariance += chunk.T @ chunk
        samples += len(chunk)
    covariance /= samples
    variances = np.maximum(np.diag(covariance), floor)
    covariance *= 1 - min(max(10 * channels / samples, 0.02), 1)
    np.fill_diagonal(covariance, variances)
    return np.asarray(np.linalg.solve(covariance, right))


class Aligned(NamedTuple):
    bout: Bout
    cycles: Floats  # for each of its bins; whole numbers are the same angle in every bout


class Average(NamedTuple):
    cycles: Floats  # points, ascending
    values: Floats  # points × channels

    def at(self, cycles: Floats) -> Floats:
        """Interpolate a row of `values` for each of `cycles`, which the average must cover."""
        return _interpolate(cycles, self.cycles, self.values)

    def covers(self, cycles: Floats) -> NDArray[np.bool_]:
        """For each of `cycles`, whether `at` may be asked for it."""
        return np.asarray((self.cycles[0] <= cycles) & (cycles <= self.cycles[-1]))


def align(
    bouts: Sequence[Bout], velocity_hz: Floats, angle: Floats | None, rates: Rates, data: Binned
) -> list[Aligned]:
    """Align bouts of one direction by cycles pedalled. `angle` is the pedal's in cycles, if known.

    `angle` and `velocity_hz`, in cycles per second, have a value for each bin of `data`.
    """
    first: Floats = np.zeros(len(bouts))
    if angle is not None:
        first = _offsets(np.exp([2j * np.pi * b.sign * angle[b.start] for b in bouts]))
    aligned = [
        Aligned(bout, start + np.cumsum(np.abs(velocity_hz[bout.rows])) * data.bin_s)
        for bout, start in zip(bouts, first, strict=True)
    ]
    return _align_by_phase(aligned, rates)


def average(aligned: Sequence[Aligned], rates: Rates, values: Floats) -> Average:
    """Average the bouts at 50 points a cycle. `values` has a row for each sample of `rates`."""
    grid = np.arange(-1, _MAX_CYCLES, 1 / _POINTS_PER_CYCLE)
    total = np.zeros((len(grid), values.shape[1]))
    reached = np.zeros(len(grid))
    for one in aligned:
        samples, cycles = sampled(one, rates)
        inside = (cycles[0] <= grid) & (grid <= cycles[-1])
        total[inside] += _interpolate(grid[inside], cycles, values[samples])
        reached += inside
    kept = reached >= min(_MIN_SHARE * len(aligned), reached.max())
    return Average(grid[kept], total[kept] / reached[kept, None])


def sampled(one: Aligned, rates: Rates) -> tuple[Ints, Floats]:
    """The samples of `rates` within a bout, and the cycles at each."""
    samples = rates.samples(one.bout.start, one.bout.stop)
    return samples, one.cycles[rates.last_bins(samples) - one.bout.start]


def _align_by_phase(aligned: list[Aligned], rates: Rates) -> list[Aligned]:
    """Where bouts would cancel, take each one's starting phase from its own neural rotation."""
    rotations = []
    for one in aligned:
        samples, cycles = sampled(one, rates)
        rotations.append(np.exp(-2j * np.pi * cycles) @ rates.fast[samples])
    phases = np.linalg.svd(np.array(rotations), full_matrices=False)[0][:, 0]
    turned = np.exp(-1j * np.angle(phases)) @ rotations
    if (
        np.linalg.norm(turned) ** 2
        <= _MIN_ALIGNMENT_GAIN * np.linalg.norm(np.sum(rotations, axis=0)) ** 2
    ):
        return aligned
    log.warning(
        "the bouts cancel when averaged, as they do if they start at different pedal angles, so "
        "they were aligned by their neural phase; record the angle as `position`",
        direction="forward" if aligned[0].bout.sign > 0 else "backward",
    )
    shifts = zip(aligned, _offsets(phases), strict=True)
    return [Aligned(one.bout, one.cycles + shift) for one, shift in shifts]


def _offsets(turns: NDArray[np.complex128]) -> Floats:
    """Turn phasors into cycles from their circular mean, within ±0.5. Unknown ones give 0."""
    return np.asarray(np.nan_to_num(np.angle(turns * np.conj(np.nansum(turns)))) / (2 * np.pi))


def _interpolate(at: Floats, known: Floats, values: Floats) -> Floats:
    index = np.interp(at, known, np.arange(len(known)))
    left = index.astype(np.int64)
    right = np.minimum(left + 1, len(known) - 1)
    share = (index - left)[:, None]
    return np.asarray((1 - share) * values[left] + share * values[right])
