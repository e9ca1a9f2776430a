"""How late this machine wakes a thread that is placed, and sleeps, as the loop does."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.limits import MS
from spikeloop.core.native import Ints, address_of, new_doorbell, now_ns, wait_for_doorbell
from spikeloop.daemon.realtime.latency import BUCKETS, percentiles_us, tally
from spikeloop.daemon.realtime.placement import Placement

_WAKE_UPS_PER_CALL = 200


def wake_up_jitter_us(placement: Placement, seconds: float) -> dict[str, float | None]:
    histogram, doorbell = np.zeros(BUCKETS, np.int64), new_doorbell()
    _sleep_repeatedly(doorbell, histogram, 0)  # compile at ordinary priority
    calls = max(1, round(seconds * 1000 / _WAKE_UPS_PER_CALL))
    with ThreadPoolExecutor(1, initializer=placement.promote_loop) as thread:
        for _ in range(calls):  # Ctrl-C gets in between
            thread.submit(_sleep_repeatedly, doorbell, histogram, _WAKE_UPS_PER_CALL).result()
    return percentiles_us(histogram)


@kernel
def _sleep_repeatedly(doorbell: Ints, histogram: Ints, times: int) -> None:
    due_ns = now_ns()
    for _ in range(times):
        due_ns += MS
        wait_for_doorbell(address_of(doorbell), due_ns)
        tally(histogram, now_ns() - due_ns)
