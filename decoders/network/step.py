"""The one compiled step of every network, fitted or imported. It works in float32."""

import numpy as np

from spikeloop.core.compiled import inlined, kernel
from spikeloop.core.lanes import multiply_add, wide_load
from spikeloop.core.native import (
    Pointer,
    Record,
    array_at,
    floats32_at,
    index_below,
    matrix,
    vector,
)
from . import kinds, table
from .attention import attend
from .functions import apply_function, apply_to_vector
from .product import product
from .recurrent import advance_cell
from .vectors import BLOCK, FLOAT_BYTES, array_address, copy_values, store_within

_MAX_BINS = 1 << 40
_layers_at = array_at(table.LAYER)


def network_step(params: int, memory: int, counts: Pointer, cursor: Pointer, out: Pointer) -> None:
    """Add the counts to the window, run each layer in turn, and hand on the outputs."""
    sizes = vector(params, table.SIZES)
    clock = vector(memory, int(sizes[table.CLOCK]))
    now = index_below(clock[0], _MAX_BINS)
    clock[0] = now + 1
    values = array_address(memory, table.VALUES)
    if now >= sizes[table.LEAD]:
        _take_counts(params, counts, values, int(sizes[table.WINDOW_SIZE]))
    layers = _layers_at(array_address(params, table.TABLE), int(sizes[table.LAYERS]))
    for index in range(len(layers)):
        if now >= layers[index].first_bin:
            _run_layer(params, memory, layers[index], values, now - layers[index].first_bin)
    outputs = matrix(params, table.OUTPUTS)
    for row in range(len(outputs)):
        value = floats32_at(values + FLOAT_BYTES * int(outputs[row, table.POSITION]), 1)[0]
        place = int(outputs[row, table.PLACE])
        out[place] = value * outputs[row, table.GAIN] + outputs[row, table.OFFSET]


@inlined
def _take_counts(params: int, counts: Pointer, values: int, window_size: int) -> None:
    floor = vector(params, table.INPUT_FLOOR)
    gain = vector(params, table.INPUT_GAIN)
    offset = vector(params, table.INPUT_OFFSET)
    kept = window_size - len(gain)
    copy_values(values + FLOAT_BYTES * len(gain), kept, values)
    newest = floats32_at(values + FLOAT_BYTES * kept, len(gain))
    for c in range(len(gain)):
        newest[c] = (floor[c] if counts[c] < floor[c] else counts[c]) * gain[c] + offset[c]


@inlined
def _run_layer(params: int, memory: int, layer: Record, values: int, earlier_bins: int) -> None:
    kind = layer.kind
    x = values + FLOAT_BYTES * layer.source
    y = values + FLOAT_BYTES * layer.result
    if kinds.SCALE <= kind <= kinds.MULTIPLY or kind == kinds.INTEGRATOR:
        _arithmetic(params, layer, x, values + FLOAT_BYTES * layer.other, y)
    elif kinds.LEAKY_RELU <= kind <= kinds.IS_POSITIVE:
        apply_function(kind, vector(params, layer.params), x, y, layer.given)
    elif kind == table.COPY_RUNS:
        runs = matrix(params, layer.params)
        for row in range(len(runs)):
            copy_values(values + FLOAT_BYTES * int(runs[row, 0]), int(runs[row, 1]), y)
            y += FLOAT_BYTES * int(runs[row, 1])
    elif kind == kinds.PICK:
        picked = floats32_at(y, layer.given)
        for k, position in enumerate(vector(params, layer.params).view(np.int64)):
            picked[k] = floats32_at(values + FLOAT_BYTES * position, 1)[0]
    elif kind == kinds.DELAY:
        _delay(params, memory, layer, x, y, earlier_bins)
    elif kind == kinds.ATTENTION:
        attend(params, memory, layer, earlier_bins)
    else:
        for row in range(layer.rows):
            _run_on_vector(params, memory, layer, row, x, y)
            x += FLOAT_BYTES * layer.taken
            y += FLOAT_BYTES * layer.given


@inlined
def _run_on_vector(params: int, memory: int, layer: Record, row: int, x: int, y: int) -> None:
    if layer.kind == kinds.LINEAR:
        scratch = array_address(memory, table.SCRATCH)
        product(params, layer.params, x, layer.taken, y, layer.given, scratch)
    elif kinds.SUM <= layer.kind <= kinds.RMS_NORM:
        apply_to_vector(layer.kind, vector(params, layer.params)[0], x, y, layer.taken)
    else:
        advance_cell(params, memory, layer, row == 0 and layer.other != 0, x, y)


@inlined
def _arithmetic(params: int, layer: Record, x: int, other: int, y: int) -> None:
    kind = layer.kind
    count = layer.given
    if kind in (kinds.SCALE, kinds.INTEGRATOR):
        gain = array_address(params, layer.params)
        second = array_address(params, layer.params + 1)  # the offset, or the decay
        for k in range(0, count, BLOCK):
            added = wide_load(second, k)
            added = added * wide_load(y, k) if kind == kinds.INTEGRATOR else added
            store_within(y, k, count, multiply_add(wide_load(x, k), wide_load(gain, k), added))
        return
    for k in range(0, count, BLOCK):
        a = wide_load(x, k)
        b = wide_load(other, k)
        store_within(y, k, count, a + b if kind == kinds.ADD else a * b)


@kernel
def _delay(params: int, memory: int, layer: Record, x: int, y: int, earlier_bins: int) -> None:
    """Put x in a ring, and give it as it was at each lag. The longest lag comes first."""
    lags = vector(params, layer.params)
    slots = int(lags[0]) + 1
    ring = array_address(memory, layer.state)
    size = FLOAT_BYTES * layer.taken
    newest = earlier_bins % slots
    copy_values(x, layer.taken, ring + size * newest)
    for index in range(len(lags)):
        slot = newest - int(lags[index])
        slot += slots if slot < 0 else 0
        copy_values(ring + size * slot, layer.taken, y + size * index)
