"""Which stamps move the watermark, on a made-up host clock."""

import pytest

from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import new_doorbell
from spikeloop.drivers.ring import DOORBELL, ROW, new_ring
from spikeloop.drivers.stamps import deliver, new_clock, take_stamp


class Follower:
    def __init__(self):
        self._clock, self._ring = new_clock()[0], new_ring(ROW, 1 << 12)
        self._doorbell = new_doorbell()
        self._ring.cursor[DOORBELL] = self._doorbell.ctypes.data

    def take(self, stamps_ms, arrived_ms):
        """One delivery. Returns the watermark after it."""
        now_ns = 500 * SECOND + round(arrived_ms * MS)
        for stamp_ms in stamps_ms:
            take_stamp(self._clock, self._ring, SECOND + round(stamp_ms * MS), now_ns)
        deliver(self._clock, self._ring, now_ns)
        return (self._clock["watermark_ns"] - SECOND) / MS

    def unclosed(self, ends_ms, late_ms=0):
        """Delivers each bin as a heartbeat and two spikes. Counts the heartbeats not believed."""
        return sum(self.take([end, end - 14, end - 12], end + late_ms) < end for end in ends_ms)


@pytest.mark.parametrize("late_ms", [3, 10, 19])
def test_prompt_deliveries_are_believed_again_after_a_spell_of_late_ones(late_ms):
    follower = Follower()
    follower.take([0, 0], 0)
    assert follower.unclosed(range(15, 600, 15), late_ms) == 0
    assert follower.unclosed(range(630, 1200, 15)) <= 1


def test_heartbeats_are_believed_when_older_spikes_set_the_clock():
    assert Follower().unclosed(range(15, 600, 15)) <= 2


@pytest.mark.parametrize("ahead_ms", [2, 19, 60, 5000])
def test_a_stamp_from_the_future_now_and_then_moves_nothing(ahead_ms):
    follower = Follower()
    for now_ms in range(0, 3000, 5):
        glitches = [now_ms + ahead_ms] * 2 if now_ms % 600 == 300 else []
        assert follower.take([now_ms, now_ms, *glitches], now_ms) == now_ms
