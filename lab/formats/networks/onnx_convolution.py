"""ONNX's convolutions and average pools. Along time, their earlier taps come from a ring."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from spikeloop.core.native import Floats, Ints
from spikeloop.decoders.network import kinds
from spikeloop.decoders.network.graph import Graph
from .hints import TooShort
from .tracing import Operand, Traced, padded


def convolution(
    graph: Graph, x: Traced, weights: Floats, bias: Any, settings: dict[str, Any]
) -> tuple[Traced, bool]:
    """The result, and whether the kernel lies along time. `x` is batch × channels × …."""
    outputs, per_group, *kernel = weights.shape
    channels = x.labels.shape[1]
    if channels != per_group * settings.get("group", 1):
        raise ValueError(f"it does not take {channels} channels")
    patches = _patches(graph, x, kernel, settings)
    is_along_time = bool(np.ptp(Traced(patches).bins, axis=-2).any())
    vectors = patches.reshape(*patches.shape[:-2], -1)
    operand = Operand(graph, vectors, vectors.shape[-1])
    by_tap = weights.reshape(outputs, per_group, -1).transpose(2, 0, 1)
    bias = np.zeros(outputs) if bias is None else bias
    if per_group == 1 and channels > 1:
        taps = operand.positions.reshape(-1, len(by_tap), channels).swapaxes(0, 1)
        result = _depthwise(graph, taps.repeat(outputs // channels, axis=2), by_tap[..., 0], bias)
    else:
        groups = channels // per_group
        in_group = np.kron(np.eye(groups), np.ones((outputs // groups, per_group)))
        dense = np.hstack([in_group * np.tile(tap, groups) for tap in by_tap])
        result = graph.linear(operand.positions, dense, bias)
    graph.layers[-1].label = f"conv {channels}→{outputs} over {'×'.join(map(str, kernel))}"
    return Traced(np.moveaxis(operand.giving(result).labels, -1, 1)), is_along_time


def average_pool(graph: Graph, x: Traced, settings: dict[str, Any]) -> tuple[Traced, bool]:
    channels = x.labels.shape[1]
    weights = np.ones((channels, 1, *settings["kernel_shape"]))
    return convolution(graph, x, weights / weights[0].size, None, settings | {"group": channels})


def _patches(graph: Graph, x: Traced, kernel: list[int], settings: dict[str, Any]) -> Ints:
    """Batch × each place of the kernel × its taps × channels."""
    ones = [1] * len(kernel)
    dilations = np.array(settings.get("dilations", ones))
    strides = np.array(settings.get("strides", ones))
    spans = (np.array(kernel) - 1) * dilations + 1
    lengths = np.array(x.labels.shape[2:])
    pads = np.reshape(settings.get("pads", [0, 0] * len(kernel)), (2, -1)).T
    if (auto := settings.get("auto_pad", b"")).startswith(b"SAME"):
        both = np.maximum((lengths - 1) // strides * strides + spans - lengths, 0)
        before = both // 2 if auto == b"SAME_UPPER" else both - both // 2
        pads = np.column_stack([before, both - before])
    # With a single bin, its padding could not be told from padding of any other axis.
    if (lengths + pads.sum(axis=1) < spans).any() or pads[lengths == 1].any():
        raise TooShort("reaches further than its input is long; export it with more bins")
    x = padded(graph, x, np.vstack([np.zeros((2, 2), np.int64), pads]))
    windows = sliding_window_view(x.labels, tuple(spans), tuple(range(2, x.labels.ndim)))
    windows = windows[:, :, *(slice(None, None, step) for step in (*strides, *dilations))]
    flat = windows.reshape(*windows.shape[: x.labels.ndim], -1)
    return np.moveaxis(flat, 1, -1)


def _depthwise(graph: Graph, x: Ints, weights: Floats, bias: Floats) -> Ints:
    """`x` is taps × vectors × outputs, and `weights` taps × outputs."""
    offsets = np.zeros(x.shape)
    offsets[0] = bias
    gains = np.broadcast_to(weights[:, None], x.shape)
    terms = graph.scale(x.ravel(), gains.ravel(), offsets.ravel()).reshape(len(x), -1)
    while half := len(terms) // 2:
        summed = graph.combine(kinds.ADD, terms[:half].ravel(), terms[half : 2 * half].ravel())
        terms = np.vstack([terms[2 * half :], summed.reshape(half, -1)])
    return terms.ravel()
