"""`api.cross_validate`."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from spikeloop import api
from spikeloop.decoders.training import train_decoder
from spikeloop.lab.analysis import fitting
from spikeloop.simulation.recordings import SimulatedReaching

BIN_S = 0.05
GAP = 40  # bins in 2 s


def reaching(bins=2400, seed=0):
    random = np.random.default_rng(seed)
    velocity = gaussian_filter1d(random.normal(size=(bins, 2)), 4, axis=0)
    rates = 3 + velocity / velocity.std() @ random.normal(0, 0.5, (2, 24))
    return random.poisson(rates.clip(0.05)), velocity


COUNTS, VELOCITY = reaching()
STARTS = np.cumsum([0, *[50, 190, 80, 130, 150] * 4])[:-1]  # 20 trials, unevenly long
STARTS[5::5] += [13, -21, 7]
TRIAL = np.searchsorted(STARTS, np.arange(len(COUNTS)), side="right")
EDGES = [*STARTS[::5].tolist(), len(COUNTS)]


def recording_of(rows=slice(None), velocity=VELOCITY, **more):
    return api.Recording.from_arrays(COUNTS[rows], BIN_S, velocity=velocity[rows], **more)


def edges_of(result):
    return [[round(at_s / BIN_S) for at_s in fold.spans_s[0]] for fold in result.folds]


@pytest.mark.parametrize("continuous", [True, False])
def test_folds_are_runs_of_whole_trials_and_every_bin_is_scored_once(continuous):
    result = api.cross_validate("kalman", recording_of(trial=TRIAL, continuous=continuous), folds=4)
    assert edges_of(result) == [EDGES[k : k + 2] for k in range(4)]
    assert [(fold.fold, fold.trials) for fold in result.folds] == [(k, 5) for k in range(4)]
    assert [fold.bins for fold in result.folds] == np.diff(EDGES).tolist()
    scores = [fold.velocity_r2 for fold in result.folds]
    assert result.velocity_r2 == pytest.approx(np.mean(scores)) and result.velocity_r2 > 0.5
    assert result.velocity_r2_std == pytest.approx(np.std(scores, ddof=1))
    assert result.bins == len(COUNTS)


def test_a_sessions_folds_begin_where_its_trials_do():
    recording = api.simulate("center-out", channels=32, trials=30).recording
    result = api.cross_validate("kalman", recording, folds=3, bin_ms=20)
    assert [fold.trials for fold in result.folds] == [10, 10, 10]
    starts_s = [fold.spans_s[0][0] for fold in result.folds]
    np.testing.assert_allclose(starts_s, recording.trials["start_s"][::10], atol=0.011)


@pytest.mark.parametrize("trial", [None, np.arange(len(COUNTS)) // 1000])
def test_with_too_few_trials_the_time_that_has_movement_is_shared_out(trial):
    velocity = np.where(np.arange(len(COUNTS))[:, None] < 1600, VELOCITY, np.nan)
    recording = recording_of(velocity=velocity, trial=trial, continuous=True)
    result = api.cross_validate("ole", recording, folds=4)
    assert edges_of(result) == [[0, 400], [400, 800], [800, 1200], [1200, 2400]]
    assert {fold.trials for fold in result.folds} == {None}


def test_a_folds_score_is_that_of_least_squares_done_by_hand():
    result = api.cross_validate("ole", recording_of(), folds=4, smooth_ms=0, ridge=0)
    regressors = np.column_stack([COUNTS, np.ones(len(COUNTS))])
    rows = np.arange(len(COUNTS))
    for fold, (first, stop) in zip(result.folds, edges_of(result), strict=True):
        kept = (rows < first - GAP) | (rows >= stop + GAP)
        weights = np.linalg.lstsq(regressors[kept], VELOCITY[kept], rcond=None)[0]
        errors = (VELOCITY - regressors @ weights)[first:stop]
        expected = 1 - (errors**2).mean(axis=0) / VELOCITY[first:stop].var(axis=0)
        assert fold.velocity_r2_by_dim == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("decoder", "keywords"),
    [
        ("ndf", {"states": 4, "iterations": 5}),
        ("wiener", {"history_ms": 500, "lead_ms": 100}),
        ("kalman", {"purpose": "control"}),
        ("ole", {"values": True}),
    ],
)
def test_a_fold_is_what_fit_and_evaluate_give(decoder, keywords):
    last = api.cross_validate(decoder, recording_of(), folds=4, **keywords).folds[-1]
    model = api.fit(decoder, recording_of(slice(1800 - GAP)), **keywords)
    scored = api.evaluate(model, recording_of(slice(1800 - GAP, None)), split=GAP / (600 + GAP))
    assert (last.bins, last.velocity_r2) == (scored.bins, pytest.approx(scored.velocity_r2))


def test_no_fit_has_a_bin_near_its_fold_nor_joins_the_two_sides(monkeypatch):
    given = []

    def noting(name, days, **keywords):
        given.append(days := list(days))
        return train_decoder(name, days, **keywords)

    monkeypatch.setattr(fitting, "train_decoder", noting)
    numbered = np.column_stack([VELOCITY, np.arange(len(COUNTS)) / 1e4])
    recording = recording_of(velocity=numbered, trial=TRIAL, continuous=True)
    result = api.cross_validate("wiener", recording, folds=4, lead_ms=500)
    for (day,), (first, stop) in zip(given, edges_of(result), strict=True):
        rows = np.round(day.velocity()[:, 2] * 1e4)
        assert rows.tolist() == [*range(first - GAP), *range(stop + GAP, len(COUNTS))]
        assert (day.after_breaks()[1:] == (np.diff(rows) > 1)).all()


def test_bins_that_the_first_model_has_learned_are_not_scored(tmp_path):
    options = {"states": 3, "iterations": 2}
    api.fit("ndf", recording_of(), split=0.5, **options).save(half := tmp_path / "half.model")
    result = api.cross_validate("ndf", recording_of(), folds=4, init=half, **options)
    assert [fold.fold for fold in result.folds] == [2, 3]
    with pytest.raises(api.InputError, match="trained on all of that"):
        api.cross_validate("ndf", recording_of(slice(1200)), init=half, **options)


def test_auto_has_the_same_folds_and_scores():
    recording = recording_of(trial=TRIAL)
    (row,) = api.fit("auto", recording, among="kalman", folds=4).describe()["compared"]
    result = api.cross_validate("kalman", recording, folds=4)
    assert row["folds"] == [fold.velocity_r2 for fold in result.folds]


def test_each_fold_has_a_part_of_every_day_and_nothing_after_the_split():
    counts, velocity = reaching(1000, seed=0)
    days = [recording_of(trial=TRIAL), api.Recording.from_arrays(counts, BIN_S, velocity=velocity)]
    result = api.cross_validate("ole", days, folds=2, split=0.5)
    assert [fold.spans_s[1] for fold in result.folds] == [[0, 12.5], [12.5, 25]]
    assert result.bins == 1200 + 500


@pytest.mark.slow
def test_a_network_and_a_click_are_cross_validated():
    pytest.importorskip("jax")
    click = (np.arange(len(COUNTS)) % 60 > 52).astype(float)
    counts = COUNTS + np.random.default_rng(1).poisson(3 * click[:, None] * (np.arange(24) < 6))
    recording = api.Recording.from_arrays(counts, BIN_S, velocity=VELOCITY, click=click)
    result = api.cross_validate("gru", recording, folds=2, steps=60, click=True)
    assert [fold.clicks_found > 0.5 for fold in result.folds] == [True, True]
    assert result.velocity_r2 > 0


@pytest.mark.parametrize(
    ("decoder", "recording", "keywords", "cause"),
    [
        ("auto", recording_of(), {}, "name one decoder"),
        ("ndf", recording_of(), {"folds": 1}, "folds"),
        ("ndf", recording_of(), {"stats": 3}, "did you mean 'states'"),
        ("ndf", api.Recording.from_arrays(COUNTS, BIN_S), {}, "no position or velocity"),
        ("ole", recording_of(slice(30)), {}, "longer recording"),
        ("ole", recording_of(), {"split": 0}, "longer recording"),
        ("ole", api.Recording(SimulatedReaching(8, 10)), {"blocks": "a"}, "no block"),
    ],
)
def test_bad_input_is_refused(decoder, recording, keywords, cause):
    with pytest.raises(api.InputError, match=cause):
        api.cross_validate(decoder, recording, **keywords)
