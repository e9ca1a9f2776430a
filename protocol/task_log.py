"""What a recording's tasks did, as the few moments at which something changed.

It is small enough for a session's outline, and `trials.py` works out every trial from it alone.
"""

import math
from collections.abc import Sequence
from typing import Annotated, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, Field

from spikeloop.core.limits import MS
from .messages import FAULT, PAUSED, STALE
from .names import CHOICES, EVENT, INPUT, NOTE, TASK_EVENT, VALUE, as_signal
from .recording import Block, Samples

# Signals of the log's own: whether the output was held, for each cause, and what was in force.
HOLDS = {"paused": PAUSED, "stale": STALE | FAULT}
MODEL = "model"  # as text: its id, or nothing
ASSIST = "assist"

_LASTING = "target", "trial"  # signals that keep their value
_MIN_TARGET_NS = 50 * MS  # a target that changes sooner is moving, and has no one place

_Time = Annotated[int, Field(gt=-(1 << 62), lt=1 << 62)]
Entry: TypeAlias = tuple[_Time, Annotated[list[float], Field(min_length=1)]]


class TaskLog(BaseModel):
    entries: dict[str, list[Entry]] = {}  # of each signal, in the order in which they came
    first_ns: _Time | None = None  # of any behaviour
    end_ns: _Time = 0

    def add(self, block: Block) -> None:
        self.end_ns = max(self.end_ns, block.end_ns)
        for samples in block.behavior:
            self._add_samples(samples)
        self._add_choices(block.behavior)
        commands = block.commands
        starts_ns = commands["end_ns"] - commands["bin_ns"]
        for name, flags in HOLDS.items() if len(commands) else ():
            held = (commands["flags"] & flags != 0)[:, None].astype(np.float64)
            # A task goes on with the first command that is not held, at the end of its bin.
            self._add_changes(
                Samples(name, np.where(held[:, 0], starts_ns, commands["end_ns"]), held)
            )
        for change in block.changes:
            first = starts_ns[commands["seq"] == change.get("seq")]
            self._add_plan(int(first[0]) if len(first) else block.start_ns, change)

    def extend(self, later: "TaskLog", start_ns: int) -> None:
        """Add the log of a part that starts then."""
        for name, entries in later.entries.items():
            self.entries.setdefault(name, []).extend((start_ns + t, v) for t, v in entries)
        if self.first_ns is None and later.first_ns is not None:
            self.first_ns = start_ns + later.first_ns
        self.end_ns = start_ns + later.end_ns

    def forget_before(self, t_ns: int) -> None:
        """Drop the earlier moments, and of each lasting signal all but the one still in force."""
        for name, entries in list(self.entries.items()):
            old = sum(each_ns < t_ns for each_ns, _ in entries)
            del entries[: old if "/" in name or name.startswith(MODEL) else max(old - 1, 0)]
            if not entries:
                del self.entries[name]

    def moments(self, prefix: str) -> list[tuple[int, str, float]]:
        """The time, the rest of the name and the number of each such signal's entries, in order."""
        found = [
            (t_ns, name.removeprefix(prefix), values[0])
            for name, entries in self.entries.items()
            if name.startswith(prefix)
            for t_ns, values in entries
        ]
        return sorted(found, key=lambda moment: moment[0])

    def changes(self, name: str) -> tuple[list[int], list[list[float]]]:
        """A lasting signal's times, and its value before the first, as NaN, and after each."""
        entries = sorted(self.entries.get(name, ()), key=lambda entry: entry[0])
        return [t_ns for t_ns, _ in entries], [[math.nan], *(values for _, values in entries)]

    def _add_samples(self, samples: Samples) -> None:
        name, t_ns, values = samples
        if not len(t_ns) or name.startswith(INPUT):
            return
        if name.startswith((EVENT, VALUE, NOTE)):
            self.entries.setdefault(name, []).extend(
                zip(t_ns.tolist(), values.tolist(), strict=True)
            )
        elif name in _LASTING:
            self._add_changes(samples)
        if name.startswith(EVENT) or "/" not in name:
            first_ns = int(t_ns.min())
            self.first_ns = first_ns if self.first_ns is None else min(first_ns, self.first_ns)

    def _add_choices(self, behavior: Sequence[Samples]) -> None:
        """They become unknown as a run begins, so that it never inherits the last one's."""
        starts = [each for each in behavior if each.name.startswith(EVENT + TASK_EVENT)]
        if sent := starts + [each for each in behavior if each.name == CHOICES]:
            t_ns = np.concatenate([each.t_ns for each in sent])
            values = np.concatenate([each.values[:, :1] for each in sent]).astype(np.float64)
            values[: sum(len(each.t_ns) for each in starts)] = np.nan
            self._add_changes(Samples(CHOICES, t_ns, values).take(np.argsort(t_ns, kind="stable")))

    def _add_changes(self, samples: Samples) -> None:
        entries = self.entries.setdefault(samples.name, [])
        t_ns, values = _changes(samples, entries[-1] if entries else None)
        if samples.name == "target" and len(t_ns):
            if entries and t_ns[0] - entries[-1][0] < _MIN_TARGET_NS:
                last_ns, _ = entries.pop()
                t_ns = np.append(last_ns, t_ns)
                values = np.vstack([values[:1], values])
            values[:-1][np.diff(t_ns) < _MIN_TARGET_NS] = np.nan
            before = entries[-1] if entries else None
            t_ns, values = _changes(Samples("target", t_ns, values), before)
        entries.extend(zip(t_ns.tolist(), values.tolist(), strict=True))

    def _add_plan(self, t_ns: int, change: dict[str, Any]) -> None:
        try:
            model_id = str(change["model"]["id"]) if change["model"] else ""
            assist = float(change["output"]["assist"])
        except (KeyError, TypeError, ValueError):  # a damaged change, which a replay names
            return
        self._add_changes(Samples(ASSIST, np.array([t_ns]), np.array([[assist]])))
        name, number = as_signal(MODEL, model_id)
        last = {n: each[-1][0] for n, each in self.entries.items() if n.startswith(MODEL) and each}
        if name != max(last, key=last.__getitem__, default=None):
            self.entries.setdefault(name, []).append((t_ns, [number]))


def _changes(samples: Samples, before: Entry | None) -> tuple[NDArray[Any], NDArray[Any]]:
    """The samples that differ from the one before."""
    values = np.asarray(samples.values, np.float64)
    fits = before is not None and len(before[1]) == values.shape[1]
    earlier = np.vstack(
        [before[1] if before and fits else np.full(values.shape[1], np.inf), values]
    )
    is_same = (values == earlier[:-1]) | (np.isnan(values) & np.isnan(earlier[:-1]))
    is_new = ~is_same.all(axis=1)
    return samples.t_ns[is_new], values[is_new]
