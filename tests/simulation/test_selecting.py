"""The rules of clicking, typing and the arm, against frames given by hand."""

import itertools
import math

import numpy as np
import pytest

from spikeloop import api
from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND
from spikeloop.simulation.options import TaskRules
from spikeloop.simulation.tasks import new_task, results_of
from spikeloop.simulation.tasks.cursor import Arm, CenterOut, Grid
from spikeloop.simulation.tasks.keyboard import DELETE, Keyboard

EDGES = ((11.999, True), (12.001, False))


def type_keys(task, letters):
    """A click a second, from time zero. Returns the events."""
    places = {letter: place for place, letter in task.keys.items()}
    task.update(0, 99)
    clicks = enumerate(letters, 1)
    return [e for n, letter in clicks for e in task.update(n * SECOND, places[letter], True)]


def test_with_clicks_no_dwell_selects_and_a_click_off_the_keys_does_nothing():
    task = Grid(select="click")
    first = task.target
    assert task.update(0, first) == ["enter"]
    assert task.update(2 * SECOND, first) == []
    assert task.update(3 * SECOND, 15 + 0j, clicked=True) == []
    assert task.update(4 * SECOND, first, clicked=True)[:2] == ["enter", "success"]
    assert task.update(5 * SECOND, -task.target, clicked=True)[0] == "wrong"


def test_with_dwell_a_click_selects_nothing():
    task = Grid(dwell_ms=300)
    assert task.update(0, task.target, clicked=True) == ["enter"]
    assert task.update(299 * MS, task.target, clicked=True) == []
    assert task.update(300 * MS, task.target)[0] == "success"


def test_a_cued_run_asks_for_a_click_on_target_and_rests_outside_its_trials():
    task, resting = CenterOut(select="cued"), 0
    for t_ns in range(0, 10 * SECOND, 100 * MS):
        task.update(t_ns, 0j if math.isnan(task.target.real) else task.target)
        resting += math.isnan(task.target.real)
        assert not (task.asks_for_click and task.under is None)
    assert resting == 30
    assert task.scores()["success_rate"] == 1
    assert task.scores()["duration_s"] < 7


def test_a_mistake_must_be_deleted_and_only_right_letters_count():
    task = Keyboard(select="click", text="Hi.")
    events = type_keys(task, f"ho{DELETE}i.")
    assert [event for event in events if event != "enter"] == [
        *("key h", "success", "key o", "wrong", "key delete", "success"),
        *("key i", "success", "key .", "success"),
    ]
    results = results_of(task)
    assert (results["typed"], results["characters_per_minute"]) == ("hi.", 3 * 60 / 5)


def test_free_typing_has_no_target_no_limit_and_no_score_for_accuracy():
    task = Keyboard(select="click", text="")
    assert type_keys(task, "a b") == ["key a", "select", "key space", "select", "key b", "select"]
    assert task.update(3600 * SECOND, 99) == []
    results = results_of(task)
    assert (results["typed"], results["bits_per_s"], results["success_rate"]) == ("a b", None, None)


def test_the_keyboard_has_every_letter_and_clicks_if_it_can():
    assert set(Keyboard().keys.values()) > set("abcdefghijklmnopqrstuvwxyz ")
    assert len(set(Keyboard().keys.values())) == 36
    chosen = [new_task("keyboard", 0, False, TaskRules(), can).select for can in (True, False)]
    assert chosen == ["click", "dwell"]


@pytest.mark.parametrize(
    ("name", "rules", "words"),
    [
        ("grid", TaskRules("click"), "fit the model with --click"),
        ("grid", TaskRules(text="a"), "for the keyboard task"),
        ("keyboard", TaskRules(text="año"), "has no 'ñ'"),
        ("keyboard", TaskRules(text="a" * 1001), "too long"),
        ("keyboard", TaskRules(keys=6), "for the grid task, not keyboard"),
        ("cycling", TaskRules(keys=6), "for the grid task, not cycling"),
        ("grid", TaskRules(keys=1), "2 to 48"),
        ("grid", TaskRules(keys=49), "2 to 48"),
        ("arm", TaskRules("dwell"), "for the cursor tasks"),
    ],
)
def test_rules_that_do_not_fit_are_refused(name, rules, words):
    with pytest.raises(InputError, match=words):
        new_task(name, 0, False, rules, has_click=False)


@pytest.mark.parametrize("side", [2, 3, 6, 7, 13, 48])
def test_the_keys_tile_the_same_24_cm_and_each_is_worth_the_log_of_their_number(side):
    task = new_task("grid", 0, False, TaskRules(keys=side), has_click=False)
    assert (len(task.keys), task.window_cm) == (side**2, 24 / side)
    corner = 0.499 * task.window_cm * (1 + 1j)
    for middle, turn in itertools.product(task.keys, (1, 1j, -1, -1j)):
        task.update(0, middle + turn * corner)
        assert task.under == middle
    for turn, (reach_cm, is_on_a_key) in itertools.product((1, 1j, -1, -1j), EDGES):
        task.update(0, turn * reach_cm)
        assert (task.under is not None) == is_on_a_key
    for second in range(10):
        assert task.target in task.keys
        task.update(second * SECOND + 1, task.target)
        task.update((second + 1) * SECOND, task.target)
    results = results_of(task)
    assert results["bits_per_s"] == pytest.approx(math.log2(side**2))
    assert results.get("keys") == (None if side == 6 else side)


def test_the_subject_waits_to_click_until_it_is_on_a_small_key():
    result = api.simulate("grid", trials=100, channels=1, keys=24, select="click")
    assert (result.scores["keys"], result.success_rate > 0.8) == (24, True)


def test_the_arm_needs_all_four_dimensions_for_the_whole_hold():
    task = Arm()
    there = task.target
    open_hand = (*there[:3], there[3] + 2.1)
    assert task.update(0, open_hand) == task.update(SECOND, open_hand) == []
    assert task.update(2 * SECOND, there) == ["enter"]
    assert task.update(2200 * MS, open_hand) == []
    assert task.update(2300 * MS, there) == ["enter"]
    assert task.update(2599 * MS, there) == []
    assert task.update(2600 * MS, there) == ["success"]
    assert task.update(12_600 * MS, there) == ["timeout"]


def glide(task, *legs):
    """Each leg is where the cursor goes, at an even speed, and the seconds that it takes."""
    path = [0j]
    for place, seconds in legs:
        path += np.linspace(path[-1], place, round(seconds * 50)).tolist()
    for frame, cursor in enumerate(path):
        task.update(frame * SECOND // 50, cursor)
    return task.text()


def held(*places, seconds=0.7):
    return [leg for place in places for leg in ((place, 0.2), (place, seconds))]


OPENING = held(-6 - 2j, 6 + 2j)
H, SPACE = -2 + 6j, 6 + 2j


@pytest.mark.parametrize("speed", [0, 0.3, 2, 7])
def test_a_cursor_that_rests_or_drifts_any_way_types_nothing(speed):
    for way in np.exp(2j * np.pi * np.arange(16) / 16):
        assert glide(Keyboard(text=""), (30 * speed * way, 30)) == ""


def test_free_typing_by_dwell_needs_the_keys_opened_and_a_move_for_each_letter():
    assert glide(Keyboard(text=""), *held(H, SPACE)) == ""
    assert glide(Keyboard(text=""), *OPENING, *held(H, SPACE, seconds=5)) == "h "
    assert glide(Keyboard(text=""), *OPENING, *held(H), (H + 3, 0.2), *held(H)) == "hh"
    assert glide(Keyboard(text="hh"), *held(H, seconds=1.5)) == "hh"  # copying has no lock


@pytest.mark.parametrize("rest", [held(H, seconds=11), held(16j, seconds=2.5)])
def test_the_keys_lock_again_when_unused_or_left(rest):
    assert glide(Keyboard(text=""), *OPENING, *held(H), *rest, *held(-2 + 2j)) == "h"
    assert glide(Keyboard(text=""), *OPENING, *held(H), *rest, *OPENING, *held(-2 + 2j)) == "ht"
