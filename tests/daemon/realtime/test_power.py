"""Power through the ring and the binner, as a plugin's driver gives it."""

import numpy as np

from spikeloop.core.limits import MS
from spikeloop.core.native import new_doorbell
from spikeloop.daemon.realtime.binner import CLOSED, Inlet, new_binner, open_next, poll
from spikeloop.drivers.api import Ring, commit, put, put_power
from spikeloop.drivers.ring import DOORBELL, OVERFLOW, add_power
from spikeloop.protocol.messages import STALE


class Bench:
    """A source of one channel's crossings, then one of two channels' power."""

    def __init__(self):
        inlets = [Inlet(1), Inlet(2, has_power=True)]
        self.binner = new_binner(
            inlets, 64, 64, bin_ns=10 * MS, stale_ns=25 * MS, catch_up_ns=10**9
        )
        self.spikes, self.power = map(Ring, self.binner.cursors, self.binner.rows)
        self._kept, self.end_ns = (new_doorbell(), add_power(self.power, 2)), 0
        self.binner.cursors[:, DOORBELL] = self._kept[0].ctypes.data

    def next_bin(self, *samples):
        """The counts and then the power, and whether it was stale."""
        for ring in (self.spikes, self.power) if not self.end_ns else ():
            commit(ring, 0, 0)
        put(self.spikes, self.end_ns, 0, 3)
        for i, values in enumerate(samples):
            put_power(self.power, self.end_ns + i * MS, np.array(values, float))
        self.end_ns += 10 * MS
        for ring in (self.spikes, self.power):
            commit(ring, self.end_ns, self.end_ns)
        assert poll(self.binner, self.end_ns) == CLOSED
        result = self.binner.counts.tolist(), bool(self.binner.timing["flags"][0] & STALE)
        open_next(self.binner)
        return result


def test_a_bin_has_the_mean_holds_it_without_samples_and_then_is_stale():
    bench, mean = Bench(), [3, 0, 0, 0, 1.5, -0.25]
    assert bench.next_bin([1, np.inf], [2, -0.25]) == (mean, False)
    assert [bench.next_bin() for _ in range(3)] == [(mean, False), (mean, False), (mean, True)]
    assert bench.next_bin([7, 8]) == ([3, 0, 0, 0, 7, 8], False)


def test_the_dense_ring_is_released_and_a_sample_of_the_wrong_width_is_counted():
    bench = Bench()
    for number in range(1000):
        assert bench.next_bin(*[[number, 1]] * 9)[0][-2] == number
    assert bench.power.cursor[OVERFLOW] == 0
    bench.next_bin([1, 2, 3])
    assert bench.power.cursor[OVERFLOW] == 1
