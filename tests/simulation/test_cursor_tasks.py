"""Task rules and metrics, against cases worked out by hand from the papers' definitions."""

import cmath
import itertools
import math

import pytest

from spikeloop.core.errors import InputError
from spikeloop.simulation.tasks import find_task, metrics
from spikeloop.simulation.tasks.cursor import CenterOut, Grid, Radial8, RandomTarget
from spikeloop.simulation.tasks.metrics import Trial

MS = 1_000_000
AWAY = 19 + 14j


def play(task, cursor_at, trials=1):
    """Frames of 10 ms, until that many trials have ended."""
    for t_ms in itertools.count(0, 10):
        task.update(t_ms * MS, cursor_at(t_ms))
        if len(task.trials) == trials:
            break
    return task.trials


def trial(target, shown_ms, ended_ms, outcome, *entries_ms):
    return Trial(target, shown_ms * MS, ended_ms * MS, outcome, tuple(t * MS for t in entries_ms))


def test_the_hold_must_be_contiguous():
    def cursor_at(t_ms):
        return 0j if 300 <= t_ms < 790 or t_ms >= 900 else AWAY

    (done,) = play(CenterOut(), cursor_at)
    assert done == trial(0, 0, 1400, "success", 300, 900)
    assert (done.time_to_target_s, done.dial_in_s) == (0.9, 0.6)


@pytest.mark.parametrize(
    ("cursor", "outcome"), [(1.99 - 1.99j, "success"), (2.01, "timeout"), (-2.01j, "timeout")]
)
def test_the_window_is_a_4_cm_square(cursor, outcome):
    assert play(Radial8(), lambda _: cursor)[0].outcome == outcome


@pytest.mark.parametrize(
    ("task", "limit_ms"),
    [
        (CenterOut(by_hand=True), 2000),
        (Radial8(by_hand=True), 2000),
        (Radial8(), 5000),
        (Grid(by_hand=True), 5000),
        (RandomTarget(), 5000),
    ],
)
def test_time_limits(task, limit_ms):
    (done,) = play(task, lambda _: AWAY)
    assert (done.outcome, done.ended_ns) == ("timeout", limit_ms * MS)


@pytest.mark.parametrize(("kind", "radius"), [(CenterOut, 12), (Radial8, 8)])
def test_eight_radial_targets_alternate_with_the_centre(kind, radius):
    task = kind()
    targets = [done.target for done in play(task, lambda _: task.target, 200)]
    assert set(targets[::2]) == {0}
    assert [abs(target) for target in targets[1::2]] == pytest.approx([radius] * 100)
    degrees = {round(math.degrees(cmath.phase(target)), 6) % 360 for target in targets[1::2]}
    assert degrees == set(range(0, 360, 45))


def test_any_failure_is_followed_by_the_centre():
    trials = play(Radial8(), lambda t_ms: 0j if t_ms <= 500 else AWAY, 4)
    assert [done.target == 0 for done in trials] == [True, False, True, True]


def test_the_grid_tiles_24_cm_with_36_keys():
    task = Grid()
    targets = {done.target for done in play(task, lambda _: task.target, 300)}
    centres = (-10, -6, -2, 2, 6, 10)
    assert targets == {complex(x, y) for x in centres for y in centres}


def test_any_key_is_selected_by_dwell_and_a_lockout_follows():
    trials = play(Grid(), lambda _: 11.9 + 8.1j, 150)
    assert [done.ended_ns // MS for done in trials[:3]] == [450, 1100, 1750]
    assert {done.outcome for done in trials if done.target == 10 + 10j} == {"success"}
    assert {done.outcome for done in trials if done.target != 10 + 10j} == {"wrong"}


def test_crossing_into_another_key_restarts_the_dwell():
    assert play(Grid(), lambda t_ms: 3.9 + 1j if t_ms < 400 else 4.1 + 1j)[0].ended_ns == 850 * MS


def test_no_lockout_follows_a_timeout():
    trials = play(Grid(), lambda t_ms: 12.1 if t_ms < 5000 else 1 + 1j, 2)
    assert [done.ended_ns // MS for done in trials] == [5000, 5450]


def test_random_targets_fill_the_region_and_never_overlap_the_last():
    task = RandomTarget()
    targets = [done.target for done in play(task, lambda _: task.target, 300)]
    assert 9.5 < max(max(abs(t.real), abs(t.imag)) for t in targets) <= 10
    steps = [b - a for a, b in itertools.pairwise(targets)]
    assert 4 < min(max(abs(step.real), abs(step.imag)) for step in steps) < 4.5


def test_bitrate_is_net_correct_selections_over_all_the_time():
    trials = [trial(2, 1000 * n, 1000 * n + 1000, "success", 1000 * n + 550) for n in range(4)]
    wrong, timeout = trial(2, 4000, 5000, "wrong"), trial(2, 5000, 10_000, "timeout")
    scores = metrics.keyboard([*trials, wrong, timeout], 36)
    assert scores["bits_per_s"] == pytest.approx((4 - 1) * 5.169925 / 10)
    assert metrics.overall([*trials, wrong, timeout])["success_rate"] == 4 / 6
    assert metrics.keyboard([trials[0], wrong], 36)["bits_per_s"] == 0
    assert metrics.keyboard([trials[0], wrong, wrong], 36)["bits_per_s"] == 0


def test_radial_measures_count_only_acquired_peripheral_targets():
    trials = [
        trial(0, 0, 1000, "success", 500),
        trial(8, 1000, 2500, "success", 1600, 2000),
        trial(0, 2500, 3500, "success", 3000),
        trial(8j, 3500, 8500, "timeout", 4000),
        trial(0, 8500, 10_700, "success", 9000, 10_200),
        trial(-8, 10_700, 12_000, "success", 11_500),
    ]
    expected = {"targets_per_minute": 10, "time_to_target_s": 0.9, "dial_in_s": 0.2}
    assert metrics.radial(trials) == pytest.approx(expected)


def test_normalised_time_needs_two_successes_in_a_row():
    trials = [
        trial(0, 0, 1000, "success", 500),
        trial(6 + 8j, 1000, 2100, "success", 1600),  # 0.6 s over 10 cm
        trial(-5, 2100, 7100, "timeout"),
        trial(5, 7100, 9600, "success", 9100),
        trial(5 + 5j, 9600, 10_600, "success", 10_100),  # 0.5 s over 5 cm
    ]
    assert metrics.point_to_point(trials)["normalized_time_s_per_cm"] == pytest.approx(0.08)
    assert metrics.point_to_point(trials[2:4])["normalized_time_s_per_cm"] is None


def test_a_misspelt_task_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'center-out'"):
        find_task("centre-out")
