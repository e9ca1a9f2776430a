"""The default `gru`: several networks whose outputs are averaged. Each has layers around its GRU.

    e = relu(embedding · u + embedding_bias)
    s ← s + rate ∘ (e - s)                      for each of two time scales
    h = GRU(e, s / √rate)                       as in `gru.py`
    z = readout · relu(head · h + head_bias) + readout_bias

u is the standardised counts. Dividing by √rate keeps the noise in each average of like size.
"""

import itertools

import numpy as np

from spikeloop.core.compiled import simd_kernel
from spikeloop.core.native import Floats, Pointer, matrix, vector
from ..base import Arrays, expect_shapes
from ..pipeline.program import Program, affine, position_at, velocity_at
from .architecture import Architecture, Shapes, weights_of
from .kernels import (
    advance_gru,
    as_weights,
    as_words,
    input_params,
    matrix32,
    product,
    readout_params,
    standardize,
    vector32,
    zero_words,
)

MEMBER = "member"  # a model numbers them from 0

_TIME_SCALES_S = np.array([0.1, 0.4])
# Parameters and memory: first what the members share, then each one's own.
_RATES, _SIZES, _SHARED_PARAMS = 2, 3, 4
_EMBEDDING, _INPUT, _RECURRENT, _HEAD, _EMBEDDING_BIAS, _BIAS, _HEAD_BIAS = range(7)
_READOUT, _OFFSET, _OWN_PARAMS = range(7, 10)
_INPUTS, _EMBEDDED, _SCALES, _FROM_INPUTS, _FROM_STATE, _TOP, _DECODED, _SHARED_MEMORY = range(8)
_AVERAGES, _STATE, _OWN_MEMORY = range(3)


def _shapes(hidden: int, embedding: int, channels: int, outputs: int) -> Shapes:
    return {
        "embedding": (embedding, channels),
        "embedding_bias": (embedding,),
        "input": (3 * hidden, (1 + len(_TIME_SCALES_S)) * embedding),
        "recurrent": (3 * hidden, hidden),
        "bias": (3 * hidden,),
        "head": (hidden, hidden),
        "head_bias": (hidden,),
        "readout": (outputs, hidden),
        "readout_bias": (outputs,),
    }


DEEP_GRU = Architecture(
    name="gru",
    network="deep_gru",
    networks=(MEMBER,),
    shapes=lambda options, *ends: _shapes(options.hidden, options.embedding, *ends),
    constants=lambda options, bin_s: {"rates": -np.expm1(-bin_s / _TIME_SCALES_S)},
    position_weight=1 / 16,
    noise_floors=10,  # a quiet channel says little, and is the likeliest to change
)


def members_of(arrays: Arrays) -> list[dict[str, Floats]]:
    """Empty for a plain GRU."""
    numbered = (weights_of(arrays, f"{MEMBER}{index}") for index in itertools.count())
    return list(itertools.takewhile(bool, numbered))


def build(arrays: Arrays, channels: int, dims: int) -> Program:
    """From each member's weights, as `_shapes` gives them, and the two `rates` per bin."""
    members, rates = members_of(arrays), arrays["rates"]
    hidden, embedding = members[0]["head_bias"].size, members[0]["embedding_bias"].size
    expect_shapes(arrays, rates=_TIME_SCALES_S.shape)
    if not ((rates > 0) & (rates <= 1)).all():
        raise ValueError("rates must lie between 0 and 1")
    params = [*input_params(arrays, channels, dims), rates, np.array([len(members), embedding])]
    sizes = channels, embedding, (1 + len(rates)) * embedding, 3 * hidden, 3 * hidden, hidden
    memory = [*map(zero_words, sizes), np.zeros(2 * dims)]
    for weights in members:
        expect_shapes(weights, **_shapes(hidden, embedding, channels, 2 * dims))
        params += [as_weights(weights[n].T) for n in ("embedding", "input", "recurrent", "head")]
        params += [as_words(weights[name]) for name in ("embedding_bias", "bias", "head_bias")]
        params += [each / len(members) for each in readout_params(arrays, weights, slice(None))]
        memory += [zero_words(len(rates) * embedding), zero_words(hidden)]
    return Program(deep_gru_step, params, memory)


def deep_gru_step(params: int, memory: int, counts: Pointer, cursor: Pointer, out: Pointer) -> None:
    """Advance every member. Their readouts are already divided by their number, so it sums."""
    standardize(params, counts, vector32(memory, _INPUTS))
    decoded = vector(memory, _DECODED)
    dims = len(decoded) // 2
    for d in range(dims):
        out[position_at(d)] = out[velocity_at(d)] = 0.0
    for member in range(int(vector(params, _SIZES)[0])):
        _advance(params, memory, member, decoded)
        for d in range(dims):
            out[position_at(d)] += decoded[d]
            out[velocity_at(d)] += decoded[dims + d]


@simd_kernel
def _advance(params: int, memory: int, member: int, decoded: Floats) -> None:
    own, kept = _SHARED_PARAMS + member * _OWN_PARAMS, _SHARED_MEMORY + member * _OWN_MEMORY
    embedded, scales = vector32(memory, _EMBEDDED), vector32(memory, _SCALES)
    _rectified(vector32(memory, _INPUTS), params, own + _EMBEDDING, own + _EMBEDDING_BIAS, embedded)
    rates, size = vector(params, _RATES), int(vector(params, _SIZES)[1])
    averages, state = vector32(memory, kept + _AVERAGES), vector32(memory, kept + _STATE)
    for k in range(size):
        scales[k] = embedded[k]
    for scale in range(len(rates)):
        rate, gain = np.float32(rates[scale]), np.float32(rates[scale] ** -0.5)
        for k in range(size):
            at = np.uintp(scale * size + k)
            averages[at] += rate * (embedded[k] - averages[at])
            scales[np.uintp(size) + at] = gain * averages[at]
    a, b, top = (
        vector32(memory, _FROM_INPUTS),
        vector32(memory, _FROM_STATE),
        vector32(memory, _TOP),
    )
    readout = matrix(params, own + _READOUT)
    product(scales, matrix32(params, own + _INPUT), a)
    product(state, matrix32(params, own + _RECURRENT), b)
    advance_gru(a, b, vector32(params, own + _BIAS), state, readout.shape[1])
    _rectified(state, params, own + _HEAD, own + _HEAD_BIAS, top)
    affine(readout, top, vector(params, own + _OFFSET), decoded)


@simd_kernel
def _rectified(x: Floats, params: int, weights: int, bias: int, out: Floats) -> None:
    """NaN passes, for the output guard to see."""
    product(x, matrix32(params, weights), out)
    offsets = vector32(params, bias)
    for k in range(len(out)):
        total = out[k] + offsets[k]
        out[k] = np.float32(0) if total < 0 else total
