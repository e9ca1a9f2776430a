"""LSL streams of markers, from real outlets in other processes."""

import time
from pathlib import Path

import pytest

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND
from spikeloop.drivers import inputs
from spikeloop.protocol.session.reader import Session
from spikeloop.simulation.emulators.cerebus import Nsp
from support import eventually

CEREBUS = {"driver": "cerebus", "backend": "listen", "device": "nplay"}
MARKERS = {"driver": "markers", "loopback": True}


@pytest.fixture
def device(cleanup):
    device = Nsp()
    cleanup.callback(device.close)
    return device


@pytest.fixture
def outlet(script):
    def start(name="task", value_format="string", columns=1, rate_hz=0, kind="Markers"):
        process = script(Path(__file__).with_name("outlet.py"))
        process("create", name, kind, columns, rate_hz, value_format, f"id-{process.process.pid}")
        return process

    return start


def push(process, rows):
    """Stamps them a millisecond apart, up to now, and returns the stamps."""
    now_ns = time.monotonic_ns()
    t_ns = [now_ns - MS * n for n in range(len(rows), 0, -1)]
    process("push", rows, [t / SECOND for t in t_ns])
    return t_ns


def untimed(events):
    return [(name, value) for name, _, value in events]


def test_markers_are_placed_by_their_stamps_and_hold_nothing_up(rig, device, outlet):
    running = rig(CEREBUS, MARKERS).wait_for_clocks()
    eventually(lambda: not running.stale())
    assert (running.sources.channels, running.sources.health()[1]["stale"]) == (96, False)
    task = outlet("my=task")
    outlet("other", kind="Gaze")
    texts = ["go", "a=b", "é\n", "", *(f"trial {n}" for n in range(3000))]
    t_ns = push(task, [[text] for text in texts])
    events = running.inputs(len(texts))
    assert untimed(events) == [(f"my_task={text}".replace("\n", " "), 1) for text in texts]
    # They were pushed together, seconds after the first one's stamp.
    for (_, session_ns, _), stamp_ns in zip(events, t_ns, strict=True):
        assert abs(session_ns + running.engine.origin_ns - stamp_ns) < 100 * MS
    counters = running.counters(1)
    assert (counters["inputs"], counters["streams"], counters["wild_stamps"]) == (len(texts), 1, 0)


def test_numbers_columns_and_regular_streams(rig, device, outlet):
    running = rig(CEREBUS, MARKERS).wait_for_clocks()
    push(outlet("codes", "int32", 2), [[7, 8], [7, 9]])
    assert sorted(untimed(running.inputs(4))) == [
        *[("codes[0]", 7)] * 2,
        ("codes[1]", 8),
        ("codes[1]", 9),
    ]
    push(outlet("digital", "float32", rate_hz=1000), [[0], [0], [5], [5], [0]])
    assert untimed(running.inputs(3)) == [("digital#1", 0), ("digital#1", 5), ("digital#1", 0)]


def test_a_restarted_task_keeps_its_name_and_a_twin_gets_another(rig, device, outlet):
    running = rig(CEREBUS, MARKERS | {"stream": "task"}).wait_for_clocks()
    first = outlet(kind="")
    push(first, [["one"]])
    assert untimed(running.inputs(1)) == [("task=one", 1)]
    first("close")
    push(outlet(), [["two"]])
    assert untimed(running.inputs(1)) == [("task=two", 1)]
    push(outlet(), [["three"]])
    assert untimed(running.inputs(1)) == [("task#2=three", 1)]
    assert [running.counters(1)[name] for name in ("connections", "lost_inputs")] == [3, 0]


def test_foreign_stamps_and_bytes_cost_no_marker(rig, device, outlet):
    running = rig(CEREBUS, MARKERS).wait_for_clocks()
    task = outlet()
    before_ns = time.monotonic_ns()
    task("push", [["by the wall clock"]], [time.time()])
    task("push_bytes", ["caf\xe9"])
    events = running.inputs(2)
    assert {name for name, *_ in events} == {"task=by the wall clock", "task=caf\ufffd"}
    for _, t_ns, _ in events:
        assert before_ns - SECOND < t_ns + running.engine.origin_ns < time.monotonic_ns() + SECOND
    assert running.counters(1)["wild_stamps"] == 1


def test_the_daemon_stores_markers_in_its_session(outlet, daemon, tmp_path):
    sources = '[[source]]\ndriver = "simulator"\n[[source]]\ndriver = "markers"\nloopback = true\n'
    running = daemon(sources)
    push(task := outlet(), [["go"], ["reward"]])
    with running.client() as client:
        eventually(lambda: client.status()["sources"][1]["counters"]["inputs"] == 2)
    task("close")
    running.process.terminate()
    assert running.wait()["sources"][1]["counters"]["lost_inputs"] == 0
    (path,) = tmp_path.rglob("*.mcap")
    names = [samples.name for block in Session(path).blocks() for samples in block.behavior]
    assert [name for name in names if "task" in name] == ["input/task=go", "input/task=reward"]


def test_a_stream_too_wide_for_markers_is_reported(rig, device, outlet):
    running = rig(CEREBUS, MARKERS)
    outlet("eeg", "float32", 200)
    assert "'eeg' has over 64 columns" in eventually(lambda: running.sources.health()[1]["error"])


def test_markers_cannot_keep_the_time(rig):
    with pytest.raises(InputError, match="put the markers source after"):
        rig(MARKERS)


def test_endlessly_many_texts_make_boundedly_many_signals(monkeypatch):
    monkeypatch.setattr(inputs, "MAX_TEXTS", 2)
    markers = inputs.MarkerSignals("s")
    found = [markers.of([text], False)[0] for text in ("1", "x" * 999, "new", "1", "42")]
    assert found == [("s=1", 1), ("s=" + "x" * 256, 1), ("s=(other)", 1), ("s=1", 1), ("s", 42)]
    assert markers.altered == 2
