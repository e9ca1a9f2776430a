"""Adaptation on input whose right answer is known, and the ways in which it may do no harm."""

import functools
from dataclasses import replace

import numpy as np
import pytest

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.decoders.adaptation import adapter as adapter_module
from spikeloop.decoders.adaptation.adapter import Adapter
from spikeloop.decoders.adaptation.baseline import BinBatch, Probe, TrainingBaseline
from spikeloop.decoders.adaptation.drift import Drift, rate_shift
from spikeloop.decoders.adaptation.offline import recorded
from spikeloop.decoders.adaptation.settings import method_name
from spikeloop.decoders.adaptation.state import AdaptationState
from spikeloop.decoders.pipeline.adjustment import Adjustment
from spikeloop.decoders.pipeline.model import Model, load_model, read_model
from spikeloop.decoders.pipeline.offline import UNGUARDED, OfflineDecoder, decode
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.simulation.cortex.reaching import Cortex
from spikeloop.simulation.recordings import SimulatedReaching
from support import KEPT
from support.drifting import adapted_run, disturbed, fitted_to, last_quarter

CHANNELS = 64


@functools.cache
def reaches():
    return bin_recording(SimulatedReaching(CHANNELS, 240), 20 * MS)


@functools.cache
def fitted(decoder="kalman"):
    return fitted_to(decoder, reaches().take(slice(len(reaches()) // 2)))


def random_adjustment(seed=0):
    rng = np.random.default_rng(seed)
    maps = rng.normal(0, 0.1, (3, CHANNELS)), rng.normal(0, 0.1, (CHANNELS, 3))
    own = rng.uniform(0, 1, CHANNELS), rng.permutation(CHANNELS), rng.uniform(0, 2, CHANNELS)
    return Adjustment(*own, *maps, rng.normal(size=(2, CHANNELS)), [1.0, -2.0], [0.25, 0.5])


def test_the_step_applies_an_adjustment_as_its_equation_says():
    model, a, counts = fitted("ole"), random_adjustment(), reaches().counts[:200]
    d = counts - a.mean
    seen = (
        model.arrays["mean_counts"]
        + a.weights * d[:, a.permutation]
        + d @ (a.from_factors @ a.to_factors).T
    )
    read_out, expected = np.zeros(2), []
    for own, row in zip(Probe(model).outputs(seen), d, strict=True):
        read_out += 0.5 * (a.readout @ row - read_out)
        expected.append(0.75 * own + read_out - a.bias)
    roomy = Model(model.meta.model_copy(update={"peak_speed": 1e6}), model.arrays)
    loaded = read_model(roomy.adapted(a.arrays()).file, "it")
    velocity = OfflineDecoder.of(loaded, channels=UNGUARDED).steps(counts).velocity
    np.testing.assert_allclose(velocity, expected, atol=1e-9)
    assert Adjustment.unpacked(a.packed, CHANNELS, 2).id == a.id


def test_a_masked_channel_has_no_say_wherever_it_was_moved():
    model, counts = fitted().adapted(random_adjustment().arrays()), reaches().counts[:100]
    outputs = []
    for level in (0, 3):
        (decoding := OfflineDecoder.of(model)).mask_channels([7], UNGUARDED)
        outputs.append(decoding.steps(np.where(np.arange(CHANNELS) == 7, level, counts)).velocity)
    np.testing.assert_array_equal(*outputs)


@pytest.mark.parametrize(
    "damage", [{"sources": np.full(CHANNELS, 1e6)}, {"mixing": [0, 5]}, {"bias": np.zeros(3)}]
)
def test_a_model_with_a_damaged_adjustment_is_refused(damage):
    model = fitted().adapted(replace(random_adjustment(), **damage).arrays())
    with pytest.raises(InputError, match="not a usable model"):
        read_model(model.file, "it")


def test_normalize_finds_each_channels_mean_and_spread():
    data, scale = reaches(), np.random.default_rng(0).choice([1, 2], CHANNELS)
    adapter = Adapter(fitted(), "normalize")
    adapter.observe(recorded(replace(data, counts=data.counts * scale), 2))
    np.testing.assert_allclose(adapter.adjustment.mean, data.counts.mean(axis=0) * scale, rtol=0.1)
    np.testing.assert_allclose(adapter.adjustment.weights, 1 / scale, rtol=0.2)


def test_learning_bit_by_bit_is_bayesian_regression():
    rng, first = np.random.default_rng(0), AdaptationState.of(TrainingBaseline(fitted()), {})
    labels, weights = rng.normal(size=(60, 5)), rng.uniform(0, 1, 60)
    counts = first.mean + first.std * rng.normal(0, 0.1, (60, CHANNELS))
    known = first
    for rows in np.split(np.arange(60), 3):
        known = known.updated(known.standardized(counts[rows]), labels[rows], weights[rows])
    root, x = np.linalg.cholesky(np.linalg.inv(first.covariance)).T, np.c_[np.ones(60), labels]
    prior, scale = np.c_[np.zeros(CHANNELS), first.learned].T, np.sqrt(weights)[:, None]
    seen = np.vstack([scale * first.standardized(counts), root @ prior])
    expected = np.linalg.lstsq(np.vstack([scale * x, root]), seen)[0].T
    np.testing.assert_allclose(first.standardized(known.mean), expected[:, 0], atol=1e-9)
    np.testing.assert_allclose(known.learned, expected[:, 1:], atol=1e-9)


def test_what_an_earlier_release_had_learned_is_built_on():
    model = load_model(KEPT / "0.2.0" / "adapted.model")
    tuning = np.random.default_rng(0).normal(size=model.arrays["knowledge_tuning"].shape)
    known = AdaptationState.of(
        TrainingBaseline(model), {**model.arrays, "knowledge_tuning": tuning}
    )
    np.testing.assert_array_equal(known.mean, model.arrays["knowledge_mean"])
    np.testing.assert_array_equal(known.promoted[known.permutation, :2], tuning)


@pytest.mark.parametrize("decoder", ["kalman", "wiener"])
@pytest.mark.slow
def test_stabilize_puts_moved_channels_back_and_does_without_silent_ones(decoder):
    model, whole = fitted(decoder), last_quarter(fitted(decoder), reaches(), "off")
    data, moved, silent = disturbed(reaches(), 0, len(reaches()) // 2)
    assert last_quarter(model, data, "off") < last_quarter(model, data, "stabilize")
    assert last_quarter(model, data, "stabilize") > 0.92 * whole
    assert last_quarter(model, reaches(), "auto") > whole - 0.02
    adjustment = adapted_run(model, data, "stabilize")[1].adapter.adjustment
    assert (adjustment.permutation[np.roll(moved, 1)] == moved).mean() > 0.8
    assert not adjustment.weights[np.isin(adjustment.permutation, silent)].any()


def test_it_is_causal_and_does_not_depend_on_how_the_bins_arrive():
    data = disturbed(reaches().take(slice(3000)), 1, 500)[0]
    whole, adapting = adapted_run(fitted(), data, "auto")
    np.testing.assert_array_equal(
        adapted_run(fitted(), data.take(slice(2222)), "auto")[0], whole[:2222]
    )
    adapter, bins = Adapter(fitted(), "auto"), recorded(data, 2)
    for first in range(0, len(data), 13):
        adapter.observe(bins.take(slice(first, first + 13)))
    assert adapter.adjustment.id == adapting.adapter.adjustment.id


def test_auto_learns_nothing_from_a_recordings_kinematics():
    data = reaches().take(slice(2000))
    with_them, without = (
        adapted_run(fitted(), each, "auto")[0] for each in (data, replace(data, signals={}))
    )
    np.testing.assert_array_equal(with_them, without)


def test_nothing_is_learned_from_stale_silent_or_swamped_input():
    data, second = reaches().take(slice(3000)), slice(1500, 2500)
    before = adapted_run(fitted(), data, "auto")[1].adapter.adjustment.mean
    for level, valid in ((0, False), (0, True), (40, True)):
        broken = replace(data, counts=data.counts.copy(), valid=data.valid.copy())
        broken.counts[second], broken.valid[second] = level, valid
        after = adapted_run(fitted(), broken, "auto")[1].adapter.adjustment.mean
        assert after.sum() == pytest.approx(before.sum(), rel=0.03)


def test_channels_that_were_given_up_come_back():
    data = replace(reaches(), counts=reaches().counts.copy())
    data.counts[1000:5000, :44] = 0
    assert last_quarter(fitted(), data, "auto") > last_quarter(fitted(), reaches(), "off") - 0.03


@pytest.mark.parametrize("method", ["normalize", "auto"])
@pytest.mark.parametrize("rate_hz", [150, 600])
def test_the_end_of_a_channels_noise_is_no_command(method, rate_hz):
    clean, rng = reaches().take(slice(5000)), np.random.default_rng(0)
    undisturbed, errors = adapted_run(fitted(), clean, method)[0], []
    loudest = np.argsort(np.linalg.norm(TrainingBaseline(fitted()).readouts, axis=0))[-2:]
    for end in (3300, 3800, 4300):
        noisy = replace(clean, counts=clean.counts.astype(np.int64))
        noisy.counts[3000:end, loudest] += rng.poisson(rate_hz * clean.bin_s, (end - 3000, 2))
        errors.append((adapted_run(fitted(), noisy, method)[0] - undisturbed)[end : end + 150])
    bias = np.linalg.norm(np.mean(errors, axis=1), axis=1).max()
    assert bias < 0.1 * fitted().meta.peak_speed


def resting(minutes):
    """While the task goes on showing targets."""
    cortex, rng, bins = Cortex(CHANNELS, seed=9), np.random.default_rng(0), minutes * 3000
    fired = cortex.fire(*np.zeros((2, 4 * bins, 2)))
    cells = fired.t_ns // (20 * MS) * CHANNELS + fired.channel
    counts = np.bincount(cells, minlength=bins * CHANNELS).reshape(bins, CHANNELS)
    targets, yes = rng.uniform(-10, 10, (bins // 250, 2)).repeat(250, axis=0), np.ones(bins, bool)
    return BinBatch(
        counts, yes, yes, np.zeros((bins, 2)), targets, np.arange(bins) % 250 == 0, ~yes
    )


@pytest.mark.parametrize("worked_first", [True, False])
@pytest.mark.slow
def test_twenty_minutes_of_rest_spoil_nothing(worked_first):
    model, test = fitted(), reaches().take(slice(-3000, None))
    adapter = Adapter(model, "auto")
    if worked_first:
        adapter.observe(recorded(reaches().take(slice(6000)), 2))
    adapter.observe(resting(20))
    assert adapter.state == "resting"
    assert not adapter.learned()["knowledge_promoted"].any()
    rested = model.adapted(adapter.learned())
    assert last_quarter(rested, test, "off") > last_quarter(model, test, "off") - 0.03


def test_a_day_that_begins_with_rest_is_learned_once_the_subject_works():
    adapter, rest = Adapter(fitted(), "auto"), resting(5)
    adapter.observe(rest._replace(counts=rest.counts + np.arange(CHANNELS) % 2))
    working = reaches().take(slice(2000))
    adapter.observe(recorded(replace(working, counts=working.counts + np.arange(CHANNELS) % 2), 2))
    expected = working.counts.mean(axis=0) + np.arange(CHANNELS) % 2
    assert adapter.adjustment.mean.sum() == pytest.approx(expected.sum(), rel=0.05)


def test_an_update_that_goes_wrong_changes_nothing(monkeypatch):
    def broken(self, known):
        return replace(known, mean=known.mean / 0)

    monkeypatch.setattr(adapter_module.Adapter, "_with_statistics", broken)
    velocity, adapting = adapted_run(fitted(), data := reaches().take(slice(600)), "auto")
    assert adapting.adapter.updates == 0 < adapting.adapter.refused
    np.testing.assert_array_equal(velocity, decode(fitted(), data).velocity)


@pytest.mark.parametrize("channels", [96, 1024])
@pytest.mark.parametrize("shift", [0, 0.5])
def test_the_shift_is_found_on_any_array_whatever_the_channels_share(channels, shift):
    rng = np.random.default_rng(0)
    shared = rng.normal(0, 0.3, (channels, 5))
    scores = rng.normal(size=(100, channels)) + rng.normal(2, 1, (100, 5)) @ shared.T
    scores += rng.normal(0, shift, channels)
    scores[:, 0] += 100
    found, surely = rate_shift(scores, shared, np.ones(channels, bool))
    assert found == pytest.approx(shift**2, rel=0.4, abs=0.01)
    assert surely < max(found, 1e-9)


def test_the_verdict_follows_a_change_and_its_correction():
    def verdict(data, adjustment=None):
        drift = Drift(fitted(), data.bin_s)
        drift.observe(data.counts, adjustment)
        return drift.verdict

    data = replace(reaches(), counts=reaches().counts + np.arange(CHANNELS) % 2)
    assert verdict(reaches().take(slice(10))) is None
    assert (verdict(reaches()), verdict(data)) == ("fits", "changed")
    assert verdict(data, adapted_run(fitted(), data, "auto")[1].adapter.adjustment) == "fits"


def test_methods_are_named_in_any_order_and_a_wrong_name_is_corrected():
    assert method_name(" Bias, stabilize") == method_name("stabilize+bias") == "stabilize+bias"
    with pytest.raises(InputError, match="did you mean 'stabilize'"):
        method_name("stabilise")
    with pytest.raises(InputError, match="stand alone"):
        method_name("auto+bias")
