"""One step of an imported network, beside the same network in PyTorch and ONNX Runtime.

spikeloop imports the network as it is trained. The peers get a step that was written for them, with
its state and caches carried. Each is called once for every bin from Python, on one thread.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import onnxruntime
import torch

from benchmarks.harness.timing import print_table, race
from benchmarks.harness.torch_networks import CHANNELS, NETWORKS, AsStep
from spikeloop import api
from spikeloop.decoders.pipeline.kernels import run_step
from spikeloop.decoders.pipeline.program import OUT_SIZE, VELOCITY

BINS = 200
PEERS = "PyTorch", "ONNX Runtime"


def in_spikeloop(network, counts):
    window = network.window if network.window > 1 else None
    model = api.import_model(network, bin_ms=20, channels=CHANNELS, window=window, guard=False)
    program = model._model.program()
    rows = list(counts.astype(np.float64))
    out = np.zeros(OUT_SIZE)
    cursor = np.zeros(3)

    def run():
        program.reset()
        for row in rows:
            run_step(program.addresses, row, cursor, out)
        return out[VELOCITY : VELOCITY + 2]

    return run


def in_pytorch(step, inputs):
    traced = torch.jit.freeze(torch.jit.trace(step, step.example))  # quicker than eager
    tensors = list(map(torch.from_numpy, inputs))

    def run():
        state = step.example[1:]
        with torch.inference_mode():
            for row in tensors:
                velocity, *state = traced(row, *state)
        return velocity.numpy()

    return run


def in_onnx_runtime(step, inputs, path):
    torch.onnx.export(step, step.example, path, dynamo=False)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)
    names = [each.name for each in session.get_inputs()]

    def run():
        state = [each.numpy() for each in step.example[1:]]
        for row in inputs:
            velocity, *state = session.run(None, dict(zip(names, (row, *state), strict=True)))
        return velocity

    return run


def row_for(name, path):
    network = NETWORKS[name]().eval()
    step = AsStep(network).eval()
    counts = np.random.default_rng(0).poisson(0.5, (BINS, CHANNELS)).astype(np.float32)
    padded = np.pad(counts, [(network.window - 1, 0), (0, 0)])
    inputs = [padded[None, row : row + network.window] for row in range(BINS)]
    ours = in_spikeloop(network, counts)
    theirs = in_pytorch(step, inputs), in_onnx_runtime(step, inputs, path)
    for run in theirs:
        np.testing.assert_allclose(ours(), run().ravel(), atol=1e-4)
    seconds = race({"ours": ours, **dict(zip(PEERS, theirs, strict=True))}, rounds=15)
    cells = (
        f"{seconds[p] / BINS * 1e6:.0f} µs ({seconds[p] / seconds['ours']:.1f}×)" for p in PEERS
    )
    return [name, f"{seconds['ours'] / BINS * 1e6:.1f} µs", *cells]


def main():
    torch.set_num_threads(1)
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        rows = [row_for(name, Path(folder, "net.onnx")) for name in NETWORKS]
    print_table(["Network", "spikeloop", *PEERS], rows)


if __name__ == "__main__":
    main()
