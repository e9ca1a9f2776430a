"""The rules of the two tasks, and the simulated subject who does them."""

import math

import numpy as np
import pytest

from spikeloop.core.limits import MS
from spikeloop.lab.experiments.guidance import draw_track
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.protocol.client import Command
from spikeloop.protocol.signals import Crossings
from spikeloop.simulation.cortex.cycling import CyclingCortex
from spikeloop.simulation.tasks.track import Cycling, SpeedTracking
from support.pedalling import CHANNELS, model_of


class Rider:
    """Goes exactly as told, in frames of 10 ms."""

    def __init__(self, task):
        self.task, self.t_ms, self.position, self.events = task, 0, 0.0, []

    def go(self, hz, ms):
        for _ in range(round(ms / 10)):
            self.t_ms += 10
            self.position += self.task.direction * hz / 100
            self.events += self.task.update(self.t_ms * MS, self.position, self.task.direction * hz)

    def await_target(self, then_ms=200):
        while math.isnan(self.task.target):
            self.go(0, 10)
        self.go(0, then_ms)
        return self

    def approach(self, beyond=0.0):
        self.go(2, 500 * (abs(self.task.target - self.position) + beyond))

    def await_outcome(self):
        trials, since_ms = len(self.task.trials), self.t_ms
        while len(self.task.trials) == trials:
            self.go(0, 10)
        return self.t_ms - since_ms


def test_blocks_of_each_direction_hold_each_distance_three_times():
    rider, steps, holds_ms = Rider(Cycling()), [], []
    for _ in range(18):
        steps.append(round(rider.await_target().task.target - rider.position))
        rider.approach(0.2)
        holds_ms.append(rider.await_outcome())
    assert sorted(steps[:9]) == sorted(-step for step in steps[9:]) == [2, 2, 2, 4, 4, 4, 7, 7, 7]
    assert 1000 <= min(holds_ms) < max(holds_ms) <= 1520
    assert rider.events == ["enter", "success"] * 18
    assert rider.task.scores()["stopping_error_cycles"] == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize(("waited_ms", "events"), [(150, ["abort-false-start"]), (160, [])])
def test_moving_within_170_ms_of_the_target_aborts(waited_ms, events):
    rider = Rider(Cycling()).await_target(waited_ms)
    rider.go(2, 10)
    assert rider.events == events


def test_passing_the_target_aborts_and_the_next_trial_waits_for_calm():
    rider = Rider(Cycling()).await_target()
    rider.approach(3)
    assert rider.events == ["abort-overshoot"]
    stopped_ms = rider.t_ms
    assert rider.await_target(0).t_ms - stopped_ms >= 1000


def test_moving_during_the_hold_aborts():
    rider = Rider(Cycling()).await_target()
    rider.approach()
    rider.go(0, 900)
    rider.go(0.1, 10)
    assert rider.events == ["enter", "abort-hold"]
    assert rider.task.scores()["false_start_rate"] == 1


def test_stopping_short_may_be_corrected_until_the_time_is_up():
    rider = Rider(Cycling()).await_target()
    rider.approach(-0.6)
    rider.go(0, 2000)
    rider.approach()
    rider.await_outcome()
    assert rider.await_target(0).await_outcome() == 10_000
    assert rider.events == ["enter", "success", "timeout"]


@pytest.mark.parametrize(("error_hz", "inside"), [(0.19, 1), (0.21, 0)])
def test_the_four_speed_profiles_and_their_window(error_hz, inside):
    rider, profiles = Rider(SpeedTracking()), set()
    for _ in range(4):
        task, start, asked = rider.await_target().task, rider.position, []
        while not math.isnan(task.instructed_hz):
            asked.append(task.instructed_hz)
            rider.go(asked[-1] - error_hz, 10)
        profiles.add((asked[270], round(asked[680], 2)))  # before the ramp, and half way
        assert task.target - start == pytest.approx(20, abs=0.03)
        rider.approach()
        rider.await_outcome()
    assert profiles == {(1, 1), (2, 2), (1, 1.5), (2, 1.5)}
    assert (task.scores()["success_rate"], task.scores()["time_in_window"]) == (1, inside)


def test_the_terminal_shows_a_forward_target_to_the_right():
    task = Rider(Cycling()).await_target().task
    track, line = draw_track(task, Command(state=1)).renderable.plain.split("\n")
    assert track.index("=") > track.index("O")
    assert line.endswith("INIT")


def test_crossings_do_not_depend_on_how_steps_are_batched():
    intent = np.random.default_rng(0).uniform(-1, 1, (60, 4))
    whole, cortex = CyclingCortex(16).fire(intent[:, :2], intent[:, 2:]), CyclingCortex(16)
    parts = Crossings.join([cortex.fire(p[:, :2], p[:, 2:]) for p in np.split(intent, [1, 25])])
    assert len(whole.t_ns) > 50
    np.testing.assert_array_equal(whole, parts)


def test_the_subject_stops_on_targets_under_the_decoder():
    result = Simulation(Setup("cycling", 40, CHANNELS, seed=1), model_of("cycling")).run()
    assert result["success_rate"] >= 0.95
    assert result["false_start_rate"] == 0


def test_the_subject_tracks_speeds_under_the_decoder():
    setup = Setup("speed-tracking", 8, CHANNELS, seed=1)
    assert Simulation(setup, model_of("cycling-speed")).run()["time_in_window"] >= 0.8
