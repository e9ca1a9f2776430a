"""The gated decoder, against answers worked out another way."""

import numpy as np
import pytest
from scipy.signal import lfilter

from spikeloop import api
from spikeloop.core.limits import MS
from spikeloop.decoders.data import Binned
from spikeloop.decoders.linear.encoding import Noise
from spikeloop.decoders.linear.gated import GatedOptions
from spikeloop.decoders.pipeline.model import read_model
from spikeloop.decoders.pipeline.offline import UNGUARDED, OfflineDecoder, decode
from spikeloop.decoders.pipeline.output import OutputSettings
from spikeloop.decoders.training import train_decoder
from spikeloop.lab.analysis.evaluation import mean_r_squared

CHANNELS = 64


def pushes(dims=2, bin_ms=20, speed_tuning=8.0, seconds=120):
    """Half-seconds of rest or of a push, and Poisson channels tuned to direction and to speed."""
    rng = np.random.default_rng(0)
    aims = rng.normal(size=(2 * seconds, dims))
    aims *= rng.integers(2, size=(len(aims), 1)) / np.linalg.norm(aims, axis=1, keepdims=True)
    push = np.repeat(aims, 500 // bin_ms, axis=0)
    rates = 50 + push @ rng.normal(0, 8, (dims, CHANNELS))
    rates += np.outer(np.linalg.norm(push, axis=1), rng.normal(0, speed_tuning, CHANNELS))
    counts = rng.poisson(rates.clip(0) * bin_ms / 1000).astype(np.uint8)
    return Binned.of(counts, bin_ms * MS, velocity=20 * push)


def fit(data, history_ms=0):
    trained = train_decoder("gated", data, GatedOptions(history_ms=history_ms))
    return read_model(trained.file, "gated")


def run(model, data):
    return decode(model, data, OutputSettings(max_speed=1e6), UNGUARDED)


def moving_over_resting(velocity, data):
    speed, moving = np.linalg.norm(velocity, axis=1), data.velocity().any(axis=1)
    return speed[moving].mean() / speed[~moving].mean()


def test_the_noise_is_inverted_as_its_full_covariance_would_be():
    rng = np.random.default_rng(0)
    residuals = rng.normal(size=(400, 30)) + rng.normal(size=(400, 3)) @ rng.normal(size=(3, 30))
    noise, tuning = Noise.of(residuals, 1e-3), rng.normal(size=(30, 2))
    precision = np.linalg.inv(noise.covariance())
    np.testing.assert_allclose(noise.solve(tuning), precision @ tuning, atol=1e-10)
    expected = np.linalg.solve(tuning.T @ precision @ tuning, tuning.T @ precision)
    np.testing.assert_allclose(noise.readout(tuning), expected, atol=1e-10)


def test_the_velocity_is_the_smoothed_readout_times_the_gate():
    data = pushes(seconds=30)
    model = fit(data)
    arrays = model.arrays
    read = data.counts @ arrays["weights"][0].T + arrays["bias"][0]
    read = lfilter(arrays["lag_weight"], 1, read, axis=0) + arrays["offset"]
    kept = np.exp(-20 / 200)
    smoothed = lfilter([1 - kept], [1, -kept], read[:, 2:].clip([-1e9, -1e9, -2.8], 2.8e9), axis=0)
    gate = 0.04 + 0.96 * read[:, -1].clip(0, 1.4) * np.sqrt(smoothed[:, -1].clip(0, 1.4))
    found = run(model.tuned(0.5, 200), data).velocity
    np.testing.assert_allclose(found, 0.5 * smoothed[:, :2] * gate[:, None], atol=0.05)


@pytest.mark.parametrize(("dims", "bin_ms"), [(1, 20), (2, 1), (2, 5), (2, 50), (16, 20)])
def test_it_follows_a_push_and_holds_still_without_one(dims, bin_ms):
    data = pushes(dims, bin_ms)
    model = fit(data).tuned(1, 80)
    velocity = run(model, data).velocity
    assert np.corrcoef(velocity.ravel(), data.velocity().ravel())[0, 1] > 0.5
    assert moving_over_resting(velocity, data) > 2.5


@pytest.mark.parametrize("history_ms", [0, 200])
def test_where_speed_cannot_be_read_it_is_as_good_as_a_linear_decoder(history_ms):
    data = pushes(speed_tuning=0)
    first, second = data.take(slice(3000)), data.take(slice(3000, None))
    decoded = run(fit(first, history_ms), second)
    assert decoded.magnitude.std() < 0.1 * decoded.magnitude.mean()
    if history_ms:
        linear = train_decoder("wiener", first, GatedOptions(history_ms=history_ms))
        scores = [
            mean_r_squared(second.velocity(), each.velocity)
            for each in (decoded, run(linear, second))
        ]
        assert scores[0] > scores[1] - 0.01


def test_a_masked_channel_moves_neither_the_direction_nor_the_gate():
    data = pushes(seconds=30)
    model = fit(data)
    wild = np.where(np.arange(CHANNELS) == 3, 9, data.counts)

    def masked(counts):
        decoding = OfflineDecoder.of(model)
        decoding.mask_channels([3], UNGUARDED)
        return decoding.steps(counts).velocity

    first, second = masked(data.counts), masked(wild)
    assert first.any()
    np.testing.assert_array_equal(first, second)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "least"),
    [("stevenson2011.mat", {}, 0.82), ("kording_s1.mat", {"bin_ms": 50}, 0.73)],
)
def test_scores_on_real_recordings(shared, name, options, least):
    recording = api.read(shared / "data" / name, **options)
    model = api.fit("gated", recording, split=0.8)
    assert api.evaluate(model, recording, split=0.8).velocity_r2 >= least
