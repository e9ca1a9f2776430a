"""Real recordings, disturbed as an array is."""

import pytest
from scipy.io import loadmat

from spikeloop.core.limits import MS
from spikeloop.decoders.data import Binned
from support.drifting import disturbed, fitted_to, last_quarter


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "decoder"), [("stevenson2011", "kalman"), ("kording_s1", "wiener")]
)
def test_auto_keeps_most_of_the_undisturbed_score(shared, name, decoder):
    file = loadmat(shared / "data" / f"{name}.mat")
    if "vel" in file:
        data = Binned.of(file["spikes"][:12_000], 50 * MS, velocity=file["vel"][:12_000])
    else:
        data = Binned.of(file["spikes"].T.copy(), 50 * MS, velocity=file["handVel"][:2].T)
    model = fitted_to(decoder, data.take(slice(half := len(data) // 2)))
    whole = last_quarter(model, data, "off")
    assert last_quarter(model, data, "auto") > whole - 0.02
    assert last_quarter(model, disturbed(data, 7, half)[0], "auto") > 0.85 * whole
