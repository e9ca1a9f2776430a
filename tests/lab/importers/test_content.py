"""Arrays that are known by their content, and imports that are checked for sense."""

import shlex

import numpy as np
import pytest
from matplotlib.image import imread

from spikeloop import api
from support import spikeloop
from support.known import refusal, run
from support.labs import assert_read, cells, notes_of, spike_trains, wandering, warnings_of

COUNTS, POSITION, VELOCITY = TRUTH = wandering()
STARTS_S = np.arange(len(COUNTS)) * 0.05
PLAIN = {"counts": COUNTS, "bin_s": 0.05}


@pytest.mark.parametrize(
    "arrays",
    [
        {
            "day": {
                "frames": STARTS_S.astype("f4"),
                "hz": 20.0 * COUNTS,
                "p": POSITION,
                "q": VELOCITY,
            }
        },
        {"ms": 1000 * STARTS_S, "neural": COUNTS.T, "kin": np.c_[POSITION, VELOCITY].T},
        {"X": np.c_[POSITION, VELOCITY, np.gradient(VELOCITY, axis=0)], "Y": COUNTS.astype("u1")},
        {"data": np.c_[STARTS_S, COUNTS], "a": np.c_[STARTS_S, POSITION], "b": VELOCITY, "e": []},
        {
            "spikes": 20 * COUNTS,
            "dt": 0.05,
            **dict(zip("abcd", (*POSITION.T, *VELOCITY.T), strict=True)),
        },
        {"n": COUNTS, "kin": np.c_[STARTS_S, POSITION, VELOCITY, np.hypot(*VELOCITY.T)]},
        {"t": STARTS_S, "p": POSITION, "q": VELOCITY}
        | {f"sig{n}a": c for n, c in enumerate(COUNTS.T)},
    ],
    ids=["rates", "transposed", "x and y", "clock columns", "vectors", "all in one", "channels"],
)
def test_an_ordinary_file_opens_with_no_options(saved, arrays):
    recording = api.read(saved(**arrays))
    assert recording.bin_s == 0.05
    assert_read(recording, TRUTH, "position", "velocity")
    assert notes_of(recording)["found_by"]["position"] == "content"


def test_spike_times_and_a_movement_with_a_clock_column(saved):
    timed = {"pos": np.c_[STARTS_S + 0.025, POSITION], "vel": np.c_[VELOCITY, STARTS_S + 0.025]}
    path = saved(sorted=cells(spike_trains(COUNTS, 0.05)), **timed)
    for options in ({}, {"behavior_time": "pos[0]"}):
        bins = api.bin(api.read(path, **options), 50)
        np.testing.assert_array_equal(bins.counts, COUNTS)
        np.testing.assert_allclose(np.c_[bins.position, bins.velocity], np.c_[POSITION, VELOCITY])


def test_a_speed_is_no_dimension_unless_it_is_asked_for(saved):
    path = saved(**PLAIN, vel=np.c_[VELOCITY, np.hypot(*VELOCITY.T)])
    assert_read(recording := api.read(path), TRUTH, "velocity")
    assert "column 2 is the length of columns 0 and 1" in str(notes_of(recording))
    assert api.read(path, velocity="vel[0:3]").describe()["behavior_dims"] == {"velocity": 3}


def test_what_is_given_as_the_counts_is_nothing_else(saved):
    path = saved(X=np.c_[POSITION, VELOCITY], Y=COUNTS)
    recording = api.read(path, counts="Y", bin_ms=50, velocity="X[2:4]")
    assert sorted(assert_read(recording, TRUTH, "velocity").signals) == ["velocity"]


@pytest.mark.parametrize("scale", [1, 1000])
def test_trial_starts_that_are_times(saved, scale):
    starts_s = np.arange(1.31, 115, 3.7)
    path = saved(**PLAIN, table=np.c_[starts_s * scale, starts_s + 2])
    trial = api.bin(api.read(path, trial_starts="table[0]")).signals["trial"][:, 0]
    expected = np.searchsorted(starts_s, STARTS_S + 0.025) - 1.0
    np.testing.assert_array_equal(trial, np.where(expected < 0, np.nan, expected))


@pytest.mark.parametrize("bin_ms", [30, 200, 250])
def test_the_steps_of_rates_give_their_width_and_wide_bins_decode(saved, bin_ms):
    truth = wandering(800, bin_ms / 1000)
    path = saved(Yte=truth.counts * 1000 / bin_ms, vel=truth.velocity)
    assert f"which means {bin_ms} ms bins, not 100" in refusal(path, rates="Yte", bin_ms=100)
    assert_read(recording := api.read(path), truth, "velocity")
    model = api.fit("wiener", recording, split=0.8)
    assert model.bin_s == recording.bin_s == bin_ms / 1000
    assert api.evaluate(model, recording, split=0.8).velocity_r2 > 0.6


def test_band_power_is_never_made_into_spikes(saved):
    power = 6 + 2 * COUNTS + np.random.default_rng(0).gamma(3, 0.7, COUNTS.shape)
    path = saved(Y=power, vel=VELOCITY, bin_s=0.05)
    for options in ({}, {"counts": "Y"}, {"rates": "Y"}):
        assert "--power Y -o" in refusal(path, **options)
    np.testing.assert_allclose(api.bin(api.read(path, power="Y")).power, power, rtol=1e-6)


def test_one_message_lists_all_that_is_missing_and_its_command_works(saved, tmp_path):
    path = saved("a b.mat", one=COUNTS, other=COUNTS[::-1], k=POSITION, flag=1, nothing=[])
    refused = spikeloop("import", path, "-o", tmp_path / "my day.mcap")
    (message,) = refused.stderr.splitlines()
    assert refused.returncode == 2
    assert all(words in message for words in ("could be the spikes", "bin width", "the movement"))
    assert "flag" not in message and "nothing (" not in message
    program, *words = shlex.split(message.partition("this command: ")[2])
    assert program == "spikeloop"
    assert words[2:8] == ["--counts", "ARRAY", "--bin-ms", "MS", "--position", "ARRAY"]
    words[3:8:2] = "one", "50", "k"
    run(*words)
    np.testing.assert_array_equal(api.bin(tmp_path / "my day.mcap").counts, COUNTS)


def test_sound_files_raise_no_doubt(saved, shared):
    assert not warnings_of(api.read(saved(**PLAIN, pos=POSITION, vel=VELOCITY)))
    for name in ("stevenson2011.mat", "degenhart2020.npz"):
        assert not warnings_of(api.read(shared / "data" / name))
    assert api.read(shared / "data" / "kording_s1.mat").bin_s == 0.05


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"vel": 12 * VELOCITY}, {}, "12 times the change of the position; "),
        ({"vel": VELOCITY / 10}, {}, "0.1 times the change"),
        ({"vel": VELOCITY[:, ::-1]}, {}, "does not follow the change"),
        ({"counts": wandering(seed=1).counts}, {}, "no relation to the movement"),
        ({"counts": COUNTS + 20}, {}, "Hz for each channel is implausible"),
        ({}, {"behavior_hz": 200}, "runs from 0 to 11.99 s, but the spikes from 0 to 120 s"),
    ],
)
def test_nonsense_is_warned_of_with_a_remedy(saved, changes, options, words, caplog):
    path = saved(**PLAIN | {"pos": POSITION, "vel": VELOCITY} | changes)
    found = warnings_of(api.read(path, **options))
    assert words in found and ("--" in found)
    assert words in caplog.text


@pytest.mark.parametrize("lag_s", [-2, 0.8, 6])
def test_a_lag_is_found_and_its_remedy_removes_it(saved, lag_s):
    path = saved(**PLAIN, vel=np.roll(VELOCITY, round(lag_s / 0.05), axis=0))
    offset_s = float(warnings_of(api.read(path)).rpartition("--behavior-offset-s ")[2])
    assert offset_s == pytest.approx(0.1 - lag_s, abs=0.06)
    assert not warnings_of(api.read(path, behavior_offset_s=offset_s))


def test_a_fit_on_a_few_seconds_is_warned_of(caplog):
    api.fit("kalman", api.Recording.from_arrays(COUNTS[:150], 0.02, velocity=VELOCITY[:150]))
    assert "only 3 s of data" in caplog.text


def test_the_plot_shows_the_kinematics_and_is_not_overwritten(saved, tmp_path):
    pictures = []
    for name, more in (("bare.png", {}), ("moving.png", {"pos": POSITION})):
        run("info", saved(**PLAIN, **more), "--plot", tmp_path / name)
        pictures.append(imread(tmp_path / name))
    orange = [(np.abs(p[..., :3] - [0.835, 0.369, 0]).max(axis=2) < 0.05).sum() for p in pictures]
    assert orange[0] == 0 and orange[1] > 1000  # the trace of y
    with pytest.raises(api.InputError, match="already exists"):
        run("info", tmp_path / "a.mat", "--plot", tmp_path / "bare.png")


def test_a_clock_column_settles_the_axis_of_a_short_table(tmp_path):
    np.savetxt(tmp_path / "a.csv", np.c_[STARTS_S, COUNTS][:90], "%g", ",")
    np.testing.assert_array_equal(api.bin(tmp_path / "a.csv").counts, COUNTS[:90])


def test_a_steady_movement_is_no_clock(saved):
    path = saved(**PLAIN, pos=np.c_[STARTS_S, -STARTS_S])
    assert api.read(path).describe()["behavior_dims"] == {"position": 2}
