"""Leads, fits for control, and the tuning of a cursor."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from spikeloop import api
from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.decoders.base import Options
from spikeloop.decoders.data import Binned, low_pass
from spikeloop.decoders.linear.kalman import KalmanOptions
from spikeloop.decoders.pipeline.model import read_model
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.decoders.registry import DECODERS, find_decoder
from spikeloop.decoders.training import train_decoder
from spikeloop.lab.analysis.tuning import fit_response, tune
from spikeloop.lab.formats.binning import bin_recording, bin_sample
from spikeloop.lab.importers import write_session
from spikeloop.lab.options import TuneOptions
from spikeloop.simulation.recordings import SimulatedReaching
from support import refusal_of, result_of, simulated_model

REACHES = SimulatedReaching(48, 60)


def record(gain, noise, lag_s=0.1, dead=2):
    """Of a decoder that is a known plant."""
    rng, kept = np.random.default_rng(0), np.exp(-0.02 / lag_s)
    intended = np.repeat(rng.normal(0, 15, (200, 2)), 20, axis=0)
    decoded = gain * lfilter([0] * dead + [1 - kept], [1, -kept], intended, axis=0)
    return np.column_stack([intended, rng.normal(decoded, noise), np.tile([12, 1], (4000, 1))])


def test_a_lead_never_reaches_across_a_break():
    data = Binned.of(np.zeros((6, 1)), 20 * MS, velocity=np.arange(6.0)[:, None])
    led = replace(data, segment=np.array([0, 0, 0, 1, 1, 1])).leading(40)
    np.testing.assert_array_equal(led.velocity()[:, 0], [2, np.nan, np.nan, 5, np.nan, np.nan])


@pytest.mark.parametrize("decoder", ["ole", "pc-smooth", "wiener", "fit-kf", "ndf"])
def test_a_lead_brings_the_output_forward(decoder):
    data = bin_recording(REACHES, 20 * MS)

    def lag(lead_ms):
        quick = {"iterations": 5} if decoder == "ndf" else {}
        model = api.fit(decoder, api.Recording(REACHES), quick, bin_ms=20, lead_ms=lead_ms)
        decoded = decode(model._model.offline, data).velocity
        return max(range(-9, 9), key=lambda n: np.nansum(np.roll(data.velocity(), n, 0) * decoded))

    assert lag(120) < lag(0)


def test_a_plugin_that_changes_the_default_lead_gets_that_lead():
    class Own(KalmanOptions):
        lead_ms: float = 100

    data = bin_recording(REACHES, 20 * MS)
    own = train_decoder("kalman", data, Own())
    given = train_decoder("kalman", data, KalmanOptions(lead_ms=100))
    np.testing.assert_array_equal(own.arrays["gain"], given.arrays["gain"])


@pytest.mark.parametrize("decoder", DECODERS)
def test_every_decoder_has_settings_for_control_that_give_way_to_the_users(decoder):
    kind = find_decoder(decoder).options
    settings = kind.for_purpose("control", {"lead_ms": 33}).model_dump()
    assert settings == settings | dict(kind.for_control) | {"lead_ms": 33}


def test_a_cursor_turned_to_its_target_needs_no_lead():
    assert Options.for_purpose("control", {"relabel": "cursor"}).lead_ms == 0


def test_the_response_of_a_known_plant_is_found():
    found = fit_response(record(0.6, 3))
    assert (found.lag_s, found.dead_rows) == (0.1, 2)
    assert (found.gain, found.errors.std()) == pytest.approx((0.6, 3), rel=0.03)


def scaled_model(scale):
    model = simulated_model()
    return model.with_meta(peak_speed=scale * model.meta.peak_speed)


def speed_for(decoded_speed, tuning, model):
    pivot = model.meta.peak_speed / 2
    return tuning.gain * pivot * (decoded_speed / pivot) ** tuning.exponent


def test_tuning_undoes_a_decoders_scale_and_is_gentler_with_noise_and_small_targets():
    model = simulated_model()

    def tuned(*plant, **targets):
        return tune(model, TuneOptions(**targets), record(*plant))

    usual = tuned(1, 8)
    brisk, slow = speed_for(25, usual, model), speed_for(8, usual, model)
    assert speed_for(12.5, tuned(0.5, 4), model) == pytest.approx(brisk, rel=0.3)
    assert speed_for(25, tuned(1, 25), model) < brisk
    assert speed_for(8, tuned(1, 8, target_radius=0.6), model) < slow
    assert usual.selections_per_minute >= usual.untuned_per_minute


def test_tuning_does_not_depend_on_the_units():
    in_cm = record(0.6, 5)
    first, second = (
        tune(scaled_model(s), TuneOptions(), in_cm * ([s] * 5 + [1])) for s in (1, 1 / 64)
    )
    assert first[:3] == second[:3]


def test_a_model_of_nothing_but_noise_is_refused():
    with pytest.raises(InputError, match="more or better data"):
        tune(simulated_model(), TuneOptions(target_radius=0.01), record(0, 500))


def test_a_tuned_model_scales_and_smooths_its_velocity():
    plain = simulated_model()
    tuned = read_model(plain.tuned(0.5, 100).file, "tuned")
    data, kept = (
        bin_recording(SimulatedReaching(96, 3), plain.meta.bin_ns),
        np.exp(-plain.bin_s / 0.1),
    )
    expected = lfilter([0.5 * (1 - kept)], [1, -kept], decode(plain, data).velocity, axis=0)
    np.testing.assert_allclose(decode(tuned, data).velocity, expected, atol=1e-9)


def test_position_is_not_scored_where_it_is_only_integrated():
    recording = api.Recording(REACHES)
    assert api.evaluate(api.fit("fit-kf", recording), recording).position_r2 is None
    assert api.evaluate(api.fit("kalman", recording), recording).position_r2 > 0


def test_a_long_recording_is_sampled_from_end_to_end_of_its_training_share():
    recording = SimulatedReaching(2, 1000)
    whole, sample = (
        bin_recording(recording, 100 * MS),
        bin_sample(recording, 100 * MS, (), 0.8, 270),
    )
    assert (len(sample), len(sample.segment_starts())) == (2700, 3)
    np.testing.assert_array_equal(sample.counts[:900], whole.counts[:900])
    np.testing.assert_array_equal(sample.counts[-900:], whole.counts[7100:8000])
    assert bin_sample(recording, 100 * MS, (), 0.2, 270) is None


@pytest.mark.slow
def test_fit_for_control_and_tune_as_typed(tmp_path):
    write_session(REACHES, session := tmp_path / "day.mcap")
    fitted = result_of(
        "fit", "ole", session, "--for", "control", "--smooth-ms", 100, "-o", tmp_path / "a"
    )
    assert [fitted["options"][name] for name in ("lead_ms", "blend", "smooth_ms")] == [80, 1, 100]
    tuned = result_of("tune", tmp_path / "a", "-o", tmp_path / "b")
    assert (tuned["gain"], tuned["held_out"]) == (fitted["gain"], True)
    assert api.load_model(tmp_path / "b").id == fitted["id"]
    assert "recording" in refusal_of("tune", tmp_path / "a", "--split", 0.5)
    assert "reach" in refusal_of("tune", tmp_path / "a", "--reach", -1)


@pytest.mark.slow
def test_a_plain_fit_types_on_a_typical_array():
    reaches = api.simulate("center-out", channels=192, array=100, trials=300).recording
    assert api.simulate("grid", api.fit("kalman", reaches), seed=1, trials=40).bits_per_s > 1.5


@pytest.mark.slow
def test_a_real_array_is_tuned_too(shared):
    recording = api.read(shared / "data" / "stevenson2011.mat")
    tuned = api.tune(api.fit("wiener", recording, purpose="control"))
    assert tuned.held_out
    assert 0.2 < tuned.gain < 3
    assert tuned.selections_per_minute > 20


def test_the_low_pass_answers_a_step_after_its_delay():
    expected = np.append(np.zeros(3), 1 - 0.8 ** np.arange(1, 18))
    np.testing.assert_allclose(low_pass(np.ones((20, 1)), 0.8, 3)[:, 0], expected)
