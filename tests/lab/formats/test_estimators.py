"""scikit-learn's regressors and bare weights as models, and outputs other than a velocity."""

import numpy as np
import pytest
from scipy.special import expit
from skl2onnx import to_onnx
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.feature_selection import VarianceThreshold
from sklearn.linear_model import Lasso, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, StandardScaler
from sklearn.tree import DecisionTreeRegressor

from spikeloop import api
from spikeloop.simulation.recordings import SimulatedReaching
from support import first_command, result_of, spikeloop

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

CHANNELS = 32


@pytest.fixture(scope="module")
def day():
    return api.Recording(SimulatedReaching(CHANNELS, 60))


@pytest.fixture(scope="module")
def bins(day):
    return api.bin(day, bin_ms=20)


def lagged(counts, window):
    return np.hstack([np.roll(counts, lag, axis=0) for lag in range(window)[::-1]]).astype(float)


def fitted(estimator, bins, window=1, target=None):
    target = bins.velocity if target is None else target
    return estimator.fit(lagged(bins.counts, window)[9:-1], target[9:-1])


ESTIMATORS = {
    "ridge": Ridge(),
    "scaled lasso": make_pipeline(StandardScaler(), VarianceThreshold(), Lasso(0.1)),
    "mlp": make_pipeline(MinMaxScaler(), PCA(8), MLPRegressor(max_iter=5, random_state=0)),
    "pls": PLSRegression(4),
    "one by one": MultiOutputRegressor(Ridge()),
    "search": GridSearchCV(Ridge(), {"alpha": [1, 100]}, cv=2),
}


@pytest.mark.parametrize("window", [1, 3])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_estimator_and_its_export_give_its_predictions(name, window, day, bins, tmp_path):
    estimator = fitted(ESTIMATORS[name], bins, window)
    inputs = lagged(bins.counts, window)
    exported = to_onnx(estimator, inputs[:1].astype(np.float32))
    (path := tmp_path / "net.onnx").write_bytes(exported.SerializeToString())
    for source in (estimator, path):
        model = api.import_model(source, bin_ms=20, recording=day, window=window)
        found = model.decode(bins.counts).velocity
        np.testing.assert_allclose(found[window:], estimator.predict(inputs)[window:], atol=1e-4)


def test_other_estimators_are_refused_with_the_cause(day, bins):
    rooted = make_pipeline(FunctionTransformer(np.sqrt), Ridge())
    for estimator, cause in (
        (Ridge(), "not a fitted regressor"),
        (fitted(LogisticRegression(), bins, target=bins.velocity[:, 0] > 0), "not a fitted regr"),
        (fitted(DecisionTreeRegressor(max_depth=2), bins), r"\(TreeEnsemble.*not supported"),
        (fitted(rooted, bins), "cannot export.*FunctionTransformer"),
        (fitted(Ridge(), bins, 3), "cannot be read as 32 channels.*--window"),
        ("ridge".encode, "give a torch.nn.Module, a scikit-learn estimator"),
    ):
        with pytest.raises(api.InputError, match=cause):
            api.import_model(estimator, bin_ms=20, recording=day)


def test_bare_weights_may_lie_either_way_and_are_guarded(day, bins):
    ridge = fitted(Ridge(), bins, 4)
    expected = ridge.predict(lagged(bins.counts, 4))
    for weights in (ridge.coef_, ridge.coef_.T.tolist()):
        model = api.linear_model(weights, ridge.intercept_, bin_ms=20, recording=day, window=4)
        np.testing.assert_allclose(model.decode(bins.counts).velocity[4:], expected[4:], atol=1e-4)
    assert model.decode(0 * bins.counts).held[10:].all()
    assert api.linear_model(np.ones(CHANNELS), bin_ms=20, recording=day).dims == 1


@pytest.mark.parametrize(
    ("weights", "bias", "cause"),
    [
        (np.ones((2, 31)), 0, r"\(2, 31\) are not outputs × inputs, for 32 channels"),
        (np.ones((2, 3, 32)), 0, "give one matrix"),
        (np.ones((2, 32)), [1, 2, 3], "one for each of 2"),
        (np.full((2, 32), np.nan), 0, "NaN"),
        ("weights.npy", 0, "real numbers"),
    ],
)
def test_bad_weights_are_refused(weights, bias, cause, day):
    with pytest.raises(api.InputError, match=cause):
        api.linear_model(weights, bias, bin_ms=20, recording=day)


@pytest.fixture(scope="module")
def with_position(bins):
    """Its outputs are the position and then the velocity."""
    return fitted(LinearRegression(), bins, 10, np.hstack([bins.position, bins.velocity]))


def test_a_position_is_blended_with_the_velocity(with_position, day, bins):
    options = {"bin_ms": 20, "recording": day, "window": 10, "peak_speed": 1e6}
    model = api.import_model(with_position, position_outputs="0,1", blend=0.9, **options)
    given = with_position.predict(lagged(bins.counts, 10))[20:]
    found = model.decode(bins.counts).position
    expected = 0.1 * given[:, :2] + 0.9 * (found[19:-1] + 0.02 * given[:, 2:])
    np.testing.assert_allclose(found[200:], expected[180:], atol=0.02)


def test_a_position_alone_is_the_cursor_and_its_change_the_velocity(with_position, day, bins):
    options = {"bin_ms": 20, "recording": day, "window": 10}
    model = api.import_model(with_position, position_outputs=[0, 1], outputs="none", **options)
    expected = with_position.predict(lagged(bins.counts, 10))[20:, :2]
    found = model.decode(bins.counts)
    np.testing.assert_allclose(found.position[20:], expected, atol=1e-4)
    np.testing.assert_allclose(found.velocity[21:], np.diff(expected, axis=0) / 0.02, atol=1e-2)
    assert not found.velocity[0].any()

    extra = np.random.default_rng(0).poisson(np.arange(CHANNELS) % 2 / 3, bins.counts.shape)
    later = api.Recording.from_arrays(bins.counts + extra, 0.02, position=bins.position)
    fixed, adapted = (api.evaluate(model, later, split=0.5, adapt=a) for a in ("off", "auto"))
    assert fixed.position_r2 + 0.05 < adapted.position_r2


def clicking_weights(bins):
    """Two velocities, and a logit that is high while the hand is fast to the right."""
    pushes = bins.velocity[:, :1] / np.nanstd(bins.velocity)
    return fitted(Ridge(), bins, 5, np.hstack([bins.velocity, 6 * pushes - 4]))


def test_an_output_may_be_a_click(day, bins, daemon, tmp_path):
    ridge = clicking_weights(bins)
    options = {"bin_ms": 20, "recording": day, "window": 5, "click_output": 2}
    model = api.import_model(ridge, **options)
    found = model.decode(bins.counts)
    expected = expit(ridge.predict(lagged(bins.counts, 5))[:, 2])
    np.testing.assert_allclose(found.p_click[5:], expected[5:], atol=1e-5)
    assert found.clicked.sum() > 5 and found.p_click[found.clicked].min() > 0.95
    with pytest.raises(api.InputError, match="would click in"):
        api.linear_model(ridge.coef_, ridge.intercept_ + 9, **options)

    model.save(path := tmp_path / "net.model")
    assert result_of("info", path)["click"]["threshold"] == 0.95
    source = f'[[source]]\ndriver = "simulator"\ncortex = "ideal"\nchannels = {CHANNELS}\n'
    live = daemon(f'model = "net.model"\nautostart = true\n{source}')
    with live.client() as client:
        first_command(client, lambda command: command.clicks > 0)
    live.stop()
    assert spikeloop("replay", live.session, "--verify").returncode == 0
