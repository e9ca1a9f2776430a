"""Decoding without some channels, and with baselines that move."""

import itertools

import numpy as np
import pytest

from spikeloop.core.limits import MS
from spikeloop.daemon.realtime.engine import Plan
from spikeloop.daemon.recording.playback import StoredPlan, run_replay, script_with_model
from spikeloop.decoders.pipeline.instance import ChannelSettings, input_memory, input_params
from spikeloop.decoders.pipeline.kernels import prepare_inputs
from spikeloop.decoders.registry import find_decoder
from spikeloop.decoders.training import train_decoder
from spikeloop.lab.analysis.electrodes import rank_electrodes
from spikeloop.lab.analysis.evaluation import r_squared
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.protocol.messages import BLANKED
from spikeloop.simulation.cortex.electrodes import Conditions
from spikeloop.simulation.recordings import SimulatedReaching


def reaching(seconds, seed, **conditions):
    return SimulatedReaching(48, seconds, seed=seed, conditions=Conditions(**conditions))


@pytest.fixture(scope="module")
def train():
    return bin_recording(reaching(120, 0), 20 * MS)


@pytest.fixture(scope="module")
def test():
    return bin_recording(reaching(60, 1), 20 * MS)


def through_the_loop(model, recording, hidden=(), **settings):
    changes = {"masked": tuple(hidden), "channels": ChannelSettings(guard=False, **settings)}
    commands = run_replay(script_with_model(recording, model, **changes), recording.info)
    return np.concatenate(list(commands))


def score(model, recording, hidden=(), **settings):
    velocity = through_the_loop(model, recording, hidden, **settings)["vel"][:, :2]
    return np.mean(r_squared(bin_recording(recording, 20 * MS).velocity(), velocity))


def shown(model, counts, hidden=(), blanks=False, **settings):
    """What the decoder gets in each bin, and whether the bin was blanked."""
    params, _ = input_params(model, hidden, ChannelSettings(**settings), blanks)
    memory, out = input_memory(model), np.zeros(counts.shape)
    blanked = [
        prepare_inputs(params.ctypes.data, memory.ctypes.data, row, seen)
        for row, seen in zip(counts.astype(float), out, strict=True)
    ]
    return out, np.array(blanked)


@pytest.mark.parametrize("name", ["kalman", "ndf"])
def test_new_gains_match_a_textbook_filter_of_the_other_channels(name, train):
    arrays, hidden = train_decoder(name, train).arrays, np.array([2, 17, 40])
    kept = np.setdiff1d(np.arange(train.channels), hidden)
    dynamics, loadings, state_noise = arrays["dynamics"], arrays["loadings"], arrays["state_noise"]
    if name == "ndf":
        noise, state_noise = np.diag(arrays["noise"]), np.diag(state_noise)
    else:
        noise = np.linalg.inv(arrays["precision"])
    loadings, noise, covariance = loadings[kept], noise[np.ix_(kept, kept)], state_noise
    for _ in range(3000):
        prior = dynamics @ covariance @ dynamics.T + state_noise
        gain = np.linalg.solve(loadings @ prior @ loadings.T + noise, loadings @ prior).T
        covariance = prior - gain @ loadings @ prior
    recomputed = find_decoder(name).without(arrays, hidden)["gain"]
    np.testing.assert_allclose(recomputed[:, kept], gain, atol=1e-7)
    assert not recomputed[:, hidden].any()


@pytest.mark.parametrize("name", ["kalman", "ndf", "fit-kf", "wiener"])
@pytest.mark.slow
def test_taking_dead_channels_out_recovers_most_of_a_refit(name, train):
    dead = rank_electrodes(train)[:10].tolist()
    model, test = train_decoder(name, train), reaching(60, 1, dead=dead)
    refitted = train_decoder(name, bin_recording(reaching(120, 0, dead=dead), 20 * MS))
    left_in, refit = score(model, test), score(refitted, test)
    assert refit > left_in + 0.05
    assert score(model, test, dead) - left_in > 0.6 * (refit - left_in)


def test_a_stand_in_follows_the_channel_and_ignores_what_it_reads(train, test):
    model, best = train_decoder("wiener", train), int(rank_electrodes(train)[0])
    seen, _ = shown(model, test.counts, [best])
    np.testing.assert_array_equal(np.delete(seen, best, 1), np.delete(test.counts, best, 1))
    true, estimate = (np.convolve(rows[:, best], np.ones(10)) for rows in (test.counts, seen))
    assert np.corrcoef(true, estimate)[0, 1] > 0.5
    wild = test.counts.copy()
    wild[:, best] = 200
    np.testing.assert_array_equal(shown(model, wild, [best], blanks=True)[0], seen)


@pytest.mark.parametrize("name", ["kalman", "ndf", "fit-kf", "wiener"])
def test_hiding_every_channel_leaves_the_cursor_nearly_still(name, train):
    options = find_decoder(name).options(**({"iterations": 3} if name == "ndf" else {}))
    model = train_decoder(name, train, options)
    commands = through_the_loop(model, reaching(5, 1), range(train.channels))
    assert not commands["flags"].any()
    assert np.abs(commands["vel"]).max() < 0.05 * model.meta.peak_speed


def test_an_old_session_has_only_its_swamped_bins_blanked(train, test):
    model, counts = train_decoder("kalman", train), test.counts.copy()
    counts[100] += 6
    seen, blanked = shown(model, counts, blanks=True)
    assert np.flatnonzero(blanked).tolist() == [100]
    np.testing.assert_array_equal(seen[100], model.arrays["mean_counts"])
    np.testing.assert_array_equal(seen[~blanked], counts[~blanked])


def test_remove_bad_blanks_only_in_the_plans_of_old_sessions(train):
    model = train_decoder("kalman", train)
    stored = StoredPlan.of(Plan(20 * MS), 0).model_dump()
    assert not StoredPlan(**stored).legacy
    del stored["legacy"]
    assert StoredPlan(**stored).legacy
    noisy = reaching(1, 1, noisy=list(range(48)))
    for legacy, remove_bad in itertools.product([False, True], repeat=2):
        channels = ChannelSettings(guard=False, remove_bad=remove_bad)
        script = script_with_model(noisy, model, channels=channels, legacy=legacy)
        commands = np.concatenate(list(run_replay(script, noisy.info)))
        assert (commands["guard"] == BLANKED).any() == (legacy and remove_bad)


def test_a_masked_channel_gets_the_factors_posterior_mean(train, test):
    model = train_decoder("wiener", train)
    mean = model.arrays["mean_counts"]
    loadings = model.arrays["channel_factors"]
    covariance = loadings @ loadings.T + np.diag(model.arrays["channel_noise"])
    regression = np.linalg.solve(covariance[5:, 5:], covariance[5:, :5])
    seen, _ = shown(model, test.counts, list(range(5)))
    np.testing.assert_allclose(seen[:, :5], mean[:5] + (test.counts - mean)[:, 5:] @ regression)


def test_tracking_removes_a_step_with_its_time_constant(train):
    model = train_decoder("kalman", train)
    usual = model.arrays["mean_counts"]
    seen, _ = shown(model, np.tile(usual + 1, (500, 1)), baseline_s=4)
    np.testing.assert_allclose(seen[:, 9] - usual[9], np.exp(-np.arange(500) * 0.02 / 4))


def test_tracking_undoes_shifted_baselines(train):
    model = train_decoder("kalman", train)
    pushing_one_way = np.argsort(model.arrays["gain"][2])[-10:].tolist()
    shifted = reaching(60, 1, shifted=pushing_one_way)
    well, biased, tracked = (
        through_the_loop(model, recording, baseline_s=baseline_s)["vel"][1000:, 0].mean()
        for recording, baseline_s in ((reaching(60, 1), 0), (shifted, 0), (shifted, 5))
    )
    assert abs(tracked - well) < 0.2 * abs(biased - well)
