"""The simulator's days and failing electrodes, and the ranking of electrodes."""

import numpy as np
import pytest
from scipy.stats import entropy

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS
from spikeloop.decoders.data import Binned
from spikeloop.lab.analysis.electrodes import mutual_information, rank_electrodes
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.lab.importers import write_session
from spikeloop.simulation.cortex.electrodes import Conditions
from spikeloop.simulation.cortex.tuning import drift
from spikeloop.simulation.recordings import SimulatedReaching
from support import refusal_of, result_of, simulated_model


def counts_per_second(**conditions):
    recording = SimulatedReaching(16, 40, conditions=Conditions(**conditions))
    return bin_recording(recording, 100 * MS).counts.reshape(40, 10, 16).sum(axis=1, dtype=float)


def test_failures_begin_on_time_and_spare_the_other_channels():
    well = counts_per_second()
    ill = counts_per_second(dead=[0], noisy=[1], shifted=[2], bursting=[3, 4], from_s=10)
    np.testing.assert_array_equal(ill[:10], well[:10])
    np.testing.assert_array_equal(ill[:, 5:], well[:, 5:])
    assert not ill[10:, 0].any()
    added = (ill - well)[10:]
    assert added[:, 1:4].mean(axis=0) == pytest.approx([400, 25, 15], rel=0.25)
    np.testing.assert_array_equal(added[:, 3], added[:, 4])


def test_a_channel_that_does_not_exist_cannot_fail():
    with pytest.raises(InputError, match="0 to 15"):
        counts_per_second(dead=[16])


def test_days_drift_apart_and_some_recur():
    rng = np.random.default_rng(0)
    rates, loadings = np.full(96, 50.0), rng.normal(size=(96, 8))
    likeness = np.mean(
        [
            np.corrcoef([drift(rates, loadings, array, day)[1].ravel() for day in range(120)])
            for array in range(3)
        ],
        axis=0,
    )
    by_lag = [np.diagonal(likeness, lag).mean() for lag in (1, 10, 100)]
    assert by_lag == sorted(by_lag, reverse=True)
    one = np.corrcoef([drift(rates, loadings, 0, day)[1].ravel() for day in range(120)])
    assert any(one[day, : day - 10].max() > one[day, day - 1] for day in range(20, 120))


def test_mutual_information_is_that_of_the_textbook():
    rng = np.random.default_rng(0)
    sector = rng.integers(8, size=4000)
    velocity = np.stack([np.cos(sector * np.pi / 4), np.sin(sector * np.pi / 4)], axis=1)
    counts = np.stack(
        [np.ones_like(sector), rng.poisson(0.5 + sector), sector // 2, sector % 2], axis=1
    )
    data = Binned.of(counts.astype(np.uint8), 20 * MS, velocity=velocity)
    pooled = np.minimum(counts[:, 1], 5)
    within = sum(
        np.mean(sector == s) * entropy(np.bincount(pooled[sector == s]), base=2) for s in range(8)
    )
    information = mutual_information(data)
    assert information[1] == pytest.approx(entropy(np.bincount(pooled), base=2) - within)
    assert information[[0, 2, 3]] == pytest.approx([0, 2, 1], abs=0.005)
    assert rank_electrodes(data).tolist() == [2, 3, 1, 0]


@pytest.mark.slow
def test_dropping_the_best_electrodes_costs_offline_and_in_closed_loop(tmp_path):
    model, session = tmp_path / "model", tmp_path / "session.mcap"
    simulated_model("fit-kf").save(model)
    write_session(SimulatedReaching(96, 60, seed=1), session)
    whole, dropped = (
        result_of("evaluate", model, session, "--split", 0.5, "--drop-top", n) for n in (0, 20)
    )
    assert (whole["dropped"], len(dropped["dropped"])) == ([], 20)
    assert dropped["velocity_r2"] < whole["velocity_r2"] - 0.1
    assert "96 channels" in refusal_of("evaluate", model, session, "--drop-top", 97)

    run = ("simulate", "--task", "radial8", "--model", model, "--trials", 20)
    whole, dropped = result_of(*run), result_of(*run, "--drop-top", 40, "--day", 200)
    assert dropped["targets_per_minute"] < 0.8 * whole["targets_per_minute"]
