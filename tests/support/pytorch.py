"""Making networks in PyTorch, and comparing their imports with them."""

import warnings

import numpy as np
import pytest

from spikeloop import api

REASON = "needs PyTorch and ONNX Runtime, which `make test-pytorch` installs"
torch = pytest.importorskip("torch", reason=REASON)
onnxruntime = pytest.importorskip("onnxruntime", reason=REASON)
save_file = pytest.importorskip("safetensors.torch", reason=REASON).save_file
nn = torch.nn
torch.set_num_threads(1)

CHANNELS, WINDOW, STEPS = 24, 5, 10_000
COUNTS = np.random.default_rng(0).poisson(np.linspace(0.2, 3, CHANNELS), (STEPS, CHANNELS))
COUNTS = COUNTS.astype(np.float32)
ANY_LENGTH = {"input_names": ["x"], "dynamic_axes": {"x": {0: "batch", 1: "bins"}}}


class Net(nn.Module):
    """The given layers, joined by the given function."""

    def __init__(self, run, **layers):
        super().__init__()
        self.run = run
        for name, layer in layers.items():
            (self.register_buffer if torch.is_tensor(layer) else self.add_module)(name, layer)
        with torch.no_grad():  # as after training, when gates saturate
            for name, weights in self.named_parameters():
                weights *= 1.5 if "hh" in name else 2

    def forward(self, *inputs):
        return self.run(self, *inputs)


def batch_norm(size):
    layer = nn.BatchNorm1d(size)
    layer(3 * torch.rand(50, size))
    return layer


def windows(counts, window=WINDOW):
    padded = np.pad(counts, [(window - 1, 0), (0, 0)])
    return np.stack([padded[lag : lag + len(counts)] for lag in range(window)], axis=1)


def hidden_beyond(bins, x):
    """The mask that hides from each bin of x those to come, and all but the last `bins`."""
    lags = torch.arange(x.shape[1])[:, None] - torch.arange(x.shape[1])
    return (lags < 0) | (lags >= bins)


def answer(net, inputs):
    with torch.no_grad():
        return net.eval()(torch.from_numpy(inputs)).numpy()


def export(net, shapes, path, **options):
    inputs = tuple(map(torch.ones, shapes))
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(net.eval(), inputs, path, verbose=False, **{"dynamo": False} | options)
    return path


def imported(source, **options):
    """With no recording, and no limit to its speed."""
    return api.import_model(source, bin_ms=20, guard=False, peak_speed=1e6, **options)


def assert_agrees(source, expected, skip=0, **options):
    """`expected` is for the bins from `skip` on."""
    model = imported(source, **options)
    expected = expected.reshape(-1, model.dims)
    assert expected.std(axis=0).min() > 0.01
    found = model.decode(COUNTS[: skip + len(expected)]).velocity[skip:]
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-4)
    return model


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
