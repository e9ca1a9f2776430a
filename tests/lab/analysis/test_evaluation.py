"""No score flatters: none is on training data, and none is against a decoder's own cursor."""

import functools

import numpy as np
import pytest
from structlog.testing import capture_logs

from spikeloop import api
from spikeloop.decoders.pipeline.model import Model
from spikeloop.lab.analysis.evaluation import trained_on
from spikeloop.lab.formats.binning import bin_for_model
from spikeloop.simulation.recordings import SimulatedReaching
from support import fit_offline, result_of, simulated_model

BINS = 3000


@functools.cache
def day():
    return api.bin(api.Recording(SimulatedReaching(32, 60)), 20)


def cut(rows=slice(None), **more):
    return api.Recording.from_arrays(
        day().counts[rows], 0.02, velocity=day().velocity[rows], **more
    )


@functools.cache
def model():
    return api.Model(fit_offline("wiener", [cut()._source], split=0.8))


def test_the_training_data_is_left_out_and_that_is_said():
    plain, split = api.evaluate(model(), cut()), api.evaluate(model(), cut(), split=0.8)
    assert (plain.velocity_r2, plain.bins) == (split.velocity_r2, 600)
    assert (plain.training_bins_left_out, split.training_bins_left_out) == (2400, None)


def test_it_is_known_by_its_content_however_it_is_cut():
    assert api.evaluate(model(), cut(slice(1007, None))).bins == 600
    other_day = api.Recording(SimulatedReaching(32, 10, seed=1))
    assert api.evaluate(model(), other_day).training_bins_left_out is None


def test_trials_that_a_user_has_shuffled_into_folds_are_told_apart():
    trial = np.arange(BINS) // 30
    held = np.isin(trial, np.random.default_rng(0).permutation(100)[:20])
    fitted = fit_offline("wiener", [cut(~held, trial=trial[~held])._source])
    whole = cut(trial=trial)._source
    np.testing.assert_array_equal(trained_on(fitted, whole, bin_for_model(fitted, whole)), ~held)


def test_sparse_counts_in_fine_bins_are_known_too():
    recording = SimulatedReaching(4, 40)
    fitted = fit_offline("kalman", [recording], bin_ms=1, split=0.5)
    for each, expected in ((recording, 20_000), (SimulatedReaching(4, 40, seed=1), 0)):
        assert trained_on(fitted, each, bin_for_model(fitted, each)).sum() == expected


def test_with_nothing_unseen_the_score_is_the_fits_own_held_out_one():
    whole = api.Model(fit_offline("wiener", [cut()._source]))
    with capture_logs() as logs:
        result = api.evaluate(whole, cut())
    assert result.from_fit
    assert result.velocity_r2 == whole.describe()["held_out"]["velocity_r2"]
    assert "trained on all of that" in str(logs)
    with pytest.raises(api.InputError, match="trained on all of that"):
        api.evaluate(whole, cut(), drop_top=3)


def test_a_model_that_starts_from_another_has_seen_what_that_one_has(tmp_path):
    options = {"states": 4, "iterations": 1}
    fit_offline("ndf", [cut(slice(2000))._source], options).save(tmp_path / "first.model")
    options["init"] = tmp_path / "first.model"
    later = fit_offline("ndf", [cut(slice(2000, 2600))._source], options)
    assert api.evaluate(api.Model(later), cut()).bins == 400
    assert not fit_offline("ndf", [cut(slice(2000))._source], options).meta.held_out


def test_a_model_with_no_fingerprints_leaves_out_what_it_lists():
    fitted = model()._model
    arrays = {name: a for name, a in fitted.arrays.items() if not name.startswith("fingerprints")}
    older = api.Model(Model(fitted.meta, arrays))
    assert api.evaluate(older, cut()).bins == 600
    assert api.evaluate(older, cut(slice(None, None, -1))).bins == BINS  # only the name is the same


def test_a_session_in_which_the_subject_hit_nothing_scores_badly(tmp_path):
    steering = api.Model(simulated_model())
    scores = {}
    for array in (0, 1):
        run = api.simulate("grid", steering, array=array, trials=10, seed=1)
        assert (run.success_rate > 0.5) == (array == 0)
        run.recording.save(tmp_path / f"{array}.mcap")
        scores[array] = api.evaluate(steering, tmp_path / f"{array}.mcap")
    assert scores[1].velocity_r2 < 0 < scores[0].velocity_r2
    assert (scores[1].against, scores[1].position_r2) == ("the inferred intention", None)
    for name in ("1.npz", "1.nwb"):  # no export passes the cursor off as a hand
        result_of("export", tmp_path / "1.mcap", "-o", tmp_path / name)
        with pytest.raises(api.InputError, match="no position or velocity"):
            api.evaluate(steering, tmp_path / name)


def test_a_wild_sample_is_not_scored():
    velocity = day().velocity.copy()
    velocity[2700] = 9999
    wild = api.Recording.from_arrays(day().counts, 0.02, velocity=velocity)
    clean = api.evaluate(model(), cut()).velocity_r2
    assert api.evaluate(model(), wild).velocity_r2 == pytest.approx(clean, abs=0.01)
