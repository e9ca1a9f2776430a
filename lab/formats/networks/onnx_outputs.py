"""Finding the values for the latest bin in a traced network's output."""

import numpy as np

from spikeloop.core.native import Ints
from .hints import LOOKS_AHEAD, Unsupported
from .layouts import Layout
from .reference import OutputPlaces
from .tracing import UNSET, Traced

NOT_BY_BIN = "is not a velocity for each bin, or for the last; make that the first thing it returns"


def output_places(
    index: int, output: object, layout: Layout, window_given: bool
) -> tuple[OutputPlaces, Ints, int]:
    """Also the values' positions in the graph, and for how many bins the output has them."""
    if not isinstance(output, Traced) or not output.labels.size or UNSET in output.labels:
        raise Unsupported(NOT_BY_BIN)
    bins = output.bins.ravel()
    count = len(np.unique(bins))
    inner = int(np.argmax(bins != bins[0])) or len(bins)
    if bins.max() >= layout.bins:
        raise Unsupported(LOOKS_AHEAD)
    if len(bins) % (count * inner) or len(np.unique(output.sequences)) != layout.sequences:
        raise Unsupported(NOT_BY_BIN)
    x = Traced(output.labels.reshape(-1, count, inner))
    in_order = (x.bins == np.arange(layout.bins - count, layout.bins)[:, None]).all()
    if not in_order or np.ptp(x.positions, axis=1).any():
        raise Unsupported(NOT_BY_BIN)
    chosen = np.flatnonzero(x.sequences[:, -1] == 0)
    if layout.restarts:
        chosen = _for_last_bin(chosen, output.labels.shape, layout.window, window_given)
    places = OutputPlaces(index, len(x.labels), inner, chosen)
    return places, x.positions[:, -1].ravel()[chosen], count


def _for_last_bin(places: Ints, shape: tuple[int, ...], window: int, window_given: bool) -> Ints:
    """Only the shape says whether a window gives one vector, or one for each of its bins."""
    vectors = places.reshape(-1, shape[-1] if shape else 1)
    if len(vectors) == 1:
        return places
    if window_given and len(vectors) == window:
        return np.asarray(vectors[-1])
    if (window_given and shape[-1] == window) or (shape[-1] == 1 and len(vectors) != window):
        return vectors[:, -1]
    raise Unsupported(NOT_BY_BIN)
