"""The page in headless Chromium, against the real daemon and console."""

import re
import signal
from contextlib import contextmanager
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from spikeloop import api
from spikeloop.decoders.pipeline.model import load_model
from spikeloop.lab.reports.page import Section, render
from support import FREE_PORTS, Daemon, eventually, next_commands, simulated_model, simulator_config
from support.clicking import arm_config
from support.web import bare

MARKUP = "<img src=x onerror=alert(1)>"
TOKEN = "a-token-for-this-test"
FAILING = "conditions = {dead = [5], noisy = [7]}\n"
# The text of all that is cut off, or reaches out of its panel or the window.
CUT_OFF = """() => [...document.querySelectorAll("header *, section *")].filter((element) => {
  if (!element.checkVisibility() || element.closest("#other-models, #arrays, select")) return false;
  const own = element.getBoundingClientRect();
  const panel = element.closest("header, section").getBoundingClientRect();
  return element.scrollWidth > element.clientWidth + 1 || own.right > panel.right + 1
    || own.bottom > Math.min(panel.bottom, innerHeight) + 1;
}).map((element) => element.outerHTML.slice(0, 80))"""

# In the last picture of a workspace 40 cm wide: each outline's width, and the lines of 24 cm.
NOTE_DRAWING = """
let [widths, lines, from] = [[], 0, null];
const pen = CanvasRenderingContext2D.prototype;
const note = (name, noted) => {
  const own = pen[name];
  pen[name] = function (...given) {
    if (this.canvas.id === "scene") noted(...given);
    return own.apply(this, given);
  };
};
note("clearRect", () => ([widths, lines] = [[], 0]));
note("strokeRect", (x, y, width) => widths.push(width));
note("lineTo", (x, y) => {
  if (from) lines += Math.abs((40 * Math.hypot(x - from[0], y - from[1])) / widths[0] - 24) < 0.01;
  from = [x, y];
});
note("beginPath", () => (from = null));
Object.defineProperties(window, { widths: { get: () => widths }, lines: { get: () => lines } });
"""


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


def press_twice(scope, name, has_acted):
    """A double click whose second half comes after the page has shown the first's effect."""
    scope.get_by_role("button", name=name, exact=True).click()
    has_acted()
    scope.mouse.down(click_count=2)
    scope.mouse.up(click_count=2)


def actions_of(page):
    sent = []
    page.on("request", lambda each: each.method == "POST" and sent.append(each.post_data_json))
    return sent


@contextmanager
def first_action_delayed(page):
    held = []
    page.route("**/action", lambda route: route.continue_() if held else held.append(route))
    yield
    eventually(lambda: page.evaluate("1") and held)[0].continue_()
    page.unroute("**/action")


def expect_all_in_sight(page):
    for width, height in ((1280, 720), (1920, 1080)):
        page.set_viewport_size({"width": width, "height": height})
        assert page.evaluate(CUT_OFF) == []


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
    expect(opened.locator("#state-cause")).to_have_text("by the operator")
    rig.client.start()  # as a task would
    assert rig.client.status()["paused"]

    done = []
    opened.on("response", lambda reply: done.append(reply.request.post_data_json["op"]))
    with first_action_delayed(opened):
        press(opened, "Start")
        with opened.expect_response("**/action"):  # it does not wait for the Start
            opened.locator("#pause").click()
    eventually(lambda: opened.evaluate("1") and len(done) == 3)
    assert done == ["pause", "start", "pause"]
    assert rig.client.status()["paused"]

    press(opened, "Start")
    expect(opened.locator("#state")).to_contain_text("Running")
    opened.get_by_label("Decoder", exact=True).click()
    expect(opened.locator("#decoder:open")).to_be_visible()
    opened.keyboard.press("Escape")
    expect(opened).to_have_title(re.compile("Paused"))
    rig.client.start(operator=True)
    opened.evaluate("""() => {
      Object.defineProperty(document, "hidden", { value: true });
      document.dispatchEvent(new Event("visibilitychange"));
    }""")
    assert opened.title() == "spikeloop console"


def test_the_keys_and_the_target_are_drawn_at_the_size_that_the_task_gives(
    page, daemon, serving, tmp_path
):
    running = daemon('[[source]]\ndriver = "simulator"\nsubject = "tcp://127.0.0.1:0"\n')
    with running.client() as client, serving(running.ready["control"], tmp_path) as console:
        page.add_init_script(NOTE_DRAWING)
        page.goto(console.address)
        expect(page.locator("#state")).to_contain_text("Paused")
        client.set(low=[-20, -15], high=[20, 15])

        def drawn(side):
            client.send_behavior(target=[0, 0], target_radius=12 / side, choices=side**2)
            widths, lines = page.evaluate("[widths, lines]")
            return len(widths) == 2 and (round(40 * widths[1] / widths[0], 2), lines)

        for side in (5, 24):
            client.send_behavior(event="task grid")
            eventually(lambda side=side: drawn(side) == (24 / side, 2 * (side + 1)))


def test_settings_go_both_ways(opened, rig):
    opened.get_by_role("slider", name="Gain").fill("1.5")
    opened.get_by_role("slider", name="Assist").fill("0.25")
    output = {"gain": 1.5, "assist": 0.25}
    eventually(lambda: output.items() <= rig.client.status()["output"].items())
    expect(opened.locator("[data-part=decoder]")).to_contain_text("25% assist")

    sent = actions_of(opened)
    with first_action_delayed(opened):
        for _ in range(5):
            opened.get_by_role("slider", name="Assist").press("ArrowLeft")
    expect(opened.locator("[data-part=decoder]")).not_to_contain_text("assist")
    assert [action["values"] for action in sent] == [{"assist": 0.2}, {"assist": 0}]

    rig.client.set(gain=5)
    expect(opened.locator("#gain-value")).to_have_text("5.00 ×")
    opened.get_by_role("slider", name="Gain").press("ArrowLeft")
    eventually(lambda: rig.client.status()["output"]["gain"] == 4.95)
    rig.client.set(gain=1)
    expect(opened.locator("#gain-value")).to_have_text("1.00 ×")


def test_the_method_of_adaptation_is_the_true_one_and_changes_only_on_purpose(opened, rig):
    box, state, sent = (
        opened.get_by_label("Adapt"),
        opened.locator("#adapt-state"),
        actions_of(opened),
    )
    box.focus()
    rig.client.set(adapt="normalize")
    expect(box).to_have_value("normalize")
    box.press("ArrowDown")
    opened.get_by_label("Block").click()
    expect(box).to_have_value("normalize")
    assert sent == []
    press(opened, "Freeze")
    expect(state).to_contain_text("normalize, frozen")
    box.select_option("bias")
    press(opened, "Apply")
    expect(state).to_contain_text(re.compile(r"bias, frozen, \d+ updates? in force for kalman"))
    rig.client.adapt("resume")
    rig.client.set(adapt="off")


def test_nothing_is_cut_off_when_there_is_most_to_say(opened, rig):
    for number in range(12):
        simulated_model("ole").save(rig.models / f"spare-{number}.model")
    rig.client.send_behavior(event="task grid")
    expect(opened.locator("[data-model='spare-11.model']")).to_be_attached()
    rig.client.mask(range(96))

    def has_twenty_trials():
        rig.client.send_behavior(event="success")
        return opened.locator("#outcomes li").count() == 20

    eventually(has_twenty_trials)
    expect(opened.locator("[data-part=array]")).to_contain_text("check the cables and the mask")
    opened.locator("#other-models li").last.scroll_into_view_if_needed()
    expect_all_in_sight(opened)
    expect(opened.locator("[data-role=live]")).to_be_in_viewport(ratio=1)
    rig.client.mask([])
    for path in rig.models.glob("spare-*"):
        path.unlink()


def test_a_report_on_a_phone_keeps_its_numbers_whole(page):
    numbers = [[1234.5, 0.00125, -12.5, 0.333, 12345, 2.52, 100.0, 0.875]] * 2
    page.set_viewport_size({"width": 390, "height": 844})
    page.set_content(render("a" * 80, [Section("Tasks", {}, tables=[numbers])]))
    lines = page.locator("td").evaluate_all("""(cells) => cells.map((cell) => {
      const text = new Range();
      text.selectNodeContents(cell);
      return text.getClientRects().length;
    })""")
    assert lines == [1] * 8
    assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_bad_channels_are_marked_and_a_click_masks_one(opened, rig):
    dead, noisy = (opened.locator(f"[data-channel='{channel}']") for channel in (5, 7))
    expect(opened.locator(".map .cell")).to_have_count(96)
    expect(dead).to_have_accessible_name("Channel 5: 0 Hz, dead, not decoded")
    opened.get_by_label("Remove bad channels").uncheck()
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
    press_twice(opened, "Fit", lambda: expect(outcome).to_contain_text("kalman on"))
    expect(outcome).to_contain_text(re.compile(r"held-out R² .?[\d,]+\.\d\d for velocity"))
    (path,) = rig.models.glob("kalman_*.model")
    assert not list(rig.models.glob("ndf_*"))
    fitted, first = load_model(path), status()["model"]["id"]
    assert fitted.meta.training[0]["blocks"] == [block]
    row = opened.locator(f"[data-model='{path.name}']")
    press(row, "Shadow")
    expect(opened.locator("#shadow-name")).to_have_text("kalman, shadow")
    assert (status()["model"]["id"], status()["shadow"]["id"]) == (first, fitted.id)
    sent = actions_of(opened)
    press_twice(opened, "Promote shadow", expect(row.locator("[data-role=live]")).to_be_visible)
    press(opened, "Drop")
    expect(opened.locator("#drop-shadow")).to_be_disabled()
    assert [action["op"] for action in sent] == ["promote", "drop_shadow"]
    assert (status()["model"]["id"], status()["shadow"]) == (fitted.id, None)

    press(opened.locator("#models li", has_text=MARKUP), "Load")
    expect(opened.locator("#live-name")).to_have_text("ole, live")
    press(row, "Load")
    eventually(lambda: status()["model"]["id"] == fitted.id)
    expect_movement(opened)
    rig.client.load(simulated_model().file)


def test_failures_are_told_in_words(opened):
    sent = actions_of(opened)
    opened.get_by_label("Block").fill("  ")
    press(opened, "Record")
    opened.get_by_label("Block").fill("never recorded")
    press(opened, "Fit")
    expect(opened.locator("#notice")).to_contain_text("have no block 'never recorded'")
    assert [action["op"] for action in sent] == ["fit"]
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
    assert all(url.startswith(bare(rig.address)) for url in requested)


def test_the_page_works_with_a_token_and_outlives_the_console(page, rig, serving):
    state = page.locator("#state")
    with serving(rig.control, rig.models, "--token", TOKEN) as console:
        assert page.goto(console.address).status == 401
        page.goto(f"{console.address}?token={TOKEN}")
        page.locator("#pause").click()
        expect(state).to_contain_text("Paused")
    expect(state).to_contain_text("No contact")
    expect(page.locator("#position")).to_be_hidden()
    page.locator("#pause").click()
    expect(page.locator("#notice")).to_contain_text("does not answer")
    port = urlsplit(console.address).port
    with serving(rig.control, rig.models, "--token", TOKEN[::-1], port=port):
        expect(page.locator("#outage")).to_contain_text("token is wrong")
        expect(page.locator("#outage")).not_to_contain_text("by itself")
    with serving(rig.control, rig.models, "--token", TOKEN, port=port):
        expect(state).to_contain_text("Paused")
        expect(page.locator("#notice")).to_be_hidden()
        press(page, "Start")
        expect(state).to_contain_text("Running")


def test_a_killed_daemon_shows_as_down_and_then_comes_back(page, daemon, serving, tmp_path):
    config = simulator_config(tmp_path)
    first = daemon(config)
    control, outage = first.ready["control"], page.locator("#outage")
    with serving(control, tmp_path) as console:
        page.goto(console.address)
        press(page, "Record")
        expect(page.locator("#block-size")).to_contain_text(re.compile(r"[1-9]\d* s today, in 1 "))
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
        metrics = page.request.get(f"{bare(console.address)}metrics").text().splitlines()
        assert [line for line in metrics if not line.startswith("#")] == ["spikeloop_up 0.0"]

        # Only the control socket is where it was.
        sockets = FREE_PORTS.replace('control = "tcp://127.0.0.1:*', f'control = "{control}')
        silent = f"conditions = {{dead = {list(range(64, 96))}}}\n[channels]\nremove_bad = false\n"
        second = daemon(config + silent + sockets)
        expect(page.locator("#state")).to_contain_text("Running")
        expect(outage).to_be_hidden()
        expect(page.locator("[data-channel='0']")).to_have_accessible_name(re.compile(r"\d Hz"))
        expect_movement(page)
        lost = page.locator("[data-channel='80']")  # which the guard leaves out
        expect(lost).to_have_accessible_name(re.compile("lost"))
        expect(lost).to_have_class("cell unused")

    with serving(control, tmp_path) as console:
        page.goto(console.address)
        expect(page.locator("#block-size")).to_contain_text("in 1 stretch")
        press(page, "Record")
        expect(page.locator("#block-size")).to_contain_text("in 2 stretches")
        expect(page.locator("#block-size")).to_contain_text(re.compile(r"\d\d s today"))
        press(page, "Fit")
        expect(page.locator("#fit-status")).to_contain_text("held-out")
    (path,) = tmp_path.glob("*_*.model")
    files = [source["file"] for source in load_model(path).meta.training]
    assert files == [first.session.name, second.session.name]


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


def test_an_operator_leaves_a_note_and_switches_the_subject(page, daemon, serving, tmp_path):
    (models := tmp_path / "models").mkdir()
    for subject in ("Jenkins", "Larry"):
        simulated_model("ole").with_meta(subject=subject).save(models / f"{subject}s.model")
    live = daemon(simulator_config(tmp_path, rest='[subject]\nid = "Jenkins"\n'))
    with serving(live.ready["control"], models) as console:
        page.goto(console.address)
        expect(page.get_by_label("Subject", exact=True)).to_have_value("Jenkins")
        expect(page.locator("#other-models li")).to_have_text([re.compile("Jenkinss")])
        page.locator("#note").fill(MARKUP)
        press(page, "Add")
        expect(page.locator("#note")).to_have_value("")
        expect_all_in_sight(page)
        page.locator("#subject").fill("Larry")
        press(page, "Switch")
        expect(page.locator("#other-models li")).to_have_text(
            [re.compile("Larrys")], timeout=60_000
        )
        expect(page.locator("#state")).to_contain_text("Paused")
    assert api.read(live.session).events.iloc[0, 1:].tolist() == ["note", MARKUP]
