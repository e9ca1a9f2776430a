"""Real recordings, disturbed as an array is."""

import numpy as np
import pytest
from scipy.io import loadmat
from scipy.signal import lfilter

from spikeloop import api
from spikeloop.core.limits import MS
from spikeloop.decoders.adaptation.drift import Drift
from spikeloop.decoders.data import Binned
from support.drifting import disturbed, fitted_to, last_quarter


@pytest.mark.slow
@pytest.mark.parametrize("days", [(0, 288), (288, 0)])
def test_auto_does_no_harm_on_a_real_pair_of_days(shared, days):
    first, second = (api.read(shared / "data" / f"oby2025_day{day}.npz") for day in days)
    model = api.fit("wiener", first)
    off, auto = (api.evaluate(model, second, adapt=how).velocity_r2 for how in ("off", "auto"))
    assert auto > off - 0.02


def test_other_shared_noise_is_not_taken_for_other_tuning():
    rng = np.random.default_rng(0)
    base, tuning = rng.uniform(1, 3, 64), rng.normal(0, 0.15, (2, 64))

    def day():
        slow = lfilter([1], [1, -1.6, 0.68], rng.normal(size=(3000, 8)), axis=0)
        slow /= slow.std(axis=0)
        rates = base * np.exp(slow @ np.vstack([tuning, rng.normal(0, 0.08, (6, 64))]))
        return Binned.of(rng.poisson(rates), 50 * MS, velocity=10 * slow[:, :2])

    model, later = fitted_to("wiener", day()), day()
    assert last_quarter(model, later, "auto") > last_quarter(model, later, "off") - 0.02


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
    drift = Drift(model, data.bin_s)
    for first in range(half, len(data), 4):
        drift.observe(data.counts[first : first + 4], None)
        assert drift.verdict != "changed"
    whole = last_quarter(model, data, "off")
    assert last_quarter(model, data, "auto") > whole - 0.02
    assert last_quarter(model, disturbed(data, 7, half)[0], "auto") > 0.85 * whole
