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

PREFIX = "fingerprints."  # of a model's array of hashes; the tiles' length in bins follows

TILE_S = 0.25  # the shortest tile
USUAL_TILE_VALUES = 32  # nonzero values in an average tile; sparse data gets longer tiles
MIN_TILE_VALUES = 12  # nonzero values; an emptier tile could turn up by chance
MAX_HOLE_TILES = 8  # a hole this short, beside recognised bins, is taken to be of such tiles

# The stored hashes depend on these odd numbers.
_CHANNEL_BASE = 0x9E3779B97F4A7C15
_BIN_BASE = 0xD1342543DE82EF95
_CHUNK_ROWS = 4096


def fingerprints_of(data: Binned) -> Arrays:
    """Hash the valid bins of `data`, into one named array for the model."""
    hashes, nonzero = _bin_hashes(data)
    if not nonzero.any():
        return {}
    width = max(round(TILE_S / data.bin_s), math.ceil(USUAL_TILE_VALUES / nonzero.mean()))
    if width > len(hashes):
        return {}
    edges = np.flatnonzero(np.diff(data.segment[data.valid], prepend=-1, append=-1))
    tiles = [np.arange(first, stop - width, width) for first, stop in itertools.pairwise(edges)]
    starts = np.concatenate([*tiles, np.maximum(edges[1:] - width, 0)])
    starts = starts[_rolling_sums(nonzero, width)[starts] >= MIN_TILE_VALUES]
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
    recognised = np.zeros(len(hashes), bool)
    segment = data.segment[data.valid]
    for name, stored in fingerprints_among(arrays).items():
        width = int(name.removeprefix(PREFIX))
        if 0 < width <= len(hashes):
            matches = np.isin(_rolling_hashes(hashes, width), stored)
            covered = _rolling_sums(np.pad(matches, width - 1), width) > 0
            recognised |= _without_holes(covered, segment, MAX_HOLE_TILES * width)
    flags = np.zeros(len(data), bool)
    flags[data.valid] = recognised
    return flags


def _bin_hashes(data: Binned) -> tuple[NDArray[np.uint64], Ints]:
    """For each valid bin, a hash of its input and the number of its values that are not zero."""
    values: NDArray[Any] = data.counts if data.power is None else data.power
    weights = _powers(_CHANNEL_BASE, values.shape[1])
    hashes = np.zeros(len(values), np.uint64)
    nonzero = np.zeros(len(values), np.int64)
    for first in range(0, len(values), _CHUNK_ROWS):
        rows = slice(first, first + _CHUNK_ROWS)
        chunk = values[rows]
        if data.power is not None:
            chunk = np.nan_to_num(chunk).astype(np.float32).view(np.uint32)
        hashes[rows] = chunk.astype(np.uint64) @ weights
        nonzero[rows] = np.count_nonzero(chunk, axis=1)
    return hashes[data.valid], nonzero[data.valid]


def _powers(base: int, count: int) -> NDArray[np.uint64]:
    """Base, base², … modulo 2⁶⁴."""
    return np.cumprod(np.full(count, base, np.uint64), dtype=np.uint64)


def _rolling_sums(values: NDArray[Any], width: int) -> NDArray[Any]:
    sums = np.pad(np.cumsum(values), (1, 0))
    return np.asarray(sums[width:] - sums[:-width])


def _rolling_hashes(hashes: NDArray[np.uint64], width: int) -> Floats:
    """Compute Σₖ hashes[t + k] · baseᵏ for each t, cut to the 52 bits that a float64 holds."""
    sums = _rolling_sums(hashes * _powers(_BIN_BASE, len(hashes)), width)
    shifted = sums * _powers(pow(_BIN_BASE, -1, 1 << 64), len(sums))
    return np.asarray(shifted >> np.uint64(12), np.float64)


def _without_holes(covered: NDArray[np.bool_], segment: Ints, max_bins: int) -> NDArray[np.bool_]:
    """Fill each short gap in `covered` that adjoins covered bins of the same segment."""
    filled = covered.copy()
    for first, stop in runs(~covered).tolist():
        follows = first > 0 and segment[first - 1] == segment[stop - 1]
        precedes = stop < len(covered) and segment[stop] == segment[first]
        if stop - first <= max_bins and (follows or precedes):
            filled[first:stop] = True
    return filled
