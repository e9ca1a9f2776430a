"""Both backends, over UDP, from the emulator and from an independent fake device."""

import socket
import struct
import threading
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from structlog.testing import capture_logs

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND
from spikeloop.daemon.config import parse_config
from spikeloop.daemon.realtime.sources import Sources
from spikeloop.drivers.cerebus import wire
from spikeloop.drivers.cerebus.settings import PRESETS
from support import eventually

DEVICES = [("3.11", False), ("4.0", False), ("4.1", False), ("4.1", True), ("4.2", True)]
WRAP_NS = 2**32 * SECOND // wire.TICKS_PER_S


@pytest.fixture
def source(backend):
    # The grace lets a test's spikes be overtaken by a heartbeat or two.
    table = {"driver": "cerebus", "backend": backend, "device": "nplay", "grace_ms": 50}
    return lambda **changes: table | {"receive_buffer_mb": 2} | changes


def fire(device, ids, unit=0):
    """Sends a spike on each id, stamped now, with no heartbeat overtaking. Returns the stamps."""
    device.unsent_from_ns = device.now_ns() // 100_000 * 100_000  # a whole tick
    t_ns = [device.unsent_from_ns] * len(ids)
    device.send(device.spikes(t_ns, ids, unit))
    device.unsent_from_ns = 1 << 62
    return t_ns


def settle(running, source=0):
    """Waits for enough monitor packets to settle the count of lost ones."""
    running.wait_for("packets", running.counters(source)["packets"] + 60, source)
    return running.counters(source)


@pytest.mark.parametrize(("protocol", "gemini"), DEVICES)
def test_known_spikes_from_the_emulator_give_exact_counts(rig, nsp, source, protocol, gemini):
    device = nsp(96, protocol, gemini)
    running = rig(source(), bin_ms=1).wait_for_clocks()
    rng = np.random.default_rng(0)
    device.unsent_from_ns = start_ns = device.now_ns() // MS * MS
    t_ns = start_ns + np.sort(rng.integers(0, 600, 1000)) * SECOND // wire.TICKS_PER_S
    ids = rng.integers(1, 97, len(t_ns))
    for unit in range(5):
        device.send(device.spikes(t_ns[unit::5], ids[unit::5], unit))
    device.unsent_from_ns = 1 << 62
    running.expect(t_ns, ids - 1)
    counters = settle(running)
    assert (counters["spikes"], counters["lost_packets"], counters["wild_spikes"]) == (1000, 0, 0)


@pytest.mark.parametrize(("protocol", "gemini"), DEVICES)
def test_known_spikes_from_the_fake_give_exact_counts(rig, fake_nsp, source, protocol, gemini):
    device = fake_nsp("--proto", protocol, *["--gemini"] * gemini)
    running = rig(source(), bin_ms=5).wait_for_clocks()
    rng, per_ms = np.random.default_rng(1), MS if gemini else 30
    offsets, ids = rng.integers(0, 40 * per_ms, 300).tolist(), rng.integers(1, 97, 300).tolist()
    start = device("now") + 400 * per_ms  # ahead, so that no delay of this test makes them late
    stamps = [start + offset for offset in offsets]
    device("spikes", [[i, i % 6, t] for i, t in zip(ids, stamps, strict=True)])
    running.expect([t * MS // per_ms for t in stamps], [i - 1 for i in ids])
    assert settle(running)["lost_packets"] == 0


@pytest.mark.parametrize("protocol", ["3.11", "4.1", "4.2"])
def test_lost_packets_are_counted_exactly(rig, fake_nsp, source, protocol):
    device = fake_nsp("--proto", protocol)
    running = rig(source()).wait_for_clocks()
    assert settle(running)["lost_packets"] == 0
    device("spikes", [[1, 0, None]] * 7, True)
    running.wait_for("lost_packets", 1)
    assert settle(running)["lost_packets"] == 7


@pytest.mark.parametrize(("protocol", "digital_id"), [("3.11", 151), ("4.2", 279)])
def test_only_real_spikes_on_selected_channels_are_binned(rig, nsp, source, protocol, digital_id):
    device = nsp(284, protocol)
    running = rig(source(channels=f"7,3-4,{digital_id}")).wait_for_clocks()
    device.send([device.packet(digital_id, 0, struct.pack("<3I", 1, 1, 0))] * 2)
    device.send(device.spikes([5 * MS // 30, 0], [3, 3]))  # stamps near zero
    fire(device, [3, 4, 7], unit=255)
    running.expect(fire(device, [7, 1, 4, 96, 4, 3])[:4], [0, 2, 2, 1])
    counters = settle(running)
    names = ("inputs", "wild_spikes", "noise_spikes", "unselected_spikes", "clock_jumps")
    assert [counters[name] for name in names] == [2, 2, 3, 2, 0]


@pytest.mark.parametrize("error_ns", [3600 * SECOND, -3600 * SECOND, 60 * MS])
def test_one_wild_time_does_not_move_the_bin_clock(rig, nsp, source, error_ns):
    device = nsp(96, "4.2", True)
    running = rig(source()).wait_for_clocks()
    device.send([device.packet(wire.SYSTEM, wire.HEARTBEAT, b"", device.now_ns() + error_ns)])
    packets = running.counters()["packets"]
    while running.counters()["packets"] < packets + 20:
        assert running.engine.sources["device_ns"][0] <= device.now_ns()
    running.expect(fire(device, [1, 2]), [0, 1])
    assert running.counters()["clock_jumps"] == 0


def test_the_32_bit_clock_wraps_unnoticed(rig, nsp, source):
    device = nsp(96, "3.11")
    device.offset_ns += WRAP_NS - 600 * SECOND
    running = rig(source()).wait_for_clocks()
    device.offset_ns += WRAP_NS - 500 * MS - device.now_ns()
    jumps, t_ns = running.wait_for("clock_jumps", 1), []
    while device.now_ns() < WRAP_NS + 100 * MS:
        t_ns += fire(device, [5])
        threading.Event().wait(0.002)
    running.expect(t_ns, [4] * len(t_ns))
    assert running.counters()["clock_jumps"] == jumps


def test_a_clock_reset_loses_no_spike(rig, nsp, source):
    device = nsp()
    device.offset_ns += 500 * SECOND
    running = rig(source()).wait_for_clocks()
    device.offset_ns -= 500 * SECOND
    fire(device, [1, 2, 3])  # before the new clock can have been believed
    assert sorted(channel for _, channel in running.take(3)) == [0, 1, 2]
    running.expect(fire(device, [9]), [8])
    counters = settle(running)
    assert [counters[name] for name in ("clock_jumps", "wild_spikes", "lost_packets")] == [1, 0, 0]


def test_heartbeats_keep_input_fresh_and_a_dead_device_is_taken_up_again(rig, nsp, source):
    device = nsp()
    device.offset_ns += 500 * SECOND
    running = rig(source()).wait_for_clocks()
    eventually(lambda: not running.stale())
    with capture_logs() as logs:
        device.close()
        eventually(running.stale)
        eventually(lambda: any("nothing arrives" in entry["event"] for entry in logs))
    device = nsp(96, "4.0")
    eventually(lambda: not running.stale())
    running.expect(fire(device, [2]), [1])
    assert settle(running)["lost_packets"] == 0


def test_two_devices_with_their_own_clocks_make_192_channels(rig, nsp, source):
    first, second = nsp(96, "3.11"), nsp(96, "4.2", True, port=51005, host_port=51003)
    hub = source(device="hub2", address="127.0.0.1", port=51005)
    running = rig(source(), hub).wait_for_clocks()
    assert running.sources.channels == 192
    running.expect(fire(first, [1, 96]), [0, 95])
    fire(second, [1, 1, 96])
    assert {channel: n for (_, channel), n in running.take(3).items()} == {96: 2, 191: 1}


def test_analog_inputs_are_recorded_as_behaviour(rig, nsp, source):
    device = nsp(96, "4.2", True)
    pedal = {"name": "pedal", "group": 5, "columns": [2, 0], "scale": 0.5, "offset": 1.0}
    running = rig(source(analog=[pedal])).wait_for_clocks()
    start_ns = (device.now_ns() // MS - 3) * MS
    sample = struct.Struct("<4h").pack
    for group in (5, 2):  # 30 kHz for 3 ms, and a group that nobody asked for
        t_ns = [start_ns + tick * MS // 30 for tick in range(90)]
        device.send([device.packet(0, group, sample(i, 9, -i, 9), t) for i, t in enumerate(t_ns)])
    taken = []
    eventually(lambda: taken.extend(running.sources.take_behavior()) or len(taken))
    settle(running)
    taken += running.sources.take_behavior()
    assert {samples.name for samples in taken} == {"pedal"}
    assert np.vstack([s.values for s in taken]).tolist() == [[1, 1], [-14, 16], [-29, 31]]
    assert np.diff(np.concatenate([s.t_ns for s in taken])).tolist() == [MS, MS]


def test_it_opens_and_closes_under_traffic_from_512_channels(rig, nsp, source):
    device, done = nsp(512), threading.Event()

    def flood():
        while not done.wait(0.002):
            fire(device, [1, 285, 512])

    sender = threading.Thread(target=flood)
    sender.start()
    try:
        for _ in range(3):
            with ExitStack() as once:
                running = rig(source(channels=512), cleanup=once)
                assert {channel for _, channel in running.take(30)} == {0, 284, 511}
    finally:
        done.set()
        sender.join()


def test_a_limited_receive_buffer_names_the_setting(rig, nsp, source):
    device = nsp()
    with capture_logs() as logs:
        running = rig(source(receive_buffer_mb=1000)).wait_for_clocks()
    assert any("sysctl -w net.core.rmem_max=1048576000" in entry["event"] for entry in logs)
    running.expect(fire(device, [1]), [0])


def test_the_threads_that_carry_packets_are_promoted(rig, nsp, source, backend):
    nsp()
    running = rig(source()).wait_for_clocks()
    eventually(lambda: len(set(running.promoted)) == {"listen": 1, "sdk": 2}[backend])
    assert all(Path(f"/proc/self/task/{thread}").exists() for thread in running.promoted)


LISTEN = {"driver": "cerebus", "backend": "listen", "device": "nplay", "grace_ms": 50}
PEDAL = {"name": "pedal", "group": 2, "columns": [0, 1]}


def test_only_a_stated_grace_is_not_learned(cleanup):
    table = {"driver": "cerebus", "backend": "listen", "device": "nplay"}
    tables = [table | {"wait_ms": 20}, table | {"grace_ms": 2, "host_port": 51004}]
    sources = Sources(parse_config({"source": tables}, Path()).source, None, cleanup)
    assert [inlet.learns for inlet in sources.inlets] == [True, False]


def test_listening_sends_nothing(rig, fake_nsp):
    device = fake_nsp()
    settle(rig(LISTEN).wait_for_clocks())
    assert device("log") == []


@pytest.mark.parametrize(
    ("name", "address", "port"),
    [
        ("legacy-nsp", "128", 51002),
        ("nsp", "128", 51001),
        ("hub1", "200", 51002),
        ("hub2", "201", 51003),
        ("hub3", "202", 51004),
    ],
)
def test_each_device_is_heard_on_its_own_port(rig, nsp, name, address, port):
    assert PRESETS[name].address.rpartition(".")[2] == address
    device = nsp(96, "4.1", name != "legacy-nsp", port=51010, host_port=port)
    running = rig(LISTEN | {"device": name, "address": "127.0.0.1"}).wait_for_clocks()
    running.expect(fire(device, [1]), [0])


def test_another_sender_on_the_port_is_ignored(rig, nsp):
    device = nsp()
    running = rig(LISTEN).wait_for_clocks()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as other:
        other.bind(("127.0.0.2", 0))
        other.sendto(device.spikes([device.now_ns()], [1])[0], ("127.0.0.1", 51002))
    running.expect(fire(device, [2]), [1])
    assert running.counters()["foreign_datagrams"] == 1


def test_datagrams_that_the_socket_had_no_room_for_are_counted(rig, nsp):
    device, thawed = nsp(), threading.Event()
    running = rig(LISTEN | {"receive_buffer_mb": 0.1}, before_receiving=thawed.wait)
    eventually(lambda: running.promoted)
    for _ in range(100):
        fire(device, [1] * 50)
    thawed.set()
    counters = settle(running)
    assert counters["dropped_datagrams"] >= 100 - counters["spikes"] // 50 > 0


def test_ticks_read_as_nanoseconds_are_reported(rig, nsp):
    nsp()
    with capture_logs() as logs:
        rig(LISTEN | {"clock": "ns"})
        eventually(lambda: any("check `clock`" in entry["event"] for entry in logs))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"device": "hub"}, "did you mean"),
        ({"channels": [1, 1]}, "distinct"),
        ({"channels": "9-3"}, "ranges"),
        ({"channels": -1}, "from 1"),
        ({"channels": 0}, "the first source keeps the time"),
        ({"channels": 0, "signal": "raw"}, "raw samples need"),
        ({"analog": [PEDAL | {"threshold": 1}]}, "in one column"),
        ({"analog": [PEDAL | {"edges": False, "hysteresis": 1}]}, "are for edges"),
        ({"analog": [PEDAL | {"name": "serial", "columns": [0], "edges": True}]}, "rename"),
        ({"channels": True}, "count"),
        ({"address": "nsp.local"}, "IPv4"),
        ({"backend": "sdk", "clock": "ns"}, "remove"),
        ({"group_channels": 96}, "is for raw samples"),
        ({"signal": "raw", "group_channels": 64}, "lacks some of `channels`"),
        ({"host_port": 51001}, "change host_port"),
    ],
)
def test_bad_settings_are_refused(rig, nsp, change, words):
    nsp()
    with pytest.raises(InputError, match=words):
        rig(LISTEN | change)
