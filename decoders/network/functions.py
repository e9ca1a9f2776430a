"""The layers with no weights: activations, norms and softmax. NaN passes through them all."""

import math

from spikeloop.core.compiled import inlined, kernel
from spikeloop.core.lanes import (
    Lanes,
    first_lanes,
    if_negative,
    int_shifted,
    larger,
    largest,
    magnitude,
    multiply_add,
    smaller,
    square_root,
    total,
    wide_load,
    wide_splat,
    with_sign_of,
)
from spikeloop.core.native import Floats, floats32_at
from . import kinds
from .vectors import BLOCK, store_within

_ROOT_HALF = math.sqrt(0.5)
_GELU_SLOPE = math.sqrt(2 / math.pi)
_LOG2_E = 1 / math.log(2)
_LN2_HIGH = 0.693359375  # it has few bits, so that its multiples are exact
_LN2_LOW = math.log(2) - _LN2_HIGH
_ROUNDER = 1.5 * 2**23 + 127  # added to a float32, it leaves a whole number, biased as an exponent
_MAX_EXPONENT = 80.0
_LOWEST = -3e38


@kernel
def apply_function(kind: int, settings: Floats, x: int, y: int, count: int) -> None:
    """Apply one of `kinds.FUNCTIONS`, with the two `settings` of `Graph.function`."""
    if kind in (kinds.LOG, kinds.SOFTPLUS):
        results = floats32_at(y, count)
        for k, value in enumerate(floats32_at(x, count)):
            if kind == kinds.LOG:
                results[k] = math.log(value)
            else:
                results[k] = value if value > 20 else math.log1p(math.exp(value))
        return
    first = wide_splat(settings[0])
    second = wide_splat(settings[1])
    for k in range(0, count, BLOCK):
        store_within(y, k, count, _function(kind, first, second, wide_load(x, k)))


@inlined
def _function(kind: int, first: Lanes, second: Lanes, x: Lanes) -> Lanes:
    if kind == kinds.CLIP:
        return clip(x, first, second)
    if kind == kinds.TANH:
        return tanh(x)
    if kind == kinds.LEAKY_RELU:
        return if_negative(x, first * x, x)
    if kind == kinds.SIGMOID:
        return sigmoid(x)
    if kind == kinds.ELU:
        return second * if_negative(x, first * (_exp(x) - 1), x)
    if kind == kinds.ERF:
        return _erf(x)
    if kind == kinds.GELU:
        return 0.5 * x * (1 + _erf(_ROOT_HALF * x))
    if kind == kinds.GELU_TANH:
        return x * sigmoid(2 * _GELU_SLOPE * (x + 0.044715 * x * x * x))
    if kind == kinds.SQRT:
        return square_root(x)
    if kind == kinds.RECIPROCAL:
        return 1 / x
    if kind == kinds.IS_POSITIVE:
        return if_negative(0 - x, 1, clip(x, 0, 0))
    return _exp(x)


@kernel
def apply_to_vector(kind: int, epsilon: float, x: int, y: int, count: int) -> None:
    """Apply one of `kinds.OF_VECTORS`. A norm adds `epsilon` to the mean square."""
    if kind == kinds.SOFTMAX:
        softmax(x, y, count)
        return
    sums = squares = wide_splat(0)
    for k in range(0, count, BLOCK):
        sums = sums + first_lanes(count - k, wide_load(x, k), 0)
    if kind == kinds.SUM:
        floats32_at(y, 1)[0] = total(sums)
        return
    mean = total(sums) / count if kind == kinds.LAYER_NORM else 0.0
    for k in range(0, count, BLOCK):
        centred = first_lanes(count - k, wide_load(x, k) - mean, 0)
        squares = multiply_add(centred, centred, squares)
    gain = 1 / math.sqrt(total(squares) / count + epsilon)
    for k in range(0, count, BLOCK):
        store_within(y, k, count, (wide_load(x, k) - mean) * gain)


@kernel
def softmax(x: int, y: int, count: int) -> None:
    """`x` and `y` may be the same."""
    highest = wide_splat(_LOWEST)
    for k in range(0, count, BLOCK):
        highest = larger(highest, first_lanes(count - k, wide_load(x, k), _LOWEST))
    peak = largest(highest)
    sums = wide_splat(0)
    for k in range(0, count, BLOCK):
        weights = first_lanes(count - k, _exp(wide_load(x, k) - peak), 0)
        sums = sums + weights
        store_within(y, k, count, weights)
    gain = 1 / total(sums)
    for k in range(0, count, BLOCK):
        store_within(y, k, count, wide_load(y, k) * gain)


@inlined
def clip(x: Lanes, low: Lanes, high: Lanes) -> Lanes:
    return smaller(high, larger(low, x))


@inlined
def tanh(x: Lanes) -> Lanes:
    """Good to float32: Padé's p / q at x / 4, doubled twice."""
    a = 0.25 * clip(x, -9, 9)
    square = a * a
    p = a * multiply_add(square, square + 105, 945)
    q = multiply_add(square, multiply_add(square, 15, 420), 945)
    p, q = 2 * p * q, multiply_add(p, p, q * q)
    return 2 * p * q / multiply_add(p, p, q * q)


@inlined
def sigmoid(x: Lanes) -> Lanes:
    return 1 / (1 + _exp(0 - x))


@inlined
def _exp(x: Lanes) -> Lanes:
    """2ⁿ times Taylor's series of the remainder. It is 0 or infinite beyond ±80."""
    limited = clip(x, -_MAX_EXPONENT, _MAX_EXPONENT)
    biased = multiply_add(limited, _LOG2_E, _ROUNDER)
    n = biased - _ROUNDER
    r = multiply_add(n, -_LN2_LOW, multiply_add(n, -_LN2_HIGH, limited))
    series = multiply_add(multiply_add(multiply_add(r, 1 / 720, 1 / 120), r, 1 / 24), r, 1 / 6)
    series = multiply_add(multiply_add(multiply_add(series, r, 0.5), r, 1), r, 1)
    result = if_negative(x + _MAX_EXPONENT, 0, series * int_shifted(biased, 23))
    return if_negative(_MAX_EXPONENT - x, math.inf, result)


@inlined
def _erf(x: Lanes) -> Lanes:
    """Abramowitz and Stegun 7.1.26, which is good to 1.5e-7."""
    t = 1 / multiply_add(magnitude(x), 0.3275911, 1)
    p = multiply_add(multiply_add(t, 1.061405429, -1.453152027), t, 1.421413741)
    p = multiply_add(multiply_add(p, t, -0.284496736), t, 0.254829592)
    return with_sign_of(1 - p * t * _exp(0 - x * x), x)
