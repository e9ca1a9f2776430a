"""ONNX and safetensors files that are written here, so that no PyTorch is needed."""

import shlex

import numpy as np
import onnx
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from onnx import TensorProto, helper, numpy_helper
from onnx.reference import ReferenceEvaluator
from safetensors.numpy import save_file

from spikeloop import api
from spikeloop.decoders.adaptation.baseline import Probe
from spikeloop.lab.formats.networks import onnx_recurrent
from spikeloop.lab.importers import write_session
from spikeloop.lab.reports import write_report
from spikeloop.protocol.client import Refused
from spikeloop.simulation.recordings import SimulatedReaching
from support import first_command, refusal_of, result_of

CHANNELS, UNITS = 32, 6
COUNTS = np.random.default_rng(0).poisson(1, (60, CHANNELS)).astype(np.float32)


def random(*shape):
    return np.random.default_rng(shape).normal(0, 0.3, shape).astype(np.float32)


GRU = {"gru.weight_ih_l0": random(6, 2), "gru.weight_hh_l0": random(6, 2)}


def imported(source, **options):
    return api.import_model(source, bin_ms=20, guard=False, **options)


def recurrent_onnx(path, operator="GRU", **settings):
    rows, batch_first = UNITS * (3 if operator == "GRU" else 4), settings.get("layout", 0)
    weights = {"w": random(1, rows, CHANNELS), "r": random(1, rows, UNITS)}
    weights |= {
        "b": random(1, 2 * rows),
        "out": random(UNITS, 2),
        "axis": np.array([1 + batch_first]),
    }
    nodes = [
        helper.make_node(
            operator, ["x", "w", "r", "b"], ["h"], "core", hidden_size=UNITS, **settings
        ),
        helper.make_node("Squeeze", ["h", "axis"], ["flat"]),
        helper.make_node("MatMul", ["flat", "out"], ["y"]),
    ]
    shape = [1, "bins", CHANNELS] if batch_first else ["bins", 1, CHANNELS]
    x, y = (helper.make_tensor_value_info(*each) for each in [("x", 1, shape), ("y", 1, None)])
    stored = [numpy_helper.from_array(array, name) for name, array in weights.items()]
    onnx.save(helper.make_model(helper.make_graph(nodes, "net", [x], [y], stored)), path)
    return path


@pytest.mark.parametrize(
    ("operator", "options"),
    [("GRU", {}), ("GRU", {"linear_before_reset": 1}), ("GRU", {"layout": 1}), ("LSTM", {})],
)
def test_each_recurrent_operator_agrees_with_the_reference(operator, options, tmp_path):
    path = recurrent_onnx(tmp_path / "net.onnx", operator, **options)
    inputs = COUNTS[None] if options.get("layout") else COUNTS[:, None]
    expected = ReferenceEvaluator(str(path)).run(None, {"x": inputs})[0].reshape(-1, 2)
    found = imported(path).decode(COUNTS).velocity
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"direction": "reverse"}, "not causal"),
        ({"clip": 3.0}, "clipping"),
        ({"activations": ["HardSigmoid", "Tanh"]}, "unusual activations"),
    ],
)
def test_a_recurrent_operator_with_other_equations_is_refused(options, cause, tmp_path):
    with pytest.raises(api.InputError, match=rf"'core' \(GRU\).*{cause}"):
        imported(recurrent_onnx(tmp_path / "net.onnx", **options))


def test_weights_outside_the_files_folder_are_not_read(tmp_path):
    (tmp_path / "inner").mkdir()
    model = onnx.load(path := recurrent_onnx(tmp_path / "inner/net.onnx"))
    weights = model.graph.initializer[0]
    (tmp_path / "secret").write_bytes(weights.raw_data)
    weights.ClearField("raw_data")
    weights.data_location = TensorProto.EXTERNAL
    weights.external_data.add(key="location", value="../secret")
    path.write_bytes(model.SerializeToString())
    with pytest.raises(api.InputError, match="not a usable ONNX"):
        imported(path)


def linear(name, inputs, outputs):
    return {f"{name}.weight": random(outputs, inputs), f"{name}.bias": random(outputs)}


def saved(tmp_path, tensors):
    save_file(tensors, path := tmp_path / "net.safetensors")
    return path


def test_layers_are_ordered_by_their_sizes_and_then_their_numbers(tmp_path):
    order = {"z_in": (CHANNELS, 8), "fc2": (8, 8), "fc10": (8, 8), "a_out": (8, 2)}
    tensors = {k: v for name, sizes in order.items() for k, v in linear(name, *sizes).items()}
    tensors["fc10.weight"] = -tensors["fc10.weight"]
    scales = {"x_mean": random(CHANNELS), "x_std": 2 + random(CHANNELS), "y_std": 3 + random(2)}
    expected = (COUNTS - scales["x_mean"]) / scales["x_std"]
    for name in order:
        expected = expected @ tensors[f"{name}.weight"].T + tensors[f"{name}.bias"]
        expected = expected * scales["y_std"] if name == "a_out" else np.tanh(expected)
    model = imported(saved(tmp_path, tensors | scales), activation="Tanh")
    np.testing.assert_allclose(model.decode(COUNTS).velocity, expected, atol=1e-5)


@pytest.mark.parametrize("middle", [[], ["first", "second"]])
def test_what_the_weights_leave_open_is_asked_for_with_an_example_that_works(middle, tmp_path):
    tensors = linear("encoder", CHANNELS, 8) | linear("head", 8, 2)
    path = saved(tmp_path, tensors | {k: v for n in middle for k, v in linear(n, 8, 8).items()})
    command = "import-model", path, "-o", tmp_path / "a.model", "--bin-ms", 20, "--no-guard"
    example = shlex.split(refusal_of(*command).partition("as in ")[2])
    assert result_of(*command, *example)["options"]["layers"][:2] == ["linear 32→8", "relu"]


@pytest.mark.parametrize(
    ("more", "options", "message"),
    [
        ({"scale": random(CHANNELS)}, {}, "not clear what 'scale' is for"),
        ({"std": 0 * random(CHANNELS)}, {}, "'std' has a zero"),
        ({"head.bias": np.nan * random(2)}, {}, "'head.bias' holds NaN"),
        ({"head.bias": np.ones(2, np.int8)}, {}, "not of floats"),
        (GRU | {"gru.bias_ih_l0": random(6)}, {}, "lacks gru.bias_hh_l0; save a clone"),
        ({"gru.weight_ih_l0": random(6, 2)}, {}, "lacks gru.weight_hh_l0;"),
        ({"gru.weight_ih_l1": random(6, 2)}, {}, "lacks gru.weight_hh_l0, gru.weight_hh_l1, gru"),
        ({"norm.weight": random(2)}, {}, "'norm' is not a linear.*export the network to ONNX"),
        ({}, {"position_outputs": "0,1", "outputs": "0"}, "as many of each"),
        ({}, {"position_outputs": "x"}, "give numbers from 0"),
        ({}, {"click_output": 2}, "has 2 outputs"),
        ({"head.weight": 0 * random(2, CHANNELS), "head.bias": 0 * random(2)}, {}, "always zero"),
        ({"head.weight": 1e37 * random(2, CHANNELS)}, {}, "not finite"),
        (linear("spare", 3, 3), {"layers": "head"}, "leaves out 'spare'"),
        ({}, {"layers": "head,rleu"}, "did you mean 'relu'"),
        ({}, {"layers": "head,head"}, "takes 32 values, but would get 2"),
        ({}, {"activation": "relu"}, "it has none"),
        ({}, {"window": 5}, "check --window"),
        ({}, {"outputs": [2]}, "has 2 outputs"),
        ({}, {"features": "power"}, "give a --recording"),
        ({}, {"scaling": {"mean": 1}}, "choose from input_mean|did you mean"),
        ({}, {"scaling": {"input_std": [1, 2]}}, "not 32 finite numbers"),
        ({}, {"scaling": __file__}, "not a small .npz"),
    ],
)
def test_bad_input_is_refused_with_its_cause(more, options, message, tmp_path):
    path = saved(tmp_path, linear("head", CHANNELS, 2) | more)
    with pytest.raises(api.InputError, match=message):
        imported(path, **options)


@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.data())
def test_a_damaged_file_is_refused_or_gives_a_model(tmp_path, data):
    gru = {"gru.weight_ih_l0": random(6, CHANNELS), "gru.weight_hh_l0": random(6, 2)}
    paths = recurrent_onnx(tmp_path / "net.onnx"), saved(tmp_path, gru | linear("head", 2, 2))
    content = bytearray((path := data.draw(st.sampled_from(paths))).read_bytes())
    for _ in range(data.draw(st.integers(1, 3))):  # the structure lies at the two ends
        content[data.draw(st.integers(-130, 280))] = data.draw(st.integers(0, 255))
    path.write_bytes(content[: data.draw(st.sampled_from([None, None, None, -9, 40, 0]))])
    try:
        assert imported(path).dims >= 1
    except api.InputError as error:
        assert "\n" not in str(error)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A regression on a window of counts, as a lab's one linear layer."""
    folder = tmp_path_factory.mktemp("trained")
    write_session(SimulatedReaching(CHANNELS, 60), day := folder / "day.mcap")
    bins = api.bin(day, bin_ms=20)
    lagged = np.hstack([bins.counts[lag : lag - 7] for lag in range(7)])
    design = np.column_stack([lagged, np.ones(len(lagged))])
    solution = np.linalg.lstsq(design[9:], bins.velocity[15:-1])[0].T
    return saved(folder, {"weight": solution[:, :-1].copy(), "bias": solution[:, -1].copy()}), day


def test_with_a_recording_it_is_guarded_and_adapts_and_tunes(trained):
    path, day = trained
    model, counts = (
        api.import_model(path, bin_ms=20, window=7, recording=day),
        api.bin(day, bin_ms=20).counts,
    )
    assert (model.units, model.channels) == ("cm", CHANNELS)
    assert model.describe()["training"][0]["velocity_r2"] > 0.6
    assert model.decode(0 * counts).held[10:].all()
    bins = api.bin(day, bin_ms=20)
    drifted = counts + np.random.default_rng(0).poisson(np.arange(CHANNELS) % 2 / 3, counts.shape)
    later = api.Recording.from_arrays(drifted, 0.02, velocity=bins.velocity)
    fixed, adapted = (
        api.evaluate(model, later, split=0.5, adapt=a).velocity_r2 for a in ("off", "auto")
    )
    assert fixed + 0.05 < adapted
    assert api.tune(model).gain > 0
    with pytest.raises(api.InputError, match="not 32 channels in a window of 1"):
        api.import_model(path, bin_ms=20, recording=day)


def test_a_wrong_reading_shows_against_the_recording(trained, caplog):
    path, day = trained
    api.import_model(path, bin_ms=100, window=7, recording=day)
    assert "worse on this recording than standing still" in caplog.text
    api.import_model(path, bin_ms=100, window=7, recording=day, outputs=[0])
    assert "was not scored, since the recording moves in other dimensions" in caplog.text


@pytest.mark.parametrize("features", ["power", "both"])
def test_power_reaches_the_network_in_its_own_units(features, tmp_path):
    rng = np.random.default_rng(0)
    counts, power = rng.poisson(1, (2000, 4)), rng.gamma(20, [1, 10, 100, 5], (2000, 4))
    inputs = power if features == "power" else np.hstack([counts, power])
    weights = random(2, inputs.shape[1]) / inputs.std(axis=0)
    recording = api.Recording.from_arrays(counts, 0.02, power=power)
    path = saved(tmp_path, {"weight": weights})
    model = api.import_model(path, bin_ms=20, recording=recording, features=features)
    np.testing.assert_allclose(model.decode(recording).velocity, inputs @ weights.T, atol=1e-4)


def test_without_a_recording_it_runs_live_and_says_what_it_lacks(trained, daemon, tmp_path):
    model = imported(trained[0], window=7, peak_speed=4)
    model.save(tmp_path / "net.model")
    with pytest.raises(api.InputError, match="import it with --recording"):
        api.evaluate(model, trained[1], adapt="stabilize")
    rest = '[channels]\nremove_bad = true\nbaseline_s = 1\n[adapt]\nmethod = "auto"\n'
    source = f'[[source]]\ndriver = "simulator"\nchannels = {CHANNELS}\n'
    live = daemon(f'model = "net.model"\nautostart = true\n{source}{rest}')
    with live.client() as client:
        client.mask([3])
        command = first_command(client, lambda c: c.seq > 150 and np.hypot(*c.vel) > 7.9)
        status = client.status()
    assert np.hypot(*command.vel) <= 8 + 1e-9
    assert (status["adapt"]["state"], status["drift"]) == ("unsuited", None)
    assert status["channel_health"]["removed"] == []
    assert any("no guard" in entry["event"] for entry in live.logs())
    live.stop()
    assert "Impulse response" in write_report([tmp_path / "net.model"], tmp_path / "a.html")
    assert "Drift" not in write_report([live.session], tmp_path / "b.html")


def test_no_network_steers_unguarded_unless_that_was_asked_for(trained, daemon, tmp_path):
    refusal = refusal_of("import-model", trained[0], "-o", tmp_path / "a.model", "--bin-ms", 20)
    assert "give a --recording" in refusal and not (tmp_path / "a.model").exists()
    # As release 0.2.0 made it, with no recording and no word of the guard.
    older = imported(trained[0], window=7)._model.with_meta(options={})
    older.save(tmp_path / "older.model")
    source = f'[[source]]\ndriver = "simulator"\nchannels = {CHANNELS}\n'
    with daemon(source).client() as client, pytest.raises(Refused, match="import it again"):
        client.load(tmp_path / "older.model")
    config = f'model = "older.model"\nstate = "b.state"\n{source}[channels]\nguard = false\n'
    with daemon(config).client() as client:
        assert client.status()["model"]["id"] == older.id


def chain_onnx(path, *steps):
    """Each step is an operator, and then its constants or the numbers of earlier tensors."""
    nodes, stored = [], []
    for index, (operator, *others) in enumerate(steps):
        names = [f"x{o}" if isinstance(o, int) else f"c{index}.{n}" for n, o in enumerate(others)]
        pairs = zip(others, names, strict=True)
        stored += [numpy_helper.from_array(np.float32(o), n) for o, n in pairs if n[0] == "c"]
        nodes.append(helper.make_node(operator, [f"x{index}", *names], [f"x{index + 1}"]))
    x = helper.make_tensor_value_info("x0", 1, ["bins", len(steps[0][1]) if steps[0][1:] else 4])
    y = helper.make_tensor_value_info(f"x{len(steps)}", 1, None)
    onnx.save(helper.make_model(helper.make_graph(nodes, "net", [x], [y], stored)), path)
    return path


def test_max_min_and_sum_are_clipping_and_adding(tmp_path):
    weights, floor = random(CHANNELS, 3), random(3)
    steps = ("MatMul", weights), ("Max", floor), ("Min", 0.7), ("Sum", 1, 0.5), ("Max", 2)
    linear = COUNTS @ weights
    expected = np.maximum(linear.clip(floor, 0.7) + linear + 0.5, np.maximum(linear, floor))
    found = imported(chain_onnx(tmp_path / "net.onnx", *steps)).decode(COUNTS).velocity
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_root_further_in_leaves_z_scored_power_as_it_is(tmp_path):
    rng = np.random.default_rng(0)
    power, weights = rng.normal(size=(2000, 4)), random(4, 2)
    recording = api.Recording.from_arrays(rng.poisson(1, (2000, 4)), 0.02, power=power)
    path = chain_onnx(tmp_path / "net.onnx", ("MatMul", weights), ("Softplus",), ("Sqrt",))
    model = api.import_model(path, bin_ms=20, recording=recording, features="power")
    expected = np.sqrt(np.logaddexp(power @ weights, 0))
    np.testing.assert_allclose(model.decode(recording).velocity, expected, atol=1e-4)


def test_a_negative_stand_in_for_a_count_makes_no_fault_of_a_root(tmp_path):
    path = chain_onnx(tmp_path / "net.onnx", ("Sqrt",), ("MatMul", np.ones((4, 1))))
    assert Probe(imported(path)._model).outputs([[-0.4, 0, 4, 0]]) == pytest.approx(2)


def test_a_gru_that_pytorch_exported_with_other_equations_is_refused(tmp_path):
    model = onnx.load(path := recurrent_onnx(tmp_path / "net.onnx"))
    model.producer_name = "pytorch"
    onnx.save(model, path)
    with pytest.raises(api.InputError, match="not the GRU that PyTorch trained"):
        imported(path)


def test_a_layer_that_is_read_wrongly_is_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(onnx_recurrent.GATE_ORDER, "LSTM", [0, 1, 2, 3])
    with pytest.raises(api.InputError, match="would not run as ONNX's reference evaluator runs it"):
        imported(recurrent_onnx(tmp_path / "net.onnx", "LSTM"))
