"""A whole recording as binned counts, with its behaviour brought onto the same bins."""

from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..decoders.data import Binned
from ..protocol.errors import InputError
from ..protocol.limits import MAX_COUNT, MS
from ..protocol.native import Floats, Ints
from ..protocol.recording import Recording, Samples, check_bin_width
from ..protocol.spans import Span, spans

_INTERPOLATED = ("position", "velocity", "cursor")  # the others hold their last value
_LONGEST_BRIDGE_NS = 250 * MS


def bin_recording(recording: Recording, bin_ns: int) -> Binned:
    """Behaviour is taken at the middle of each bin."""
    check_bin_width(recording, bin_ns)
    counts, valid, parts = [], [], defaultdict(list)
    for span in spans(recording, bin_ns):
        counts.append(_count(span, recording.info.channels))
        valid.append(span.valid)
        for samples in span.behavior:
            parts[samples.name].append(samples)
    if not counts:
        raise InputError(f"{recording.name} is empty; give a recording with at least one bin")
    joined = {name: _join(recording.name, samples) for name, samples in parts.items()}
    breaks_ns = joined.pop("break").t_ns if "break" in joined else np.zeros(0, np.int64)
    starts_ns = np.arange(sum(map(len, valid))) * bin_ns
    segment = np.searchsorted(breaks_ns, starts_ns, side="right")
    straddles = np.searchsorted(breaks_ns, starts_ns + bin_ns) > segment
    signals = {}
    for name, samples in joined.items():
        signals[name] = _resample(samples, starts_ns + bin_ns // 2, breaks_ns)
        if name in _INTERPOLATED:
            signals[name][straddles] = np.nan
    return Binned(np.concatenate(counts), bin_ns, segment, np.concatenate(valid), signals)


def _count(span: Span, channels: int) -> NDArray[Any]:
    bins = len(span.stops)
    cells = np.repeat(np.arange(bins) * channels, np.diff(span.stops, prepend=0))
    counts = np.bincount(cells + span.crossings.channel, span.crossings.counts, bins * channels)
    kind = np.uint8 if counts.max() < 256 else np.uint16
    return np.minimum(counts, MAX_COUNT).astype(kind).reshape(bins, channels)


def _join(source: str, parts: list[Samples]) -> Samples:
    if len({part.values.shape[1] for part in parts}) > 1:
        raise InputError(
            f"the {parts[0].name} in {source} changes its number of dimensions; record a new "
            "session for each kind of task"
        )
    t_ns = np.concatenate([part.t_ns for part in parts])
    joined = Samples(parts[0].name, t_ns, np.concatenate([part.values for part in parts]))
    return joined.take(np.argsort(t_ns, kind="stable"))


def _resample(samples: Samples, at_ns: Ints, breaks_ns: Ints) -> Floats:
    t_ns, values = samples.t_ns, samples.values
    if not len(t_ns):
        return np.full((len(at_ns), values.shape[1]), np.nan)
    before = np.searchsorted(t_ns, at_ns, side="right") - 1
    result = np.where(before[:, None] >= 0, values[before], np.nan)
    if samples.name not in _INTERPOLATED:
        return result
    between = np.flatnonzero((before >= 0) & (t_ns[before] != at_ns))
    left = before[between]
    right = np.minimum(left + 1, len(t_ns) - 1)
    width_ns = t_ns[right] - t_ns[left]
    stretch = np.searchsorted(breaks_ns, t_ns, side="right")
    bridged = (width_ns > 0) & (width_ns <= _LONGEST_BRIDGE_NS) & (stretch[left] == stretch[right])
    share = (at_ns[between] - t_ns[left]) / np.where(bridged, width_ns, np.nan)
    result[between] += share[:, None] * (values[right] - values[left])
    return result
