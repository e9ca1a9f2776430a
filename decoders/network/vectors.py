"""Float32 vectors in a step's memory, which kernels take by their address, a block at a time.

A load may reach a block past a vector's end, so every array ends in spare room. `Program` packs
float64, so float32 arrays cross it two to a word.
"""

import numpy as np
from numpy.typing import ArrayLike

from spikeloop.core.compiled import inlined
from spikeloop.core.lanes import WIDE, Lanes, first_lanes, wide_load, wide_store
from spikeloop.core.native import Floats, address_of, vector

BLOCK = WIDE
FLOAT_BYTES = 4


def as_words(values: ArrayLike, spare: int = 0) -> Floats:
    """Flatten to float32, and pad with `spare` zeros and then to whole blocks."""
    flat = np.ravel(values)
    if np.abs(flat).max() > np.finfo(np.float32).max:
        raise ValueError("a weight is too large for float32")
    padded = np.pad(flat, (0, in_blocks(len(flat) + spare) - len(flat)))
    return padded.astype(np.float32).view(np.float64)


def in_blocks(count: int) -> int:
    return count + -count % BLOCK


@inlined
def array_address(handle: int, index: int) -> int:
    return address_of(vector(handle, index))


@inlined
def store_within(address: int, index: int, count: int, lanes: Lanes) -> None:
    """Store a block at `index` of a vector of `count` values, and leave what follows that."""
    if index + BLOCK > count:
        lanes = first_lanes(count - index, lanes, wide_load(address, index))
    wide_store(address, index, lanes)


@inlined
def copy_values(source: int, count: int, destination: int) -> None:
    for k in range(0, count, BLOCK):
        store_within(destination, k, count, wide_load(source, k))
