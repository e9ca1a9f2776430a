"""Relating each source's clock to the host's and to the session's timeline.

    host time    = device time + offset_ns      (for the quickest delivery seen lately)
    session time = device time + shift_ns
    host time    = session time + origin_ns

The first source is the reference: its shift stays put, so bins are exact intervals of its clock,
and the origin follows it. The other sources' shifts are steered to agree with that origin.

Each source's spike delays are also measured, so that a bin waits no longer than it must. A delay is
counted from the source's quickest delivery of anything, such as a heartbeat. Below, `source` is a
SOURCE record, whose `delays` are a histogram of BUCKETS equal ranges.
"""

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.limits import MS, SMALL_STEP_NS
from spikeloop.core.native import Record, Records

NEVER = 1 << 62  # a time, in ns, later than any other
BUCKETS = 128  # the ranges of delay up to `most_delay_ns`, the longest that a bin would wait anyway

_MAX_LATE_FRACTION = 0.003  # of the spikes, which may miss their bin
_MIN_SPIKES = 100  # in the histogram, before a wait is learned from it
_DECAY = 0.95  # multiplies the histogram's counts after each window
_OVERDUE_GAPS = 5  # a source is overdue once it is this many of its usual gaps behind
_WINDOW_NS = 250 * MS  # over which the quickest delivery gives a clock's offset
_CATCHING_UP_NS = 2 * MS  # a clock that gains more in half a window is clearing a backlog
_AGREED_NS = MS  # closer than this, two devices are taken to agree
_STEER_WITHIN_NS = 5 * MS  # a larger error in a shift is corrected at once
_STEER_RATE = 1000  # a shift is steered by at most 1 ns in this many

SOURCE = np.dtype(
    [
        *(
            (name, "i8")
            for name in (
                *("first_channel", "channels", "grace_ns", "wait_ns", "learns", "most_delay_ns"),
                *("anchors", "offset_ns", "shift_ns"),
                *("window_start_ns", "window_offset_ns", "first_half_offset_ns"),
                *("device_ns", "arrived_ns", "watermark_ns"),  # of the latest mark
                *("read", "scanned", "stale", "has_power", "power_ns"),  # the binner's
                *("marks", "gap_ns", "learned_ns"),  # for learning the wait
            )
        ),
        ("delays", "f8", (BUCKETS,)),
    ]
)


@kernel
def note_spike(source: Record, device_ns: int) -> None:
    """Count the delay of a spike that came with the latest mark, if a wait could save it."""
    delay_ns = max(source.arrived_ns - source.offset_ns - device_ns, 0)
    if delay_ns < source.most_delay_ns:
        source.delays[delay_ns * BUCKETS // source.most_delay_ns] += 1


@kernel
def end_window(source: Record, window_ns: int, bin_ns: int) -> None:
    """Find the shortest wait after a bin's end that misses at most `_MAX_LATE_FRACTION` of spikes.

    A spike delayed by x more than the wait misses its bin if it fell in the bin's last x.
    """
    source.gap_ns = window_ns // max(source.marks, 1)
    source.marks = 0
    total = 0.0
    for bucket in range(BUCKETS):
        total += source.delays[bucket]
    if total < _MIN_SPIKES:
        return
    fraction = min(source.most_delay_ns / BUCKETS / bin_ns, 1.0)
    later = 0.0
    late = 0.0
    wait = BUCKETS
    while (
        wait and late + fraction * (later + source.delays[wait - 1]) <= _MAX_LATE_FRACTION * total
    ):
        wait -= 1
        later += source.delays[wait]
        late += fraction * later
    source.learned_ns = max(wait * source.most_delay_ns // BUCKETS, 1)
    if source.learns:
        source.grace_ns = source.learned_ns
    for bucket in range(BUCKETS):
        source.delays[bucket] *= _DECAY


@kernel
def expected_ns(source: Record, end_ns: int) -> int:
    """Return the host time by which a bin's spikes should be in, or 0 if only a mark can tell.

    A source that has fallen far behind its usual traffic is overdue, and is waited for.
    """
    prompt = source.watermark_ns >= end_ns - _OVERDUE_GAPS * source.gap_ns
    if not (source.learns and source.learned_ns and prompt):
        return 0
    return int(end_ns - source.shift_ns + source.offset_ns + source.grace_ns)


@kernel
def observe(timing: Record, sources: Records, index: int, device_ns: int, host_ns: int) -> None:
    """Take in a watermark of source `index`: its stamp, and when it reached the host.

    `timing` is the binner's TIMING record, and `sources` has a SOURCE for each source.
    """
    source = sources[index]
    offset_ns = host_ns - device_ns
    jumped = (
        device_ns < source.device_ns - SMALL_STEP_NS or offset_ns < source.offset_ns - SMALL_STEP_NS
    )
    if source.anchors == 0 or jumped:
        _anchor(timing, sources, index, offset_ns, host_ns)
    else:
        source.offset_ns = min(source.offset_ns, offset_ns)
        source.window_offset_ns = min(source.window_offset_ns, offset_ns)
    source.marks += 1
    if host_ns - source.window_start_ns < _WINDOW_NS // 2:
        source.first_half_offset_ns = source.window_offset_ns
    elif host_ns - source.window_start_ns >= _WINDOW_NS:
        end_window(source, host_ns - source.window_start_ns, timing.bin_ns)
        _follow_window(timing, sources, index, host_ns)
        source.window_start_ns = host_ns
        source.window_offset_ns = source.first_half_offset_ns = offset_ns
    if index == 0:
        timing.origin_ns = source.offset_ns - source.shift_ns
    else:
        _steer(timing, sources, index, host_ns - source.arrived_ns)
    source.device_ns = device_ns
    source.arrived_ns = host_ns
    source.watermark_ns = max(source.watermark_ns, device_ns + source.shift_ns)


@kernel
def _follow_window(timing: Record, sources: Records, index: int, host_ns: int) -> None:
    source = sources[index]
    if source.window_offset_ns - source.offset_ns <= max(source.wait_ns, timing.bin_ns):
        source.offset_ns = source.window_offset_ns
    elif source.first_half_offset_ns - source.window_offset_ns <= _CATCHING_UP_NS:
        # The device paused or its delay grew for good. Following it would hold up commands.
        # A clock that gains on the host's is a backlog instead, which is left to expire.
        _anchor(timing, sources, index, source.window_offset_ns, host_ns)


@kernel
def _anchor(timing: Record, sources: Records, index: int, offset_ns: int, host_ns: int) -> None:
    """Place a source's clock on the session's timeline afresh: at its start, or after a jump."""
    source = sources[index]
    source.anchors += 1
    source.offset_ns = source.window_offset_ns = source.first_half_offset_ns = offset_ns
    source.window_start_ns = host_ns
    source.watermark_ns = -NEVER
    source.shift_ns = offset_ns - timing.origin_ns
    if index == 0:  # put bin edges on multiples of the width in device time
        source.shift_ns += (timing.end_ns - source.shift_ns) % timing.bin_ns
    else:
        _share_clock(sources, index)


@kernel
def _steer(timing: Record, sources: Records, index: int, elapsed_ns: int) -> None:
    source = sources[index]
    error_ns = source.offset_ns - timing.origin_ns - source.shift_ns
    if abs(error_ns) > _STEER_WITHIN_NS:
        source.shift_ns += error_ns
        source.watermark_ns = -NEVER
        _share_clock(sources, index)
    elif abs(error_ns) > _AGREED_NS:
        step_ns = min(elapsed_ns // _STEER_RATE, _AGREED_NS)
        source.shift_ns += step_ns if error_ns > 0 else -step_ns


@kernel
def _share_clock(sources: Records, index: int) -> None:
    """Give devices on one clock, such as PTP hubs, exactly the same bins."""
    if sources[0].anchors and abs(sources[index].shift_ns - sources[0].shift_ns) <= _AGREED_NS:
        sources[index].shift_ns = sources[0].shift_ns
