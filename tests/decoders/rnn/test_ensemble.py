"""Choosing how a `gru` is trained, and averaging its members."""

from types import SimpleNamespace

import numpy as np
import pytest

from spikeloop.decoders.base import arrays_under
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.offline import UNGUARDED, decode
from spikeloop.decoders.rnn.deep_gru import members_of
from spikeloop.decoders.rnn.ensemble import fit_ensemble, held_out_part
from spikeloop.decoders.rnn.options import GruOptions
from spikeloop.decoders.training import train_decoder
from spikeloop.decoders.validation_trace import HELD_OUT, validation_trace
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.simulation.recordings import SimulatedReaching
from support import fit_offline

SMALL = {"hidden": 8, "embedding": 5, "steps": 20, "batch": 4, "members": 4}


def runs_for(error_of, seconds=400, **options):
    """Each run that the search asks for, as (steps, mixup, whole), and what it says it chose."""
    runs = []

    def run(options, whole=False):
        runs.append((options.steps, options.mixup, whole))
        return {"held_out_error.member": np.array([error_of(options)]), "member.bias": np.ones(1)}

    corpus = SimpleNamespace(days=[SimpleNamespace(rows=seconds)], bin_ns=10**9)
    arrays = fit_ensemble(SimpleNamespace(corpus=corpus, run=run), GruOptions(**options), None)
    return runs, (arrays["chosen.steps"][0], arrays["chosen.mixup"][0], len(members_of(arrays)))


def test_data_that_is_learned_slowly_gets_longer_and_data_that_overfits_less():
    runs, chosen = runs_for(lambda options: options.mixup + 100 / options.steps)
    assert runs == [(600, 0, False), (600, 0.2, False), (1200, 0, False), *[(1200, 0, True)] * 4]
    assert chosen == (1200, 0, 5)
    assert runs_for(lambda options: options.steps * (1 - options.mixup), 30)[1] == (200, 0.2, 5)


def test_settings_that_come_close_take_turns_and_the_cheaper_leads():
    runs, chosen = runs_for(lambda options: 1 + options.mixup / 20 - options.steps / 1e5)
    assert (runs[3:], chosen) == ([(600, 0, True), (600, 0.2, True)], (600, 0, 5))


def test_what_the_user_gives_is_not_searched():
    assert runs_for(lambda _: 1, steps=70) == ([(70, 0, False)], (70, 0, 1))
    runs, _ = runs_for(lambda _: 1, steps=70, members=3, mixup=0.5)
    assert {run[:2] for run in runs} == {(70, 0.5)}


@pytest.fixture(scope="module")
def data():
    return bin_recording(SimulatedReaching(16, 60), 50_000_000)


@pytest.fixture(scope="module")
def model(data):
    return train_decoder("gru", data, GruOptions(**SMALL))


@pytest.mark.slow
def test_the_output_is_the_mean_of_different_members(model, data):
    def alone(index):
        shared = {name: array for name, array in model.arrays.items() if "member" not in name}
        own = {f"member0.{k}": v for k, v in arrays_under(model.arrays, f"member{index}").items()}
        return decode(Model(model.meta, shared | own), data, channels=UNGUARDED).velocity

    outputs = np.array([alone(index) for index in range(4)])
    assert np.abs(np.diff(outputs, axis=0)).max(axis=(1, 2)).min() > 1e-3
    together = decode(model, data, channels=UNGUARDED).velocity
    np.testing.assert_allclose(together, outputs.mean(axis=0), atol=1e-5)
    assert (model.meta.options["members"], model.meta.options["steps"]) == (4, 20)


@pytest.mark.slow
def test_the_errors_for_tuning_come_from_members_that_never_saw_them(data):
    model = fit_offline("gru", [SimulatedReaching(16, 60)], SMALL, bin_ms=50)
    unseen = Model(model.meta, held_out_part(model.arrays))
    assert 1 <= len(members_of(unseen.arrays)) <= 2
    end = data.take(slice(-120, None))
    np.testing.assert_array_equal(model.arrays[HELD_OUT], validation_trace(unseen, end))


@pytest.mark.slow
def test_a_fit_that_is_interrupted_in_a_later_member_resumes_to_the_same_model(
    model, data, tmp_path
):
    def interrupt(stage, done, total):
        if (stage, done) == ("training network 3", 11):
            raise KeyboardInterrupt

    options, checkpoint, seen = GruOptions(**SMALL), tmp_path / "checkpoint", []
    with pytest.raises(KeyboardInterrupt):
        train_decoder("gru", data, options, progress=interrupt, checkpoint=checkpoint)
    resumed = train_decoder(
        "gru", data, options, progress=lambda *now: seen.append(now), checkpoint=checkpoint
    )
    assert seen[0] == ("training network 3", 11, 20)
    assert resumed.file == model.file


@pytest.mark.slow
def test_a_warm_start_goes_on_with_every_member_or_with_a_plain_network(model, data, tmp_path):
    model.save(tmp_path / "deep.model")
    later = train_decoder("gru", data, GruOptions(init=tmp_path / "deep.model", steps=2, batch=4))
    assert [each["embedding"].shape for each in members_of(later.arrays)] == [(5, 16)] * 4
    plain = GruOptions(**GruOptions.to_control({"hidden": 8, "steps": 2}))
    train_decoder("gru", data, plain).save(tmp_path / "plain.model")
    later = train_decoder("gru", data, GruOptions(init=tmp_path / "plain.model", steps=2))
    assert later.arrays["kinematics.recurrent"].shape == (24, 8)
