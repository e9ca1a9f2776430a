"""The default `gru`: several networks whose outputs are averaged. Each has layers around its GRU.

    e = relu(embedding · u + embedding_bias)
    s ← s + rate ∘ (e - s)                      for each of two time scales
    h = GRU(e, s / √rate)                       as in `gru.py`
    z = readout · relu(head · h + head_bias) + readout_bias

u is the standardised counts. Dividing by √rate keeps the noise in each average of like size.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from spikeloop.core.native import Floats, Ints
from ..base import Arrays, arrays_under, expect_shapes
from ..network import kinds
from ..network.graph import Graph
from ..pipeline.program import Program
from .architecture import Architecture, Shapes
from .layers import first_state, gru_cell, limited_inputs, program_of

MEMBER = "member"  # a model numbers them from 0

_TIME_SCALES_S = np.array([0.1, 0.4])
_OLDER_MEMBERS = 7  # from this array on, each member had its averages and then its state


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
    numbered = (arrays_under(arrays, f"{MEMBER}{index}") for index in itertools.count())
    return list(itertools.takewhile(bool, numbered))


def build(arrays: Arrays, channels: int, dims: int, older: Sequence[bytes] = ()) -> Program:
    """From each member's weights, as `_shapes` gives them, and the two `rates` per bin.

    Where they can, the members share one wide layer, which is quicker than a narrow one each.
    """
    members = members_of(arrays)
    rates = arrays["rates"]
    hidden = members[0]["head_bias"].size
    embedding = members[0]["embedding_bias"].size
    expect_shapes(arrays, rates=_TIME_SCALES_S.shape)
    if not ((rates > 0) & (rates <= 1)).all():
        raise ValueError("rates must lie between 0 and 1")
    shapes = _shapes(hidden, embedding, channels, 2 * dims)
    for weights in members:
        expect_shapes(weights, **shapes)
    stacked = {name: [weights[name] for weights in members] for name in shapes}
    places = range(_OLDER_MEMBERS, _OLDER_MEMBERS + 2 * len(members), 2)

    graph = Graph(channels)
    mixing = np.vstack(stacked["embedding"]), np.hstack(stacked["embedding_bias"])
    embedded = _rectified(graph, graph.linear(limited_inputs(graph), *mixing))
    scales = [embedded]
    firsts = np.array([first_state(older, place, len(rates) * embedding) for place in places])
    for rate, first in zip(rates, np.hsplit(firsts, len(rates)), strict=True):
        root = rate**0.5  # the layer keeps s / √rate, as the GRU takes it
        scales.append(graph.integrator(embedded, root, 1 - rate, first.ravel() / root))
    inputs = np.hstack([scale.reshape(len(members), -1) for scale in scales])
    states = [
        graph.recurrent(x, gru_cell(weights, first_state(older, place + 1, hidden)))
        for x, weights, place in zip(inputs, members, places, strict=True)
    ]
    heads = np.hstack([*map(graph.linear, states, stacked["head"], stacked["head_bias"])])
    readout = np.hstack(stacked["readout"]) / len(members), np.mean(stacked["readout_bias"], axis=0)
    return program_of(graph, graph.linear(_rectified(graph, heads), *readout), arrays, dims)


def _rectified(graph: Graph, x: Ints) -> Ints:
    return graph.function(kinds.CLIP, x, 0, np.inf)
