"""safetensors files of a PyTorch `state_dict`: weights with no word of how they are joined."""

import re
from pathlib import Path

import numpy as np
import safetensors

from spikeloop.core.errors import InputError, describe, suggest
from spikeloop.core.files import open_input
from spikeloop.core.native import Floats
from spikeloop.decoders.pipeline.model_file import MAX_MODEL_BYTES
from .hints import NetworkHints
from .network import Network
from .onnx_file import network_of
from .weight_chain import ACTIVATIONS, Chain
from .weight_layers import Layer, is_parameter, layers_in, scaling_by
from .weight_order import guess_order

_TYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2"}


@np.errstate(all="ignore")  # weights that overflow are refused once they are a model
def read_weights(path: Path, hints: NetworkHints) -> Network:
    if hints.layers and hints.activation:
        raise InputError("--layers names the activations too; drop --activation")
    tensors = _tensors(path)
    try:
        layers, loose = layers_in(tensors)
        if hints.layers:
            words = [word.strip() for word in hints.layers.split(",")]
        else:
            words = guess_order(layers, loose, hints)
        steps = [(word, _step(word, layers, loose)) for word in words]
        if unused := [name for name in layers if name not in words]:
            raise InputError(f"--layers leaves out {unused[0]!r}; name it, or save it without that")
        chain = Chain(steps, hints)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    plain = NetworkHints(chain.channels, hints.window)
    return network_of(chain.model, plain, str(path))._replace(layers=chain.summary)


def _tensors(path: Path) -> dict[str, Floats]:
    with open_input(path) as stream:
        data = stream.read(MAX_MODEL_BYTES)
    try:
        entries = safetensors.deserialize(data)  # type: ignore[no-untyped-call]
    except safetensors.SafetensorError as error:
        raise InputError(
            f"{path} is damaged, or over {MAX_MODEL_BYTES >> 20} MiB ({describe(error)}); "
            "save it again"
        ) from None
    tensors: dict[str, Floats] = {}
    for name, entry in sorted(entries, key=lambda entry: entry[0]):
        # A counter, or the like. Whole numbers among a layer's weights would be quantised ones.
        if entry["dtype"].startswith(("I", "U", "BOOL")) and not is_parameter(name):
            continue
        if not name.isprintable():  # it could not be shown, or named in --layers
            raise InputError(f"{path}: the name {name!r} is not plain text; rename that tensor")
        if entry["dtype"] not in _TYPES or not entry["data"]:
            raise InputError(f"{path}: {name!r} is empty or not of floats; save float32 weights")
        array = np.frombuffer(entry["data"], _TYPES[entry["dtype"]])
        if entry["dtype"] == "BF16":
            array = (array.astype(np.uint32) << 16).view(np.float32)
        if not np.isfinite(array).all():
            raise InputError(f"{path}: {name!r} holds NaN or infinity; train the network again")
        tensors[name] = array.astype(np.float64).reshape(entry["shape"])
    return tensors


def _step(word: str, layers: dict[str, Layer], loose: dict[str, Floats]) -> Layer | str:
    """A layer, an activation, or one of - / * + before the name of a tensor."""
    activation = re.sub("[_-]", "", word.lower())
    if word in layers:
        return layers[word]
    if word[:1] in tuple("-/*+") and word[1:] in loose:
        return scaling_by(word[0], loose[word[1:]], word[1:])
    if activation in ACTIVATIONS:
        return activation
    known = [*layers, *(f"-{name}" for name in loose), *ACTIVATIONS]
    raise InputError(f"there is no layer or activation {word!r}; {suggest(word, known)}")
