"""Networks in two forms: as a lab trains them, and as the quickest step that a peer can run.

`forward` takes 1 × bins × channels. `step` takes one bin and the `state`, and returns the velocity
and the new state, so that no peer computes anything twice. One with a `window` takes that in both.
"""

import torch
from torch import nn
from torch.nn import functional as F

CHANNELS = 192


class Network(nn.Module):
    window = 1
    state = ()

    def step(self, counts):
        return (self(counts),)


class Recurrent(Network):
    def __init__(self, kind, units, depth):
        super().__init__()
        self.rnn = kind(CHANNELS, units, depth)
        self.readout = nn.Linear(units, 2)
        self.state = [torch.zeros(depth, 1, units) for _ in range(1 + (kind is nn.LSTM))]

    def forward(self, counts):
        return self.readout(self.rnn(counts.transpose(0, 1))[0])

    def step(self, counts, *state):
        y, state = self.rnn(counts, state if len(state) > 1 else state[0])
        return self.readout(y), *(state if isinstance(state, tuple) else [state])


class Windowed(Network):
    window = 5

    def __init__(self):
        super().__init__()
        hidden = nn.Linear(self.window * CHANNELS, 256), nn.ReLU(), nn.Linear(256, 256), nn.ReLU()
        self.layers = nn.Sequential(nn.Flatten(), *hidden, nn.Linear(256, 2))

    def forward(self, counts):
        return self.layers(counts)


class Willsey(Network):
    """Willsey et al. (2025): 16 features of each channel's last three bins, and three layers."""

    window = 3

    def __init__(self):
        super().__init__()
        layers = [nn.Conv1d(3, 16, 1), nn.Flatten(), nn.BatchNorm1d(16 * CHANNELS), nn.ReLU()]
        for inputs in (16 * CHANNELS, 256, 256):
            layers += [nn.Linear(inputs, 256), nn.BatchNorm1d(256), nn.ReLU()]
        self.layers = nn.Sequential(*layers, nn.Linear(256, 2, bias=False))
        self(torch.rand(20, self.window, CHANNELS))  # so that the batch norms have work to do

    def forward(self, counts):
        return self.layers(counts)


class Convolutional(Network):
    """Dilated convolutions of three taps, each with a norm, and then perhaps a GRU."""

    def __init__(self, width, depth, norm, has_gru):
        super().__init__()
        sizes = [CHANNELS, *[width] * (depth - 1)]
        self.convs = nn.ModuleList(
            nn.Conv1d(n, width, 3, dilation=2**i) for i, n in enumerate(sizes)
        )
        self.norms = nn.ModuleList(norm(width) for _ in sizes)
        self.gru = nn.GRU(width, width) if has_gru else None
        self.readout = nn.Linear(width, 2)
        self.state = [torch.zeros(2 * 2**i, n) for i, n in enumerate(sizes)]
        self.state += [torch.zeros(1, 1, width)] * has_gru
        # On a single bin, a convolution is quickest as a linear layer over its taps.
        self.as_linear = [conv.weight.detach().transpose(1, 2).flatten(1) for conv in self.convs]

    def forward(self, x):
        for conv, norm in zip(self.convs, self.norms, strict=True):
            x = conv(F.pad(x.transpose(1, 2), (2 * conv.dilation[0], 0))).transpose(1, 2)
            x = F.gelu(norm(x))
        return self.readout(self.gru(x.transpose(0, 1))[0] if self.gru else x)

    def step(self, counts, *state):
        x = counts[0]
        state = list(state)
        for i, (conv, norm) in enumerate(zip(self.convs, self.norms, strict=True)):
            seen = torch.cat([state[i], x])
            state[i] = seen[1:]
            x = F.gelu(norm(F.linear(seen[:: 2**i].reshape(1, -1), self.as_linear[i], conv.bias)))
        if self.gru:
            x, state[-1] = self.gru(x[None], state[-1])
        return self.readout(x), *state


class RmsNorm(nn.Module):
    """Spelled out, since the older exporter lacks PyTorch's own."""

    def __init__(self, width):
        super().__init__()
        self.weight = nn.Parameter(1 + torch.rand(width))

    def forward(self, x):
        return self.weight * x * torch.rsqrt(x.pow(2).mean(-1, keepdim=True) + 1e-6)


class StateSpace(Network):
    def __init__(self, states):
        super().__init__()
        self.into = nn.Linear(CHANNELS, states)
        self.readout = nn.Linear(states, 2)
        self.decay = nn.Parameter(0.9 * torch.rand(states))
        self.state = [torch.zeros(1, states)]

    def forward(self, counts):
        h = self.state[0]
        states = [h := self.decay * h + u for u in self.into(counts).unbind(1)]
        return self.readout(torch.stack(states, 1))

    def step(self, counts, h):
        h = self.decay * h + self.into(counts[0])
        return self.readout(h), h


class Transformer(Network):
    def __init__(self, width, depth, heads, in_view):
        super().__init__()
        self.heads = heads
        self.in_view = in_view
        self.embed = nn.Linear(CHANNELS, width)
        options = {"activation": "gelu", "batch_first": True}
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, heads, 4 * width, **options) for _ in range(depth)
        )
        self.readout = nn.Linear(width, 2)
        self.state = [torch.zeros(heads, in_view, width // heads) for _ in range(2 * depth)]

    def forward(self, counts):
        lags = torch.arange(counts.shape[1])[:, None] - torch.arange(counts.shape[1])
        x = self.embed(counts)
        for layer in self.layers:
            x = layer(x, (lags < 0) | (lags >= self.in_view))
        return self.readout(x)

    def step(self, counts, *caches):
        """The empty slots are not masked, so it agrees only once they have passed."""
        x = self.embed(counts[0])
        caches = list(caches)
        for i, layer in enumerate(self.layers):
            attention = layer.self_attn
            projected = F.linear(x, attention.in_proj_weight, attention.in_proj_bias)
            query, *new = projected.reshape(3, self.heads, 1, -1)
            for place, token in enumerate(new, 2 * i):
                caches[place] = torch.cat([caches[place][:, 1:], token], 1)
            scores = query @ caches[2 * i].transpose(1, 2) * attention.head_dim**-0.5
            mixed = scores.softmax(-1) @ caches[2 * i + 1]
            x = layer.norm1(x + attention.out_proj(mixed.reshape(1, -1)))
            x = layer.norm2(x + layer.linear2(F.gelu(layer.linear1(x))))
        return self.readout(x), *caches


class AsStep(nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network
        self.example = (torch.zeros(1, network.window, CHANNELS), *network.state)

    def forward(self, *inputs):
        return self.network.step(*inputs)


NETWORKS = {
    "GRU, 1 × 100": lambda: Recurrent(nn.GRU, 100, 1),
    "LSTM, 2 × 256": lambda: Recurrent(nn.LSTM, 256, 2),
    "GRU, 2 × 512": lambda: Recurrent(nn.GRU, 512, 2),
    "LSTM, 2 × 512": lambda: Recurrent(nn.LSTM, 512, 2),
    "RNN, 1 × 256": lambda: Recurrent(nn.RNN, 256, 1),
    "Linear, 2 × 256, on 5 bins": Windowed,
    "Willsey et al.": Willsey,
    "Convolution, layer norm and GRU, of 128": lambda: Convolutional(128, 1, nn.LayerNorm, True),
    "Dilated convolutions and RMS norm, 5 × 64": lambda: Convolutional(64, 5, RmsNorm, False),
    "State space, of 256": lambda: StateSpace(256),
    "Transformer, 2 × 64, over 50 bins": lambda: Transformer(64, 2, 4, 50),
    "Transformer, 4 × 128, over 40 bins": lambda: Transformer(128, 4, 8, 40),
}
