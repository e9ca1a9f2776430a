"""Imported networks against real PyTorch and ONNX Runtime."""

import copy
import subprocess
import sys

import numpy as np
import pytest

from spikeloop import api
from spikeloop.lab.importers import write_session
from spikeloop.simulation.recordings import SimulatedReaching
from support import ROOT, first_command, importing_from, result_of, spikeloop
from support.pytorch import (
    ANY_LENGTH,
    CHANNELS,
    COUNTS,
    WINDOW,
    Net,
    answer,
    assert_agrees,
    batch_norm,
    export,
    imported,
    nn,
    onnxruntime,
    save_file,
    seeded,
    torch,
    windows,
)

__all__ = ["seeded"]


def stacked(kind, units=37, **options):
    return Net(
        lambda n, x: n.head(n.rnn((x - n.mean) / n.std)[0]) * n.out_std + n.out_mean,
        mean=torch.rand(CHANNELS),
        std=0.5 + torch.rand(CHANNELS),
        rnn=kind(CHANNELS, units, 2, dropout=0.2, **{"batch_first": True} | options),
        head=nn.Linear(units, 2),
        out_std=torch.tensor([5.0, 3.0]),
        out_mean=torch.tensor([1.0, -2.0]),
    )


def mixed():
    return Net(
        lambda n, x: n.head(n.lstm(n.gru(torch.relu(n.embed(torch.log1p(x))))[0])[0].tanh()),
        embed=nn.Linear(CHANNELS, 19),
        gru=nn.GRU(19, 16, batch_first=True, bias=False),
        lstm=nn.LSTM(16, 9, batch_first=True),
        head=nn.Linear(9, 7),
    )


def flattening():
    layers = nn.Flatten(), nn.Linear(WINDOW * CHANNELS, 33), batch_norm(33), nn.ReLU()
    return nn.Sequential(*layers, nn.Dropout(), nn.Linear(33, 2))


def restarting():
    rnn, head = nn.LSTM(CHANNELS, 20, 2, batch_first=True), nn.Linear(20, 3)
    return Net(lambda n, x: n.head(n.rnn(x)[0][:, -1]), rnn=rnn, head=head)


STREAMING = {
    "gru": (lambda: stacked(nn.GRU), {}),
    "lstm": (lambda: stacked(nn.LSTM), {}),
    "mixed": (mixed, {"layers": "log1p,embed,relu,gru,lstm,tanh,head"}),
}


@pytest.mark.parametrize("name", STREAMING)
def test_recurrent_layers_agree_over_ten_thousand_steps_by_every_way_in(name, tmp_path):
    make, words = STREAMING[name]
    net, weights = make(), tmp_path / "net.safetensors"
    expected = answer(net, COUNTS[None])
    path = export(net, [(1, 3, CHANNELS)], tmp_path / "net.onnx", **ANY_LENGTH)
    save_file(net.state_dict(), weights)
    assert_agrees(net, expected)
    assert_agrees(weights, expected, **words)
    assert_agrees(path, expected)
    assert_agrees(path, onnxruntime.InferenceSession(path).run(None, {"x": COUNTS[None]})[0])


def test_two_layers_of_512_units_agree():
    net = stacked(nn.GRU, 512)
    assert_agrees(net, answer(net, COUNTS[None]))


@pytest.mark.parametrize("make", [mixed, flattening, restarting])
def test_the_newer_exporter_and_its_file_of_weights(make, tmp_path):
    net = make()
    path = export(net, [(1, WINDOW, CHANNELS)], tmp_path / "net.onnx", dynamo=True)
    assert_agrees(path, answer(net, COUNTS[None] if make is mixed else windows(COUNTS)))
    path.with_suffix(".onnx.data").unlink()
    with pytest.raises(api.InputError, match=r"keep any \.data file beside it"):
        imported(path)


@pytest.mark.parametrize(
    ("make", "words"), [(flattening, {"layers": "1,2,relu,5"}), (restarting, {})]
)
def test_a_window_of_past_bins(make, words, tmp_path):
    net, weights = make(), tmp_path / "net.safetensors"
    expected = answer(net, windows(COUNTS))
    save_file(net.state_dict(), weights)
    assert_agrees(net, expected, window=WINDOW)
    assert_agrees(weights, expected, window=WINDOW, **words)
    for batch in (1, 4):
        assert_agrees(export(net, [(batch, WINDOW, CHANNELS)], tmp_path / "net.onnx"), expected)


def test_a_window_may_lie_flat_or_channel_by_channel(tmp_path):
    net, path, some = flattening(), tmp_path / "net.onnx", windows(COUNTS[:300])
    export(net[1:], [(1, WINDOW * CHANNELS)], path)
    assert_agrees(path, answer(net, some), window=WINDOW)
    assert_agrees(net[1:], answer(net, some), window=WINDOW)
    export(net, [(1, CHANNELS, WINDOW)], path)
    assert_agrees(path, answer(net, some.swapaxes(1, 2).copy()), channels=CHANNELS)


def test_a_network_that_gives_the_last_bin_can_also_keep_its_state(tmp_path):
    net = restarting()
    with torch.no_grad():
        expected = net.head(net.rnn(torch.from_numpy(COUNTS[:300]))[0]).numpy()
    assert_agrees(net, expected)
    assert_agrees(export(net, [(1, 9, CHANNELS)], tmp_path / "a.onnx"), expected, window=1)
    assert_agrees(export(net, [(1, 9, CHANNELS)], tmp_path / "b.onnx", **ANY_LENGTH), expected)


def test_time_may_come_first(tmp_path):
    net = stacked(nn.GRU, batch_first=False)
    expected = answer(net, COUNTS[:300, None])
    assert_agrees(net, expected)
    for shape in [(7, 1, CHANNELS), (7, 3, CHANNELS), (1, 1, CHANNELS), (7, CHANNELS)]:
        assert_agrees(export(net, [shape], tmp_path / "net.onnx"), expected)


def test_a_state_that_goes_in_and_out_is_carried(tmp_path):
    def run(net, x, h, c):
        _, (h, c) = net.rnn(x[:, None], (h, c))
        return net.head(h[-1]), h, c

    whole = restarting()
    net = Net(run, rnn=whole.rnn, head=whole.head)
    with torch.no_grad():
        expected = net.head(net.rnn(torch.from_numpy(COUNTS[:300]))[0]).numpy()
    shapes = [(1, CHANNELS), (2, 1, 20), (2, 1, 20)]
    assert_agrees(export(net, shapes, tmp_path / "net.onnx"), expected)
    assert_agrees(net, expected, example=tuple(map(torch.zeros, shapes)))


def test_a_state_that_the_module_keeps_for_itself_starts_afresh_and_is_left_alone():
    def run(net, x):
        y, net.state = net.rnn(x, net.state)
        return net.head(y)

    net = Net(run, rnn=nn.GRU(CHANNELS, 8, batch_first=True), head=nn.Linear(8, 2))
    net.state = None
    expected, net.state = answer(net, COUNTS[None, :50]), None
    assert_agrees(net, expected)
    assert net.state is None


@pytest.mark.parametrize("width", [2, 7])
def test_a_batch_norm_is_never_taken_for_one_over_bins(width):
    net = nn.Sequential(nn.Linear(CHANNELS, width), batch_norm(width), nn.Linear(width, 2))
    assert_agrees(net, answer(net, COUNTS[:50]))


def test_an_lstm_with_projections_is_named():
    with pytest.raises(api.InputError, match=r"the layer 'odd' .* not supported"):
        imported(around(nn.LSTM(CHANNELS, 30, proj_size=CHANNELS), first_of))


def test_a_learned_first_state_is_kept():
    def run(net, x):
        return net.head(net.rnn(x, net.first.expand(-1, x.shape[0], -1).contiguous())[0])

    rnn = nn.GRU(CHANNELS, 8, batch_first=True)
    net = Net(run, rnn=rnn, head=nn.Linear(8, 2), first=torch.randn(1, 1, 8))
    assert_agrees(net, answer(net, COUNTS[None, :50]))


ACTIVATIONS = {
    **{"relu": nn.ReLU(), "relu6": nn.ReLU6(), "leaky_relu": nn.LeakyReLU(), "tanh": nn.Tanh()},
    **{"sigmoid": nn.Sigmoid(), "elu": nn.ELU(), "selu": nn.SELU(), "gelu": nn.GELU()},
    **{"gelu_tanh": nn.GELU("tanh"), "SiLU": nn.SiLU(), "softplus": nn.Softplus()},
    **{"mish": nn.Mish(), "hardswish": nn.Hardswish()},
    **{"hardtanh": nn.Hardtanh(), "hardsigmoid": nn.Hardsigmoid()},
}
WITH_SETTINGS = nn.LeakyReLU(0.3), nn.ELU(0.5), nn.PReLU(), nn.Hardtanh(-2, 1), nn.Softsign()


@pytest.mark.parametrize(
    ("name", "activation"), [*ACTIVATIONS.items(), *((None, each) for each in WITH_SETTINGS)]
)
def test_the_usual_activations(name, activation, tmp_path):
    net = nn.Sequential(nn.Linear(CHANNELS, 40), activation, nn.Linear(40, 2))
    net[0].weight.data *= 6
    expected = answer(net, COUNTS[:500])
    for opset in (14, 20):  # the older spells some out
        path = export(net, [(1, CHANNELS)], tmp_path / "net.onnx", opset_version=opset)
        assert_agrees(path, expected)
    if name:
        save_file(net.state_dict(), weights := tmp_path / "net.safetensors")
        assert_agrees(weights, expected, activation=name)


def test_scaling_outside_the_network_and_a_choice_of_outputs():
    net, mean, std = nn.Linear(CHANNELS, 20), COUNTS.mean(axis=0), COUNTS.std(axis=0)
    scaling = {"input_mean": mean, "input_std": std, "output_std": np.arange(20), "output_mean": 3}
    expected = answer(net, (COUNTS - mean) / std) * np.arange(20) + 3
    assert_agrees(net, expected[:, [5, 2]], scaling=scaling, outputs=[5, 2])
    with pytest.raises(api.InputError, match=r"20 outputs.*--outputs 0,1"):
        imported(net)


def test_bfloat16_weights_are_read_exactly(tmp_path):
    net = stacked(nn.GRU).bfloat16()
    save_file(net.state_dict(), weights := tmp_path / "net.safetensors")
    expected = answer(copy.deepcopy(net).float(), COUNTS[None, :300])
    assert_agrees(weights, expected)
    assert_agrees(net, expected)


def around(layer, run=lambda n, x: n.odd(x), width=CHANNELS):
    return Net(lambda n, x: n.head(run(n, x)), odd=layer, head=nn.Linear(width, 2))


def first_of(net, x):
    return net.odd(x)[0]


REFUSED = {
    "is bidirectional, so it is not causal": lambda: around(
        nn.GRU(CHANNELS, 4, bidirectional=True), first_of, 8
    ),
    r"\(MaxPool": lambda: around(
        nn.Sequential(nn.Conv1d(CHANNELS, CHANNELS, 1), nn.MaxPool1d(1)),
        lambda n, x: n.odd(x.transpose(1, 2)).transpose(1, 2),
    ),
    "needs bins that are still to come": lambda: around(
        nn.MultiheadAttention(CHANNELS, 2, batch_first=True), lambda n, x: n.odd(x, x, x)[0]
    ),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_any_other_layer_is_refused_by_its_name(cause, tmp_path):
    net, weights = REFUSED[cause](), tmp_path / "net.safetensors"
    for source in (net, export(net, [(2, 6, CHANNELS)], tmp_path / "net.onnx")):
        with pytest.raises(api.InputError, match=f"the layer 'odd.*{cause}"):
            imported(source)
    save_file(net.state_dict(), weights)
    with pytest.raises(api.InputError, match=r"the layer 'odd.*' is"):
        imported(weights)


@pytest.mark.parametrize(
    "run",
    [
        lambda n, x: n.odd(x.flip(1))[0].flip(1),
        lambda n, x: n.odd(x)[0].flip(1),
        lambda n, x: n.odd(x - x.roll(-1, 1))[0],
        lambda n, x: n.odd(x - x[:, -1:])[0],
        lambda n, x: n.odd(x - x.mean(1, keepdim=True))[0],
        lambda n, x: n.odd(x)[0][:, :-1],
    ],
)
def test_a_forward_that_looks_ahead_is_refused(run, tmp_path):
    net = around(nn.GRU(CHANNELS, CHANNELS, batch_first=True), run)
    paths = (
        export(net, [(1, 6, CHANNELS)], tmp_path / f"{index}.onnx", **options)
        for index, options in enumerate([{}, ANY_LENGTH])
    )
    for source in (net, *paths):
        with pytest.raises(api.InputError, match=r"the layer|its first output"):
            imported(source)


def test_a_module_is_left_as_it_was_and_a_pickle_is_not_loaded(tmp_path):
    net = flattening().train()
    net[2].eval()
    imported(net, window=WINDOW)
    assert (net.training, net[2].training, net[4].training) == (True, False, True)
    for zipped in (True, False):
        torch.save(net.state_dict(), tmp_path / "net.onnx", _use_new_zipfile_serialization=zipped)
        with pytest.raises(api.InputError, match="a pickle is never loaded"):
            imported(tmp_path / "net.onnx")


def test_the_example_drives_the_daemon_without_pytorch_and_replays(tmp_path, daemon):
    day, exported, model = tmp_path / "day.mcap", tmp_path / "net.onnx", tmp_path / "net.model"
    write_session(SimulatedReaching(32, 90), day)
    script = ROOT / "examples" / "train_network.py"
    subprocess.run([sys.executable, script, day, exported, "--steps", "120"], check=True)
    (tmp_path / "sitecustomize.py").write_text("import sys\nsys.modules['torch'] = None\n")
    options = ("-o", model, "--bin-ms", 20, "--recording", day)
    imported = result_of("import-model", exported, *options, env=importing_from(tmp_path))
    assert imported["training"][0]["velocity_r2"] > 0.5
    assert api.evaluate(api.load_model(model), day).velocity_r2 > 0.5

    (tmp_path / "sitecustomize.py").write_text(
        "import sys\nsys.modules.update(torch=None, onnx=None, safetensors=None)\n"
    )
    source = '[[source]]\ndriver = "simulator"\nchannels = 32\n[adapt]\nmethod = "auto"\n'
    live = daemon(f'model = "net.model"\nautostart = true\n{source}', env=importing_from(tmp_path))
    with live.client() as client:
        client.mask([3])
        first_command(client, lambda command: command.seq > 150 and abs(command.vel[0]) > 3)
    live.stop()
    replayed = spikeloop("replay", live.session, "--verify", env=importing_from(tmp_path))
    assert replayed.returncode == 0, replayed.stderr + replayed.stdout
