"""MATLAB and NumPy files."""

from itertools import pairwise

import numpy as np
import pytest
from pymatreader import read_mat
from scipy import sparse
from scipy.io import loadmat, savemat

from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.importers import contents
from spikeloop.lab.importers.load import arrays
from support.known import (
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
    read_as,
    refusal,
    signal_of,
    spikes_of,
)
from support.writers import save_mat73

EDGES = [0, 90, 170, 300]
TRIAL = np.repeat([0, 1, 2], np.diff(EDGES))


def _for_scipy(value):
    if isinstance(value, dict):
        return {name: _for_scipy(inner) for name, inner in value.items()}
    if isinstance(value, list) and isinstance(value[0], dict):
        return np.array([tuple(item.values()) for item in value], [(n, "O") for n in value[0]])
    if isinstance(value, list):
        cells = np.empty(len(value), object)
        cells[:] = value
        return cells
    return value


SAVERS = {
    "a.npz": lambda path, variables: np.savez_compressed(path, **variables),
    "v5.mat": lambda path, variables: savemat(path, _for_scipy(variables), do_compression=True),
    "v73.mat": save_mat73,
}


def _saver(name, directory, monkeypatch):
    monkeypatch.setattr(contents, "ROWS", 64)  # so that everything crosses the edges of pieces
    monkeypatch.setattr(arrays, "_SMALL_BYTES", 100)  # and is read from the disk

    def save(**variables):
        SAVERS[name](directory / name, variables)
        return directory / name

    return save


@pytest.fixture(params=SAVERS)
def save(request, tmp_path, monkeypatch):
    return _saver(request.param, tmp_path, monkeypatch)


@pytest.fixture(params=["v5.mat", "v73.mat"])
def save_mat(request, tmp_path, monkeypatch):
    return _saver(request.param, tmp_path, monkeypatch)


@pytest.fixture
def save_npz(tmp_path, monkeypatch):
    return _saver("a.npz", tmp_path, monkeypatch)


@pytest.mark.parametrize("turn", [np.array, np.transpose, lambda a: np.ascontiguousarray(a.T)])
def test_either_orientation_is_read_from_the_behavior(save, turn):
    path = save(
        spikes=turn(COUNTS), handPos=turn(POSITION), hand_vel=VELOCITY, bin_ms=20, units="cm"
    )
    assert_known(binned(path), "position", "velocity")
    assert opened(path).info.units == "cm"


def test_an_orientation_that_nothing_settles_is_asked_for(save):
    path = save(spikes=COUNTS.T, bin_s=0.02)
    assert "spikes (16 × 300) could be time; pass --time-axis" in refusal(path)
    assert_known(binned(path, time_axis=1))


def test_a_bare_npy_needs_its_bin_width(tmp_path):
    np.save(tmp_path / "counts.npy", COUNTS.astype(">u2"))
    assert "--bin-ms" in refusal(tmp_path / "counts.npy")
    assert_known(binned(tmp_path / "counts.npy", bin_ms=20))


def test_candidates_are_listed_with_shapes_and_the_flag(save_npz):
    rivals = save_npz(a=COUNTS, b=COUNTS, kin=POSITION, bin_s=0.02)
    assert "--power or --voltage with one of: a (300 × 16), b (300 × 16)" in refusal(rivals)
    path = save_npz(a=COUNTS, kin=np.hstack([POSITION, VELOCITY] * 5), bin_s=0.02)
    assert "kin[0:2]" in refusal(path, counts="a", position="kin")
    data = binned(path, counts="a", position="kin[0:2]", velocity="kin[2],kin[3]")
    assert_known(data, "position", "velocity")
    path = save_npz(counts=COUNTS, hand_pos=POSITION, cursor_pos=VELOCITY, bin_s=0.02)
    assert "--position with one of: hand_pos (300 × 2), cursor_pos" in refusal(path)


def test_rates_are_never_taken_for_counts(save):
    path = save(counts=COUNTS * 50, bin_s=0.02)
    assert "pass --rates counts" in refusal(path)
    assert_known(binned(path, rates="counts"))
    assert_known(binned(save(firing_rates=COUNTS * 50.0, pos=POSITION, bin_s=0.02)))
    assert "--rates" in refusal(save(counts=np.rint(COUNTS / 0.03), bin_s=0.03))


def test_smooth_rates_keep_their_running_total(save_npz):
    rates = np.random.default_rng(0).uniform(0, 80, COUNTS.shape)
    path = save_npz(rates=rates, pos=POSITION, bin_s=0.02)
    assert "--rates rates" in refusal(path)
    total = binned(path, rates="rates").counts.cumsum(axis=0)
    assert np.abs(total - rates.cumsum(axis=0) * 0.02).max() <= 0.5 + 1e-9
    assert "Hz per channel" in refusal(save_npz(spikes=rates.round(), pos=POSITION, bin_s=0.02))


@pytest.mark.parametrize("value", [-1, 0.5, np.nan, np.inf, 70_000])
def test_a_value_that_is_no_count_is_located(save_npz, value):
    counts = COUNTS.astype(float)
    counts[200, 3] = value
    assert "at bin 200, channel 3" in refusal(save_npz(counts=counts, bin_s=0.02))


def test_blank_and_invalid_bins_are_missing_time(save_npz):
    counts, valid = COUNTS.astype(float), np.ones(BINS, bool)
    counts[60:70], valid[100:290], valid[-3:] = np.nan, False, False
    data = binned(save_npz(counts=counts, valid=valid, bin_s=0.02), valid="valid")
    np.testing.assert_array_equal(data.valid, valid & ~np.isnan(counts[:, 0]))
    np.testing.assert_array_equal(data.counts, np.nan_to_num(counts))


@pytest.mark.parametrize("scale", [0.02, 20])
def test_times_give_the_bin_width_and_the_gaps(save_npz, scale):
    bins = np.append(np.arange(100), np.arange(150, 350))
    data = binned(save_npz(spikes=COUNTS.T, time=(bins + 500) * scale))
    np.testing.assert_array_equal(np.flatnonzero(data.valid), bins)
    np.testing.assert_array_equal(data.counts[bins], COUNTS)


def test_a_bin_width_that_contradicts_the_file_is_refused(save_npz):
    assert "bin_s says 20 ms" in refusal(save_npz(counts=COUNTS, bin_s=0.02), bin_ms=10)
    assert "--bin-ms MS" in refusal(save_npz(counts=COUNTS, time=np.arange(BINS)))


def test_trial_starts_as_pulses_or_numbers_from_the_formats_own_base(save):
    pulses = np.isin(np.arange(BINS), EDGES[1:3])
    first = int(save(bin_s=0).suffix == ".mat")
    for starts in (pulses, np.array(EDGES[1:3]) + first):
        path = save(counts=COUNTS, bin_s=0.02, trial_starts=starts)
        data = binned(path)
        np.testing.assert_array_equal(
            data.signals["trial"][:, 0], np.where(TRIAL, TRIAL - 1, np.nan)
        )
        np.testing.assert_array_equal(data.segment, TRIAL)
        assert not binned(path, continuous=True).segment.any()


def test_nested_fields_and_sparse_matrices(save_mat):
    inner = {"neural": {"tx": sparse.csc_array(COUNTS.T * 1.0)}, "kin": {"pos": POSITION}}
    path = save_mat(data={**inner, "binSize": 0.02, "other": POSITION})
    np.testing.assert_array_equal(read_mat(path)["data"]["kin"]["pos"], POSITION)
    assert_known(binned(path), "position")
    assert_known(binned(path, counts="data.neural.tx", position="data.other"), "position")


def test_a_struct_array_of_trials_is_joined_with_breaks(save_mat):
    trials = [
        {
            "spikes": COUNTS[a:b].T,
            "handPos": POSITION[a:b].T,
            "target": np.array([a, b]),
            "dt": 0.02,
        }
        for a, b in pairwise(EDGES)
    ]
    data = binned(save_mat(R=trials))
    assert_known(data, "position")
    np.testing.assert_array_equal(data.segment, TRIAL)
    np.testing.assert_array_equal(data.signals["trial"][:, 0], TRIAL)
    np.testing.assert_array_equal(data.signals["target"][:, 0], np.array(EDGES)[TRIAL])


def test_spike_times_for_each_channel_with_behavior_at_its_own_rate(save_mat):
    path = save_mat(spikeTimes=TRAINS_S, t=CENTERS_S[::2] * 1000, pos=POSITION[::2])
    assert spikes_of(opened(path)) == SPIKES
    t_ns, values = signal_of(opened(path), "position")
    np.testing.assert_array_equal(t_ns, np.arange(10, 6000, 40) * 10**6)
    np.testing.assert_array_equal(values, POSITION[::2])
    units = [{"spike_times": train, "channel": index + 1} for index, train in enumerate(TRAINS_S)]
    assert spikes_of(opened(save_mat(units=units))) == SPIKES


def test_milliseconds_and_ticks_are_never_taken_for_seconds(save):
    for times, unit in ((T_NS / 1e6, "ms"), (T_NS * 3 // 100_000, "30 kHz")):
        path = save(spike_times=times, channel=CHANNEL)
        assert "pass --time-unit" in refusal(path)
        assert spikes_of(opened(path, time_unit=unit)) == SPIKES
    assert spikes_of(opened(save(spike_times_ms=T_NS / 1e6, channel=CHANNEL))) == SPIKES


def test_the_first_channel_is_guessed_only_where_it_is_plain(save_npz):
    assert spikes_of(opened(save_npz(spike_times=T_NS / 1e9, channel=CHANNEL + 1))) == SPIKES
    path = save_npz(spike_times=T_NS[CHANNEL > 0] / 1e9, channel=CHANNEL[CHANNEL > 0])
    assert "--first-channel 0 or 1" in refusal(path)
    assert spikes_of(opened(path, first_channel=0)) == [spike for spike in SPIKES if spike[1]]


def test_behavior_on_another_clock_must_be_aligned(save_npz):
    path = save_npz(spike_times=T_NS / 1e9, channel=CHANNEL, time_s=CENTERS_S + 100, pos=POSITION)
    assert "--behavior-offset-s" in refusal(path)
    assert_known(binned(path, behavior_offset_s=-100), "position")


def test_spikes_that_are_left_out_are_counted(save_npz):
    unit = np.where(CHANNEL == 0, 255, 0)
    path = save_npz(spike_times=T_NS / 1e9, channel=CHANNEL, sorted_as=unit)
    left_out = read_as(path, unit_column="sorted_as", first_channel=0, channels=8)["left_out"]
    assert left_out == {"noise_unit": COUNTS[:, 0].sum(), "past_last_channel": COUNTS[:, 8:].sum()}


def test_an_option_that_would_be_ignored_is_refused(save_mat):
    path = save_mat(counts=COUNTS, bin_s=0.02)
    assert "--first-channel does not apply" in refusal(path, first_channel=1)
    path = save_mat(spike_times=TRAINS_S, t=CENTERS_S)
    assert "--unit-column does not apply" in refusal(path, unit_column="t")
    assert "--time does not apply" in refusal(path, time="t")


@pytest.mark.parametrize(
    ("unit", "scale"),
    [("MM/MS", 100), ("mm/msec", 100), ("meters per second", 100), ("MM", 0.1), ("cm/s", 1)],
)
def test_a_velocity_is_brought_to_the_unit_of_position(save_npz, unit, scale):
    path = save_npz(counts=COUNTS, bin_s=0.02, pos_cm=POSITION, **{f"vel ({unit})": VELOCITY})
    np.testing.assert_allclose(binned(path).signals["velocity"], VELOCITY * scale)


@pytest.mark.parametrize("unit", ["px/s", "mm/frame"])
def test_a_velocity_that_cannot_be_converted_is_reported(save_npz, unit):
    path = save_npz(counts=COUNTS, bin_s=0.02, pos_cm=POSITION, **{f"vel ({unit})": VELOCITY})
    assert read_as(path)["velocity_unit"] == f"{unit}, not converted to cm/s"
    assert_known(binned(path), "position", "velocity")


class _Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_a_pickle_is_never_loaded(tmp_path):
    np.savez(tmp_path / "a.npz", counts=np.array([_Trap(tmp_path / "sprung")]))
    assert "pickled" in refusal(tmp_path / "a.npz")
    assert not (tmp_path / "sprung").exists()


def test_the_public_recordings_open_without_hints(shared):
    path = shared / "data" / "stevenson2011.mat"
    raw = loadmat(path)
    named = {"counts": "spikes", "position": "handPos", "velocity": "handVel", "bin_ms": 50}
    for hints in ({}, named):
        data = bin_recording(opened(path, **hints), 50_000_000)
        np.testing.assert_array_equal(data.counts, raw["spikes"].T)
        np.testing.assert_array_equal(data.signals["velocity"], raw["handVel"].T)
        assert data.valid.all()
        assert not data.segment.any()
    starts = np.unique(data.signals["trial"], return_index=True)[1][:-1]
    np.testing.assert_array_equal(starts + 1, raw["startBins"][0])

    path = shared / "data" / "degenhart2020.npz"
    data = bin_recording(opened(path), 45_000_000)
    with np.load(path) as raw:
        np.testing.assert_array_equal(data.counts, raw["counts"])
        np.testing.assert_array_equal(data.signals["position"], raw["position"])
