"""The offline measures, on output whose faults are known."""

import numpy as np
import pytest

from spikeloop.core.limits import MS
from spikeloop.decoders.data import Binned
from spikeloop.lab.analysis.cycling import PedalledPart, cross_correlation, cycling_scores
from support.pedalling import model_of

# Four trials of 5 s, each with a bout from 1 s to 3 s.
PEDAL = np.concatenate([np.repeat([0, hz, 0], [1000, 2000, 2000]) for hz in (2.0, 2, -2, -2)])


def scored(decoded, **signals):
    data = Binned.of(np.zeros((len(PEDAL), 1)), MS, velocity=PEDAL[:, None], **signals)
    return cycling_scores(model_of("cycling"), [PedalledPart(data, decoded[:, None])])


def test_cross_correlation_is_pearsons_over_the_known_pairs():
    true, decoded = np.random.default_rng(0).normal(3, 1, (2, 300))
    true[50:70] = decoded[200:203] = np.nan
    for lag, found in zip(range(-5, 6), cross_correlation(true, decoded, 5), strict=True):
        pairs = np.array([(true[t], decoded[t + lag]) for t in range(300) if 0 <= t + lag < 300])
        assert found == pytest.approx(np.corrcoef(pairs[np.isfinite(pairs).all(axis=1)].T)[0, 1])


def test_a_delayed_copy_is_perfect_at_its_lag():
    assert scored(np.roll(PEDAL, 90)) == pytest.approx(
        {
            "bouts": 4,
            "peak_correlation": 1,
            "lag_ms": 90,
            "initial_direction_accuracy": 1,
            "false_start_rate": 0,
            "start_delay_ms": 90,
            "stop_delay_ms": 90,
            "stopping_error_ms": 0,
            "stopping_error_cycles": 0,
        },
        abs=1e-9,
    )


def test_a_wrong_start_and_a_missed_bout_both_count_against_the_direction():
    decoded = PEDAL.copy()
    decoded[1000:1200], decoded[5000:10_000] = -2, 0
    assert scored(decoded)["initial_direction_accuracy"] == 0.5


def test_stopping_error_is_the_spread_in_time_and_the_mean_in_distance():
    decoded = PEDAL.copy()
    decoded[3000:3100], decoded[7900:8000] = 2, 0
    found = scored(decoded)
    assert found["stopping_error_ms"] == pytest.approx(np.std([100, -100, 0, 0]))
    assert found["stopping_error_cycles"] == pytest.approx(0.1)


@pytest.mark.parametrize("marked", [False, True])
def test_one_millisecond_of_movement_at_rest_is_a_false_start(marked):
    decoded, trial = PEDAL.copy(), np.arange(len(PEDAL))[:, None] // 5000
    decoded[9000] = decoded[9500] = 1e-6
    assert scored(decoded, **({"trial": trial} if marked else {}))["false_start_rate"] == 0.25


def test_output_that_never_rests_or_never_moves_is_scored_as_such():
    assert scored(PEDAL + 0.01)["false_start_rate"] == 0.75  # the first rest is too short to tell
    silent = scored(0 * PEDAL)
    assert (silent["peak_correlation"], silent["initial_direction_accuracy"]) == (None, 0)
