"""The continuous-time multiplicative RNN of Sussillo et al. (2016), in Euler steps of one bin.

    x ← x + leak · (-x + J_xf ((J_fu u) ∘ (J_fx tanh x)) + bias)        leak = bin / τ
    z = readout · tanh x + readout_bias

u is the standardised counts. One such network gives position and another velocity.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from pydantic import Field

from spikeloop.core.limits import MAX_DIMS
from ..base import Arrays, Decoder, StreamingFit, arrays_under, expect_shapes
from ..network import kinds
from ..network.graph import Graph
from ..pipeline.program import Program
from .architecture import Architecture, Shapes
from .fitting import fit_days
from .layers import first_state, limited_inputs, program_of
from .options import RnnOptions

_OLDER_STATES = 5, 7  # each network's x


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


def build(arrays: Arrays, channels: int, dims: int, older: Sequence[bytes] = ()) -> Program:
    """From `leak`, and the weights of `position` and `velocity`, as `_shapes` gives them.

    Where they can, the two networks share one wide layer, which is quicker than a narrow one each.
    """
    hidden = arrays["velocity.bias"].size
    shapes = _shapes(hidden, len(arrays["velocity.j_fu"]), channels, dims)
    networks = [arrays_under(arrays, name) for name in MRNN.networks]
    expect_shapes(arrays, leak=(1,))
    for weights in networks:
        expect_shapes(weights, **shapes)
    both = {name: [weights[name] for weights in networks] for name in shapes}
    first = np.hstack([first_state(older, place, hidden) for place in _OLDER_STATES])

    graph = Graph(channels)
    earlier_rates = graph.recall(np.tanh(first))
    gains = graph.linear(limited_inputs(graph), np.vstack(both["j_fu"]))
    factors = np.hstack([*map(graph.linear, np.split(earlier_rates, 2), both["j_fx"])])
    factors = graph.combine(kinds.MULTIPLY, factors, gains)
    drive = np.hstack([*map(graph.linear, np.split(factors, 2), both["j_xf"], both["bias"])])
    leak = arrays["leak"][0]
    rates = graph.function(kinds.TANH, graph.integrator(drive, leak, 1 - leak, first))
    graph.keep(earlier_rates, rates)
    outputs = map(graph.linear, np.split(rates, 2), both["readout"], both["readout_bias"])
    return program_of(graph, np.hstack([*outputs]), arrays, dims)


DECODER = Decoder(
    summary="Multiplicative RNNs for position and velocity, trained to withstand change.",
    paper_bin_ms=20,
    options=MrnnOptions,
    fit=StreamingFit(partial(fit_days, MRNN)),
    build=build,
    most_dims=MAX_DIMS,
)
