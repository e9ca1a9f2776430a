"""The page in headless Chromium, against the real daemon and console."""

import re
import signal
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from spikeloop.decoders.pipeline.model import load_model
from support import FREE_PORTS, Daemon, eventually, next_commands, simulated_model, simulator_config
from support.clicking import arm_config

MARKUP = "<img src=x onerror=alert(1)>"
TOKEN = "a-token-for-this-test"
FAILING = "conditions = {dead = [5], noisy = [7]}\n"


@pytest.fixture(scope="module")
def rig(tmp_path_factory, serving):
    directory = tmp_path_factory.mktemp("rig")
    models = directory / "models"
    models.mkdir()
    simulated_model("ole").save(models / f"{MARKUP}.model")
    (models / "damaged.model").write_bytes(b"not a model")
    daemon = Daemon(directory, simulator_config(directory, rest=FAILING))
    try:
        control = daemon.wait_until_ready().ready["control"]
        with daemon.client() as client, serving(control, models) as console:
            yield SimpleNamespace(
                client=client, control=control, address=console.address, models=models
            )
    finally:
        daemon.kill()


@pytest.fixture
def opened(page, rig):
    page.goto(rig.address)
    expect(page.locator("#state")).to_contain_text("Running")
    return page


def press(scope, name):
    scope.get_by_role("button", name=name, exact=True).click()


def picture(page):
    return page.locator("#scene").evaluate("canvas => canvas.toDataURL()")


def expect_movement(page):
    position, before = page.locator("#position"), picture(page)
    for _ in range(3):
        expect(position).not_to_have_text(position.text_content())
    assert picture(page) != before


def test_the_cursor_moves_until_it_is_paused(opened, rig):
    expect_movement(opened)
    opened.locator("#pause").click()
    expect(opened.locator("#state")).to_contain_text("Paused")
    held = next_commands(rig.client, 20, rig.client.status()["bins"])
    assert {(command.pos, command.vel) for command in held} == {(held[0].pos, (0, 0))}
    rig.client.recenter([3, -4])
    expect(opened.locator("#position")).to_have_text("3.0, \N{MINUS SIGN}4.0 cm")
    expect(opened.locator("#speed")).to_have_text("0.0 cm/s")
    press(opened, "Recenter")
    eventually(lambda: rig.client.status()["pos"] != [3, -4])

    press(opened, "Start")
    expect_movement(opened)
    opened.keyboard.press("Escape")
    eventually(lambda: rig.client.status()["paused"])
    rig.client.start()


def test_settings_go_both_ways(opened, rig):
    opened.get_by_role("slider", name="Gain").fill("1.5")
    opened.get_by_role("slider", name="Assist").fill("0.25")
    output = {"gain": 1.5, "assist": 0.25}
    eventually(lambda: output.items() <= rig.client.status()["output"].items())
    expect(opened.locator("[data-part=decoder]")).to_contain_text("25% assist")
    rig.client.set(gain=1, assist=0)
    expect(opened.locator("#gain-value")).to_have_text("1.00 ×")


def test_bad_channels_are_marked_and_a_click_masks_one(opened, rig):
    dead, noisy = (opened.locator(f"[data-channel='{channel}']") for channel in (5, 7))
    expect(opened.locator(".map .cell")).to_have_count(96)
    expect(dead).to_have_accessible_name("Channel 5: 0 Hz, dead")
    expect(noisy).to_have_attribute("data-mark", "noisy")
    expect(opened.locator("[data-part=array]")).to_contain_text("1 dead, 1 noisy, in use")

    rig.client.mask([40])  # another operator's, which must survive
    for cell in (dead, noisy):
        cell.click()
        expect(cell).to_have_attribute("data-mark", "masked")
    assert rig.client.status()["masked"] == [5, 7, 40]
    expect(opened.locator("[data-part=array]")).to_contain_text("93 of 96 in use")
    dead.click()
    eventually(lambda: rig.client.status()["masked"] == [7, 40])
    expect(dead).to_have_attribute("data-mark", "dead")
    press(opened, "Clear mask")
    eventually(lambda: rig.client.status()["masked"] == [])


def test_record_fit_shadow_promote_and_load(opened, rig):
    def status():
        return rig.client.status()

    outcome, block = opened.locator("#fit-status"), f"--{MARKUP}"
    opened.get_by_label("Block").fill(block)
    press(opened, "Record")
    expect(opened.locator("#recording")).to_contain_text(block)
    enough = status()["bins"] + 450
    opened.get_by_label("Decoder", exact=True).select_option("ndf")
    press(opened, "Fit")
    press(opened, "Cancel")
    expect(outcome).to_contain_text("cancelled")
    eventually(lambda: status()["bins"] > enough, pause_s=0.1)
    press(opened, "End")
    expect(opened.locator("#recording")).to_be_empty()

    opened.get_by_label("Decoder", exact=True).select_option("kalman")
    press(opened, "Fit")
    expect(outcome).to_contain_text(re.compile(r"held-out R² .?[\d,]+\.\d\d for velocity"))
    (path,) = rig.models.glob("kalman_*.model")
    assert not list(rig.models.glob("ndf_*"))
    fitted, first = load_model(path), status()["model"]["id"]
    assert fitted.meta.training[0]["blocks"] == [block]
    row = opened.locator(f"[data-model='{path.name}']")
    press(row, "Shadow")
    expect(opened.locator("#shadow-name")).to_have_text("kalman, shadow")
    assert (status()["model"]["id"], status()["shadow"]["id"]) == (first, fitted.id)
    press(opened, "Promote shadow")
    expect(row.locator("[data-role=live]")).to_be_visible()
    press(opened, "Drop")
    eventually(lambda: status()["shadow"] is None)

    press(opened.locator("#models li", has_text=MARKUP), "Load")
    expect(opened.locator("#live-name")).to_have_text("ole, live")
    press(row, "Load")
    eventually(lambda: status()["model"]["id"] == fitted.id)
    expect_movement(opened)
    rig.client.load(simulated_model().file)


def test_failures_are_told_in_words(opened):
    opened.get_by_label("Block").fill("never recorded")
    press(opened, "Fit")
    expect(opened.locator("#fit-status")).to_contain_text("has no block 'never recorded'")
    expect(opened.locator("[data-model='damaged.model']")).to_contain_text("not a readable model")
    opened.locator("#drop-shadow").evaluate("b => { b.dataset.op = 'promote'; b.onclick() }")
    expect(opened.locator("#notice")).to_contain_text("there is no shadow")


def test_names_stay_text_and_nothing_comes_from_elsewhere(page, rig):
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    page.goto(rig.address)
    expect(page.locator("#models")).to_contain_text(MARKUP)

    def task_is_shown():
        rig.client.send_behavior(cursor=(0, 0))
        return MARKUP in page.locator("#task-name").text_content()

    rig.client.send_behavior(event=f"task {MARKUP}")
    eventually(task_is_shown)
    assert page.locator("img").count() == 0
    assert len(requested) > 10
    assert all(url.startswith(rig.address) for url in requested)


def test_the_page_works_with_a_token_and_outlives_the_console(page, rig, serving):
    state = page.locator("#state")
    with serving(rig.control, rig.models, "--token", TOKEN) as console:
        assert page.goto(console.address).status == 401
        page.goto(f"{console.address}?token={TOKEN}")
        page.locator("#pause").click()
        expect(state).to_contain_text("Paused")
    expect(state).to_contain_text("No contact")
    expect(page.locator("#position")).to_be_hidden()
    with serving(rig.control, rig.models, "--token", TOKEN, port=urlsplit(console.address).port):
        press(page, "Start")
        expect(state).to_contain_text("Running")


def test_a_killed_daemon_shows_as_down_and_then_comes_back(page, daemon, serving, tmp_path):
    config = simulator_config(tmp_path)
    first = daemon(config)
    control, outage = first.ready["control"], page.locator("#outage")
    with serving(control, tmp_path) as console:
        page.goto(console.address)
        expect(outage).to_be_hidden()
        first.process.send_signal(signal.SIGSTOP)
        expect(outage).to_contain_text("The daemon is down")
        first.process.send_signal(signal.SIGCONT)
        expect(outage).to_be_hidden()

        first.kill()
        expect(page.locator("#state")).to_contain_text("Down")
        expect(outage).to_be_visible()
        for reading in ("#scene", "#position", "#arrays", "#percentiles"):
            expect(page.locator(reading)).to_be_hidden()
        expect(page.locator("#checks span")).to_have_text(["unknown"] * 5)
        metrics = page.request.get(f"{console.address}metrics").text().splitlines()
        assert [line for line in metrics if not line.startswith("#")] == ["spikeloop_up 0.0"]

        # Only the control socket is where it was.
        daemon(config + FREE_PORTS.replace('control = "tcp://127.0.0.1:*', f'control = "{control}'))
        expect(page.locator("#state")).to_contain_text("Running")
        expect(outage).to_be_hidden()
        expect(page.locator("[data-channel='0']")).to_have_accessible_name(re.compile(r"\d Hz"))
        expect_movement(page)


def test_a_mapped_raw_rig_sets_its_thresholds_and_fits_on_power(page, daemon, serving, tmp_path):
    (tmp_path / "m1.cmp").write_text(f"map\n0 0 A 1 low\n1 1 A 2 {MARKUP}\n")
    live = daemon(
        '[[source]]\ndriver = "simulator"\nchannels = 32\nsignal = "raw"\nmap = "m1.cmp"\n'
    )
    with live.client() as client, serving(live.ready["control"], tmp_path) as console:
        page.goto(console.address)
        expect(page.locator("#thresholds")).to_contain_text(re.compile(r"threshold .\d+ µV"))
        expect(page.locator("#arrays figcaption")).to_have_text(
            ["m1", "Unmapped, channels 2 to 31"]
        )
        low, high = (
            page.get_by_title(label, exact=True).bounding_box() for label in ("low", MARKUP)
        )
        assert high["x"] > low["x"] and high["y"] < low["y"]
        first = client.status()["front_end"]["thresholds"]
        press(page, "Record")
        press(page, "Set thresholds")
        eventually(lambda: client.status()["front_end"]["thresholds"] != first, pause_s=0.2)
        next_commands(client, 100)
        page.get_by_label("From").select_option("power")
        page.get_by_label("Decoder", exact=True).select_option("kalman")
        press(page, "Fit")
        expect(page.locator("#fit-status")).to_contain_text("held-out")
    (path,) = tmp_path.glob("kalman_*.model")
    assert load_model(path).meta.features == "power" and load_model(path).thresholds


def test_many_dimensions_get_a_row_each_and_clicks_are_counted(page, daemon, serving, tmp_path):
    live = daemon(arm_config(tmp_path))
    with serving(live.ready["control"], tmp_path) as console:
        page.goto(console.address)
        expect(page.locator("#scene-title")).to_have_text("Dimensions")
        before = picture(page)
        expect(page.locator("#clicks")).not_to_have_text(page.locator("#clicks").text_content())
        assert picture(page) != before
