"""The real FALCON evaluator, on simulated files in the benchmark's three layouts."""

from datetime import UTC, datetime

import numpy as np
import pynwb
import pytest
from pynwb.behavior import BehavioralTimeSeries
from scipy.ndimage import gaussian_filter1d

from spikeloop import api
from support import refusal_of, result_of

REASON = "needs falcon-challenge, which `make test-pytorch` installs"
evaluator = pytest.importorskip("falcon_challenge.evaluator", reason=REASON)
config = pytest.importorskip("falcon_challenge.config", reason=REASON)
load_nwb = pytest.importorskip("falcon_challenge.dataloaders", reason=REASON).load_nwb

SIZES = {"h1": (176, 7), "m1": (64, 16), "m2": (96, 2)}
MUSCLES = "FDPu,APL,BCPs,DLTa,DLTp,ECRB,ECU,EDC,FCR,FCU,FDI,FDPr,Hypoth,PECmaj,TCPlat,Thenar"
H1_DAYS = {name: day for day, name in config.H1_NEW_TO_OLD.items()}


def name_of(task, key, part):
    if task == "h1":
        return f"sub-HumanPitt-{part}_ses-{H1_DAYS[key]}.nwb"
    if task == "m1":
        return f"sub-MonkeyL-{part}_ses-{key}_behavior+ecephys.nwb"
    run, day = key.split("_")
    return f"sub-MonkeyN-{part}_ses-{day[:4]}-{day[4:6]}-{day[6:]}-{run}_behavior+ecephys.nwb"


def write(path, task, bins, seed, drifted=False):
    """Outside `eval_mask` the outputs are wild, so a fit or a score that uses them shows."""
    (channels, dims), rng = SIZES[task], np.random.default_rng(seed)
    outputs = 5 * gaussian_filter1d(rng.normal(size=(bins, dims)), 8, axis=0)
    tuning = np.random.default_rng(0).normal(size=(dims + 1, channels))
    rates = np.exp(outputs @ tuning[1:] * 0.5 / dims**0.5 + 0.5 * drifted * tuning[0])
    counts, mask = rng.poisson(0.8 * rates), np.arange(bins) % 100 < 85
    outputs[~mask] = 50
    ends = 0.02 * np.arange(bins) + (0 if task == "h1" else 0.02)
    ends[bins // 2 :] += 0 if task == "h1" else 1  # a gap
    timing = {"rate": 0.02} if task == "h1" else {"timestamps": ends - 0.02 * (task == "m2")}

    def series(name, data):
        return pynwb.TimeSeries(name=name, data=data, unit="arbitrary", **timing)

    file = pynwb.NWBFile("simulated", path.stem, datetime(2020, 1, 1, tzinfo=UTC))
    for column in counts.T:
        times = np.sort(ends.repeat(column) - rng.uniform(0.001, 0.019, column.sum()))
        file.add_unit(spike_times=times[times > 0])
    file.add_acquisition(series("eval_mask", mask))
    if task == "h1":
        file.add_acquisition(series("OpenLoopKinematicsVelocity", outputs))
        file.add_acquisition(series("OpenLoopKinematics", 0.02 * outputs.cumsum(axis=0)))
        file.add_acquisition(series("TrialNum", np.arange(bins) // 100))
    else:
        name, parts = ("preprocessed_emg", MUSCLES) if task == "m1" else ("finger_vel", "index,mrs")
        columns = list(map(series, parts.split(","), outputs.T))
        file.add_acquisition(BehavioralTimeSeries(name=name, time_series=columns))
        for start in ends[:-100:100]:
            file.add_trial(start_time=start, stop_time=start + 1.5)
    path.parent.mkdir(parents=True, exist_ok=True)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


def keys_of(task, part="held_in"):
    return evaluator.DATASET_HELDINOUT_MAP[task][part]


@pytest.fixture(scope="module")
def m2_model(tmp_path_factory):
    path = write(tmp_path_factory.mktemp("m2") / "calib.nwb", "m2", 4000, 1)
    return path, api.fit("wiener", path, bin_ms=20)


@pytest.mark.parametrize("task", SIZES)
def test_a_model_fitted_on_the_files_scores_under_the_evaluator(task, tmp_path, monkeypatch):
    calibration, model = write(tmp_path / "calib.nwb", task, 4000, 1), tmp_path / "a.model"
    counts, outputs, _, mask = load_nwb(calibration, config.FalconTask[task])
    ours = api.bin(calibration, bin_ms=20)
    known = np.isfinite(ours.velocity).all(axis=1)
    rows = np.flatnonzero(mask)[task == "h1" :]  # its first bin ends at time zero
    np.testing.assert_allclose(
        ours.velocity[known][:-1], outputs[rows][: known.sum() - 1], atol=1e-6
    )
    np.testing.assert_array_equal(ours.counts[known], counts[rows])

    api.fit("wiener", calibration, bin_ms=20).save(model)
    folder = tmp_path / task / "minival"
    files = [
        write(folder / name_of(task, key, "held-in-minival"), task, 300 + 20 * seed, seed + 2)
        for seed, key in enumerate(keys_of(task))
    ]
    monkeypatch.setenv("EVAL_DATA_PATH", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    decoder = api.falcon_decoder(api.load_model(model), task, batch_size=3)
    judge = evaluator.FalconEvaluator(split=task, dataloader_workers=0)
    theirs = judge.evaluate(decoder, phase="minival")["submission_result"][f"minival_split_{task}"]
    assert theirs["Held In R2 Mean"] > 0.5
    if task == "m2":  # which joins two runs a day
        printed = result_of("falcon", model, *files, "--task", task)
        assert printed["r2_mean"] == pytest.approx(theirs["Held In R2 Mean"])
        assert printed["r2_std"] == pytest.approx(theirs["Held In R2 Std."])
        assert "check --task" in refusal_of("falcon", model, calibration, "--task", task)


def predictions(decoder, path):
    counts, outputs, _, mask = load_nwb(path, config.FalconTask.m2)
    decoder.reset([path])
    decoded = np.vstack([decoder.predict(row[None]) for row in counts])
    return decoded, 1 - ((decoded - outputs)[mask] ** 2).sum() / (outputs[mask] ** 2).sum()


def test_its_predictions_are_the_daemons(m2_model):
    path, model = m2_model
    decoded, _ = predictions(api.falcon_decoder(model, "m2"), path)
    counts = load_nwb(path, config.FalconTask.m2)[0]
    np.testing.assert_array_equal(decoded, model.decode(counts).velocity)


def test_adaptation_recovers_a_later_day_and_sooner_with_its_calibration(m2_model, tmp_path):
    (key, other), model = keys_of("m2", "held_out")[1:3], m2_model[1]
    later, heard, unrelated = (
        write(tmp_path / name_of("m2", day, part), "m2", 2000, seed, drifted=True)
        for seed, (day, part) in enumerate([(key, "eval"), (key, "calib"), (other, "calib")])
    )
    fixed, adapted, prepared, unprepared = (
        predictions(api.falcon_decoder(model, "m2", **options), later)[1]
        for options in (
            {},
            {"adapt": "auto"},
            {"adapt": "auto", "calibration": [heard]},
            {"adapt": "auto", "calibration": [unrelated]},
        )
    )
    assert fixed < adapted == unprepared < prepared
    assert prepared > 0.7


@pytest.mark.parametrize("bin_ms", [5, 15, 50])
def test_a_model_of_other_bins_is_resampled(m2_model, bin_ms):
    path = m2_model[0]
    decoder = api.falcon_decoder(api.fit("kalman", path, bin_ms=bin_ms), "m2")
    assert predictions(decoder, path)[1] > 0.7


def test_a_model_of_another_task_is_refused(m2_model):
    with pytest.raises(api.InputError, match=r"h1 decodes 7 outputs .* 176 channels"):
        api.falcon_decoder(m2_model[1], "h1")
