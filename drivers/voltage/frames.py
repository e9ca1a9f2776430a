"""One frame's way from samples to crossings and power. Drivers call it by its address.

An array is taken through every step before the next, so that its frame stays in the nearest cache.
"""

import numpy as np
from numba import types

from spikeloop.core.compiled import c_function, inlined, kernel
from spikeloop.core.lanes import (
    ALL,
    WIDTH,
    below,
    if_equal,
    load,
    load_splat,
    multiply_add,
    smaller,
    splat,
    store,
    total,
)
from spikeloop.core.limits import MS
from spikeloop.core.native import (
    Record,
    Records,
    address_of,
    array_at,
    floats32_at,
    load_acquire,
    now_ns,
    ring_doorbell,
    store_release,
)
from ..ring import CURSOR_WORDS, DOORBELL, MARK, ROW, UNPUBLISHED, Ring, publish, put, put_power
from .filtering import (
    fill_blanked,
    filter_backward,
    filter_forward,
    filtered_at,
    find_average,
    regress_pair,
)
from .state import (
    AVERAGE,
    BANKS,
    FRAME,
    REGRESSION,
    TAP_HEAD,
    TAP_TAIL,
    arrays_at,
    front_at,
    tiles_at,
)

_BASELINE_FRAMES = 1000  # time constant of the running mean that replaces blanked power
_MAX_OVER_BASELINE = 50  # power is clipped to this multiple of that mean before it joins it
_MAX_DROPOUT_FRAMES = 25  # after this many, the watermark stops, so that the source is stale
_LOWEST_BIT = np.array([(bits & -bits).bit_length() - 1 for bits in range(ALL + 1)])

_words = array_at(np.int64)
_rows = array_at(ROW)
_shorts = array_at(np.int16)


def process_address() -> int:
    return int(c_function(_process_at, types.void(types.int64)).address)


def _process_at(address: int) -> None:
    process_frame(front_at(address, 1)[0])


@kernel
def process_frame(front: Record) -> None:
    started_ns = now_ns()
    if front.tapping:
        _tap(front)
    banks = load_acquire(front.words, BANKS)
    if banks:
        _extract(front, banks % 2)
    front.busy_ns += now_ns() - started_ns
    if banks:  # last, since the loop takes the core at once
        ring_doorbell(_words(front.cursor_at, CURSOR_WORDS)[DOORBELL])


@inlined
def emitted_slots(front: Record) -> tuple[int, int]:
    """Return the slots that hold the stamps, and the samples, of the frame that last came out."""
    return front.frames % (front.lag + 1), front.lag + 1 if front.lag else 0


@kernel
def _extract(front: Record, bank: int) -> None:
    tiles = tiles_at(front.tiles_at, front.tiles)
    ring = Ring(_words(front.cursor_at, CURSOR_WORDS), _rows(front.rows_at, front.rows))
    if front.broken:
        _restart_filters(front, tiles)
    newest = front.frames % (front.lag + 1)
    front.slot_samples[newest] = front.taken
    front.slot_end_ns[newest] = front.frame_end_ns
    for t in range(front.taken):
        front.slot_stamps[newest, t] = front.stamps[t]
    front.frames += 1
    (oldest, out) = emitted_slots(front)
    unblanked = splat(0)
    for array in arrays_at(front.arrays_at, front.arrays):
        for i in range(array.first_tile, array.first_tile + array.tiles):
            tile = tiles[i]
            filter_forward(front, tile, filtered_at(front, newest, i), bank)
            if front.lag:
                filter_backward(front, i, newest, filtered_at(front, out, i))
            quiet = load(address_of(tile.quiet), 0)
            present = load(address_of(tile.present), 0)
            store(address_of(tile.heard), 0, if_equal(quiet, splat(0), present))
            unblanked = unblanked + load(address_of(tile.heard), 0)
        _reference_and_detect(front, ring, array, oldest, out, bank)
    if front.frames > front.lag:
        _publish(front, ring, oldest, np.int64(total(unblanked)))  # type: ignore[arg-type]


@kernel
def _restart_filters(front: Record, tiles: Records) -> None:
    front.broken = False
    for tile in tiles:
        tile.restarts = ALL
        tile.doubted = 0
        store(address_of(tile.quiet), 0, splat(front.settling + front.lag + 1))


@inlined
def _reference_and_detect(
    front: Record, ring: Ring, array: Record, slot: int, out: int, bank: int
) -> None:
    tiles = tiles_at(front.tiles_at, front.tiles)[array.first_tile :][: array.tiles]
    frame_at = filtered_at(front, out, array.first_tile)
    count = front.slot_samples[slot]
    if front.reference:
        find_average(front, tiles, frame_at, count, bank)
    if front.reference == REGRESSION:
        fill_blanked(front, tiles, frame_at, count)
    if front.reference != AVERAGE:
        front.common[:] = 0
    pair_at = filtered_at(front, out + 1, 0)
    for i in range(len(tiles)):
        tile_at = frame_at + 4 * i * FRAME * WIDTH
        if front.reference == REGRESSION:
            if i % 2 == 0:
                first = bank * front.bank_floats + array.weights + i * WIDTH * WIDTH * len(tiles)
                regress_pair(front.weights_at + 4 * first, frame_at, len(tiles), count, pair_at)
            tile_at = pair_at + 4 * (i % 2) * FRAME * WIDTH
        if tiles[i].lanes:
            _detect(front, ring, tiles[i], tile_at, slot, bank)


@inlined
def _detect(front: Record, ring: Ring, tile: Record, at: int, slot: int, bank: int) -> None:
    """Find a tile's crossings, y[t] < level ≤ y[t - 1], and its power, the frame's mean of y²."""
    level = load(address_of(tile.levels_uv), bank * WIDTH)
    unblanked = load(address_of(tile.heard), 0)
    mask = below(splat(0), unblanked)
    count = front.slot_samples[slot]
    squares = splat(0)
    if tile.doubted:
        _confirm_crossings(ring, tile, mask)
    before = tile.below
    crossed = 0
    common_at = address_of(front.common)
    for t in range(count):
        y = load(at, t * WIDTH) - load_splat(common_at, t)
        squares = multiply_add(y, y, squares)
        now = below(y, level)
        front.onsets[crossed] = t << WIDTH | now & ~before
        # No branch to mispredict.
        crossed = crossed + (now & ~before & mask != 0)
        before = now
    tile.below = before
    for i in range(crossed):
        _note_crossings(front, ring, tile, front.onsets[i] & mask, front.onsets[i] >> WIDTH, slot)

    power = squares * splat(1 / max(count, 1))
    baseline = load(address_of(tile.usual_power), 0)
    power = if_equal(unblanked, splat(1), power) + if_equal(unblanked, splat(0), baseline)
    store(front.power_at, tile.first, power)  # what spills over, the next tile overwrites
    step = smaller(power, multiply_add(baseline, splat(_MAX_OVER_BASELINE), splat(1))) - baseline
    updated = multiply_add(step, splat(1 / _BASELINE_FRAMES), baseline)
    store(address_of(tile.usual_power), 0, updated)


@inlined
def _note_crossings(front: Record, ring: Ring, tile: Record, lanes: int, t: int, slot: int) -> None:
    """Emit crossings. One amid repeats up to the frame's end waits: its channel may be flat."""
    end_ns = front.slot_end_ns[slot]
    number = front.emitted_samples + t
    t_ns = min(max(front.slot_stamps[slot, t], end_ns - MS), end_ns - 1)
    while lanes:
        lane = _LOWEST_BIT[lanes]
        lanes = lanes & lanes - 1
        if number - tile.last_crossing[lane] < front.dead_samples:
            continue
        tile.last_crossing[lane] = number
        if tile.repeats[lane] and t >= front.taken - 1 - tile.repeats[lane] and not front.lag:
            tile.doubted = tile.doubted | 1 << lane
            tile.doubted_ns[lane] = t_ns
        else:
            put(ring, t_ns, tile.first + lane, 1)


@kernel
def _confirm_crossings(ring: Ring, tile: Record, mask: int) -> None:
    for lane in range(WIDTH):
        if (tile.doubted & mask) >> lane & 1:
            put(ring, tile.doubted_ns[lane], tile.first + lane, 1)
    tile.doubted = 0


@inlined
def _publish(front: Record, ring: Ring, slot: int, unblanked: int) -> None:
    front.emitted_samples += front.slot_samples[slot]
    front.blanked_channel_ms += front.channels - unblanked
    front.blind_frames = 0 if unblanked >= front.fewest_heard else front.blind_frames + 1
    if front.blind_frames > _MAX_DROPOUT_FRAMES:
        ring.cursor[UNPUBLISHED] = 0
    else:
        put_power(ring, front.slot_end_ns[slot] - MS, floats32_at(front.power_at, front.channels))
        publish(ring, MARK, front.slot_end_ns[slot], front.arrived_ns, 0)


@kernel
def _tap(front: Record) -> None:
    """Copy the frame for Python, as int16. What is missing or out of range lies on a rail."""
    head = front.words[TAP_HEAD]
    scale = front.tap_per_uv
    if head + front.taken - load_acquire(front.words, TAP_TAIL) > front.tap_rows:
        front.untapped_samples += front.taken
        return
    for t in range(front.taken):
        row = (head + t) % front.tap_rows
        _words(front.tap_stamps_at, front.tap_rows)[row] = front.stamps[t]
        sample = floats32_at(front.samples_at + 4 * t * front.stride, front.channels)
        copy = _shorts(front.tap_at + 2 * row * front.channels, front.channels)
        for channel in range(len(copy)):
            value = np.rint(sample[channel] * scale)
            value = value if value > np.float32(-32767) else np.float32(-32767)
            copy[channel] = np.int32(value if value < np.float32(32767) else np.float32(32767))
    store_release(front.words, TAP_HEAD, head + front.taken)
