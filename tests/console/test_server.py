"""The console's server as a program sees it: who is admitted, bad input, and the metrics."""

import asyncio
import json
import os
import re
import socket
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from spikeloop.console.blocks import Blocks, RecordedBlock
from spikeloop.console.status_cache import StatusCache
from spikeloop.core.limits import SECOND
from spikeloop.protocol.recording import Block, Part, RecordingInfo, Samples
from spikeloop.protocol.session.writer import SessionWriter
from spikeloop.protocol.signals import Crossings
from support import Daemon, eventually, refusal_of, simulated_model, simulator_config
from support.web import TOKEN, WEBSOCKET, fetch

JSON = {"Content-Type": "application/json"}
SAMPLE = re.compile(r'(spikeloop_\w+(?:\{\w+="(?:[^"\\\n]|\\["\\n])*"\})?) ([-+.e\d]+)')

pytestmark = pytest.mark.slow  # a daemon runs throughout


@pytest.fixture(scope="module")
def rig(tmp_path_factory, serving):
    directory = tmp_path_factory.mktemp("rig")
    daemon = Daemon(directory, simulator_config(directory))
    try:
        control = daemon.wait_until_ready().ready["control"]
        with daemon.client() as client, serving(control, directory / "models") as console:
            client.start_block("a")
            client.end_block()
            yield SimpleNamespace(client=client, control=control, address=console.address)
    finally:
        daemon.kill()


def act(address, headers=None, **action):
    return fetch(address, "/action", JSON | (headers or {}), json.dumps(action))


@pytest.mark.parametrize(
    "headers",
    [
        {"Origin": "http://elsewhere.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Host": "rebound.example", "Origin": "http://rebound.example"},
        {"Host": "127.0.0.1.rebound.example"},
        {"Host": "localhost:1@rebound.example"},
    ],
)
def test_another_page_can_neither_drive_nor_watch(rig, headers):
    assert act(rig.address, headers, op="pause").status == 403
    assert fetch(rig.address, "/stream", WEBSOCKET | headers).status == 403
    assert fetch(rig.address, "/metrics", headers).status == 403
    assert not rig.client.status()["paused"]


def test_a_form_cannot_drive_and_a_frame_cannot_hold_the_page(rig):
    assert act(rig.address, {"Content-Type": "text/plain"}, op="pause").status == 415
    assert not rig.client.status()["paused"]
    assert "frame-ancestors 'none'" in fetch(rig.address, "/").headers["Content-Security-Policy"]


def test_the_models_in_the_daemons_folder_are_offered_too(rig, serving, tmp_path):
    folder = Path(rig.client.status()["models"])
    folder.mkdir(exist_ok=True)
    simulated_model().save(folder / "calibrated.model")
    with serving(rig.control, tmp_path / "elsewhere") as console:
        eventually(lambda: act(console.address, op="load", name="calibrated.model").status == 204)


def test_its_own_page_is_admitted_also_through_a_tunnel(rig):
    tunnel = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
    assert fetch(rig.address, "/stream", WEBSOCKET | tunnel).status == 101
    assert act(rig.address, tunnel, op="recenter").status == 204


def test_with_a_token_everything_but_the_static_files_needs_it(rig, serving, tmp_path):
    with serving(rig.control, tmp_path, "--token", TOKEN, "--allow-host", "Rig.example") as console:
        address, bearer = console.address, {"Authorization": f"Bearer {TOKEN}"}
        for path in ("/", "/metrics", "/stream", "/?token=wrong", "/?token=%C3%A9"):
            assert fetch(address, path, WEBSOCKET).status == 401
        assert act(address, op="pause").status == 401
        assert act(address, bearer, op="recenter").status == 204
        assert fetch(address, "/metrics", bearer | {"Host": "rig.example:8560"}).status == 200
        assert fetch(address, "/metrics", bearer | {"Host": "other.example"}).status == 403


@pytest.mark.parametrize(
    ("action", "words"),
    [
        ({"op": "close"}, "bad request"),
        ({"op": "set", "values": {"gain": -1}}, "gain"),
        ({"op": "set", "values": {"gain": float("nan")}}, "bad request"),
        ({"op": "mask", "channels": [96], "masked": True}, "no channel 96"),
        ({"op": "load", "name": "../first.model"}, "there is no model"),
        ({"op": "fit", "decoder": "../ndf", "block": "a"}, "there is no decoder"),
        ({"op": "fit", "decoder": "ndf", "block": "b"}, "have no block 'b'"),
        ({"op": "start_block", "name": ""}, "bad request"),
        ({"op": "end_block"}, "no block is being recorded"),
        ({"op": "demo", "killed": True}, "only the demo"),
    ],
)
def test_a_bad_action_is_refused_in_words(rig, action, words):
    reply = act(rig.address, **action)
    assert reply.status == 400
    assert words in reply.text


def test_metrics_agree_with_the_status(rig):
    def scrape():
        lines = fetch(rig.address, "/metrics").text.splitlines()
        samples = [SAMPLE.fullmatch(line) for line in lines if not line.startswith("# ")]
        return {sample[1]: float(sample[2]) for sample in samples}

    before = rig.client.status()
    rig.client.send_behavior(event='a "b"\\\nc')
    event = r'spikeloop_task_events_total{event="a \"b\"\\\nc"}'
    count = "spikeloop_latency_seconds_count"
    metrics = eventually(lambda: event in (m := scrape()) and m.get(count, 0) > 100 and m)
    after = rig.client.status()
    assert metrics["spikeloop_up"] == metrics[event] == 1
    assert metrics['spikeloop_adapt_state{state="off"}'] == 1
    assert eventually(lambda: scrape().get("spikeloop_drift"), pause_s=0.5) > 0
    assert before["bins"] <= metrics["spikeloop_bins_total"] <= after["bins"]
    assert sum(name.startswith("spikeloop_channel_rate_hertz") for name in metrics) == 96
    buckets = {float(n.split('"')[1]): v for n, v in metrics.items() if "_bucket{" in n}
    assert list(buckets.values()) == sorted(buckets.values())
    worst_s = after["latency_us"]["max"] / 1e6
    assert {bins for edge_s, bins in buckets.items() if edge_s > worst_s} == {metrics[count]}


def test_trouble_reaches_its_verdict_and_a_stuck_loop_is_not_live(rig):
    well = rig.client.status()
    silent = [{**well["sources"][0], "stale": True}]
    full = {**well["recorder"], "error": "No space left on device"}
    for change, part, level in (
        ({}, "timing", "ok"),
        ({"missed_deadlines": well["missed_deadlines"] + 1}, "timing", "warn"),
        ({"skipped_bins": well["skipped_bins"] + 1}, "timing", "bad"),
        ({"events": {**well["events"], "overflow": 1}}, "source", "warn"),
        ({"sources": silent}, "source", "bad"),
        ({"state": "fault"}, "decoder", "bad"),
        ({"recorder": full}, "recorder", "bad"),
        ({"recorder": None}, "recorder", "off"),
        ({"recorder": {**well["recorder"], "moved": 1}}, "recorder", "warn"),
        (
            {"recorder": None, "state_file": well["state_file"] | {"error": "full"}},
            "recorder",
            "bad",
        ),
        ({"state_file": well["state_file"] | {"unused": "it is damaged"}}, "recorder", "warn"),
    ):
        cache = StatusCache()
        cache.update(well, None)
        cache.update(well | change, None)
        assert cache.report()["checks"][part]["level"] == level, change

    cache = StatusCache()
    held = {**well["guard"], "held": "the array is silent"}
    cache.update(well | {"state": "paused", "sources": silent, "guard": held}, None)
    assert cache.report()["headline"] == "paused"

    def is_stalled():
        cache.update(well, None)  # it answers, but `bins` stands still
        return cache.status is None and cache.outage()["stalled"]

    eventually(is_stalled)


def test_blocks_are_those_of_the_days_sessions_of_this_rig(rig, tmp_path):
    def write(name, marks, held=(), channels=96, simulated=True, finished=True):
        part = Part(held={f"block/{each}": [1.0] for each in held})
        info = RecordingInfo(channels=channels, simulated=simulated, part=part)
        with (tmp_path / name).open("wb") as file:
            writer = SessionWriter(file.fileno(), info)
            for t_s in range(500):
                at_ns = np.array([t_s * SECOND])
                own = [Samples("block/a", at_ns, np.array([[marks[t_s]]]))] if t_s in marks else []
                writer.add_block(Block(t_s * SECOND, (t_s + 1) * SECOND, Crossings.of(), own))
            if finished:
                writer.finish(500 * SECOND, {})
        return tmp_path / name

    first = write("1.mcap", {10: 1, 20: 0, 490: 1})
    second = write("2.mcap", {5: 0, 450: 1}, held="a", finished=False)
    write("3.mcap", {})
    write("other-array.mcap", {0: 1}, channels=32)
    write("real-array.mcap", {0: 1}, simulated=False)
    os.utime(write("yesterday.mcap", {0: 1}), (0, time.time() - 25 * 3600))
    (tmp_path / "damaged.mcap").write_bytes(b"not a session")
    status = rig.client.status()
    status["recorder"]["path"] = str(second)
    blocks = Blocks()
    asyncio.run(blocks.scan(status))
    assert blocks.found == {"a": RecordedBlock([first, second], stretches=3, seconds=75)}
    first.unlink()
    asyncio.run(blocks.scan(status))
    assert blocks.found["a"].parts == [second]


def test_bad_options_are_refused(rig, tmp_path):
    def refusal(*options):
        return refusal_of("console", "--endpoint", rig.control, "--port", 0, *options, cwd=tmp_path)

    assert "16 or more" in refusal("--token", "short")
    assert "not an endpoint" in refusal("--endpoint", "nonsense")
    assert "check --key" in refusal("--key", "missing.key_secret")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "already in use" in refusal("--port", taken.getsockname()[1])
