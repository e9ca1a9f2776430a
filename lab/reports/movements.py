"""The plots of a cursor's or a hand's movements. Each kind of task in a recording gets its own."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Ints
from spikeloop.decoders.data import Binned, known_rows
from spikeloop.decoders.intention import showings, target_offset
from spikeloop.protocol.dimensions import names_for
from spikeloop.protocol.recording import Recording, Samples
from ..analysis.trials import Run
from ..formats.binning import Movement, bin_recording
from . import plots
from .page import Plot

_BRIEFEST_SHOWING_S = 0.1  # a target that changes sooner is moving


def on_track(t_ns: Ints, runs: Sequence[Run]) -> NDArray[np.bool_]:
    """For each time, whether it lies in a run of a pedalling task."""
    inside = np.zeros(len(t_ns), bool)
    for run in runs:
        if run.is_on_track:
            inside |= (run.start_ns <= t_ns) & (t_ns < run.stop_ns)
    return inside


def cursor_parts(
    recording: Recording, data: Binned, behavior: Sequence[Samples], runs: Sequence[Run]
) -> list[Binned]:
    """`data` once for each number of cursor dimensions, with only that movement, most used first.

    Pedalling is in none of them.
    """
    uses: dict[int, int] = {}
    for name, t_ns, values in behavior:
        if name == "cursor" and (count := int((~on_track(t_ns, runs)).sum())):
            uses[values.shape[1]] = uses.get(values.shape[1], 0) + count
    if len(uses) <= 1 and not any(run.is_on_track for run in runs):
        return [data]
    ranked = sorted(uses, key=uses.__getitem__, reverse=True)
    return [
        bin_recording(recording, data.bin_ns, movement=Movement(False, dims)) for dims in ranked
    ]


def trajectories(data: Binned, units: str, names: list[str]) -> list[Plot]:
    """The paths, and with fixed targets how they approached them."""
    what = "cursor" if "cursor" in data.signals else "position"
    position = data.signals.get(what)
    if position is None or position.shape[1] < 2 or not known_rows(position).any():
        return []
    names = names_for(position.shape[1], names if len(names) == position.shape[1] else [])
    starts, stops = _fixed_showings(data, position.shape[1])
    if not len(starts):
        paths = np.split(position, data.segment_starts()[1:])
        return [plots.trajectories(what, paths, np.full((len(paths), 2), np.nan), units, names)]
    target = data.signals["target"]
    offset = 0.0 if what == "cursor" else target_offset((target - position)[stops - 1])
    targets = target[starts] - offset
    paths = [position[start:stop] for start, stop in zip(starts, stops, strict=True)]
    gaps = (np.linalg.norm(path - goal, axis=1) for path, goal in zip(paths, targets, strict=True))
    distances = [gap for gap in gaps if np.isfinite(gap).all()]
    shown = [plots.trajectories(what, paths, targets, units, names)]
    return [*shown, plots.approach(distances, data.bin_s, units)] if distances else shown


def _fixed_showings(data: Binned, dims: int) -> tuple[Ints, Ints]:
    target = data.signals.get("target")
    if target is None or target.shape[1] != dims:
        return np.zeros(0, np.int64), np.zeros(0, np.int64)
    starts, stops = showings(data)
    fixed = (stops - starts) * data.bin_s >= _BRIEFEST_SHOWING_S
    return starts[fixed], stops[fixed]
