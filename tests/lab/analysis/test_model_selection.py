"""`fit auto`."""

import numpy as np
import pytest

from spikeloop import api
from spikeloop.lab.importers import write_session
from spikeloop.simulation.recordings import SimulatedCycling, SimulatedReaching
from support import refusal_of, spikeloop


def echoing(lag_bins, bins=1500):
    """The velocity is what the counts were that long ago, so only a long history finds it."""
    counts = np.random.default_rng(0).poisson(3, (bins, 6))
    return counts, np.roll(counts[:, :2] - 3.0, lag_bins, axis=0)


def recording_of(counts, velocity):
    return api.Recording.from_arrays(counts, 0.05, velocity=velocity)


def test_the_best_is_fitted_on_everything_with_the_options_that_won():
    recording = recording_of(*echoing(8))
    model = api.fit("Auto", recording, among="kalman, wiener,fit-kf", folds=4)
    best, *others, last = model.describe()["compared"]
    assert (best["decoder"], best["options"]) == ("wiener", {"history_ms": 500})
    assert len(best["folds"]) == 4
    assert (
        best["velocity_r2"] == pytest.approx(np.mean(best["folds"])) and best["velocity_r2"] > 0.9
    )
    assert [row["velocity_r2"] < 0.1 for row in others] == [True, True]
    assert last["decoder"] == "fit-kf" and "target" in last["left_out"]
    direct = api.fit("wiener", recording, history_ms=500)
    np.testing.assert_array_equal(
        model.decode(recording).velocity, direct.decode(recording).velocity
    )


def test_for_control_the_ranking_is_by_predicted_selections():
    reaches = api.Recording(SimulatedReaching(32, 60))
    model = api.fit("auto", reaches, among="kalman,ole,fit-kf", purpose="control")
    table = model.describe()["compared"]
    rates = [row["selections_per_minute"] for row in table]
    assert rates == sorted(rates, reverse=True) and rates[-1] > 0
    assert model.decoder == table[0]["decoder"]


def test_a_fold_is_scored_by_a_model_that_never_saw_it():
    counts, velocity = echoing(0)
    velocity[500:1000] *= -1
    folds = api.fit("auto", recording_of(counts, velocity), among="wiener").describe()["compared"][
        0
    ]["folds"]
    assert folds[1] == pytest.approx(-3, abs=0.1)  # every output has the wrong sign


def test_what_follows_the_split_has_no_say():
    counts, velocity = echoing(2)
    spoilt = np.vstack([velocity[:1200], -5 * velocity[1200:]])
    ids = {
        api.fit("auto", recording_of(counts, v), among="ole,wiener", split=0.8).id
        for v in (velocity, spoilt)
    }
    assert len(ids) == 1


def test_the_command_prints_the_table_and_saves_the_best(tmp_path):
    counts, velocity = echoing(8)
    np.savez(path := tmp_path / "day.npz", counts=counts, velocity=velocity, bin_s=0.05)
    done = spikeloop("fit", "auto", path, "-o", tmp_path / "a.model", "--among", "ole,wiener")
    header, first, *_ = done.stdout.splitlines()
    assert "velocity R²" in header and first.startswith("wiener --history-ms 500")
    assert api.load_model(tmp_path / "a.model").decoder == "wiener"
    command = "fit", "auto", path, "-o", tmp_path / "b.model"
    assert "did you mean 'wiener'" in refusal_of(*command, "--among", "weiner")


def test_when_nothing_can_be_fitted_the_cause_is_given():
    counts, velocity = echoing(0)
    with pytest.raises(api.InputError, match="never changes"):
        api.fit("auto", recording_of(counts, 0 * velocity))


@pytest.mark.slow
def test_pedalling_is_given_to_the_cycling_decoders(tmp_path):
    write_session(SimulatedCycling(48, 150), path := tmp_path / "day.mcap")
    table = api.fit("auto", path, folds=2, bin_ms=10).describe()["compared"]
    assert {row["decoder"] for row in table} == {"cycling", "cycling-speed"}
    assert table[0]["velocity_r2"] > 0.3
