"""The latency histogram, as Prometheus reads it."""

import numpy as np
import pytest

from spikeloop.console.server import _of_telemetry
from spikeloop.daemon.realtime.loop import BUCKETS, occupied_buckets, tally


def test_the_histogram_has_the_sum_of_its_latencies():
    latencies_ns = np.random.default_rng(0).lognormal(11, 1, 2000).astype(int)
    histogram = np.zeros(BUCKETS, int)
    for latency_ns in latencies_ns:
        tally(histogram, latency_ns)
    *_, family = _of_telemetry({"rates_hz": [], "histogram": occupied_buckets(histogram)})
    samples = {sample.name: sample.value for sample in family.samples}
    assert samples["spikeloop_latency_seconds_count"] == 2000
    total_s = samples["spikeloop_latency_seconds_sum"]
    assert total_s == pytest.approx(latencies_ns.sum() / 1e9, rel=0.003)
