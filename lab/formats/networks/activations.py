"""The activations by name, with the settings that PyTorch and ONNX both default to."""

from spikeloop.core.native import Ints
from spikeloop.decoders.network import kinds
from spikeloop.decoders.network.graph import Graph

_PLAIN = {
    "relu": (kinds.CLIP, 0.0, float("inf")),
    "relu6": (kinds.CLIP, 0.0, 6.0),
    "leakyrelu": (kinds.LEAKY_RELU, 0.01, 0.0),
    "elu": (kinds.ELU, 1.0, 1.0),
    "selu": (kinds.ELU, 1.6732632423543772, 1.0507009873554805),
    **{
        name: (getattr(kinds, name.upper()), 0.0, 0.0)
        for name in ("tanh", "sigmoid", "gelu", "softplus", "erf", "sqrt", "log", "exp")
    },
    "gelutanh": (kinds.GELU_TANH, 0.0, 0.0),
}
ACTIVATIONS = (*_PLAIN, "silu", "swish", "mish", "hardswish", "log1p")


def activate(graph: Graph, name: str, x: Ints, **settings: float) -> Ints:
    """From a vector of positions in the graph to those of the results, one for each.

    `settings` are ONNX's: `alpha`, and `beta` or `gamma`.
    """
    graph.summary.append(name)
    alpha = settings.get("alpha")
    if name in _PLAIN:
        kind, first, second = _PLAIN[name]
        return graph.function(
            kind, x, first if alpha is None else alpha, settings.get("gamma", second)
        )
    if name == "log1p":
        return graph.function(kinds.LOG, graph.scale(x, 1, 1))
    if name == "hardsigmoid":
        line = graph.scale(x, 0.2 if alpha is None else alpha, settings.get("beta", 0.5))
        return graph.function(kinds.CLIP, line, 0, 1)
    if name == "hardswish":
        gate = graph.function(kinds.CLIP, graph.scale(x, 1 / 6, 0.5), 0, 1)
    elif name == "mish":
        gate = graph.function(kinds.TANH, graph.function(kinds.SOFTPLUS, x))
    else:
        gate = graph.function(kinds.SIGMOID, x if alpha is None else graph.scale(x, alpha, 0))
    return graph.combine(kinds.MULTIPLY, x, gate)
