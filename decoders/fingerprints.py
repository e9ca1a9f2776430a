"""Recognising a model's training data by its content, whatever the file is called or how it is cut.

The training bins are cut into short tiles, and the model keeps a hash of each. A rolling hash then
finds those tiles in any recording that has the same bins.
"""

import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats, Ints
from .base import Arrays
from .data import Binned, runs

PREFIX = "fingerprints."  # and then the tiles' length in bins

TILE_S = 0.25
USUAL_TILE_VALUES = 32  # that are not zero; sparse data gets longer tiles
MIN_TILE_VALUES = 12  # an emptier tile could turn up by chance
MAX_HOLE_TILES = 8  # a hole this short, beside recognised bins, is taken to be of such tiles

# The stored hashes depend on these odd numbers.
_BY_CHANNEL = 0x9E3779B97F4A7C15
_BY_BIN = 0xD1342543DE82EF95
_ROWS_AT_ONCE = 4096


def fingerprints_of(data: Binned) -> Arrays:
    """Hash the valid bins of `data`, into one named array for the model."""
    hashes, filled = _bin_hashes(data)
    if not filled.any():
        return {}
    width = max(round(TILE_S / data.bin_s), math.ceil(USUAL_TILE_VALUES / filled.mean()))
    if width > len(hashes):
        return {}
    edges = np.flatnonzero(np.diff(data.segment[data.valid], prepend=-1, append=-1))
    tiles = [np.arange(first, stop - width, width) for first, stop in itertools.pairwise(edges)]
    starts = np.concatenate([*tiles, np.maximum(edges[1:] - width, 0)])
    starts = starts[_rolling_sums(filled, width)[starts] >= MIN_TILE_VALUES]
    return {f"{PREFIX}{width}": np.unique(_rolling_hashes(hashes, width)[starts])}


def fingerprints_among(*arrays: Arrays) -> Arrays:
    """Merge the fingerprints in these sets of arrays, and leave out everything else."""
    merged: dict[str, Floats] = {}
    for name, hashes in (item for each in arrays for item in each.items()):
        if name.startswith(PREFIX):
            merged[name] = np.union1d(merged.get(name, hashes), hashes)
    return merged


def training_bins_in(arrays: Arrays, data: Binned) -> NDArray[np.bool_]:
    """Flag each bin of `data` that the fingerprints among `arrays` were made from."""
    hashes, _ = _bin_hashes(data)
    known = np.zeros(len(hashes), bool)
    segment = data.segment[data.valid]
    for name, kept in fingerprints_among(arrays).items():
        width = int(name.removeprefix(PREFIX))
        if 0 < width <= len(hashes):
            matches = np.isin(_rolling_hashes(hashes, width), kept)
            covered = _rolling_sums(np.pad(matches, width - 1), width) > 0
            known |= _without_holes(covered, segment, MAX_HOLE_TILES * width)
    flags = np.zeros(len(data), bool)
    flags[data.valid] = known
    return flags


def _bin_hashes(data: Binned) -> tuple[NDArray[np.uint64], Ints]:
    """For each valid bin, a hash of its input and the number of its values that are not zero."""
    values: NDArray[Any] = data.counts if data.power is None else data.power
    weights = _powers(_BY_CHANNEL, values.shape[1])
    hashes = np.zeros(len(values), np.uint64)
    filled = np.zeros(len(values), np.int64)
    for first in range(0, len(values), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        chunk = values[rows]
        if data.power is not None:
            chunk = np.nan_to_num(chunk).astype(np.float32).view(np.uint32)
        hashes[rows] = chunk.astype(np.uint64) @ weights
        filled[rows] = np.count_nonzero(chunk, axis=1)
    return hashes[data.valid], filled[data.valid]


def _powers(base: int, count: int) -> NDArray[np.uint64]:
    """Base, base², … modulo 2⁶⁴."""
    return np.cumprod(np.full(count, base, np.uint64), dtype=np.uint64)


def _rolling_sums(values: NDArray[Any], width: int) -> NDArray[Any]:
    sums = np.pad(np.cumsum(values), (1, 0))
    return np.asarray(sums[width:] - sums[:-width])


def _rolling_hashes(hashes: NDArray[np.uint64], width: int) -> Floats:
    """Σₖ hashes[t + k] · baseᵏ for each t. It keeps 52 bits, which a model's float64 holds."""
    sums = _rolling_sums(hashes * _powers(_BY_BIN, len(hashes)), width)
    shifted = sums * _powers(pow(_BY_BIN, -1, 1 << 64), len(sums))
    return np.asarray(shifted >> np.uint64(12), np.float64)


def _without_holes(covered: NDArray[np.bool_], segment: Ints, longest: int) -> NDArray[np.bool_]:
    filled = covered.copy()
    for first, stop in runs(~covered).tolist():
        follows = first > 0 and segment[first - 1] == segment[stop - 1]
        precedes = stop < len(covered) and segment[stop] == segment[first]
        if stop - first <= longest and (follows or precedes):
            filled[first:stop] = True
    return filled
