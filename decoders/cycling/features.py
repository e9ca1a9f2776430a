"""From counts to the evidence on which both state machines act.

Rates, high-pass filter and Kalman gain are all linear, so the counts are projected first and
only the four rotating dimensions and the initial-direction ones are filtered:

    u = kernel * (projection · counts + offset)
    x = transition · x + highpass(u[:4])
    L = x(t - 1) × x(t), in each plane

The probability of moving comes from an HMM on the counts of non-overlapping windows. That, the
filter and the angular momentum L are from Schroeder, Perkins et al.

A Gaussian is one row: the mean, a whitening matrix W with Wᵀ W = Σ⁻¹, and log |W|.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import kernel, offline_kernel, simd_kernel
from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import Floats, Pointer, index_below, matrix, vector
from ..base import Arrays, expect_shapes
from ..data import Binned, float_chunks
from ..pipeline.kernels import run_step
from ..pipeline.program import OUT_SIZE, P_MOVE, STATE, VELOCITY, Program, affine

FORWARD, BACKWARD, STOPPED = range(3)  # the rows of the angular momenta; initial states have two

_JITTER = 1e-9  # of a covariance's trace, added to its diagonal so that it can be inverted
ROTATING = 4  # the forward plane, then the backward one

# Where each part of the evidence begins.
MOVING = 0  # p_move
MOMENTUM = 1  # for each plane, the cross product of the last two states
ALIGNMENT = 3  # for each plane, their dot product
ROTATION = 5  # the state
INITIAL = 9  # the initial-direction dimensions

# The machines' parameters and memory come first.
RULES, MOMENTA, INITIALS = range(3)
_PROJECTION, _OFFSET, _KERNEL, _HIGHPASS, _TRANSITION, _WEIGHTS, _CLASSES, _HMM = range(3, 11)
FURTHER = 11  # the first of a decoder's further parameters
MACHINE, HISTORY, EVIDENCE = range(3)
_PROJECTED, _RECENT, _DELAYS, _NEXT, _WINDOW, _CLOCKS, _OBSERVED = range(3, 10)

_HMM_NAMES = ("hmm_bins", "square_root", "p_start", "p_stop", "least_total", "lowest", "highest")
_BINS, _ROOT, _P_START, _P_STOP, _MIN_TOTAL, _LOWEST, _HIGHEST = range(7)
_NEWEST, _FILLED = range(2)
_MAX_LOG_RATIO = 100.0  # so that its exponential stays finite


def row_size(dims: int) -> int:
    return dims + dims * dims + 1


def gaussian(mean: Floats, covariance: Floats) -> Floats:
    """Pack a mean of dims and a covariance of dims × dims, which may be singular, as a row."""
    jitter = _JITTER * np.trace(covariance) + 1e-100
    whitener = np.linalg.inv(np.linalg.cholesky(covariance + jitter * np.eye(len(mean))))
    return np.concatenate([mean, whitener.ravel(), [np.log(np.diag(whitener)).sum()]])


def fit_gaussians(classes: Sequence[Floats], pooled_samples: float = 0.0) -> Floats:
    """Fit a Gaussian row to each class of samples × dims.

    Each covariance is drawn toward the classes' common one, as by `pooled_samples` more samples.
    """
    means = [samples.mean(axis=0) for samples in classes]
    scatters = [(x - mean).T @ (x - mean) for x, mean in zip(classes, means, strict=True)]
    pooled = sum(scatters) / sum(len(samples) - 1 for samples in classes)
    rows = [
        gaussian(mean, (scatter + pooled_samples * pooled) / (len(x) - 1 + pooled_samples))
        for x, mean, scatter in zip(classes, means, scatters, strict=True)
    ]
    return np.array(rows)


def contour(row: Floats, radius: float) -> Floats:
    """100 × 2: points at this Mahalanobis distance from a Gaussian of two dimensions."""
    angle = np.linspace(0, 2 * np.pi, 100)
    circle = radius * np.column_stack([np.cos(angle), np.sin(angle)])
    return np.asarray(row[:2] + circle @ np.linalg.pinv(row[2:6].reshape(2, 2)).T)


@kernel
def distance(row: Floats, x: Any) -> float:
    """Mahalanobis: |W (x - mean)|, for a point `x` of as many dimensions as the row's Gaussian."""
    dims = len(x)
    total = 0.0
    for i in range(dims):
        whitened = 0.0
        for j in range(dims):
            whitened += row[dims + i * dims + j] * (x[j] - row[j])
        total += whitened * whitened
    return float(np.sqrt(total))


@kernel
def log_ratio(rows: Floats, x: Any) -> float:
    """The log-likelihood of the point `x` under the first row, less that under the second."""
    first = distance(rows[0], x)
    second = distance(rows[1], x)
    last = rows.shape[1] - 1
    return float(rows[0, last] - rows[1, last] + (second * second - first * first) / 2)


def program(
    step: Callable[..., None],
    arrays: Arrays,
    channels: int,
    dims: int,
    rules: Sequence[float],
    memory: tuple[Floats, Floats],
    further: Sequence[Floats] = (),
) -> Program:
    """Pack the parameters and memory of a machine's `step`.

    `memory` is the machine's own: MACHINE and HISTORY. `further` parameters begin at FURTHER.
    With n = 4 + the initial-direction dimensions, `projection` is n × channels and `offset` is n.
    `transition` is 4 × 4, and `kernel` and `highpass` are as in `bouts.py`. `momenta` and
    `initials` are rows of Gaussians. The HMM's arrays are those of `fit_moving`.
    """
    outputs = arrays["offset"].size
    taps = arrays["kernel"].size
    sections = arrays["highpass"].size // 6
    if dims != 1 or outputs <= ROTATING:
        raise ValueError("a cycling model has one dimension, and some for the initial direction")
    shapes = {
        "momenta": (3, row_size(2)),
        "initials": (2, row_size(outputs - ROTATING)),
        "projection": (outputs, channels),
        "offset": (outputs,),
        "kernel": (taps,),
        "highpass": (sections, 6),
        "transition": (ROTATING, ROTATING),
        "moving_weights": (channels,),
        "moving_classes": (2, row_size(1)),
    }
    expect_shapes(arrays, **shapes)
    params = {**arrays, "kernel": arrays["kernel"][::-1]}  # the oldest count comes first
    return Program(
        step,
        [rules, *(params[name] for name in shapes), scalars(arrays, _HMM_NAMES), *further],
        [
            *memory,
            np.zeros(INITIAL + outputs - ROTATING),
            np.zeros(outputs),
            np.zeros((outputs, 2 * taps)),
            np.zeros((ROTATING, 2 * sections)),
            np.zeros(ROTATING),
            np.zeros(channels),
            np.zeros(2),
            np.zeros(1),
        ],
    )


def scalars(arrays: Arrays, names: Sequence[str]) -> list[float]:
    """Read the numbers that `as_arrays` stored under these names."""
    expect_shapes(arrays, **dict.fromkeys(names, (1,)))
    return [float(arrays[name][0]) for name in names]


def as_arrays(**values: float) -> Arrays:
    """Wrap each number in an array of one value, which is how a model keeps it."""
    return {name: np.array([value], np.float64) for name, value in values.items()}


@simd_kernel
def observe(params: int, memory: int, counts: Pointer) -> None:
    """Bring the evidence up to date with one more bin."""
    evidence = vector(memory, EVIDENCE)
    projected = vector(memory, _PROJECTED)
    affine(matrix(params, _PROJECTION), counts, vector(params, _OFFSET), projected)
    _smooth(params, memory, projected)
    for k in range(ROTATING, len(projected)):
        evidence[INITIAL + k - ROTATING] = projected[k]
    _rotate(params, memory, projected, evidence)
    _update_hmm(params, memory, counts, evidence)


@kernel
def send(evidence: Floats, state: float, velocity: float, out: Pointer) -> None:
    """Write the outputs. Comparisons hide a NaN, so pass it on for the output stage to fault on."""
    out[VELOCITY] = velocity if math.isfinite(evidence[MOMENTUM]) else math.nan
    out[STATE] = state
    out[P_MOVE] = evidence[MOVING]


@simd_kernel
def _smooth(params: int, memory: int, values: Floats) -> None:
    weights = vector(params, _KERNEL)
    recent = matrix(memory, _RECENT)
    clocks = vector(memory, _CLOCKS)
    taps = len(weights)
    newest = index_below(clocks[_NEWEST], taps)
    for k in range(len(values)):
        # Each value is kept twice, so that the last `taps` are always contiguous.
        recent[k, newest] = recent[k, newest + taps] = values[k]
        window = recent[k, newest + 1 :]
        total = 0.0
        for tap in range(taps):
            total += weights[tap] * window[tap]
        values[k] = total
    clocks[_NEWEST] = newest + 1 if newest + 1 < taps else 0


@simd_kernel
def _rotate(params: int, memory: int, drive: Floats, evidence: Floats) -> None:
    sections = matrix(params, _HIGHPASS)
    delays = matrix(memory, _DELAYS)
    for k in range(ROTATING):
        for index in range(len(sections)):  # transposed direct form II, as SciPy's sosfilt
            section = sections[index]
            before = drive[k]
            z = 2 * index
            drive[k] = after = section[0] * before + delays[k, z]
            delays[k, z] = section[1] * before - section[4] * after + delays[k, z + 1]
            delays[k, z + 1] = section[2] * before - section[5] * after
    old = evidence[ROTATION:INITIAL]
    new = vector(memory, _NEXT)
    affine(matrix(params, _TRANSITION), old, drive, new)
    for plane in range(2):
        i = 2 * plane
        j = 2 * plane + 1
        evidence[MOMENTUM + plane] = old[i] * new[j] - new[i] * old[j]
        evidence[ALIGNMENT + plane] = old[i] * new[i] + old[j] * new[j]
        old[i] = new[i]
        old[j] = new[j]


@simd_kernel
def _update_hmm(params: int, memory: int, counts: Pointer, evidence: Floats) -> None:
    """p ← r q / (r q + 1 - q) at each window's end, as in Schroeder, Perkins et al.

    q = p (1 - p_stop) + (1 - p) p_start, and r is the likelihood of moving over that of rest.
    """
    window = vector(memory, _WINDOW)
    clocks = vector(memory, _CLOCKS)
    hmm = vector(params, _HMM)
    for channel in range(len(window)):
        window[channel] += counts[channel]
    clocks[_FILLED] += 1
    if clocks[_FILLED] < hmm[_BINS]:
        return
    weights = vector(params, _WEIGHTS)
    projected = 0.0
    total = 0.0
    for channel in range(len(window)):
        count = window[channel]
        projected += weights[channel] * (root(count) if hmm[_ROOT] else count)
        total += count
        window[channel] = 0.0
    clocks[_FILLED] = 0
    if total < hmm[_MIN_TOTAL]:  # a dead array must not look like any intention
        evidence[MOVING] = 0.0
        return
    # Far enough out on either side, the wider of two Gaussians wins.
    observed = vector(memory, _OBSERVED)
    observed[0] = min(max(projected, hmm[_LOWEST]), hmm[_HIGHEST])
    ratio = math.exp(min(log_ratio(matrix(params, _CLASSES), observed), _MAX_LOG_RATIO))
    prior = evidence[MOVING] * (1 - hmm[_P_STOP]) + (1 - evidence[MOVING]) * hmm[_P_START]
    evidence[MOVING] = prior * ratio / (prior * ratio + 1 - prior)


@kernel
def root(count: float) -> float:
    """The square root of a count, or what it would average if this is a masked channel's estimate.

    The root of the estimate itself would be far too large: at 0.25 crossings, twice. The
    formula is within 1 % of the mean root of a Poisson count.
    """
    if count <= 0:
        return count
    if count == math.floor(count):
        return math.sqrt(count)
    return count / math.sqrt(count + 0.25 + 0.75 * math.exp(-0.57 * count))


class Trace(NamedTuple):
    state: Floats  # bins
    p_move: Floats  # bins
    momentum: Floats  # bins × planes
    rotation: Floats  # bins × 4


def trace(program: Program, data: Binned) -> Trace:
    """Record the state and the evidence after each bin of `data`, with zeros for invalid bins.

    The program goes on from its present memory, and does not start again after a break.
    """
    kept = np.zeros((len(data), INITIAL + 1))
    for rows, counts in float_chunks(data.counts):
        _trace_rows(program.addresses, counts, data.valid[rows].copy(), kept[rows])
    momentum = kept[:, MOMENTUM:ALIGNMENT]
    rotation = kept[:, ROTATION:INITIAL]
    return Trace(kept[:, INITIAL], kept[:, MOVING], momentum, rotation)


@offline_kernel
def _trace_rows(addresses: Any, counts: Floats, valid: NDArray[np.bool_], kept: Floats) -> None:
    cursor = np.zeros(MAX_DIMS)
    out = np.zeros(OUT_SIZE)
    evidence = vector(addresses[2], EVIDENCE)
    for row in range(len(counts)):
        if valid[row]:
            run_step(addresses, counts[row], cursor, out)
            for k in range(INITIAL):
                kept[row, k] = evidence[k]
            kept[row, INITIAL] = out[STATE]
