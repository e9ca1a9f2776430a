import numpy as np
import pytest

from support.known import (
    BINS,
    CENTERS_S,
    CHANNEL,
    COUNTS,
    POSITION,
    SPIKES,
    T_NS,
    assert_known,
    binned,
    opened,
    read_as,
    refusal,
    signal_of,
    spikes_of,
)
from support.writers import xdf_bytes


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


@pytest.mark.parametrize("lost", [1, 10, 100])
def test_a_dropout_is_missing_time_and_moves_nothing(tmp_path, lost):
    kept = np.r_[:100, 100 + lost : BINS]
    stamps = CENTERS_S + 5000.01 + np.random.default_rng(0).uniform(-0.002, 0.002, BINS)
    counts = ("Array", "SpikeCounts", 50, stamps[kept], COUNTS[kept].astype("i2"))
    data = binned(_xdf(tmp_path, counts))
    np.testing.assert_array_equal(np.flatnonzero(data.valid), kept)
    np.testing.assert_array_equal(data.counts[kept], COUNTS[kept])


def test_samples_that_were_only_held_up_are_no_dropout(tmp_path):
    stamps = CENTERS_S + 5000.01
    stamps[140:160], stamps[-3:] = stamps[160], stamps[-1] + 0.05
    data = binned(_xdf(tmp_path, ("Array", "SpikeCounts", 50, stamps, COUNTS.astype("i2"))))
    assert_known(data)
    assert data.valid.all()


def test_damage_that_pyxdf_skips_is_reported(tmp_path, caplog):
    path = _xdf(tmp_path, ("Array", "SpikeCounts", 50, CENTERS_S + 5000.01, COUNTS.astype("i2")))
    assert "damage" not in read_as(path)
    path.write_bytes(path.read_bytes()[:-500])
    assert "skipped" in read_as(path)["damage"]
    assert not any(record.name.startswith("pyxdf") for record in caplog.records)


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
