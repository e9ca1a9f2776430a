"""A known recording, and small independent ways to read one back."""

import numpy as np
import pytest
import typer

from spikeloop.cli.main import app
from spikeloop.core.errors import InputError
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.importers import open_recording
from spikeloop.lab.options import ImportOptions

BINS, CHANNELS, BIN_MS = 300, 16, 20
_random = np.random.default_rng(8)
COUNTS = _random.poisson(0.5, (BINS, CHANNELS))
POSITION = _random.normal(size=(BINS, 2)).round(4)
VELOCITY = _random.normal(size=(BINS, 2)).round(4)
CENTERS_S = (np.arange(BINS) + 0.5) * BIN_MS / 1000

# The same spikes, each at a whole 0.1 ms within its bin, in order of time.
_bin, _channel = (np.repeat(index, COUNTS[COUNTS > 0]) for index in np.nonzero(COUNTS))
_t_ns = (_bin * BIN_MS * 10 + _random.integers(0, BIN_MS * 10, len(_bin))) * 100_000
_order = np.argsort(_t_ns, kind="stable")
T_NS, CHANNEL = _t_ns[_order], _channel[_order]
SPIKES = sorted(zip(T_NS.tolist(), CHANNEL.tolist(), strict=True))
TRAINS_S = [T_NS[channel == CHANNEL] / 1e9 for channel in range(CHANNELS)]


def opened(path, **hints):
    return open_recording(path, ImportOptions(**hints))


def read_as(path, **hints):
    return opened(path, **hints).info.origin["read_as"]


def run(name, *arguments):
    """A command in this process, which saves a second of imports."""
    command = typer.main.get_command(app).commands[name]
    command.main(list(map(str, arguments)), standalone_mode=False)


def binned(path, **hints):
    return bin_recording(opened(path, **hints), BIN_MS * 1_000_000)


def spikes_of(recording):
    return sorted(
        (t_ns, channel)
        for block in recording.blocks()
        for t_ns, channel, count in zip(*(c.tolist() for c in block.crossings), strict=True)
        for _ in range(count)
    )


def signal_of(recording, name):
    parts = [part for block in recording.blocks() for part in block.behavior if part.name == name]
    return np.concatenate([p.t_ns for p in parts]), np.concatenate([p.values for p in parts])


def assert_known(data, *signals):
    np.testing.assert_array_equal(data.counts, COUNTS)
    for name in signals:
        expected = {"position": POSITION, "velocity": VELOCITY}[name]
        np.testing.assert_array_equal(data.signals[name], expected)


def refusal(path, **hints):
    with pytest.raises(InputError) as caught:
        list(opened(path, **hints).blocks())
    message = str(caught.value)
    assert "\n" not in message
    assert "; " in message  # a cause, then a remedy
    return message
