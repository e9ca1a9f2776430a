"""Taking what an array's channels have in common out of one filtered frame."""

from typing import Any

from spikeloop.core.compiled import inlined, kernel
from spikeloop.core.lanes import (
    WIDTH,
    Lanes,
    below,
    load,
    load_splat,
    multiply_add,
    splat,
    store,
    total,
)
from spikeloop.core.native import Record, Records, address_of
from .state import FRAME

_TILE_FLOATS = FRAME * WIDTH


@inlined
def find_average(front: Record, tiles: Records, frame_at: int, count: int, bank: int) -> None:
    """Set `common` from the channels that are in use and heard; to zero if only one is.

    The frame is tiles × `FRAME` × `WIDTH` in µV, of which `count` samples are filled.
    """
    sums_at, members = address_of(front.sums), splat(0)
    for t in range(count):
        store(sums_at, t * WIDTH, members)
    for i in range(0, len(tiles), 2):
        one, other = _share(tiles[i], bank), _share(tiles[i + 1], bank)
        members, at = members + one + other, frame_at + 4 * i * _TILE_FLOATS
        for t in range(count):
            sums = multiply_add(one, load(at, t * WIDTH), load(sums_at, t * WIDTH))
            store(sums_at, t * WIDTH, multiply_add(other, load(at, _TILE_FLOATS + t * WIDTH), sums))
    share = 1 / total(members) if total(members) > 1 else 0.0
    for t in range(count):
        front.common[t] = share * total(load(sums_at, t * WIDTH))


@inlined
def _share(tile: Record, bank: int) -> Lanes:
    return load(address_of(tile.used), bank * WIDTH) * load(address_of(tile.heard), 0)


@kernel
def stand_in(front: Record, tiles: Records, frame_at: int, count: int) -> None:
    """Give blanked channels the average, so that regression still finds the common noise.

    It changes the frame in place, which is laid out as for `find_average`.
    """
    for i in range(len(tiles)):
        heard, at = load(address_of(tiles[i].heard), 0), frame_at + 4 * i * _TILE_FLOATS
        for t in range(count if below(heard, splat(1)) & tiles[i].lanes else 0):
            common = load_splat(address_of(front.common), t)
            store(at, t * WIDTH, multiply_add(heard, load(at, t * WIDTH) - common, common))


@inlined
def _add_product(sums: Any, one: Lanes, other: Lanes, x: Lanes) -> Any:
    return multiply_add(one, x, sums[0]), multiply_add(other, x, sums[1])


@inlined
def _store_pair(at: int, t: int, pair: Any) -> None:
    store(at, t * WIDTH, pair[0])
    store(at, _TILE_FLOATS + t * WIDTH, pair[1])


@kernel
def regress_pair(weights_at: int, frame_at: int, tiles: int, count: int, out_at: int) -> None:
    """Two tiles' rows of (I - P) x. The weights are the array's channels × sixteen lanes.

    Six samples at a time make twelve sums, which is what the registers hold.
    """
    zeros = splat(0), splat(0)
    for t in range(0, count, 6):
        a = b = c = d = e = f = zeros
        for tile in range(tiles):
            x_at = frame_at + 4 * (tile * _TILE_FLOATS + t * WIDTH)
            w_at = weights_at + 4 * tile * 2 * WIDTH * WIDTH
            for lane in range(WIDTH):
                one, other = load(w_at, 2 * WIDTH * lane), load(w_at, 2 * WIDTH * lane + WIDTH)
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
