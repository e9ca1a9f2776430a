"""From a model's arrays to the step's, with every position checked, since the step checks none."""

import numpy as np

from spikeloop.core.native import Floats, Ints
from ..base import Arrays, expect_shapes
from ..pipeline.program import Program
from ..rnn.architecture import weights_of
from ..rnn.kernels import as_words, zero_words
from . import kinds
from .product import BLOCK, product_params
from .step import FIRST_LAYER, network_step

MOST_VALUES = 1 << 22


def build(arrays: Arrays, channels: int, dims: int) -> Program:
    """From the arrays of `Graph.arrays`, whose outputs are the velocity in units per second."""
    window, layers = arrays["first_window"], arrays["layers"]
    by_input = "input_floor", "input_gain", "input_offset"
    by_output = "output_gain", "output_offset"
    expect_shapes(arrays, first_window=(len(window), channels), layers=(len(layers), 4))
    expect_shapes(arrays, **dict.fromkeys(by_input, (channels,)))
    expect_shapes(arrays, **dict.fromkeys(by_output, (dims,)), outputs=(dims,))
    size, table, widest = window.size, [], 1
    params: list[Floats] = []
    states: list[Floats] = []
    for index, (kind, first, count, other) in enumerate(_whole(layers, MOST_VALUES).tolist()):
        reach = max(first, other if kind in (kinds.ADD, kinds.MULTIPLY) else 0) + count
        if not count or reach > size:
            raise ValueError(f"layer {index} reads values that are not there")
        inputs, outputs, own = _layer(kind, weights_of(arrays, f"layer{index}"), count, size)
        if count % inputs:
            raise ValueError(f"layer {index} takes {inputs} values, not {count}")
        rows = count // inputs
        places = size, FIRST_LAYER + len(params), len(states)
        table.append([kind, first, other, rows, inputs, outputs, *places])
        params += own
        if kind in kinds.GATES:
            states.append(own[-1])
            widest = max(widest, inputs, 4 * outputs)
        elif kind == kinds.LINEAR:
            widest = max(widest, inputs)
        size += rows * outputs
        if size > MOST_VALUES:
            raise ValueError(f"its layers give over {MOST_VALUES:,} values in a bin")
    _whole(arrays["outputs"], size)
    values = np.zeros(size + BLOCK)  # a product writes whole blocks
    values[: window.size] = window.ravel()
    shared = [np.array(table, np.float64), np.array([window.size], np.float64), arrays["outputs"]]
    shared += [arrays[name] for name in (*by_input, *by_output)]
    scratch = [zero_words(widest + 4 * BLOCK)] * 4
    return Program(network_step, shared + params, [as_words(values), *scratch, *states])


def _whole(numbers: Floats, end: int) -> Ints:
    if not ((numbers >= 0) & (numbers < end) & (numbers % 1 == 0)).all():
        raise ValueError("a layer names a position that is not there")
    return numbers.astype(np.int64)


def _layer(kind: int, own: Arrays, count: int, size: int) -> tuple[int, int, list[Floats]]:
    """How many values it takes at a time, how many it then gives, and its parameters."""
    if kind in kinds.GATES:
        return _recurrent(own, kinds.GATES[kind])
    if kind == kinds.LINEAR:
        outputs, inputs = own["weights"].shape
        expect_shapes(own, weights=(outputs, inputs), bias=(outputs,))
        return inputs, outputs, product_params(own["weights"], own["bias"])
    if kind == kinds.PICK:
        expect_shapes(own, positions=(own["positions"].size,))
        return count, len(_whole(own["positions"], size)), [own["positions"]]
    if kind == kinds.SCALE:
        expect_shapes(own, gain=(count,), offset=(count,))
        return count, count, [own["gain"], own["offset"]]
    if kind in kinds.FUNCTIONS:
        expect_shapes(own, settings=(2,))
        return count, count, [own["settings"]]
    if kind in (kinds.ADD, kinds.MULTIPLY):
        return count, count, []
    raise ValueError("it has a kind of layer that only a later release knows")


def _recurrent(own: Arrays, gates: int) -> tuple[int, int, list[Floats]]:
    (_, inputs), units = own["input"].shape, own["state"].size // 2
    expect_shapes(own, input=(gates * units, inputs), recurrent=(gates * units, units))
    expect_shapes(own, bias=(2, gates * units), state=(2, units))

    def by_gate(array: Floats) -> Floats:
        """Each gate begins a block."""
        parts = array.reshape(gates, units, -1)
        return np.pad(parts, [(0, 0), (0, -units % BLOCK), (0, 0)]).reshape(-1, parts.shape[2])

    params = []
    for weights, bias in zip((own["input"], own["recurrent"]), own["bias"], strict=True):
        params += product_params(by_gate(weights), by_gate(bias).ravel())
    return inputs, units, [*params, np.hstack([as_words(each) for each in own["state"]])]
