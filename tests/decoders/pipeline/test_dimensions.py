"""More than three dimensions, of unlike units, from a file to a report."""

import numpy as np
import pytest
from scipy.io import savemat

from spikeloop import api
from spikeloop.decoders.pipeline.offline import OfflineDecoder
from spikeloop.decoders.pipeline.output import OutputSettings
from spikeloop.lab.reports import write_report
from support.clicking import NAMES, SCALES, arm_arrays

OPTIONS = {
    "ndf": {"states": 14, "iterations": 8},
    "gru": {"hidden": 24, "steps": 400, "batch": 8},
    "mrnn": {"hidden": 24, "steps": 150, "batch": 8},
    "pc-smooth": {"components": 10},
}


def recording(scales=SCALES, names=NAMES):
    return api.Recording.from_arrays(**arm_arrays(scales=scales), dim_names=names)


@pytest.mark.parametrize("decoder", ["kalman", "ole", "wiener", *OPTIONS])
def test_each_dimension_is_decoded_whatever_its_unit(decoder):
    model = api.fit(decoder, recording(), split=0.8, **OPTIONS.get(decoder, {}))
    scores = api.evaluate(model, recording(), split=0.8)
    assert scores.dim_names == model.dim_names == NAMES
    assert min(scores.velocity_r2_by_dim) > 0.5


def test_sixteen_dimensions_decode_and_seventeen_are_refused():
    wide = recording(np.ones(16), None)
    scores = api.evaluate(api.fit("kalman", wide, split=0.8), wide, split=0.8)
    assert len(scores.velocity_r2_by_dim) == 16
    assert min(scores.velocity_r2_by_dim) > 0.3
    with pytest.raises(api.InputError, match="16"):
        recording(np.ones(17), None)


def test_an_artefact_is_limited_in_each_dimensions_own_unit():
    arrays, model = arm_arrays(), api.fit("ole", recording())
    wild = np.where(np.arange(64) % 2, 60_000, 0) * np.ones((20, 1))
    fastest = np.abs(model.decode(wild, guard=False).velocity).max(axis=0)
    assert (fastest <= 2.001 * np.abs(arrays["velocity"]).max(axis=0)).all()


def test_each_dimension_has_its_own_bounds_and_limit():
    settings = OutputSettings(low=list(-SCALES / 20), high=list(SCALES / 20), max_speeds=[1e3, 0])
    model = api.fit("kalman", recording())._model
    position, velocity, *_ = OfflineDecoder.of(model, settings).steps(arm_arrays()["counts"])
    assert not velocity[:, 1].any()
    np.testing.assert_allclose(np.delete(position.max(axis=0), 1), np.delete(SCALES / 20, 1))


def test_the_names_go_from_a_file_to_a_session_a_model_a_report_and_back(tmp_path):
    np.savez(tmp_path / "arm.npz", **arm_arrays(), dim_names=NAMES)
    savemat(tmp_path / "arm.mat", arm_arrays() | {"dim_names": np.array(NAMES, object)})
    assert api.read(tmp_path / "arm.mat").dim_names == NAMES
    api.read(tmp_path / "arm.npz").save(tmp_path / "arm.mcap")
    api.fit("wiener", tmp_path / "arm.mcap", click=True).save(tmp_path / "arm.model")
    assert api.load_model(tmp_path / "arm.model").dim_names == NAMES
    write_report([tmp_path / "arm.model", tmp_path / "arm.mcap"], tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "&lt;grip&gt;" in page
    assert "<grip>" not in page


@pytest.mark.parametrize("names", ["x,y", "a,b,c,d,e,e", "a,b,c,d,e,", "a,b,c,d,e,\x1b"])
def test_names_that_do_not_fit_are_refused(names):
    with pytest.raises(api.InputError, match="--dim-names"):
        recording(names=names)


def test_a_decoder_says_when_it_has_too_few_dimensions():
    with pytest.raises(api.InputError, match="at most 3 dimensions, not 6"):
        api.fit("cycling", recording())


@pytest.mark.parametrize("decoder", ["fit-kf", "refit-kf"])
def test_the_simulated_arm_reaches_and_grips(decoder):
    by_hand = api.simulate("arm", channels=192, cortex="ideal", trials=60)
    model = api.fit(decoder, by_hand.recording, purpose="control")
    assert model.dim_names == ["x", "y", "z", "grip"]
    assert api.simulate("arm", model, trials=10, seed=1).success_rate >= 0.8


def test_the_best_electrodes_are_found_in_many_dimensions():
    arm = recording(np.ones(8), None)
    model = api.fit("ole", arm, split=0.8)
    whole, less = (api.evaluate(model, arm, split=0.8, drop_top=n).velocity_r2 for n in (0, 8))
    assert less < whole - 0.05
