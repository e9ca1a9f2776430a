"""What the compiled steps of both networks are made of.

They work in float32, as training does. A step is bound by reading its weights, so that halves
its time. A fit rounds the large matrices to bfloat16, float32's upper half, which halves it again.
`Program` packs float64, so float32 arrays cross it two to a word.
"""

from typing import Any

import numpy as np

from spikeloop.core.compiled import pasted, simd_kernel
from spikeloop.core.native import Floats, Pointer, matrix, vector
from ..base import Arrays, expect_shapes
from .bfloat16 import halve, halved_product, is_bfloat16

INPUT_LIMIT = 12.0  # in standard deviations: a channel that runs away can push only so hard

_LANES = 16  # float32 in the widest SIMD register
_MEAN, _GAIN = range(2)  # every step's first parameters
_F = np.float32


def as_words(array: Floats) -> Floats:
    """Float32, with each axis padded by zeros to whole SIMD registers.

    The result is viewed as float64, so its last axis is half the padded length.
    """
    if np.abs(array).max() > np.finfo(_F).max:
        raise ValueError("a weight is too large for float32")
    padded = np.pad(array, [(0, -size % _LANES) for size in array.shape])
    return np.ascontiguousarray(padded, _F).view(np.float64)


def as_weights(array: Floats) -> Floats:
    """Inputs × outputs, for `product`: in half the room, if that loses nothing."""
    words = as_words(array)
    return halve(words.view(_F)).view(np.float64) if is_bfloat16(words.view(_F)) else words


def zero_words(size: int) -> Floats:
    """Memory for `size` float32 values, padded as by `as_words`."""
    return as_words(np.zeros(size))


def input_params(arrays: Arrays, channels: int, dims: int) -> list[Floats]:
    """The two parameters of `standardize`. It checks all four arrays of `Corpus.scales`."""
    expect_shapes(arrays, input_mean=(channels,), input_gain=(channels,))
    expect_shapes(arrays, output_mean=(2 * dims,), output_scale=(2 * dims,))
    return [arrays["input_mean"], arrays["input_gain"]]


def readout_params(arrays: Arrays, weights: Arrays, outputs: slice) -> list[Floats]:
    """A network's readout, rescaled to the recording's units.

    It is outputs × hidden, and then its bias, for the `outputs` columns of the kinematics.
    """
    scale, mean = arrays["output_scale"][outputs], arrays["output_mean"][outputs]
    with np.errstate(over="ignore"):  # the output stage stops what is not finite
        return [scale[:, None] * weights["readout"], scale * weights["readout_bias"] + mean]


@pasted
def vector32(handle: int, index: int) -> Any:
    return vector(handle, index).view(_F)


@pasted
def matrix32(handle: int, index: int) -> Any:
    return matrix(handle, index).view(_F)


@simd_kernel
def standardize(params: int, counts: Pointer, inputs: Floats) -> None:
    """inputs = (counts - mean) ∘ gain for each channel, kept within INPUT_LIMIT deviations."""
    mean, gain = vector(params, _MEAN), vector(params, _GAIN)
    for channel in range(len(mean)):
        inputs[channel] = _clip((counts[channel] - mean[channel]) * gain[channel], INPUT_LIMIT)


@simd_kernel
def product(x: Floats, weights: Floats, out: Floats) -> None:
    """out = x · weights. Summing whole rows, eight at a time, needs no sums across lanes.

    `weights` is inputs × outputs, from `as_weights`. `x` and `out` are float32, padded alike.
    """
    if weights.size < len(x) * len(out):
        halved_product(x, weights, out)
        return
    for i in range(len(out)):
        out[i] = 0
    for block in range(len(weights) // 8):
        j = 8 * block
        a, b, c, d = x[j], x[j + 1], x[j + 2], x[j + 3]
        e, f, g, h = x[j + 4], x[j + 5], x[j + 6], x[j + 7]
        for i in range(len(out)):
            out[i] += (
                a * weights[j, i]
                + b * weights[j + 1, i]
                + c * weights[j + 2, i]
                + d * weights[j + 3, i]
                + e * weights[j + 4, i]
                + f * weights[j + 5, i]
                + g * weights[j + 6, i]
                + h * weights[j + 7, i]
            )


@simd_kernel
def advance_gru(a: Floats, b: Floats, bias: Floats, state: Floats, hidden: int) -> None:
    """`gru.py`'s update of `state`, from the two products. It overwrites `a`.

    `a`, `b` and `bias` begin with 3·hidden values (keep, reset, new), and `state` with `hidden`.
    """
    for k in range(2 * hidden):
        a[k] = sigmoid(a[k] + bias[k] + b[k])
    for k in range(hidden):
        reset, third = a[np.uintp(hidden + k)], np.uintp(2 * hidden + k)
        new = tanh(a[third] + bias[third] + reset * b[third])
        state[k] = new + a[k] * (state[k] - new)


@simd_kernel
def tanh(x: Any) -> Any:
    """Good to float32, and unlike libm's it vectorises: Padé's p / q at x / 4, doubled twice."""
    a = _clip(x, _F(9)) * _F(0.25)
    square = a * a
    p = a * (_F(945) + square * (_F(105) + square))
    q = _F(945) + square * (_F(420) + square * _F(15))
    p, q = _F(2) * p * q, p * p + q * q
    return _F(2) * p * q / (p * p + q * q)


@simd_kernel
def sigmoid(x: Any) -> Any:
    return _F(0.5) + _F(0.5) * tanh(_F(0.5) * x)


@simd_kernel
def _clip(x: Any, limit: Any) -> Any:
    """NaN passes, for the output guard to see."""
    x = limit if x > limit else x
    return -limit if x < -limit else x
