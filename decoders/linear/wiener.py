"""The Wiener filter of Kao et al. (2015), and the ridge regression over a history that fits it."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_DIMS, MS
from spikeloop.core.native import Floats, Ints
from spikeloop.core.progress import Progress
from ..base import Arrays, Decoder, Options
from ..data import Binned, finite_rows, float_chunks
from .steps import history_program

_MIN_TAP_MS = 15  # the paper's bin; finer bins share a tap
_MAX_REGRESSORS = 4096  # more channels get fewer, wider taps
_ROWS_AT_ONCE = 2048
_RUNS_AT_ONCE = 64
_RIDGES = np.array(
    [1e-7, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0]
)  # the penalties that cross-validation tries


def fit_readout(
    inputs: NDArray[Any],
    data: Binned,
    history_ms: float,
    ridge: float | None,
    progress: Progress,
    min_variance: float = 0.0,
    targets: Floats | None = None,
) -> Arrays:
    """Fit the readout arrays of `steps.py`, from inputs of bins × n to the kinematics of `data`.

    `ridge` is relative to the mean variance of the regressors. If it is None, position and
    velocity each get the one that does best on the last fifth of `data`. An input that varies less
    than `min_variance` is penalised for the shortfall, or it would get a huge weight. `targets`
    are the kinematics with further columns, which get the velocity's penalty.
    """
    taps, width = _taps(history_ms, data.bin_ns, inputs.shape[1])
    widths = np.full(taps, width)
    targets = data.kinematics() if targets is None else targets
    usable = finite_rows(targets)
    age = data.bins_since_break()
    if not data.is_cut_into_trials(taps * width):
        usable &= age >= taps * width - 1
    rows = np.flatnonzero(usable)[::width]  # closer rows would nearly repeat each other
    if len(rows) < 20:
        raise InputError(
            f"too few bins have kinematics for {history_ms:g} ms of history; lower --history-ms, "
            "or give more data"
        )
    input_mean = inputs.mean(axis=0)
    target_mean = targets[rows].mean(axis=0)
    parts = []
    done = 0
    for part in np.split(rows, [len(rows) * 4 // 5]):
        moments = _Moments.empty(taps * inputs.shape[1], targets.shape[1])
        runs = _runs(part, width, age)
        for first in range(0, len(runs), _RUNS_AT_ONCE):
            batch = runs[first : first + _RUNS_AT_ONCE]
            means = (_tap_means(inputs, input_mean, run, age, taps, width) for run in batch)
            moments.add(means, [targets[run] - target_mean for run in batch])
            done += sum(map(len, batch))
            progress("regression", done, len(rows))
        moments.complete(inputs.shape[1])
        moments.floor_variances(np.repeat(min_variance / widths, inputs.shape[1]) * len(part))
        parts.append(moments)
    ridges = np.full(len(target_mean), ridge or 0.0)
    if ridge is None:
        dims = data.velocity().shape[1]
        ridges[:dims], ridges[dims:] = _best_ridges(parts, dims, progress)
    whole = _Moments(*(early + late for early, late in zip(*parts, strict=True)))
    solution = np.empty_like(whole.xy)
    for value in np.unique(ridges):
        solution[:, ridges == value] = whole.solve(value)[:, ridges == value]
    weights = solution[:-1].reshape(len(widths), inputs.shape[1], -1).transpose(0, 2, 1)
    return {
        "weights": weights,
        "bias": -weights @ input_mean,  # centred, so an empty history reads as the mean
        "offset": target_mean + solution[-1],
        "lag_tap": np.repeat(np.arange(len(widths), dtype=np.float64), widths),
        "lag_weight": np.repeat(1 / widths, widths),
    }


def read_out(arrays: Arrays, data: Binned) -> Floats:
    """Compute the step's outputs offline, bins × outputs, starting afresh after each break."""
    age = data.bins_since_break()
    outputs = np.tile(arrays["offset"], (len(data), 1))
    for tap, (weights, bias) in enumerate(zip(arrays["weights"], arrays["bias"], strict=True)):
        projected = np.vstack([chunk @ weights.T for _, chunk in float_chunks(data.counts)]) + bias
        for lag in np.flatnonzero(arrays["lag_tap"] == tap):
            rows = np.flatnonzero(age >= lag)
            outputs[rows] += arrays["lag_weight"][lag] * projected[rows - lag]
    return outputs


def _taps(history_ms: float, bin_ns: int, inputs: int) -> tuple[int, int]:
    """Choose the number of taps, and the bins in each."""
    lags = max(1, round(history_ms * MS / bin_ns))
    max_taps = max(_MAX_REGRESSORS // inputs, 1)
    width = min(max(round(_MIN_TAP_MS * MS / bin_ns), -(-lags // max_taps)), lags)
    return min(round(lags / width), max_taps), width


def _runs(rows: Ints, width: int, age: Ints) -> list[Ints]:
    """Unbroken stretches of rows that are one tap apart."""
    breaks = (np.diff(rows) != width) | (np.diff(age[rows]) != width)
    breaks |= np.arange(1, len(rows)) % _ROWS_AT_ONCE == 0
    return np.split(rows, np.flatnonzero(breaks) + 1)


def _tap_means(
    inputs: NDArray[Any], mean: Floats, run: Ints, age: Ints, taps: int, width: int
) -> Floats:
    """The mean centred input of each tap, from the first row's oldest to the last row's newest.

    Bins before a break count as the mean, as they do for a step that starts afresh.
    """
    missing = max(taps * width - 1 - age[run[0]], 0)
    spanned = inputs[run[0] + 1 - taps * width + missing : run[-1] + 1]
    if missing:
        spanned = np.vstack([np.broadcast_to(mean, (missing, len(mean))), spanned])
    return np.asarray(spanned.reshape(-1, width, len(mean)).mean(axis=1) - mean)


class _Moments(NamedTuple):
    """XᵀX and XᵀY, where the last column of X is the unpenalised constant."""

    xx: Floats
    xy: Floats

    @staticmethod
    def empty(regressors: int, outputs: int) -> "_Moments":
        return _Moments(np.zeros((regressors + 1,) * 2), np.zeros((regressors + 1, outputs)))

    def add(self, means: Iterable[Floats], targets: Sequence[Floats]) -> None:
        """Accumulate runs of rows. Call `complete` after the last.

        Each tap is the one before, a row later. So only the newest tap is multiplied out, and
        every other block of XᵀX is the one up its diagonal, but for a row at each end of a run.
        """
        gained = []
        lost = []
        for mean, y in zip(means, targets, strict=True):
            n = mean.shape[1]
            older = len(mean) - len(y)
            for tap in range(older + 1):
                x = mean[older - tap :][: len(y)]
                columns = slice(tap * n, (tap + 1) * n)
                self.xx[:n, columns] += mean[older:].T @ x
                self.xx[columns, -1] += x.sum(axis=0)
                self.xy[columns] += x.T @ y
            self.xx[-1, -1] += len(y)
            self.xy[-1] += y.sum(axis=0)
            gained.append(mean[:older][::-1].flatten())
            lost.append(mean[len(y) :][::-1].flatten())
        ends = np.array(gained + lost)
        self.xx[n:-1, n:-1] += (ends.T * np.repeat([1, -1], len(gained))) @ ends

    def complete(self, n: int) -> None:
        """Fill in the blocks of XᵀX that `add` left out, for `n` inputs to a tap."""
        xx = self.xx
        xx[n:-1, :n] = xx[:n, n:-1].T
        xx[-1, :-1] = xx[:-1, -1]
        for first in range(n, len(xx) - 1, n):
            xx[first : first + n, n:-1] += xx[first - n : first, : -1 - n]

    def floor_variances(self, floors: Floats) -> None:
        slopes = np.arange(len(floors))
        self.xx[slopes, slopes] = np.maximum(self.xx[slopes, slopes], floors)

    def solve(self, ridge: float) -> Floats:
        from scipy.linalg import cho_factor, cho_solve  # the daemon has no use for SciPy

        penalised = self.xx.copy()
        slopes = np.arange(len(self.xx) - 1)
        scale = self.xx[slopes, slopes].mean() or 1.0
        penalised[slopes, slopes] += max(ridge, 1e-10) * scale
        return np.asarray(cho_solve(cho_factor(penalised.T, overwrite_a=True), self.xy))


def _best_ridges(parts: list[_Moments], dims: int, progress: Progress) -> Floats:
    """Choose the position's penalty and the velocity's, by their error on the late part."""
    early, late = parts
    errors = []
    for done, ridge in enumerate(_RIDGES, 1):
        solution = early.solve(ridge)
        errors.append((solution * (late.xx @ solution - 2 * late.xy)).sum(axis=0))
        progress("choosing the penalty", done, len(_RIDGES))
    # Dimensions choose together: a short last fifth may hold little movement along one of them.
    by_kind = np.array(errors)[:, : 2 * dims].reshape(len(_RIDGES), 2, dims)
    return np.asarray(_RIDGES[by_kind.sum(axis=2).argmin(axis=0)])


class WienerOptions(Options):
    history_ms: float = Field(default=250, ge=0, le=2000, description="How far back it looks.")
    ridge: float | None = Field(
        default=None,
        ge=0,
        description="Penalty, relative to the counts' variance. Cross-validated if not given.",
    )


def fit(data: Binned, options: WienerOptions, progress: Progress) -> Arrays:
    """Fit kinematics(t) = Σⱼ Lⱼ counts(t - j) + b by ridge regression. Lⱼ is 2·dims × channels."""
    data.informative_channels()  # refuses a recording in which nothing fires
    return fit_readout(
        data.counts, data, options.history_ms, options.ridge, progress, data.noise_floor
    )


DECODER = Decoder(
    summary="Wiener filter over the recent counts.",
    paper_bin_ms=15,
    options=WienerOptions,
    fit=fit,
    build=history_program,
    most_dims=MAX_DIMS,
)
