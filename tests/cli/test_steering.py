"""Forward speed and turn rate, from the road's geometry to a ride under the decoder."""

import numpy as np
import pytest

from spikeloop import api
from spikeloop.core.limits import MS
from spikeloop.lab.reports import write_report
from spikeloop.simulation.tasks.track import Steering
from support import simulated_model


def test_the_place_on_the_road_agrees_with_plain_geometry():
    task, step = Steering(seed=1), 0.002
    places = np.arange(0, 12, step)
    road_heading = np.array([task.direction_at(place + step / 2) for place in places])
    road = np.concatenate([[0], np.cumsum(step * np.exp(1j * road_heading))])
    heading = road_heading + 0.1 * np.sin(places)  # a ride that weaves
    ride = np.cumsum(step * np.exp(1j * heading))[:5000]
    task.move(0, 0.0, task.direction_at(0), 0.0)
    for n in range(len(ride)):
        task.move(n * MS, (n + 1) * step, heading[n], 2.0)
    nearest = np.abs(road - ride[-1]).argmin()
    aside = ((ride[-1] - road[nearest]) / np.exp(1j * road_heading[nearest])).imag
    assert abs(aside) > 0.1
    assert (task.position, task.aside) == pytest.approx((nearest * step, aside), abs=0.01)


def test_a_ride_that_never_turns_leaves_the_road():
    task, t_ns, distance = Steering(), 0, 0.0
    while not task.trials:
        t_ns += 10 * MS
        distance += 0.02 * (t_ns > 3000 * MS)
        task.move(t_ns, distance, 0.0, 2.0 * (distance > 0))
    assert (task.scores()["off_road_rate"], task.aside) == (1, 0)


@pytest.mark.slow
def test_the_decoder_follows_the_road_and_stands_without_turning(tmp_path):
    by_hand = api.simulate("steering", channels=192, trials=18)
    model = api.fit("steering", by_hand.recording, purpose="control")
    ride = api.simulate("steering", model=model, trials=6, seed=1)
    assert ride.success_rate > 0.6 and ride.off_road_rate < 0.2
    velocity = model.decode(api.bin(ride.recording, bin_ms=1).counts).velocity
    standing = velocity[:, 0] == 0
    assert standing.any() and not velocity[standing, 1].any()
    assert velocity[:, 1].min() < -0.3 and velocity[:, 1].max() > 0.3
    files = [tmp_path / "ride.mcap", tmp_path / "steering.model"]
    ride.recording.save(files[0])
    model.save(files[1])
    assert {"Rotational planes", "Track"} <= set(write_report(files, tmp_path / "page.html"))


def test_steering_needs_a_turn_rate_and_a_model_that_has_one():
    with pytest.raises(api.InputError, match="give both"):
        api.fit("steering", api.simulate("cycling", channels=16, trials=2).recording)
    with pytest.raises(api.InputError, match="steering"):
        api.simulate("steering", model=api.Model(simulated_model()))
