"""The click decoder's step, with states that the counts make plain."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from spikeloop.core.limits import MAX_DIMS
from spikeloop.decoders.click import ClickMeta
from spikeloop.decoders.pipeline.instance import ChannelSettings, DecoderInstance
from spikeloop.decoders.pipeline.kernels import SLOT, decode_bin, is_click, p_click_to_send
from spikeloop.decoders.pipeline.offline import UNGUARDED, OfflineDecoder
from spikeloop.decoders.pipeline.output import OutputSettings, make_stage
from spikeloop.decoders.pipeline.program import OUT_SIZE, VELOCITY
from spikeloop.protocol.messages import FAULT, PAUSED, STALE
from support import simulated_model

TRANSITIONS = np.array([[0.97, 0.02, 0.01], [0.05, 0.94, 0.01], [0.02, 0.01, 0.97]])
STATES = {"m": 0, "c": 1, "r": 2}


def with_states(means, covariance, transitions=TRANSITIONS, **settings):
    weights = np.linalg.solve(covariance, means.T).T
    arrays = {
        "click_weights": weights,
        "click_offsets": -(weights * means).sum(axis=1) / 2,
        "click_transitions": transitions,
    }
    return simulated_model(bin_ms=10).with_click(ClickMeta(**settings), arrays)


def plain(**settings):
    """A model that is sure of the state after one bin, and the counts of each state."""
    means = np.tile(simulated_model(bin_ms=10).arrays["mean_counts"], (3, 1)) + np.eye(3, 96)
    return with_states(means, np.eye(96) / 100, **settings), means


def counts_of(means, script):
    return means[[STATES[letter] for letter in script]]


def clicks_in(script, output=None, **settings):
    model, means = plain(**settings)
    decoding = OfflineDecoder.of(model, OutputSettings(**output or {}), UNGUARDED)
    return np.flatnonzero(decoding.steps(counts_of(means, script)).buttons["clicked"]).tolist()


@pytest.mark.parametrize("states", [3, 5])
def test_the_probability_is_that_of_the_forward_algorithm(states):
    random = np.random.default_rng(0)
    means, mixing = random.normal(2, 0.15, (states, 96)), random.normal(0, 0.1, (96, 96))
    covariance = np.eye(96) + mixing @ mixing.T
    counts = random.poisson(means[np.repeat(random.integers(states, size=30), 15)])
    transitions = 0.9 * np.eye(states) + 0.1 * random.dirichlet(np.ones(states), states)
    decoding = OfflineDecoder.of(with_states(means, covariance, transitions), channels=UNGUARDED)
    buttons = decoding.steps(counts).buttons
    densities = np.array([multivariate_normal(mean, covariance).pdf(counts) for mean in means]).T
    belief, expected = np.eye(states)[0], []
    for density in densities:
        belief = density * (belief @ transitions)
        expected.append((belief := belief / belief.sum())[1])
    assert min(expected) < 0.01 and max(expected) > 0.99
    np.testing.assert_allclose(buttons["p_click"], expected, atol=1e-9)


def test_a_click_needs_the_whole_hold():
    assert clicks_in("mmmccmmmcccmm", hold_ms=30) == [10]
    assert clicks_in("mmmccmmmcccmm", {"click_hold_ms": 0}, hold_ms=30) == [3]


def test_a_press_is_one_click_however_long():
    assert clicks_in("m" + "c" * 300, hold_ms=0) == [1]


def test_a_press_under_way_at_the_start_is_none():
    assert clicks_in("c" * 50) == []


def test_clicks_are_a_refractory_time_apart():
    assert clicks_in("mc" * 30, hold_ms=0, refractory_ms=200) == [1, 21, 41]


def test_a_threshold_of_one_switches_clicks_off():
    assert clicks_in("mmcccccccc", {"click_threshold": 1}) == []


@pytest.mark.parametrize("hold_idle", [True, False])
def test_the_cursor_is_held_at_rest_and_while_a_click_builds_up(hold_idle):
    model, means = plain(hold_ms=30)
    decoding = OfflineDecoder.of(model, OutputSettings(hold_idle=hold_idle), UNGUARDED)
    position, velocity, _, buttons, *_ = decoding.steps(counts_of(means, "mmrrrmmccccm"))
    resting = [2, 3, 4] * hold_idle
    assert np.flatnonzero(buttons["idle"]).tolist() == resting
    assert np.flatnonzero(~velocity.any(axis=1)).tolist() == [*resting, 7, 8]
    assert (position[6:9] == position[6]).all()


@pytest.mark.parametrize("trouble", ["none", "paused", "stale", "blanked", "faulted"])
def test_no_click_is_made_in_trouble_or_kept_for_its_end(trouble):
    model, means = plain(hold_ms=50)
    counts = counts_of(means, "m" * 30 + "c" * 60 + "m" * 5 + "c" * 10)
    running, slot = DecoderInstance(model), np.zeros(1, SLOT)[0]
    slot["stage"] = make_stage(model.motion, OutputSettings())
    _buffers = running.write(slot, (), ChannelSettings())
    out, (pos, vel), clicked = np.zeros(OUT_SIZE), np.zeros((2, MAX_DIMS)), []
    for row, bin_counts in enumerate(counts):
        now = trouble if row == 32 else "none"
        out[VELOCITY] = np.nan if now == "faulted" else out[VELOCITY]
        flags = {"paused": PAUSED, "stale": STALE}.get(now, 0)
        heard = bin_counts + 10 * (now == "blanked")
        flags, verdict = decode_bin(slot, flags, heard, np.zeros(96), pos, out, pos, vel)
        assert bool(verdict) == (now == "blanked")
        assert not flags & (PAUSED | STALE | FAULT) or p_click_to_send(out, flags) == 0
        clicked += [row] * is_click(slot, out)
    assert clicked == {"none": [34, 99], "faulted": []}.get(trouble, [99])


@pytest.mark.parametrize("channels", [slice(32), slice(64, 96), slice(None)])
def test_a_surge_bars_clicks_until_it_has_become_usual(channels):
    model, means = plain(hold_ms=0)
    counts = counts_of(means, ("m" * 99 + "c") * 40)
    surged = counts.copy()
    surged[450:, channels] *= 3
    surged[:, :3] = counts[:, :3]  # these tell the state
    steady, barred = (
        np.flatnonzero(OfflineDecoder.of(model, channels=UNGUARDED).steps(each).buttons["clicked"])
        // 100
        for each in (counts, surged)
    )
    assert steady.tolist() == list(range(40))
    assert barred[:4].tolist() == [0, 1, 2, 3]
    assert 10 < barred[4] < 35
    assert barred[4:].tolist() == list(range(barred[4], 40))
