"""What the recurrent decoders share as graphs of the network engine.

Each `build` also takes `older`: a run's memory as sessions up to release 0.2.0 stored it, when each
decoder had a step of its own. The program then starts from that state.
"""

from collections.abc import Sequence

import numpy as np

from spikeloop.core.native import Floats, Ints
from ..base import Arrays, expect_shapes
from ..network import building, kinds
from ..network.graph import Cell, Graph
from ..network.lowering import Output, network_arrays
from ..pipeline.program import POSITIONS, VELOCITIES, Program
from .architecture import INPUT_LIMIT


def limited_inputs(graph: Graph) -> Ints:
    return graph.function(kinds.CLIP, graph.inputs, -INPUT_LIMIT, INPUT_LIMIT)


def first_state(older: Sequence[bytes], index: int, size: int) -> Floats:
    """`size` values from an array of the `older` memory, or zeros if there is none."""
    return np.frombuffer(older[index], "<f4", size) if older else np.zeros(size)


def gru_cell(weights: Arrays, state: Floats) -> Cell:
    """From `gru.py`'s weights, whose gates are keep, reset and new, and which have one bias."""
    order = np.arange(3 * len(state)).reshape(3, -1)[[1, 0, 2]].ravel()
    bias = weights["bias"][order]
    matrices = weights["input"][order], weights["recurrent"][order]
    return Cell(kinds.GRU, *matrices, np.array([bias, 0 * bias]), np.array([state, 0 * state]))


def program_of(graph: Graph, kinematics: Ints, arrays: Arrays, dims: int) -> Program:
    """The graph takes and gives standardised values, by the four arrays of `Corpus.scales`."""
    expect_shapes(arrays, input_mean=(graph.channels,), input_gain=(graph.channels,))
    expect_shapes(arrays, output_mean=(2 * dims,), output_scale=(2 * dims,))
    places = POSITIONS[:dims] + VELOCITIES[:dims]
    outputs = map(Output, places, kinematics, arrays["output_scale"], arrays["output_mean"])
    with np.errstate(over="ignore"):  # the output stage stops what is not finite
        offset = -arrays["input_mean"] * arrays["input_gain"]
    scaling = {"input_gain": arrays["input_gain"], "input_offset": offset}
    return building.build(network_arrays(graph, [*outputs]) | scaling, graph.channels, dims)
