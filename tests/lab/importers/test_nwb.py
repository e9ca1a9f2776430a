from datetime import UTC, datetime, timedelta

import numpy as np
import pynwb
import pytest
from pynwb.behavior import BehavioralTimeSeries

from support.known import (
    BINS,
    CENTERS_S,
    COUNTS,
    POSITION,
    SPIKES,
    TRAINS_S,
    VELOCITY,
    assert_known,
    binned,
    opened,
    read_as,
    refusal,
    signal_of,
    spikes_of,
)

START = datetime(2024, 3, 5, tzinfo=UTC)


def series(name, data, unit="m", **timing):
    return pynwb.TimeSeries(name=name, data=data, unit=unit, **timing or {"timestamps": CENTERS_S})


def new_nwb(**more):
    return pynwb.NWBFile(session_description="", identifier="a", session_start_time=START, **more)


@pytest.fixture
def nwb():
    return new_nwb()


def saved(nwb, directory, trains=TRAINS_S, **columns):
    for train in trains:
        nwb.add_unit(spike_times=train, **columns)
    with pynwb.NWBHDF5IO(directory / "a.nwb", "w") as io:
        io.write(nwb)
    return directory / "a.nwb"


def test_the_neural_latents_layout(nwb, tmp_path):
    module = nwb.create_processing_module("behavior", "")
    module.add(series("hand_pos", POSITION, timestamps=CENTERS_S, conversion=0.5))
    module.add(series("cursor_pos", POSITION))
    module.add(series("hand_vel", VELOCITY[::2], "cm/s", starting_time=0.01, rate=25.0))
    for start_s, stop_s in ((0.0, 2.0), (3.0, 6.0)):
        nwb.add_trial(start_time=start_s, stop_time=stop_s)
    path = saved(nwb, tmp_path, obs_intervals=[[0.0, 2.0], [3.0, 6.0]])
    assert "behavior.hand_pos (300 × 2)" in refusal(path)

    recording = opened(path, position="hand_pos")
    assert spikes_of(recording) == SPIKES
    assert recording.info.units == "m"
    t_ns, velocity = signal_of(recording, "velocity")
    np.testing.assert_array_equal(t_ns, np.arange(10, 6000, 40) * 10**6)
    np.testing.assert_allclose(velocity, VELOCITY[::2] / 100)
    data = binned(path, position="hand_pos")
    np.testing.assert_array_equal(data.signals["position"], POSITION / 2)
    trial = np.repeat([0, np.nan, 1], [100, 50, 150])
    np.testing.assert_array_equal(data.signals["trial"][:, 0], trial)
    np.testing.assert_array_equal(data.valid, ~np.isnan(trial))


def test_falcon_with_a_series_for_each_finger(nwb, tmp_path):
    starts, scored = {"timestamps": CENTERS_S - 0.01}, np.arange(BINS) % 10 > 2
    fingers = [series(name, VELOCITY[:, i], **starts) for i, name in enumerate(["index", "mrs"])]
    nwb.add_acquisition(BehavioralTimeSeries(name="finger_vel", time_series=fingers))
    nwb.add_acquisition(series("eval_mask", scored, **starts))
    path = saved(nwb, tmp_path)
    assert_known(data := binned(path), "velocity")
    np.testing.assert_array_equal(np.isfinite(data.velocity()).all(axis=1), scored)
    assert np.isfinite(binned(path, eval_mask="none").velocity()).all()
    assert read_as(path)["eval_mask"] == "eval_mask"


@pytest.mark.parametrize("odd", [{"timestamps": CENTERS_S + 0.5}, {"unit": "cm"}])
def test_series_with_other_times_or_units_are_not_joined(nwb, tmp_path, odd):
    parts = [series("a", VELOCITY[:, 0]), series("b", VELOCITY[:, 1], **odd)]
    nwb.add_acquisition(BehavioralTimeSeries(name="hand_vel", time_series=parts))
    assert "differ in their times or units" in refusal(saved(nwb, tmp_path))


def test_falcon_with_seven_dimensions_and_the_period_as_its_rate(nwb, tmp_path):
    wide = np.hstack([VELOCITY, np.zeros((BINS, 5))])
    nwb.add_acquisition(series("OpenLoopKinematicsVelocity", wide, starting_time=0.01, rate=0.02))
    path = saved(nwb, tmp_path)
    np.testing.assert_allclose(binned(path).signals["velocity"], wide, atol=1e-9)
    assert_known(binned(path, velocity="OpenLoopKinematicsVelocity[0:2]"), "velocity")


def test_binned_counts_with_timestamps(nwb, tmp_path):
    nwb.add_acquisition(series("binned_spikes", COUNTS, timestamps=CENTERS_S + 99.99))
    nwb.add_acquisition(series("cursor_vel", VELOCITY, timestamps=CENTERS_S + 100))
    assert_known(binned(saved(nwb, tmp_path, trains=[])), "velocity")


@pytest.mark.filterwarnings("ignore:Timeseries has a rate of 0")
def test_outside_falcon_a_rate_is_a_rate(nwb, tmp_path):
    nwb.add_acquisition(series("target", POSITION[:3], starting_time=0.0, rate=0.1))
    nwb.add_acquisition(series("still", POSITION, starting_time=0.0, rate=0.0))
    path = saved(nwb, tmp_path, obs_intervals=[[0.0, 30.0]])
    assert signal_of(opened(path), "target")[0].tolist() == [0, 10**10, 2 * 10**10]
    assert "still is a series with a rate of 0 Hz" in refusal(path, position="still")


def test_values_get_every_factor_and_the_offset(nwb, tmp_path):
    device = nwb.create_device(name="nsp")
    group = nwb.create_electrode_group(name="in", description="", location="x", device=device)
    for _ in range(2):
        nwb.add_electrode(group=group, location="x")
    scaling = {"conversion": 0.5, "channel_conversion": [2.0, 4.0], "offset": 3.0}
    electrodes = nwb.create_electrode_table_region([0, 1], "")
    analog = pynwb.ecephys.ElectricalSeries(
        name="pos", data=POSITION, electrodes=electrodes, timestamps=CENTERS_S, **scaling
    )
    nwb.add_acquisition(analog)
    values = signal_of(opened(saved(nwb, tmp_path)), "position")[1]
    np.testing.assert_allclose(values, POSITION * [1, 2] + 3)


def test_series_of_one_name_are_told_apart(nwb, tmp_path):
    nwb.add_acquisition(series("position", POSITION))
    nwb.add_stimulus(series("position", VELOCITY))
    path = saved(nwb, tmp_path)
    assert "stimulus.presentation.position" in refusal(path)
    assert_known(binned(path, position="acquisition.position"), "position")


def test_invalid_times_hold_when_behavior_outlasts_the_spikes(nwb, tmp_path):
    nwb.add_acquisition(series("pos", POSITION, timestamps=CENTERS_S + 0.5))
    nwb.add_invalid_time_interval(start_time=5.0, stop_time=7.0)
    np.testing.assert_array_equal(np.flatnonzero(binned(saved(nwb, tmp_path)).valid), range(250))


def test_units_observed_for_less_time_are_reported(nwb, tmp_path):
    nwb.add_unit(spike_times=[0.5], obs_intervals=[[0.0, 1.0]])
    path = saved(nwb, tmp_path, obs_intervals=[[0.0, 6.0]])
    assert read_as(path)["obs_intervals"].startswith("1 units count as silent")


def test_the_start_follows_the_reference_time_and_the_moved_zero(tmp_path):
    nwb = new_nwb(timestamps_reference_time=START + timedelta(hours=1))
    path = saved(nwb, tmp_path, [train + 120 for train in TRAINS_S])
    assert opened(path).info.origin["started"] == "2024-03-05T01:02:00+00:00"


def test_options_that_the_units_table_overrides_are_refused(nwb, tmp_path):
    path = saved(nwb, tmp_path)
    assert "drop --spike-times" in refusal(path, spike_times="other")
    assert "--first-channel does not apply" in refusal(path, first_channel=1)


def test_a_file_without_spikes_or_cut_short(nwb, tmp_path):
    nwb.add_acquisition(series("lfp", POSITION))
    path = saved(nwb, tmp_path, trains=[])
    assert "lfp (300 × 2)" in refusal(path)
    path.write_bytes(path.read_bytes()[:5000])
    assert "not a readable NWB file" in refusal(path)
