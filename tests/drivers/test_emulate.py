"""`spikeloop emulate` as a process, feeding the real drivers."""

import numpy as np
import pytest

from spikeloop.core.limits import MS
from spikeloop.daemon.config import load_config
from spikeloop.protocol.signals import Crossings
from spikeloop.simulation.recordings import SimulatedReaching
from support import ROOT, eventually, refusal_of

EXAMPLES = ROOT / "deploy" / "examples"
LISTEN = {"driver": "cerebus", "backend": "listen", "device": "nplay"}


def simulated(channels, seconds):
    """What an emulator sends unless it is given another cortex."""
    reaches = SimulatedReaching(channels, seconds, cortex="typical")
    return Crossings.join([block.crossings for block in reaches.blocks()])


@pytest.fixture
def recording(tmp_path):
    counts = np.random.default_rng(0).poisson(1, (80, 8))
    position = np.repeat([[1.5, -2.0]], len(counts), axis=0)
    np.savez(tmp_path / "reach.npz", counts=counts, bin_s=0.01, position=position)
    return tmp_path / "reach.npz", counts


def expect_binned(running, zero_ns, counts):
    rows, channels = np.nonzero(counts)
    running.expect(zero_ns + rows * 10 * MS, channels, counts[rows, channels].tolist())


def test_the_simulator_is_served_as_two_cerebus_devices(rig, emulate):
    running = rig(LISTEN, LISTEN | {"host_port": 51004})
    options = ("--channels", 192, "--devices", 2, "--protocol", "3.11", "--delay", 0.3)
    emulator, sent = emulate("cerebus", "--seconds", 1, *options), simulated(192, 1)
    assert emulator.result() == {"channels": 192, "events": len(sent.t_ns)}
    totals = np.zeros(192, int)
    for (_, channel), count in running.take(len(sent.t_ns)).items():
        totals[channel] += count
    assert totals.tolist() == np.bincount(sent.channel, minlength=192).tolist()
    assert running.counters(0)["lost_packets"] == running.counters(1)["lost_packets"] == 0


def test_a_recording_is_served_as_a_cerebus_device_with_its_hand_position(rig, emulate, recording):
    hand = {"name": "position", "group": 2, "columns": [0, 1], "scale": 0.01}
    running = rig(LISTEN | {"channels": 8, "analog": [hand]})
    emulator = emulate("cerebus", recording[0], "--gemini", "--seconds", 0.5, "--delay", 0.3)
    expect_binned(running, emulator.ready["zero_ns"], recording[1][:50])
    assert emulator.result()["events"] == recording[1][:50].sum()
    assert eventually(running.sources.take_behavior)[-1].values[-1].tolist() == [1.5, -2.0]


def test_a_recording_is_served_as_lsl_counts(rig, emulate, recording):
    emulator = emulate("lsl", recording[0], "--format", "float32")
    running = rig({"driver": "lsl", "loopback": True, "type": "SpikeCounts"})
    expect_binned(running, emulator.next_log()["zero_ns"], recording[1])
    assert emulator.result()["events"] == recording[1].sum()


def test_the_simulator_is_served_as_lsl_events(rig, emulate):
    emulator, sent = emulate("lsl", "--layout", "events", "--seconds", 1), simulated(96, 1)
    running = rig({"driver": "lsl", "loopback": True, "type": "SpikeEvents", "channels": 96})
    running.expect(emulator.next_log()["zero_ns"] + sent.t_ns, sent.channel)


def test_the_daemon_runs_on_the_emulator_example(emulate, daemon):
    emulator = emulate("cerebus")
    running = daemon((EXAMPLES / "cerebus-emulator.toml").read_text(), "--seconds", 1)
    status = running.wait()
    assert status["events"]["binned"] + status["events"]["late"] > 1000
    assert status["sources"][0]["counters"]["malformed_datagrams"] == 0
    assert status["sources"][0]["cortex"] == "typical"
    emulator.process.terminate()
    assert emulator.result()["events"] >= status["sources"][0]["counters"]["spikes"]


def test_the_examples_for_real_devices_demand_real_time_and_reset_nothing():
    for name in ("cerebus.toml", "cerebus-two-hubs.toml"):
        config = load_config(EXAMPLES / name)
        assert config.realtime.required
        assert not any(source.may_reset for source in config.source)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["cerebus", "--protocol", "3.11", "--gemini"], "4.0 or later"),
        (["cerebus", "--devices", 5], "split evenly"),
        (["lsl", "--layout", "count"], "did you mean 'counts'"),
    ],
)
def test_bad_options_are_refused(loopback_only, arguments, words):
    assert words in refusal_of("emulate", *arguments, "--seconds", 0.1)
