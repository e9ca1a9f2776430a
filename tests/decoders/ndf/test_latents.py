"""The `ndf`'s latent states, and models that give nothing else."""

import numpy as np
import pytest

from spikeloop import api
from spikeloop.protocol.client import Refused
from support import refusal_of, result_of

STATES = 3
REMEDY = "only latent states; fit one on a recording with movement"


def population(bins=4000, channels=40):
    """Counts that follow a rotation and a slow decay, and those three true states."""
    random = np.random.default_rng(0)
    dynamics = 0.98 * np.array([[0.99, -0.14, 0], [0.14, 0.99, 0], [0, 0, 1]])
    states = np.zeros((bins, STATES))
    for row in range(1, bins):
        states[row] = dynamics @ states[row - 1] + random.normal(0, 0.2, STATES)
    rates = 4 + states @ random.normal(0, 0.6, (STATES, channels))
    return random.poisson(rates.clip(0.05)), states


COUNTS, TRUE = population()


def textbook_filter(arrays, counts):
    """A Kalman filter in covariance form, whose gain is worked out anew in each bin."""
    a, c, mean = arrays["dynamics"], arrays["loadings"], arrays["mean_counts"]
    state = np.zeros(len(a))
    covariance = np.eye(len(a))
    states = []
    for observed in counts:
        state = a @ state
        covariance = a @ covariance @ a.T + np.diag(arrays["state_noise"])
        gain = covariance @ c.T @ np.linalg.inv(c @ covariance @ c.T + np.diag(arrays["noise"]))
        state = state + gain @ (observed - mean - c @ state)
        covariance = covariance - gain @ c @ covariance
        states.append(state)
    return np.array(states)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("latents")
    np.savez(folder / "rest.npz", counts=COUNTS, bin_s=0.02)
    np.savez(folder / "moving.npz", counts=COUNTS, bin_s=0.02, velocity=TRUE[:, :2])
    for name in ("rest", "moving"):
        api.fit("ndf", folder / f"{name}.npz", states=STATES).save(folder / f"{name}.model")
    return folder


@pytest.mark.parametrize(("name", "prefix"), [("rest", ""), ("moving", "offline.")])
def test_the_latents_are_a_kalman_filters_on_the_files_matrices(folder, name, prefix):
    with np.load(path := folder / f"{name}.model") as file:
        arrays = {key.removeprefix(prefix): file[key] for key in file if key.startswith(prefix)}
    latents = api.load_model(path).decode(COUNTS).latents
    assert latents.shape == (len(COUNTS), STATES)
    np.testing.assert_allclose(latents[200:], textbook_filter(arrays, COUNTS)[200:], atol=1e-8)
    driven = COUNTS[1:] @ arrays["gain"].T + arrays["drive"]
    np.testing.assert_allclose(latents[1:], latents[:-1] @ arrays["transition"].T + driven)


def test_with_no_behaviour_they_recover_the_true_states(folder):
    model = api.load_model(folder / "rest.model")
    decoded = model.decode(api.read(folder / "rest.npz"))
    assert (model.dims, model.dim_names, decoded.velocity.shape) == (0, [], (len(COUNTS), 0))
    regressors = np.column_stack([decoded.latents, np.ones(len(TRUE))])
    residuals = TRUE - regressors @ np.linalg.lstsq(regressors, TRUE, rcond=None)[0]
    assert (residuals.var(axis=0) < 0.15 * TRUE.var(axis=0)).all()
    moving = api.load_model(folder / "moving.model")
    np.testing.assert_allclose(moving.decode(COUNTS).latents, decoded.latents)


def test_the_stepper_gives_the_same_and_a_bin_with_no_step_is_unknown(folder):
    model = api.load_model(folder / "moving.model")
    counts = COUNTS[:300].astype(float)
    counts[50] = np.nan
    counts[150:200] = 500
    decoded = model.decode(counts)
    stepper = model.stepper()
    np.testing.assert_array_equal([stepper.step(row).latents for row in counts], decoded.latents)
    unknown = np.isnan(decoded.latents).any(axis=1)
    assert decoded.held.any() and unknown[50]
    assert (np.delete(unknown, 50) == np.delete(decoded.held, 50)).all()


def test_each_trial_starts_afresh(folder):
    model = api.load_model(folder / "rest.model")
    trials = api.Recording.from_arrays(COUNTS[:200], 0.02, trial=np.arange(200) // 100)
    alone = model.decode(COUNTS[100:200]).latents
    np.testing.assert_allclose(model.decode(trials).latents[100:], alone)


def test_other_decoders_have_none(folder):
    model = api.fit("kalman", folder / "moving.npz")
    assert model.decode(COUNTS).latents is None
    assert model.stepper().step(COUNTS[0]).latents is None


def test_power_alone_has_latents_too():
    recording = api.Recording.from_arrays(power=COUNTS / 7, bin_s=0.02)
    model = api.fit("ndf", recording, states=STATES, iterations=3)
    assert np.isfinite(model.decode(recording).latents).all()


def test_a_model_of_latents_is_analysed_reported_and_started_from(folder, tmp_path):
    fitted = result_of("fit", "ndf", folder / "rest.npz", "--states", 3, "-o", tmp_path / "a.model")
    assert (fitted["dims"], fitted["held_out"]) == (0, {})
    both = folder / "rest.model", folder / "moving.npz"
    assert result_of("analyze", *both)["variance_predicted"]["dynamics"] > 0.1
    assert "Forward prediction" in result_of("report", *both, "-o", tmp_path / "a.html")["plots"]
    moving = api.fit("ndf", both[1], init=both[0], iterations=0)
    latents = api.load_model(both[0]).decode(COUNTS).latents
    np.testing.assert_allclose(moving.decode(COUNTS).latents, latents)


@pytest.mark.parametrize(
    "command",
    [
        "evaluate rest.model moving.npz",
        "tune rest.model",
        "tune rest.model moving.npz",
        "simulate --task grid --model rest.model",
        "compare rest.model moving.model",
        "replay moving.npz --model rest.model",
    ],
)
def test_nothing_steers_or_scores_with_it(folder, command):
    assert REMEDY in refusal_of(*(folder / w if "." in w else w for w in command.split()))


def test_the_daemon_refuses_it(folder, daemon):
    rig = daemon(f'bin_ms = 20\n[[source]]\ndriver = "replay"\npath = "{folder / "rest.npz"}"\n')
    with rig.client() as client:
        with pytest.raises(Refused, match=REMEDY):
            client.load((folder / "rest.model").read_bytes())
        assert client.status()["model"] is None


@pytest.mark.parametrize(
    ("decoder", "keywords"),
    [("kalman", {}), ("ndf", {"purpose": "control"}), ("ndf", {"click": 1})],
)
def test_a_fit_that_needs_behaviour_still_asks_for_it(folder, decoder, keywords):
    with pytest.raises(api.InputError, match="no position or velocity"):
        api.fit(decoder, folder / "rest.npz", **keywords)


def test_days_with_and_without_behaviour_are_not_pooled_and_too_little_is_refused(folder):
    days = [folder / "rest.npz", folder / "moving.npz"]
    for order in (days, days[::-1]):
        with pytest.raises(api.InputError, match=r"dimensions|no position"):
            api.fit("ndf", order)
    with pytest.raises(api.InputError, match="longer recording"):
        api.fit("ndf", api.Recording.from_arrays(COUNTS[:50], 0.02))
