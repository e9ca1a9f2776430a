"""Some intervals of a recording, as a recording of their own that starts at zero."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.limits import MS, SECOND
from spikeloop.core.native import Ints
from spikeloop.protocol.names import ABOUT_TARGET, EVENT, MOMENTS, TASK_EVENT
from spikeloop.protocol.recording import BLOCK_MARK, Block, Recording, Samples
from spikeloop.protocol.session.reader import power_grid
from .intervals import merged

_LASTING = "target", "trial", "click", *ABOUT_TARGET
_LATE_NS = SECOND  # for which later blocks can still bring crossings and behaviour


class Excerpt:
    """The intervals follow each other with a `break` between, at which a decoder starts afresh."""

    def __init__(self, recording: Recording, intervals_ns: Ints) -> None:
        """`intervals_ns` is intervals × (start, stop). Each moves to the nearest edges of bins."""
        self._recording = recording
        self.name = f"part of {recording.name}"
        # It is no daemon's session any more, and none of its time is known to be unobserved.
        dropped = "config", "run", "started", "unobserved_ns"
        origin = {key: value for key, value in recording.info.origin.items() if key not in dropped}
        self.info = recording.info.model_copy(update={"origin": origin, "part": None})
        self._exact = merged(intervals_ns)
        grid = power_grid(recording)
        step_ns = grid.width_ns or recording.info.resolution_ns or MS
        edges_ns = (self._exact - grid.offset_ns + step_ns // 2) // step_ns * step_ns
        self._starts, self._stops = (edges_ns + grid.offset_ns).clip(grid.offset_ns).T
        self._lengths = self._stops - self._starts
        self._before = np.cumsum(self._lengths) - self._lengths
        self.length_ns = int(self._lengths.sum())

    def blocks(self) -> Iterator[Block]:
        joins_ns = np.unique(self._before[self._before > 0])
        breaks = [Samples("break", joins_ns, np.ones((len(joins_ns), 1)))] if len(joins_ns) else []
        waiting: dict[str, Samples] = {}  # what is in force, from the time that is cut out
        changes: list[dict[str, Any]] = []
        for block in self._recording.blocks():
            if block.start_ns > self._stops[-1] + _LATE_NS:
                return
            own = self._cut(block)
            changes += block.changes
            is_wanted = any(self._inside(samples).any() for samples in block.behavior)
            if not (is_wanted or own.end_ns > own.start_ns or len(own.crossings.t_ns)):
                waiting |= {samples.name: samples for samples in own.behavior}
                changes = changes[-1:]
                continue
            behavior = [*breaks, *waiting.values(), *own.behavior]
            yield replace(own, behavior=behavior, changes=changes)
            breaks = []
            waiting = {}
            changes = []

    def _moved(self, t_ns: Any) -> Ints:
        """A time that is cut out goes to the start of the next interval."""
        index = np.maximum(np.searchsorted(self._starts, t_ns, "right") - 1, 0)
        within_ns = np.clip(t_ns - self._starts[index], 0, self._lengths[index])
        return np.asarray(self._before[index] + within_ns)

    def _holds(self, t_ns: Ints) -> NDArray[np.bool_]:
        return self._moved(t_ns + 1) > self._moved(t_ns)

    def _cut(self, block: Block) -> Block:
        start_ns, end_ns = self._moved(np.array([block.start_ns, block.end_ns])).tolist()
        crossings = block.crossings.take(self._holds(block.crossings.t_ns))
        crossings = crossings._replace(t_ns=self._moved(crossings.t_ns))
        ends_ns = self._moved(block.commands["end_ns"])
        is_kept = ends_ns > self._moved(block.commands["end_ns"] - block.commands["bin_ns"])
        commands = block.commands[is_kept]
        commands["end_ns"] = ends_ns[is_kept]
        commands["rows"] = 0
        commands["rows"][-1:] = len(crossings.t_ns)  # it cannot be replayed, so only the sum counts
        if power := block.power:
            starts_ns = self._moved(power.t_ns)
            is_kept = self._moved(power.t_ns + power.width_ns) > starts_ns
            power = power._replace(t_ns=starts_ns).take(is_kept)
        kept = (samples.take(self._kept(samples)) for samples in block.behavior)
        behavior = [each._replace(t_ns=self._moved(each.t_ns)) for each in kept if len(each.t_ns)]
        return Block(
            start_ns,
            end_ns,
            crossings,
            behavior,
            commands,
            power=power,
            thresholds=block.thresholds,
        )

    def _inside(self, samples: Samples) -> NDArray[np.bool_]:
        if not samples.name.startswith(MOMENTS):
            return self._holds(samples.t_ns)
        # An outcome lies at the very end of its trial, and so at the start of the next.
        return np.asarray(np.searchsorted(self._exact.ravel(), samples.t_ns) % 2 == 1)

    def _kept(self, samples: Samples) -> NDArray[np.bool_]:
        """Those inside, and of a lasting signal also the last before each interval."""
        inside = self._inside(samples)
        if samples.name in _LASTING or samples.name.startswith((BLOCK_MARK, EVENT + TASK_EVENT)):
            before = np.flatnonzero(~inside & (samples.t_ns < self._stops[-1]))
            inside[before[np.diff(self._moved(samples.t_ns[before]), append=-1) != 0]] = True
        return inside
