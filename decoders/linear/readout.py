"""Fitting the linear readout over a history of inputs, by ridge regression."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.core.native import Floats, Ints
from spikeloop.core.progress import Progress
from ..base import Arrays
from ..data import Binned, known_rows

_FINEST_TAP_MS = 15  # the paper's bin; finer bins share a tap
_MOST_REGRESSORS = 4096  # more channels get fewer, wider taps
_ROWS_AT_ONCE = 1024
_RIDGES = np.array([1e-7, 1e-4, 1e-3, 1e-2, 0.1, 1.0, 10.0])


def fit_readout(
    inputs: NDArray[Any],
    data: Binned,
    history_ms: float,
    ridge: float | None,
    progress: Progress,
    least_variance: float = 0.0,
) -> Arrays:
    """The readout arrays of `steps.py`, from inputs of bins × n to the kinematics of `data`.

    `ridge` is relative to the mean variance of the regressors. If it is None, position and
    velocity each get the one that does best on the last fifth of `data`. An input that varies less
    than `least_variance` is penalised for the shortfall, or it would get a huge weight.
    """
    edges = _tap_edges(history_ms, data.bin_ns, inputs.shape[1])
    widths, targets = np.diff(edges), data.kinematics()
    usable = known_rows(targets) & (data.bins_since_break() >= edges[-1] - 1)
    rows = np.flatnonzero(usable)[:: widths.min()]  # closer rows would nearly repeat each other
    if len(rows) < 20:
        raise InputError(
            f"too few unbroken stretches are {history_ms:g} ms long; lower --history-ms, give "
            "more data, or import with --continuous if the trials follow without gaps"
        )
    input_mean, target_mean = inputs.mean(axis=0), targets[rows].mean(axis=0)
    parts, done = [], 0
    for part in np.split(rows, [len(rows) * 4 // 5]):
        moments = _Moments.empty(len(widths) * inputs.shape[1], targets.shape[1])
        for batch in _batches(part, _ROWS_AT_ONCE * widths.min()):
            moments.add(_tap_means(inputs, input_mean, batch, edges), targets[batch] - target_mean)
            progress("regression", done := done + len(batch), len(rows))
        moments.raise_variances(np.repeat(least_variance / widths, inputs.shape[1]) * len(part))
        parts.append(moments)
    ridges = _best_ridges(parts, progress) if ridge is None else np.full(len(target_mean), ridge)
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


def _tap_edges(history_ms: float, bin_ns: int, inputs: int) -> Ints:
    lags = max(1, round(history_ms * MS / bin_ns))
    taps = min(lags, round(lags * bin_ns / MS / _FINEST_TAP_MS), _MOST_REGRESSORS // inputs)
    return np.linspace(0, lags, max(taps, 1) + 1).round().astype(np.int64)


def _batches(rows: Ints, span: int) -> list[Ints]:
    return np.split(rows, np.flatnonzero(np.diff(rows // span)) + 1)


def _tap_means(inputs: NDArray[Any], mean: Floats, rows: Ints, edges: Ints) -> Floats:
    """For each row, the mean centred input over each tap's lags, and then a one."""
    first, width = rows[0] - edges[-1] + 1, inputs.shape[1]
    sums = np.zeros((rows[-1] - first + 2, width))
    np.cumsum(inputs[first : rows[-1] + 1] - mean, axis=0, out=sums[1:])
    design = np.ones((len(rows), (len(edges) - 1) * width + 1))
    for tap in range(len(edges) - 1):
        window = sums[rows - first + 1 - edges[tap]] - sums[rows - first + 1 - edges[tap + 1]]
        design[:, tap * width : (tap + 1) * width] = window / (edges[tap + 1] - edges[tap])
    return design


class _Moments(NamedTuple):
    """XᵀX and XᵀY, where the last column of X is the unpenalised constant."""

    xx: Floats
    xy: Floats

    @staticmethod
    def empty(regressors: int, outputs: int) -> "_Moments":
        return _Moments(np.zeros((regressors + 1,) * 2), np.zeros((regressors + 1, outputs)))

    def add(self, x: Floats, y: Floats) -> None:
        self.xx[:] += x.T @ x
        self.xy[:] += x.T @ y

    def raise_variances(self, least: Floats) -> None:
        slopes = np.arange(len(least))
        self.xx[slopes, slopes] = np.maximum(self.xx[slopes, slopes], least)

    def solve(self, ridge: float) -> Floats:
        from scipy.linalg import cho_factor, cho_solve  # the daemon has no use for SciPy

        penalised, slopes = self.xx.copy(), np.arange(len(self.xx) - 1)
        scale = self.xx[slopes, slopes].mean() or 1.0
        penalised[slopes, slopes] += max(ridge, 1e-10) * scale
        return np.asarray(cho_solve(cho_factor(penalised.T, overwrite_a=True), self.xy))


def _best_ridges(parts: list[_Moments], progress: Progress) -> Floats:
    (early, late), errors = parts, []
    for done, ridge in enumerate(_RIDGES, 1):
        solution = early.solve(ridge)
        errors.append((solution * (late.xx @ solution - 2 * late.xy)).sum(axis=0))
        progress("choosing the penalty", done, len(_RIDGES))
    # Dimensions choose together: a short last fifth may hold little movement along one of them.
    by_kind = np.reshape(errors, (len(_RIDGES), 2, -1))
    return np.repeat(_RIDGES[by_kind.sum(axis=2).argmin(axis=0)], by_kind.shape[2])
