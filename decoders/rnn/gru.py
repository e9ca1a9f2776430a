"""A gated recurrent unit (Cho et al., 2014): plain as here, or by default that of `deep_gru.py`.

    a = input · u + bias,  b = recurrent · h            each in thirds: keep, reset, new
    keep, reset = sigmoid(a + b)
    h ← keep ∘ h + (1 - keep) ∘ tanh(a_new + reset ∘ b_new)
    z = readout · h + readout_bias

u is the standardised counts. One network gives both position and velocity.
"""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import Pointer, matrix, vector
from spikeloop.core.progress import Progress
from ..base import Arrays, Decoder, StreamingFit, expect_shapes
from ..data import Binned
from ..pipeline.model import load_model
from ..pipeline.program import Program, affine, position_at, velocity_at
from . import deep_gru
from .architecture import Architecture, Shapes, weights_of
from .ensemble import fit_ensemble, held_out_part
from .fitting import open_training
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
from .options import GruOptions

_INPUT, _RECURRENT, _BIAS, _READOUT, _OFFSET = range(2, 7)
_INPUTS, _FROM_INPUTS, _FROM_STATE, _STATE, _DECODED = range(5)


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
    network="gru",
    networks=("kinematics",),
    shapes=lambda options, *ends: _shapes(options.hidden, *ends),
    constants=lambda options, bin_s: {},
    position_weight=1 / 16,  # the blend moves the cursor almost wholly by velocity
)


def fit(
    days: Iterable[Binned], options: GruOptions, progress: Progress, checkpoint: Path | None
) -> Arrays:
    """An ensemble as in `deep_gru.py`, or with no `embedding` one plain network.

    With `init`, it is of that model's kind. `fit_days` describes one network's arrays.
    """
    earlier = load_model(options.init).for_purpose(options.purpose) if options.init else None
    start = earlier.arrays if earlier else None
    is_deep = bool(deep_gru.members_of(start) if start else options.embedding)
    kind = deep_gru.DEEP_GRU if is_deep else GRU
    with open_training(kind, days, options, earlier, progress, checkpoint) as training:
        return fit_ensemble(training, options, start) if is_deep else training.run(options, start)


def build(arrays: Arrays, channels: int, dims: int) -> Program:
    """An ensemble if the arrays have members, or else one network, as `_shapes` gives it."""
    if deep_gru.members_of(arrays):
        return deep_gru.build(arrays, channels, dims)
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
    readout = matrix(params, _READOUT)
    advance_gru(a, b, vector32(params, _BIAS), state, readout.shape[1])
    decoded = vector(memory, _DECODED)
    affine(readout, state, vector(params, _OFFSET), decoded)
    dims = len(decoded) // 2
    for d in range(dims):
        out[position_at(d)], out[velocity_at(d)] = decoded[d], decoded[dims + d]


DECODER = Decoder(
    summary="Gated recurrent networks, regularised to suit the data, and averaged.",
    paper_bin_ms=20,
    options=GruOptions,
    fit=StreamingFit(fit, held_out_part),
    build=build,
    most_dims=MAX_DIMS,
)
