"""A live `torch.nn.Module`, read through its ONNX export, so that any `forward` is followed."""

import copy
import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeAlias

import onnx
import torch
from onnx import helper, numpy_helper

from spikeloop.core.errors import InputError, describe
from spikeloop.core.native import Floats
from .hints import NOT_CAUSAL, NOT_COVERED, NetworkHints
from .layouts import LENGTHS, SOME_SEQUENCES
from .network import Network
from .onnx_file import NeedsMoreBins, Source, network_of

Shape: TypeAlias = tuple[int | None, ...]

_BINS = None  # in a shape: any number of them


def read_module(module: Any, hints: NetworkHints, example: Any) -> Network:
    """`example` is what `forward` takes: a tensor, or a tuple of the counts and the state."""
    for name, layer in module.named_modules():
        if isinstance(layer, torch.nn.RNNBase) and (layer.bidirectional or layer.proj_size):
            cause = NOT_CAUSAL if layer.bidirectional else f"has projections, which {NOT_COVERED}"
            raise InputError(f"the layer {name!r} ({type(layer).__name__}) {cause}")
    if any(each.element_size() < 4 for each in module.parameters()):
        module = copy.deepcopy(module).float()  # or it would round far worse than the step does
    if example is not None:
        return _read(module, hints, example if isinstance(example, tuple) else (example,), False)
    channels, shape = _shape_for(module, hints)
    hints = hints._replace(channels=channels)
    try:
        return _read_long_enough(module, hints, shape)
    except InputError:
        if shape[:2] == (SOME_SEQUENCES, _BINS):  # its own loop may have time first
            with suppress(InputError):
                return _read_long_enough(module, hints, (_BINS, SOME_SEQUENCES, channels))
        raise


def _read_long_enough(module: Any, hints: NetworkHints, shape: Shape) -> Network:
    refusal = InputError("the network does not take that shape")
    for inputs in _examples(module, shape, []):
        try:
            return _read(module, hints, (inputs,), True)
        except NeedsMoreBins as error:
            refusal = error
    raise refusal


def _read(module: Any, hints: NetworkHints, example: tuple[Any, ...], any_length: bool) -> Network:
    def run(inputs: list[Floats]) -> list[Floats]:
        with _on_trial(module):
            results = module(*_like(example, iter(inputs)))
        return [each.double().cpu().numpy() for each in _tensors_in(results)]

    exported = _exported(module, example)
    # Whole numbers, such as the index of a day, stay as they are in the example.
    given = (each for each in _tensors_in(example) if not each.is_floating_point())
    for value in exported.graph.input:
        if helper.tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type).kind != "f":
            constant = numpy_helper.from_array(next(given).cpu().numpy(), value.name)
            exported.graph.initializer.append(constant)
    return network_of(exported, hints, type(module).__name__, Source("PyTorch", run, any_length))


def _like(example: Any, arrays: Iterator[Floats]) -> Any:
    """The example, with the next array in the place of each tensor of floats."""
    if isinstance(example, tuple | list):
        return type(example)(_like(each, arrays) for each in example)
    is_input = torch.is_tensor(example) and example.is_floating_point()
    array = next(arrays, None) if is_input else None
    return example if array is None else example.new_tensor(array)


def _tensors_in(results: Any) -> list[Any]:
    if isinstance(results, tuple | list | dict):
        parts = results.values() if isinstance(results, dict) else results
        return [tensor for part in parts for tensor in _tensors_in(part)]
    return [results] if torch.is_tensor(results) else []


def _exported(module: Any, example: tuple[Any, ...]) -> Any:
    """The older exporter is far quicker, but the newer one knows more layers."""
    if not any(type(layer).__name__ == "RMSNorm" for layer in module.modules()):
        with suppress(Exception), _on_trial(module):
            torch.onnx.export(module, example, file := io.BytesIO(), dynamo=False)
            return onnx.load_from_string(file.getvalue())
    try:
        with _on_trial(module):
            program: Any = torch.onnx.export(module, example, dynamo=True, verbose=False)
    except Exception as error:
        raise InputError(
            f"PyTorch cannot export the network ({describe(error.__cause__ or error)}); check "
            "`example`, and that `forward` uses only plain layers"
        ) from None
    return program.model_proto


@contextmanager
def _on_trial(module: Any) -> Iterator[None]:
    """In evaluation mode, and quiet. Any state that `forward` leaves is then taken back."""
    tables = [each for layer in module.modules() for each in (vars(layer), layer._buffers)]
    before = [(table, dict(table)) for table in tables if isinstance(table, dict)]
    fast_path = torch.backends.mha.get_fastpath_enabled()
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    module.eval()
    torch.backends.mha.set_fastpath_enabled(False)  # its fused attention cannot be exported
    logger.setLevel(logging.ERROR)
    try:
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)
        torch.backends.mha.set_fastpath_enabled(fast_path)
        for table, entries in before:
            table.clear()
            table.update(entries)


def _shape_for(module: Any, hints: NetworkHints) -> tuple[int, Shape]:
    """Its channels, and the first of the usual shapes that `forward` takes.

    It may take others too, but then with its axes misread.
    """
    window = hints.window or 1
    widths = [each.shape[1] for each in module.parameters() if each.ndim > 1]
    widths += [width // window for width in widths if width % window == 0]
    widths += [len(each) for each in module.parameters() if each.ndim]
    time_first = any(not getattr(layer, "batch_first", True) for layer in module.modules())
    causes: list[str] = []
    for channels in [hints.channels] if hints.channels else dict.fromkeys(widths):
        for shape in _usual_shapes(channels, window, time_first):
            if next(_examples(module, shape, causes), None) is not None:
                return channels, shape
    raise InputError(
        f"the network takes none of the usual shapes of input ({[*causes, 'no weights'][0]}); pass "
        "`window` if it takes past bins, or `example` with what its `forward` takes"
    )


def _examples(module: Any, shape: Shape, causes: list[str]) -> Iterator[Any]:
    """Ever longer inputs that `forward` takes. Why it fails on others is added to `causes`."""
    like = next(module.parameters(), torch.zeros(1))
    # With as many bins as channels, the two axes could not be told apart.
    for length in [n + (n in shape) for n in LENGTHS] if _BINS in shape else [0]:
        try:
            for bins in (length + 1, length):  # at just one length, it may fit by chance
                with _on_trial(module):
                    module(example := like.new_ones([size or bins for size in shape]))
        except Exception as error:  # the lab's own code
            causes.append(describe(error))
        else:
            yield example


def _usual_shapes(channels: int, window: int, time_first: bool) -> list[Shape]:
    bins = _BINS if window == 1 else window
    in_order = [(SOME_SEQUENCES, bins, channels), (bins, SOME_SEQUENCES, channels)]
    likely, other = in_order[::-1] if time_first else in_order
    return [likely, (SOME_SEQUENCES, window * channels), (SOME_SEQUENCES, channels, bins), other]
