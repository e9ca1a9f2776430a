"""A live `torch.nn.Module`, read through its ONNX export, so that any `forward` is followed."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import onnx

from spikeloop.core.errors import InputError, describe
from spikeloop.decoders.network.graph import Graph
from .hints import NOT_CAUSAL, NOT_COVERED, NetworkHints
from .onnx_file import graph_of

_SEQUENCES, _BINS = 2, 7


def read_module(module: Any, hints: NetworkHints, example: Any) -> Graph:
    """`example` is what `forward` takes: a tensor, or a tuple of the counts and the state."""
    torch = sys.modules.get("torch")  # whoever has a module has imported it
    if torch is None or not isinstance(module, torch.nn.Module):
        raise InputError(
            f"the network is a {type(module).__name__}; give a torch.nn.Module, or the path of an "
            "ONNX or safetensors file"
        )
    for name, layer in module.named_modules():
        if isinstance(layer, torch.nn.RNNBase) and (layer.bidirectional or layer.proj_size):
            cause = NOT_CAUSAL if layer.bidirectional else f"has projections, and {NOT_COVERED}"
            raise InputError(f"the layer {name!r} ({type(layer).__name__}) {cause}")
    with _evaluating(module), torch.no_grad(), warnings.catch_warnings(action="ignore"):
        inputs = _example_for(torch, module, hints) if example is None else example
        file = io.BytesIO()
        try:
            # The newer exporter takes seconds, and needs another package.
            torch.onnx.export(module, inputs, file, dynamo=False)
        except Exception as error:
            raise InputError(
                f"PyTorch cannot export the network ({describe(error)}); check `example`, and "
                "that `forward` uses only plain layers"
            ) from None
    model = onnx.load_from_string(file.getvalue())
    return graph_of(model, hints, type(module).__name__, any_length=example is None)


@contextmanager
def _evaluating(module: Any) -> Iterator[None]:
    modes = [(layer, layer.training) for layer in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for layer, training in modes:
            layer.training = training


def _example_for(torch: Any, module: Any, hints: NetworkHints) -> Any:
    """The first of the usual shapes that `forward` takes."""
    like, window = next(module.parameters(), torch.zeros(1)), hints.window or 1
    widths = [each.shape[1] for each in module.parameters() if each.ndim > 1]
    flat = [width // window for width in widths if width % window == 0]
    cause = "it has no weights"
    for channels in [hints.channels] if hints.channels else dict.fromkeys(widths + flat):
        shapes = [(_SEQUENCES, _BINS, channels), (_SEQUENCES, channels)]
        if window > 1:
            shapes = [(_SEQUENCES, window, channels), (_SEQUENCES, window * channels)]
            shapes += [(window, _SEQUENCES, channels), (_SEQUENCES, channels, window)]
            if any(getattr(layer, "batch_first", True) is False for layer in module.modules()):
                shapes.insert(0, shapes.pop(2))
        for shape in shapes:
            try:
                module(example := like.new_ones(shape))
            except Exception as error:  # the lab's own code
                cause = describe(error)
            else:
                return example
    raise InputError(
        f"the network takes none of the usual shapes of input ({cause}); pass `window` if it takes "
        "past bins, or `example` with what its `forward` takes"
    )
