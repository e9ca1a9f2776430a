"""The two compiled steps that all linear decoders reduce to.

`history_step` is a readout over the recent counts. `state_space_step` first runs a filter

    x = transition · x + gain · counts + drive

and applies the same readout to x. The readout of an input u, with one weight matrix per tap, is

    [position, velocity] = offset + Σ_lag lag_weight[lag] · (weights[tap] · u(t - lag) + bias[tap])

where tap = lag_tap[lag]. Lags share taps, so a long history of fine bins stays cheap.
"""

from typing import Any

import numpy as np

from spikeloop.core.compiled import simd_kernel
from spikeloop.core.native import Floats, Pointer, index_below, matrix, vector
from ..base import Arrays, expect_shapes
from ..pipeline.program import MAGNITUDE, Program, affine, position_at, velocity_at

_WEIGHTS, _BIAS, _OFFSET, _LAG_TAP, _LAG_WEIGHT, _TRANSITION, _GAIN, _DRIVE = range(8)
_PROJECTED, _PENDING, _NOW, FILTER_STATE, _NEXT_STATE = range(5)


def history_program(arrays: Arrays, channels: int, dims: int, magnitude: bool = False) -> Program:
    """Build `history_step` from the readout arrays, which give units and units per second.

    `weights` is taps × 2·dims × channels, `bias` is taps × 2·dims and `offset` is 2·dims. `lag_tap`
    and `lag_weight` have a value for each lag, in bins from zero. With `magnitude`, that is one
    more output after the 2·dims.
    """
    outputs = 2 * dims + 1 if magnitude else 2 * dims
    return Program(history_step, *_readout_arrays(arrays, channels, outputs))


def state_space_program(arrays: Arrays, channels: int, dims: int) -> Program:
    """Build `state_space_step` from the filter arrays, and readout arrays over the states.

    `transition` is states × states, `gain` is states × channels, and `drive` is states.
    """
    states = arrays["drive"].size
    expect_shapes(arrays, transition=(states, states), gain=(states, channels), drive=(states,))
    params, memory = _readout_arrays(arrays, states, 2 * dims)
    params += [arrays["transition"], arrays["gain"], arrays["drive"]]
    return Program(state_space_step, params, [*memory, np.zeros(states), np.zeros(states)])


def _readout_arrays(arrays: Arrays, inputs: int, outputs: int) -> tuple[list[Floats], list[Floats]]:
    lags = arrays["lag_tap"].size
    taps = arrays["bias"].size // outputs
    expect_shapes(
        arrays,
        weights=(taps, outputs, inputs),
        bias=(taps, outputs),
        offset=(outputs,),
        lag_tap=(lags,),
        lag_weight=(lags,),
    )
    if not np.isin(arrays["lag_tap"], np.arange(taps)).all():
        raise ValueError("lag_tap names a tap that does not exist")
    params = [arrays["weights"].reshape(-1, inputs), arrays["bias"].ravel(), arrays["offset"]]
    memory: list[Floats] = [np.zeros(taps * outputs), np.zeros((lags, outputs)), np.zeros(1)]
    return [*params, arrays["lag_tap"], arrays["lag_weight"]], memory


def history_step(params: int, memory: int, counts: Pointer, cursor: Pointer, out: Pointer) -> None:
    _read_out(params, memory, counts, out)


def state_space_step(
    params: int, memory: int, counts: Pointer, cursor: Pointer, out: Pointer
) -> None:
    state = vector(memory, FILTER_STATE)
    next_state = vector(memory, _NEXT_STATE)
    affine(matrix(params, _TRANSITION), state, vector(params, _DRIVE), next_state)
    affine(matrix(params, _GAIN), counts, next_state, state)
    _read_out(params, memory, state, out)


@simd_kernel
def _read_out(params: int, memory: int, inputs: Any, out: Pointer) -> None:
    projected = vector(memory, _PROJECTED)
    pending = matrix(memory, _PENDING)
    affine(matrix(params, _WEIGHTS), inputs, vector(params, _BIAS), projected)
    # Rather than keep old inputs, add this one's share to each output still to come.
    lag_tap = vector(params, _LAG_TAP)
    lag_weight = vector(params, _LAG_WEIGHT)
    lags, outputs = pending.shape
    clock = vector(memory, _NOW)
    row = now = index_below(clock[0], lags)
    for lag in range(lags):
        first = int(lag_tap[lag]) * outputs
        for k in range(outputs):
            pending[np.uintp(row), k] += lag_weight[lag] * projected[np.uintp(first + k)]
        row = row + 1 if row + 1 < lags else 0
    offset = vector(params, _OFFSET)
    due = pending[now]
    dims = outputs // 2
    for d in range(dims):
        out[position_at(d)] = offset[d] + due[d]
        out[velocity_at(d)] = offset[dims + d] + due[dims + d]
        due[d] = due[dims + d] = 0.0
    if outputs > 2 * dims:
        out[MAGNITUDE] = offset[2 * dims] + due[2 * dims]
        due[2 * dims] = 0.0
    clock[0] = now + 1 if now + 1 < lags else 0
