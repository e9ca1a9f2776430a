"""The sample clock of a stream of counts, and the checks of a stream's description."""

import numpy as np
import pytest

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import new_doorbell
from spikeloop.drivers.lsl.layout import Layout, read_layout
from spikeloop.drivers.lsl.library import load_pylsl
from spikeloop.drivers.lsl.samples import begin_stream, deliver_samples, new_reader, take_sample
from spikeloop.drivers.lsl.settings import LslSettings
from spikeloop.drivers.ring import DOORBELL, EVENT, ROW, new_ring, peek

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
