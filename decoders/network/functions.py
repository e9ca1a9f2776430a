"""The activations, and the other functions of one value."""

import math
from typing import Any

import numpy as np

from spikeloop.core.compiled import simd_kernel
from spikeloop.core.native import Floats
from ..rnn.kernels import sigmoid, tanh
from .kinds import CLIP, ELU, ERF, GELU, GELU_TANH, LEAKY_RELU, LOG, SIGMOID, SOFTPLUS, SQRT, TANH

_F = np.float32
_ROOT_HALF, _GELU_SLOPE = math.sqrt(0.5), math.sqrt(2 / math.pi)


@simd_kernel
def apply_function(kind: int, settings: Floats, x: Floats, out: Floats) -> None:
    """Each kind has a loop of its own, so that it vectorises. NaN passes through all.

    `x` and `out` are float32 vectors of one length. `settings` are the two of `Graph.function`.
    """
    first, second, count = _F(settings[0]), _F(settings[1]), len(x)
    if kind == LEAKY_RELU:
        for k in range(count):
            out[k] = first * x[k] if x[k] < 0 else x[k]
    elif kind == CLIP:
        for k in range(count):
            out[k] = first if x[k] < first else second if x[k] > second else x[k]
    elif kind == TANH:
        for k in range(count):
            out[k] = tanh(x[k])
    elif kind == SIGMOID:
        for k in range(count):
            out[k] = sigmoid(x[k])
    elif kind == ELU:
        for k in range(count):
            out[k] = second * (first * (math.exp(x[k]) - _F(1)) if x[k] < 0 else x[k])
    elif kind == ERF:
        for k in range(count):
            out[k] = _erf(np.float64(x[k]))
    elif kind == GELU:
        for k in range(count):
            out[k] = 0.5 * x[k] * (1 + _erf(_ROOT_HALF * x[k]))
    elif kind == GELU_TANH:
        for k in range(count):
            cubic = x[k] + _F(0.044715) * x[k] * x[k] * x[k]
            out[k] = x[k] * sigmoid(_F(2 * _GELU_SLOPE) * cubic)
    elif kind == SOFTPLUS:
        for k in range(count):
            out[k] = x[k] if x[k] > 20 else math.log1p(math.exp(x[k]))
    elif kind == SQRT:
        for k in range(count):
            out[k] = math.sqrt(x[k])
    elif kind == LOG:
        for k in range(count):
            out[k] = math.log(x[k])
    else:
        for k in range(count):
            out[k] = math.exp(x[k])


@simd_kernel
def _erf(x: Any) -> Any:
    """Abramowitz and Stegun 7.1.28, which is good to 3e-7 and, unlike libm's, vectorises."""
    a = abs(x)
    p = 0.0001520143 + a * (0.0002765672 + a * 0.0000430638)
    p = 1 + a * (0.0705230784 + a * (0.0422820123 + a * (0.0092705272 + a * p)))
    return math.copysign(1 - 1 / p**16, x)
