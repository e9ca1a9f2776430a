"""Cleaning the voltage: the band-pass filter and the common reference.

The filter is a Butterworth band-pass of order four. Each of its four sections has the zeros of
1 - z⁻², so it costs two multiplications. Re-referencing comes after it, which gives the same result
as the other way round, and makes no step when a channel leaves the reference.
"""

from typing import Any

import numpy as np

from spikeloop.core.compiled import inlined, kernel
from spikeloop.core.lanes import (
    WIDTH,
    Lanes,
    below,
    if_equal,
    larger,
    load,
    load_splat,
    magnitude,
    multiply_add,
    multiply_subtract,
    splat,
    store,
    total,
)
from spikeloop.core.native import Record, Records, address_of, floats32_at
from .state import FRAME, SECTIONS

_FLAT_REPEATS = 7  # a channel whose value repeats this often in a row is flat
_MAX_FILTERED_FRACTION = 0.25  # of saturation: no filtered spike is as large as this
_MAX_STEP_THRESHOLDS = 2.0  # a larger jump that then stands still is no spike

_TILE_FLOATS = FRAME * WIDTH


@inlined
def filtered_at(front: Record, slot: int, tile: int) -> int:
    """Return the address of a tile's filtered samples × lanes in a slot."""
    return int(front.filtered_at + 4 * FRAME * WIDTH * (slot * front.tiles + tile))


@inlined
def _section(x: Lanes, s1: Lanes, s2: Lanes, feedback_at: int, number: int) -> Any:
    """Run one section in transposed direct form II, so the next waits for only one addition."""
    y = x + s1
    s1 = multiply_add(load(feedback_at, 2 * number * WIDTH), y, s2)
    return y, s1, multiply_subtract(load(feedback_at, (2 * number + 1) * WIDTH), y, x)


@inlined
def _band_pass(x: Lanes, memory: Any, feedback_at: int) -> Any:
    a1, a2, b1, b2, c1, c2, d1, d2 = memory
    x, a1, a2 = _section(x, a1, a2, feedback_at, 0)
    x, b1, b2 = _section(x, b1, b2, feedback_at, 1)
    x, c1, c2 = _section(x, c1, c2, feedback_at, 2)
    x, d1, d2 = _section(x, d1, d2, feedback_at, 3)
    return x, (a1, a2, b1, b2, c1, c2, d1, d2)


@inlined
def _load_four(at: int, first: int) -> Any:
    at += 4 * WIDTH * first
    return load(at, 0), load(at, WIDTH), load(at, 2 * WIDTH), load(at, 3 * WIDTH)


@inlined
def filter_forward(front: Record, tile: Record, out_at: int, bank: int) -> None:
    """Filter the open frame. A channel that is saturated, flat or missing in it is blanked."""
    samples_at = front.samples_at + 4 * tile.first
    stride = front.stride
    count = front.taken
    if tile.restarts:
        _restart(tile, samples_at, front.gain)
    zero = splat(0)
    one = splat(1)
    gain = splat(front.gain)
    last = load(address_of(tile.last_uv), 0)
    repeats = load(address_of(tile.repeats), 0)
    at = address_of(tile.memory)
    feedback_at = address_of(front.feedback)
    memory = _load_four(at, 0) + _load_four(at, 4)
    max_repeats = zero
    peak = zero
    filtered_peak = zero
    for t in range(count):
        x = load(samples_at, t * stride)
        repeats = if_equal(x, last, repeats + one)
        last = x
        max_repeats = larger(max_repeats, repeats)
        peak = larger(peak, magnitude(x))
        y, memory = _band_pass(x * gain, memory, feedback_at)
        filtered_peak = larger(filtered_peak, magnitude(y))  # a NaN persists, so it ends up here
        store(out_at, t * WIDTH, y)
    store(address_of(tile.last_uv), 0, last)
    store(address_of(tile.repeats), 0, repeats)
    for i in range(2 * SECTIONS):
        store(at, i * WIDTH, memory[i])

    valid = below(peak, splat(front.saturation_uv)) & below(max_repeats, splat(_FLAT_REPEATS))
    valid &= below(filtered_peak, splat(_MAX_FILTERED_FRACTION * front.saturation_uv))
    quiet_at = address_of(tile.quiet)
    store(quiet_at, 0, larger(load(quiet_at, 0) - one, zero))
    suspects = (~valid | below(one, repeats)) & tile.lanes
    if suspects:
        _blank(front, tile, suspects, valid, out_at, bank)


@kernel
def _restart(tile: Record, samples_at: int, gain: np.float32) -> None:
    """Set the filter as if the first sample had always been there, so that an offset is no step."""
    for lane in range(WIDTH):
        if tile.restarts >> lane & 1:
            steady = -gain * floats32_at(samples_at, WIDTH)[lane]
            for i in range(2 * SECTIONS):
                tile.memory[i * WIDTH + lane] = steady if i < 2 else 0
    tile.restarts = 0


@kernel
def _blank(front: Record, tile: Record, suspects: int, valid: int, out_at: int, bank: int) -> None:
    out = floats32_at(out_at, FRAME * WIDTH)
    for lane in range(WIDTH):
        if suspects >> lane & 1 and not (valid >> lane & 1 and _no_step(front, tile, lane, bank)):
            tile.restarts |= 1 << lane
            tile.quiet[lane] = front.settling + front.lag + 1
            for t in range(front.taken):
                out[t * WIDTH + lane] = 0


@kernel
def _no_step(front: Record, tile: Record, lane: int, bank: int) -> bool:
    """Whether the frame does not end with a large step to a value that has come three times."""
    before = max(front.taken - 2 - np.int64(tile.repeats[lane]), 0)
    earlier = floats32_at(front.samples_at + 4 * (before * front.stride + tile.first), WIDTH)[lane]
    level = tile.levels_uv[bank * WIDTH + lane]
    return bool(abs(tile.last_uv[lane] - earlier) <= -_MAX_STEP_THRESHOLDS * level)


@inlined
def filter_backward(front: Record, tile: int, newest: int, out_at: int) -> None:
    """Filter the waiting frames backward from rest. The oldest, written last, is the result."""
    zero = splat(0)
    gain = splat(front.gain)
    feedback_at = address_of(front.feedback)
    memory = zero, zero, zero, zero, zero, zero, zero, zero
    for age in range(front.lag + 1):
        slot = newest - age if age <= newest else newest - age + front.lag + 1
        forward_at = filtered_at(front, slot, tile)
        for t in range(front.slot_samples[slot] - 1, -1, -1):
            y, memory = _band_pass(load(forward_at, t * WIDTH) * gain, memory, feedback_at)
            store(out_at, t * WIDTH, y)


@inlined
def find_average(front: Record, tiles: Records, frame_at: int, count: int, bank: int) -> None:
    """Set `common` to the mean of the unblanked channels in use, or to zero if there is only one.

    The frame is tiles × `FRAME` × `WIDTH` in µV, of which `count` samples are filled.
    """
    sums_at = address_of(front.sums)
    members = splat(0)
    for t in range(count):
        store(sums_at, t * WIDTH, members)
    for i in range(0, len(tiles), 2):
        one = _reference_mask(tiles[i], bank)
        other = _reference_mask(tiles[i + 1], bank)
        members = members + one + other
        at = frame_at + 4 * i * _TILE_FLOATS
        for t in range(count):
            sums = multiply_add(one, load(at, t * WIDTH), load(sums_at, t * WIDTH))
            store(sums_at, t * WIDTH, multiply_add(other, load(at, _TILE_FLOATS + t * WIDTH), sums))
    weight = 1 / total(members) if total(members) > 1 else 0.0
    for t in range(count):
        front.common[t] = weight * total(load(sums_at, t * WIDTH))


@inlined
def _reference_mask(tile: Record, bank: int) -> Lanes:
    return load(address_of(tile.used), bank * WIDTH) * load(address_of(tile.heard), 0)


@kernel
def fill_blanked(front: Record, tiles: Records, frame_at: int, count: int) -> None:
    """Give blanked channels the average, so that regression still finds the common noise.

    It changes the frame in place, which is laid out as for `find_average`.
    """
    for i in range(len(tiles)):
        unblanked = load(address_of(tiles[i].heard), 0)
        at = frame_at + 4 * i * _TILE_FLOATS
        for t in range(count if below(unblanked, splat(1)) & tiles[i].lanes else 0):
            common = load_splat(address_of(front.common), t)
            store(at, t * WIDTH, multiply_add(unblanked, load(at, t * WIDTH) - common, common))


@inlined
def _add_product(sums: Any, one: Lanes, other: Lanes, x: Lanes) -> Any:
    return multiply_add(one, x, sums[0]), multiply_add(other, x, sums[1])


@inlined
def _store_pair(at: int, t: int, pair: Any) -> None:
    store(at, t * WIDTH, pair[0])
    store(at, _TILE_FLOATS + t * WIDTH, pair[1])


@kernel
def regress_pair(weights_at: int, frame_at: int, tiles: int, count: int, out_at: int) -> None:
    """Compute two tiles' rows of (I - P) x. The weights are the array's channels × sixteen lanes.

    Six samples at a time make twelve sums, which is what the registers hold.
    """
    zeros = splat(0), splat(0)
    for t in range(0, count, 6):
        a = b = c = d = e = f = zeros
        for tile in range(tiles):
            x_at = frame_at + 4 * (tile * _TILE_FLOATS + t * WIDTH)
            w_at = weights_at + 4 * tile * 2 * WIDTH * WIDTH
            for lane in range(WIDTH):
                one = load(w_at, 2 * WIDTH * lane)
                other = load(w_at, 2 * WIDTH * lane + WIDTH)
                a = _add_product(a, one, other, load_splat(x_at, lane))
                b = _add_product(b, one, other, load_splat(x_at, lane + WIDTH))
                c = _add_product(c, one, other, load_splat(x_at, lane + 2 * WIDTH))
                d = _add_product(d, one, other, load_splat(x_at, lane + 3 * WIDTH))
                e = _add_product(e, one, other, load_splat(x_at, lane + 4 * WIDTH))
                f = _add_product(f, one, other, load_splat(x_at, lane + 5 * WIDTH))
        _store_pair(out_at, t, a)
        _store_pair(out_at, t + 1, b)
        _store_pair(out_at, t + 2, c)
        _store_pair(out_at, t + 3, d)
        _store_pair(out_at, t + 4, e)
        _store_pair(out_at, t + 5, f)
