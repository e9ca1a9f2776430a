"""The sample clock of a stream of counts, and the checks of a stream's description."""

import hypothesis
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import new_doorbell
from spikeloop.drivers.lsl.samples import begin_stream, deliver_samples, new_reader, take_sample
from spikeloop.drivers.lsl.settings import Layout, LslSettings, load_pylsl, read_layout
from spikeloop.drivers.ring import (
    DOORBELL,
    EVENT,
    POWER,
    ROW,
    add_power,
    new_ring,
    peek,
    spare_ring,
)
from spikeloop.drivers.voltage.front_end import FrontEnd
from spikeloop.drivers.voltage.state import NO_FRONT
from spikeloop.protocol.thresholds import Thresholds
from support.spoiling import ODD_FLOATS

START_NS = 5000 * SECOND


def settings(**changes):
    return LslSettings(driver="lsl", stream="array", **changes)


def deliver(stamps_ms, arrivals_ms, rate_hz):
    reader, ring, doorbell = new_reader(settings(), 1), new_ring(ROW, 1 << 16), new_doorbell()
    ring.cursor[DOORBELL] = doorbell.ctypes.data
    begin_stream(reader, Layout(1, rate_hz))
    for stamp_ms, arrived_ms in zip(stamps_ms, arrivals_ms, strict=True):
        now_ns = START_NS + round(arrived_ms * MS)
        take_sample(reader, ring, np.ones(1), (START_NS + stamp_ms * MS) / SECOND, now_ns)
        deliver_samples(reader, ring, now_ns)
    return peek(ring), int(reader.state["missing_samples"][0])


def place(stamps_ms, arrivals_ms, rate_hz=1000):
    """When each sample is taken to have ended, in ms, and how many were found missing."""
    rows, missing = deliver(stamps_ms, arrivals_ms, rate_hz)
    return ((rows["t_ns"][rows["kind"] != EVENT] - START_NS) / MS).tolist(), missing


@pytest.mark.parametrize("seed", range(3))
def test_jitter_in_the_stamps_moves_no_sample(seed):
    late_ms = np.random.default_rng(seed).exponential(3, 2000)
    pushed = np.maximum.accumulate(np.arange(2000) + late_ms)
    pushed[0] = 0
    rows, missing = deliver(pushed, pushed, 1000)
    starts = (rows["t_ns"][rows["kind"] == EVENT] - START_NS) / MS
    assert (starts.tolist(), missing) == (list(range(-1, 1999)), 0)


@pytest.mark.parametrize("wild_ms", [np.nan, 1e9, -1e6, 1e300])
def test_one_wild_stamp_moves_no_sample(wild_ms):
    assert place([0, 1, 2, wild_ms, 4, 5], range(6)) == (list(range(6)), 0)


@pytest.mark.parametrize("by_ms", [np.nan, 1e9, -1e6])
@pytest.mark.parametrize("rows", [slice(50, 52), slice(300, 500), slice(300, None)])
def test_neither_do_several_or_a_new_clock(rows, by_ms):
    stamps = np.arange(900.0)
    stamps[rows] += by_ms
    assert place(stamps, range(900)) == (list(range(900)), 0)


def test_computed_stamps_show_a_single_missing_sample():
    stamps = [0, 1, 2, 4, 5]
    assert place(stamps, stamps) == (stamps, 1)


def test_samples_dropped_during_a_stall_are_counted():
    assert place([0, 1.2, 1501.9, 1503.1], [0, 1.2, 2500, 2500]) == ([0, 1, 1502, 1503], 1500)


def pushes(count, period_ms, seed=0):
    late_ms = np.random.default_rng(seed).exponential(0.3, count)
    return np.maximum.accumulate(np.arange(count) * period_ms + late_ms)


@pytest.mark.parametrize("true_hz", [50, 90, 98, 99.5, 102, 200])
def test_the_true_rate_is_followed(true_hz):
    stamps = pushes(int(true_hz * 20), 1000 / true_hz)
    ends, missing = place(stamps, stamps, 100)
    lags = stamps[-len(ends) :] - ends
    assert missing == 0
    assert np.ptp(lags[len(lags) // 10 :]) < 25
    assert abs(np.median(lags)) < (20 if true_hz < 150 else 300)
    assert true_hz < 90 or lags.max() < 35  # beyond which the daemon lets spikes expire


def test_a_short_gap_is_told_from_a_sender_that_was_held_up():
    stamps = pushes(300, 10)
    lossy = np.delete(stamps, range(100, 106))
    ends, missing = place(lossy, lossy, 100)
    assert (missing, ends[-1]) == (6, 2990)
    stamps[100:106] = stamps[106] - 0.01 * np.arange(6, 0, -1)
    ends, missing = place(stamps, stamps, 100)
    assert (missing, ends[-1]) == (0, 2990)


def test_bursts_are_neither_gaps_nor_another_rate():
    stamps = np.repeat(pushes(100, 90), 9) + np.tile(np.arange(9) * 0.01, 100)
    ends, missing = place(stamps, stamps, 100)
    assert (missing, ends[-1] - ends[0]) == (0, 8990)


def test_a_rate_with_no_whole_period_does_not_drift():
    ends, _ = place(np.arange(30_001) / 30, np.arange(30_001) / 30, 30_000)
    assert ends[::30] == list(range(1001))


@pytest.mark.parametrize(
    ("stream", "changes", "words"),
    [
        ((1, 0, "string"), {}, "carries text"),
        ((96, 1000, "int16"), {"channels": 192}, "has 96 columns, not 192"),
        ((96, 1000, "int16"), {"columns": [96]}, "columns 0 to 95"),
        ((96, 1, "int16"), {}, "declares 1 samples/s"),
        ((96, 0, "int16"), {"layout": "counts"}, "declares 0 samples/s"),
        ((96, 1000, "int16"), {"unit_column": 1}, "`unit_column` does not apply"),
        ((2, 0, "int16"), {}, "set `channels`"),
        ((2, 0, "int16"), {"channels": 96, "unit_column": 2}, "correct `unit_column`"),
    ],
)
def test_a_stream_that_does_not_fit_the_settings_is_refused(loopback_only, stream, changes, words):
    info = load_pylsl(loopback=True).StreamInfo("array", "Spikes", *stream, "rig")
    with pytest.raises(InputError, match=words):
        read_layout(info, settings(**changes))


COLUMNS = st.lists(st.integers(0, 4), min_size=1, max_size=5, unique=True)


def read(signal, columns, samples, stamps_s=()):
    """The ring's rows, its power and any front end. `stamps_s` stand in for some rows' own."""
    chosen, rate_hz = settings(signal=signal, columns=columns), 20_000 if signal == "raw" else 1000
    power, front_end = add_power(ring := spare_ring(1 << 12), len(columns)), None
    if signal == "raw":
        front_end, ones = FrontEnd(chosen, len(columns), rate_hz), np.ones(len(columns))
        front_end.adopt(Thresholds(front_end.method, -50 * ones, ones, []))
        front_end.attach(ring)
        front_end.tap(True)
    reader = new_reader(chosen, len(columns), front_end.records if front_end else NO_FRONT)
    begin_stream(reader, Layout(len(columns), rate_hz))
    for row, sample in enumerate(samples):
        now_ns = START_NS + row * SECOND // rate_hz
        take_sample(reader, ring, sample, dict(stamps_s).get(row, now_ns / SECOND), now_ns)
        deliver_samples(reader, ring, now_ns)
    rows = peek(ring)
    return rows, power[rows["value"][rows["kind"] == POWER]], front_end


@hypothesis.settings(max_examples=15)
@given(COLUMNS, st.integers(0, 1000))
def test_the_chosen_columns_of_power_and_voltage_arrive_unchanged(columns, seed):
    samples = np.random.default_rng(seed).integers(-32_000, 32_000, (40, 5)) / 4
    rows, power, _ = read("power", columns, samples)
    assert power.tolist() == samples[:, columns].tolist()
    assert (rows["t_ns"][rows["kind"] == POWER] - START_NS).tolist() == [*range(-MS, 39 * MS, MS)]
    t_ns, units = read("raw", columns, samples)[2].take_tapped()
    assert (units / 4).tolist() == samples[:, columns].tolist()
    assert (t_ns - START_NS).tolist() == list(range(0, 2 * MS, MS // 20))


@hypothesis.settings(max_examples=30)
@given(
    st.sampled_from(["power", "raw"]),
    COLUMNS,
    st.lists(st.tuples(st.integers(0, 1499), st.integers(1, 20), st.sampled_from(ODD_FLOATS))),
    st.dictionaries(st.integers(1, 299), st.sampled_from(ODD_FLOATS) | st.floats(4999, 5001)),
)
@example("power", [0], [], {50: 0.0, 51: 0.0})
def test_odd_values_and_stamps_do_not_outlast_their_samples(signal, columns, values, stamps_s):
    samples = np.random.default_rng(0).normal(0, 20, (600 if signal == "raw" else 400, 5))
    for at, count, value in values:
        samples.ravel()[at : at + count] = value
    rows, power, _ = read(signal, columns, samples, stamps_s)
    assert set(rows["channel"][rows["kind"] == EVENT].tolist()) <= set(range(len(columns)))
    assert (np.abs(rows["t_ns"] - START_NS) < 30 * SECOND).all()
    assert np.isfinite(power if signal == "raw" else power[-1]).all()
