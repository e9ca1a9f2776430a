"""The networks and the optimiser's maths, against independent answers."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from spikeloop.decoders.base import arrays_under
from spikeloop.decoders.pipeline.kernels import run_step
from spikeloop.decoders.pipeline.program import OUT_SIZE, POSITION, VELOCITY
from spikeloop.decoders.registry import find_decoder
from spikeloop.decoders.rnn import networks
from spikeloop.decoders.rnn.architecture import INPUT_LIMIT, first_weights
from spikeloop.decoders.rnn.batches import Batch
from spikeloop.decoders.rnn.deep_gru import DEEP_GRU
from spikeloop.decoders.rnn.gru import GRU
from spikeloop.decoders.rnn.hessian_free import conjugate_gradients, curvature_product
from spikeloop.decoders.rnn.mrnn import MRNN, MrnnOptions
from spikeloop.decoders.rnn.perturbation import perturb

both = pytest.mark.parametrize("architecture", [MRNN, GRU, DEEP_GRU], ids=lambda each: each.network)


def random_arrays(architecture, channels, dims, rng, **options):
    options = SimpleNamespace(**dict(MrnnOptions(**options)), embedding=options.get("factors", 2))
    arrays = {
        "input_mean": rng.random(channels),
        "input_gain": 0.5 + rng.random(channels),
        "output_mean": rng.normal(size=2 * dims),
        "output_scale": 1 + rng.random(2 * dims),
        **architecture.constants(options, 0.02),
    }
    for network in architecture.networks:
        shapes = architecture.shapes(options, channels, 2 * dims // len(architecture.networks))
        weights = first_weights(shapes, rng)
        weights |= {name: rng.normal(0, 0.2, shapes[name]) for name in ("readout", "readout_bias")}
        arrays |= {f"{network}.{name}": array for name, array in weights.items()}
    return arrays


def in_jax(architecture, arrays):
    constants = {name: arrays[name] for name in ("leak", "rates") if name in arrays}
    return networks.network_of(architecture.network, constants)


@pytest.mark.parametrize(("hidden", "channels", "count"), [(100, 192, 39_502), (50, 96, 9_952)])
def test_parameter_counts_are_those_of_the_papers_table(hidden, channels, count):
    arrays = random_arrays(MRNN, channels, 2, np.random.default_rng(0), hidden=hidden)
    for network in ("position", "velocity"):
        assert sum(array.size for array in arrays_under(arrays, network).values()) == count


@both
@pytest.mark.parametrize(
    ("channels", "dims", "hidden", "factors"), [(192, 2, 100, 100), (37, 3, 17, 5), (1, 1, 3, 3)]
)
def test_the_compiled_step_matches_the_jax_network(architecture, channels, dims, hidden, factors):
    rng = np.random.default_rng(channels)
    arrays = random_arrays(architecture, channels, dims, rng, hidden=hidden, factors=factors)
    counts = rng.poisson(1, (80, channels)).astype(float)
    counts[40, 0] = 60_000
    inputs = (counts - arrays["input_mean"]) * arrays["input_gain"]
    batch = Batch(inputs.clip(max=INPUT_LIMIT)[None], np.zeros((1, 80), bool), None, None)
    network = jax.jit(in_jax(architecture, arrays))
    outputs = [network(arrays_under(arrays, name), batch)[0] for name in architecture.networks]
    expected = np.hstack(outputs) * arrays["output_scale"] + arrays["output_mean"]

    stored = {name.replace("member.", "member0."): array for name, array in arrays.items()}
    program = find_decoder(architecture.name).build(stored, channels, dims)
    out = np.zeros((80, OUT_SIZE))
    for row, into in zip(counts, out, strict=True):
        run_step(program.addresses, row, np.zeros(3), into)
    ours = np.hstack([out[:, first : first + dims] for first in (POSITION, VELOCITY)])
    assert expected.std(axis=0).max() > 1e-3
    np.testing.assert_allclose(ours, expected, atol=1e-4)


def test_the_mrnn_follows_the_papers_equation():
    rng = np.random.default_rng(0)
    arrays = random_arrays(MRNN, 6, 2, rng, hidden=5, factors=4)
    w, inputs = arrays_under(arrays, "velocity"), rng.normal(size=(30, 6))
    fresh, x, expected = np.arange(30) == 17, np.zeros(5), []
    for u, restart in zip(inputs, fresh, strict=True):
        x = x * (not restart)
        recurrent = w["j_xf"] @ np.diag(w["j_fu"] @ u) @ w["j_fx"]
        x = x + 20 / 100 * (-x + recurrent @ np.tanh(x) + w["bias"])
        expected.append(w["readout"] @ np.tanh(x) + w["readout_bias"])
    found = in_jax(MRNN, arrays)(w, Batch(inputs[None], fresh[None], None, None))
    np.testing.assert_allclose(found[0], expected, atol=1e-5)


def test_the_deep_gru_follows_its_equations_and_forgets_all_at_a_break():
    rng = np.random.default_rng(0)
    arrays = random_arrays(DEEP_GRU, 6, 2, rng, hidden=5, factors=4)
    w, inputs, rates = (
        arrays_under(arrays, "member"),
        rng.normal(size=(30, 6)),
        arrays["rates"][:, None],
    )
    fresh, h, averages, expected = np.arange(30) == 17, np.zeros(5), np.zeros((2, 4)), []
    for u, restart in zip(inputs, fresh, strict=True):
        h, averages = h * (not restart), averages * (not restart)
        e = np.maximum(w["embedding"] @ u + w["embedding_bias"], 0)
        averages += rates * (e - averages)
        a = (w["input"] @ np.append(e, averages / rates**0.5) + w["bias"]).reshape(3, 5)
        b = (w["recurrent"] @ h).reshape(3, 5)
        keep, reset = 1 / (1 + np.exp(-a[:2] - b[:2]))
        h = keep * h + (1 - keep) * np.tanh(a[2] + reset * b[2])
        expected.append(
            w["readout"] @ np.maximum(w["head"] @ h + w["head_bias"], 0) + w["readout_bias"]
        )
    found = in_jax(DEEP_GRU, arrays)(w, Batch(inputs[None], fresh[None], None, None))
    np.testing.assert_allclose(found[0], expected, atol=1e-5)


@both
@pytest.mark.slow
def test_the_curvature_product_matches_a_dense_gauss_newton_matrix(architecture):
    rng = np.random.default_rng(1)
    arrays = random_arrays(architecture, 3, 1, rng, hidden=3)
    network, weights = in_jax(architecture, arrays), arrays_under(arrays, architecture.networks[0])
    outputs, scored = len(weights["readout"]), rng.random((2, 9)) < 0.7
    targets = rng.normal(size=(2, 9, outputs))
    batch = Batch(rng.normal(size=(2, 9, 3)), rng.random((2, 9)) < 0.1, targets, scored)
    with jax.enable_x64(True):
        flat, unravel = ravel_pytree(weights)
        run = jax.jit(lambda flat: network(unravel(flat), batch)[scored].ravel())
        # Finite differences, so that the answer owes nothing to automatic differentiation.
        nudges = 1e-6 * np.eye(len(flat))
        jacobian = np.array([run(flat + nudge) - run(flat - nudge) for nudge in nudges]).T / 2e-6
        products = jax.jit(lambda rows: jax.vmap(curvature_product(network, weights, batch))(rows))
        found = np.array(products(np.eye(len(flat))))
    dense = 2 * jacobian.T @ jacobian / len(jacobian)
    assert np.abs(dense).max() > 0.1
    np.testing.assert_allclose(found, dense, atol=1e-7)


def test_conjugate_gradients_solve_a_linear_system():
    rng = np.random.default_rng(2)
    root, gradient = rng.normal(size=(12, 12)), rng.normal(size=12).astype(np.float32)
    matrix = jax.numpy.asarray(root @ root.T + 3 * np.eye(12))
    steps, values, found = conjugate_gradients(
        lambda v: matrix @ v, gradient, np.ones_like(gradient)
    )
    best = np.linalg.solve(matrix, -gradient)
    np.testing.assert_allclose(steps[found - 1], best, atol=1e-3)
    assert values[found - 1] == pytest.approx(gradient @ best / 2, rel=1e-3)


def test_perturbation_only_adds_or_only_removes_whole_spikes_with_the_papers_spread():
    rng = np.random.default_rng(3)
    before = rng.poisson(2, (400, 100, 30)).astype(np.float32)
    before[:, :, 0] = 0
    after = before.copy()
    perturb(after, 0.2, 0.1, rng)
    change = after - before
    assert (after >= 0).all() and (after == after.round()).all() and not after[:, :, 0].any()
    assert ((change >= 0).all(axis=1) | (change <= 0).all(axis=1)).all()
    gains = after.sum(axis=1)[:, 1:] / before.sum(axis=1)[:, 1:]
    shared = gains.mean(axis=1, keepdims=True)
    assert shared.mean() == pytest.approx(1, abs=0.03)
    assert shared.std() == pytest.approx(0.2, rel=0.1)
    assert (gains / shared).std() == pytest.approx(0.1, rel=0.1)
    early, late = np.split(np.minimum(change, 0), 2, axis=1)
    assert early.sum() == pytest.approx(late.sum(), rel=0.03)
