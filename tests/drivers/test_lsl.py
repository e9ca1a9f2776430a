"""The LSL driver and mirror against real outlets in another process."""

import os
import signal
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from structlog.testing import capture_logs

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND
from spikeloop.daemon.config import MirrorSettings
from spikeloop.daemon.network.sockets import LslMirror, Publisher
from spikeloop.daemon.realtime.binner import Inlet
from spikeloop.daemon.realtime.engine import Engine, Plan
from spikeloop.drivers.lsl.settings import load_pylsl
from spikeloop.protocol.messages import STALE
from support import eventually, spikeloop
from support.voltage import expected_features, noisy_voltage, settled, thresholds_of

LSL = {"driver": "lsl", "loopback": True, "stream": "array"}
# A source id spares the survey for duplicates, which takes a second and a half.
COUNTS = LSL | {"source_id": "rig-1"}
EVENTS = COUNTS | {"channels": 4}


@pytest.fixture
def outlet(script):
    def start(columns=4, rate_hz=1000, value_format="int16", source_id="rig-1"):
        process = script(Path(__file__).with_name("outlet.py"))
        process("create", "array", "Spikes", columns, rate_hz, value_format, source_id)
        return process

    return start


def connected(running, times=1):
    running.wait_for("connections", times)
    return running


def push_counts(process, counts, step_ns=MS, end_ns=None):
    """Sends samples that have just ended, on a 10 ms edge. Returns when each began."""
    end_ns = end_ns or time.monotonic_ns() // (10 * MS) * (10 * MS)
    starts = end_ns - step_ns * np.arange(len(counts), 0, -1)
    process("push", np.asarray(counts).tolist(), ((starts + step_ns) / SECOND).tolist())
    return starts


def expect_counts(running, starts, counts):
    rows, channels = np.nonzero(counts)
    running.expect(starts[rows], channels, np.asarray(counts)[rows, channels].tolist())


def start_clock(running, process, step_ns=MS):
    """One empty sample, on its own: what comes with a clock's first reading is already past."""
    (start_ns,) = push_counts(process, [[0] * 4], step_ns)
    eventually(lambda: running.engine.sources["device_ns"][0] == start_ns + step_ns)
    return start_ns


def check_a_burst(running, process, step_ns=MS):
    counts = np.random.default_rng(0).poisson(1.5, (40 * MS // step_ns, 4))
    start_ns = start_clock(running, process, step_ns)
    starts = push_counts(process, counts, step_ns, start_ns + step_ns + 40 * MS)
    expect_counts(running, starts, counts)


@pytest.mark.parametrize(
    ("value_format", "rate_hz"),
    [("int8", 100), ("int16", 1000), ("int32", 2000), ("float32", 1000), ("double64", 500)],
)
def test_counts_are_rebinned_exactly(rig, outlet, value_format, rate_hz):
    process = outlet(4, rate_hz, value_format)
    running = connected(rig(COUNTS))
    check_a_burst(running, process, SECOND // rate_hz)
    assert running.counters()["missing_samples"] == 0


@pytest.mark.parametrize("value_format", ["int16", "float32"])
def test_events_are_read_from_their_columns(rig, outlet, value_format):
    process = outlet(5, 0, value_format)
    columns = {"channel_column": 2, "unit_column": 0, "first_channel": 1, "noise_units": [9]}
    running = connected(rig(EVENTS | columns))
    edge_ns = time.monotonic_ns() // (10 * MS) * (10 * MS)
    process("push", [[9, 0, 1, 0, 0]] * 2, [edge_ns / SECOND] * 2)
    # (unit, channel, ms): two that count, then channels 0 and 5, a negative one and a wild stamp
    rows = [(0, 1, 1), (3, 4, 2), (0, 0, 3), (0, 5, 3), (0, -1, 3), (0, 2, 9e6), (1, 4, 11)]
    rows += [(0, 4, 12), (9, 1, 25)]
    stamps = [(edge_ns + ms * MS) / SECOND for *_, ms in rows]
    running.wait_for_clocks()
    time.sleep(0.03)  # so that the stamps are not from the future
    process("push", [[unit, -7, channel, -7, -7] for unit, channel, _ in rows], stamps)
    running.expect([edge_ns + ms * MS for ms in (1, 2, 11, 12)], [0, 3, 3, 3])
    running.wait_for("samples", 11)
    names = ("noise_spikes", "unselected_spikes", "invalid_samples", "wild_spikes", "clock_jumps")
    assert [running.counters()[name] for name in names] == [3, 2, 1, 1, 0]


def test_a_stream_is_chosen_by_any_property_and_refusals_list_what_there_is(rig, outlet):
    process = outlet(source_id="left")
    process("create", "markers", "Markers", 1, 0, "string", "notes")
    process("create", "array", "Spikes", 6, 1000, "int16", "right")
    unnamed = {"driver": "lsl", "loopback": True, "find_s": 0.0}
    with pytest.raises(InputError, match=r"2 LSL streams have type 'Spikes': .*'left'.*'right'"):
        rig(unnamed | {"type": "Spikes"})
    with pytest.raises(
        InputError, match=r"no LSL stream has name 'arry'; found 'array'.*'markers'"
    ):
        rig(unnamed | {"stream": "arry"})
    running = connected(rig(unnamed | {"source_id": "right", "columns": [5, 0]}))
    assert (running.sources.channels, running.sources.drivers[0].resolution_ns) == (2, MS)
    push_counts(process, [[1, 2, 3, -4, 5, 6]])
    assert {channel: n for (_, channel), n in running.take(7).items()} == {0: 6, 1: 1}


def test_it_waits_for_an_outlet_that_starts_late(rig, script):
    process = script(Path(__file__).with_name("outlet.py"))
    late = threading.Timer(2, process, ["create", "array", "Spikes", 4, 1000, "int16", "late"])
    late.start()
    running = rig(LSL | {"find_s": 60.0})
    late.join()
    check_a_burst(connected(running), process)


def test_a_restarted_outlet_is_taken_up_under_any_source_id(rig, outlet):
    running = rig(LSL | {"required": False, "channels": 4, "rate_hz": 1000.0})
    for times, source_id in enumerate(["one", "one", "two"], 1):
        eventually(running.stale)
        process = outlet(source_id=source_id)
        check_a_burst(connected(running, times), process)
        eventually(lambda: not running.stale())
        process.process.kill()
    with capture_logs() as logs:
        outlet(columns=4, rate_hz=500)
        eventually(lambda: any("500.0 samples/s" in entry["event"] for entry in logs))


def test_a_frozen_outlet_is_stale_until_it_thaws_or_is_replaced(rig, outlet):
    process = outlet()
    running = connected(rig(COUNTS))
    check_a_burst(running, process)
    process.process.send_signal(signal.SIGSTOP)
    eventually(running.stale)
    process.process.send_signal(signal.SIGCONT)
    check_a_burst(running, process)
    assert running.counters()["connections"] == 1
    process.process.send_signal(signal.SIGSTOP)
    replacement = outlet()
    check_a_burst(connected(running, 2), replacement)


@pytest.mark.parametrize("buffer_s", [1, 30])
def test_a_backlog_is_drained_or_counted(rig, outlet, buffer_s):
    process = outlet()
    running = connected(rig(COUNTS | {"buffer_s": buffer_s}))
    start_ns = start_clock(running, process)
    time.sleep(2)
    push_counts(process, np.ones((2000, 4), int), end_ns=start_ns + 2001 * MS)
    eventually(lambda: sum(map(running.counters().get, ["samples", "missing_samples"])) == 2001)
    assert buffer_s == 1 or running.counters()["missing_samples"] == 0
    fates = ("binned", "late", "expired")
    pulled = 4 * (running.counters()["samples"] - 1)
    eventually(lambda: sum(map(running.engine.counters()["events"].get, fates)) == pulled)


def test_events_that_overflow_during_a_stall_are_noticed(rig, outlet, monkeypatch):
    process, pylsl = outlet(1, 0), load_pylsl(loopback=True)
    open_stream = pylsl.StreamInlet.open_stream

    def open_and_stall(inlet, timeout_s):
        open_stream(inlet, timeout_s)
        for _ in range(11):
            process("push", [[0]] * 10_000, time.monotonic())
        eventually(lambda: inlet.samples_available() >= 100_000)

    monkeypatch.setattr(pylsl.StreamInlet, "open_stream", open_and_stall)
    running = rig(EVENTS | {"buffer_s": 1})
    running.wait_for("samples", 1)
    assert running.counters()["overflows"] >= 1


def test_what_cannot_be_a_count_is_never_decoded(rig, outlet):
    process = outlet(value_format="float32")
    running = connected(rig(COUNTS))
    start_ns = start_clock(running, process)
    counts = np.ones((40, 4))
    counts[::10, 1] = np.nan, -1, 0.5, 32_768
    starts = push_counts(process, counts, end_ns=start_ns + 41 * MS)
    counts[::10] = 0
    expect_counts(running, starts, counts.astype(int))
    assert running.counters()["invalid_samples"] == 4

    voltages = np.random.default_rng(0).normal(0, 30, (500, 4)).round()
    voltages[:5] = -1
    assert (voltages >= 0).all(axis=1).sum() > 10
    with capture_logs() as logs:
        push_counts(process, voltages, end_ns=start_ns + 541 * MS)
        eventually(lambda: any("`signal` to raw or power" in entry["event"] for entry in logs))
    assert running.wait_for("invalid_samples", 504) == 504
    eventually(running.stale)
    assert not running.take(0)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"stream": None}, "needs `stream`"),
        ({"required": False}, "needs `channels`"),
        ({"columns": [0], "channels": 2}, "remove `channels`"),
        ({"unit_column": 0}, "are the same"),
    ],
)
def test_bad_settings_are_refused(rig, change, words):
    with pytest.raises(InputError, match=words):
        rig(LSL | change)


def test_without_liblsl_the_error_names_the_remedy(loopback_only, tmp_path):
    (tmp_path / "liblsl.so").write_text("not a library")
    (tmp_path / "rig.toml").write_text('[[source]]\ndriver = "lsl"\nstream = "a"\nloopback = true')
    broken = os.environ | {"PYLSL_LIB": str(tmp_path / "liblsl.so")}
    done = spikeloop("run", tmp_path / "rig.toml", env=broken)
    _starting, refusal = done.stderr.splitlines()
    assert (done.returncode, "set PYLSL_LIB" in refusal) == (2, True)


@pytest.mark.parametrize(("dims", "click"), [(3, False), (6, True)])
def test_every_command_is_mirrored(cleanup, dims, click):
    publisher, engine = Publisher("tcp://127.0.0.1:*", "commands"), Engine([Inlet(1)], Plan(5 * MS))
    cleanup.callback(publisher.close)
    cleanup.callback(engine.stop)
    engine.start(publisher.socket.underlying)
    settings = MirrorSettings(loopback=True, **{"dims": dims, "click": True} if click else {})
    cleanup.callback(LslMirror(settings, publisher.endpoint).close)
    pylsl = load_pylsl(loopback=True)
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "spikeloop-commands", timeout=30)[0])
    labels = inlet.info(30).get_channel_labels()
    pulled = [inlet.pull_sample(30) for _ in range(20)]
    inlet.close_stream()
    engine.stop()
    first = int(pulled[0][0][labels.index("seq")])
    for (sample, stamp_s), sent in zip(pulled, engine.drain().commands[first:], strict=False):
        scalars = ["flags", "state", "seq", *["p_click", "clicks"] * click]
        assert sample == [*sent["pos"][:dims], *sent["vel"][:dims], *sent[scalars].tolist()]
        assert labels[2 * dims - 1 :] == ["vel_5" if click else "vel_z", *scalars]
        assert stamp_s == int(sent["sent_ns"]) / SECOND
        assert sent["flags"] & STALE


def test_the_config_turns_the_mirror_on(daemon):
    mirror = '[lsl_mirror]\nenabled = true\nloopback = true\nstream = "from-config"\n'
    live = daemon(f'[[source]]\ndriver = "simulator"\n{mirror}')
    pylsl = load_pylsl(loopback=True)
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "from-config", timeout=30)[0])
    first, second = (inlet.pull_sample(30)[0][-1] for _ in range(2))
    inlet.close_stream()
    assert first + 1 == second < live.stop()["bins"]


def test_float_features_arrive_unrounded_and_are_averaged_over_what_is_known(rig, outlet):
    process = outlet(value_format="float32")
    running = connected(rig(COUNTS | {"signal": "power"}))
    scores = np.random.default_rng(0).normal(size=(50, 4)).astype(np.float32)
    scores[3, 1] = scores[:, 2] = np.nan
    end_ns = start_clock(running, process) + 51 * MS
    push_counts(process, scores, end_ns=end_ns)
    eventually(lambda: running.has_power_of(end_ns))
    binned = [running.power[end_ns - bins * 10 * MS] for bins in range(4, -1, -1)]
    with pytest.warns(RuntimeWarning):
        np.testing.assert_allclose(binned, np.nanmean(scores.reshape(5, 10, 4), axis=1), atol=1e-6)


def test_voltage_in_chunks_with_jittery_stamps_gives_scipys_crossings(rig, outlet):
    uv, process = noisy_voltage(5, 0.4), outlet(5, 30_000, "double64")
    running = connected(rig(COUNTS | {"signal": "raw", "uv_per_unit": 1e6}))
    running.sources.raw[0].front_end.adopt(thresholds := thresholds_of(uv))
    zero_s, rng = time.monotonic() - 0.4, np.random.default_rng(0)
    # Each chunk's stamps are worked back from its push, which is whole periods late here.
    late_s = np.repeat(rng.integers(0, 20, 400), 30) / 30_000
    process("push", (uv / 1e6).tolist(), (zero_s + np.arange(12_000) / 30_000 + late_s).tolist())
    wanted = [channel for _, channel in settled(expected_features(uv, thresholds)[0], 13, 398)]
    found = np.zeros(5)
    for (_, channel), count in running.take(len(wanted)).items():
        found[channel] += count
    np.testing.assert_allclose(found, np.bincount(wanted), atol=1)
    assert running.counters()["gaps"] == running.counters()["missing_samples"] == 0
