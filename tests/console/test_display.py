"""The subject's display in a real browser, served by a real task."""

import json
import subprocess
import time
from contextlib import closing, contextmanager
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect

from spikeloop.console.display.server import SubjectDisplay
from spikeloop.console.display.timeline import PageClock
from spikeloop.console.guard import Guard
from spikeloop.core.limits import MS, SECOND
from spikeloop.protocol.client import Command
from spikeloop.protocol.session.reader import Session
from spikeloop.simulation.tasks import CYCLING_TASKS, TASKS, Rules, new_task
from spikeloop.simulation.tasks.screens import Output, screen_of
from support import SPIKELOOP, eventually, refusal_of
from support.clicking import clicking_model
from support.web import TOKEN, WEBSOCKET, bare, fetch

COLOURS = """() => {
    const scene = document.getElementById("scene");
    const { data } = scene.getContext("2d").getImageData(0, 0, scene.width, scene.height);
    return new Set(new Uint32Array(data.buffer)).size;
}"""


@pytest.fixture
def rig(daemon, tmp_path, tmp_path_factory):
    subject = f"ipc://{tmp_path_factory.mktemp('live')}/subject"
    clicking_model().save(tmp_path / "click.model")
    live = daemon(
        'model = "click.model"\n[[source]]\ndriver = "simulator"\nchannels = 192\n'
        f'subject = "{subject}"\nwait_ms = 200\n[realtime]\npriority = 0\nstale_ms = 1000\n'
    )
    live.options = ["--endpoint", live.ready["control"], "--subject", subject, "--port", "0"]
    return live


@contextmanager
def started(page, rig, *arguments):
    command = [*SPIKELOOP, "--log", "json", "task", *arguments, *rig.options, "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as task:
        try:
            page.goto(
                next(json.loads(line) for line in task.stderr if "display" in line)["display"]
            )
            with rig.client() as client:
                assert client.status()["paused"]  # nothing runs before the subject is ready
            page.locator("#start").click()
            yield task
        finally:
            task.kill()


@contextmanager
def display_of(token=None, port=0):
    reports = []
    guard = Guard("127.0.0.1", token)
    display = SubjectDisplay(guard, lambda **r: reports.append(r), False)
    display.address = guard.address(display.open("127.0.0.1", port))
    display.reports = reports
    with closing(display):
        yield display


def test_the_subject_types_and_the_session_holds_what_was_drawn_and_heard(page, rig):
    with started(page, rig, "keyboard", "--display", "--text", "test it", "--trials", "6") as task:
        expect(page.locator("#prompt")).to_have_text("test it")
        expect(page.locator("#right")).to_contain_text("t")
        assert page.evaluate("Boolean(document.fullscreenElement)")
        result = json.loads(task.communicate(timeout=200)[0])
    expect(page.locator("#status")).to_have_text("Waiting for a task")
    assert (result["select"], result["typed"][0]) == ("click", "t")
    assert 0 < result["frame_delay_ms"]["p50"] <= result["frame_delay_ms"]["max"]
    rig.stop()
    blocks = list(Session(rig.session).blocks())
    commands = np.concatenate([block.commands for block in blocks])
    signals = [samples for block in blocks for samples in block.behavior]
    seq, drawn = (
        np.vstack([s.values for s in signals if s.name == name]) for name in ("drawn_seq", "drawn")
    )
    assert 0 < len(seq) <= result["frames"]
    assert drawn.tolist() == commands["pos"][seq[:, 0].astype(int), :2].tolist()
    assert {"event/key t", "event/sound right"} <= {s.name for s in signals}


def test_the_mouse_moves_and_clicks_only_through_the_decoder(page, rig):
    with started(page, rig, "keyboard", "--hand", "mouse", "--text", ""), rig.client() as client:
        expect(page.locator("#text")).to_be_visible()

        def is_pushed_up():
            page.evaluate("dispatchEvent(new MouseEvent('mousemove', {movementY: -30}))")
            return client.status()["pos"][1] > 8

        eventually(is_pushed_up, 120, 0)

        def has_typed():
            client.recenter([2, 2])
            page.mouse.down()
            time.sleep(0.6)
            page.mouse.up()
            return page.locator("#right").inner_text()

        eventually(has_typed, 120, 0.5)
        assert client.status()["clicks"] >= 1


def test_every_task_is_drawn_and_a_silence_is_shown(page):
    with display_of() as display:
        page.goto(display.address)
        page.locator("#start").click()
        assert display.started.wait(60)
        for seq, name in enumerate([*TASKS, *CYCLING_TASKS, "steering", "arm"]):
            screen = screen_of(task := new_task(name, 0, False, Rules(), has_click=False))
            frame = screen.show(0, 15 * MS, Output([1.0] * screen.dims, [0.0] * screen.dims))

            def is_reported(task=task, frame=frame, seq=seq):
                display(task, frame, Command(seq=seq, age_s=0))
                return any(report["drawn_seq"] == seq for report in display.reports)

            eventually(is_reported)
            assert page.evaluate(COLOURS) > 3, name
        expect(page.locator("#status")).to_have_text("Paused")
    with display_of(port=urlsplit(display.address).port) as following:
        assert following.address != display.address
        assert following.started.wait(60)  # the open page joins the next task
        assert page.evaluate("location.href") == following.address


def test_a_page_that_only_watches_or_talks_nonsense_leaves_no_trace(page):
    screen = screen_of(task := new_task("grid", 0, False, Rules(), has_click=False))
    frame = screen.show(0, 15 * MS, Output([0.0, 0.0], [0.0, 0.0]))
    nonsense = ["", "[]", '{"start": true}', '{"sent_ms": -1, "start": true}']
    nonsense += ['{"sent_ms": 1, "drew": 0}', '{"sent_ms": 1, "mouse": [1, 1, 1, 1]}']
    with display_of() as display:
        page.goto(display.address)
        page.evaluate(
            """(messages) => new Promise((done) => {
                const socket = new WebSocket(`ws://${location.host}/stream${location.search}`);
                socket.onopen = () => [...messages, "x".repeat(999)].forEach((m) => socket.send(m));
                socket.onclose = done;
            }).then(() => {})""",
            nonsense,
        )
        eventually(
            lambda: display(task, frame, Command(seq=0, age_s=0)) or page.evaluate(COLOURS) > 3
        )
    assert (display.started.is_set(), display.reports, display.mouse.left) == (False, [], False)


def test_it_is_guarded_like_the_console():
    with display_of() as display:
        assert fetch(display.address, "/stream", WEBSOCKET).status == 101
        for foreign in ({"Origin": "http://elsewhere.example"}, {"Host": "rebound.example"}):
            assert fetch(display.address, "/stream", WEBSOCKET | foreign).status == 403
        policy = fetch(display.address, "/").headers["Content-Security-Policy"]
        assert "frame-ancestors 'none'" in policy
        for path in ("/", "/stream"):
            assert fetch(bare(display.address), path, WEBSOCKET).status == 401
        assert fetch(bare(display.address), "/token", {"Forwarded": "for=afar"}).status == 401
    with display_of(TOKEN) as display:
        assert TOKEN not in display.address
        assert fetch(bare(display.address), "/token").status == 401
        assert fetch(display.address, "/stream", WEBSOCKET).status == 401
        assert fetch(display.address, f"/stream?token={TOKEN}", WEBSOCKET).status == 101


def test_a_late_message_does_not_make_its_frame_late():
    clock, offset_ns = PageClock(), 1000 * SECOND
    assert clock.ours(5, 10, offset_ns + 10 * MS) == offset_ns + 5 * MS
    assert clock.ours(20, 21, offset_ns + 300 * MS) == offset_ns + 20 * MS


def test_a_mouse_needs_a_simulated_cortex_and_a_plane():
    assert "--subject" in refusal_of("task", "grid", "--hand", "mouse")
    assert "choose another task" in refusal_of("task", "arm", "--hand", "mouse")
