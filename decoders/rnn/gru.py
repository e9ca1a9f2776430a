"""A gated recurrent unit (Cho et al., 2014), trained as the MRNN is.

    a = input · u + bias,  b = recurrent · h            each in thirds: keep, reset, new
    keep, reset = sigmoid(a + b)
    h ← keep ∘ h + (1 - keep) ∘ tanh(a_new + reset ∘ b_new)
    z = readout · h + readout_bias

u is the standardised counts. One network gives both position and velocity.
"""

from functools import partial

import numpy as np
from pydantic import Field

from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import Pointer, matrix, vector
from ..base import Arrays, DayByDay, Decoder, expect_shapes
from ..pipeline.affine import affine
from ..pipeline.places import position_at, velocity_at
from ..pipeline.program import Program
from .architecture import Architecture, Shapes, weights_of
from .fitting import fit_days
from .kernels import (
    as_weights,
    as_words,
    input_params,
    matrix32,
    product,
    readout_params,
    sigmoid,
    standardize,
    tanh,
    vector32,
    zero_words,
)
from .options import RnnOptions

_INPUT, _RECURRENT, _BIAS, _READOUT, _OFFSET = range(2, 7)
_INPUTS, _FROM_INPUTS, _FROM_STATE, _STATE, _DECODED = range(5)


class GruOptions(RnnOptions):
    learning_rate: float = Field(default=0.01, gt=0, le=1, description="AdamW's peak rate.")
    weight_decay: float = Field(default=0.5, ge=0, le=10, description="AdamW's weight decay.")


def _shapes(hidden: int, channels: int, outputs: int) -> Shapes:
    return {
        "input": (3 * hidden, channels),
        "recurrent": (3 * hidden, hidden),
        "bias": (3 * hidden,),
        "readout": (outputs, hidden),
        "readout_bias": (outputs,),
    }


GRU = Architecture(
    name="gru",
    networks=("kinematics",),
    shapes=lambda options, *ends: _shapes(options.hidden, *ends),
    constants=lambda options, bin_s: {},
    position_weight=1 / 16,  # the blend moves the cursor almost wholly by velocity
)


def build(arrays: Arrays, channels: int, dims: int) -> Program:
    weights = weights_of(arrays, *GRU.networks)
    hidden = weights["bias"].size // 3
    expect_shapes(weights, **_shapes(hidden, channels, 2 * dims))
    params = input_params(arrays, channels, dims)
    params += [
        *(as_weights(weights[n].T) for n in ("input", "recurrent")),
        as_words(weights["bias"]),
    ]
    params += readout_params(arrays, weights, slice(None))
    memory = [*map(zero_words, (channels, 3 * hidden, 3 * hidden, hidden)), np.zeros(2 * dims)]
    return Program(gru_step, params, memory)


def gru_step(params: int, memory: int, counts: Pointer, cursor: Pointer, out: Pointer) -> None:
    inputs, state = vector32(memory, _INPUTS), vector32(memory, _STATE)
    a, b = vector32(memory, _FROM_INPUTS), vector32(memory, _FROM_STATE)
    standardize(params, counts, inputs)
    product(inputs, matrix32(params, _INPUT), a)
    product(state, matrix32(params, _RECURRENT), b)
    readout, bias = matrix(params, _READOUT), vector32(params, _BIAS)
    hidden = readout.shape[1]
    for k in range(2 * hidden):
        a[k] = sigmoid(a[k] + bias[k] + b[k])
    for k in range(hidden):
        reset, third = a[np.uintp(hidden + k)], np.uintp(2 * hidden + k)
        new = tanh(a[third] + bias[third] + reset * b[third])
        state[k] = new + a[k] * (state[k] - new)
    decoded = vector(memory, _DECODED)
    affine(readout, state, vector(params, _OFFSET), decoded)
    dims = len(decoded) // 2
    for d in range(dims):
        out[position_at(d)], out[velocity_at(d)] = decoded[d], decoded[dims + d]


DECODER = Decoder(
    summary="A gated recurrent network, trained as the MRNN is.",
    paper_bin_ms=20,
    options=GruOptions,
    fit=DayByDay(partial(fit_days, GRU)),
    build=build,
    most_dims=MAX_DIMS,
)
