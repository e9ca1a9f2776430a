"""The realistic arrays, their subject, and the ways to choose them."""

import numpy as np
import pytest

from spikeloop import api
from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.lab.experiments.simulated_source import array_for
from spikeloop.protocol.signals import Crossings
from spikeloop.simulation.cortex.reaching import Cortex
from spikeloop.simulation.cortex.tuning import RealisticArray
from spikeloop.simulation.subjects.intent import IntentReceiver, IntentSender
from spikeloop.simulation.subjects.policies import Learner, coasting
from spikeloop.simulation.subjects.reacher import Subject
from support import simulated_model


def likeness(first, second):
    return np.corrcoef(first.loadings[:, :2].ravel(), second.loadings[:, :2].ravel())[0, 1]


def test_crossings_do_not_depend_on_how_the_steps_are_batched():
    intent = np.random.default_rng(0).normal(0, 10, (700, 4))
    whole, cortex = (Cortex(16, kind="typical") for _ in range(2))
    expected = whole.fire(intent[:, :2], intent[:, 2:])
    parts = [cortex.fire(part[:, :2], part[:, 2:]) for part in np.split(intent, [7, 200, 650])]
    np.testing.assert_array_equal(Crossings.join(parts).t_ns, expected.t_ns)


def test_days_drift_apart_and_a_poor_array_does_so_faster():
    def kept(kind, days):
        pairs = (
            [RealisticArray(kind, 96, a, 0, d).tuning(None) for d in (0, days)] for a in range(8)
        )
        return np.mean([likeness(*pair) for pair in pairs])

    assert 0.95 > kept("typical", 1) > kept("typical", 60) > kept("poor", 60)


def test_tuning_changes_between_hand_watching_and_control():
    array = RealisticArray("typical", 192, 0, 0, 0)
    hand, control, shared, watching = map(array.tuning, (None, 0, 0.5, 1))
    assert 0.7 < likeness(hand, control) < 0.95
    assert 0.7 < likeness(control, watching) < likeness(shared, watching) < 1


def test_rates_wander_by_about_4_hz_in_an_hour():
    array = RealisticArray("typical", 500, 0, 0, 0)
    first = array.tuning(None).baseline_hz
    last = [array.wander(60) for _ in range(60)][-1]
    assert np.abs(last - first).mean() == pytest.approx(3.8, rel=0.3)


def test_a_typical_array_decodes_as_a_real_one_does():
    reaches = api.simulate("center-out", channels=192, cortex="typical", trials=250).recording
    model = api.fit("kalman", reaches, split=0.8)
    assert 0.45 < api.evaluate(model, reaches, split=0.8).velocity_r2 < 0.65
    silent = model.decode(np.zeros((200, 192)), guard=False).velocity[-1]
    assert np.linalg.norm(silent) > 5
    assert api.simulate("grid", model, trials=1).cortex == "typical"
    assert api.simulate("grid", model, trials=1, cortex="poor").cortex == "poor"
    with pytest.raises(InputError, match="--cortex"):
        array_for([model._model, simulated_model()])


def test_a_model_of_the_ideal_array_keeps_it():
    assert api.simulate("grid", api.Model(simulated_model()), trials=1).cortex == "ideal"


def test_the_published_subject_sees_the_cursor_200_ms_late():
    def intents(jump):
        subject = Subject(cortex="typical")
        seen = [subject.watch(jump * (t >= 500), 0j, (t + 5) * MS) for t in range(0, 1000, 5)]
        return np.vstack([np.zeros((seen[0].first_step, 4)), *(each.rows for each in seen)])

    assert 5 * np.flatnonzero((intents(0j) != intents(5j)).any(axis=1))[0] == 700


@pytest.mark.parametrize(("bias", "least", "most"), [(0, 0, 0.3), (10, 1, 4), (50, 40, 500)])
def test_a_bias_costs_the_published_subject_an_offset_or_the_cursor(bias, least, most):
    subject = Subject(cortex="typical", by_hand=True)
    for t_ms in range(0, 6000, 5):
        cursor = subject.hand(t_ms * MS)[0] + bias * t_ms / 1000
        subject.watch(cursor, 0j, (t_ms + 5) * MS)
    assert least <= abs(cursor) < most


def test_coasting_is_the_plant_run_step_by_step():
    commands, velocity, moved = np.random.default_rng(0).normal(size=10), 3.0, 0.0
    kept = np.exp(-0.02 / 0.15)
    for command in commands:
        velocity = kept * velocity + (1 - kept) * command
        moved += 0.02 * velocity
    by_velocity, by_command = coasting(np.array([0.15]), 10)
    assert 3 * by_velocity[0] + by_command[0] @ commands == pytest.approx(moved)


def test_a_live_subject_tells_the_cortex_what_it_is_doing(tmp_path):
    receiver = IntentReceiver(endpoint := f"ipc://@cortex-kinds-{abs(hash(tmp_path))}")
    sender, seen = IntentSender(endpoint), []
    for assist in (0.3, 7, None):
        sender.set_assist(assist)
        receiver.receive(5000)
        seen.append(receiver.assist)
    sender.close()
    receiver.close()
    assert (seen, receiver.malformed) == ([0.3, 0.3, None], 1)


def test_a_stable_array_keeps_its_tuning_over_years_and_under_control():
    def alike(kind, day, assist):
        first, later = (RealisticArray(kind, 192, 0, 0, each) for each in (0, day))
        return likeness(first.tuning(None), later.tuning(assist))

    assert alike("stable", 0, 0) > 0.97
    assert alike("stable", 365, None) > max(0.75, alike("typical", 30, None))


def steered(learner, turn, bias, trials=80):
    """The error at the end of each reach of 1.5 s, the aim at its start, and the top push."""
    subject = Subject(cortex="typical", learner=learner)
    cursor, intended, errors, courses = 0j, [0j] * 20, [], []
    for trial in range(trials):
        target, start = 8 * np.exp(2.4j * trial), cursor
        for step in range(300 * trial, 300 * (trial + 1)):
            rows = subject.watch(cursor, target, 5 * MS * (step + 1)).rows
            intended.append(complex(*rows[0, 2:]))
            cursor += 0.005 * (0.5 * turn * intended[step] + bias)
            if step % 300 == 80:
                courses.append(np.angle(sum(intended[step - 25 : step]) / (target - start)))
        errors.append(cursor - target)
    return np.mean(errors[-30:]), np.mean(courses[-30:]), np.abs(intended).max()


def test_a_learner_aims_off_to_cancel_part_of_a_bias_and_of_a_rotation():
    plain, learned = (steered(learner, 1, 8)[0] for learner in (None, Learner()))
    assert 0.2 < abs(learned) / abs(plain) < 0.6
    plain, learned = (steered(learner, np.exp(0.3j), 0)[1] for learner in (None, Learner()))
    assert plain == pytest.approx(0, abs=0.08)
    assert 0.2 < (plain - learned) / 0.3 < 0.7


def test_a_learner_cannot_push_harder_than_fully():
    plain, learned = (steered(learner, 1, 30, trials=12) for learner in (None, Learner(4)))
    assert abs(learned[0]) > 40
    assert learned[2] < 1.1 * plain[2]


def test_practice_does_not_count_and_needs_a_decoder():
    model = api.Model(simulated_model())
    result = api.simulate("radial8", model, trials=4, learns=True, adapt="off")
    assert (result.trials, result.scores["learns"]) == (4, True)
    with pytest.raises(InputError, match="--learns needs"):
        api.simulate("radial8", learns=True)
