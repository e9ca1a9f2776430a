"""simulate, compare, analyze and report, as a user runs them."""

import base64
import re

import numpy as np
import pytest

from spikeloop.decoders.pipeline.model import Model
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.importers import write_session
from spikeloop.lab.reports import write_report
from support import fit_offline, refusal_of, result_of, simulated_model

ODD_NAME = "<img src=x>$\\frac$ 猿.model"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    directory = tmp_path_factory.mktemp("closed-loop")
    reaches = Simulation(Setup("center-out", 40))
    write_session(reaches, directory / "hand.mcap")
    fit_offline("ndf", [reaches], {"iterations": 10}).save(directory / "ndf.model")
    kalman = simulated_model()
    kalman.save(directory / ODD_NAME)
    Model(kalman.meta.model_copy(update={"units": "m"}), kalman.arrays).save(directory / "m.model")
    (directory / "other.json").write_text('{"task": "grid"}')
    return directory


@pytest.mark.slow
def test_a_closed_loop_session_can_be_refitted_and_reported(files, tmp_path):
    session, page = tmp_path / "loop.mcap", tmp_path / "loop.html"
    run = ("simulate", "--task", "grid", "--trials", 30, "--model", files / "ndf.model")
    result = result_of(*run, "-o", session)
    assert (result["trials"], result["simulated"]) == (30, True)
    refit = result_of("fit", "ole", session, "--relabel", "cursor", "-o", tmp_path / "refit")
    assert refit["options"]["relabel"] == "cursor"
    plots = write_report([session], page)
    assert {"Trajectories", "Decoded against true velocity", "Acquire times"} <= set(plots)
    assert f"{result['bits_per_s']:.3g} achieved bits/s" in page.read_text()


@pytest.mark.slow
def test_a_comparison_is_reported_with_names_kept_as_text(files, tmp_path):
    saved, page = tmp_path / "two.json", tmp_path / "two.html"
    models = files / "ndf.model", files / ODD_NAME
    result = result_of("compare", *models, "--blocks", 3, "--trials", 10, "-o", saved)
    first, second = (np.array(model["blocks"]) for model in result["models"])
    assert result["pairs"][0]["difference"]["mean"] == pytest.approx(np.mean(first - second))
    assert result_of("report", saved, models[1], "-o", page)["plots"][0] == "Performance"
    text = page.read_text()
    assert "&lt;img src=x&gt;" in text
    assert not re.search(r"<img src=x|<script|https?://", text)
    images = re.findall(r'src="data:image/png;base64,([^"]+)"', text)
    assert len(images) == text.count("<img") == 4
    assert all(base64.b64decode(image).startswith(b"\x89PNG") for image in images)


@pytest.mark.slow
def test_an_ndf_is_analysed_on_a_recording(files, tmp_path):
    inputs = [files / "ndf.model", files / "hand.mcap"]
    assert 0 < result_of("analyze", *inputs, "--split", 0.5)["dynamics_share"] < 1
    plots = write_report(inputs, tmp_path / "ndf.html", 0.5)
    assert {"Eigenvalues", "Forward prediction", "Hold against reach"} <= set(plots)


def test_a_recording_with_no_behaviour_still_has_a_report(tmp_path):
    np.savez(tmp_path / "bare.npz", counts=np.eye(200, 4, dtype=int), bin_s=0.02)
    assert write_report([tmp_path / "bare.npz"], tmp_path / "bare.html") == ["Channel rates"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("simulate --task grid --model ndf.model --channels 192", "fitted on 96 channels"),
        ("simulate --task grid --model m.model", "2 dimensions of m"),
        ("simulate --task grid --assist 0.5", "needs a decoder"),
        ("simulate --task grid --assist nan", "--assist"),
        ("simulate --task grid -o hand.mcap", "already exists"),
        ("compare ndf.model ndf.model", "different models"),
        ("analyze m.model hand.mcap", "no neural dynamics"),
        ("report other.json -o page.html", "not a comparison"),
        ("report hand.mcap -o hand.mcap --force", "the file being read"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(files, arguments, cause):
    before = {path: path.read_bytes() for path in files.iterdir()}
    assert cause in refusal_of(*arguments.split(), cwd=files)
    assert {path: path.read_bytes() for path in files.iterdir()} == before
