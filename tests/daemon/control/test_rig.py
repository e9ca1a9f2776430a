"""Who may move the cursor, what ends with a task, and units: the rig with no loop behind it."""

import time

import pytest

from spikeloop.core.errors import InputError
from spikeloop.daemon.control.settings import AdaptationUpdate
from spikeloop.daemon.network.peers import Peer
from spikeloop.decoders.pipeline.model import read_model
from support.version_two import META, adjustment_of, model_bytes


class Task:
    """The two connections of one client."""

    def __init__(self, rig, sender="a"):
        self.rig, self.control, self.behavior = rig, Peer(), Peer()
        self.control.sender = self.behavior.sender = sender

    def is_heard(self):
        self.rig.clear_up_after([self.behavior])

    def dies(self):
        self.control.left_s = self.behavior.left_s = time.monotonic()
        self.is_heard()


@pytest.fixture
def rig(bare_rig, model):
    rig = bare_rig({"high": [9.0, 9.0]})
    rig.load(rig.prepare(model))
    return rig


def pause_of(rig):
    return rig.plan.idle, rig.pausing.paused_by


def in_units(units):
    return read_model(model_bytes(META | {"units": units}), "a.model")


def test_only_the_operator_lifts_the_operators_pause(rig, model):
    task = Task(rig)
    rig.pause(operator=True)
    for attempt in (
        rig.autostart,
        lambda: rig.start(task.control),
        lambda: (rig.pause(task.control), rig.start(task.control)),
        lambda: rig.load(rig.prepare(model)),
        lambda: (rig.shadow(rig.prepare(model)), rig.promote(False)),
        lambda: rig.set({"assist": 1}),
        lambda: rig.configure({"gain": 2.0}),
    ):
        attempt()
        assert pause_of(rig) == (True, "operator")
    rig.start(operator=True)
    assert pause_of(rig) == (False, None)
    task.dies()
    assert pause_of(rig) == (True, "task")  # as the task found it


@pytest.mark.parametrize("running", [False, True])
def test_a_task_resumes_its_own_pause_and_leaves_the_output_as_it_found_it(rig, running):
    if running:
        rig.start(operator=True)
    task = Task(rig)
    rig.start(task.control)
    rig.pause(task.control)
    assert pause_of(rig) == (True, "task")
    rig.start(task.control)
    rig.pause(operator=True)
    rig.start(operator=True)
    assert pause_of(rig) == (False, None)
    task.dies()
    assert rig.plan.idle != running


def test_a_tasks_end_never_starts_the_output(rig):
    rig.autostart()
    task = Task(rig)
    rig.pause(task.control)
    task.dies()
    assert pause_of(rig) == (True, "task")


@pytest.mark.parametrize("promoted", [False, True])
def test_paused_means_paused_until_start(bare_rig, model, promoted):
    watched, waiting = bare_rig(), bare_rig()
    watched.set({"assist": 1})
    watched.start(operator=True)
    watched.set({"assist": 0})
    waiting.autostart()
    for rig in (watched, waiting):
        if promoted:
            rig.shadow(rig.prepare(model))
            rig.promote(False)
        else:
            rig.load(rig.prepare(model))
    assert (watched.plan.idle, waiting.plan.idle) == (True, False)


@pytest.mark.parametrize("sender", ["a", None], ids=["by name", "by ending together"])
def test_what_a_task_set_ends_with_it_and_what_others_set_stays(rig, sender):
    task, console, script = Task(rig, sender), Peer(), Peer()
    console.sender, script.sender = "console", "script"
    rig.set({"gain": 2}, console)
    rig.set({"gain": 3, "high": [20, 15], "max_speed": 4, "adapt": "off"}, task.control)
    rig.set({"max_speed": 5}, script)
    task.is_heard()
    assert (rig.plan.output.gain, rig.plan.output.high) == (3, [20, 15])
    if sender:
        assert rig.settings.chosen == {"gain": 2, "max_speed": 5}
    script.left_s = time.monotonic()
    task.dies()
    output = rig.plan.output
    assert (output.gain, output.high, output.max_speed) == (2, [9, 9], 5)
    assert (rig.settings.chosen, rig.history.method) == ({"gain": 2, "max_speed": 5}, "auto")


def test_the_end_of_one_task_does_not_stop_the_next(rig):
    first, second = Task(rig), Task(rig, "b")
    for task, edge in ((first, 1), (second, 2)):
        rig.set({"high": [edge]}, task.control)
        rig.start(task.control)
    first.dies()
    assert (rig.plan.idle, rig.plan.output.high) == (False, [2])
    second.dies()
    assert (rig.plan.idle, rig.plan.output.high) == (True, [9, 9])


def test_a_freeze_outlasts_a_change_of_method(rig):
    rig.set({"adapt": "auto"})
    rig.adapt("freeze")
    for method in ("bias", "off", "auto"):
        rig.set({"adapt": method})
        assert rig.history.frozen


def test_each_model_has_its_own_count_of_updates(rig):
    rig.set({"adapt": "auto"})
    rig.learn(AdaptationUpdate.of(adjustment_of(1), rig.model, 27))
    rig.shadow(rig.prepare(in_units("cm")))
    rig.promote(False)
    assert rig.history.in_force is None
    rig.promote(False)
    assert rig.history.in_force.updates == 27


@pytest.mark.parametrize("units", ["mm", "m", "px", "inches"])
def test_a_model_in_another_length_is_refused(bare_rig, units):
    rig = bare_rig(units="cm")
    with pytest.raises(InputError, match=f"moves in {units} but this rig in cm; fit it"):
        rig.prepare(in_units(units))
    for fitting in ("Centimetres", ""):
        rig.load(rig.prepare(in_units(fitting)))


@pytest.mark.parametrize(("units", "speed"), [("cm", 20), ("m", 0.2), ("mm", 200), ("px", 756)])
def test_assists_speed_suits_the_unit(bare_rig, units, speed):
    stated, by_model = bare_rig(units=units), bare_rig()
    by_model.load(by_model.prepare(in_units(units)))
    for rig in (stated, by_model):
        assert rig.plan.output.assist_speed == pytest.approx(speed, rel=1e-3)
    stated.set({"assist_speed": 7})
    assert stated.plan.output.assist_speed == 7


@pytest.mark.parametrize("scale", [0.01, 1, 36])
def test_with_no_unit_assists_speed_follows_the_targets(bare_rig, scale):
    rig = bare_rig({"assist": 1.0})
    rig.aim([12 * scale, 0], cursor=[0, 0])
    rig.aim([11 * scale, 0], cursor=[12 * scale, 0])
    assert rig.plan.output.assist_speed == pytest.approx(20 * scale)
