"""Learning clicks from recordings, and using them in the loop."""

import numpy as np
import pytest

from spikeloop import api
from spikeloop.decoders.pipeline.model import read_model
from spikeloop.simulation.cortex.reaching import Cortex
from support import calibrate_simulated, fitted_once
from support.clicking import arm_arrays, clicking_model


def recording(lag=0, **changed):
    return api.Recording.from_arrays(**arm_arrays(scales=[1, 1], lag=lag) | changed)


@pytest.mark.parametrize("lag", [-5, 0, 10])
def test_it_finds_the_lag_and_the_clicks_that_it_has_not_seen(lag):
    model = api.fit("kalman", recording(lag), split=0.7, click=True)
    assert model.describe()["click"]["lag_ms"] == pytest.approx(20 * lag, abs=41)
    scores = api.evaluate(model, recording(lag), split=0.7)
    assert scores.clicks_found > 0.9
    assert scores.false_clicks_per_minute == 0


def test_a_click_from_the_hand_is_never_tuned_to_be_eager():
    click = api.fit("kalman", recording(), purpose="control", click=True).describe()["click"]
    assert click["threshold"] >= 0.95
    assert click["hold_ms"] >= 30


def test_a_mark_at_each_clicks_moment_is_enough():
    marks = np.diff(arm_arrays()["click"], prepend=0) > 0
    model = api.fit("ole", recording(click=marks), split=0.7, click={"threshold": 0.99})
    assert model.describe()["click"]["threshold"] == 0.99
    assert api.evaluate(model, recording(click=marks), split=0.7).clicks_found > 0.9


def test_labels_that_the_counts_do_not_follow_give_a_warning_and_no_clicks(caplog):
    unrelated = recording(click=np.arange(4000) % 171 < 12)
    model = api.fit("ole", unrelated, split=0.7, click=True)
    assert "hardly shows" in caplog.text
    assert api.evaluate(model, unrelated, split=0.7).clicks == 0


def test_without_a_signal_the_holds_on_targets_are_taken_if_asked_for():
    model = api.fit(
        "ole", api.simulate("center-out", trials=40).recording, click=True, click_on_holds=True
    )
    assert model.describe()["click"]["labels"] == "holds on the target"


@pytest.mark.parametrize(
    ("changed", "click", "message"),
    [
        ({"click": None}, True, "no click signal, and no targets"),
        ({"click": np.arange(4000) % 1000 < 15}, True, "has 4 clicks"),
        ({"click": np.arange(4000)}, True, "not 0 or 1"),
        ({}, {"threshold": 0.2}, "threshold"),
        ({}, "often", "click: Input should be a valid boolean"),
    ],
)
def test_what_cannot_teach_a_click_is_refused(changed, click, message):
    with pytest.raises(api.InputError, match=message):
        api.fit("ole", recording(**changed), click=click, click_on_holds=True)


@pytest.mark.parametrize("value", [np.zeros((3, 3)), np.eye(2), -np.ones((3, 3))])
def test_a_model_with_unsound_transitions_is_refused(value):
    model = clicking_model()
    damaged = model.with_click(model.meta.click, {"click_transitions": value})
    with pytest.raises(api.InputError, match="click_transitions"):
        read_model(damaged.file, "it")


def test_the_subject_types_a_sentence_with_clicks():
    model = api.Model(clicking_model())
    result = api.simulate("keyboard", model, trials=30, seed=5, text="Hello, world.")
    assert result.typed.startswith("hello, world.")
    assert result.select == "click"


def test_at_rest_the_cursor_is_held_and_nothing_is_clicked():
    fired = Cortex(192, 0, seed=7).fire(*np.zeros((2, 12_000, 2)))
    counts = np.zeros((4000, 192), int)
    np.add.at(counts, (fired.t_ns // 15_000_000, fired.channel), 1)
    decoded = api.Model(clicking_model()).decode(counts)
    assert not decoded.clicked.any()
    assert decoded.idle.mean() > 0.9
    assert not decoded.velocity[decoded.idle].any()


@fitted_once
def calibrated_with_click():
    return calibrate_simulated(array=103, click=True).model


def test_calibration_without_movement_teaches_the_click():
    model = api.Model(calibrated_with_click())
    assert api.simulate("grid", model, trials=20, seed=5, select="click").success_rate >= 0.8


@pytest.mark.parametrize(("speed", "held"), [(0, (0.9, 1)), (9, (0, 0.01))])
def test_slow_movement_is_not_taken_for_rest(speed, held):
    angle = np.repeat(np.random.default_rng(0).uniform(0, 2 * np.pi, 20), 600)
    velocity = speed * np.c_[np.cos(angle), np.sin(angle)]
    cortex = Cortex(192, 103, seed=7, kind="typical")
    cortex.set_assist(0.0)
    fired = cortex.fire(0 * velocity, velocity)
    counts = np.zeros((12_000, 192), int)
    np.add.at(counts, (fired.t_ns // 5_000_000, fired.channel), 1)
    assert held[0] <= api.Model(calibrated_with_click()).decode(counts).idle.mean() <= held[1]


def test_selecting_by_click_needs_a_click_decoder():
    model = api.fit("ole", api.simulate("center-out", trials=20).recording)
    with pytest.raises(api.InputError, match="fit the model with --click"):
        api.simulate("grid", model, select="click")
