"""A model is simulated on its own array."""

import numpy as np
import pytest
from structlog.testing import capture_logs

from spikeloop import api
from spikeloop.lab.experiments.simulated_source import array_for
from support import fit_offline


def fitted(recording):
    return fit_offline("kalman", [recording._source])


def test_the_cortex_is_typical_and_then_the_models_own():
    by_hand = api.simulate("center-out", channels=32, array=7, trials=20)
    model = fitted(by_hand.recording)
    assert by_hand.cortex == "typical"
    assert api.simulate("grid", api.Model(model), trials=1).recording._source.setup.array == 7
    with capture_logs() as logs:
        assert [array_for([model], array) for array in (7, 8)] == [(7, "typical"), (8, "typical")]
    assert [entry["event"] for entry in logs] == ["the model was fitted on another array"]


@pytest.mark.parametrize("cortex", ["typical", "ideal"])
def test_arrays_that_came_from_the_simulator_are_known_by_their_rates(cortex):
    bins = api.bin(api.simulate("center-out", cortex=cortex, trials=30).recording, 20)
    model = fitted(api.Recording.from_arrays(bins.counts, 0.02, velocity=bins.velocity))
    assert array_for([model]) == (0, cortex)


def test_a_model_of_any_other_array_is_refused():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.uniform(0.2, 2, 96), (1000, 96))
    recording = api.Recording.from_arrays(counts, 0.02, velocity=counts[:, :2] - 1.0, units="m")
    with pytest.raises(api.InputError, match="real array"):
        api.simulate("grid", api.Model(fitted(recording)), cortex="typical")
