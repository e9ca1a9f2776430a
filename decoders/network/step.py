"""The compiled step of an imported network, in float32. The recurrent layers are PyTorch's.

With a = input · x + its bias, and b = recurrent · h + its bias, each in a part for every gate:

    GRU    r, z = sigmoid(a + b);  n = tanh(a + r ∘ b);  h ← (1 - z) ∘ n + z ∘ h
    LSTM   i, f, o = sigmoid(a + b);  c ← f ∘ c + i ∘ tanh(a + b);  h = o ∘ tanh(c)

GRU_RESET_FIRST is ONNX's default and Cho's original, whose n takes b from r ∘ h instead.
"""

from typing import Any

from spikeloop.core.compiled import pasted, simd_kernel
from spikeloop.core.native import Floats, Pointer, address_of, floats32_at, matrix, vector
from ..pipeline.program import velocity_at
from ..rnn.kernels import sigmoid, tanh, vector32
from .functions import apply_function
from .kinds import ADD, GRU, GRU_RESET_FIRST, LINEAR, LSTM, MULTIPLY, PICK, SCALE
from .product import BLOCK, PRODUCT_PARAMS, product

_TABLE, _WINDOW_SIZE, _OUTPUTS, _FLOOR, _GAIN, _OFFSET = range(6)
_OUTPUT_GAIN, _OUTPUT_OFFSET, FIRST_LAYER = range(6, 9)
_VALUES, _FROM_INPUT, _FROM_STATE, _RESET_STATE, _SCRATCH, _FIRST_STATE = range(6)
# A row of the table. OTHER is a second source, or for a recurrent layer whether it restarts.
_KIND, _SOURCE, _OTHER, _ROWS, _TAKEN, _GIVEN, _RESULT, _PARAMS, _STATE = range(9)
_INPUT, _RECURRENT, _START = 0, PRODUCT_PARAMS, 2 * PRODUCT_PARAMS  # of a recurrent layer


def network_step(params: int, memory: int, counts: Pointer, cursor: Pointer, out: Pointer) -> None:
    """Add max(counts, floor) ∘ gain + offset to the window, and run each layer in turn.

    The outputs, with a gain and offset of their own, are the velocity. It gives no position.
    """
    values, table = vector32(memory, _VALUES), matrix(params, _TABLE)
    floor, gain, offset = vector(params, _FLOOR), vector(params, _GAIN), vector(params, _OFFSET)
    kept = int(vector(params, _WINDOW_SIZE)[0]) - len(gain)
    later, newest = _part(values, len(gain), kept), _part(values, kept, len(gain))
    for k in range(kept):
        values[k] = later[k]
    for c in range(len(gain)):
        newest[c] = (floor[c] if counts[c] < floor[c] else counts[c]) * gain[c] + offset[c]
    for index in range(len(table)):
        layer = table[index]
        taken, given = int(layer[_TAKEN]), int(layer[_GIVEN])
        for row in range(int(layer[_ROWS])):
            x = _part(values, int(layer[_SOURCE]) + row * taken, taken)
            y = _part(values, int(layer[_RESULT]) + row * given, given)
            if GRU <= layer[_KIND] <= LSTM:
                _advance(params, memory, layer, row == 0 and layer[_OTHER] != 0, x, y)
            elif layer[_KIND] == LINEAR:
                product(params, int(layer[_PARAMS]), 0, x, vector32(memory, _SCRATCH), y)
            else:
                _transform(params, values, layer, x, y)
    outputs = vector(params, _OUTPUTS)
    gain, offset = vector(params, _OUTPUT_GAIN), vector(params, _OUTPUT_OFFSET)
    for d in range(len(outputs)):
        out[velocity_at(d)] = values[int(outputs[d])] * gain[d] + offset[d]


@pasted
def _part(values: Floats, first: int, count: int) -> Any:
    return floats32_at(address_of(values) + 4 * first, count)


@simd_kernel
def _transform(params: int, values: Floats, layer: Floats, x: Floats, y: Floats) -> None:
    kind, own = int(layer[_KIND]), int(layer[_PARAMS])
    other = _part(values, int(layer[_OTHER]), len(x))
    if kind == PICK:
        positions = vector(params, own)
        for k in range(len(y)):
            y[k] = values[int(positions[k])]
    elif kind == SCALE:
        gain, offset = vector(params, own), vector(params, own + 1)
        for k in range(len(y)):
            y[k] = x[k] * gain[k] + offset[k]
    elif kind == ADD:
        for k in range(len(y)):
            y[k] = x[k] + other[k]
    elif kind == MULTIPLY:
        for k in range(len(y)):
            y[k] = x[k] * other[k]
    else:
        apply_function(kind, vector(params, own), x, y)


@simd_kernel
def _advance(params: int, memory: int, layer: Floats, restart: bool, x: Floats, y: Floats) -> None:
    kind, own, width = int(layer[_KIND]), int(layer[_PARAMS]), -(-len(y) // BLOCK) * BLOCK
    state, start = (
        vector32(memory, _FIRST_STATE + int(layer[_STATE])),
        vector32(params, own + _START),
    )
    for k in range(len(state) if restart else 0):
        state[k] = start[k]
    h, size = _part(state, 0, len(y)), (4 if kind == LSTM else 3) * width
    a, b = _part(vector32(memory, _FROM_INPUT), 0, size), vector32(memory, _FROM_STATE)
    scratch = vector32(memory, _SCRATCH)
    product(params, own + _INPUT, 0, x, scratch, a)
    gated = 2 * width if kind == GRU_RESET_FIRST else size
    product(params, own + _RECURRENT, 0, h, scratch, _part(b, 0, gated))
    for k in range(2 * width):
        a[k] = sigmoid(a[k] + b[k])
    second, a3, b3 = _part(a, width, width), _part(a, 2 * width, width), _part(b, 2 * width, width)
    if kind == LSTM:
        c, a4, b4 = (
            _part(state, width, width),
            _part(a, 3 * width, width),
            _part(b, 3 * width, width),
        )
        for k in range(width):
            c[k] = second[k] * c[k] + a[k] * tanh(a3[k] + b3[k])
        for k in range(width):
            state[k] = sigmoid(a4[k] + b4[k]) * tanh(c[k])
    else:
        if kind == GRU_RESET_FIRST:
            reset = _part(vector32(memory, _RESET_STATE), 0, len(y))
            for k in range(len(y)):
                reset[k], a[k] = a[k] * h[k], 1
            product(params, own + _RECURRENT, gated, reset, scratch, b3)
        for k in range(width):
            new = tanh(a3[k] + a[k] * b3[k])
            state[k] = new + second[k] * (state[k] - new)
    for k in range(len(y)):
        y[k] = h[k]
