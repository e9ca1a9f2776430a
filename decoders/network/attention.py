"""Self-attention, with the last keys and values cached in a ring.

For each head, y = softmax(keys · query + bias) · values. A layer's source is its new tokens, each
as every head's key and then every head's value. A causal layer has one in each bin. One that
attends within a window has them all, and so fills its ring anew.
"""

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.lanes import multiply_add, wide_load, wide_load_splat, wide_splat, wide_store
from spikeloop.core.native import Floats, Record, floats32_at, vector
from .functions import softmax
from .table import SCRATCH, VALUES
from .vectors import (
    BLOCK,
    FLOAT_BYTES,
    array_address,
    as_words,
    copy_values,
    in_blocks,
    store_within,
)

_SIZES, _BIAS = range(2)
_QUERIES, _HEADS, _SLOTS, _KEY_SIZE, _VALUE_SIZE = range(5)


def attention_params(bias: Floats, key_size: int, value_size: int) -> tuple[list[Floats], int]:
    """The parameters and the ring's size. `bias` is queries × heads × tokens, the oldest first.

    Each row of it is stored twice over, so that a run of it lines up with the ring's slots.
    """
    _, heads, slots = bias.shape
    sizes = np.array([*bias.shape, key_size, value_size], np.float64)
    ring_size = heads * (key_size * in_blocks(slots) + value_size * slots)
    return [sizes, as_words(np.tile(bias, 2), BLOCK)], ring_size


@kernel
def attend(params: int, memory: int, layer: Record, earlier_bins: int) -> None:
    sizes = vector(params, layer.params + _SIZES)
    heads = int(sizes[_HEADS])
    slots = int(sizes[_SLOTS])
    key_size = int(sizes[_KEY_SIZE])
    value_size = int(sizes[_VALUE_SIZE])
    all_keys = heads * key_size
    all_values = heads * value_size
    stride = slots + -slots % BLOCK
    # The keys lie slot by slot along a row, so that a block of scores needs no sum across lanes.
    keys = array_address(memory, layer.state)
    ring = keys + FLOAT_BYTES * all_keys * stride
    values = array_address(memory, VALUES)

    newest = 0
    for row in range(layer.rows):
        newest = (earlier_bins * layer.rows + row) % slots
        token = values + FLOAT_BYTES * (layer.source + row * layer.taken)
        column = floats32_at(keys + FLOAT_BYTES * newest, all_keys * stride)
        for d, key in enumerate(floats32_at(token, all_keys)):
            column[d * stride] = key
        slot = ring + FLOAT_BYTES * newest * all_values
        copy_values(token + FLOAT_BYTES * all_keys, all_values, slot)
    filled = min((earlier_bins + 1) * layer.rows, slots)

    bias = array_address(params, layer.params + _BIAS) + FLOAT_BYTES * (slots - 1 - newest)
    weights = array_address(memory, SCRATCH)
    for index in range(int(sizes[_QUERIES]) * heads):
        head = index % heads
        query = values + FLOAT_BYTES * (layer.other + index * key_size)
        for k in range(0, filled, BLOCK):
            scores = wide_load(bias, 2 * index * slots + k)
            for d in range(key_size):
                block = wide_load(keys, (head * key_size + d) * stride + k)
                scores = multiply_add(wide_load_splat(query, d), block, scores)
            wide_store(weights, k, scores)
        softmax(weights, weights, filled)
        y = values + FLOAT_BYTES * (layer.result + index * value_size)
        for k in range(0, value_size, BLOCK):
            mixed = wide_splat(0)
            for slot in range(filled):
                block = wide_load(ring, slot * all_values + head * value_size + k)
                mixed = multiply_add(wide_load_splat(weights, slot), block, mixed)
            store_within(y, k, value_size, mixed)
