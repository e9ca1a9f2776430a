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


def place(stamps_ms, arrivals_ms, rate_hz=1000):
    """When each sample is taken to have ended, in ms, and how many were found missing."""
    reader, ring, doorbell = new_reader(settings(), 1), new_ring(ROW, 1 << 16), new_doorbell()
    ring.cursor[DOORBELL] = doorbell.ctypes.data
    begin_stream(reader, Layout(1, rate_hz))
    for stamp_ms, arrived_ms in zip(stamps_ms, arrivals_ms, strict=True):
        now_ns = START_NS + round(arrived_ms * MS)
        take_sample(reader, ring, np.ones(1), (START_NS + stamp_ms * MS) / SECOND, now_ns)
        deliver_samples(reader, ring, now_ns)
    rows = peek(ring)
    ends = (rows["t_ns"][rows["kind"] != EVENT] - START_NS) / MS
    return ends.tolist(), int(reader.state["missing_samples"][0])


def test_jitter_in_the_stamps_moves_no_sample():
    pushed = np.maximum.accumulate(np.arange(2000) + np.random.default_rng(0).exponential(3, 2000))
    pushed[0] = 0
    assert place(pushed, pushed) == (list(range(2000)), 0)


@pytest.mark.parametrize("wild_ms", [np.nan, 1e9, -1e6, 1e300])
def test_one_wild_stamp_moves_no_sample(wild_ms):
    assert place([0, 1, 2, wild_ms, 4, 5], range(6)) == (list(range(6)), 0)


def test_computed_stamps_show_a_single_missing_sample():
    stamps = [0, 1, 2, 4, 5]
    assert place(stamps, stamps) == (stamps, 1)


def test_samples_dropped_during_a_stall_are_counted():
    assert place([0, 1.2, 1501.9, 1503.1], [0, 1.2, 2500, 2500]) == ([0, 1, 1502, 1503], 1500)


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
