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
# Of `torch.nn.modules`. The export of these may fail before it reaches the layer's name.
_FOREIGN = "transformer", "conv", "pooling", "normalization", "sparse"


def read_module(module: Any, hints: NetworkHints, example: Any) -> Graph:
    """`example` is what `forward` takes: a tensor, or a tuple of the counts and the state."""
    torch = sys.modules.get("torch")  # whoever has a module has imported it
    if torch is None or not isinstance(module, torch.nn.Module):
        raise InputError(
            f"the network is a {type(module).__name__}; give a torch.nn.Module, or the path of an "
            "ONNX or safetensors file"
        )
    refusals = []
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        for inputs in _examples_for(torch, module, hints) if example is None else [example]:
            try:
                exported = _exported(torch, module, inputs)
                return graph_of(exported, hints, type(module).__name__, example is None)
            except InputError as refusal:
                refusals.append(refusal)
            if any(isinstance(layer, torch.nn.RNNBase) for layer in module.modules()):
                break  # it would take another shape too, but with its axes misread
    for name, layer in module.named_modules():
        if cause := _fault_of(torch, layer):
            raise InputError(f"the layer {name!r} ({type(layer).__name__}) {cause}")
    raise refusals[0]


def _exported(torch: Any, module: Any, inputs: Any) -> Any:
    file = io.BytesIO()
    try:
        with _on_trial(module):  # the newer exporter takes seconds, and needs another package
            torch.onnx.export(module, inputs, file, dynamo=False)
    except Exception as error:
        raise InputError(
            f"PyTorch cannot export the network ({describe(error)}); check `example`, and that "
            "`forward` uses only plain layers"
        ) from None
    return onnx.load_from_string(file.getvalue())


def _fault_of(torch: Any, layer: Any) -> str | None:
    """Why a network with this layer may have been refused."""
    if isinstance(layer, torch.nn.RNNBase) and (layer.bidirectional or layer.proj_size):
        return NOT_CAUSAL if layer.bidirectional else f"has projections, and {NOT_COVERED}"
    if isinstance(layer, torch.nn.GRUCell | torch.nn.LSTMCell):
        return (
            "is stepped by a loop in `forward`; save the state_dict as safetensors and import that"
        )
    return (
        NOT_COVERED
        if type(layer).__module__.removeprefix("torch.nn.modules.") in _FOREIGN
        else None
    )


@contextmanager
def _on_trial(module: Any) -> Iterator[None]:
    """In evaluation mode. Any state that `forward` leaves on the module is then taken back."""
    tables = [each for layer in module.modules() for each in (vars(layer), layer._buffers)]
    before = [(table, dict(table)) for table in tables if isinstance(table, dict)]
    module.eval()
    try:
        yield
    finally:
        for table, entries in before:
            table.clear()
            table.update(entries)


def _examples_for(torch: Any, module: Any, hints: NetworkHints) -> Iterator[Any]:
    """Each of the usual shapes that `forward` takes."""
    like, window = next(module.parameters(), torch.zeros(1)), hints.window or 1
    widths = [each.shape[1] for each in module.parameters() if each.ndim > 1]
    flat = [width // window for width in widths if width % window == 0]
    time_first = any(not getattr(layer, "batch_first", True) for layer in module.modules())
    cause, found = "it has no weights", False
    for channels in [hints.channels] if hints.channels else dict.fromkeys(widths + flat):
        for shape in _usual_shapes(channels, window, time_first):
            try:
                with _on_trial(module):
                    module(example := like.new_ones(shape))
            except Exception as error:  # the lab's own code
                cause = describe(error)
            else:
                found = True
                yield example
        if found:
            return
    raise InputError(
        f"the network takes none of the usual shapes of input ({cause}); pass `window` if it takes "
        "past bins, or `example` with what its `forward` takes"
    )


def _usual_shapes(channels: int, window: int, time_first: bool) -> list[tuple[int, ...]]:
    if window == 1:
        return [(_SEQUENCES, _BINS, channels), (_SEQUENCES, channels)]
    in_order = [(_SEQUENCES, window, channels), (window, _SEQUENCES, channels)]
    in_order = in_order[::-1] if time_first else in_order
    return [*in_order, (_SEQUENCES, window * channels), (_SEQUENCES, channels, window)]
