"""The evaluations, their workers and their plots."""

import functools
import json
import multiprocessing
import os
import time

import numpy as np
import pytest
from distributed import LocalCluster

from spikeloop import api
from spikeloop.core.errors import InputError
from spikeloop.lab.analysis.evaluation import evaluate
from spikeloop.lab.experiments import sweeps
from spikeloop.lab.experiments.sweeps import SimulatedDay, parse_days, principal_angles
from spikeloop.lab.experiments.workers import Workers
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.importers import write_session
from spikeloop.lab.options import EvaluateOptions, Scoring
from spikeloop.lab.reports import write_report
from support import fit_offline, refusal_of, result_of


class CachedDay(SimulatedDay):
    blocks = functools.cache(lambda day: list(SimulatedDay.blocks(day)))


DAYS = [CachedDay(day, 32, 40, cortex="ideal") for day in (0, 1, 2, 300, 301)]
TRAINING, TESTS = DAYS[:3], DAYS[3:]


class InProcess:
    def map(self, function, tasks):
        return [function(task) for task in tasks]


def design(training=TRAINING, tests=TESTS, **scoring):
    options = sweeps.choose_options(["kalman"], [])
    return sweeps.SweepDesign(training, tests, options, "fit-kf", Scoring(**scoring))


def r2(decoder, training, test, split=1.0, drop=0):
    model = fit_offline(decoder, training, split=split)
    return pytest.approx(evaluate(model, [test], EvaluateOptions(0.8, drop))["velocity_r2"])


def plots_of(result, directory):
    (directory / "sweep.json").write_text(result.model_dump_json())
    return write_report([directory / "sweep.json"], directory / "sweep.html")


def test_electrode_loss_agrees_with_evaluate(tmp_path):
    result = sweeps.electrode_loss(design(), [5, 0], InProcess())
    assert result.levels == [0, 5] and result.simulated
    assert result.scores["kalman"][1] == [r2("kalman", TRAINING, TESTS[1], drop=n) for n in (0, 5)]
    intact, dropped = result.scores["fit-kf same day"][0]
    assert intact > dropped == r2("fit-kf", TESTS[:1], TESTS[0], 0.8, 5)
    assert plots_of(result, tmp_path) == ["Electrode loss"]


def test_a_sweep_agrees_with_evaluate_on_separate_trials():
    bins = bin_recording(DAYS[0], 20_000_000)
    order = np.random.default_rng(0).permutation(len(bins) // 30)
    rows = (30 * order[:, None] + np.arange(30)).ravel()
    arrays = {"velocity": bins.velocity()[rows], "trial": np.arange(len(rows)) // 30}
    trials = api.Recording.from_arrays(bins.counts[rows], 0.02, **arrays)
    study = sweeps.SweepDesign((), [trials._source], {}, "wiener", Scoring())
    ((swept,),) = sweeps.electrode_loss(study, [0], InProcess()).scores["wiener same day"]
    assert swept == api.evaluate(api.fit("wiener", trials, split=0.8), trials).velocity_r2


def test_stale_training_fits_each_baseline_on_its_own_days(tmp_path):
    result = sweeps.stale_training(design(), InProcess())
    assert {name: rows[1][0] for name, rows in result.scores.items()} == {
        "kalman": r2("kalman", TRAINING, TESTS[1]),
        "fit-kf same day": r2("fit-kf", TESTS[1:], TESTS[1], 0.8),
        "fit-kf old": r2("fit-kf", TRAINING[-1:], TESTS[1]),
        "fit-kf pooled": r2("fit-kf", TRAINING, TESTS[1]),
    }
    assert plots_of(result, tmp_path) == ["Stale training data"]


def test_days_of_training_are_added_going_back(tmp_path):
    result = sweeps.days_of_training(design(tests=TESTS[:1]), InProcess())
    assert result.levels == [1, 2, 3]
    assert result.scores["kalman"] == [[r2("kalman", TRAINING[-n:], TESTS[0]) for n in (1, 2, 3)]]
    assert plots_of(result, tmp_path) == ["Days of training"]


def test_in_closed_loop_a_decoder_with_no_electrodes_left_gets_nowhere():
    closed = design((), [SimulatedDay(0, 48, 60, cortex="ideal")], closed_loop=True, trials=12)
    result = sweeps.electrode_loss(closed, [0, 48], InProcess())
    intact, blind = result.means()["fit-kf same day"]
    assert result.measure == "targets_per_minute" and intact > 5 > blind


def test_principal_angles_agree_with_a_direct_calculation(tmp_path):
    result = principal_angles(DAYS, 4, None, InProcess())
    counts = [bin_recording(day, 20_000_000).valid_only().counts for day in DAYS]
    overall = np.mean([each.mean(axis=0) for each in counts], axis=0)
    bases = [np.linalg.svd(each - overall, full_matrices=False)[2][:4] for each in counts]
    cosines = np.array([[np.linalg.norm(a @ b.T, 2) for a in bases] for b in bases])
    np.testing.assert_allclose(
        result.angles_deg, np.degrees(np.arccos(cosines.clip(max=1))), atol=1e-4
    )
    assert plots_of(result, tmp_path) == ["Principal angles"]


@pytest.mark.slow
def test_local_processes_and_a_dask_cluster_give_the_same_scores(tmp_path):
    paths = [tmp_path / f"<b>{day.name}.mcap" for day in DAYS[:2]]
    for day, path in zip(DAYS, paths, strict=False):
        write_session(day, path)
    command = ["sweep", "stale", *paths, "--decoder", "gru", "--set=steps=60", "--set=hidden=8"]
    local = result_of(*command, "--workers", 2, "-o", tmp_path / "stale.json")
    with LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        remote = result_of(*command, "--scheduler", cluster.scheduler_address)
        assert cluster.workers[0].state.executed_count == len(local["scores"]) == 4
    for name, scores in local["scores"].items():
        np.testing.assert_allclose(remote["scores"][name], scores, atol=1e-3)
    assert local["scores"]["gru"][0][0] > 0.1
    write_report([tmp_path / "stale.json"], tmp_path / "page.html")
    assert "&lt;b&gt;day 1" in (tmp_path / "page.html").read_text()


def test_a_failed_job_or_a_dead_worker_ends_the_rest():
    with pytest.raises(ValueError, match="non-negative"):
        Workers(2).map(time.sleep, [3600, -1])
    with pytest.raises(InputError, match="a worker died"):
        Workers(1).map(os._exit, [1, 1])
    assert not multiprocessing.active_children()


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: parse_days("5-1"), "cannot use '5-1'"),
        (lambda: parse_days("1,0-9/0"), "cannot use '0-9/0'"),
        (lambda: parse_days("9999"), "0 to 3650"),
        (lambda: sweeps.choose_options(["gru"], ["step=1"]), "did you mean 'steps'"),
        (lambda: sweeps.choose_options(["gru"], ["steps"]), "has no value"),
        (lambda: sweeps.choose_options(["gru"], ["steps=0"]), "--set steps"),
        (lambda: design(split=1), "--split is 1"),
        (lambda: design([SimulatedDay(0, 8, 1)]), "differ in channels"),
        (lambda: sweeps.stale_training(design(()), InProcess()), "no earlier day"),
        (lambda: sweeps.electrode_loss(design(), [33], InProcess()), "32 channels"),
        (lambda: principal_angles(DAYS, 17, None, InProcess()), "always meet"),
        (lambda: principal_angles(DAYS[:1], 2, None, InProcess()), "two or more"),
    ],
)
def test_a_senseless_sweep_is_refused_with_its_cause(attempt, cause):
    with pytest.raises(InputError, match=cause):
        attempt()


def test_days_are_listed_by_ranges_with_steps():
    assert parse_days("90, 0-7/3,3") == [0, 3, 6, 90]


def test_an_error_in_a_worker_reaches_the_user_as_one_line():
    command = ["sweep", "stale", "--simulate", "0,1", "--trials", 1, "--decoder", "kalman"]
    assert "longer recording" in refusal_of(*command, "--workers", 1)


def test_a_damaged_or_newer_result_is_refused(tmp_path):
    sound = {"study": "angles", "simulated": True, "components": 1, "days": ["a", "b"]}
    for change in ({"angles_deg": [[0]]}, {"angles_deg": [[0, 1], [1, 0]], "version": 2}):
        (tmp_path / "a.json").write_text(json.dumps(sound | change))
        with pytest.raises(InputError, match="not a sweep that this release reads"):
            write_report([tmp_path / "a.json"], tmp_path / "a.html")
