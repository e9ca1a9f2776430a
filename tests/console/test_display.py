"""The subject's display in a real browser, served by a real task."""

import json
import signal
import subprocess
import time
from contextlib import closing, contextmanager
from itertools import groupby
from urllib.parse import urlsplit

import numpy as np
import pytest
from playwright.sync_api import expect

from spikeloop.console.auth import Auth
from spikeloop.console.display.server import PageClock, SubjectDisplay
from spikeloop.core.limits import MS, SECOND
from spikeloop.lab.experiments.guidance import Guidance, Phase, instruction_for
from spikeloop.protocol.client import Command
from spikeloop.protocol.session.reader import Session
from spikeloop.simulation.options import TaskRules
from spikeloop.simulation.tasks import CYCLING_TASKS, TASKS, Output, new_task, screen_of
from spikeloop.simulation.tasks.cursor import Grid, Radial8
from support import SPIKELOOP, eventually, refusal_of
from support.clicking import clicking_model
from support.web import TOKEN, WEBSOCKET, bare, fetch

COLOURS = """() => {
    const scene = document.getElementById("scene");
    const { data } = scene.getContext("2d").getImageData(0, 0, scene.width, scene.height);
    return new Set(new Uint32Array(data.buffer)).size;
}"""
# The box around the scene's pixels of one of the page's colours, and their number.
FIND = """(name) => {
    const scene = document.getElementById("scene");
    const matches = {
        ok: (r, g, b) => g > r + 50 && g > b + 20,
        bad: (r, g, b) => r > g + 100 && r > b + 100,
        panel: (r, g, b) => r === 0x16 && g === 0x1c && b === 0x25,
    }[name];
    const { data } = scene.getContext("2d").getImageData(0, 0, scene.width, scene.height);
    const [xs, ys] = [new Set(), new Set()];
    let pixels = 0;
    for (let at = 0; at < data.length; at += 4) {
        if (data[at + 3] < 100 || !matches(data[at], data[at + 1], data[at + 2])) continue;
        xs.add((at / 4) % scene.width);
        ys.add(Math.floor(at / 4 / scene.width));
        pixels++;
    }
    const stretch = scene.clientWidth / scene.width / (scene.clientHeight / scene.height);
    return { pixels, width: xs.size * stretch, height: ys.size };
}"""
# Keeps each state of the page's words in `said`.
LISTEN = """() => {
    window.said = [];
    const ids = ["title", "card-title", "banner", "status"];
    new MutationObserver(() => {
        const words = ids.map((id) => [id, document.getElementById(id).textContent]);
        said.push({ ...Object.fromEntries(words), done: document.querySelector("progress").value });
    }).observe(document.body, { subtree: true, childList: true });
}"""
PORTRAIT = {"width": 768, "height": 1024}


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
def started(page, rig, *arguments, verb="task"):
    command = [*SPIKELOOP, "--log", "json", verb, *map(str, arguments), *rig.options, "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as task:
        try:
            page.goto(
                next(json.loads(line) for line in task.stderr if "display" in line)["display"]
            )
            with rig.client() as client:
                assert client.status()["paused"]  # nothing runs before the subject is ready
            page.evaluate(LISTEN)
            page.locator("#start").click()
            yield task
        finally:
            task.kill()


@contextmanager
def display_of(token=None, port=0):
    reports = []
    guard = Auth("127.0.0.1", token)
    display = SubjectDisplay(guard, lambda **r: reports.append(r), False)
    display.address = guard.address(display.open("127.0.0.1", port))
    display.reports = reports
    with closing(display):
        yield display


def test_the_subject_types_and_the_session_holds_what_was_drawn_and_heard(page, rig):
    trials = 20  # enough for the live subject to correct a run of wrong keys
    with started(
        page, rig, "keyboard", "--display", "--text", "test it", "--trials", trials
    ) as task:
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
            screen = screen_of(task := new_task(name, 0, False, TaskRules(), has_click=False))
            frame = screen.show(0, 15 * MS, Output([1.0] * screen.dims, [0.0] * screen.dims))

            def is_reported(task=task, frame=frame, seq=seq):
                display(task, frame, Command(seq=seq, age_s=0))
                return any(report["drawn_seq"] == seq for report in display.reports)

            eventually(is_reported)
            assert page.evaluate(COLOURS) > 3, name
        expect(page.locator("#banner")).to_have_text("Paused")
    with display_of(port=urlsplit(display.address).port) as following:
        assert following.address != display.address
        assert following.started.wait(60)  # the open page joins the next task
        assert page.evaluate("location.href") == following.address


def test_a_calibration_tells_the_subject_each_step(page, rig, tmp_path):
    options = "--display", "--click", "--trials", 9, "-o", tmp_path / "new.model"
    with started(page, rig, *options, verb="calibrate") as calibration:
        calibration.communicate(timeout=400)
    expect(page.locator("#status")).to_have_text("Waiting for a task")
    said = page.evaluate("said")
    cards = [card for card, _ in groupby(words["card-title"] for words in said) if card]
    assert cards[:3] == ["Watch and try", "Steer, with help", "Steer by yourself"]
    assert cards[3:] == ["That did not work" if calibration.returncode else "Done"]
    assert {words["status"] for words in said if words["title"] == "Rest"}.isdisjoint({"Click"})
    assert {"Rest", "Click"} <= {text for words in said for text in words.values()}
    done = [words["done"] for words in said]
    assert done == sorted(done) and len(set(done)) > 9


def test_a_reload_in_a_pause_needs_no_press_and_ctrl_c_prints_the_text(page, rig):
    with started(page, rig, "keyboard", "--display", "--text", "test") as task, rig.client() as op:
        expect(page.locator("#right")).to_contain_text("t")
        op.pause(operator=True)
        expect(page.locator("#banner")).to_have_text("Paused")
        page.reload()
        expect(page.locator("#banner")).to_have_text("Paused")
        expect(page.locator("#prompt")).to_have_text("test")
        assert page.evaluate(FIND, "panel")["pixels"]
        resumed = op.start(operator=True)
        before = op.status()["behavior"]["events"]["success"]
        eventually(lambda: op.status()["behavior"]["events"]["success"] > before + 1, 120)
        task.send_signal(signal.SIGINT)
        result = json.loads(task.communicate(timeout=60)[0])
    assert (task.returncode, result["typed"][0], result["assist"]) == (130, "t", 0)
    expect(page.locator("#card-title")).to_have_text("Stopped")
    rig.stop()
    signals = [samples for block in Session(rig.session).blocks() for samples in block.behavior]
    assert max(s.values.max() for s in signals if s.name == "drawn_seq") > resumed


def test_free_typing_goes_on_until_ctrl_c_and_waits_for_the_keys_to_be_opened(page, rig):
    with started(page, rig, "keyboard", "--display", "--text", "", "--select", "dwell") as task:
        expect(page.locator("#title")).to_have_text("The keys are locked")
        expect(page.locator("#progress")).to_be_hidden()  # there is no last trial
        task.send_signal(signal.SIGINT)
        result = json.loads(task.communicate(timeout=60)[0])
    assert (task.returncode, result["typed"]) == (0, "")


def show(display, screen, seconds, *position):
    frame = screen.show(round(seconds * SECOND), 0, Output(position, [0.0] * screen.dims))
    display(screen.task, frame, Command(seq=round(seconds * 1000), age_s=0))


@pytest.mark.parametrize("name", ["radial8", "grid", "arm", "cycling", "steering"])
def test_a_failure_is_drawn_and_named(page, name):
    screen = screen_of(new_task(name, 0, False, TaskRules(), has_click=False))
    away = [14.0] * screen.dims
    with display_of() as display:
        page.clock.install()
        page.goto(display.address)
        expect(page.locator("#status")).to_have_text("Press Start to begin")
        page.clock.pause_at(time.time() + 600)  # or the mark might fade before it is looked at
        assert not page.evaluate(FIND, "bad")["pixels"]
        for seconds in range(0, 100, 3):
            if not screen.task.trials:
                show(display, screen, seconds, *away)
        eventually(lambda: page.clock.run_for(17) or page.evaluate(FIND, "bad")["pixels"])
        expect(page.locator("#status")).to_have_text("Out of time")
        page.clock.run_for(2000)
        assert not page.evaluate(FIND, "bad")["pixels"]


def test_a_fit_shows_no_target_and_a_reload_brings_back_what_was_said(page):
    screen = screen_of(Radial8())
    guidance = Guidance(Phase.RUNNING, instruction_for(screen.task, 1), 4, (0.2, 0.6))
    with display_of() as display:
        display.tell(guidance.then(Phase.READING))
        page.goto(display.address)
        expect(page.locator("#card-text")).to_contain_text("Try to move")
        display.tell(guidance._replace(trials=1))
        show(display, screen, 0, 0, 0)
        eventually(lambda: page.evaluate(FIND, "ok")["pixels"])
        show(display, screen, 1, 0, 0)
        display.tell(guidance.then(Phase.FITTING))
        page.reload()
        expect(page.locator("#banner")).to_have_text("One moment…")
        assert page.evaluate(FIND, "ok")["pixels"] == 0 < page.evaluate(COLOURS) - 1
        assert page.locator("#progress").evaluate("bar => bar.value") == pytest.approx(0.3)
        display.tell(guidance.then(Phase.FAILED))
    expect(page.locator("#card-title")).to_have_text("That did not work")


@pytest.mark.parametrize("keys", [5, 24, 48])
def test_a_key_of_any_size_is_drawn_to_scale_and_the_cursor_does_not_hide_it(page, keys):
    screen = screen_of(task := Grid(keys=keys))
    with display_of() as display:
        show(display, screen, 0, 15, 0)
        page.goto(display.address)
        free = eventually(lambda: (found := page.evaluate(FIND, "ok"))["pixels"] and found)
        cm = page.locator("#scene").bounding_box()["height"] / 30.9
        assert free["width"] == pytest.approx(24 / keys * cm, abs=3)
        show(display, screen, 0.01, task.target.real, task.target.imag)
        eventually(lambda: page.evaluate(FIND, "ok")["pixels"] < free["pixels"])
        assert page.evaluate(FIND, "ok")["pixels"] > 0.33 * free["pixels"]


def test_a_tablet_that_is_turned_in_a_pause_draws_anew(page):
    with display_of() as display:
        show(display, screen_of(new_task("arm", 0, False, TaskRules(), False)), 0, 0, 0, 0, 0)
        page.goto(display.address)
        expect(page.locator("#banner")).to_have_text("Paused")
        page.set_viewport_size(PORTRAIT)

        def has_two_large_squares_stacked():
            panels = page.evaluate(FIND, "panel")
            return panels["width"] > 340 and abs(panels["height"] - 2 * panels["width"]) < 6

        eventually(has_two_large_squares_stacked)
        display.tell(Guidance(Phase.READING))
        expect(page.locator("#status")).to_have_text("Press Start to begin")
        status, start = (page.locator(id).bounding_box() for id in ("#status", "#start"))
        assert status["x"] + status["width"] <= start["x"]


def test_a_kiosk_starts_by_its_address_and_a_reload_displaces_no_later_page(page, browser):
    screen = screen_of(Radial8())
    with display_of() as display, browser.new_page() as later:
        page.goto(display.address + "#autostart")
        assert display.started.wait(60)
        later.goto(display.address)
        later.locator("#start").click()
        page.reload()
        show(display, screen, 0, 0, 0)
        for each in (page, later):
            expect(each.locator("#banner")).to_have_text("Paused")
        later_page, reloaded = display._pages.values()
        eventually(lambda: reloaded.started_ns and display._subjects_page() is later_page)
        later.close()
        eventually(lambda: display._subjects_page() is reloaded)


def test_the_screen_is_kept_awake_with_or_without_a_wake_lock(page):
    page.context.grant_permissions(["screen-wake-lock"])
    page.add_init_script(
        """const request = navigator.wakeLock.request.bind(navigator.wakeLock);
        navigator.wakeLock.request = async (kind) => (window.lock = await request(kind));"""
    )
    with display_of() as display:
        page.goto(display.address)
        eventually(lambda: page.evaluate("window.lock?.released === false"))
        page.evaluate("lock.release()")  # as when the page is hidden
        page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")
        eventually(lambda: page.evaluate("!lock.released"))
        page.add_init_script("delete Navigator.prototype.wakeLock")  # as over plain HTTP
        page.reload()
        eventually(lambda: page.evaluate("document.querySelector('video')?.currentTime > 0"))


def test_a_page_that_only_watches_or_talks_nonsense_leaves_no_trace(page):
    screen = screen_of(task := new_task("grid", 0, False, TaskRules(), has_click=False))
    frame = screen.show(0, 15 * MS, Output([0.0, 0.0], [0.0, 0.0]))
    nonsense = ["", "[]", '{"started_ms_ago": 0}', '{"sent_ms": -1, "started_ms_ago": 0}']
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
