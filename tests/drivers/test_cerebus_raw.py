"""Raw sample groups through both backends, against SciPy."""

import time

import numpy as np
import pytest

from spikeloop.core.limits import MS
from spikeloop.simulation.emulators.nsp import Nsp
from support import eventually
from support.voltage import expected_features, noisy_voltage, settled, thresholds_of, times_ns

IDS = [*range(1, 12), 40, 42]  # an odd number, so packets are padded
UV = noisy_voltage(len(IDS), 0.3)


@pytest.fixture
def source(backend):
    table = {"driver": "cerebus", "backend": backend, "device": "nplay", "signal": "raw"}
    return lambda **changes: table | {"receive_buffer_mb": 2} | changes


@pytest.fixture
def nsp(cleanup):
    def start(protocol="4.2", gemini=False):
        device = Nsp(96, protocol, gemini, raw_ids=IDS)
        cleanup.callback(device.close)
        return device

    return start


def stream(device, uv, without=()):
    """In real time, in datagrams of 17 samples. Returns the first one's stamp."""
    zero_ns = device.now_ns() // (100 * MS) * (100 * MS) + 100 * MS
    t_ns = zero_ns + times_ns(len(uv))
    packets = device.samples(t_ns, np.rint(uv * 4).astype(np.int16))
    for number, first in enumerate(range(0, len(uv), 17)):
        time.sleep(max(t_ns[first : first + 17][-1] - device.now_ns(), 0) / 1e9)
        if number not in without:
            device.send(packets[first : first + 17])
    return zero_ns


def check_against_scipy(running, zero_ns, uv, thresholds):
    crossings, power = expected_features(uv, thresholds)
    eventually(lambda: running.has_power_of(zero_ns + 300 * MS))
    found = {cell: n for cell, n in running.take(0).items() if cell[0] > zero_ns + 20 * MS}
    assert found == {(zero_ns + t // MS * MS + MS, channel): 1 for t, channel in settled(crossings)}
    binned = [running.power[zero_ns + ms * MS] for ms in range(21, 301)]
    np.testing.assert_allclose(binned, power[20:], 1e-3)


@pytest.mark.parametrize(("protocol", "gemini"), [("3.11", False), ("4.1", False), ("4.2", True)])
def test_the_groups_samples_give_scipys_features(rig, nsp, source, protocol, gemini):
    device, columns = nsp(protocol, gemini), [12, 0, 1, 2, 3, 4, 7, 11]
    running = rig(source(channels=[IDS[column] for column in columns]), bin_ms=1)
    running.sources.raw[0].front_end.adopt(thresholds := thresholds_of(UV[:, columns]))
    running.wait_for("packets", 4)
    device.send([device.group_info(IDS), *device.spikes([device.now_ns()], [1])])
    check_against_scipy(running, stream(device, UV), UV[:, columns], thresholds)
    assert (running.counters()["gaps"], running.counters()["samples"]) == (0, len(UV))


def test_a_lost_datagram_is_counted_and_heartbeats_alone_are_no_input(rig, nsp, source):
    device, quiet = nsp(), noisy_voltage(len(IDS), 0.2, spike_hz=0)
    running = rig(source(channels=IDS), bin_ms=1)
    running.sources.raw[0].front_end.adopt(thresholds_of(quiet, threshold=-6))
    running.wait_for("packets", 4)
    assert running.stale()
    stream(
        device, quiet + 500 * (np.arange(len(quiet)) > 1705)[:, None] * (np.arange(13) % 2), [100]
    )
    running.wait_for("samples", len(quiet) - 18)
    assert (running.counters()["gaps"], running.counters()["lost_samples"]) == (1, 17)
    assert not running.take(0)
    eventually(running.stale)
