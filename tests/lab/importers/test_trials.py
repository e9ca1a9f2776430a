"""Trials in the forms that labs store them, and what may not cross from one to the next."""

from itertools import permutations

import numpy as np
import pytest
from scipy.io import savemat

from spikeloop import api
from spikeloop.lab.analysis.replaying import replay_recording
from support.known import refusal
from support.labs import (
    CHANNELS,
    Truth,
    assert_read,
    cells,
    joined,
    notes_of,
    reaches,
    spike_trains,
    structs,
    warnings_of,
)
from support.writers import save_mat73

TRIALS, BINS = 32, 26
COUNTS, POSITION, VELOCITY = CUT = reaches(TRIALS, BINS)
WHOLE = joined(CUT)
TRAINS = [spike_trains(trial, 0.02) for trial in COUNTS]
MIDDLES_S = (np.arange(BINS) + 0.5) * 0.02


def assert_trials(recording, *signals, truth=WHOLE, trials=TRIALS, **options):
    bins = assert_read(recording, truth, *signals, **options)
    assert len(np.unique(bins.segment[bins.valid])) == trials


@pytest.mark.parametrize("order", list(permutations(range(3))), ids=str)
@pytest.mark.parametrize("suffix", [".npz", ".mat", ".v73.mat"])
def test_three_axes_in_any_order(tmp_path, order, suffix):
    arrays = {
        "neural": COUNTS.transpose(order),
        "hand_vel": VELOCITY.transpose(order),
        "bin_ms": 20,
    }
    path = tmp_path / f"a{suffix}"
    {".npz": lambda p, a: np.savez(p, **a), ".mat": savemat, ".v73.mat": save_mat73}[suffix](
        path, arrays
    )
    assert_trials(api.read(path), "velocity")


def test_three_axes_beside_a_movement_in_another_order_or_none(saved):
    target = POSITION[:, -1]
    path = saved(spikes=COUNTS.T, pos=POSITION, t=MIDDLES_S - 0.3, target=target)
    assert_trials(recording := api.read(path), "position")
    np.testing.assert_array_equal(api.bin(recording).signals["target"][::BINS], target)
    path = saved(spikes=COUNTS.transpose(2, 0, 1), bin_ms=20)
    assert "--axes " in refusal(path)
    assert_trials(api.read(path, axes="channels,trials,time"))


def test_trials_of_one_length_take_their_axis_from_the_movement(saved):
    path = saved(
        block={"spikes": cells([c.T for c in COUNTS]), "v": cells([v.T for v in VELOCITY])}
    )
    for options in ({}, {"counts": "block.spikes", "velocity": "block.v"}):
        assert_trials(recording := api.read(path, bin_ms=20, **options), "velocity")
        assert notes_of(recording)["time_axis"] == 1


def test_several_arrays_for_each_trial_stand_side_by_side(saved):
    rows = [
        {"M1_spikes": c[:, :10], "PMd_spikes": c[:, 10:], "pos": p, "bin_size": 0.02, "who": "J"}
        for c, p in zip(COUNTS, POSITION, strict=True)
    ]
    for options in ({}, {"counts": "M1_spikes,PMd_spikes"}):
        assert_trials(api.read(saved(trial_data=structs(rows)), **options), "position")
    grid = cells([part for trial in COUNTS for part in np.hsplit(trial, 2)], TRIALS, 2)
    path = saved(R=grid, pos=cells(list(POSITION)), bin_s=0.02)
    assert_trials(api.read(path, counts="R.1,R.2"), "position")


def test_empty_trials_are_counted_and_left_out(saved):
    rows = [
        {"spikes": c.T, "kin": {"pos": p.T}, "dt": 0.02}
        for c, p in zip(COUNTS, POSITION, strict=True)
    ]
    rows[3]["kin"] = np.zeros((0, 0))
    nothing = dict.fromkeys(rows[0], np.zeros((0, 0)))
    recording = api.read(saved(trial=structs([nothing, *rows[:9], nothing, *rows[9:]])))
    assert_trials(recording, "position")
    assert np.isnan(api.bin(recording).position[3 * BINS : 4 * BINS]).all()
    assert notes_of(recording)["empty_trials"] == 2


def test_a_movement_at_a_higher_rate_than_the_bins(saved):
    fine = np.repeat(VELOCITY, 20, axis=1)
    path = saved(spikes=cells(list(COUNTS)), vel=cells(list(fine)), time_axis=0, bin_ms=20)
    assert_trials(api.read(path, time_axis=0), "velocity")


FINE = [np.repeat(velocity, 20, axis=0) for velocity in VELOCITY]  # at 1 kHz
GRID = [train for trial in TRAINS for train in trial]


@pytest.mark.parametrize(
    "arrays",
    [
        {"spikes": cells(GRID, TRIALS, CHANNELS), "vel": cells(FINE)},
        {"st": cells([1000 * train for train in GRID], TRIALS, CHANNELS).T, "vel": cells(FINE)},
        {
            "trial": structs(
                [{"units": cells(t), "vel": v.T} for t, v in zip(TRAINS, FINE, strict=True)]
            )
        },
        {
            "data": structs(
                [
                    {
                        "unit": structs([{"ts": u - 0.2} for u in t]),
                        "vel": v,
                        "time": np.arange(520) - 200.0,
                    }
                    for t, v in zip(TRAINS, FINE, strict=True)
                ]
            )
        },
        {
            "trials": structs(
                [
                    {
                        "spike_times": np.concatenate(t),
                        "channel": np.repeat(np.arange(CHANNELS), list(map(len, t))),
                        "vel": v,
                    }
                    for t, v in zip(TRAINS, FINE, strict=True)
                ]
            )
        },
        {"spikes": cells(GRID, TRIALS, CHANNELS), "vel": np.transpose(FINE, (2, 1, 0))},
    ],
    ids=["trials by units", "units by trials in ms", "cells", "aligned structs", "rows", "a block"],
)
def test_spike_times_for_each_trial(saved, arrays):
    assert_trials(api.read(saved(**arrays)), "velocity", bin_ms=20)


def test_bins_win_over_the_spike_times_beside_them(saved):
    times = cells(GRID, TRIALS, CHANNELS)
    path = saved(
        spikes=cells(list(COUNTS)), spike_times=times, vel=cells(list(VELOCITY)), bin_s=0.02
    )
    assert_trials(api.read(path), "velocity")


def test_a_table_whose_times_start_again_in_each_trial(tmp_path):
    rows = [(n + 1, c, t) for n, trial in enumerate(TRAINS) for c, u in enumerate(trial) for t in u]
    np.savetxt(tmp_path / "a.csv", rows, "%.8g", ",", header="trial,channel,time", comments="")
    hand = np.c_[
        np.repeat(np.arange(TRIALS) + 1, 520), np.tile(np.arange(520), TRIALS), np.vstack(FINE)
    ]
    np.savetxt(tmp_path / "b.csv", hand, "%.8g", ",", header="trial,time_ms,vx,vy", comments="")
    recording = api.read(tmp_path / "a.csv", behavior=tmp_path / "b.csv")
    assert_trials(recording, "velocity", bin_ms=20)


def test_jumps_are_trials_edges_and_a_sorted_split_is_announced(tmp_path, caplog):
    truth = joined(reaches(64, BINS, shuffled=False))
    labels = np.arange(64 * BINS) // BINS
    np.savetxt(tmp_path / "a.csv", truth.counts, "%d", ",")
    np.savetxt(tmp_path / "b.csv", np.c_[truth.position, labels // 8, labels], "%.6g", ",")
    options = {"bin_ms": 20, "behavior": tmp_path / "b.csv", "position": "table[0:2]"}
    recording = api.read(tmp_path / "a.csv", **options)
    assert_trials(recording, "position", truth=truth, trials=64)
    assert "jumps 63 times" in (doubt := warnings_of(recording)) and "--trial 'table[3]'" in doubt
    assert not warnings_of(api.read(tmp_path / "a.csv", **options, trial="table[3]"))
    assert api.fit("wiener", recording, split=0.8).describe()["peak_speed"] < 50
    assert "holds out whole directions" in caplog.text
    caplog.clear()
    api.fit("wiener", as_recording(reaches(128)), split=0.8)
    assert not caplog.text


def as_recording(cut):
    counts, position, velocity = joined(cut)
    trial = np.arange(len(counts)) // cut.counts.shape[1]
    return api.Recording.from_arrays(
        counts, 0.02, position=position, velocity=velocity, trial=trial
    )


def ridge_scores(cut, lags=12):
    """Position and velocity R² on the last fifth. History before a trial is taken as the mean."""
    centred = np.pad(cut.counts - cut.counts.mean(axis=(0, 1)), ((0, 0), (lags, 0), (0, 0)))
    x = np.concatenate([np.roll(centred, lag, axis=1)[:, lags:] for lag in range(lags)], axis=2)
    x, y = np.c_[np.vstack(x), np.full(x[..., 0].size, 100)], np.hstack(joined(cut)[1:])
    split = int(0.8 * len(x))
    gram = x[:split].T @ x[:split] + 100 * np.eye(x.shape[1])
    errors = x[split:] @ np.linalg.solve(gram, x[:split].T @ y[:split]) - y[split:]
    return (1 - (errors**2).mean(axis=0) / y[split:].var(axis=0)).reshape(2, 2).mean(axis=1)


def test_the_wiener_filter_does_as_well_as_a_plain_ridge_regression():
    recording = as_recording(cut := reaches(200))
    scores = api.evaluate(api.fit("wiener", recording, split=0.8), recording, split=0.8)
    position_r2, velocity_r2 = ridge_scores(cut)
    assert scores.velocity_r2 > velocity_r2 - 0.01 > 0.7
    assert scores.position_r2 > position_r2 - 0.03


QUICK = {"ndf": {"iterations": 3}, "fit-kf": {"relabel": "none"}}
QUICK["gru"] = {"hidden": 8, "steps": 2, "batch": 2}


@pytest.mark.parametrize("decoder", ["wiener", "ole", "pc-smooth", "kalman", *QUICK])
def test_no_trial_depends_on_the_one_before(decoder):
    model = api.fit(decoder, as_recording(CUT), **QUICK.get(decoder, {}))
    order = np.r_[0, TRIALS - 1 : 0 : -1]
    turned = as_recording(Truth(*(part[order] for part in CUT)))
    forward, backward = (model.decode(each, guard=False) for each in (as_recording(CUT), turned))
    for name in ("position", "velocity"):
        by_trial = [getattr(each, name).reshape(TRIALS, BINS, 2) for each in (forward, backward)]
        np.testing.assert_array_equal(by_trial[0][order], by_trial[1])


def test_a_replay_starts_each_trial_as_an_evaluation_does():
    recording = as_recording(reaches(128))
    model = api.fit("wiener", recording)
    replayed = replay_recording(recording._source, model._model, keep=True)[1]
    np.testing.assert_array_equal(replayed["position"].whole(), model.decode(recording).position)
