"""Deciding which of a device's time stamps to believe.

A stamp *agrees* with the clock if it is neither long past nor from the future, judged by the
quickest recent delivery. Only such stamps move the watermark. The others form a *candidate clock*,
which takes over once nothing has contradicted it for longer than a heartbeat. Spikes far from the
clock are held until that is settled: a reset loses none, and a glitch moves nothing.

A stamp only a little ahead may just have come quicker than those before it. It is not believed
itself, but it counts as the quickest delivery, so that the next one like it is.
"""

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.limits import MS, OUTLIER_NS, SMALL_STEP_NS
from spikeloop.core.native import Record, Records
from .ring import MARK, Ring, commit, new_ring, publish, put

LATEST_NS = 1 << 62  # larger stamps would overflow the arithmetic on them

_AHEAD_NS = MS  # a stamp may be this far ahead and still agree with the clock
_QUICKER_NS = 20 * MS  # a stamp up to this far ahead may only have been delivered quicker
_TAKEOVER_NS = 15 * MS  # how long a candidate clock must last to take over
_WINDOW_NS = 250 * MS  # the span over which the quickest delivery is found
_WAKE_EVERY_NS = MS // 10  # the least device time between wake-ups of the loop
_MAX_HELD = 16_384  # spikes that can wait for a candidate clock to be settled

CLOCK = np.dtype(
    [
        *(
            (name, "i8")
            for name in (
                *("watermark_ns", "woken_at"),  # zero until there is a clock
                *("offset_ns", "adjusted_ns", "window_start_ns", "window_offset_ns"),
                # The candidate clock: its number of stamps, the first and last, and their arrivals.
                *("rivals", "rival_first_ns", "rival_ns", "rival_since_ns", "rival_seen_ns"),
                *("held", "takeovers", "wild_spikes", "wild_stamps"),  # "wild" counts outliers
                "muted",  # if it is only followed, and something else moves the ring's watermark
            )
        ),
        ("held_ns", "i8", (_MAX_HELD,)),
        ("held_channel", "i4", (_MAX_HELD,)),
    ],
    align=True,
)


def new_clock() -> Records:
    return new_ring(CLOCK, 1).rows  # with its pages mapped


@kernel
def take_stamp(clock: Record, ring: Ring, t_ns: int, now_ns: int) -> bool:
    """Update the clock with a stamp, and return whether the stamp is near the clock."""
    if not 0 < t_ns < LATEST_NS:  # a device that has not started stamps zero
        clock.wild_stamps += 1
        return False
    ahead_ns = t_ns - (now_ns - clock.offset_ns)
    recent = clock.watermark_ns > 0 and t_ns >= clock.watermark_ns - SMALL_STEP_NS
    if recent and ahead_ns <= _AHEAD_NS:
        if clock.rivals:
            _dismiss_candidate_clock(clock, ring)
        clock.watermark_ns = max(clock.watermark_ns, t_ns)
        return True
    if recent and ahead_ns <= _QUICKER_NS:  # as a candidate, older spikes would dismiss it
        clock.window_offset_ns = min(clock.window_offset_ns, now_ns - t_ns)
    if _extend_candidate_clock(clock, ring, t_ns, now_ns):
        return True
    near = recent and ahead_ns <= SMALL_STEP_NS
    if near and t_ns - ahead_ns > clock.watermark_ns + SMALL_STEP_NS:
        clock.watermark_ns = t_ns - ahead_ns  # after a silence, this much is sure
    return bool(near)


@kernel
def take_spike(clock: Record, ring: Ring, t_ns: int, channel: int, now_ns: int) -> None:
    """Put a spike in the ring, or hold it if its stamp is far from the clock."""
    if take_stamp(clock, ring, t_ns, now_ns):
        put(ring, t_ns, channel, 1)
    elif 0 < t_ns < LATEST_NS and clock.held < _MAX_HELD:
        clock.held_ns[clock.held] = t_ns
        clock.held_channel[clock.held] = channel
        clock.held += 1
    else:
        clock.wild_spikes += 1


@kernel
def deliver(clock: Record, ring: Ring, now_ns: int) -> None:
    """Publish what has been taken. The loop is woken at most once per 100 µs of device time."""
    if not clock.watermark_ns:
        return
    if clock.muted:
        pass
    elif clock.watermark_ns // _WAKE_EVERY_NS != clock.woken_at:
        clock.woken_at = clock.watermark_ns // _WAKE_EVERY_NS
        commit(ring, clock.watermark_ns, now_ns)
    else:
        publish(ring, MARK, clock.watermark_ns, now_ns, 0)
    clock.window_offset_ns = min(clock.window_offset_ns, now_ns - clock.watermark_ns)
    # Not at every packet, or one burst of early stamps could walk the clock forward.
    if now_ns - clock.adjusted_ns >= _AHEAD_NS:
        clock.offset_ns = min(clock.offset_ns, clock.window_offset_ns)
        clock.adjusted_ns = now_ns
    if now_ns - clock.window_start_ns >= _WINDOW_NS:
        clock.offset_ns = clock.window_offset_ns
        clock.window_start_ns = now_ns
        clock.window_offset_ns = now_ns - clock.watermark_ns


@kernel
def _extend_candidate_clock(clock: Record, ring: Ring, t_ns: int, now_ns: int) -> bool:
    """Add a stamp to the candidate clock, and return whether that clock has taken over."""
    step_ns = t_ns - clock.rival_ns
    elapsed_ns = now_ns - clock.rival_seen_ns
    if clock.rivals and not -SMALL_STEP_NS <= step_ns <= elapsed_ns + SMALL_STEP_NS:
        _dismiss_candidate_clock(clock, ring)
    if not clock.rivals:
        clock.rival_first_ns = t_ns
        clock.rival_since_ns = now_ns
    clock.rivals += 1
    clock.rival_ns = t_ns
    clock.rival_seen_ns = now_ns
    if clock.watermark_ns:
        lasted_ns = min(now_ns - clock.rival_since_ns, t_ns - clock.rival_first_ns)
        if clock.rivals < 3 or lasted_ns < _TAKEOVER_NS:
            return False
    elif clock.rivals < 2:
        return False
    deliver(clock, ring, now_ns)  # the open batch belongs to the old clock
    clock.watermark_ns = t_ns
    clock.rivals = 0
    clock.offset_ns = clock.window_offset_ns = now_ns - t_ns
    clock.window_start_ns = now_ns
    clock.takeovers += 1
    _release_held(clock, ring)
    return True


@kernel
def _dismiss_candidate_clock(clock: Record, ring: Ring) -> None:
    if abs(clock.rival_ns - clock.watermark_ns) > SMALL_STEP_NS:
        clock.wild_stamps += clock.rivals
    clock.rivals = 0
    _release_held(clock, ring)


@kernel
def _release_held(clock: Record, ring: Ring) -> None:
    for i in range(clock.held):
        if clock.watermark_ns and abs(clock.held_ns[i] - clock.watermark_ns) <= OUTLIER_NS:
            put(ring, clock.held_ns[i], clock.held_channel[i], 1)
        else:
            clock.wild_spikes += 1
    clock.held = 0


def clock_counters(clock: Record) -> dict[str, int]:
    return {name: int(clock[name]) for name in ("wild_spikes", "wild_stamps")}
