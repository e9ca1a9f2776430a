"""The kernels against SciPy, against the simulator's truth, and against faults."""

import platform
import re

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND
from spikeloop.drivers.voltage import frames
from spikeloop.drivers.voltage.state import FRONT
from spikeloop.protocol.signals import Crossings
from spikeloop.protocol.thresholds import ThresholdMethod, Thresholds, mismatch
from spikeloop.simulation.cortex.electrodes import Conditions, Electrodes
from spikeloop.simulation.recordings import RawArray, SimulatedReaching, measure_thresholds
from support.voltage import (
    SETTLED_MS,
    band_passed,
    expected_features,
    extract,
    noisy_voltage,
    referenced,
    settled,
    thresholds_of,
    times_ns,
)

UV, QUIET = noisy_voltage(21, 0.5), noisy_voltage(24, 0.25, spike_hz=0)
EACH_WAY = [{}, {"reference": "regression"}, {"filter": "zero-phase"}]


@pytest.mark.parametrize(
    ("rate_hz", "chosen"),
    [
        (30_000, {}),
        (30_000, {"reference": "none", "threshold": -3.5, "dead_ms": 1}),
        (30_000, {"array_channels": [17, 4], "dead_ms": 0}),
        (30_000, {"reference": "regression", "array_channels": [3, 18]}),
        (30_000, {"filter": "zero-phase"}),
        (24_414, {"filter": "zero-phase", "lag_ms": 2, "reference": "regression"}),
        (50_000, {"band_hz": [300, 7500]}),
        (10_000, {"band_hz": [300, 1000]}),
    ],
)
def test_crossings_and_power_are_scipys(rate_hz, chosen):
    uv = noisy_voltage(21, 0.5, rate_hz)
    thresholds = thresholds_of(uv, rate_hz, **chosen)
    crossings, power, _ = extract(uv, thresholds, rate_hz)
    wanted, wanted_power = expected_features(uv, thresholds, rate_hz)
    assert settled(crossings) == settled(wanted)
    assert len(wanted) > 250
    assert power.t_ns.tolist() == list(range(0, len(wanted_power) * MS, MS))
    np.testing.assert_allclose(power.values[SETTLED_MS:], wanted_power[SETTLED_MS:], 1e-3, 1e-3)


@pytest.mark.parametrize("chosen", EACH_WAY)
def test_the_boundaries_of_blocks_change_no_bit(chosen):
    thresholds = thresholds_of(UV, **chosen)
    whole = extract(UV, thresholds)

    @settings(max_examples=10)
    @given(st.lists(st.integers(0, len(UV)), max_size=40).map(sorted))
    def check(cuts):
        crossings, power, _ = extract(UV, thresholds, cuts=cuts)
        assert settled(crossings, 0) == settled(whole[0], 0)
        np.testing.assert_array_equal(power.values, whole[1].values)

    check()


@pytest.mark.parametrize("chosen", EACH_WAY)
def test_thresholds_are_a_multiple_of_the_robust_rms(chosen):
    thresholds = thresholds_of(UV, **chosen)
    y = referenced(band_passed(UV, thresholds.method), thresholds)[330:]
    np.testing.assert_allclose(thresholds.levels_uv, -4.5 * np.median(abs(y), 0) / 0.6745, 0.01)


def test_regression_is_each_channels_least_squares_fit_on_the_others():
    (weights,), y = (
        thresholds_of(UV, reference="regression").matrices(),
        band_passed(UV, ThresholdMethod()),
    )
    for channel in (0, 11):
        fitted = np.linalg.lstsq(np.delete(y[330:], channel, 1), y[330:, channel])[0]
        np.testing.assert_allclose(weights[channel], np.insert(fitted, channel, 0), atol=2e-3)


def test_dead_and_noisy_channels_stay_out_of_the_reference():
    uv = UV.copy()
    uv[:, 2], uv[:, 7] = 5.0, np.random.default_rng(1).normal(0, 400, len(uv))
    for reference in ("average", "regression"):
        thresholds, usual = (thresholds_of(each, reference=reference) for each in (uv, UV))
        assert np.flatnonzero(thresholds.used == 0).tolist() == [2, 7]
        ratios = np.delete(thresholds.levels_uv / usual.levels_uv, [2, 7])
        assert abs(ratios - 1).max() < 0.05


@pytest.mark.parametrize("chosen", EACH_WAY)
@pytest.mark.parametrize("value", [8191.0, -8191.0, 0.0, np.nan, np.inf])
def test_saturated_flat_and_missing_samples_leave_nothing_behind(chosen, value):
    thresholds = thresholds_of(QUIET, threshold=-6, **chosen)
    usual = extract(QUIET, thresholds)[1].values.max()
    for onset in range(3000, 3030):  # at every place in a frame
        uv, length = QUIET.copy(), (1 if value else 9, 45, 900)[onset % 3]
        uv[onset : onset + length, : (1, 1, 12, 24)[onset % 4]] = value
        crossings, power, counters = extract(uv, thresholds)
        assert (len(crossings.t_ns), counters["blanked_channel_ms"] > 24 * 11) == (0, True), onset
        assert 0 < power.values.min() < power.values.max() < 4 * usual, onset
        assert power.t_ns[-1] >= 245 * MS


@pytest.mark.parametrize(("chosen", "most"), [({}, 1), ({"filter": "zero-phase"}, 0)])
def test_a_slow_swing_to_the_rail_and_back_is_at_most_one_crossing(chosen, most):
    thresholds = thresholds_of(QUIET, threshold=-6, **chosen)
    swing = np.concatenate([np.linspace(0, 1, 45), np.ones(200), np.exp(-np.arange(3000) / 150)])
    for onset in range(3000, 3030, 3):
        uv = QUIET.copy()
        uv[onset : onset + len(swing), 5] -= 9000 * swing
        crossings = extract(uv.clip(-8191), thresholds)[0]
        assert (crossings.channel == 5).sum() <= most
        assert not len(crossings.t_ns[crossings.t_ns > 103 * MS])


@pytest.mark.parametrize("lost", [1, 2, 4])
def test_a_few_absent_samples_are_bridged_and_counted(lost):
    thresholds = thresholds_of(UV)
    kept = np.flatnonzero((np.arange(len(UV)) + 1507) % 3001 >= lost)
    crossings, power, counters = extract(UV[kept], thresholds, t_ns=times_ns(len(UV))[kept])
    whole_crossings, whole_power, _ = extract(UV, thresholds)
    assert (counters["gaps"], counters["lost_samples"]) == (0, len(UV) - len(kept))
    np.testing.assert_array_equal(power.t_ns, whole_power.t_ns)
    assert len(crossings.t_ns) == pytest.approx(len(whole_crossings.t_ns), rel=0.01)


@pytest.mark.parametrize("lost", [5, 7, 30, 1000])
def test_lost_samples_are_counted_and_make_no_crossing(lost):
    thresholds, uv = thresholds_of(QUIET, threshold=-6), QUIET.copy()
    uv[3010:] += np.random.default_rng(0).normal(0, 300, 24)  # where the field has got to
    kept = np.delete(np.arange(len(uv)), np.arange(3010, 3010 + lost))
    crossings, power, counters = extract(uv[kept], thresholds, t_ns=times_ns(len(uv))[kept])
    assert (len(crossings.t_ns), counters["gaps"], counters["lost_samples"]) == (0, 1, lost)
    assert power.values.max() < 300


def test_jitter_and_a_lone_wild_stamp_lose_nothing():
    thresholds, t_ns = thresholds_of(UV), times_ns(len(UV)) + 1_700_000_000 * SECOND
    t_ns += np.random.default_rng(0).integers(0, 12_000, len(t_ns))
    t_ns[[4000, 9000]] = 0, t_ns[9000] + 3600 * SECOND
    crossings, _, counters = extract(UV, thresholds, t_ns=t_ns)
    assert counters["gaps"] == 0
    assert sorted(crossings.channel) == sorted(extract(UV, thresholds)[0].channel)


def test_the_recovered_spikes_are_the_simulators():
    conditions = Conditions(artefacts_per_min=0)
    thresholds = measure_thresholds(96, 0, conditions, "ideal", ThresholdMethod())
    array, fired, found = RawArray(Electrodes(96, 0, 1, conditions), thresholds), [], []
    for block in SimulatedReaching(96, 3, seed=1).blocks():
        fired.append(block.crossings)
        found.append(array.record(block.crossings, block.start_ns, block.end_ns).crossings)
    true, seen = (
        np.sort(each.channel * np.int64(10 * SECOND) + each.t_ns)
        for each in map(Crossings.join, (fired, found))
    )
    later_ns = seen[np.minimum(np.searchsorted(seen, true), len(seen) - 1)] - true
    matched = ((later_ns >= 0) & (later_ns < 0.6 * MS)).sum()
    assert matched / len(true) > 0.95 and matched / len(seen) > 0.98


@pytest.mark.parametrize(
    ("uv", "rate_hz", "chosen", "words"),
    [
        (0 * UV, 30_000, {}, "every channel is flat"),
        (UV / 1e6, 30_000, {}, "1e6 for volts"),
        (UV, 1000, {}, "choose a faster stream"),
        (UV, 10_000, {}, "lower the top of `band_hz`"),
        (UV, 30_000, {"array_channels": 16}, "do not make arrays of 16"),
    ],
)
def test_what_cannot_work_is_refused(uv, rate_hz, chosen, words):
    with pytest.raises(InputError, match=words):
        thresholds_of(uv, rate_hz, **chosen)


def test_a_mismatch_is_put_in_words():
    one = thresholds_of(UV)
    assert mismatch((one,), (Thresholds.unpacked(one.packed()),)) is None
    assert "by 20% in the median" in mismatch((one,), (thresholds_of(1.2 * UV),))
    other = thresholds_of(UV, reference="none")
    assert "reference is none, not average" in mismatch((one,), (other,))
    assert "only the model's training data" in mismatch((one,), ())


@pytest.mark.slow
def test_the_machine_code_is_vectorised():
    packed = r"v?(fn?m(add|sub)\d+|mul)ps" if platform.machine() == "x86_64" else r"fml[as]\s+v"
    uncached = numba.njit(_nrt=False, error_model="numpy")(frames._extract.py_func)
    uncached.compile((numba.from_dtype(FRONT), numba.int64))
    code = uncached.inspect_asm(uncached.signatures[0])
    assert len(re.findall(packed, code)) > 100
    assert not re.search(r"vfn?m(add|sub)\d+s[sd]", code)
