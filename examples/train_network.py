"""Train a small PyTorch network on a recording, and export it for `spikeloop import-model`.

python examples/train_network.py day1.mcap net.onnx
"""

import argparse

import numpy as np
import torch
from torch import nn

from spikeloop import api

BIN_MS, BINS, WARM_UP, BATCH = 20, 75, 15, 16


class Network(nn.Module):
    """From raw counts to velocity. The scaling is inside, so it is exported too."""

    def __init__(self, counts: torch.Tensor, velocity: torch.Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", counts.mean(0))
        self.register_buffer("std", counts.std(0).clamp(min=0.15))
        self.register_buffer("output_std", velocity.nan_to_num().std(0))
        self.dropout = nn.Dropout(0.2)
        self.gru = nn.GRU(counts.shape[1], 64, batch_first=True)
        self.readout = nn.Linear(64, velocity.shape[1])

    def forward(self, counts: torch.Tensor) -> torch.Tensor:  # batch × bins × channels
        states, _ = self.gru(self.dropout((counts - self.mean) / self.std))
        return self.readout(states) * self.output_std


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("recording")
parser.add_argument("output")
parser.add_argument("--steps", type=int, default=500)
arguments = parser.parse_args()

bins = api.bin(arguments.recording, bin_ms=BIN_MS)
counts, velocity = (torch.from_numpy(a.astype(np.float32)) for a in (bins.counts, bins.velocity))
torch.manual_seed(0)
torch.set_num_threads(1)  # more are no faster at this size
network = Network(counts, velocity)
optimizer = torch.optim.AdamW(network.parameters(), lr=0.005, weight_decay=0.1)
for _ in range(arguments.steps):
    rows = torch.randint(len(counts) - BINS, (BATCH, 1)) + torch.arange(BINS)
    errors = (network(counts[rows]) - velocity[rows])[:, WARM_UP:]
    optimizer.zero_grad()
    errors[~errors.isnan()].square().mean().backward()
    optimizer.step()

torch.onnx.export(network.eval(), (counts[None, :BINS],), arguments.output)
