from datetime import UTC, datetime

import numpy as np
import pynwb
import pytest
from files.known import (
    BINS,
    CENTERS_S,
    CHANNEL,
    COUNTS,
    POSITION,
    SPIKES,
    T_NS,
    TRAINS_S,
    VELOCITY,
    assert_known,
    binned,
    opened,
    refusal,
    signal_of,
    spikes_of,
)
from files.writers import xdf_bytes
from pynwb.behavior import BehavioralTimeSeries


def series(name, data, unit="m", **timing):
    return pynwb.TimeSeries(name=name, data=data, unit=unit, **timing or {"timestamps": CENTERS_S})


@pytest.fixture
def nwb():
    started = datetime(2024, 3, 5, tzinfo=UTC)
    return pynwb.NWBFile(session_description="", identifier="a", session_start_time=started)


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
    fingers = [series(name, VELOCITY[:, i]) for i, name in enumerate(["index", "mrs"])]
    nwb.add_acquisition(BehavioralTimeSeries(name="finger_vel", time_series=fingers))
    nwb.add_acquisition(series("eval_mask", np.ones(BINS, bool)))
    assert_known(binned(saved(nwb, tmp_path)), "velocity")


def test_falcon_with_seven_dimensions_and_the_period_as_its_rate(nwb, tmp_path):
    wide = np.hstack([VELOCITY, np.zeros((BINS, 5))])
    nwb.add_acquisition(series("OpenLoopKinematicsVelocity", wide, starting_time=0.01, rate=0.02))
    path = saved(nwb, tmp_path)
    assert "OpenLoopKinematicsVelocity[0:2]" in refusal(path)
    assert_known(binned(path, velocity="OpenLoopKinematicsVelocity[0:2]"), "velocity")


def test_binned_counts_with_timestamps(nwb, tmp_path):
    nwb.add_acquisition(series("binned_spikes", COUNTS, timestamps=CENTERS_S + 99.99))
    nwb.add_acquisition(series("cursor_vel", VELOCITY, timestamps=CENTERS_S + 100))
    assert_known(binned(saved(nwb, tmp_path, trains=[])), "velocity")


def test_a_file_without_spikes_or_cut_short(nwb, tmp_path):
    nwb.add_acquisition(series("lfp", POSITION))
    path = saved(nwb, tmp_path, trains=[])
    assert "lfp (300 × 2)" in refusal(path)
    path.write_bytes(path.read_bytes()[:5000])
    assert "not a readable NWB file" in refusal(path)


def _xdf(directory, *streams):
    hand = ("HandPos", "Mocap", 50, CENTERS_S + 5000, POSITION)
    (directory / "a.xdf").write_bytes(xdf_bytes(*streams, hand))
    return directory / "a.xdf"


def test_an_xdf_stream_of_counts(tmp_path):
    path = _xdf(tmp_path, ("Array", "SpikeCounts", 50, CENTERS_S + 5000.01, COUNTS.astype("i2")))
    data = binned(path)
    assert_known(data)
    np.testing.assert_allclose(data.signals["position"], POSITION, atol=1e-6)


def test_xdf_behavior_stays_aligned_with_a_device_that_drifts(tmp_path):
    stamps = 5000 + np.arange(BINS) * 0.02 * 1.005
    counts = ("Array", "SpikeCounts", 50, stamps, COUNTS.astype("i2"))
    (tmp_path / "a.xdf").write_bytes(xdf_bytes(counts, ("pos", "", 50, stamps, POSITION)))
    t_ns = signal_of(opened(tmp_path / "a.xdf"), "position")[0]
    np.testing.assert_allclose(t_ns / 1e6, np.arange(1, BINS) * 20, atol=0.2)


def test_an_xdf_stream_of_event_rows(tmp_path):
    rows = np.column_stack([np.zeros(len(CHANNEL)), CHANNEL + 1]).astype("i2")
    times, rows = np.append(T_NS / 1e9, 5.999) + 5000, np.vstack([rows, [255, 1]]).astype("i2")
    rates = ("NDS-SpikeRates", "SpikingRates", 50, CENTERS_S + 5000, COUNTS.astype("i2"))
    path = _xdf(tmp_path, rates, ("NDS-SpikeEvents", "SpikeEvents", 0, times, rows))
    assert spikes_of(opened(path, channel_column="1", unit_column="0", first_channel=1)) == SPIKES


@pytest.mark.parametrize(
    ("name", "held"),
    [
        ("minimal", "'SendDataC' (EEG, 9 × 3, 10 Hz)"),
        ("clock_resets", "'BioSemi' (EEG, 27815 × 8, 100 Hz)"),
        ("empty_streams", "'ctrl' (control, 1 × 1 text, irregular)"),
    ],
)
def test_the_xdf_samples_say_what_they_hold(shared, name, held):
    assert held in refusal(shared / "data" / "xdf" / f"{name}.xdf")
