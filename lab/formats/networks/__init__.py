"""Reading a network that was trained elsewhere: from a file, PyTorch or scikit-learn."""

import sys
from pathlib import Path
from typing import Any

from spikeloop.core.errors import InputError, require_extra
from spikeloop.core.files import open_input
from .hints import NetworkHints
from .network import Network, linear_network

__all__ = ["Network", "NetworkHints", "linear_network", "read_network"]

_PICKLE_SUFFIXES = ".pt", ".pth", ".pkl", ".pickle", ".ckpt", ".joblib"
_ZIP, _PICKLE = b"PK\x03\x04", b"\x80"


def read_network(source: Path | Any, hints: NetworkHints, example: Any = None) -> Network:
    """`source` is a file, known by its content, an estimator, or a module that takes `example`."""
    require_extra("networks", "importing a network", "onnx", "safetensors")
    from .onnx_file import read_onnx
    from .weights_file import read_weights

    if not isinstance(source, Path):
        return _read_live(source, hints, example)
    with open_input(source) as stream:
        head = stream.read(9)
    if head[4:] == b"\0\0\0\0{":  # the length of a JSON header, and its start
        return read_weights(source, hints)
    if head.startswith((_ZIP, _PICKLE)) or source.suffix.lower() in _PICKLE_SUFFIXES:
        raise InputError(
            f"{source} is a pickle or an archive, and a pickle is never loaded, since it can run "
            "code; export the network to ONNX, or give the live module or estimator to "
            "api.import_model"
        )
    return read_onnx(source, hints)


def _read_live(source: Any, hints: NetworkHints, example: Any) -> Network:
    torch, sklearn = map(sys.modules.get, ("torch", "sklearn.base"))  # its owner has imported it
    if torch and isinstance(source, torch.nn.Module):
        require_extra("networks", "importing a module", "onnxscript")
        from .torch_module import read_module

        return read_module(source, hints, example)
    if sklearn and isinstance(source, sklearn.BaseEstimator):
        require_extra("networks", "importing an estimator", "skl2onnx")
        from .estimator import read_estimator

        return read_estimator(source, hints)
    raise InputError(
        f"the network is a {type(source).__name__}; give a torch.nn.Module, a scikit-learn "
        "estimator, or the path of an ONNX or safetensors file"
    )
