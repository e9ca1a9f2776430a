"""The compiled step of a network, and the checks on its arrays."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, special

from spikeloop.core.native import pack
from spikeloop.decoders.network import kinds
from spikeloop.decoders.network.building import build
from spikeloop.decoders.network.graph import Cell, Graph
from spikeloop.decoders.network.lowering import Output, network_arrays
from spikeloop.decoders.network.product import product, product_params, to_bfloat16
from spikeloop.decoders.network.vectors import BLOCK
from spikeloop.decoders.pipeline.kernels import run_step
from spikeloop.decoders.pipeline.program import OUT_SIZE, VELOCITIES


def multiplied(weights, bias, x):
    """What lies past the ends of the vectors is NaN, and must neither count nor change."""
    params = pack(product_params(weights, bias))
    given, out, scratch = (
        np.full(n + 2 * BLOCK, np.nan, np.float32) for n in (len(x), len(bias), len(x))
    )
    given[: len(x)] = x
    ends = given.ctypes.data, len(x), out.ctypes.data, len(bias)
    product(params.ctypes.data, 0, *ends, scratch.ctypes.data)
    assert np.isnan(out[len(bias) :]).all()
    return out[: len(bias)]


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (2, 17), (48, 16), (512, 300)])
@pytest.mark.parametrize("decades", [(4, 0), (0, 4)], ids=["rows", "columns"])
def test_packed_weights_err_like_float32_whatever_their_scales(inputs, outputs, decades):
    rng = np.random.default_rng(inputs)
    by_row = 10 ** (decades[0] * rng.uniform(-1, 1, (outputs, 1)))
    by_column = 10 ** (decades[1] * rng.uniform(-1, 1, inputs))
    weights = rng.uniform(-1, 1, (outputs, inputs)) * by_row * by_column
    weights[outputs // 2 :][:1] *= outputs == 1
    x = (rng.normal(size=inputs) / by_column).astype(np.float32)
    bias = by_row.ravel()
    errors = (multiplied(weights, bias, x) - weights @ x - bias) / bias
    assert np.abs(errors).max() < 2e-6 * inputs**0.5


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (16, 48), (100, 300), (197, 33)])
def test_bfloat16_weights_take_half_a_word_and_give_numpys_product(inputs, outputs):
    rng = np.random.default_rng(0)
    exact = rng.normal(size=(outputs, inputs))
    weights = to_bfloat16(exact)
    x, bias = rng.normal(size=inputs), rng.normal(size=outputs)
    np.testing.assert_allclose(weights, exact, rtol=2**-8)
    assert product_params(weights, bias)[0].nbytes < 2 * (inputs + 4) * (outputs + BLOCK)
    np.testing.assert_allclose(multiplied(weights, bias, x), weights @ x + bias, atol=2e-5)


def arrays_of(graph, outputs):
    return network_arrays(graph, [*map(Output, VELOCITIES, outputs)])


def run(graph, outputs, rows):
    program = build(arrays_of(graph, outputs), graph.channels, len(outputs))
    out = np.zeros((len(rows), OUT_SIZE))
    for row, into in zip(np.array(rows, np.float64), out, strict=True):
        run_step(program.addresses, row, np.zeros(3), into)
    return out[:, VELOCITIES[: len(outputs)]]


FUNCTIONS = {
    kinds.LEAKY_RELU: lambda x: np.where(x < 0, 0.5 * x, x),
    kinds.CLIP: lambda x: np.clip(x, 0.5, 2),
    kinds.TANH: np.tanh,
    kinds.SIGMOID: special.expit,
    kinds.ELU: lambda x: 2 * np.where(x < 0, 0.5 * np.expm1(x), x),
    kinds.ERF: special.erf,
    kinds.GELU: lambda x: x * special.ndtr(x),
    kinds.GELU_TANH: lambda x: x / 2 * (1 + np.tanh((2 / np.pi) ** 0.5 * (x + 0.044715 * x**3))),
    kinds.SOFTPLUS: lambda x: np.logaddexp(x, 0),
    kinds.SQRT: np.sqrt,
    kinds.LOG: np.log,
    kinds.EXP: np.exp,
    kinds.RECIPROCAL: np.reciprocal,
    kinds.IS_POSITIVE: lambda x: np.heaviside(x, 0),
}


@pytest.mark.parametrize("kind", kinds.FUNCTIONS)
def test_each_function_is_good_to_float32_and_lets_nan_through(kind):
    x = np.append(np.linspace(-12, 12, 1001), [-70, 70, -1e6, np.nan]).astype(np.float32)[:, None]
    graph = Graph(1)
    found = run(graph, graph.function(kind, graph.inputs, 0.5, 2), x)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(found, FUNCTIONS[kind](x.astype(float)), 1e-6, 2e-6)


OF_VECTORS = {
    kinds.SUM: lambda x: x.sum(-1, keepdims=True),
    kinds.SOFTMAX: lambda x: special.softmax(x, -1),
    kinds.LAYER_NORM: lambda x: (x - x.mean(-1)[..., None]) / np.sqrt(x.var(-1) + 0.1)[..., None],
    kinds.RMS_NORM: lambda x: x / np.sqrt((x**2).mean(-1, keepdims=True) + 0.1),
}


@pytest.mark.parametrize("width", [1, 16, 37])
@pytest.mark.parametrize("kind", kinds.OF_VECTORS)
def test_each_function_of_vectors_gives_numpys_answer(kind, width):
    x = np.random.default_rng(0).normal(90, 3, (5, 2, width)).astype(np.float32).astype(float)
    x[-1, :, -1] = np.nan
    graph = Graph(2 * width)
    found = run(graph, graph.of_vectors(kind, graph.inputs, width, 0.1)[[0, -1]], x.reshape(5, -1))
    np.testing.assert_allclose(found, OF_VECTORS[kind](x).reshape(5, -1)[:, [0, -1]], 1e-5, 1e-5)


def test_a_ring_a_recall_and_an_integrator_are_the_filters_that_scipy_has():
    x = np.random.default_rng(0).normal(size=50)
    graph = Graph(1)
    taps = graph.delayed(graph.inputs.repeat(3), np.array([0, 2, 7]))
    earlier = graph.recall(np.zeros(1))
    graph.starts_by = 0  # or it would wait for the ring to fill
    both = graph.linear(np.append(taps, earlier), np.array([[1, -2, 3, 0.6]]))
    graph.keep(earlier, both)
    found = run(graph, graph.integrator(both, 0.3, 0.7, np.zeros(1)), x[:, None])
    expected = signal.lfilter([1, 0, -2, 0, 0, 0, 0, 3], [1, -0.6], x)
    np.testing.assert_allclose(found[:, 0], signal.lfilter([0.3], [1, -0.7], expected), atol=1e-5)


@pytest.mark.parametrize("window", [1, 5, 35])
def test_cached_attention_is_that_over_the_last_bins(window):
    rng = np.random.default_rng(0)
    x, bias = rng.normal(size=(80, 3, 2, 4)), rng.normal(size=(1, 2, window))
    graph = Graph(24)
    mixed = graph.attention(graph.inputs.reshape(3, 1, 2, 4), bias, 0)
    for now, found in enumerate(run(graph, mixed, x.reshape(80, -1))):
        seen = x[max(now + 1 - window, 0) : now + 1]
        scores = np.einsum("hd,thd->ht", x[now, 0], seen[:, 1]) + bias[0, :, -len(seen) :]
        expected = np.einsum("ht,thd->hd", special.softmax(scores, -1), seen[:, 2])
        np.testing.assert_allclose(found, expected.ravel(), atol=1e-5)


def every_kind():
    rng = np.random.default_rng(0)
    graph = Graph(3, 2)
    earlier = graph.recall(np.ones(6))
    x = graph.scale(np.append(graph.inputs[::2], earlier[::2]), 0.5, 0.1)
    for kind, gates in kinds.GATES.items():
        shapes = (3 * gates, 3), (3 * gates, 3), (2, 3 * gates), (2, 3)
        x = graph.recurrent(x, Cell(kind, *(rng.normal(size=shape) for shape in shapes)), True)
    x = graph.combine(kinds.ADD, graph.function(kinds.TANH, x), graph.delayed(x, np.arange(6)))
    x = graph.integrator(graph.of_vectors(kinds.LAYER_NORM, x, 3, 0.1), 1, 0.5, np.ones(6))
    graph.keep(earlier, x)
    x = graph.attention(x.reshape(3, 1, 1, 2), np.zeros((1, 1, 4)), 0)
    return arrays_of(graph, graph.linear(x, rng.normal(size=(2, 2))))


EVERY_KIND = every_kind()
STRUCTURE = [name for name in EVERY_KIND if name.endswith(("positions", "lags", "sizes", "width"))]
STRUCTURE += ["layers"] * 10 + ["first_bins", "outputs", "output_places"]


@settings(max_examples=400)
@given(st.data())
def test_damaged_arrays_are_refused_or_stay_within_their_memory(data):
    arrays = {name: array.copy() for name, array in EVERY_KIND.items()}
    name = data.draw(st.sampled_from(STRUCTURE) | st.sampled_from([*arrays]))
    if data.draw(st.integers(0, 3)):
        place = data.draw(st.integers(0, arrays[name].size - 1))
        arrays[name].flat[place] = data.draw(st.sampled_from([-1, 0.5, 1e9, 1e300, *range(90)]))
    else:
        cuts = arrays[name][1:], arrays[name][..., 1:], arrays[name][0], arrays[name][None]
        arrays[name] = np.asarray(data.draw(st.sampled_from(cuts)))
    try:
        program = build(arrays, 3, 2)
    except (ValueError, LookupError, TypeError):
        return
    step, params, _ = program.addresses
    fenced = np.append(program.memory, np.full(4096, 7.0))
    out = np.zeros(OUT_SIZE)
    for _ in range(6):
        run_step((step, params, fenced.ctypes.data), np.ones(3), np.zeros(3), out)
    assert (fenced[len(program.memory) :] == 7).all()
