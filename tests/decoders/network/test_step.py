"""The compiled step of an imported network, and the checks on its arrays."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spikeloop.core.native import pack
from spikeloop.decoders.network import kinds
from spikeloop.decoders.network.building import build
from spikeloop.decoders.network.graph import Cell, Graph
from spikeloop.decoders.network.product import BLOCK, product, product_params
from spikeloop.decoders.pipeline.kernels import run_step
from spikeloop.decoders.pipeline.program import OUT_SIZE, VELOCITY


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (2, 17), (48, 16), (512, 300)])
@pytest.mark.parametrize("decades", [(4, 0), (0, 4)], ids=["rows", "columns"])
def test_packed_weights_err_like_float32_whatever_their_scales(inputs, outputs, decades):
    rng = np.random.default_rng(inputs)
    by_row = 10 ** (decades[0] * rng.uniform(-1, 1, (outputs, 1)))
    by_column = 10 ** (decades[1] * rng.uniform(-1, 1, inputs))
    weights = rng.uniform(-1, 1, (outputs, inputs)) * by_row * by_column
    weights[outputs // 2 :][:1] *= outputs == 1
    x, bias = (rng.normal(size=inputs) / by_column).astype(np.float32), by_row.ravel()
    params, out = pack(product_params(weights, bias)), np.zeros(outputs + BLOCK, np.float32)
    scratch = np.full(inputs + 2, np.nan, np.float32)
    product(params.ctypes.data, 0, 0, x, scratch, out[:outputs])
    errors = (out[:outputs] - weights @ x - bias) / by_row.ravel()
    assert np.abs(errors).max() < 2e-6 * inputs**0.5


def every_kind():
    rng, graph = np.random.default_rng(0), Graph(3, 2)
    x = graph.scale(graph.inputs[::-1], 0.5, 0.1)
    for kind, gates in kinds.GATES.items():
        shapes = (3 * gates, 3), (3 * gates, 3), (2, 3 * gates), (2, 3)
        x = graph.recurrent(x, Cell(kind, *(rng.normal(size=shape) for shape in shapes)), True)
    x = graph.combine(kinds.ADD, graph.function(kinds.TANH, x), x)
    graph.outputs = graph.linear(x, rng.normal(size=(2, 6)))
    return graph.arrays()


def test_nan_reaches_the_output_guard_through_every_function():
    for kind in kinds.FUNCTIONS:
        graph, out = Graph(1), np.zeros(OUT_SIZE)
        graph.outputs = graph.function(kind, graph.inputs, 0, 1)
        program = build(graph.arrays(), 1, 1)
        run_step(program.addresses, np.array([np.nan]), np.zeros(3), out)
        assert np.isnan(out[VELOCITY]), kind


def test_a_negative_stand_in_for_a_count_makes_no_fault_of_a_root():
    graph, out = Graph(1), np.ones(OUT_SIZE)
    graph.outputs = graph.function(kinds.SQRT, graph.inputs)
    program = build(graph.arrays(), 1, 1)
    run_step(program.addresses, np.array([-0.4]), np.zeros(3), out)
    assert out[VELOCITY] == 0


@settings(max_examples=300)
@given(st.data())
def test_damaged_arrays_are_refused_or_stay_within_their_memory(data):
    arrays = every_kind()
    name = data.draw(st.sampled_from(["layers"] * 20 + ["outputs", "layer0.positions", *arrays]))
    if data.draw(st.integers(0, 3)):
        place = data.draw(st.integers(0, arrays[name].size - 1))
        arrays[name].flat[place] = data.draw(st.sampled_from([-1, 0.5, 1e9, 1e300, *range(60)]))
    else:
        cuts = arrays[name][1:], arrays[name][..., 1:], arrays[name][0], arrays[name][None]
        arrays[name] = np.asarray(data.draw(st.sampled_from(cuts)))
    try:
        program = build(arrays, 3, 2)
    except (ValueError, KeyError):
        return
    step, params, _ = program.addresses
    fenced = np.append(program.memory, np.full(4096, 7.0))
    run_step((step, params, fenced.ctypes.data), np.ones(3), np.zeros(3), np.zeros(OUT_SIZE))
    assert (fenced[len(program.memory) :] == 7).all()
