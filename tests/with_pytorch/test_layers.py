"""Convolutions, norms, state-space layers and attention, from both exporters and a live module."""

import math
import warnings

import numpy as np
import pytest

from spikeloop import api
from support.pytorch import (
    ANY_LENGTH,
    CHANNELS,
    COUNTS,
    Net,
    answer,
    assert_agrees,
    batch_norm,
    export,
    hidden_beyond,
    imported,
    nn,
    save_file,
    seeded,
    torch,
    windows,
)

__all__ = ["seeded"]

F = nn.functional
SOME = COUNTS[:300]
WIDTH = 12


def around(run, **layers):
    """A network that embeds the counts, runs `run` on batch × bins × WIDTH, and reads that out."""
    ends = {"embed": nn.Linear(CHANNELS, WIDTH), "head": nn.Linear(WIDTH, 2)}
    return Net(lambda n, x: n.head(run(n, n.embed(x - 1.5))), **ends, **layers)


def causal(conv, x):
    return conv(
        F.pad(x.transpose(1, 2), ((conv.kernel_size[0] - 1) * conv.dilation[0], 0))
    ).transpose(1, 2)


def chomped(n, x):
    """The block of Bai et al. (2018), which pads both ends and cuts the right one off."""
    y = n.first(x.transpose(1, 2))[:, :, :-2].relu()
    return x + n.second(y).relu()[:, :, :-8].transpose(1, 2)


def padded_once(n, x):
    y = n.first(F.pad(x.transpose(1, 2), (6, 0))).tanh()
    return n.second(y).transpose(1, 2)


def over_bins(step, x, state):
    outputs = []
    for t in range(x.shape[1]):
        y, state = step(x[:, t], state)
        outputs.append(y)
    return torch.stack(outputs, 1)


def diagonal_ssm(n, x):
    def step(u, h):
        h = n.decay * h + u
        return h, h

    return n.out(over_bins(step, n.into(x), x.new_zeros(len(x), 9))) + n.skip * x


def textbook_ssm(n, x):
    """The output comes before the update."""
    return over_bins(lambda u, h: (n.c(h) + u, h @ n.a + n.b(u)), x, x.new_zeros(len(x), 7))


def assigned_ssm(n, x):
    y, h = torch.zeros_like(x), 0 * x[:, 0]
    for t in range(x.shape[1]):
        y[:, t] = h = n.decay * h + x[:, t]
    return y


def selective_ssm(n, x):
    """As in Mamba (Gu and Dao 2023)."""
    u = F.silu(causal(n.conv, x))
    step, b, c = n.select(u).split([WIDTH, 4, 4], -1)
    step = F.softplus(step)
    decay, added = torch.exp(step[..., None] * n.a), torch.einsum("btd,btn,btd->btdn", step, b, u)
    h, outputs = x.new_zeros(len(x), WIDTH, 4), []
    for t in range(x.shape[1]):
        h = decay[:, t] * h + added[:, t]
        outputs.append(torch.einsum("bdn,bn->bd", h, c[:, t]))
    return 0.1 * torch.stack(outputs, 1) * F.silu(x)


def own_cell(n, x):
    def step(u, h):
        gate, new = n.cell(torch.cat([u, h], -1)).chunk(2, -1)
        h = torch.lerp(h, new.tanh(), gate.sigmoid())
        return h, h

    return over_bins(step, x, torch.zeros_like(x[:, 0]))


def lstm_cell(n, x):
    def step(u, state):
        state = n.cell(u, state)
        return state[0], state

    return over_bins(step, x, None)


def heads(n, x):
    return n.qkv(x).reshape(*x.shape[:2], 3, 3, WIDTH // 3).permute(2, 0, 3, 1, 4)


def fused_attention(n, x):
    y = F.scaled_dot_product_attention(*heads(n, x), attn_mask=~hidden_beyond(11, x))
    return y.transpose(1, 2).flatten(2)


def spelled_attention(n, x):
    """With a bias that grows with the lag, as in ALiBi."""
    q, k, v = heads(n, x)
    bins = torch.arange(x.shape[1])
    scores = q @ k.transpose(-2, -1) / math.sqrt(q.shape[-1]) - n.slopes * (bins[:, None] - bins)
    weights = F.dropout(scores.masked_fill(hidden_beyond(5, x), -1e9).softmax(-1), 0.1, n.training)
    return (weights @ v).transpose(1, 2).flatten(2)


def einsum_attention(n, x):
    """The heads share their keys and values."""
    q = x.reshape(*x.shape[:2], 3, 4)
    k, v = n.kv(x).chunk(2, -1)
    scores = torch.einsum("bihd,bjd->bhij", q, k).masked_fill(hidden_beyond(4, x), -math.inf)
    return torch.einsum("bhij,bjd->bihd", scores.softmax(-1), v).flatten(2)


def conv(taps, **options):
    return nn.Conv1d(WIDTH, WIDTH, taps, **options)


def qkv():
    return nn.Linear(WIDTH, 3 * WIDTH)


def only(layer):
    return around(lambda n, x: n.layer(x), layer=layer)


def rnn(**options):
    return around(lambda n, x: n.rnn(x)[0], rnn=nn.RNN(WIDTH, WIDTH, batch_first=True, **options))


LAYERS = {
    "dilated": lambda: around(lambda n, x: causal(n.conv, x), conv=conv(3, dilation=5)),
    "grouped": lambda: around(lambda n, x: causal(n.conv, x), conv=conv(2, groups=3)),
    "depthwise": lambda: around(lambda n, x: causal(n.conv, x), conv=conv(7, groups=WIDTH)),
    "chomped": lambda: around(
        chomped, first=conv(3, padding=2), second=conv(3, padding=8, dilation=4)
    ),
    "padded once": lambda: around(padded_once, first=conv(3), second=conv(3, dilation=2)),
    "pooled": lambda: around(
        lambda n, x: F.avg_pool1d(F.pad(x.transpose(1, 2), (3, 0)), 4, 1).transpose(1, 2)
    ),
    "difference": lambda: around(
        lambda n, x: x - torch.cat([torch.zeros(len(x), 1, WIDTH), x[:, :-1]], 1)
    ),
    "layer norm": lambda: only(nn.LayerNorm(WIDTH, eps=0.1)),
    "rms norm": lambda: only(nn.RMSNorm(WIDTH)),
    "spelled norm": lambda: around(
        lambda n, x: (x - x.mean(-1, True)) * torch.rsqrt(x.var(-1, keepdim=True) + 1e-3)
    ),
    "group norm": lambda: around(
        lambda n, x: n.norm(x.flatten(0, 1)).reshape(x.shape), norm=nn.GroupNorm(2, WIDTH)
    ),
    "unit length": lambda: around(lambda n, x: F.normalize(x, dim=-1)),
    "glu": lambda: only(nn.Sequential(nn.Linear(WIDTH, 2 * WIDTH), nn.GLU())),
    "rnn": lambda: rnn(num_layers=2),
    "relu rnn": lambda: rnn(nonlinearity="relu"),
    "diagonal ssm": lambda: around(
        diagonal_ssm,
        into=nn.Linear(WIDTH, 9),
        out=nn.Linear(9, WIDTH),
        decay=0.9 * torch.rand(9),
        skip=torch.randn(WIDTH),
    ),
    "textbook ssm": lambda: around(
        textbook_ssm, a=0.2 * torch.randn(7, 7), b=nn.Linear(WIDTH, 7), c=nn.Linear(7, WIDTH)
    ),
    "assigned ssm": lambda: around(assigned_ssm, decay=0.8 * torch.rand(WIDTH)),
    "selective ssm": lambda: around(
        selective_ssm,
        conv=conv(4, groups=WIDTH),
        select=nn.Linear(WIDTH, WIDTH + 8),
        a=-0.5 - torch.rand(WIDTH, 4),
    ),
    "own cell": lambda: around(own_cell, cell=nn.Linear(2 * WIDTH, 2 * WIDTH)),
    "lstm cell": lambda: around(lstm_cell, cell=nn.LSTMCell(WIDTH, WIDTH)),
    "fused attention": lambda: around(fused_attention, qkv=qkv()),
    "spelled attention": lambda: around(spelled_attention, qkv=qkv(), slopes=torch.rand(3, 1, 1)),
    "einsum attention": lambda: around(einsum_attention, kv=nn.Linear(WIDTH, 8)),
    "multihead attention": lambda: around(
        lambda n, x: n.layer(x, x, x, attn_mask=hidden_beyond(6, x))[0],
        layer=nn.MultiheadAttention(WIDTH, 2, batch_first=True),
    ),
}
ONLY_NEWER = {"rms norm"}  # the older exporter does not know them


@pytest.mark.parametrize("name", LAYERS)
def test_each_layer_agrees_by_every_way_in(name, tmp_path):
    net = LAYERS[name]()
    expected = answer(net, SOME[None])
    assert_agrees(net, expected)
    for dynamo in [True] if name in ONLY_NEWER else [False, True]:
        path = export(net, [(1, 16, CHANNELS)], tmp_path / "net.onnx", dynamo=dynamo)
        assert_agrees(path, expected)


@pytest.mark.parametrize("name", ["chomped", "fused attention"])
@pytest.mark.parametrize("options", [{"dynamo": True, "opset_version": 23}, {"opset_version": 14}])
def test_any_length_in_other_operator_sets(name, options, tmp_path):
    net = nn.Sequential(LAYERS[name](), nn.Linear(2, 5), nn.LayerNorm(5))
    path = export(net, [(2, 3, CHANNELS)], tmp_path / "net.onnx", **ANY_LENGTH, **options)
    assert_agrees(path, answer(net, SOME[None]))


def test_a_convolution_over_a_window_is_stepped_and_takes_channels_first(tmp_path):
    layers = nn.Conv1d(CHANNELS, 8, 3), nn.ReLU(), nn.Conv1d(8, 8, 3, stride=2), nn.Flatten()
    net = nn.Sequential(*layers, nn.Linear(8 * 5, 2))
    expected = answer(net, windows(SOME, 13).swapaxes(1, 2).copy())[12:]
    path = export(net, [(1, CHANNELS, 13)], tmp_path / "net.onnx")
    for source, options in ((net, {"window": 13}), (path, {"channels": CHANNELS})):
        model = assert_agrees(source, expected, skip=12, **options)
        assert model.describe()["options"]["window"] == 1
        assert not model.decode(SOME).velocity[:12].any()


def test_a_recurrent_layer_waits_for_a_convolution_with_no_padding():
    layers = {"conv": conv(4, dilation=2), "gru": nn.GRU(WIDTH, WIDTH, batch_first=True)}
    net = around(lambda n, x: n.gru(n.conv(x.transpose(1, 2)).transpose(1, 2))[0], **layers)
    assert_agrees(net, answer(net, SOME[None]), skip=6)


def encoder(**options):
    layer = nn.TransformerEncoderLayer(WIDTH, 2, 20, batch_first=True, **options)
    return nn.TransformerEncoder(layer, 2, enable_nested_tensor=False)


def causal_mask(x):
    return nn.Transformer.generate_square_subsequent_mask(x.shape[1])


ON_A_WINDOW = {
    "still to come": lambda: around(
        lambda n, x: n.conv(x.transpose(1, 2)).transpose(1, 2), conv=conv(3, padding="same")
    ),
    "needs bins": lambda: only(encoder()),
    "every earlier bin": lambda: around(lambda n, x: n.layer(x, causal_mask(x)), layer=encoder()),
    "position embedding": lambda: around(
        lambda n, x: n.layer(x + n.places[: x.shape[1]], hidden_beyond(3, x)),
        layer=encoder(norm_first=True),
        places=torch.randn(20, WIDTH),
    ),
}


@pytest.mark.parametrize("cause", ON_A_WINDOW)
def test_what_cannot_be_stepped_is_refused_and_runs_on_a_window(cause, tmp_path):
    net = ON_A_WINDOW[cause]()
    for source in (net, export(net, [(1, 9, CHANNELS)], tmp_path / "net.onnx")):
        with pytest.raises(api.InputError, match=f"{cause}.*--window"):
            imported(source)
        assert_agrees(source, answer(net, windows(SOME, 9))[:, -1], window=9)


def test_a_step_that_takes_and_returns_its_own_state(tmp_path):
    def step(n, x, h, cache):
        taps = torch.cat([cache, x[:, None]], 1)
        h = n.decay * h + n.into(taps.flatten(1)).tanh()
        return n.head(h), h, taps[:, 1:]

    layers = {"into": nn.Linear(3 * CHANNELS, 5), "head": nn.Linear(5, 2)}
    net = Net(step, decay=0.9 * torch.rand(5), **layers)
    state, expected = (torch.zeros(1, 5), torch.zeros(1, 2, CHANNELS)), []
    with torch.no_grad():
        for row in torch.from_numpy(SOME):
            y, *state = net(row[None], *state)
            expected.append(y.numpy())
    for batch in (1, 3):
        shapes = [(batch, CHANNELS), (batch, 5), (batch, 2, CHANNELS)]
        assert_agrees(net, np.array(expected), example=tuple(map(torch.zeros, shapes)))
        assert_agrees(export(net, shapes, tmp_path / "net.onnx"), np.array(expected))


def test_a_second_input_that_is_no_state_is_refused(tmp_path):
    layers = {"day": nn.Linear(3, 8), "gru": nn.GRU(CHANNELS, 8), "head": nn.Linear(8, 2)}
    net = Net(lambda n, x, day: n.head(n.gru(x, n.day(day).tanh()[None])[0]), **layers)
    with pytest.raises(api.InputError, match=r"'day' .* no carried state"):
        imported(export(net, [(5, 1, CHANNELS), (1, 3)], tmp_path / "net.onnx"))


def test_a_days_index_stays_as_in_the_example(tmp_path):
    def run(n, x, day):
        return torch.einsum("btd,bdk->btk", x, n.days.index_select(0, day))

    net = Net(run, days=torch.randn(3, CHANNELS, 2) / 5)
    example = torch.ones(1, 6, CHANNELS), torch.tensor([2])
    assert_agrees(net, SOME @ net.days[2].numpy(), example=example)
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(net, example, path := tmp_path / "net.onnx", dynamo=False)
    with pytest.raises(api.InputError, match="second input that is no carried state"):
        imported(path)


def test_a_loop_may_have_time_first():
    first = LAYERS["own cell"]()
    net = Net(lambda n, x: n.first(x.transpose(0, 1)).transpose(0, 1), first=first)
    assert_agrees(net, answer(net, SOME[:, None]))


def by_the_data(n, x):
    return x if x.std(1).max() < 1e-3 else -x


@pytest.mark.parametrize(
    "run",
    [
        pytest.param(by_the_data, id="a branch that the export does not see"),
        pytest.param(lambda n, x: x / int(x.shape[1]), id="the length as a constant"),
        pytest.param(lambda n, x: x.mean(1), id="a mean of any length"),
        pytest.param(
            lambda n, x: over_bins(lambda u, h: (h / 2 + u,) * 2, x, torch.ones(WIDTH)),
            id="a loop that starts from ones",
        ),
    ],
)
def test_a_module_that_its_export_does_not_describe_is_refused(run):
    with pytest.raises(api.InputError, match="would not run as PyTorch runs it"):
        imported(around(run))


def test_pruned_and_weight_normed_layers_and_a_prelu_from_safetensors(tmp_path):
    from torch.nn.utils import parametrizations, prune

    first, second = nn.Linear(CHANNELS, 9), parametrizations.weight_norm(nn.Linear(9, 7))
    prune.l1_unstructured(first, "weight", 0.5)
    second.parametrizations.weight.original0.data *= 3
    net = nn.Sequential(first, nn.PReLU(), second, batch_norm(7), nn.Linear(7, 2))
    save_file(net.state_dict() | {"steps": torch.tensor([7])}, path := tmp_path / "a.safetensors")
    with pytest.raises(api.InputError, match="as in --layers=0,1,2,3,4"):
        imported(path)
    assert_agrees(path, answer(net, SOME), layers="0,1,2,3,4")
