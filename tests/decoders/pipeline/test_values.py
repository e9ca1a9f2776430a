"""Models of values that are no cursor, such as muscles' envelopes."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from spikeloop import api
from spikeloop.protocol.messages import PAUSED
from spikeloop.protocol.session.reader import Session
from support import next_commands, refusal_of, result_of

MUSCLES = 8


def muscles(bins=6000):
    """Counts, and envelopes that are never negative and differ a hundredfold in size."""
    random = np.random.default_rng(0)
    drive = gaussian_filter1d(random.normal(size=(bins, MUSCLES)), 8, axis=0)
    drive = np.maximum(drive / drive.std(axis=0), 0)
    rates = 2 + drive @ random.normal(0, 0.4, (MUSCLES, 64))
    return random.poisson(rates.clip(0.05)), drive * np.geomspace(0.1, 10, MUSCLES)


COUNTS, EMG = muscles()


def recording_of(slot="velocity", values=EMG):
    return api.Recording.from_arrays(COUNTS, 0.02, **{slot: values})


def r_squared(true, decoded):
    return np.mean(1 - ((true - decoded) ** 2).mean(axis=0) / true.var(axis=0))


@pytest.mark.parametrize("decoder", ["wiener", "ole", "pc-smooth", "kalman", "ndf"])
def test_values_score_as_a_velocity_does_under_either_name_and_make_no_position(decoder):
    options = {"split": 0.8} | ({"iterations": 5} if decoder == "ndf" else {})
    as_velocity = api.evaluate(api.fit(decoder, recording_of(), **options), recording_of())
    for slot in ("velocity", "position"):
        model = api.fit(decoder, recording_of(slot), values=True, **options)
        decoded = model.decode(COUNTS)
        assert model.values and not decoded.position.any()
        score = api.evaluate(model, recording_of(slot), split=0.8)
        assert score.velocity_r2 == pytest.approx(r_squared(EMG[4800:], decoded.velocity[4800:]))
        assert score.velocity_r2 == pytest.approx(as_velocity.velocity_r2, abs=0.01)
        assert score.velocity_r2 > 0.5 and score.position_r2 is None
        assert model.describe()["held_out"]["velocity_r2"] > 0.5
        assert model.for_steering().id == model.id


def test_no_limit_cuts_a_value_beyond_those_of_training():
    weights = np.random.default_rng(0).normal(size=(4, 64))
    given = {"bin_ms": 20, "guard": False, "peak_speed": 1}
    decoded = api.linear_model(weights, 100, values=True, **given).decode(COUNTS)
    np.testing.assert_allclose(decoded.velocity, COUNTS @ weights.T + 100, atol=1e-3)
    assert not decoded.position.any()
    assert api.linear_model(weights, 100, **given).decode(COUNTS).velocity.max() <= 2


def test_one_muscle_is_not_taken_for_a_pedal():
    recording = recording_of(values=EMG[:, 0])
    one = api.evaluate(api.fit("wiener", recording, values=True, split=0.8), recording)
    many = api.evaluate(api.fit("wiener", recording_of(), values=True, split=0.8), recording_of())
    assert one.scores.keys() <= many.scores.keys()


def test_auto_tries_only_the_decoders_that_can():
    model = api.fit("auto", recording_of("position"), values=True, among="gated,ole")
    assert (model.decoder, model.values) == ("ole", True)
    assert "only a movement" in model.describe()["compared"][-1]["left_out"]


def test_what_is_for_a_cursor_is_refused():
    recording = recording_of(values=EMG[:, :2])
    for decoder in ("gated", "fit-kf", "cycling"):
        with pytest.raises(api.InputError, match="such as wiener"):
            api.fit(decoder, recording, values=True)
    for keywords in ({"purpose": "control"}, {"click": True}, {"relabel": "hand"}):
        with pytest.raises(api.InputError, match="are for a cursor"):
            api.fit("wiener", recording, values=True, **keywords)
    with pytest.raises(api.InputError, match="no values to decode"):
        api.fit("ndf", api.Recording.from_arrays(COUNTS, 0.02), values=True)
    model = api.fit("wiener", recording, values=True, split=0.8)
    with pytest.raises(api.InputError, match="moves no cursor"):
        api.tune(model)
    with pytest.raises(api.InputError, match="moves no cursor"):
        api.simulate("grid", model)
    with pytest.raises(api.InputError, match="cannot adapt"):
        api.evaluate(model, recording, adapt="normalize")


def test_the_daemon_sends_what_was_decoded_whatever_is_set_for_a_cursor(daemon, tmp_path):
    np.savez(tmp_path / "emg.npz", counts=COUNTS, bin_s=0.02, velocity=EMG)
    result_of("fit", "wiener", tmp_path / "emg.npz", "--values", "-o", tmp_path / "emg.model")
    rig = daemon(
        'model = "emg.model"\nautostart = true\n'
        '[adapt]\nmethod = "auto"\n'
        "[output]\ngain = 3.0\nmax_speed = 0.01\nassist = 0.5\nhigh = [0.0, 0.0]\n"
        '[channels]\nbaseline_s = 1.0\n[[source]]\ndriver = "replay"\npath = "emg.npz"\n'
    )
    with rig.client(every=True) as client:
        assert len(next_commands(client, 300)[-1].vel) == MUSCLES
        status = client.status()
        assert (status["model"]["values"], status["adapt"]["state"]) == (True, "unsuited")
        assert "no cursor" in refusal_of("task", "grid", "--endpoint", rig.ready["control"])
        next_commands(client, 5, client.pause())
    rig.stop()
    sent = np.concatenate([block.commands for block in Session(rig.session).blocks()])
    assert not sent["pos"].any()
    assert not sent["vel"][sent["flags"] & PAUSED != 0].any()
    offline = api.load_model(tmp_path / "emg.model").decode(api.read(rig.session)).velocity
    running = np.flatnonzero(np.convolve(sent["flags"] == 0, np.ones(15))[: len(sent)] == 15)
    assert len(running) > 50
    rows = sent["end_ns"][running] // 20_000_000 - 1
    np.testing.assert_allclose(sent["vel"][running, :MUSCLES], offline[rows], atol=1e-9)
    assert result_of("replay", rig.session, "--verify")["verified"]
