"""Digital words, serial bytes and analogue edges, through both backends."""

import socket
import struct
import time

import numpy as np
import pytest

from spikeloop.core.limits import MS, SECOND
from spikeloop.drivers.cerebus import inputs, wire
from spikeloop.protocol.session.reader import Session
from support import ROOT, eventually

DEVICES = [("3.11", False, 128), ("4.0", False, 96), ("4.1", False, 256), ("4.2", True, 256)]
STEP_NS = 100_000  # three ticks


@pytest.fixture
def source(backend):
    return {"driver": "cerebus", "backend": backend, "device": "nplay", "receive_buffer_mb": 2}


def recent(device, ms=0):
    """A whole millisecond on the device's clock, so long ago. Heartbeats then stand still there."""
    device.unsent_from_ns = device.now_ns() // MS * MS
    time.sleep(ms / 1000)
    return device.unsent_from_ns


@pytest.mark.parametrize(("protocol", "gemini", "channels"), DEVICES)
def test_words_and_bytes_keep_their_values_and_stamps(rig, nsp, source, protocol, gemini, channels):
    device = nsp(channels, protocol, gemini)
    running = rig(source).wait_for_clocks()
    rng = np.random.default_rng(0)
    words = [0, 0xFFFF, 0x8000, *rng.integers(0, 1 << 16, 197).tolist()]
    burst = rng.integers(0, 256, 2000).tolist()
    start_ns = recent(device, 25)
    packets = [device.digital(word, start_ns + n * STEP_NS) for n, word in enumerate(words)]
    device.send(packets + [device.serial(byte, start_ns + 20 * MS) for byte in burst])
    start_ns += running.sources.shift_ns(0)
    wanted = [("digital", start_ns + n * STEP_NS, word) for n, word in enumerate(words)]
    wanted += [("serial", start_ns + 20 * MS, byte) for byte in burst]
    assert running.inputs(2200) == wanted
    counters = running.counters()
    assert (counters["inputs"], counters["lost_inputs"], counters["spikes"]) == (2200, 0, 0)


def test_a_description_outranks_the_id(rig, nsp, source):
    device = nsp()
    device.digital_id, device.serial_id = 120, 140
    running = rig(source).wait_for_clocks()
    device.send([device._port_info(120), device._port_info(140)])  # as when Central starts
    device.send([device.digital(0x1234), device.serial(7)])
    assert {name: value for name, _, value in running.inputs(2)} == {"digital": 0x1234, "serial": 7}


def test_inputs_come_beside_raw_samples(rig, nsp, source):
    device = nsp(4, raw_ids=range(1, 5))
    running = rig(source | {"signal": "raw", "channels": 4})
    eventually(lambda: running.counters()["packets"] > 10)
    start_ns = recent(device, 10)
    t_ns = start_ns + np.arange(300) * MS // 30
    noise = np.random.default_rng(0).integers(-200, 200, (300, 4))
    device.send([*device.samples(t_ns, noise), device.digital(5, start_ns + 9 * MS)])
    running.wait_for("samples", 300)
    assert running.wait_for("inputs", 1) == 1


def test_edges_are_exact_to_the_sample_despite_noise(rig, nsp, source):
    device = nsp(96, "4.2", True)
    ttl = {"name": "camera", "group": 5, "columns": [0]}
    dim = {"name": "diode", "group": 5, "columns": [1], "scale": -0.01}
    dim |= {"threshold": 5, "hysteresis": 4}
    position = {"name": "position", "group": 5, "columns": [0]}
    running = rig(source | {"analog": [ttl, dim, position]}).wait_for_clocks()
    n = np.arange(600)
    noise = np.random.default_rng(0).integers(-150, 150, 600)
    camera = np.where((n < 50) | (n == 101) | (n >= 400), 21_000, 0) + noise  # it starts high
    diode = -np.interp(n, [0, 100, 300, 500, 600], [0, 0, 1000, 0, 0]).astype(int) + noise
    t_ns = recent(device, 20) + n * MS // 30
    device.send(device.samples(t_ns, np.column_stack([camera, diode]), group=5))
    rise = np.argmax(diode <= -700)
    fall = rise + np.argmax(diode[rise:] >= -300)
    assert np.count_nonzero(np.diff(diode <= -500)) > 10  # with no hysteresis, it would chatter
    wanted = [("camera", 50, 0), ("camera", 101, 1), ("camera", 102, 0), ("camera", 400, 1)]
    wanted += [("diode", rise, 1), ("diode", fall, 0)]
    t_ns += running.sources.shift_ns(0)
    assert sorted(running.inputs(6)) == [(name, t_ns[row], value) for name, row, value in wanted]


def test_inputs_on_either_side_of_a_clock_reset_keep_their_places(rig, nsp, source):
    device = nsp()
    device.offset_ns += 500 * SECOND
    running = rig(source).wait_for_clocks()
    running.sources.take_behavior()
    old_shift_ns = running.sources.shift_ns(0)
    before_ns = device.now_ns() // STEP_NS * STEP_NS
    device.send([device.digital(1, before_ns)])
    device.offset_ns -= 500 * SECOND
    after_ns = device.now_ns() // STEP_NS * STEP_NS
    device.send([device.digital(2, after_ns)])  # before the new clock can have been believed
    running.wait_for("clock_jumps", 1)
    wanted = [(before_ns + old_shift_ns, 1), (after_ns + running.sources.shift_ns(0), 2)]
    assert sorted(running.inputs(2), key=lambda e: e[2]) == [("digital", *e) for e in wanted]


def test_inputs_that_are_lost_are_counted(rig, nsp, source, monkeypatch):
    monkeypatch.setattr(inputs, "_ROWS", 16)
    device = nsp()
    running = rig(source).wait_for_clocks()
    device.send([device.digital(1, device.now_ns() + 3600 * SECOND)])
    assert running.wait_for("lost_inputs", 1) == 1
    device.send([device.digital(word) for word in range(50)])
    eventually(lambda: running.counters()["inputs"] + running.counters()["lost_inputs"] == 51)
    assert running.counters()["lost_inputs"] > 1


@pytest.mark.parametrize(
    ("channels", "names"), [(96, ["digital", "digital#1"]), (0, ["digital#0", "digital"])]
)
def test_two_devices_name_their_inputs_apart(rig, nsp, source, channels, names):
    first, second = nsp(), nsp(96, "4.2", True, port=51005, host_port=51003)
    other = {"device": "nsp", "address": "127.0.0.1", "port": 51005, "host_port": 51003}
    running = rig(source, source | other | {"channels": channels}).wait_for_clocks()
    second.send([second.digital(2)])
    first.send([first.digital(1)])
    assert {value: name for name, _, value in running.inputs(2)} == {1: names[0], 2: names[1]}


def test_a_device_on_the_first_ones_clock_keeps_its_stamps(rig, nsp, source):
    hub, ports = nsp(96, "4.2", True), nsp(96, "4.2", True, port=51005, host_port=51003)
    ports.offset_ns = hub.offset_ns - 2 * MS  # the same clock, with packets that take 2 ms longer
    other = {"device": "nsp", "address": "127.0.0.1", "port": 51005, "host_port": 51003}
    running = rig(source, source | other | {"channels": 0}).wait_for_clocks()
    eventually(lambda: abs(running.sources.shift_ns(1) - running.sources.shift_ns(0)) < 4 * MS)
    t_ns = ports.now_ns()
    ports.send([ports.digital(1, t_ns)])
    assert running.inputs(1) == [("digital", t_ns + running.sources.shift_ns(0), 1)]


def test_a_device_with_only_inputs_never_holds_up_the_bins(rig, nsp):
    listen = {"driver": "cerebus", "backend": "listen", "device": "nplay"}
    nsp()
    running = rig(listen, listen | {"host_port": 51003, "channels": 0})
    eventually(lambda: not running.stale())
    assert running.sources.channels == 96
    assert [source["stale"] for source in running.sources.health()] == [False, True]


def test_a_task_reaches_the_session_through_the_emulators_port(emulate, daemon, tmp_path):
    emulate("cerebus", "--digital-port", 51020)
    running = daemon((ROOT / "deploy/examples/cerebus-emulator.toml").read_text())
    with running.client() as client, socket.socket(type=socket.SOCK_DGRAM) as line:

        def counters():
            return client.status()["sources"][0]["counters"]

        eventually(lambda: counters()["spikes"] > 100)
        sent_ns = []
        for word in range(400):  # a camera's 200 edges a second
            before_ns = time.monotonic_ns()
            line.sendto(struct.pack("<H", 160 * word), ("127.0.0.1", 51020))
            sent_ns.append((before_ns, time.monotonic_ns()))
            time.sleep(0.005)
        for datagram in (b"o", b"too long", b"", b"k"):
            line.sendto(datagram, ("127.0.0.1", 51020))
        eventually(lambda: counters()["inputs"] == 402)
    running.process.terminate()
    assert running.wait()["sources"][0]["counters"]["lost_inputs"] == 0
    (path,) = tmp_path.rglob("*.mcap")
    found = [samples for block in Session(path).blocks() for samples in block.behavior]
    digital = [samples for samples in found if samples.name == "input/digital"]
    serial = [samples.values for samples in found if samples.name == "input/serial"]
    assert np.vstack([s.values for s in digital]).ravel().tolist() == list(range(0, 64_000, 160))
    assert bytes(np.vstack(serial).astype(np.uint8)) == b"ok"
    # One shift puts every word within a tick of the call that sent it.
    shifts_ns = np.array(sent_ns) - np.hstack([samples.t_ns for samples in digital])[:, None]
    assert shifts_ns[:, 0].max() <= shifts_ns[:, 1].min() + 2 * SECOND // wire.TICKS_PER_S
