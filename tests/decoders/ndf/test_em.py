"""EM against one big joint Gaussian, which shares no recursion with it."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from spikeloop.core.errors import InputError
from spikeloop.decoders.data import Binned
from spikeloop.decoders.ndf import NdfOptions, maximise
from spikeloop.decoders.ndf.smoother import Observations, System, smooth
from spikeloop.decoders.training import train_decoder
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.simulation.recordings import SimulatedReaching

STATES, CHANNELS = 3, 5


def posterior(system, y):
    """The means, the covariance between every two bins' states, and the log-likelihood."""
    bins, a = len(y), system.dynamics
    spread = np.zeros((bins, STATES, bins, STATES))  # each state as a sum of independent shocks
    for t in range(bins):
        for shock in range(t + 1):
            spread[t, :, shock] = np.linalg.matrix_power(a, t - shock)
    spread = spread.reshape(bins * STATES, -1)
    shocks = np.kron(np.eye(bins), np.diag(system.state_noise))
    shocks[:STATES, :STATES] = system.first_covariance
    mean, prior = spread[:, :STATES] @ system.first_mean, spread @ shocks @ spread.T
    c = np.kron(np.eye(bins), system.loadings)
    marginal = c @ prior @ c.T + np.diag(np.tile(system.noise, bins))
    gain = prior @ c.T @ np.linalg.inv(marginal)
    return (
        (mean + gain @ (y.ravel() - c @ mean)).reshape(bins, STATES),
        (prior - gain @ c @ prior).reshape(bins, STATES, bins, STATES),
        multivariate_normal(c @ mean, marginal).logpdf(y.ravel()),
    )


@pytest.mark.parametrize("lengths", [[6], [120], [1, 2, 90, 7, 45, 90]])
def test_an_iteration_matches_the_joint_gaussian(lengths):
    rng = np.random.default_rng(len(lengths))
    system = System(
        0.9 * np.linalg.qr(rng.normal(size=(STATES, STATES)))[0],
        rng.uniform(0.1, 0.5, STATES),
        rng.normal(size=(CHANNELS, STATES)),
        rng.uniform(0.5, 2, CHANNELS),
        rng.normal(size=STATES),
        np.eye(STATES) + 0.3,
    )
    counts, starts = rng.poisson(3, (sum(lengths), CHANNELS)), np.cumsum([0, *lengths[:-1]])
    y = counts - counts.mean(axis=0)
    exact = [posterior(system, segment) for segment in np.split(y, starts[1:])]

    def moment(lag, skip_first=0, skip_last=0):
        return sum(
            covariance[t + lag, :, t] + np.outer(means[t + lag], means[t])
            for means, covariance, _ in exact
            for t in range(skip_first, len(means) - skip_last)
        )

    means = np.vstack([means for means, _, _ in exact])
    dynamics = moment(1, skip_last=1) @ np.linalg.inv(moment(0, skip_last=1))
    drift = moment(0, skip_first=1) - dynamics @ moment(1, skip_last=1).T
    loadings = y.T @ means @ np.linalg.inv(moment(0))

    observations = Observations.of(counts, starts, noise_floor=0)
    smoothed = smooth(system, observations)
    fitted = maximise(smoothed, observations)
    assert smoothed.log_likelihood == pytest.approx(sum(ll for _, _, ll in exact), rel=1e-6)
    for ours, theirs in [
        (smoothed.means, means),
        (fitted.dynamics, dynamics),
        (fitted.state_noise, drift.diagonal() / (len(y) - len(lengths))),
        (fitted.loadings, loadings),
        (fitted.noise, (y.T @ y - loadings @ means.T @ y).diagonal() / len(y)),
        (fitted.first_mean, means[starts].mean(axis=0)),
    ]:
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


@pytest.fixture(scope="module")
def data():
    return bin_recording(SimulatedReaching(30, 40), 20_000_000)


def test_200_iterations_stay_finite_and_monotone_with_silent_and_duplicate_channels(data):
    nearly = data.counts[:, 1:2].copy()
    nearly[5] += 1
    counts = np.hstack([data.counts, 0 * nearly, data.counts[:, :1], nearly])
    options = NdfOptions(states=8, iterations=200, tolerance=0)
    model = train_decoder("ndf", Binned.of(counts, data.bin_ns, **data.signals), options)
    history = model.arrays["log_likelihood"]
    assert len(history) == 200
    assert (np.diff(history) > 0).all()


def test_em_can_start_from_an_earlier_model(data, tmp_path):
    first = train_decoder("ndf", data, NdfOptions(states=8, iterations=30))
    first.save(tmp_path / "first.model")
    second = train_decoder("ndf", data, NdfOptions(init=tmp_path / "first.model", iterations=3))
    cold, warm = first.arrays["log_likelihood"], second.arrays["log_likelihood"]
    assert second.arrays["dynamics"].shape == (8, 8)
    assert warm[0] > cold[5]

    train_decoder("kalman", data).save(tmp_path / "kalman.model")
    with pytest.raises(InputError, match="needs an ndf model at 20 ms"):
        train_decoder("ndf", data, NdfOptions(init=tmp_path / "kalman.model"))
