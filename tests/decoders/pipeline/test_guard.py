"""A rig's faults, put into real recordings and into every decoder's simulated input."""

import functools

import numpy as np
import pytest

from spikeloop import api
from spikeloop.core.native import unpack
from spikeloop.decoders.pipeline import guard
from spikeloop.decoders.pipeline.offline import OfflineDecoder
from spikeloop.decoders.registry import DECODERS
from spikeloop.simulation.recordings import SimulatedCycling, SimulatedReaching
from support import KEPT, simulated_model

ONSET = 200  # bins of clean input first
RECORDINGS = {
    "stevenson2011.mat": {},
    "kording_s1.mat": {"bin_ms": 50},
    "degenhart2020.npz": {},
}


@functools.cache
def read(path):
    return api.read(path, **RECORDINGS[path.name])


class Trial:
    """A model, and a minute that it has not seen."""

    def __init__(self, model, counts, velocity=None):
        self.model, self.counts, self.velocity = model, counts.astype(float), velocity
        self.clean = model.decode(self.counts).velocity
        self.peak = np.linalg.norm(self.clean, axis=1).max()

    def bins(self, seconds):
        return max(round(seconds / self.model.bin_s), 1)

    def spoilt(self, value, channels=slice(None), seconds=None):
        counts = self.counts.copy()
        counts[ONSET : seconds and ONSET + self.bins(seconds), channels] = value
        return counts

    def r2(self, counts, **options):
        """From two seconds after the onset."""
        later = slice(ONSET + self.bins(2), None)
        true, decoded = self.velocity[later], self.model.decode(counts, **options).velocity[later]
        return 1 - ((true - decoded) ** 2).sum() / ((true - true.mean(axis=0)) ** 2).sum()


@pytest.fixture(scope="module", params=["kalman", "wiener", "ndf"])
def real(request, shared):
    recording = read(shared / "data" / "stevenson2011.mat")
    options = {"iterations": 10} if request.param == "ndf" else {}
    bins, last = api.bin(recording), slice(-1400, None)
    return Trial(
        api.fit(request.param, recording, options, split=0.8),
        bins.counts[last],
        bins.velocity[last],
    )


@pytest.fixture(params=[*sorted(set(DECODERS) - {"steering"}), "kalman at 1 ms"])
def simulated(request):
    if (kept := KEPT / "0.1.0" / f"{request.param}.model").exists():
        model = api.load_model(kept)
    elif request.param in DECODERS:
        model = api.Model(simulated_model(request.param))
    else:
        model = api.Model(simulated_model("kalman", 96, 1))
    subject = SimulatedCycling if model.dims == 1 else SimulatedReaching
    recording = api.Recording(subject(model.channels, 10, seed=3))
    return Trial(model, api.bin(recording, model.bin_s * 1000).counts)


def check_silence(trial):
    decoded = trial.model.decode(trial.spoilt(0, seconds=2))
    held_by, back = ONSET + int(0.1 / trial.model.bin_s) - 1, ONSET + trial.bins(2)
    assert not decoded.held[:ONSET].any()
    assert decoded.held[held_by:back].all()
    assert not decoded.velocity[held_by:back].any()
    assert (decoded.position[held_by:back] == decoded.position[held_by]).all()
    resumed = back + int(decoded.held[back:].argmin())
    assert resumed <= back + trial.bins(0.1)
    assert not decoded.held[resumed:].any()
    fresh = trial.model.decode(trial.counts[resumed:]).velocity
    assert np.linalg.norm(decoded.velocity[resumed:], axis=1).max() <= 1.2 * max(
        trial.peak, abs(fresh).max()
    )


def check_artefacts(trial):
    kilohertz = round(1000 * trial.model.bin_s)
    for seconds in (0.005, 0.04, 0.2, 1.5):
        decoded = trial.model.decode(trial.spoilt(kilohertz, seconds=seconds))
        end = ONSET + trial.bins(seconds)
        assert np.linalg.norm(decoded.velocity, axis=1).max() <= 1.2 * trial.peak
        assert decoded.held.any() == (seconds > 0.1)
        assert decoded.held[ONSET + trial.bins(0.1) : end].all()
        assert not decoded.held[end + trial.bins(0.1) :].any()


def test_a_silent_array_is_held_within_100_ms_and_resumes(simulated):
    check_silence(simulated)


def test_a_short_artefact_is_blanked_and_a_long_one_held(simulated):
    check_artefacts(simulated)


def test_clean_input_is_not_touched(simulated):
    assert (simulated.model.decode(simulated.counts, guard=False).velocity == simulated.clean).all()


def test_on_a_real_array_silence_and_artefacts_move_nothing(real):
    unguarded = real.model.decode(real.spoilt(0), guard=False).velocity[-1]
    assert np.linalg.norm(unguarded) > 0.05
    check_silence(real)
    check_artefacts(real)


@pytest.mark.parametrize("lost", [slice(98), slice(32, 64), slice(0, None, 2)], ids=str)
def test_lost_channels_are_decoded_without(real, lost):
    counts = real.spoilt(0, lost)
    told = OfflineDecoder.of(real.model._model)
    told.mask_channels(range(196)[lost], api.models.ChannelSettings(guard=False))
    later = slice(ONSET + 100, None)
    best = ((told.steps(counts).velocity - real.velocity)[later] ** 2).mean()
    decoded = real.model.decode(counts)
    assert not decoded.held.any()
    assert ((decoded.velocity - real.velocity)[later] ** 2).mean() < 1.35 * best
    assert np.linalg.norm((decoded.velocity - real.clean)[later].mean(axis=0)) < 0.015


def test_any_one_noisy_channel_is_bounded_from_its_first_bin(real):
    for channel in range(196):
        counts = real.spoilt(50, channel)[: ONSET + 60]
        error = real.model.decode(counts).velocity - real.clean[: ONSET + 60]
        assert np.linalg.norm(error, axis=1).max() < 0.5 * real.peak


def test_a_noisy_bank_is_decoded_without(real):
    assert real.r2(real.spoilt(50, slice(32))) > real.r2(real.counts) - 0.1


@pytest.mark.parametrize("factor", [0.5, 2])
def test_changed_thresholds_are_not_held_and_do_not_run_away(real, factor):
    counts, random = real.counts.astype(int), np.random.default_rng(0)
    later = counts[ONSET:]
    later[:] = later + random.poisson(later) if factor > 1 else random.binomial(later, factor)
    decoded = real.model.decode(counts)
    assert not decoded.held.any()
    assert np.linalg.norm((decoded.velocity - real.clean)[ONSET + 60 :].mean(axis=0)) < 0.02


@pytest.mark.parametrize("split", [0.1, 0.8])
@pytest.mark.parametrize("name", RECORDINGS)
def test_a_clean_real_recording_is_never_held_or_blanked(shared, name, split):
    recording = read(shared / "data" / name)
    model = api.fit("kalman", recording, split=split)
    result, unguarded = (api.evaluate(model, recording, guard=on) for on in (True, False))
    assert (result.held_bins, result.blanked_bins) == (0, 0)
    assert result.velocity_r2 >= unguarded.velocity_r2 - 1e-3


@pytest.mark.parametrize("bin_ms", [1, 5, 20])
def test_sparse_sorted_units_are_never_held(shared, bin_ms):
    bins = api.bin(shared / "data" / "nwb" / "mc_maze_small_test.nwb", bin_ms)
    counts = bins.counts[bins.valid]
    movement = np.random.default_rng(0).normal(size=len(counts))  # the file has none
    model = api.fit("kalman", api.Recording.from_arrays(counts, bins.bin_s, velocity=movement))
    assert not model.decode(counts).held.any()


def test_the_estimate_is_the_factors_posterior_mean():
    model = simulated_model()
    mean, loadings, noise = (
        model.arrays[n] for n in ("mean_counts", "channel_factors", "channel_noise")
    )
    running, random = OfflineDecoder.of(model)._instance, np.random.default_rng(0)
    params, seen = running._prepared[2], np.zeros(96)
    for _ in range(30):
        counts = (1 + random.poisson(0.05, 96)) * (np.arange(96) >= 32) * 1.0
        guard.guard_inputs(params.ctypes.data, running.guard_memory.ctypes.data, counts, seen)
    assert (unpack(running.guard_memory)[guard.STATUS] == guard.LOST).tolist() == [True] * 32 + [
        False
    ] * 64
    covariance = loadings @ loadings.T + np.diag(noise)
    expected = mean[:32] + covariance[:32, 32:] @ np.linalg.solve(
        covariance[32:, 32:], (seen - mean)[32:]
    )
    np.testing.assert_allclose(seen[:32], expected, atol=1e-9)


def test_drop_top_leaves_the_guard_on_unless_asked():
    model, later = api.Model(simulated_model()), api.Recording(SimulatedReaching(96, 20, seed=1))
    assert api.evaluate(model, later, split=0.5, drop_top=96).held_bins > 600
    assert api.evaluate(model, later, split=0.5, drop_top=96, guard=False).held_bins == 0
