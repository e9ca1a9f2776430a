"""safetensors files of a PyTorch `state_dict`: weights with no word of how they are joined."""

import re
from pathlib import Path

import numpy as np
import safetensors

from spikeloop.core.errors import InputError, describe, suggest
from spikeloop.core.files import open_input
from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.core.native import Floats, Ints
from spikeloop.decoders.network.graph import Graph
from spikeloop.decoders.pipeline.model_file import MAX_MODEL_BYTES
from .activations import ACTIVATIONS, activate
from .hints import NetworkHints
from .weight_layers import Layer, Linear, Recurrent, Scaling, layers_in, scaling_by
from .weight_order import guess_order

_TYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2"}
_COUNTER = "num_batches_tracked"


@np.errstate(all="ignore")  # weights that overflow are refused once they are a model
def read_weights(path: Path, hints: NetworkHints) -> Graph:
    if hints.layers and hints.activation:
        raise InputError("--layers names the activations too; drop --activation")
    tensors = _tensors(path)
    try:
        layers, loose = layers_in(tensors)
        if hints.layers:
            words = [word.strip() for word in hints.layers.split(",")]
        else:
            words = guess_order(layers, loose, hints)
        return _chain([_step(word, layers, loose) for word in words], hints, words, [*layers])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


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
        if name.endswith(_COUNTER):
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


def _chain(
    steps: list[Layer | str], hints: NetworkHints, words: list[str], named: list[str]
) -> Graph:
    """A window is flattened for the first linear layer, unless recurrent layers run along it."""
    if unused := [name for name in named if name not in words]:
        raise InputError(f"--layers leaves out {unused[0]!r}; name it, or save the file without it")
    window = hints.window or 1
    recurrent = [index for index, step in enumerate(steps) if isinstance(step, Recurrent)]
    weighted = [step for step in steps if isinstance(step, Linear | Recurrent)]
    if not weighted:
        raise InputError("it has no linear, GRU or LSTM layer; save the network's state_dict")
    inputs = weighted[0].inputs
    flat = inputs != hints.channels if hints.channels else not recurrent
    channels, left = divmod(inputs, window if flat else 1)
    if left or hints.channels not in (None, channels) or channels > 2 * MAX_CHANNELS:
        raise InputError(
            f"its first layer takes {inputs} values, which is not {hints.channels or 'whole'} "
            f"channels in a window of {window}; check --window and the channels"
        )
    graph = Graph(channels, window)
    x, rows = graph.inputs, 1 if flat else window
    for index, (word, step) in enumerate(zip(words, steps, strict=True)):
        if isinstance(step, Linear) and step.inputs == len(x):
            rows = 1
        at_input = not any(isinstance(earlier, Linear | Recurrent) for earlier in steps[:index])
        x = _applied(graph, step, x, rows, word, at_input)
        if recurrent[-1:] == [index]:
            x, rows = np.split(x, rows)[-1], 1
    graph.outputs = np.split(x, rows)[-1]
    return graph


def _applied(
    graph: Graph, step: Layer | str, x: Ints, rows: int, word: str, at_input: bool
) -> Ints:
    if isinstance(step, str):
        return activate(graph, step, x)
    width = len(x) // rows
    fitting = (1, width, len(x), graph.channels if at_input else 1)
    if step.inputs not in (fitting if isinstance(step, Scaling) else (width,)):
        raise InputError(
            f"{word!r} takes {step.inputs} values, but would get {width}; check --layers"
        )
    if isinstance(step, Scaling):
        graph.summary.append(word)
        return graph.scale(x, np.resize(step.gain, len(x)), np.resize(step.offset, len(x)))
    if isinstance(step, Linear):
        return graph.linear(x, *step)
    for cell in step.cells:
        x = graph.recurrent(x, cell, rows > 1)
    return x
