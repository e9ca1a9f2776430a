"""Learning how long after their stamps a source's spikes arrive, so that a bin waits no longer.

A delay is counted from the source's quickest delivery of anything, such as a heartbeat.
`source` is its SOURCE record, whose `delays` count the spikes in each of BUCKETS equal ranges.
"""

from spikeloop.core.compiled import kernel
from spikeloop.core.native import Record

BUCKETS = 128  # of `most_delay_ns`, the longest that a bin would wait anyway

_LATE_SHARE = 0.003
_FEWEST_SPIKES = 100
_KEPT = 0.95  # of the counts, in each window of a quarter second
_OVERDUE_GAPS = 5


@kernel
def note_spike(source: Record, device_ns: int) -> None:
    """One that came with the latest mark. Waiting would not have saved one beyond the range."""
    delay_ns = max(source.arrived_ns - source.offset_ns - device_ns, 0)
    if delay_ns < source.most_delay_ns:
        source.delays[delay_ns * BUCKETS // source.most_delay_ns] += 1


@kernel
def end_window(source: Record, window_ns: int, bin_ns: int) -> None:
    """Find the shortest wait after a bin's end that would have left `_LATE_SHARE` of spikes out.

    One that is delayed by x more than the wait misses its bin if it fell in the bin's last x.
    """
    source.gap_ns, source.marks = window_ns // max(source.marks, 1), 0
    total = 0.0
    for bucket in range(BUCKETS):
        total += source.delays[bucket]
    if total < _FEWEST_SPIKES:
        return
    share, later, late, wait = min(source.most_delay_ns / BUCKETS / bin_ns, 1.0), 0.0, 0.0, BUCKETS
    while wait and late + share * (later + source.delays[wait - 1]) <= _LATE_SHARE * total:
        wait -= 1
        later += source.delays[wait]
        late += share * later
    source.learned_ns = max(wait * source.most_delay_ns // BUCKETS, 1)
    if source.learns:
        source.grace_ns = source.learned_ns
    for bucket in range(BUCKETS):
        source.delays[bucket] *= _KEPT


@kernel
def expected_ns(source: Record, end_ns: int) -> int:
    """The host time by which a bin's spikes should be in, or 0 if only a mark can tell.

    A source that has fallen far behind its usual traffic is overdue, and is waited for.
    """
    prompt = source.watermark_ns >= end_ns - _OVERDUE_GAPS * source.gap_ns
    if not (source.learns and source.learned_ns and prompt):
        return 0
    return int(end_ns - source.shift_ns + source.offset_ns + source.grace_ns)
