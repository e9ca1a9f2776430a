"""The continuous-time multiplicative RNN of Sussillo et al. (2016), in Euler steps of one bin.

    x ← x + leak · (-x + J_xf ((J_fu u) ∘ (J_fx tanh x)) + bias)        leak = bin / τ
    z = readout · tanh x + readout_bias

u is the standardised counts. One such network gives position and another velocity.
"""

from functools import partial

import numpy as np
from pydantic import Field

from spikeloop.core.compiled import simd_kernel
from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import Floats, Pointer, matrix, vector
from ..base import Arrays, Decoder, StreamingFit, expect_shapes
from ..pipeline.program import Program, affine, position_at, velocity_at
from .architecture import Architecture, Shapes, weights_of
from .fitting import fit_days
from .kernels import (
    as_weights,
    as_words,
    input_params,
    matrix32,
    product,
    readout_params,
    standardize,
    tanh,
    vector32,
    zero_words,
)
from .options import RnnOptions

# Parameters and memory: first what the networks share, then each one's own.
_LEAK, _SHARED_PARAMS = 2, 3
_J_FU, _J_FX, _J_XF, _BIAS, _READOUT, _OFFSET, _OWN_PARAMS = range(7)
_INPUTS, _GAINS, _FACTORS, _DRIVE, _DECODED, _SHARED_MEMORY = range(6)
_STATE, _RATES, _OWN_MEMORY = range(3)


class MrnnOptions(RnnOptions):
    factors: int | None = Field(
        default=None, ge=1, le=1024, description="Factors of the input. Default: as --hidden."
    )
    tau_ms: float = Field(
        default=100, ge=1, le=10_000, description="The units' time constant; at least one bin."
    )


def _shapes(hidden: int, factors: int, channels: int, outputs: int) -> Shapes:
    return {
        "j_fu": (factors, channels),
        "j_fx": (factors, hidden),
        "j_xf": (hidden, factors),
        "bias": (hidden,),
        "readout": (outputs, hidden),
        "readout_bias": (outputs,),
    }


MRNN = Architecture(
    name="mrnn",
    network="mrnn",
    networks=("position", "velocity"),
    shapes=lambda options, *ends: _shapes(options.hidden, options.factors or options.hidden, *ends),
    constants=lambda options, bin_s: {"leak": np.array([min(1000 * bin_s / options.tau_ms, 1)])},
)


def build(arrays: Arrays, channels: int, dims: int) -> Program:
    """From `leak`, and the weights of `position` and `velocity`, as `_shapes` gives them."""
    hidden, factors = arrays["velocity.bias"].size, len(arrays["velocity.j_fu"])
    expect_shapes(arrays, leak=(1,))
    params = [*input_params(arrays, channels, dims), as_words(arrays["leak"])]
    memory = [*map(zero_words, (channels, factors, factors, hidden)), np.zeros(dims)]
    for network, outputs in MRNN.outputs(dims).items():
        weights = weights_of(arrays, network)
        expect_shapes(weights, **_shapes(hidden, factors, channels, dims))
        params += [as_weights(weights[name].T) for name in ("j_fu", "j_fx", "j_xf")]
        params.append(as_words(weights["bias"]))
        params += readout_params(arrays, weights, outputs)
        memory += [zero_words(hidden), zero_words(hidden)]
    return Program(mrnn_step, params, memory)


def mrnn_step(params: int, memory: int, counts: Pointer, cursor: Pointer, out: Pointer) -> None:
    standardize(params, counts, vector32(memory, _INPUTS))
    decoded = vector(memory, _DECODED)
    for network in range(2):
        _advance(params, memory, network, decoded)
        for d in range(len(decoded)):
            out[velocity_at(d) if network else position_at(d)] = decoded[d]


@simd_kernel
def _advance(params: int, memory: int, network: int, decoded: Floats) -> None:
    own, kept = _SHARED_PARAMS + network * _OWN_PARAMS, _SHARED_MEMORY + network * _OWN_MEMORY
    state, rates = vector32(memory, kept + _STATE), vector32(memory, kept + _RATES)
    gains, factors = vector32(memory, _GAINS), vector32(memory, _FACTORS)
    product(vector32(memory, _INPUTS), matrix32(params, own + _J_FU), gains)
    product(rates, matrix32(params, own + _J_FX), factors)
    for k in range(len(factors)):
        factors[k] *= gains[k]
    drive, bias = vector32(memory, _DRIVE), vector32(params, own + _BIAS)
    product(factors, matrix32(params, own + _J_XF), drive)
    leak = vector32(params, _LEAK)[0]
    for k in range(len(state)):
        state[k] += leak * (drive[k] + bias[k] - state[k])
        rates[k] = tanh(state[k])
    affine(matrix(params, own + _READOUT), rates, vector(params, own + _OFFSET), decoded)


DECODER = Decoder(
    summary="Multiplicative RNNs for position and velocity, trained to withstand change.",
    paper_bin_ms=20,
    options=MrnnOptions,
    fit=StreamingFit(partial(fit_days, MRNN)),
    build=build,
    most_dims=MAX_DIMS,
)
