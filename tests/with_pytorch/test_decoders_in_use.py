"""Three networks of the kinds that labs train, from PyTorch to the live daemon and its replay."""

import numpy as np
import pytest

from spikeloop import api
from spikeloop.lab.importers import write_session
from spikeloop.simulation.recordings import SimulatedReaching
from support import first_command, importing_from, result_of, spikeloop
from support.pytorch import STEPS, Net, answer, export, hidden_beyond, nn, seeded, torch, windows

__all__ = ["seeded"]

CHANNELS, IN_VIEW, LAYERS = 96, 25, 2


class Willsey(nn.Module):
    """Willsey et al. (2025): 16 features of each channel's last three bins, and three layers."""

    def __init__(self):
        super().__init__()
        self.norm = nn.BatchNorm1d(CHANNELS)
        self.features = nn.Conv1d(3, 16, 1)
        layers = [nn.Flatten(), nn.BatchNorm1d(16 * CHANNELS), nn.ReLU()]
        for inputs in (16 * CHANNELS, 256, 256):
            layers += [nn.Linear(inputs, 256), nn.Dropout(0.5), nn.BatchNorm1d(256), nn.ReLU()]
        self.layers = nn.Sequential(*layers, nn.Linear(256, 2, bias=False))

    def forward(self, x):  # batch × channels × bins
        return self.layers(self.features(self.norm(x).transpose(1, 2)))


def convolution_and_gru():
    def run(n, x):
        y = n.conv(nn.functional.pad(x.sqrt().transpose(1, 2), (8, 0))).transpose(1, 2)
        return n.head(n.gru(nn.functional.gelu(n.norm(y)))[0])

    layers = {"conv": nn.Conv1d(CHANNELS, 64, 5, dilation=2), "norm": nn.LayerNorm(64)}
    return Net(run, **layers, gru=nn.GRU(64, 96, batch_first=True), head=nn.Linear(96, 2))


def transformer():
    def run(n, x):
        return n.head(n.encoder(n.embed(x), hidden_beyond(IN_VIEW, x), is_causal=False))

    layer = nn.TransformerEncoderLayer(64, 4, 128, activation="gelu", batch_first=True)
    encoder = nn.TransformerEncoder(layer, LAYERS, enable_nested_tensor=False)
    return Net(run, embed=nn.Linear(CHANNELS, 64), encoder=encoder, head=nn.Linear(64, 2))


def in_pytorch(net, counts):
    if isinstance(net, Willsey):
        return answer(net, windows(counts, 3).swapaxes(1, 2).copy())
    if not hasattr(net, "encoder"):
        return answer(net, counts[None])[0]
    # A mask over all the bins would be huge, so it runs on stretches that overlap by its reach.
    parts = []
    for start in range(0, len(counts), 500):
        before = min(start, LAYERS * IN_VIEW)
        parts.append(answer(net, counts[None, start - before : start + 500])[0, before:])
    return np.vstack(parts)


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    path = tmp_path_factory.mktemp("day") / "day.mcap"
    write_session(SimulatedReaching(CHANNELS, STEPS * 0.02 + 1), path)
    return path


@pytest.mark.parametrize("make", [Willsey, convolution_and_gru, transformer])
def test_it_agrees_with_pytorch_and_then_drives_the_daemon_without_it(make, day, daemon, tmp_path):
    counts = api.bin(day, bin_ms=20).counts[:STEPS].astype(np.float32)
    net = make()
    is_window = make is Willsey
    for part in np.split(windows(counts[:2000], 3).swapaxes(1, 2), 40) if is_window else []:
        net(torch.tensor(part))  # the batch norms learn their statistics
    expected = in_pytorch(net, counts)
    assert expected.std(axis=0).min() > 0.05

    shape = (1, CHANNELS, 3) if is_window else (1, 4 * IN_VIEW, CHANNELS)
    paths = [export(net, [shape], tmp_path / f"{new}.onnx", dynamo=new) for new in (False, True)]
    for source in (net, *paths):
        window = 3 if is_window and source is net else None
        model = api.import_model(source, bin_ms=20, recording=day, window=window)
        found = model.decode(counts).velocity
        skip = 2 * is_window  # until then, the window holds mean counts
        assert len(found) == STEPS
        np.testing.assert_allclose(found[skip:], expected[skip:], rtol=0, atol=1e-4)

    without = tmp_path / "sitecustomize.py"
    without.write_text("import sys\nsys.modules['torch'] = None\n")
    options = "-o", tmp_path / "net.model", "--bin-ms", 20, "--recording", day
    result_of("import-model", paths[1], *options, env=importing_from(tmp_path))
    without.write_text("import sys\nsys.modules.update(torch=None, onnx=None, sklearn=None)\n")
    source = f'[[source]]\ndriver = "simulator"\ncortex = "ideal"\nchannels = {CHANNELS}\n'
    live = daemon(f'model = "net.model"\nautostart = true\n{source}', env=importing_from(tmp_path))
    with live.client() as client:
        first_command(client, lambda command: command.seq > 350 and command.vel[0] != 0)
    live.stop()
    for start in (0, 5.5):  # the second resumes from a stored state, with its rings
        arguments = "replay", live.session, "--verify", "--from-s", start
        replayed = spikeloop(*arguments, env=importing_from(tmp_path))
        assert replayed.returncode == 0, replayed.stderr + replayed.stdout
