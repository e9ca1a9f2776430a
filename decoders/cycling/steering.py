"""`cycling-speed` with a turn rate beside it, which Schroeder, Perkins et al. leave as future work.

The turn rate is a low-passed linear readout. As on a bicycle, it is zero while standing still.
"""

import math
from dataclasses import replace

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.native import Floats, Pointer, vector
from spikeloop.core.progress import Progress
from ..base import Arrays, Decoder, expect_shapes
from ..data import Binned, varies
from ..pipeline.program import VELOCITY, Program
from . import features, speed
from .features import as_arrays, observe, scalars
from .options import SteeringOptions
from .speed import advance

_WEIGHTS = features.FURTHER
_RULE = features.FURTHER + 1
_OFFSET, _SHARE = range(2)
_WINDOW_S = 0.1  # the turn rate is regressed on means over this long
_MIN_WINDOWS = 100
_RIDGES = (1e-3, 1e-2, 0.1, 1.0, 10.0)  # the penalties that cross-validation tries
_MAX_BOOST = 3.0  # the largest factor by which the regression's shrinkage is undone


def fit(data: Binned, options: SteeringOptions, progress: Progress) -> Arrays:
    """Fit speed and turn rate to a velocity of bins × 2: the pedal's, then the turn rate.

    To the arrays of `cycling-speed` it adds `turn_weights`, one for each channel, and the single
    numbers `turn_offset` and `turn_share`.
    """
    velocity = data.velocity()
    if velocity.shape[1] != 2:
        raise InputError(
            f"the velocity has {velocity.shape[1]} dimensions, but steering has the pedal's speed "
            "and a turn rate; give both, as a session of `simulate --task steering` does"
        )
    weights, offset = _turn_readout(data, velocity, options)
    pedal = {name: values[:, :1] for name, values in data.signals.items()}
    share = -math.expm1(-1000 * data.bin_s / options.turn_ms) if options.turn_ms else 1
    return {
        **speed.fit(replace(data, signals=pedal), options, progress),
        **as_arrays(turn_offset=offset, turn_share=share),
        "turn_weights": weights,
    }


def _turn_readout(data: Binned, velocity: Floats, options: SteeringOptions) -> tuple[Floats, float]:
    """Ridge regression on 100 ms means while pedalling, with the ridge chosen on the last fifth.

    Regression shrinks its answer, which would make the subject oversteer, so that is undone.
    """
    width = max(round(_WINDOW_S / data.bin_s), 1)
    counts, velocity = (
        each[: len(each) // width * width].reshape(-1, width, each.shape[1]).mean(axis=1)
        for each in (data.counts, velocity)
    )
    moving = np.abs(velocity[:, 0]) > options.moving_hz * options.units_per_cycle / 2
    moving &= np.isfinite(velocity[:, 1])
    counts = counts[moving]
    turn = velocity[moving, 1]
    if len(turn) < _MIN_WINDOWS or not varies(turn[:, None]).all():
        raise InputError("the subject hardly turns while pedalling; record on a winding track")
    scale = np.sqrt(np.maximum(counts.var(axis=0), data.noise_floor / width))
    x = (counts - counts.mean(axis=0)) / scale
    y = turn - turn.mean()
    split = len(turn) * 4 // 5

    def solve(rows: slice, ridge: float) -> Floats:
        gram = x[rows].T @ x[rows] + ridge * len(y[rows]) * np.eye(data.channels)
        return np.linalg.solve(gram, x[rows].T @ y[rows])

    held_out = {ridge: x[split:] @ solve(slice(split), ridge) for ridge in _RIDGES}
    ridge = min(_RIDGES, key=lambda ridge: float(((held_out[ridge] - y[split:]) ** 2).sum()))
    response = held_out[ridge] @ y[split:] / max(y[split:] @ y[split:], 1e-300)
    weights = solve(slice(None), ridge) / scale / np.clip(response, 1 / _MAX_BOOST, 1)
    return weights, float(turn.mean() - weights @ counts.mean(axis=0))


def build(arrays: Arrays, channels: int, dims: int) -> Program:
    """Build the step, whose two `dims` come from the machine of `cycling-speed` and a readout."""
    expect_shapes(arrays, turn_weights=(channels,))
    if dims != 2:
        raise ValueError("a steering model has two dimensions")
    rule = np.array(scalars(arrays, ("turn_offset", "turn_share")))
    return speed.program(step, arrays, channels, 1, arrays["turn_weights"], rule)


def step(params: int, memory: int, counts: Pointer, cursor: Pointer, out: Pointer) -> None:
    """turn ← turn + turn_share · (turn_weights · counts + turn_offset - turn), in every bin.

    It is the second velocity, while the first is not zero.
    """
    observe(params, memory, counts)
    advance(params, memory, vector(memory, features.EVIDENCE), out)
    weights = vector(params, _WEIGHTS)
    rule = vector(params, _RULE)
    turn = vector(memory, features.HISTORY)
    now = rule[_OFFSET]
    for channel in range(len(weights)):
        now += weights[channel] * counts[channel]
    turn[0] += rule[_SHARE] * (now - turn[0])
    out[VELOCITY + 1] = turn[0] if out[VELOCITY] else 0.0


DECODER = Decoder(
    summary="Forward speed from cycling, as by cycling-speed, and a turn rate beside it.",
    paper_bin_ms=1,
    options=SteeringOptions,
    fit=fit,
    build=build,
    follows_baseline=False,
    locomotion=True,
    dim_names=("forward", "turn"),
)
