"""One step of an imported network, beside the same network in PyTorch and ONNX Runtime.

Each is called once for every bin from Python, with the state carried. Each peer is timed with
one thread and with one for each core; spikeloop always has one.
"""

import os
import tempfile
import warnings
from pathlib import Path

import numpy as np
import onnxruntime
import torch
from torch import nn

from benchmarks.harness.timing import print_table, race
from spikeloop import api
from spikeloop.decoders.pipeline.kernels import run_step
from spikeloop.decoders.pipeline.program import OUT_SIZE, VELOCITY

CHANNELS, BINS, WINDOW = 192, 200, 5
THREADS = sorted({1, len(os.sched_getaffinity(0))})


class Recurrent(nn.Module):
    def __init__(self, kind, units, depth):
        super().__init__()
        self.rnn, self.readout = kind(CHANNELS, units, depth), nn.Linear(units, 2)
        states = [torch.zeros(depth, 1, units) for _ in range(1 + (kind is nn.LSTM))]
        self.example, self.window = (torch.zeros(1, 1, CHANNELS), *states), 1

    def forward(self, counts, *state):
        y, state = self.rnn(counts, state if len(state) > 1 else state[0])
        return self.readout(y), *(state if isinstance(state, tuple) else [state])


class Windowed(nn.Module):
    def __init__(self):
        super().__init__()
        hidden = nn.Linear(WINDOW * CHANNELS, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU()
        self.layers = nn.Sequential(nn.Flatten(), *hidden, nn.Linear(256, 2))
        self.example, self.window = (torch.zeros(1, WINDOW, CHANNELS),), WINDOW

    def forward(self, counts):
        return (self.layers(counts),)


NETWORKS = {
    "GRU, 1 × 100": lambda: Recurrent(nn.GRU, 100, 1),
    "LSTM, 2 × 256": lambda: Recurrent(nn.LSTM, 256, 2),
    "GRU, 2 × 512": lambda: Recurrent(nn.GRU, 512, 2),
    "LSTM, 2 × 512": lambda: Recurrent(nn.LSTM, 512, 2),
    "Linear, 2 × 256, on 5 bins": Windowed,
}


def in_spikeloop(path, counts):
    program = api.import_model(path, bin_ms=20)._model.program()
    rows, out, cursor = list(counts.astype(np.float64)), np.zeros(OUT_SIZE), np.zeros(3)

    def run():
        program.reset()
        for row in rows:
            run_step(program.addresses, row, cursor, out)
        return out[VELOCITY : VELOCITY + 2]

    return run


def in_pytorch(network, inputs, threads):
    traced = torch.jit.freeze(torch.jit.trace(network, network.example))  # quicker than eager
    tensors = list(map(torch.from_numpy, inputs))

    def run():
        torch.set_num_threads(threads)
        state = network.example[1:]
        with torch.inference_mode():
            for row in tensors:
                velocity, *state = traced(row, *state)
        return velocity.numpy()

    return run


def in_onnx_runtime(path, network, inputs, threads):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    session = onnxruntime.InferenceSession(path, options)
    names = [each.name for each in session.get_inputs()]

    def run():
        state = [each.numpy() for each in network.example[1:]]
        for row in inputs:
            velocity, *state = session.run(None, dict(zip(names, (row, *state), strict=True)))
        return velocity

    return run


def row_for(name, path):
    network = NETWORKS[name]().eval()
    torch.onnx.export(network, network.example, path, dynamo=False)
    counts = np.random.default_rng(0).poisson(0.5, (BINS, CHANNELS)).astype(np.float32)
    padded = np.pad(counts, [(network.window - 1, 0), (0, 0)])
    inputs = [padded[None, row : row + network.window] for row in range(BINS)]
    ours, times = in_spikeloop(path, counts), {}
    for peer in ("PyTorch", "ONNX Runtime"):
        for threads in THREADS:  # one at a time, since a peer's idle threads spin
            if peer == "PyTorch":
                theirs = in_pytorch(network, inputs, threads)
            else:
                theirs = in_onnx_runtime(path, network, inputs, threads)
            np.testing.assert_allclose(ours(), theirs().ravel(), atol=1e-4)
            times[peer, threads] = race({"ours": ours, "theirs": theirs}, rounds=7)
    ours_s = np.median([pair["ours"] for pair in times.values()])
    cells = (
        f"{t['theirs'] / BINS * 1e6:.0f} µs ({t['theirs'] / t['ours']:.1f}×)"
        for t in times.values()
    )
    return [name, f"{ours_s / BINS * 1e6:.1f} µs", *cells]


def main():
    peers = [f"{peer}, {threads}" for peer in ("PyTorch", "ONNX Runtime") for threads in THREADS]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        rows = [row_for(name, Path(folder, "net.onnx")) for name in NETWORKS]
    print_table(["Network", "spikeloop", *peers], rows)


if __name__ == "__main__":
    main()
