"""The binner on a made-up host clock, so that every case is exact."""

import itertools
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import new_doorbell
from spikeloop.daemon.realtime.binner import CLOSED, EVENT_FATES, Inlet, new_binner, open_next, poll
from spikeloop.drivers.ring import DOORBELL, OVERFLOW, UNPUBLISHED, Ring, commit, put
from spikeloop.protocol.messages import LATE, STALE

EPOCH = 1_700_000_000 * SECOND  # beyond float64's exact range
HOST = 1000 * SECOND


class Bench:
    def __init__(self, bin_ns, *inlets, rows=1024):
        self.binner = new_binner(
            inlets, rows, 1024, bin_ns=bin_ns, stale_ns=25 * MS, catch_up_ns=250 * MS
        )
        self.timing, self.doorbell = self.binner.timing[0], new_doorbell()
        self.timing["origin_ns"] = self.timing["wake_ns"] = self.now_ns = HOST
        self.binner.cursors[:, DOORBELL] = self.doorbell.ctypes.data
        self.rings = list(map(Ring, self.binner.cursors, self.binner.rows))
        self.bins = []

    def send(self, watermark_ns, events=(), source=0):
        for t_ns, channel, count in events:
            put(self.rings[source], t_ns, channel, count)
        commit(self.rings[source], watermark_ns, self.now_ns)

    def run(self, duration_ns):
        """Poll whenever the loop would wake."""
        until_ns = self.now_ns + duration_ns
        while (wake_ns := poll(self.binner, self.now_ns)) <= until_ns:
            if wake_ns != CLOSED:
                self.now_ns = wake_ns
                continue
            t_ns, flags = int(self.timing["t_ns"]), int(self.timing["flags"])
            self.bins.append((t_ns, flags, self.binner.counts.copy(), self.now_ns))
            self.binner.log.cursor[UNPUBLISHED] = 0
            open_next(self.binner)
        self.now_ns = until_ns

    def stream(self, first_ns, milliseconds):
        """One spike on channel 0 in each millisecond."""
        for t_ns in range(first_ns, first_ns + milliseconds * MS, MS):
            self.send(t_ns + MS, [(t_ns, 0, 1)])
            self.run(MS)

    def fates(self):
        return {fate: int(self.timing[fate]) for fate in EVENT_FATES if self.timing[fate]}

    def flags(self):
        return np.array([flags for _, flags, _, _ in self.bins])

    def longest_silence_ns(self):
        return np.diff([closed_ns for *_, closed_ns in self.bins]).max()


widths = st.integers(1000, 100_000).map(lambda us: us * 1000)


@given(widths, st.integers(0, 2**32), st.integers(1, 20))
@settings(max_examples=60)
def test_events_on_time_land_in_their_own_bins_however_ordered_and_chunked(bin_ns, seed, most_ms):
    rng = np.random.default_rng(seed)
    bench = Bench(bin_ns, Inlet(5, grace_ns=2 * MS, wait_ns=25 * MS))
    edges = (EPOCH // bin_ns + 1 + rng.integers(0, 2, 20)) * bin_ns - rng.integers(0, 2, 20)
    t_ns = np.append(EPOCH + rng.integers(0, 300 * MS, 300), edges)
    channel, count = rng.integers(0, 5, len(t_ns)), rng.integers(1, 4, len(t_ns))
    sent_ns = t_ns + rng.integers(-20 * MS, 2 * MS, len(t_ns))  # early, or late within the grace
    clock_ns, waiting = EPOCH - 30 * MS, rng.permutation(len(t_ns))
    while clock_ns < EPOCH + 450 * MS:
        due, waiting = waiting[sent_ns[waiting] < clock_ns], waiting[sent_ns[waiting] >= clock_ns]
        bench.send(clock_ns, zip(t_ns[due], channel[due], count[due], strict=True))
        step_ns = int(rng.integers(1, most_ms * MS))
        bench.run(step_ns)
        clock_ns += step_ns

    expected = Counter()
    for t, c, n in zip(t_ns.tolist(), channel, count, strict=True):
        expected[(t // bin_ns + 1) * bin_ns, c] += n
    seen = {(t, c): n for t, _, counts, _ in bench.bins for c, n in enumerate(counts) if n}
    assert seen == expected
    assert bench.fates() == {"binned": count.sum()}


stamps = st.one_of(st.integers(-60 * MS, 60 * MS), st.sampled_from([-EPOCH, -SECOND, 2**61]))
events = st.lists(st.tuples(stamps, st.integers(-1, 4), st.integers(0, 3)), max_size=40)
clock_errors = st.sampled_from([0, 0, 0, 0, -3 * MS, 40 * MS, -EPOCH, 3600 * SECOND])
batches = st.tuples(st.integers(0, 1), clock_errors, events, st.integers(0, 40 * MS))


@given(widths, st.lists(batches, max_size=25))
@settings(max_examples=150)
def test_every_event_is_binned_or_counted_under_a_reason(bin_ns, script):
    bench, sent = Bench(bin_ns, Inlet(4), Inlet(4, grace_ns=MS), rows=64), 0
    for source, error_ns, rows, pause_ns in script:
        clock_ns = EPOCH * (source + 1) + bench.now_ns
        rows = [(clock_ns + dt, c, n if 0 <= c < 4 else 1) for dt, c, n in rows]
        sent += sum(max(n, 1) for _, _, n in rows)
        bench.send(clock_ns + error_ns, rows, source)
        bench.run(pause_ns)
    bench.run(2 * SECOND)
    fates = bench.fates()
    assert sum(fates.values()) + bench.binner.cursors[:, OVERFLOW].sum() == sent
    decoded = sum(counts.sum() for _, _, counts, _ in bench.bins)
    assert decoded == fates.get("binned", 0) + fates.get("late", 0)


def test_a_late_spike_goes_into_the_next_bin_and_an_ancient_one_into_none():
    bench = Bench(10 * MS, Inlet(3))
    bench.stream(EPOCH, 102)
    bench.send(EPOCH + 103 * MS, [(EPOCH + 95 * MS, 1, 1), (EPOCH, 2, 1)])
    bench.stream(EPOCH + 102 * MS, 8)
    assert bench.bins[-1][0] == EPOCH + 110 * MS
    assert bench.bins[-1][2].tolist() == [10, 1, 0]
    assert bench.fates() == {"binned": 110, "late": 1, "expired": 1}


def test_silence_gives_stale_bins_at_the_normal_rate_and_input_ends_it():
    bench = Bench(5 * MS, Inlet(1))
    bench.run(100 * MS)
    assert (bench.flags() == STALE).all()
    bench.stream(EPOCH, 100)
    assert bench.flags()[-1] == 0
    bench.run(100 * MS)
    assert bench.flags()[-1] == STALE
    bench.stream(EPOCH + 200 * MS, 100)
    assert bench.flags()[-1] == 0
    assert len(bench.bins) == pytest.approx(80, abs=1)
    assert bench.fates() == {"binned": 200}


@pytest.mark.parametrize("jump_ns", [-EPOCH, -(2**32) * SECOND // 30_000, 3600 * SECOND, -60 * MS])
def test_a_clock_jump_neither_stalls_nor_floods(jump_ns):
    bench = Bench(2 * MS, Inlet(1))
    bench.stream(EPOCH, 300)
    bench.stream(EPOCH + 300 * MS + jump_ns, 900)
    assert len(bench.bins) == pytest.approx(600, abs=2)
    assert bench.longest_silence_ns() <= 6 * MS
    assert all((flags, counts[0]) == (0, 2) for _, flags, counts, _ in bench.bins[-100:])


@pytest.mark.parametrize("ppm", [-300, 300])
def test_two_devices_with_drifting_clocks_stay_in_step(ppm):
    bench = Bench(10 * MS, Inlet(1), Inlet(1))
    for host_ns in range(0, 60 * SECOND, 2 * MS):  # they end 18 ms apart, six times `wait_ns`
        for source, t_ns in enumerate([EPOCH + host_ns, host_ns + host_ns * ppm // 10**6]):
            bench.send(t_ns, [(t_ns - 1, 0, 1)], source)
        bench.run(2 * MS)
    assert bench.fates().get("late", 0) <= 2  # the first spikes predate the first bin
    assert not bench.flags()[1:].any()
    assert bench.longest_silence_ns() <= 14 * MS
    assert sum(counts for _, _, counts, _ in bench.bins) == pytest.approx([30_000] * 2, abs=6)


@pytest.mark.parametrize(("stall_ms", "skipped"), [(100, False), (5000, True)])
def test_after_a_stall_it_catches_up_within_the_bound_and_flags_it(stall_ms, skipped):
    bench = Bench(10 * MS, Inlet(1), rows=1 << 14)
    bench.stream(EPOCH, 100)
    on_time = len(bench.bins)
    for t_ns in range(EPOCH + 100 * MS, EPOCH + (100 + stall_ms) * MS, MS):
        bench.send(t_ns + MS, [(t_ns, 0, 1)])
        bench.now_ns += MS
    bench.stream(EPOCH + (100 + stall_ms) * MS, 100)
    assert bench.flags()[on_time] == LATE
    assert bench.flags()[-5:].tolist() == [0] * 5
    assert len(bench.bins) + bench.timing["skipped_bins"] == (200 + stall_ms) // 10
    assert bool(bench.timing["skipped_bins"]) == skipped
    assert max(counts[0] for _, _, counts, _ in bench.bins) <= (35 if skipped else 10)


def paced(bench, spikes_per_s, seconds, delay_ns=1300_000):
    """As a Cerebus does: each spike a while after its stamp, a prompt heartbeat every 10 ms."""
    rng, tick_ns = np.random.default_rng(0), MS // 4
    t_ns = np.cumsum(rng.exponential(SECOND / spikes_per_s, spikes_per_s * seconds)).astype(int)
    stops = np.searchsorted(t_ns + delay_ns, np.arange(0, seconds * SECOND + 1, tick_ns))
    watermark_ns, began_ns = 0, bench.now_ns
    for tick, (start, stop) in enumerate(itertools.pairwise(stops), 1):
        bench.run(tick_ns)
        stamps = t_ns[start:stop].tolist() + [tick * tick_ns] * (tick % 40 == 0)
        if stamps:
            watermark_ns = max(watermark_ns, *stamps)
            bench.send(EPOCH + watermark_ns, [(EPOCH + t, 0, 1) for t in t_ns[start:stop].tolist()])
    return np.array(
        [at - began_ns - (t - EPOCH) for t, _, _, at in bench.bins[len(bench.bins) // 2 :]]
    )


@pytest.mark.parametrize("delay_ms", [0.4, 1.3, 2.5])
@pytest.mark.parametrize(("spikes_per_s", "bin_ms"), [(1000, 15), (1000, 1), (4000, 1)])
def test_a_bin_closes_once_its_spikes_can_be_expected_in(spikes_per_s, bin_ms, delay_ms):
    bench = Bench(bin_ms * MS, Inlet(1, 1500_000, 3 * MS, learns=True))
    waits_ns = paced(bench, spikes_per_s, 6, round(delay_ms * MS))
    assert np.quantile(waits_ns, 0.95) <= (delay_ms + 0.3) * MS
    learning = spikes_per_s * 0.3 * (delay_ms > 1.5)  # until then, the default is too short
    assert bench.fates().get("late", 0) < 0.005 * bench.fates()["binned"] + learning


def test_an_explicit_grace_waits_for_the_sources_clock():
    bench = Bench(15 * MS, Inlet(1, 1500_000, 3 * MS))
    assert paced(bench, 4000, 2).min() >= 1.5 * MS


@pytest.mark.parametrize("speed", [1.2, 3, 50])
@pytest.mark.parametrize("stall_ms", [300, 1000, 2000])
def test_a_backlog_is_never_decoded_as_fresh_and_gains_no_time(stall_ms, speed):
    bench = Bench(10 * MS, Inlet(1), rows=1 << 14)
    bench.stream(EPOCH, 500)
    bench.run(stall_ms * MS)
    sent_ms, host_ms, before = 500, 500 + stall_ms, len(bench.bins)
    for step in itertools.count(1):
        due_ms, host_ms = min(500 + int(step * speed), host_ms + 1), host_ms + 1
        bench.send(EPOCH + due_ms * MS, [(EPOCH + t * MS, 0, 1) for t in range(sent_ms, due_ms)])
        bench.run(MS)
        sent_ms = due_ms
        if sent_ms == host_ms:
            break
    behind = bench.bins[before : -2 - int(3 / (speed - 1))]
    assert all(flags & STALE for _, flags, _, _ in behind)
    bench.stream(EPOCH + sent_ms * MS, 600)
    assert len(bench.bins) == pytest.approx((host_ms + 600) / 10, abs=1)
    assert (bench.flags()[-50:] == 0).all()
    assert bench.binner.sources["anchors"][0] == 1
