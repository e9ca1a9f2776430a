"""Kao's analyses and the comparison's statistics, against textbook computations."""

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import block_diag, solve_discrete_are
from scipy.signal import lfilter

from spikeloop.decoders.data import Binned
from spikeloop.decoders.pipeline.model import Model
from spikeloop.lab.analysis.dynamics import analyze, epochs, modes
from spikeloop.lab.experiments.comparison import summarize
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.lab.formats.binning import bin_recording
from spikeloop.simulation.tasks.cursor import Radial8
from spikeloop.simulation.tasks.metrics import Trial
from support import fit_offline

MS = 1_000_000
HELD_OUT = Simulation(Setup("center-out", 30, 48, seed=1))


@pytest.fixture(scope="module")
def ndf():
    options = {"states": 8, "iterations": 30}
    return fit_offline("ndf", [Simulation(Setup("center-out", 100, 48))], options)


def test_eigenvalues_read_as_time_constants_and_frequencies(ndf):
    angle = 2 * np.pi * 2.5 * 0.015
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    dynamics = block_diag(np.exp(-15 / 40), np.exp(-15 / 200) * turn, 1.01)
    growing, rotation, decay = modes(Model(ndf.meta, {"dynamics": dynamics}))
    assert growing["time_constant_ms"] is None
    assert (rotation["time_constant_ms"], rotation["frequency_hz"]) == pytest.approx((200, 2.5))
    assert (decay["time_constant_ms"], decay["frequency_hz"]) == pytest.approx((40, 0))


def test_the_analyses_follow_the_papers_formulas(ndf):
    m, p = ndf.arrays["dynamics"], ndf.arrays["loadings"]
    n, r = np.diag(ndf.arrays["state_noise"]), np.diag(ndf.arrays["noise"])
    prior = solve_discrete_are(m.T, p.T, n, r)
    gain = prior @ p.T @ np.linalg.inv(p @ prior @ p.T + r)
    counts = bin_recording(HELD_OUT, 15 * MS).counts - ndf.arrays["mean_counts"]
    state, shares, errors = gain @ counts[0], [], []
    for y in counts[1:]:
        errors.append(y - p @ m @ state)
        flow, innovation = np.linalg.norm(m @ state - state), np.linalg.norm(gain @ errors[-1])
        shares.append(flow / (flow + innovation))
        state = m @ state + gain @ errors[-1]
    kernel = np.exp(-0.5 * (np.arange(21) * 15 / 100) ** 2)
    smoothed = lfilter(kernel / kernel.sum(), 1, counts, axis=0)

    def captured(error):
        return 1 - np.mean(np.square(error)) / counts[1:].var(axis=0).mean()

    found = analyze(ndf, HELD_OUT)
    predicted = found["variance_predicted"]
    assert found["dynamics_share"] == pytest.approx(np.mean(shares))
    assert predicted["dynamics"] == pytest.approx(captured(errors))
    assert predicted["smoothing"] == pytest.approx(captured(counts[1:] - smoothed[:-1]))
    assert predicted["permuted_dynamics"] < predicted["dynamics"]
    assert found["hold_over_reach"]["movement"] < found["hold_over_reach"]["model"] < 1


def test_epochs_trim_the_hold_and_keep_only_outward_reaches():
    out = [0, 0, 3, 6, 9, *[12] * 10]
    position = np.array([*out, *(12 - x for x in out), *(-x for x in out)], float)[:, None]
    target = np.repeat([12.0, 0, -12], 15)[:, None]
    data = Binned.of(np.zeros((45, 1)), 50 * MS, position=position, target=target)
    hold, reach = map(np.flatnonzero, epochs(data))
    assert hold.tolist() == [*range(7, 12), *range(22, 27), *range(37, 42)]
    assert reach.tolist() == [*range(5), *range(30, 35)]


def blocks_at(rates_per_minute):
    tasks = [Radial8() for _ in rates_per_minute]
    for task, rate in zip(tasks, rates_per_minute, strict=True):
        task.trials = [Trial(8, 0, round(60e9 / rate), "success", (0,))]
    return tasks


def test_intervals_and_the_paired_test_agree_with_scipy():
    a, b = [20, 24, 30, 25, 40, 32], [19, 22, 25, 25.5, 36, 29]
    comparison = summarize({"a": blocks_at(a), "b": blocks_at(b)}, simulated=True)
    score, (pair,), paired = comparison.models[0].score, comparison.pairs, stats.ttest_rel(a, b)
    interval = stats.ttest_1samp(a, 0).confidence_interval()
    assert (score.mean, score.low, score.high) == pytest.approx((28.5, *interval))
    assert (pair.difference.low, pair.difference.high) == pytest.approx(
        paired.confidence_interval()
    )
    assert pair.p_paired_t == pytest.approx(paired.pvalue)
    assert pair.p_wilcoxon == pytest.approx(4 / 64)  # only the smallest of six is negative


def test_identical_blocks_give_no_p_value():
    (pair,) = summarize({"a": blocks_at([20, 30]), "b": blocks_at([20, 30])}, True).pairs
    assert (pair.difference.mean, pair.p_paired_t) == (0, None)
