"""The ways in which an input tensor can hold bins and channels. ONNX does not name its axes."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS
from spikeloop.core.native import Ints
from .hints import NetworkHints
from .tracing import MAX_BINS, MAX_SEQUENCES, labels_of

# For axes of any length. With only one of each, a layer that mixes them would go unnoticed.
SOME_SEQUENCES = 2
LENGTHS = [8 << doublings for doublings in range(8)]  # tried in turn, for a layer that needs more
_MOST_NUMBERS = 1 << 24


class Layout(NamedTuple):
    shape: tuple[int, ...]
    time: int | None  # the axis, if there is one
    features: int  # the axis
    window: int  # in bins
    restarts: bool  # the window lies along `time`. Otherwise it lies flat among the features
    fixed: bool  # the file gives the length of `time`
    # It is stepped bin by bin in place of a window of this length, so it may not reach further.
    bounded: bool = False

    @property
    def length(self) -> int:
        return 1 if self.time is None else self.shape[self.time]

    @property
    def bins(self) -> int:
        """For how many the network gives an answer at once."""
        return 1 if self.restarts else self.length

    @property
    def sequences(self) -> int:
        return math.prod(self.shape) // self.length // self.shape[self.features]

    @property
    def channels(self) -> int:
        return self.shape[self.features] // (1 if self.restarts else self.window)

    def with_length(self, length: int) -> "Layout":
        shape = tuple(length if axis == self.time else n for axis, n in enumerate(self.shape))
        return self._replace(shape=shape)

    def stepped(self) -> "Layout":
        """The `bounded` layout that could stand for this window."""
        return self._replace(window=1, restarts=False, fixed=True, bounded=True)

    def labels(self) -> Ints:
        """A label for each number of the input, in `shape`."""
        labels = labels_of(*np.ogrid[: self.sequences, : self.bins, : self.window * self.channels])
        last = [self.features] if self.time is None else [self.time, self.features]
        order = [axis for axis in range(len(self.shape)) if axis not in last] + last
        return labels.reshape([self.shape[axis] for axis in order]).transpose(np.argsort(order))


def layouts_for(shape: Sequence[int | None], hints: NetworkHints) -> list[Layout]:
    """Those that suit the shape and the hints, the likeliest first. None is any length."""
    found = [
        layout
        for layout in _layouts(shape, hints)
        if hints.channels in (None, layout.channels)
        and 0 < layout.channels <= 2 * MAX_CHANNELS
        and 0 < math.prod(layout.shape) <= _MOST_NUMBERS
        and layout.length < MAX_BINS // 2
        and layout.sequences < MAX_SEQUENCES
    ]
    if not found:
        shown = " × ".join(str(size or "any") for size in shape)
        wanted = f"{hints.channels or 'any'} channels" + (
            f" in a window of {hints.window}" if hints.window else ""
        )
        raise InputError(
            f"the network's input of {shown} cannot be read as {wanted}; export it for batch × "
            "bins × channels, or say what it holds with --channels and --window"
        )
    return found


def _layouts(shape: Sequence[int | None], hints: NetworkHints) -> Iterator[Layout]:
    axes: list[tuple[int | None, int]] = {
        1: [(None, 0)],
        2: [(0, 1), (None, 1)],
        3: [(1, 2), (0, 2), *([(2, 1)] if hints.channels and all(shape[1:2]) else [])],
    }.get(len(shape), [])  # type: ignore[assignment]
    window = hints.window or 1

    def along(time: int | None, features: int, restarts: bool) -> Iterator[Layout]:
        given = 1 if time is None else shape[time]
        bins = given or (window if restarts else LENGTHS[0])
        sizes = [
            bins if axis == time else size or SOME_SEQUENCES for axis, size in enumerate(shape)
        ]
        sizes[features] = shape[features] or (hints.channels or 0) * (1 if restarts else window)
        if restarts and bins > 1 and hints.window in (None, bins):
            yield Layout(tuple(sizes), time, features, bins, True, bool(given))
        elif not restarts and sizes[features] % window == 0:
            yield Layout(tuple(sizes), time, features, window, False, bool(given))

    # A window that was asked for lies along time, unless that axis is more likely a batch.
    along_time = window > 1 and (len(shape) == 3 or shape[0] == window)
    for restarts in (along_time, not along_time):
        for time, features in axes:
            yield from along(time, features, restarts)
