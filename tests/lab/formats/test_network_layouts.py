"""Networks of any layers give NumPy's answer, and any other description of one is refused."""

import io
import json
import struct

import numpy as np
import onnx
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from onnx import helper, numpy_helper

from spikeloop import api
from spikeloop.lab.analysis import network_import
from support.spoiling import ODD_FLOATS, damaged, edited, or_refused

COUNTS = np.random.default_rng(0).poisson(1, (8, 3))
ACTIVATIONS = {
    "Relu": lambda x: np.maximum(x, 0),
    "Tanh": np.tanh,
    "Sigmoid": lambda x: 0.5 + np.tanh(x / 2) / 2,
    "LeakyRelu": lambda x: np.maximum(x, 0.01 * x),
}
SCALINGS = {"-": ("Sub", np.subtract), "/": ("Div", np.divide), "*": ("Mul", np.multiply)}


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    path = tmp_path_factory.mktemp("networks") / "net"

    def read(data, **options):
        path.write_bytes(data)
        return api.import_model(path, bin_ms=20, peak_speed=1e9, guard=False, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(network_import, "_STRETCH_BINS", 1)  # finding its speed is most of the time
        yield read


def safetensors_parts(tensors):
    header, data = {}, b""
    for name, tensor in tensors.items():
        end = len(data) + tensor.nbytes
        kind = f"F{8 * tensor.itemsize}"
        header[name] = {"dtype": kind, "shape": [*tensor.shape], "data_offsets": [len(data), end]}
        data += tensor.tobytes()
    return header, data


def safetensors_bytes(header, data):
    text = json.dumps(header).encode()
    return struct.pack("<Q", len(text)) + text + data


def network_of(steps, kind="f4"):
    """Its tensors, `--layers`, ONNX model and answer. A number is a linear layer's outputs."""
    rng, x, tensors, words, nodes = np.random.default_rng(0), COUNTS, {}, [], []
    for n, step in enumerate(steps):
        ends, name = ([f"x{n}"], [f"x{n + 1}"]), f"l{n}"
        if step in ACTIVATIONS:
            x, word, node = ACTIVATIONS[step](x), step, helper.make_node(step, *ends)
        elif step in SCALINGS:
            tensors[name] = rng.uniform(0.5, 2, x.shape[1]).astype(kind)
            x, word = SCALINGS[step][1](x, tensors[name].astype(float)), step + name
            node = helper.make_node(SCALINGS[step][0], [*ends[0], name], ends[1])
        else:
            shapes = {f"{name}.weight": (step, x.shape[1]), f"{name}.bias": step}
            own = {part: rng.normal(0, 0.5, shape).astype(kind) for part, shape in shapes.items()}
            weights, bias = own.values()
            x, word, tensors = x @ weights.T.astype(float) + bias, name, tensors | own
            node = helper.make_node("Gemm", [*ends[0], *own], ends[1], transB=1)
        words.append(word)
        nodes.append(node)
    element = helper.np_dtype_to_tensor_dtype(np.dtype(kind))
    first = helper.make_tensor_value_info("x0", element, ["bins", 3])
    last = helper.make_tensor_value_info(f"x{len(steps)}", 1, None)
    stored = [numpy_helper.from_array(tensor, name) for name, tensor in tensors.items()]
    model = helper.make_model(helper.make_graph(nodes, "net", [first], [last], stored))
    return tensors, ",".join(words), model, x


@settings(max_examples=25)
@given(
    st.lists(st.integers(1, 9) | st.sampled_from([*ACTIVATIONS, *SCALINGS]), max_size=5),
    st.integers(1, 5),
    st.sampled_from(["f2", "f4", "f8"]),
)
def test_any_chain_of_layers_gives_numpys_answer_from_either_file(imported, steps, dims, kind):
    tensors, layers, model, expected = network_of([*steps, dims], kind)
    weights = safetensors_bytes(*safetensors_parts(tensors))
    for found in (imported(weights, layers=layers), imported(model.SerializeToString())):
        np.testing.assert_allclose(found.decode(COUNTS).velocity, expected, atol=1e-4)


def check_runs(model):
    assert np.isfinite(model.decode(np.ones((3, model.channels), int)).velocity).all()


TENSORS, LAYERS, ONNX, ANSWER = network_of(["-", 3, "Tanh", 2])
HEADER, DATA = safetensors_parts(TENSORS)
WEIGHTS = safetensors_bytes(HEADER, DATA)
WORDS = ["l0", "l1", "l3", "-l0", "/l0", "*l1", "+", "", " relu", "log", "exp", "x\ny"]


@settings(max_examples=50)
@given(st.lists(st.sampled_from(WORDS), max_size=4), st.none() | st.integers(1, 3), st.randoms())
def test_any_list_of_layers_gives_a_model_or_a_refusal(imported, words, window, chance):
    for name in ("l1", "l3"):
        words.insert(chance.randint(0, len(words)), name)
    with or_refused():
        check_runs(imported(WEIGHTS, layers=",".join(words), window=window))


PARTS = ["weight", "bias", "running_mean", "running_var", "weight_ih", "weight_hh", "mean", "std"]
NAMES = st.tuples(st.sampled_from(["", "a.", "a.", "b\n."]), st.sampled_from(PARTS)).map("".join)
SHAPES = st.sampled_from([(), (0,), (1,), (2,), (3,), (6,), (2, 3), (6, 2), (6, 3), (1, 1, 3)])


@settings(max_examples=60)
@given(st.dictionaries(NAMES, SHAPES, max_size=3), st.sampled_from([1.0] * 5 + ODD_FLOATS))
@example({"b\n.weight": (2, 3)}, 1.0)
@example({"std": (2,)}, 1e-320)
def test_tensors_of_any_name_and_shape_give_a_model_or_a_refusal(imported, shapes, value):
    tensors = {name: np.full(shape, value) for name, shape in shapes.items()}
    data = safetensors_bytes(*safetensors_parts({"head.weight": np.ones((2, 2)), **tensors}))
    with or_refused():
        check_runs(imported(data))


OPERATORS = ["Add", "Div", "MatMul", "Gemm", "Reshape", "Expand", "Concat", "GRU", "Pow", "Tanh"]


@settings(max_examples=60)
@given(
    st.integers(0, 3),
    st.sampled_from(OPERATORS),
    st.lists(st.sampled_from(["x0", "x1", "x4", "", "sizes", "sizes", *TENSORS]), max_size=2),
    st.lists(st.sampled_from([-1, 0, 1, 3, 2**40]), max_size=2),
)
@example(3, "\n", [], [])
def test_a_wrong_onnx_node_gives_a_model_or_a_refusal(imported, place, operator, inputs, sizes):
    model = onnx.load_from_string(ONNX.SerializeToString())
    model.graph.node[place].op_type, model.graph.node[place].input[1:] = operator, inputs
    model.graph.initializer.append(numpy_helper.from_array(np.array(sizes, np.int64), "sizes"))
    with or_refused():
        check_runs(imported(model.SerializeToString()))


def npz_bytes(save=np.savez, **arrays):
    save(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


@pytest.fixture(scope="module")
def scaled(imported, tmp_path_factory):
    path = tmp_path_factory.mktemp("scaling") / "scaling.npz"

    def read(data):
        path.write_bytes(data)
        weights = safetensors_bytes(*safetensors_parts({"weight": np.eye(3)}))
        return imported(weights, scaling=path)

    return read


NUMBERS = st.floats(0.25, 4)
SCALES = st.dictionaries(
    st.sampled_from(network_import.SCALING), NUMBERS | st.tuples(NUMBERS, NUMBERS, NUMBERS)
)


@settings(max_examples=20)
@given(SCALES)
def test_a_scaling_file_is_applied_as_written(scaled, scales):
    x = (COUNTS - np.array(scales.get("input_mean", 0))) / scales.get("input_std", 1)
    expected = x * scales.get("output_std", 1) + scales.get("output_mean", 0)
    found = scaled(npz_bytes(**scales)).decode(COUNTS).velocity
    np.testing.assert_allclose(found, expected, atol=1e-4)


ODD_ARRAYS = st.sampled_from([*ODD_FLOATS, [], [1, 2], [[1, 2, 3]], "x", 1j, True])
SCALING_FILE = npz_bytes(np.savez_compressed, input_std=np.arange(1.0, 4))


@settings(max_examples=80)
@given(
    damaged(SCALING_FILE)
    | st.dictionaries(st.sampled_from(network_import.SCALING), ODD_ARRAYS).map(
        lambda a: npz_bytes(**a)
    )
)
@example(edited(SCALING_FILE, [(63, 1, b"\0")]))
@example(npz_bytes(input_std=1e-320))
def test_a_damaged_or_odd_scaling_file_gives_a_model_or_a_refusal(scaled, data):
    with or_refused():
        check_runs(scaled(data))
