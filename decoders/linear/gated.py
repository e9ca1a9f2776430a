"""A linear readout of the velocity, and another of the speed, which scales the first.

Motor cortex tells how hard the subject pushes at least as clearly as which way. The output stage
multiplies the velocity by a gate of that magnitude, so the cursor can be quick and yet hold still.

With a history, both readouts are ridge regressions, and the gate is the one that follows the hand
best. With none, they invert the model of `encoding.py`, which adds no lag and needs little data.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from spikeloop.core.compiled import offline_kernel
from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_DIMS, MS
from spikeloop.core.native import Floats
from spikeloop.core.progress import Progress
from ..base import Arrays, Decoder
from ..data import Binned, finite_rows, varies
from ..pipeline.output_kernel import gate_of
from ..pipeline.program import Program
from .encoding import WINDOW_MS, Noise, window_means, with_magnitude
from .kalman import expand_channels
from .steps import history_program
from .wiener import WienerOptions, fit_readout, read_out

# Array name: the share of the velocity readout that holds on unseen data, 1 with enough data.
GENERALISES = "generalises"

_SMOOTHING_S = 0.01  # time constant of the readout that has no history
_FOLDS = 5
_MIN_WINDOWS = 4 * _FOLDS
_FULL_GATE_R2 = 0.3  # the speed's held-out R² over a window, below which the gate fades out


class GatedOptions(WienerOptions):
    for_control: ClassVar[Mapping[str, Any]] = {**WienerOptions.for_control, "history_ms": 0}

    history_ms: float = Field(
        default=400, ge=0, le=2000, description="How far back it looks. 0 is best for steering."
    )


def fit(data: Binned, options: GatedOptions, progress: Progress) -> Arrays:
    """Fit the readout arrays of `steps.py`, with the magnitude as a last output."""
    used = data.informative_channels()
    if options.history_ms:
        return _fit_history(data, options, progress)
    kinematics = data.kinematics()
    if options.blend == 1:
        kinematics[:, : kinematics.shape[1] // 2] = 0.0
    known = finite_rows(kinematics)
    width = max(round(WINDOW_MS * MS / data.bin_ns), 1)
    labels = window_means(_with_magnitude(kinematics[known]), width)
    counts = window_means(data.counts[known], width)[:, used]
    if len(labels) < _MIN_WINDOWS:
        raise InputError("under two seconds have kinematics; give a longer recording")
    weights, generalises = _invert_encoding(counts, labels, data.noise_floor / width)
    progress("regression", 1, 1)
    lags = np.arange(math.ceil(5 * _SMOOTHING_S / data.bin_s))
    kernel = np.exp(-lags * data.bin_s / _SMOOTHING_S)
    return {
        "weights": expand_channels(weights.T, used, data.channels).T[None],
        "bias": -(weights @ counts.mean(axis=0))[None],
        "offset": labels.mean(axis=0),
        "lag_tap": np.zeros(len(kernel)),
        "lag_weight": kernel / kernel.sum(),
        GENERALISES: np.array([generalises]),
    }


def _with_magnitude(kinematics: Floats) -> Floats:
    position, velocity = np.hsplit(kinematics, 2)
    return np.hstack([position, with_magnitude(velocity)])


class _Inverse(NamedTuple):
    weights: Floats  # outputs × channels
    generalises: float


def _invert_encoding(counts: Floats, labels: Floats, noise_floor: float) -> _Inverse:
    """Fit a readout from windows × channels, to windows × outputs, magnitude last."""
    scale = np.where(varies(labels), labels.std(axis=0), np.inf)
    x = (labels - labels.mean(axis=0)) / scale
    y = counts - counts.mean(axis=0)

    def tuning(rows: Any) -> Floats:
        return np.asarray(y[rows].T @ np.linalg.pinv(x[rows], 1e-6).T)

    noise = Noise.of(y - x @ tuning(slice(None)).T, noise_floor)
    folds = np.arange(len(x)) * _FOLDS // len(x)
    held_out = np.empty_like(x)
    for fold in range(_FOLDS):
        held_out[folds == fold] = y[folds == fold] @ noise.readout(tuning(folds != fold)).T
    slopes = (held_out * x).mean(axis=0)
    weights = noise.readout(tuning(slice(None))) * labels.std(axis=0)[:, None]
    if slopes[-1] > 0:
        r_squared = slopes[-1] ** 2 / held_out[:, -1].var()
        weights[-1] *= min(r_squared / _FULL_GATE_R2, 1.0) / slopes[-1]
    else:
        weights[-1] = 0.0
    velocities = slice(len(slopes) // 2, -1)
    moving = max(int(varies(labels)[velocities].sum()), 1)
    return _Inverse(weights, float(slopes[velocities].sum() / moving))


def _fit_history(data: Binned, options: GatedOptions, progress: Progress) -> Arrays:
    labels = _with_magnitude(data.kinematics())
    arrays = fit_readout(
        data.counts, data, options.history_ms, options.ridge, progress, data.noise_floor, labels
    )
    known = finite_rows(labels)
    velocities = slice(labels.shape[1] // 2, -1)
    decoded = read_out(arrays, data)[known]
    speed = decoded[:, -1] - arrays["offset"][-1]
    gain, level, slope = _best_gate(labels[known, velocities], decoded[:, velocities], speed)
    scale = np.ones(labels.shape[1])
    scale[velocities] = gain
    scale[-1] = slope
    return {
        **arrays,
        "weights": arrays["weights"] * scale[:, None],
        "bias": arrays["bias"] * scale,
        "offset": np.append((arrays["offset"] * scale)[:-1], level),
    }


def _best_gate(true: Floats, velocity: Floats, speed: Floats) -> tuple[float, float, float]:
    """Fit true = gain · velocity · gate(level + slope · speed) by least squares.

    A slope of 0, which is no gate, is among those tried.
    """
    agreement = (true * velocity).sum(axis=1)
    power = (velocity**2).sum(axis=1)
    speed_std = speed.std() or 1.0
    best = (-np.inf, 1.0, 1.0, 0.0)
    for level in (1.0, 0.9, 0.8, 0.7):
        for slope in np.linspace(0, 0.5, 21) / speed_std:
            gate = _gates(level + slope * speed)
            gain = agreement @ gate / max(power @ gate**2, 1e-300)
            best = max(best, (gain * (agreement @ gate), gain, level, slope))
    return best[1:]


@offline_kernel
def _gates(magnitudes: Floats) -> Floats:
    gates = np.empty_like(magnitudes)
    for row, magnitude in enumerate(magnitudes):
        gates[row] = gate_of(magnitude, magnitude)
    return gates


def build(arrays: Arrays, channels: int, dims: int) -> Program:
    return history_program(arrays, channels, dims, magnitude=True)


DECODER = Decoder(
    summary="Linear readouts of direction and of speed, which lets the cursor hold still.",
    paper_bin_ms=5,
    options=GatedOptions,
    fit=fit,
    build=build,
    independent_noise=True,
    most_dims=MAX_DIMS,
    gated=True,
)
