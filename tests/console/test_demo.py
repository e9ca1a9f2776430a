"""The demo as a visitor meets it."""

import json
import os
import re
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import expect

from spikeloop.core.progress import no_progress
from spikeloop.lab.experiments.demo import SCENARIOS, calibrate
from spikeloop.protocol.client import Client
from support import SPIKELOOP, eventually, refusal_of, result_of


def keeping_to(directory):
    return {"cwd": directory, "env": {**os.environ, "TMPDIR": str(directory)}}


@contextmanager
def running_demo(directory, *arguments):
    command = [*SPIKELOOP, "--log", "json", "demo", "--port", "0", "--json", *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        command, start_new_session=True, **pipes, **keeping_to(directory)
    ) as demo:
        try:
            ready = next(json.loads(line) for line in demo.stderr if '"address"' in line)
            demo.address, demo.control = ready["address"], ready["control"]
            demo.display = ready["display"]
            demo.children = Path(f"/proc/{demo.pid}/task/{demo.pid}/children").read_text().split()
            assert len(demo.children) == 2
            yield demo
        finally:
            demo.kill()


def is_running(pid):
    try:
        return "zombie" not in Path(f"/proc/{pid}/status").read_text()
    except (FileNotFoundError, ProcessLookupError):
        return False


def steer(page, across, down):
    page.get_by_label("Steer the subject").check()
    box = page.locator("#scene").bounding_box()
    page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"])


@pytest.mark.slow
def test_a_headless_run_types_with_clicks_and_ends_with_its_figures(tmp_path):
    options = ("--headless", "--seconds", 20, "--channels", 96, "--cortex", "ideal", "--port", 0)
    result = result_of("demo", "--task", "keyboard", *options, **keeping_to(tmp_path))
    assert (result["simulated"], result["task"], result["channels"]) == (True, "keyboard", 96)
    assert (result["cortex"], result["select"], result["typed"][:2]) == ("ideal", "click", "he")
    assert result["bits_per_s"] > 0
    assert 0 < result["latency_us"]["p50"] <= result["latency_us"]["p99"]
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_the_keyboard_waits_for_start(page, tmp_path):
    options = "--task", "keyboard", "--channels", "96", "--cortex", "ideal"
    with running_demo(tmp_path, *options) as demo, Client(None, control=demo.control) as client:
        page.goto(demo.display)
        expect(page.locator("#card-text")).to_have_text("Click on a key to type it.")
        assert (client.status()["paused"], client.status()["behavior"]["events"]) == (True, {})
        page.locator("#start").click()
        expect(page.locator("#right")).to_contain_text("h")


def test_a_visitor_breaks_switches_and_steers_and_ctrl_c_leaves_nothing(page, tmp_path):
    # Without its ten best, a typical array this small hits a key only by luck until it has adapted.
    with (
        running_demo(tmp_path, "--channels", "96", "--cortex", "ideal") as demo,
        Client(None, control=demo.control, timeout_s=60) as client,
    ):

        def acquired():
            return client.status()["behavior"]["events"].get("success", 0)

        page.goto(demo.address)
        page.get_by_role("button", name="Kill the ten best").click()
        expect(page.locator("[data-part=array]")).to_contain_text("10 dead, removed")
        expect(page.locator(".map [data-mark=dead]")).to_have_count(10)
        before = acquired()
        eventually(lambda: acquired() >= before + 2)
        expect(page.locator("#scores")).to_contain_text(re.compile(r"\d\.\d\d\s*bits/s"))
        page.get_by_role("button", name="Revive").click()

        page.locator("[data-model='refit-kf.model']").get_by_role("button", name="Load").click()
        expect(page.locator("#live-name")).to_have_text("refit-kf, live")
        steer(page, 0.98, 0.5)  # beyond every key
        eventually(lambda: client.status()["pos"][0] > 17)
        expect(page.locator(".map [data-mark=dead]")).to_have_count(0)

        page.locator("#pause").click()
        eventually(lambda: client.status()["paused"])
        os.killpg(demo.pid, signal.SIGINT)
        result = json.loads(demo.communicate(timeout=60)[0])
    assert (demo.returncode, result["decoder"]) == (0, "refit-kf")
    assert result["trials"] >= 2
    assert not any(map(is_running, demo.children))
    assert list(tmp_path.iterdir()) == []


def test_the_cursor_recovers_from_a_jump_of_a_month(page, tmp_path):
    with running_demo(tmp_path) as demo, Client(None, control=demo.control, timeout_s=60) as client:

        def acquired():
            return client.status()["behavior"]["events"].get("success", 0)

        page.goto(demo.address)
        expect(page.locator("#adapt-state")).to_contain_text("learning")
        page.get_by_role("button", name="Freeze").click()
        expect(page.locator("#adapt-state")).to_contain_text("frozen")
        page.get_by_role("button", name="Jump a month").click()
        expect(page.locator("#jump")).to_contain_text("day 30")
        eventually(lambda: "is frozen" in (client.status()["guard"]["held"] or ""), pause_s=0.2)
        expect(page.locator("#drift")).to_have_text(re.compile(r"\d\.\d\d"))
        page.get_by_role("button", name="Resume").click()
        before = acquired()
        eventually(lambda: acquired() >= before + 6, 200, 0.2)
        page.get_by_role("button", name="Go back").click()
        eventually(lambda: client.status()["adapt"]["state"] == "frozen")
        page.get_by_label("Adapt").select_option("off")
        page.get_by_role("button", name="Apply").click()
        eventually(lambda: client.status()["adapt"]["method"] == "off")


def test_the_cycling_demo_shows_the_track_and_its_children_end_with_it(page, tmp_path):
    with (
        running_demo(tmp_path, "--task", "cycling") as demo,
        Client(None, control=demo.control, timeout_s=60) as client,
    ):
        page.goto(demo.address)
        expect(page.locator("#scene-title")).to_have_text("Track")
        page.locator("#states [aria-current=true]", has_text="STEADY").wait_for()
        eventually(lambda: client.status()["behavior"]["events"].get("success"))
        expect(page.locator("#speed")).to_contain_text("cycles/s")
        steer(page, 0.1, 0.2)  # the first targets all lie ahead
        eventually(lambda: client.status()["vel"][0] < -1)
    eventually(lambda: not any(map(is_running, demo.children)))


@pytest.mark.parametrize("task", ["arm", "steering"])
def test_the_other_tasks_calibrate(task):
    scenario = SCENARIOS[task]
    brief = scenario._replace(by_hand=scenario.by_hand and (scenario.by_hand[0], 18))
    models, best = calibrate(brief, 32, "ideal", no_progress)
    assert (len(models[0].dim_names), len(best)) == ({"arm": 4, "steering": 2}[task], 10)


def test_an_unknown_task_is_refused():
    assert "cycling" in refusal_of("demo", "--task", "juggling")
