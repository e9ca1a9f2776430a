"""ONNX's activations, with the settings that it defaults to."""

from typing import Any

import numpy as np

from spikeloop.decoders.network import kinds
from .arithmetic import Arithmetic
from .tracing import Traced

_PLAIN = {
    "Relu": (kinds.CLIP, 0.0, np.inf),
    "LeakyRelu": (kinds.LEAKY_RELU, 0.01, 0.0),
    "Abs": (kinds.LEAKY_RELU, -1.0, 0.0),
    "Elu": (kinds.ELU, 1.0, 1.0),
    "Selu": (kinds.ELU, 1.6732632423543772, 1.0507009873554805),
    **{
        name: (getattr(kinds, name.upper()), 0.0, 0.0)
        for name in ("Tanh", "Sigmoid", "Gelu", "Softplus", "Erf", "Sqrt", "Log", "Exp")
    },
    "Reciprocal": (kinds.RECIPROCAL, 0.0, 0.0),
}
ACTIVATIONS = {*_PLAIN, "HardSigmoid", "HardSwish", "Mish", "Swish"}


def activate(maths: Arithmetic, operator: str, x: Traced, settings: dict[str, Any]) -> Traced:
    label = operator.lower()
    if settings.get("approximate") == b"tanh":
        return maths.function(kinds.GELU_TANH, x, label="gelutanh")
    if operator in _PLAIN:
        kind, alpha, gamma = _PLAIN[operator]
        both = settings.get("alpha", alpha), settings.get("gamma", gamma)
        return maths.function(kind, x, *both, label=label)
    if operator == "HardSigmoid":
        line = maths.scale(x, settings.get("alpha", 0.2), settings.get("beta", 0.5))
        return maths.function(kinds.CLIP, line, 0, 1, label=label)
    if operator == "HardSwish":
        gate = maths.function(kinds.CLIP, maths.scale(x, 1 / 6, 0.5), 0, 1, label=label)
    elif operator == "Mish":
        gate = maths.function(kinds.TANH, maths.function(kinds.SOFTPLUS, x), label=label)
    else:
        steeper = maths.scale(x, settings["alpha"], 0) if "alpha" in settings else x
        gate = maths.function(kinds.SIGMOID, steeper, label=label)
    return Traced(maths.multiply(x, gate).labels)
