"""Ordinary files that invite a wrong reading. Each gives the right values, or asks."""

import shlex

import h5py
import numpy as np
import pynwb
import pytest
from pynwb.behavior import BehavioralTimeSeries, Position, SpatialSeries
from scipy.io import savemat
from scipy.io.matlab import MatlabObject

from spikeloop import api
from support.known import refusal, signal_of
from support.labs import (
    CHANNELS,
    assert_read,
    cells,
    notes_of,
    spike_trains,
    structs,
    wandering,
    warnings_of,
)
from support.writers import save_mat73, save_nwb

BINS = 3000
COUNTS, POSITION, VELOCITY = TRUTH = wandering(BINS, 0.02)
STARTS_S = np.arange(BINS) * 0.02
MIDDLES_S = STARTS_S + 0.01
TRAINS = spike_trains(COUNTS, 0.02)
PLAIN = {"counts": COUNTS, "bin_s": 0.02}
RANDOM = np.random.default_rng(0)


def suggested(path, **options):
    """The options in the refusal's command."""
    words = shlex.split(refusal(path, **options).partition("this command: ")[2])[3:-2]
    return {f[2:].replace("-", "_"): v for f, v in zip(words[::2], words[1::2], strict=True)}


def assert_spikes(recording, *signals, counts=COUNTS):
    bins = api.bin(recording, 20)
    rows = min(len(bins.counts), BINS)
    assert recording.describe()["events"] == counts.sum() and rows >= BINS - 1
    np.testing.assert_array_equal(bins.counts[:rows], counts[:rows])
    for name in signals:
        np.testing.assert_allclose(
            bins.signals[name][:rows], getattr(TRUTH, name)[:rows], atol=1e-6
        )


def stretches(recording):
    bins = api.bin(recording, 20)
    return len(np.unique(bins.segment[bins.valid]))


COARSE_CLOCKS = {
    "frames": np.ceil(STARTS_S * 60 - 1e-9) / 60,
    "fast frames": np.floor(STARTS_S * 144) / 144,
    "slow frames": np.floor(STARTS_S * 30 + 1e-9) / 30,
    "a system timer": np.floor(STARTS_S * 64) / 64 + 1.7e9,
    "a system timer in ms": np.rint(np.floor(STARTS_S * 64) / 64 * 1000),
    "tenths": np.floor(STARTS_S * 10 + 1e-9) / 10,
    "jitter": STARTS_S + RANDOM.uniform(0, 0.017, BINS),
    "jitter out of order": STARTS_S + RANDOM.normal(0, 0.007, BINS),
}


@pytest.mark.parametrize("stated", [{}, {"bin_ms": 20}], ids=["no width", "a width"])
@pytest.mark.parametrize("clock", COARSE_CLOCKS)
def test_a_coarse_clock_makes_no_gaps(saved, clock, stated):
    recording = api.read(saved(counts=COUNTS, vel=VELOCITY, time=COARSE_CLOCKS[clock], **stated))
    assert (recording.bin_s, stretches(recording)) == (0.02, 1)
    assert_read(recording, TRUTH, "velocity")


def test_true_gaps_stay_beside_a_coarse_clock_and_among_many(saved):
    paused = COARSE_CLOCKS["frames"] + 5 * (np.arange(BINS) // 1000)
    recording = api.read(saved(counts=COUNTS, time=paused))
    assert (recording.describe()["unobserved_s"], stretches(recording)) == (10, 3)
    for kept in (RANDOM.random(BINS) > 0.1, np.arange(BINS) % 30 > 0):
        bins = api.bin(saved(counts=COUNTS[kept], time=STARTS_S[kept]))
        np.testing.assert_array_equal(bins.valid, kept[kept.argmax() :][: len(bins.valid)])


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize("save", [savemat, save_mat73])
def test_cells_of_channels_by_sorted_units(tmp_path, save, turned):
    units = [
        [t[::2], t[1::2] if c % 3 else np.zeros((0, 0)), np.zeros((0, 0))]
        for c, t in enumerate(TRAINS)
    ]
    units[::3] = [[train, *row[1:]] for train, row in zip(TRAINS[::3], units[::3], strict=True)]
    grid = cells([unit for row in units for unit in row], CHANNELS, 3)
    waveforms = cells([np.ones((unit.size, 8)) for unit in grid.ravel()], CHANNELS, 3)
    arrays = {"spikes": grid.T if turned else grid, "wf": waveforms}
    save(path := tmp_path / "a.mat", arrays | {"t": MIDDLES_S, "cursor_pos": POSITION})
    assert_spikes(api.read(path), "position")
    save(path, arrays)
    assert suggested(path) == {"axes": "ORDER"}
    assert_spikes(api.read(path, axes="units,channels" if turned else "channels,units"))


@pytest.mark.parametrize("save", [savemat, save_mat73])
def test_an_empty_cell_is_a_silent_channel(tmp_path, save):
    trains = [np.zeros((0, 0)) if c in (0, 9) else t[:, None] for c, t in enumerate(TRAINS)]
    save(tmp_path / "a.mat", {"spikes": cells(trains)})
    silenced = COUNTS * ~np.isin(np.arange(CHANNELS), (0, 9))
    assert_spikes(api.read(tmp_path / "a.mat"), counts=silenced)


TIMES = np.concatenate(TRAINS)
CHANNEL = np.repeat(np.arange(CHANNELS), list(map(len, TRAINS)))
BY_TIME = np.argsort(TIMES)


@pytest.mark.parametrize("order", [BY_TIME, slice(None)], ids=["by time", "by channel"])
@pytest.mark.parametrize("kind", ["u4", "i4", "f8"])
def test_ticks_that_wrap_are_unwrapped(saved, kind, order):
    start = (2**31 if kind == "i4" else 2**32) // 10**6 * 10**6 - 30 * 10**6
    ticks, clock = ((t * 1e6).astype("i8") + start for t in (TIMES[order], MIDDLES_S + 1e-9))
    ticks, clock = (t.astype("i4" if kind == "i4" else "u4").astype(kind) for t in (ticks, clock))
    path = saved(spike_times=ticks, channel=CHANNEL[order], t=clock, pos=POSITION)
    assert_spikes(api.read(path, time_unit="us"), "position")
    assert_read(api.read(saved(counts=COUNTS, time_us=clock)), TRUTH)


@pytest.mark.parametrize("order", [np.array, np.sort])
def test_nwb_times_that_start_again_in_each_trial_are_refused(tmp_path, order):
    trials = [(start, start + 6.0) for start in np.arange(0.0, 60, 6)]
    path = save_nwb(tmp_path / "a.nwb", [order(train % 6) for train in TRAINS], trials=trials)
    assert "restart" in refusal(path)


def test_other_times_that_start_again_make_no_pile(saved):
    assert "restart" in refusal(saved(spikes=cells([train % 6 for train in TRAINS])))
    path = saved(spike_times=TIMES[BY_TIME] % 20, channel=CHANNEL[BY_TIME])
    found = api.read(path).describe()
    assert found["duration_s"] - found["unobserved_s"] == pytest.approx(60, abs=0.1)
    assert "start again 2 times" in warnings_of(api.read(path))
    assert api.read(path, continuous=True).describe()["duration_s"] == pytest.approx(20, abs=0.01)


@pytest.mark.parametrize(
    "order",
    [
        BY_TIME[np.argsort(CHANNEL[BY_TIME] >= 12, kind="stable")],
        np.roll(BY_TIME, 9000),
        BY_TIME[::-1],
        np.argsort(np.arange(len(TIMES)) % 2 + 2 * CHANNEL, kind="stable"),
    ],
    ids=["two arrays", "two parts", "backwards", "two units on each channel"],
)
def test_times_that_are_only_out_of_order_are_sorted(saved, order):
    assert_spikes(api.read(saved(spike_times=TIMES[order], channel=CHANNEL[order])))


def test_a_table_on_one_clock_keeps_its_trial_numbers(saved):
    path = saved(spike_times=TIMES, channel=CHANNEL, trial=TIMES // 6 + 1)
    assert_spikes(recording := api.read(path))
    assert api.bin(recording, 20).signals["trial"][150::300, 0].tolist() == list(range(1, 11))


def test_trial_numbers_that_each_block_repeats_do_not_split_one_clock(saved):
    assert_spikes(api.read(saved(spike_times=TIMES, channel=CHANNEL, trial=TIMES // 6 % 5)))


def test_zeros_on_every_channel_are_missing_time_unless_stated(saved):
    counts = COUNTS.copy()
    counts[:150] = counts[1000:1050] = counts[2000:2400] = 0
    path = saved(counts=counts, bin_s=0.02)
    assert np.flatnonzero(~api.bin(path).valid).tolist() == [*range(150), *range(2000, 2400)]
    assert api.bin(api.read(path, valid="none")).valid.all()
    for stated in ("valid", "segment"):
        assert api.bin(saved(counts=counts, bin_s=0.02, **{stated: np.ones(BINS)})).valid.all()


@pytest.mark.parametrize("marks", ["trial_index", "trial_starts"])
def test_trials_within_blocks_each_start_a_stretch(saved, marks):
    rows = np.arange(BINS // 2)
    marked = {marks: (rows // 100 + 1 if marks == "trial_index" else rows % 100 == 0) * 1.0}
    halves = zip(np.split(COUNTS, 2), np.split(VELOCITY, 2), strict=True)
    path = saved(blocks=structs([{"spikes": c, "vel": v, **marked} for c, v in halves]), bin_ms=20)
    assert_read(recording := api.read(path), TRUTH, "velocity")
    assert stretches(recording) == notes_of(recording)["trials"] == 30


@pytest.mark.parametrize("timing", [{"rate": 50.0}, {"timestamps": STARTS_S}], ids=list)
def test_transposed_nwb_series_are_read_and_said_to_be(tmp_path, timing):
    series = [
        {"name": "binned_spikes", "data": COUNTS, "unit": "count", **timing},
        {"name": "hand_vel", "data": VELOCITY, "unit": "cm/s", **timing},
    ]
    turned = {f"acquisition/{each['name']}/data": each["data"].T for each in series}
    path = save_nwb(tmp_path / "a.nwb", series=series, replaced=turned)
    for options in ({}, {"time_axis": 1}):
        assert_read(api.read(path, **options), TRUTH, "velocity")
    assert warnings_of(api.read(path)).count("is transposed") == 2


def test_a_short_transposed_nwb_series_is_asked_about(tmp_path):
    series = [{"name": "binned_spikes", "data": COUNTS[:200].T, "unit": "count", "rate": 50.0}]
    path = save_nwb(tmp_path / "a.nwb", series=series)
    assert "transposed" in refusal(path)
    np.testing.assert_array_equal(api.bin(api.read(path, time_axis=1)).counts, COUNTS[:200])


@pytest.mark.parametrize("stamps", [np.stack([STARTS_S] * 2), STARTS_S[:5], np.zeros(0)], ids=str)
def test_one_bad_nwb_series_costs_only_itself(tmp_path, stamps):
    series = [
        {"name": "hand_vel", "data": VELOCITY, "unit": "cm/s", "timestamps": MIDDLES_S},
        {"name": "wheel", "data": POSITION[:, 0], "unit": "rad", "timestamps": MIDDLES_S},
    ]
    replaced = {"acquisition/wheel/timestamps": stamps}
    assert_spikes(
        api.read(save_nwb(tmp_path / "a.nwb", TRAINS, series, replaced=replaced)), "velocity"
    )


@pytest.mark.parametrize("short", ["timestamps", "data"])
def test_an_nwb_series_is_trimmed_to_its_stamped_samples(tmp_path, short):
    series = {"name": "hand_vel", "data": VELOCITY, "unit": "cm/s", "timestamps": MIDDLES_S}
    replaced = {f"acquisition/hand_vel/{short}": series[short][:-40]}
    recording = api.read(save_nwb(tmp_path / "a.nwb", TRAINS, [series], replaced=replaced))
    np.testing.assert_array_equal(signal_of(recording._source, "velocity")[1], VELOCITY[:-40])
    assert "the first 2960 are kept" in warnings_of(recording)


@pytest.mark.parametrize("blank", [np.nan, 0])
def test_nwb_stamps_that_were_left_blank_cost_only_their_samples(tmp_path, blank):
    stamps = np.append(MIDDLES_S[:-40], np.full(40, blank))
    series = {"name": "hand_vel", "data": VELOCITY, "unit": "cm/s", "timestamps": stamps}
    recording = api.read(save_nwb(tmp_path / "a.nwb", TRAINS, [series]))
    np.testing.assert_array_equal(signal_of(recording._source, "velocity")[1], VELOCITY[:-40])
    assert notes_of(recording)["velocity_samples_set_aside"] == 40


@pytest.mark.parametrize("columns", [{"SpatialSeries": slice(2)}, {"x": 0, "y": 1}], ids=list)
def test_a_container_names_the_series_within_it(tmp_path, saved, columns):
    def container(name, values):
        timing = {"reference_frame": "", "timestamps": MIDDLES_S}
        parts = [SpatialSeries(name=n, data=values[:, c], **timing) for n, c in columns.items()]
        return Position(name=name, spatial_series=parts)

    series = [container("Position", POSITION), container("EyePosition", POSITION[::-1])]
    assert_spikes(api.read(save_nwb(tmp_path / "a.nwb", TRAINS, series)), "position")
    path = saved(**PLAIN, vel={name: VELOCITY[:, column] for name, column in columns.items()})
    assert [*assert_read(api.read(path), TRUTH, "velocity").signals] == ["velocity"]


def test_each_trials_own_start_is_no_list_of_starts(saved):
    trials = enumerate(np.split(COUNTS, 30))
    rows = [{"spikes": c, "trial_start": 700.5 + 3 * n, "vel": c[:, :2]} for n, c in trials]
    assert stretches(api.read(saved(trials=structs(rows), bin_ms=20))) == 30


def test_falcons_velocity_per_bin_is_kept_beside_its_position(tmp_path):
    def fingers(name, values):
        parts = [
            pynwb.TimeSeries(name=finger, data=column, unit="AU", timestamps=STARTS_S)
            for finger, column in zip(("index", "mrs"), values.T, strict=True)
        ]
        return BehavioralTimeSeries(name=name, time_series=parts)

    mask = {"name": "eval_mask", "data": np.ones(BINS, bool), "unit": "", "timestamps": STARTS_S}
    series = [mask, fingers("finger_pos", POSITION), fingers("finger_vel", VELOCITY * 0.02)]
    assert_spikes(recording := api.read(save_nwb(tmp_path / "a.nwb", TRAINS, series)), "position")
    np.testing.assert_allclose(api.bin(recording, 20).velocity, VELOCITY * 0.02)
    assert not warnings_of(recording)


@pytest.mark.parametrize("suffix", [".h5", ".hdf5", ".HDF"])
def test_plain_hdf5_with_groups_attributes_and_ragged_arrays(tmp_path, suffix):
    with h5py.File(path := tmp_path / f"a{suffix}", "w") as file:
        file["neural/spikes"], file["task/hand_pos"], file["who"] = COUNTS.T, POSITION, "J"
        file["task/hand_pos"].attrs["units"] = "cm"
        file["neural/spikes"].attrs["bin_ms"] = 20
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/counts")
    assert_read(recording := api.read(path), TRUTH, "position")
    assert recording.units == "cm"
    with h5py.File(path, "w") as file:
        file.create_dataset("spike_times", (CHANNELS,), h5py.vlen_dtype("f8"))[:] = cells(TRAINS)[0]
    assert_spikes(api.read(path))
    with h5py.File(path, "w") as file:
        file.update({f"ch{n}": column for n, column in enumerate(COUNTS.T, 10)})
    assert_read(api.read(path, bin_ms=20), TRUTH)
    with h5py.File(path, "w") as file:
        file.attrs["bin_s"] = 0.02
        for number, rows in enumerate(np.split(np.arange(BINS), 12), 1):
            file[f"trial_{number}/spikes"], file[f"trial_{number}/vel"] = (
                COUNTS[rows],
                VELOCITY[rows],
            )
    assert_read(recording := api.read(path), TRUTH, "velocity")
    assert stretches(recording) == 12


def test_counts_that_are_named_like_rates_stay_counts(saved):
    for counts in (COUNTS * 1.0, COUNTS.reshape(-1, 10, CHANNELS).sum(axis=1)):
        path = saved(firing_rates=counts, pos=POSITION[: len(counts)], bin_s=60 / len(counts))
        assert suggested(path) == {"counts": "firing_rates"}
        np.testing.assert_array_equal(api.bin(api.read(path, counts="firing_rates")).counts, counts)


def test_no_session_is_made_that_has_lost_every_spike(saved):
    path = saved(spikes=COUNTS[:200], pos=POSITION[:200], bin_ms=1)
    assert "no spike at all" in refusal(path, rates="spikes")
    assert suggested(saved(rates=COUNTS, pos=POSITION, bin_ms=1)) == {"counts": "rates"}


@pytest.mark.parametrize("first", [0, 1])
def test_a_time_that_only_numbers_the_bins_needs_their_width(saved, first):
    path = saved(spikes=COUNTS, pos=POSITION, time=np.arange(BINS) % 100 + first)
    assert suggested(path) == {"bin_ms": "MS"}
    assert_read(recording := api.read(path, bin_ms=20), TRUTH, "position")
    assert stretches(recording) == 30


def test_the_target_is_the_one_with_the_movements_dimensions(saved):
    angle = np.repeat(np.arange(30) * 45.0, 100)
    place = np.c_[np.cos(angle), np.sin(angle)]
    bins = api.bin(saved(**PLAIN, pos=POSITION, target=angle, targetpos=place))
    np.testing.assert_array_equal(
        np.c_[bins.position, bins.signals["target"]], np.c_[POSITION, place]
    )
    assert "target" not in api.bin(saved(**PLAIN, pos=POSITION, target=angle)).signals
    assert suggested(saved(**PLAIN, pos=np.c_[POSITION, angle], vel=VELOCITY))["velocity"] == "none"


def test_a_velocity_per_bin_is_converted_and_never_costs_the_position(saved):
    assert_read(api.read(saved(**PLAIN, pos=POSITION, vel=VELOCITY * 0.02)), TRUTH, "velocity")
    path = saved(**PLAIN, state=np.c_[POSITION, VELOCITY * 0.02])
    assert_read(api.read(path), TRUTH, "position", "velocity")
    assert [*assert_read(api.read(path, velocity="none"), TRUTH, "position").signals] == [
        "position"
    ]


def test_a_velocity_beside_its_acceleration(saved):
    both = np.c_[VELOCITY, np.gradient(VELOCITY, 0.02, axis=0)]
    assert "a velocity and an acceleration" in warnings_of(api.read(saved(**PLAIN, kin=both)))
    for name in ("vel", "vel_and_more"):
        assert [
            *assert_read(api.read(saved(**PLAIN, **{name: both})), TRUTH, "velocity").signals
        ] == ["velocity"]


@pytest.mark.parametrize("name", ["dt", "timeBase"])
def test_a_step_is_the_bins_width_only_if_something_agrees(saved, name):
    assert suggested(saved(counts=COUNTS, vel=VELOCITY, **{name: 0.01})) == {"bin_ms": "MS"}
    for step_s in (0.01, 0.02):
        recording = api.read(saved(counts=COUNTS, pos=POSITION, vel=VELOCITY, **{name: step_s}))
        assert recording.bin_s == 0.02
    assert notes_of(recording)["bin_ms_from"] == name


def test_whole_numbers_that_may_be_samples_need_their_unit(saved):
    path = saved(counts=COUNTS, time=400 * np.arange(BINS))
    assert suggested(path) == {"time_unit": "UNIT"}
    assert_read(recording := api.read(path, time_unit="20khz"), TRUTH)
    assert "starts" in notes_of(recording)["bin_times"]


def test_trial_starts_in_whole_seconds_are_no_bin_numbers(saved):
    trial = api.bin(saved(**PLAIN, trial_starts=np.arange(0, 60, 5))).signals["trial"]
    np.testing.assert_array_equal(trial[:, 0], np.arange(BINS) // 250)
    path = saved(**PLAIN, trial_starts=[[1, 3, 6]])
    assert "cover the recording" in refusal(path)
    trial = api.bin(api.read(path, behavior_time_unit="bins")).signals["trial"]
    assert trial[:7, 0].tolist() == [0, 0, 1, 1, 1, 2, 2]


@pytest.mark.parametrize(("marks", "others"), [("efghij", ["lick", "stim"]), ("123456", ["poke"])])
def test_freely_named_counts_are_only_suggested_and_leave_out_the_behaviour(saved, marks, others):
    names = [f"{a}{b}z" for a in "klmn" for b in marks]
    flags = {name: RANDOM.integers(0, 2, BINS) for name in others}
    path = saved(**dict(zip(names, COUNTS.T, strict=True)), **flags, bin_s=0.02)
    assert suggested(path) == {"counts": ",".join(names)}
    assert_read(api.read(path, **suggested(path)), TRUTH)


def test_a_trackers_valid_is_asked_about(saved):
    path = saved(**PLAIN, valid=np.arange(BINS) // 100 % 2)
    assert "--valid none" in refusal(path)
    assert_read(api.read(path, valid="none"), TRUTH)


@pytest.mark.parametrize(
    "arrays",
    [
        {"pos_mm": 10 * POSITION, "vel": 10 * VELOCITY},
        {"pos_m": POSITION / 100, "vel (mm/s)": 10 * VELOCITY},
        {"pos": 10 * POSITION, "vel": 10 * VELOCITY, "units": "mm"},
        {"pos_x_mm": 10 * POSITION[:, 0], "pos_y_mm": 10 * POSITION[:, 1], "vel_cm": VELOCITY},
        {"pos": POSITION, "vel": VELOCITY},
    ],
    ids=lambda arrays: " ".join(arrays),
)
def test_units_are_converted_to_those_asked_for(tmp_path, arrays):
    np.savez(tmp_path / "a.npz", **PLAIN, **arrays)
    assert_read(
        recording := api.read(tmp_path / "a.npz", units="cm"), TRUTH, "position", "velocity"
    )
    assert recording.units == "cm"


def test_pixels_are_not_labelled_as_a_length(saved):
    assert "cannot be converted to cm" in refusal(saved(**PLAIN, pos_px=POSITION), units="cm")


@pytest.mark.parametrize("rate_hz", [1017, 1006])
def test_untimed_trials_at_an_odd_rate_need_it_stated(saved, rate_hz):
    trains = [t for trial in np.split(COUNTS, 30) for t in spike_trains(trial, 0.02)]
    clock = cells([np.arange(2 * rate_hz)[:, None] / rate_hz] * 30)
    arrays = {"spikes": cells(trains, 30, CHANNELS), "pos": clock}
    assert suggested(saved(**arrays)) == {"behavior_hz": "HZ"}
    assert_spikes(recording := api.read(saved(**arrays, fs=rate_hz)))
    assert notes_of(recording)["behavior_hz"] == rate_hz
    np.testing.assert_allclose(api.bin(recording, 20).position[:, 0], MIDDLES_S % 2, atol=1e-6)


def test_hum_in_each_trials_fast_movement_does_not_alias_into_the_bins(saved):
    hum = 5 * np.cos(2 * np.pi * 50 * np.arange(20 * BINS) / 1000)[:, None]
    fast = cells(np.split(np.repeat(VELOCITY, 20, axis=0) + hum, 30))
    path = saved(spikes=cells(np.split(COUNTS, 30)), vel=fast, bin_ms=20)
    assert_read(api.read(path, time_axis=0), TRUTH, "velocity")


def test_a_matlab_object_is_not_offered_as_an_array(tmp_path):
    opaque = MatlabObject(np.zeros((1, 1), [("a", "O")]), "table")
    savemat(tmp_path / "a.mat", {"day": opaque})
    assert "day (an object" in (message := refusal(tmp_path / "a.mat"))
    assert "this command" not in message
