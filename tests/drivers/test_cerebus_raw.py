"""Raw sample groups through both backends, against SciPy."""

import threading
import time

import numpy as np
import pytest
from structlog.testing import capture_logs

from spikeloop.core.limits import MS
from spikeloop.simulation.emulators.cerebus import Nsp
from support import eventually
from support.voltage import expected_features, noisy_voltage, settled, thresholds_of, times_ns

IDS = [*range(1, 12), 40, 42]  # an odd number, so packets are padded
MISSING = -32_767  # as the front end's copy of the samples shows it
UV = noisy_voltage(len(IDS), 0.3)


@pytest.fixture
def source(backend):
    table = {"driver": "cerebus", "backend": backend, "device": "nplay", "signal": "raw"}
    return lambda **changes: table | {"receive_buffer_mb": 2} | changes


@pytest.fixture
def nsp(cleanup):
    def start(protocol="4.2", gemini=False, raw_ids=IDS, **options):
        device = Nsp(96, protocol, gemini, raw_ids=raw_ids, **options)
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
    running = rig(source(channels=IDS, group_channels=IDS), bin_ms=1)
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


class Group:
    """A device's raw group, in which each member keeps sending its own id."""

    def __init__(self, device, members, number, cleanup):
        self._device = device
        self._members = members
        self._number = number
        self._lock = threading.Lock()
        self._done = threading.Event()
        sender = threading.Thread(target=self._send)
        sender.start()
        cleanup.callback(sender.join)
        cleanup.callback(self._done.set)

    def _send(self):
        while not self._done.wait(0.02):
            with self._lock:
                t_ns = self._device.now_ns() // MS * MS + times_ns(90)
                values = np.tile(self._members, (90, 1))
                self._device.send(self._device.samples(t_ns, values, self._number))

    def change(self, members, announced=True):
        with self._lock:
            self._members = members
            self._device.change_raw_group(members, announced)


def expect_ids(running, wanted, earlier=None):
    """Waits for samples with these ids, and checks that none before them had any but `earlier`."""
    front_end = running.sources.raw[0].front_end

    def arrived():
        rows = front_end.take_tapped()[1].tolist()
        assert all(row in (wanted, earlier) for row in rows)
        return wanted in rows

    eventually(arrived)


def fault_of(running):
    return running.sources.health()[0]["error"]


@pytest.mark.parametrize(("protocol", "number"), [("3.11", 6), ("4.0", 5), ("4.2", 6), ("4.2", 5)])
def test_a_device_that_sends_no_list_is_followed(rig, nsp, source, cleanup, protocol, number):
    device = nsp(protocol, raw_ids=range(1, 33), lists_group=False, raw_group=number)
    group = Group(device, range(1, 33), number, cleanup)
    running = rig(source(channels=4, group=number))
    running.sources.raw[0].front_end.tap(True)
    expect_ids(running, [1, 2, 3, 4])
    group.change([1, *range(3, 33)])  # in packets of the same size
    expect_ids(running, [1, MISSING, 3, 4], [1, 2, 3, 4])


def test_unknown_columns_are_reported_and_asked_for(rig, nsp, source, cleanup, backend):
    members = [1, *range(3, 9)]
    device = nsp(raw_ids=members, lists_group=False)
    group = Group(device, members, 6, cleanup)
    with capture_logs() as logs:
        running = rig(source(channels=members))
        running.sources.raw[0].front_end.tap(True)
        if backend == "listen":
            fault = eventually(lambda: fault_of(running))
            assert "hold 7 or 8 channels" in fault and "`group_channels`" in fault
            eventually(lambda: fault in [entry["event"] for entry in logs])
            assert running.stale()
            device.send([device.group_info(members)])
    expect_ids(running, members)
    eventually(lambda: not fault_of(running))
    group.change(range(3, 9), announced=False)
    assert "had 7 and the device has not said" in eventually(lambda: fault_of(running))
    if backend == "sdk":
        expect_ids(running, [MISSING, *range(3, 9)], members)
        eventually(lambda: not fault_of(running))
        assert running.counters()["reconnections"] == 0
