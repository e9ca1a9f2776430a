"""Each compiled step, and each fit, against the textbook version in plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from spikeloop.core.errors import InputError
from spikeloop.decoders.data import Binned
from spikeloop.decoders.linear.steps import history_program, state_space_program
from spikeloop.decoders.pipeline.features import channel_statistics
from spikeloop.decoders.pipeline.kernels import run_step
from spikeloop.decoders.pipeline.offline import decode
from spikeloop.decoders.pipeline.program import OUT_SIZE
from spikeloop.decoders.registry import find_decoder
from spikeloop.decoders.training import train_decoder
from spikeloop.decoders.validation_trace import FITTED
from spikeloop.lab.analysis.evaluation import r_squared
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.simulation.recordings import SimulatedReaching

DECODERS = ["kalman", "wiener", "ndf"]


@pytest.fixture(scope="module")
def data():
    return bin_recording(SimulatedReaching(24, 80), 20_000_000)


def fit(name, data, **options):
    quick = {"states": 6, "iterations": 15} if name == "ndf" else {}
    return train_decoder(name, data, find_decoder(name).options(**quick | options))


def steps(program, counts, dims):
    out, rows = np.zeros(OUT_SIZE), []
    for row in counts.astype(float):
        run_step(program.addresses, row, np.zeros(3), out)
        rows.append([*out[:dims], *out[3 : 3 + dims]])
    return np.array(rows)


@pytest.mark.parametrize(("dims", "channels", "states"), [(1, 1, 1), (2, 192, 20), (3, 37, 7)])
def test_kernels_match_their_equations(dims, channels, states):
    rng = np.random.default_rng(dims)
    counts = rng.poisson(1, (60, channels))
    lag_tap, lag_weight = np.array([0, 1, 1, 2, 2, 2, 2]), rng.random(7)

    def readout_of(inputs):
        arrays = {
            "weights": rng.normal(size=(3, 2 * dims, inputs.shape[1])),
            "bias": rng.normal(size=(3, 2 * dims)),
            "offset": rng.normal(size=2 * dims),
        }
        expected = np.tile(arrays["offset"], (len(inputs), 1))
        for t in range(len(inputs)):
            for lag, tap in enumerate(lag_tap[: t + 1]):
                term = arrays["weights"][tap] @ inputs[t - lag] + arrays["bias"][tap]
                expected[t] += lag_weight[lag] * term
        return {**arrays, "lag_tap": lag_tap, "lag_weight": lag_weight}, expected

    arrays, expected = readout_of(counts)
    np.testing.assert_allclose(
        steps(history_program(arrays, channels, dims), counts, dims), expected
    )

    transition = 0.9 * np.linalg.qr(rng.normal(size=(states, states)))[0]
    gain, drive = rng.normal(size=(states, channels)), rng.normal(size=states)
    latents = [np.zeros(states)]
    for row in counts:
        latents.append(transition @ latents[-1] + gain @ row + drive)
    arrays, expected = readout_of(np.array(latents[1:]))
    arrays |= {"transition": transition, "gain": gain, "drive": drive}
    program = state_space_program(arrays, channels, dims)
    np.testing.assert_allclose(steps(program, counts, dims), expected)


def test_kalman_converges_to_the_textbook_filter(data):
    known = data.take(slice(-1))
    x, y = known.kinematics(), known.counts.astype(float)
    center = x.mean(axis=0)
    x, y = (x - center).T, (y - y.mean(axis=0)).T
    a = x[:, 1:] @ x[:, :-1].T @ np.linalg.inv(x[:, :-1] @ x[:, :-1].T)
    c = y @ x.T @ np.linalg.inv(x @ x.T)
    w, q = np.cov(x[:, 1:] - a @ x[:, :-1]), np.cov(y - c @ x)
    state, p, expected = np.zeros(4), w, []
    for row in y.T:
        p = a @ p @ a.T + w
        k = p @ c.T @ np.linalg.inv(c @ p @ c.T + q)
        state, p = a @ state + k @ (row - c @ a @ state), p - k @ c @ p
        expected.append(state + center)
    ours = steps(fit("kalman", known).program(), known.counts, 2)
    # Not exact: the fit shrinks the noise covariance a little toward its diagonal.
    assert (np.abs(ours - expected)[500:] / x.std(axis=1)).max() < 0.02


def test_ndf_filters_with_scipys_steady_state_gain(data):
    arrays = fit("ndf", data).arrays
    a, c, r = arrays["dynamics"], arrays["loadings"], np.diag(arrays["noise"])
    p = solve_discrete_are(a.T, c.T, np.diag(arrays["state_noise"]), r)
    gain = p @ c.T @ np.linalg.inv(c @ p @ c.T + r)
    np.testing.assert_allclose(arrays["gain"], gain, atol=1e-9)
    np.testing.assert_allclose(arrays["transition"], a - gain @ c @ a, atol=1e-9)


def test_wiener_is_least_squares_on_lagged_counts(data):
    known, lags = data.take(slice(-1)), 5
    y, x = known.counts.astype(float), known.kinematics()[lags - 1 :]
    lagged = [y[lags - 1 - lag : len(y) - lag] for lag in range(lags)]
    design = np.hstack([*lagged, np.ones((len(x), 1))])
    expected = design @ np.linalg.lstsq(design, x)[0]
    ours = steps(fit("wiener", known, history_ms=100, ridge=0).program(), y, 2)
    np.testing.assert_allclose(ours[lags - 1 :], expected, atol=1e-6)


@pytest.mark.parametrize("name", DECODERS)
def test_output_never_depends_on_later_bins(name, data):
    model = fit(name, data)
    changed = data.counts.copy()
    changed[1000:] = 0
    before, after = decode(model, data), decode(model, replace(data, counts=changed))
    assert (before.velocity[:1000] == after.velocity[:1000]).all()
    assert (before.velocity[1000] != after.velocity[1000]).all()


@pytest.mark.parametrize("name", [*DECODERS, "ole"])
def test_silent_duplicate_and_saturated_channels_and_nans_do_no_harm(name, data):
    extra = np.zeros((len(data), 4), np.uint8)
    extra[:, 1], extra[:, 2], extra[7, 3] = 255, data.counts[:, 0], 1
    signals = {key: values.copy() for key, values in data.signals.items()}
    signals["velocity"][300:400] = signals["position"][900:950] = np.nan
    messy = replace(data, counts=np.hstack([data.counts, extra]), signals=signals)
    model = fit(name, messy)
    messy.counts[:, -1] = 1  # the nearly silent channel wakes up
    clean_score = np.mean(r_squared(data.velocity(), decode(fit(name, data), data).velocity))
    assert clean_score > 0.3
    assert np.mean(r_squared(data.velocity(), decode(model, messy).velocity)) > clean_score - 0.08


@pytest.mark.parametrize("name", DECODERS)
def test_no_fit_reaches_across_a_break(name, data):
    first, second = data.take(slice(2000)), data.take(slice(2000, None))
    options = {"history_ms": 100, "ridge": 0.01} if name == "wiener" else {}
    models = [
        fit(name, Binned.join(order), **options) for order in ([first, second], [second, first])
    ]
    # The order of two stretches can matter only to a fit that looks across the join.
    own = models[0].arrays.keys() - channel_statistics(data).keys() - {FITTED}
    for key in ("log_likelihood",) if name == "ndf" else own:
        np.testing.assert_allclose(*(model.arrays[key] for model in models), atol=1e-6)


@pytest.mark.parametrize("name", DECODERS)
@pytest.mark.parametrize("dims", [1, 3])
def test_velocity_alone_in_any_dimensions_is_integrated(name, dims, data):
    velocity = np.hstack([data.velocity(), np.zeros((len(data), 1))])[:, :dims]
    decoded = decode(fit(name, replace(data, signals={"velocity": velocity})), data)
    assert decoded.velocity.shape == (len(data), dims)
    assert r_squared(velocity, decoded.velocity)[0] > 0.2
    np.testing.assert_allclose(
        np.diff(decoded.position, axis=0), decoded.velocity[1:] * 0.02, atol=1e-9
    )


def test_a_lead_pairs_counts_with_later_movement(data):
    plain, leading = (decode(fit("kalman", data, lead_ms=ms), data).velocity for ms in (0, 200))
    later = data.velocity()[10:]
    assert np.mean(r_squared(later, leading[:-10])) > np.mean(r_squared(later, plain[:-10]))


def test_dynamics_cannot_be_learned_from_lone_bins(data):
    with pytest.raises(InputError, match="too few"):
        fit("kalman", replace(data, segment=np.arange(len(data))))


def test_the_blend_is_a_time_constant(data):
    assert fit("kalman", data).meta.blend == pytest.approx(0.975 ** (20 / 15))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: replace(data, signals={}), "no position or velocity"),
        (lambda data: data.take(slice(50)), "longer recording"),
        (lambda data: replace(data, counts=data.counts * 0), "no channel's counts"),
        (lambda data: replace(data, signals={"velocity": data.velocity() * 0}), "never changes"),
    ],
)
@pytest.mark.parametrize("name", DECODERS)
def test_hopeless_data_is_refused_with_its_cause(name, spoil, message, data):
    with pytest.raises(InputError, match=message):
        fit(name, spoil(data))


@pytest.mark.parametrize("bin_ms", [5, 20])
def test_wiener_is_least_squares_across_gaps_and_shared_taps(bin_ms):
    rng, width = np.random.default_rng(bin_ms), max(15 // bin_ms, 1)
    counts, velocity = rng.poisson(2, (9000, 3)), rng.normal(size=(9000, 1))
    velocity[rng.random(9000) < 0.05] = np.nan
    data = Binned.of(counts, bin_ms * 1_000_000, velocity=velocity)
    model = fit("wiener", data, history_ms=4 * width * bin_ms, ridge=0)
    rows = np.flatnonzero(np.isfinite(velocity[:, 0]))
    rows = rows[rows >= 4 * width - 1][::width]
    taps = counts[rows[:, None] - np.arange(4 * width)].reshape(len(rows), 4, width, 3).mean(axis=2)
    design = np.column_stack([taps.reshape(len(rows), -1), np.ones(len(rows))])
    expected = np.linalg.lstsq(design, velocity[rows, 0])[0][:-1]
    np.testing.assert_allclose(model.arrays["weights"][:, 1].ravel(), expected, atol=1e-8)
