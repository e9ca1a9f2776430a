"""Reading a network that was trained elsewhere: ONNX, safetensors, or a live PyTorch module."""

from pathlib import Path
from typing import Any

from spikeloop.core.errors import InputError, require_extra
from spikeloop.core.files import open_input
from spikeloop.decoders.network.graph import Graph
from .hints import NetworkHints

__all__ = ["NetworkHints", "read_network"]

_PICKLE_SUFFIXES = ".pt", ".pth", ".pkl", ".pickle", ".ckpt", ".joblib"
_ZIP, _PICKLE = b"PK\x03\x04", b"\x80"


def read_network(source: Path | Any, hints: NetworkHints, example: Any = None) -> Graph:
    """`source` is a file, known by its content, or a `torch.nn.Module` that takes `example`."""
    require_extra("networks", "importing a network", "onnx", "safetensors")
    from .onnx_file import read_onnx
    from .torch_module import read_module
    from .weights_file import read_weights

    if not isinstance(source, Path):
        return read_module(source, hints, example)
    with open_input(source) as stream:
        head = stream.read(9)
    if head[4:] == b"\0\0\0\0{":  # the length of a JSON header, and its start
        return read_weights(source, hints)
    if head.startswith((_ZIP, _PICKLE)) or source.suffix.lower() in _PICKLE_SUFFIXES:
        raise InputError(
            f"{source} is a pickle or an archive, and a pickle is never loaded, since it can run "
            "code; save the network with torch.onnx.export, or give the live module to "
            "api.import_model"
        )
    return read_onnx(source, hints)
