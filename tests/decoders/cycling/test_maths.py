"""The compiled features and the fit's parts, against the paper's formulas written plainly."""

import numpy as np
import pytest
from scipy import signal, stats

from spikeloop.decoders.cycling.bouts import beta_kernel
from spikeloop.decoders.cycling.features import distance, fit_gaussians, log_ratio, root, trace
from spikeloop.decoders.cycling.options import CyclingOptions
from spikeloop.decoders.cycling.subspaces import plane_basis
from support.pedalling import DECODERS, decode_counts, held_out, model_of


def excerpt():
    return held_out().take(slice(8000))


@pytest.mark.parametrize("bin_ms", [1, 5])
def test_the_kernel_is_a_beta_density_in_crossings_per_second(bin_ms):
    middles_s = np.arange(bin_ms / 2, 275, bin_ms) / 1000
    expected = stats.beta(3, 5, scale=0.275).pdf(middles_s)
    np.testing.assert_allclose(beta_kernel(CyclingOptions(), bin_ms / 1000), expected, atol=0.02)


@pytest.mark.parametrize(("decoder", "cutoff_hz"), [("cycling", 1), ("cycling-speed", 0.75)])
def test_projecting_first_equals_filtering_every_channel(decoder, cutoff_hz):
    model, data = model_of(decoder), excerpt()
    arrays = model.arrays
    gain, offset = arrays["projection"][:4], arrays["offset"][:4]
    centred = data.counts + np.linalg.pinv(gain) @ offset
    rates = signal.lfilter(arrays["kernel"], 1, centred, axis=0)
    fast = signal.lfilter(*signal.butter(2, cutoff_hz, "highpass", fs=1000), rates, axis=0)
    states = np.zeros((len(data) + 1, 4))
    for t, measured in enumerate(fast):
        states[t + 1] = arrays["transition"] @ states[t] + gain @ measured
    old, new = states[:-1], states[1:]
    seen = trace(model.program(), data)
    np.testing.assert_allclose(seen.rotation, new, atol=1e-6)
    momentum = old[:, ::2] * new[:, 1::2] - new[:, ::2] * old[:, 1::2]
    np.testing.assert_allclose(seen.momentum, momentum, atol=1e-8)


@pytest.mark.parametrize(
    ("decoder", "bins", "power", "start", "stop"),
    [("cycling", 10, 0.5, 1e-4, 2e-3), ("cycling-speed", 100, 1, 5e-4, 5e-4)],
)
def test_p_move_is_the_forward_algorithm(decoder, bins, power, start, stop):
    model, data = model_of(decoder), excerpt()
    arrays = model.arrays
    windows = data.counts.reshape(-1, bins, data.channels).sum(axis=1) ** power
    observed = np.clip(windows @ arrays["moving_weights"], arrays["lowest"], arrays["highest"])
    means, inverse_sds, _ = arrays["moving_classes"].T
    belief, expected = np.array([0.0, 1.0]), []
    for value in observed:
        belief = np.array([[1 - stop, start], [stop, 1 - start]]) @ belief
        belief *= stats.norm.pdf(value, means, 1 / inverse_sds)
        belief /= belief.sum()
        expected.append(belief[0])
    p_move = trace(model.program(), data).p_move
    np.testing.assert_allclose(p_move[bins - 1 :: bins], expected, atol=1e-7)
    assert p_move.min() < 0.01 < 0.99 < p_move.max()


def test_gaussians_agree_with_scipy():
    rng = np.random.default_rng(0)
    classes = [rng.normal(size=(50, 3)) @ rng.normal(size=(3, 3)) + shift for shift in (0, 1)]
    rows, x = fit_gaussians(classes), rng.normal(size=3)
    first, second = (stats.multivariate_normal(c.mean(axis=0), np.cov(c.T)) for c in classes)
    assert log_ratio(rows, x) == pytest.approx(first.logpdf(x) - second.logpdf(x), rel=1e-4)
    squared = (x - first.mean) @ np.linalg.solve(first.cov, x - first.mean)
    assert distance(rows[0], x) ** 2 == pytest.approx(squared, rel=1e-4)


def test_no_nearby_plane_does_better_on_the_papers_cost():
    rng = np.random.default_rng(0)
    forward, backward = (np.cov(rng.normal(size=(6, 10))) for _ in range(2))
    basis = plane_basis(forward, backward)
    for plane, sign in ((basis[:, :2], 1), (basis[:, 2:], -1)):
        others = [np.linalg.qr(plane + rng.normal(0, 0.1, (6, 2)))[0] for _ in range(200)]
        costs = [sign * np.trace(w.T @ (forward - backward) @ w) for w in [plane, *others]]
        assert np.argmax(costs) == 0


@pytest.mark.parametrize("mean", [0.05, 0.25, 1.5, 8.5])
def test_the_root_of_an_estimate_is_the_mean_root_of_such_counts(mean):
    assert root(mean) == pytest.approx(stats.poisson(mean).expect(np.sqrt), rel=0.012)


@pytest.mark.parametrize("decoder", DECODERS)
def test_output_is_causal_and_position_is_its_integral(decoder):
    counts = excerpt().counts
    changed = np.vstack([counts[:5003], counts[:2997]])
    decoded, other = (decode_counts(model_of(decoder), c) for c in (counts, changed))
    np.testing.assert_array_equal(decoded.velocity[:5003], other.velocity[:5003])
    assert (decoded.velocity != other.velocity).any()
    steps = np.diff(decoded.position[:, 0])
    np.testing.assert_allclose(steps, decoded.velocity[1:, 0] / 1000, atol=1e-12)
