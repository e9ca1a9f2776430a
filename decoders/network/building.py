"""From a model's arrays to the step's, with every position checked, since the step checks none."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import Floats, Ints, unpack
from ..base import Arrays, arrays_under, expect_shapes
from ..pipeline.kernels import run_step
from ..pipeline.program import OUT_SIZE, P_CLICK, POSITIONS, VELOCITIES, Program
from . import kinds, table
from .attention import attention_params
from .product import product_params
from .recurrent import cell_params
from .step import network_step
from .vectors import BLOCK, as_words

MOST_VALUES = 1 << 22
_MAX_LEAD = 10_000  # bins of padding before the first
_LONG_RUN = 6  # of positions, from which copying whole blocks is quicker


class _Packed(NamedTuple):
    """A layer as the step needs it."""

    taken: int  # values at a time
    given: int  # values for each time
    params: Sequence[Floats] = ()
    state: Floats | None = None
    scratch: int = 0  # values that it needs room for
    others: int = 0  # values that it reads from its second source
    results: int | None = None  # in all, if that does not follow from what it takes


def build(arrays: Arrays, channels: int, dims: int) -> Program:
    """From the arrays that `lowering.network_arrays` describes."""
    window = arrays["first_window"]
    by_input = "input_floor", "input_gain", "input_offset"
    expect_shapes(arrays, first_window=(len(window), channels), layers=(len(arrays["layers"]), 4))
    expect_shapes(arrays, **dict.fromkeys(by_input, (channels,)))
    layers = _whole(arrays["layers"], MOST_VALUES).tolist()
    first_bins = _whole(arrays.get("first_bins", np.zeros(len(layers))), MOST_VALUES, -_MAX_LEAD)
    lead = -min(first_bins.min(), 0)

    rows = []
    params: list[Floats] = []
    states: list[Floats] = []
    lasting = []  # the values that are read before they are written, and how they start
    size = window.size
    scratch = 1
    for index, (layer, first_bin) in enumerate(zip(layers, first_bins + lead, strict=True)):
        kind, source, count, other = layer
        own = arrays_under(arrays, f"layer{index}")
        packed = _packed(kind, own, count, size)
        if not count or source + count > size or (packed.others and other + packed.others > size):
            raise ValueError(f"layer {index} reads values that are not there")
        if count % packed.taken:
            raise ValueError(f"layer {index} takes {packed.taken} values, not {count}")
        if kind == kinds.RECALL:
            lasting.append((own["positions"], own["first"]))
        if kind == kinds.INTEGRATOR:
            lasting.append((np.arange(size, size + count), own["first"]))
        if kind in (kinds.PICK, kinds.RECALL):
            kind = table.COPY_RUNS if packed.params[0].ndim == 2 else kinds.PICK
        shape = count // packed.taken, packed.taken, packed.given
        places = size, table.FIRST_PARAM + len(params), table.FIRST_STATE + len(states)
        rows.append((kind, source, other, *shape, *places, first_bin))
        params += packed.params
        states += [] if packed.state is None else [packed.state]
        scratch = max(scratch, packed.scratch)
        size += packed.results or shape[0] * packed.given
        if size + sum(map(len, states)) > MOST_VALUES:
            raise ValueError(f"its layers hold over {MOST_VALUES:,} values in a bin")

    values = np.zeros(size)
    for positions, first in lasting:
        values[_whole(positions, size)] = first
    sizes = np.array([len(rows), window.size, table.FIRST_STATE + len(states), lead])
    shared = [np.array(rows, np.int64).view(np.float64), sizes]
    shared += [*(arrays[name] for name in by_input), _outputs(arrays, dims, size)]
    memory = [as_words(values, BLOCK), *[_zeros(scratch + 3 * BLOCK)] * 4, *states, np.zeros(1)]
    return _started(Program(network_step, shared + params, memory), lead, window)


def _started(program: Program, lead: int, window: Floats) -> Program:
    """Run the layers that see the padding before the first bin, and then fill the window."""
    for _ in range(lead):
        run_step(program.addresses, np.zeros(1), np.zeros(MAX_DIMS), np.zeros(OUT_SIZE))
    first = as_words(window).view(np.float32)[: window.size]
    unpack(program.memory)[table.VALUES].view(np.float32)[: window.size] = first
    program.first_memory[:] = program.memory
    return program


def _outputs(arrays: Arrays, dims: int, size: int) -> Floats:
    places = arrays.get("output_places", np.array(VELOCITIES[:dims]))
    needed = set(VELOCITIES[:dims])
    if not needed <= set(places.ravel()) <= {*needed, *POSITIONS[:dims], P_CLICK}:
        raise ValueError(f"its outputs are not those of {dims} dimensions")
    by_output = "outputs", "output_gain", "output_offset"
    expect_shapes(arrays, **dict.fromkeys(by_output, (places.size,)))
    _whole(arrays["outputs"], size)
    return np.column_stack([places.ravel(), *(arrays[name] for name in by_output)])


def _whole(numbers: Floats, end: int, start: int = 0) -> Ints:
    if not ((numbers >= start) & (numbers < end) & (numbers % 1 == 0)).all():
        raise ValueError("a layer names a position that is not there")
    return numbers.astype(np.int64)


def _zeros(count: int) -> Floats:
    if count > MOST_VALUES:
        raise ValueError(f"a layer keeps over {MOST_VALUES:,} values")
    return as_words(np.zeros(count), BLOCK)


def _packed(kind: int, own: Arrays, count: int, size: int) -> _Packed:
    """`count` is how many values the layer reads, and `size` how many come before its own."""
    if kind in kinds.GATES:
        params = cell_params(kind, own)
        inputs = own["input"].shape[1]
        units = own["recurrent"].shape[1]
        return _Packed(inputs, units, params, params[0], max(inputs, 4 * units))
    if kind == kinds.LINEAR:
        outputs, inputs = own["weights"].shape
        expect_shapes(own, weights=(outputs, inputs), bias=(outputs,))
        return _Packed(inputs, outputs, product_params(own["weights"], own["bias"]), None, inputs)
    if kind in (kinds.PICK, kinds.RECALL):
        expect_shapes(own, positions=(own["positions"].size,))
        positions = _whole(own["positions"], size if kind == kinds.PICK else MOST_VALUES)
        return _Packed(count, len(positions), [_runs_or_positions(positions)])
    if kind == kinds.SCALE:
        expect_shapes(own, gain=(count,), offset=(count,))
        return _Packed(count, count, [as_words(own["gain"]), as_words(own["offset"])])
    if kind == kinds.INTEGRATOR:
        expect_shapes(own, gain=(count,), decay=(count,))
        return _Packed(count, count, [as_words(own["gain"]), as_words(own["decay"])])
    if kind in kinds.FUNCTIONS:
        expect_shapes(own, settings=(2,))
        return _Packed(count, count, [own["settings"]])
    if kind in (kinds.ADD, kinds.MULTIPLY):
        return _Packed(count, count, others=count)
    if kind in kinds.OF_VECTORS:
        expect_shapes(own, width=(1,), epsilon=(1,))
        (width,) = _whole(own["width"], MOST_VALUES, 1).tolist()
        return _Packed(width, 1 if kind == kinds.SUM else width, [own["epsilon"]])
    if kind == kinds.DELAY:
        expect_shapes(own, lags=(own["lags"].size,))
        lags = _whole(own["lags"], MOST_VALUES)
        if lags.max() > lags[0]:
            raise ValueError("the longest of a layer's lags must come first")
        return _Packed(count, count * len(lags), [own["lags"]], _zeros(count * (lags[0] + 1)))
    if kind == kinds.ATTENTION:
        queries, heads, slots = own["bias"].shape
        expect_shapes(own, bias=(queries, heads, slots), sizes=(2,))
        key_size, value_size = _whole(own["sizes"], MOST_VALUES, 1).tolist()
        params, ring_size = attention_params(own["bias"], key_size, value_size)
        token = heads * (key_size + value_size)
        by_query = queries * heads * key_size, queries * heads * value_size
        return _Packed(token, 0, params, _zeros(ring_size), slots, *by_query)
    raise ValueError("it has a kind of layer that only a later release knows")


def _runs_or_positions(positions: Ints) -> Floats:
    """Runs × (first position, length), or if they are short, a vector of int64 positions."""
    starts = np.flatnonzero(np.diff(positions, prepend=-2) != 1)
    if len(positions) < _LONG_RUN * len(starts):
        return positions.view(np.float64)
    lengths = np.diff(starts, append=len(positions))
    return np.column_stack([positions[starts], lengths]).astype(np.float64)
