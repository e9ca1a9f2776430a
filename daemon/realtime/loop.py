"""The real-time loop: bin, decode, send, log. One compiled function that never takes the GIL.

Its latency histograms are BUCKETS counts each. A duration of d ns falls in bucket floor(32 log₂ d),
so a bucket is 2 % wide.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.compiled import kernel
from spikeloop.core.limits import FIRST_DIMS, MAX_DIMS, MS
from spikeloop.core.native import (
    Floats,
    Ints,
    Record,
    Records,
    address_of,
    bring_into_cache,
    copy_floats,
    load_acquire,
    now_ns,
    send_frame,
    store_release,
    wait_for_doorbell,
    yield_core,
)
from spikeloop.decoders.pipeline.kernels import (
    SLOT,
    decode_bin,
    gather_inputs,
    is_click,
    p_click_to_send,
    reset_decoder,
)
from spikeloop.decoders.pipeline.program import OUT_SIZE, P_MOVE, STATE
from spikeloop.drivers.ring import HEAD, TAIL, UNPUBLISHED, Ring, room
from spikeloop.protocol.messages import (
    ARTEFACT,
    BLANKED,
    FAULT,
    FRAME_COPIES,
    FRAME_KINDS,
    HELD,
    OFFSETS,
    PAUSED,
    PLAIN,
    STALE,
    WIDE,
    WITH_CLICK,
)
from .binner import CLOSED, LIVE, Binner, open_next, poll

_PER_DOUBLING = 32  # buckets of a histogram
BUCKETS = 36 * _PER_DOUBLING  # up to 69 s
_PERCENTILES = {"p50": 0.5, "p99": 0.99, "p99.9": 0.999, "max": 1.0}

# Words of `Loop.words`.
STOP, SOCKET, SPIN, YIELD, UNTIL_NS, SEQ = range(6)
UNLOGGED_BINS, UNSENT_BINS, FAULT_BINS, BLANKED_BINS, HELD_BINS, ASSISTED_BINS = range(6, 12)
# Python asks for a copy of the state by setting STATE_WANTED, and the loop clears it when done.
STATE_WANTED, STATE_DUE_NS, STATE_SEQ, STATE_AT = range(12, 16)
WORDS = 16
TOTAL, COMPUTE, DELAY = range(3)  # rows of `Loop.histograms`

ACTIVE = 0  # the slot of the live decoder
SHADOW = 1  # the slot of the decoder that runs beside it, and moves no cursor
OUTPUT_FLOATS = 2 * (OUT_SIZE + 2 * MAX_DIMS + 1)  # each slot: `out`, position, velocity, clicks

PLAN = np.dtype(
    [
        ("seq", "i8"),  # the first bin it may apply to; the loop overwrites it with the one it did
        ("bin_ns", "i8"),
        ("dims", "i8"),
        ("paused", "i8"),
        ("moves", "i8"),
        ("restarts", "i8"),  # in a replay, after a break
        ("position", "f8", (MAX_DIMS,)),
        ("active", SLOT),
        ("shadow", SLOT),
        ("memories", "i8", (6, 2)),  # the address and length of each run's `memories`, or zeros
        ("state_at", "i8"),  # room for a copy of the outputs and those memories
        ("resumes_at", "i8"),  # in a replay, the next bin's recorded number; or -1
        ("outputs", "f8", (OUTPUT_FLOATS,)),  # to resume with
    ]
)

_DIMS_AT = OFFSETS["dims"]
_EXT_AT = OFFSETS["ext"]
_RETRY_NS = MS // 5  # a replay's wait for a slow reader
_WARM_UP_NS = 150_000  # how long before a bin's expected close the core is woken


@kernel
def tally(histogram: Ints, duration_ns: int) -> None:
    """Count a duration in its bucket. One out of range counts in the first or the last."""
    histogram[min(int(_PER_DOUBLING * math.log2(max(duration_ns, 1))), BUCKETS - 1)] += 1


def percentiles_us(histogram: Ints) -> dict[str, float | None]:
    """Return each percentile as its bucket's upper edge, or None if the histogram is empty."""
    running = np.cumsum(histogram)
    if not running[-1]:
        return dict.fromkeys(_PERCENTILES)
    buckets = np.searchsorted(running, np.array(list(_PERCENTILES.values())) * running[-1])
    return dict(zip(_PERCENTILES, _upper_edges_us(buckets).round(1).tolist(), strict=True))


def occupied_buckets(histogram: Ints) -> dict[str, list[Any]]:
    """List the upper edge, in µs, and the count of each bucket that is not empty."""
    buckets = np.flatnonzero(histogram)
    edges_us = _upper_edges_us(buckets).round(3)
    return {"up_to_us": edges_us.tolist(), "bins": histogram[buckets].tolist()}


def _upper_edges_us(buckets: Ints) -> Floats:
    return np.asarray(2 ** ((buckets + 1) / _PER_DOUBLING) / 1000)


class Loop(NamedTuple):
    """All of the loop's memory. The two slots are ACTIVE and SHADOW, each in its model's units."""

    words: Ints  # WORDS
    doorbell: Ints
    binner: Binner
    plans: Ring  # staged by Python
    plan: Records  # one PLAN: the one in force
    inputs: Floats  # the counts as a decoder is to see them; as long as `binner.counts`
    outputs: Floats  # OUTPUT_FLOATS: the memory of the next four
    decoded: Floats  # slots × OUT_SIZE: the step's last output; a fault stays in it
    pos: Floats  # slots × MAX_DIMS
    vel: Floats  # slots × MAX_DIMS, per second
    clicks: Floats  # per slot, since the start
    command: Records  # one COMMAND
    command_bytes: NDArray[np.uint8]  # the same memory
    frame: NDArray[np.uint8]
    commands: Ring  # the log
    power_log: Floats  # its rows × channels, in float32; no columns if no source has power
    histograms: Ints  # 3 × the buckets of `tally`: TOTAL, COMPUTE and DELAY


@kernel
def run_loop(loop: Loop) -> None:
    timing = loop.binner.timing[0]
    timing.origin_ns = timing.wake_ns = now_ns()
    while not load_acquire(loop.words, STOP) and timing.end_ns <= loop.words[UNTIL_NS]:
        woke_ns = now_ns()
        wake_ns = poll(loop.binner, woke_ns)
        if wake_ns != CLOSED:
            _adopt_plans(loop, timing.mode != LIVE)
            _wait(loop, woke_ns, wake_ns)
            continue
        _adopt_plans(loop, timing.mode != LIVE)
        _send_command(loop, woke_ns)
        _run_shadow(loop)
        _log_bin(loop)
        store_release(loop.words, SEQ, loop.words[SEQ] + 1)
        _copy_state(loop)
        _adopt_plans(loop, True)
        open_next(loop.binner)


@kernel
def _wait(loop: Loop, woke_ns: int, wake_ns: int) -> None:
    timing = loop.binner.timing[0]
    expected_ns = timing.origin_ns + timing.end_ns + loop.binner.sources[0].grace_ns
    if loop.words[SPIN]:
        # Spin only around the expected close. Sleeping a fifth of each bin bounds the spin,
        # and keeps clear of the kernel's throttling of real-time threads.
        spin_from_ns = expected_ns - timing.bin_ns * 3 // 5
        if woke_ns < spin_from_ns:
            wake_ns = min(wake_ns, spin_from_ns)
        elif woke_ns < expected_ns + timing.bin_ns // 5:
            timing.wake_ns = woke_ns
            return
    elif woke_ns < expected_ns - _WARM_UP_NS:
        # A core that has slept long is slow to wake and has cold caches, so stir once beforehand.
        wake_ns = min(wake_ns, expected_ns - _WARM_UP_NS)
    elif woke_ns < expected_ns and loop.plan[0].active.program[0]:
        bring_into_cache(loop.plan[0].active.program[1])
        bring_into_cache(loop.plan[0].active.program[2])
        for params in (loop.plan[0].active.adjustment[0], loop.plan[0].active.click):
            if params:
                bring_into_cache(params)
    wait_for_doorbell(address_of(loop.doorbell), wake_ns)


@kernel
def _adopt_plans(loop: Loop, between_bins: bool) -> None:
    """Put the due plans in force. A new bin width waits until the open bin has gone out."""
    plans = loop.plans
    timing = loop.binner.timing[0]
    while plans.cursor[TAIL] < load_acquire(plans.cursor, HEAD):
        index = plans.cursor[TAIL] & (len(plans.rows) - 1)
        new = plans.rows[index]
        old = loop.plan[0]
        seq = loop.words[SEQ]
        if new.seq > seq or (new.bin_ns != timing.bin_ns and not between_bins):
            return
        if new.moves:
            for d in range(MAX_DIMS):
                loop.pos[ACTIVE, d] = new.position[d]
                loop.vel[ACTIVE, d] = 0.0
        for d in range(new.dims, MAX_DIMS):
            loop.pos[ACTIVE, d] = loop.vel[ACTIVE, d] = 0.0
        _hand_over_outputs(loop.decoded, old, new)
        if new.restarts:
            reset_decoder(new.active, loop.decoded[ACTIVE])
        if new.shadow.program[2] != old.shadow.program[2] or new.moves:
            for d in range(MAX_DIMS):
                loop.pos[SHADOW, d] = loop.pos[ACTIVE, d]
                loop.vel[SHADOW, d] = 0.0
        if new.resumes_at >= 0:
            for i in range(OUTPUT_FLOATS):
                loop.outputs[i] = new.outputs[i]
            store_release(loop.words, SEQ, new.resumes_at)
        new.seq = seq
        timing.bin_ns = new.bin_ns
        loop.plan[0] = new
        store_release(plans.cursor, TAIL, plans.cursor[TAIL] + 1)


@kernel
def _hand_over_outputs(decoded: Floats, old: Record, new: Record) -> None:
    """Carry each run's `out`, and any fault in it, to its slot in the new plan."""
    for i in range(OUT_SIZE):
        outs = decoded[ACTIVE, i], decoded[SHADOW, i]
        decoded[ACTIVE, i] = _out_of(new.active, old.active, old.shadow, outs)
        decoded[SHADOW, i] = _out_of(new.shadow, old.shadow, old.active, outs[::-1])


@kernel
def _out_of(slot: Record, same: Record, other: Record, outs: Any) -> float:
    if slot.program[2] == same.program[2]:
        return float(outs[0])
    return float(outs[1]) if slot.program[2] == other.program[2] else 0.0


@kernel
def _decode(loop: Loop, which: int, slot: Record, flags: int) -> int:
    outputs = loop.decoded[which], loop.pos[which], loop.vel[which]
    counts = loop.binner.counts
    cursor = loop.pos[ACTIVE]
    if slot.features:
        gather_inputs(slot.features, counts, counts[len(counts) // 2 :], loop.inputs)
        counts = loop.inputs
    flags, verdict = decode_bin(slot, flags, counts, loop.inputs, cursor, *outputs)
    loop.clicks[which] += is_click(slot, outputs[0])
    if which == ACTIVE:
        loop.command[0].guard = verdict
        loop.words[BLANKED_BINS] += verdict in (BLANKED, ARTEFACT)
        loop.words[HELD_BINS] += flags & HELD != 0
    return flags


@kernel
def _send_command(loop: Loop, woke_ns: int) -> None:
    timing = loop.binner.timing[0]
    plan = loop.plan[0]
    command = loop.command[0]
    flags = _decode(loop, ACTIVE, plan.active, timing.flags | (PAUSED if plan.paused else 0))
    command.seq = loop.words[SEQ]
    command.t_ns = timing.t_ns
    command.bin_ns = timing.bin_ns
    command.flags = flags
    command.dims = plan.dims
    command.state = 0 if flags & FAULT else int(loop.decoded[ACTIVE, STATE])
    command.p_move = 0.0 if flags & FAULT else loop.decoded[ACTIVE, P_MOVE]
    command.clicks = int(loop.clicks[ACTIVE])
    command.p_click = p_click_to_send(loop.decoded[ACTIVE], flags)
    for d in range(MAX_DIMS):
        command.pos[d] = loop.pos[ACTIVE, d]
        command.vel[d] = loop.vel[ACTIVE, d]
    command.sent_ns = now_ns()
    length = _fill_frame(loop)
    while loop.words[SOCKET] and not send_frame(loop.words[SOCKET], loop.frame[:length]):
        if not _may_wait(loop):
            loop.words[UNSENT_BINS] += 1
            break
    command.latency_ns = now_ns() - timing.ready_ns
    command.delay_ns = command.latency_ns + timing.ready_ns - timing.origin_ns - timing.end_ns
    if loop.words[YIELD]:
        yield_core()  # to ZeroMQ's I/O thread, so that the rest of this bin's work waits instead
    tally(loop.histograms[TOTAL], command.latency_ns)
    tally(loop.histograms[COMPUTE], command.sent_ns - woke_ns)
    if not timing.flags & STALE:
        tally(loop.histograms[DELAY], command.delay_ns)
    loop.words[ASSISTED_BINS] += plan.active.stage.assist > 0 and not flags & (PAUSED | STALE)
    loop.words[FAULT_BINS] += flags & FAULT != 0


@kernel
def _fill_frame(loop: Loop) -> int:
    """Fill the frame and return its length. After any click, every frame has the count."""
    command = loop.command[0]
    frame = loop.frame
    kind = WITH_CLICK if loop.plan[0].active.click or command.clicks else PLAIN
    kind = WIDE if command.dims > FIRST_DIMS else kind
    for byte in range(FRAME_KINDS[kind, 1]):
        frame[FRAME_COPIES[byte, 0]] = loop.command_bytes[FRAME_COPIES[byte, 1]]
    frame[0] = FRAME_KINDS[kind, 2]
    frame[_EXT_AT] = FRAME_KINDS[kind, 3]
    frame[_DIMS_AT] = min(command.dims, FIRST_DIMS)
    return int(FRAME_KINDS[kind, 0])


@kernel
def _run_shadow(loop: Loop) -> None:
    shadow = loop.plan[0].shadow
    command = loop.command[0]
    running = shadow.program[0] != 0
    flags = _decode(loop, SHADOW, shadow, loop.binner.timing[0].flags) if running else PAUSED
    command.shadow_flags = flags
    command.shadow_state = 0 if flags & FAULT else int(loop.decoded[SHADOW, STATE])
    command.shadow_p_move = 0.0 if flags & FAULT else loop.decoded[SHADOW, P_MOVE]
    for d in range(MAX_DIMS):
        command.shadow_pos[d] = loop.pos[SHADOW, d] if running else 0.0
        command.shadow_vel[d] = loop.vel[SHADOW, d]


@kernel
def _log_bin(loop: Loop) -> None:
    """Log the bin with all of its crossings, or not at all: the recorder then sees a gap."""
    timing = loop.binner.timing[0]
    command = loop.command[0]
    commands = loop.commands
    crossings = loop.binner.log
    while not room(commands) and _may_wait(loop):
        pass
    command.end_ns = timing.end_ns
    command.rows = crossings.cursor[UNPUBLISHED]
    crossings.cursor[UNPUBLISHED] = 0
    if not room(commands) or (timing.mode == LIVE and command.rows < timing.rows):
        loop.words[UNLOGGED_BINS] += 1
        return
    row = commands.cursor[HEAD] & (len(commands.rows) - 1)
    channels = loop.power_log.shape[1]
    commands.rows[row] = command
    for channel in range(channels):
        loop.power_log[row, channel] = loop.binner.counts[channels + channel]
    store_release(crossings.cursor, HEAD, crossings.cursor[HEAD] + command.rows)
    store_release(commands.cursor, HEAD, commands.cursor[HEAD] + 1)


@kernel
def _copy_state(loop: Loop) -> None:
    """Copy the state if Python wants it: after a command has gone, and before the next plan."""
    plan = loop.plan[0]
    words = loop.words
    if load_acquire(words, STATE_WANTED) and loop.binner.timing[0].end_ns >= words[STATE_DUE_NS]:
        copy_floats(address_of(loop.outputs), OUTPUT_FLOATS, plan.state_at)
        at = plan.state_at + 8 * OUTPUT_FLOATS
        for i in range(len(plan.memories)):
            copy_floats(plan.memories[i, 0], plan.memories[i, 1], at)
            at += 8 * plan.memories[i, 1]
        words[STATE_SEQ] = words[SEQ]
        words[STATE_AT] = plan.state_at
        store_release(words, STATE_WANTED, 0)


@kernel
def _may_wait(loop: Loop) -> bool:
    """Wait a moment for a slow reader, and return True. Only a running replay does so."""
    if loop.binner.timing[0].mode == LIVE or load_acquire(loop.words, STOP):
        return False
    wait_for_doorbell(address_of(loop.doorbell), now_ns() + _RETRY_NS)
    return True
