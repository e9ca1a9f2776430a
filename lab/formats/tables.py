"""A recording's trials, events, blocks and commands, as tables. Times are in its seconds."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spikeloop.core.limits import SECOND
from spikeloop.protocol.messages import FAULT, HELD, IDLE, LATE, PAUSED, STALE
from spikeloop.protocol.names import EVENT, MOMENTS, NOTE, from_signal
from spikeloop.protocol.recording import Recording
from spikeloop.protocol.session.reader import outline_of
from spikeloop.protocol.trials import Run

TRIAL_COLUMNS = {
    "task": "The name of the task.",
    "run": "Which run of a task it belongs to, counted from 0.",
    "number": "The task's number for the trial.",
    "start_s": "When it began.",
    "stop_s": "When it ended.",
    "on_task_s": "Its length in seconds, less any pause.",
    "outcome": "The event that ended it.",
    "target": "Where its target lay.",
    "model": "The id of the live model.",
    "assist": "The most assist that it had.",
}
_TAKEN = {*TRIAL_COLUMNS, "start_time", "stop_time", "id", "tags", "timeseries"}  # or NWB's
_FLAGS = {
    "paused": PAUSED,
    "stale": STALE,
    "held": HELD,
    "late": LATE,
    "fault": FAULT,
    "idle": IDLE,
}


def trial_table(runs: Sequence[Run]) -> Any:
    """TRIAL_COLUMNS, and then the task's own values."""
    rows = [
        {
            "task": run.task,
            "run": index,
            "number": np.nan if trial.number is None else trial.number,
            "start_s": trial.start_ns / SECOND,
            "stop_s": trial.stop_ns / SECOND,
            "on_task_s": trial.on_task_ns / SECOND,
            "outcome": trial.outcome,
            "target": trial.target,
            "model": trial.model,
            "assist": trial.assist,
            **{f"{n}_value" if n in _TAKEN else n: value for n, value in trial.values.items()},
        }
        for index, run in enumerate(runs)
        for trial in run.trials
    ]
    table = pd.DataFrame(rows, columns=None if rows else list(TRIAL_COLUMNS))
    if rows and (table["number"] % 1 == 0).all():
        table["number"] = table["number"].astype(np.int64)
    return table


def event_of(signal: str, number: float) -> tuple[str, float | str]:
    """The name and the value that a table shows for one of `MOMENTS`."""
    if signal.startswith(NOTE):
        return "note", signal.removeprefix(NOTE)
    name = signal.partition("/")[2]
    return (name, np.nan) if signal.startswith(EVENT) else from_signal(name, number)


def event_table(recording: Recording) -> Any:
    rows = [
        (t_ns / SECOND, *event_of(name, number))
        for block in recording.blocks()
        for name, times_ns, values in block.behavior
        if name.startswith(MOMENTS)
        for t_ns, number in zip(times_ns.tolist(), values[:, 0].tolist(), strict=True)
    ]
    return _in_order(rows, ["time_s", "name", "value"])


def block_table(recording: Recording) -> Any:
    outline = outline_of(recording)
    rows = []
    running: dict[str, int] = {}
    for t_ns, name, starts in sorted(outline.marks):
        if starts:
            running.setdefault(name, t_ns)
        elif name in running:
            rows.append((running.pop(name) / SECOND, t_ns / SECOND, name))
    rows += [(t_ns / SECOND, outline.end_ns / SECOND, name) for name, t_ns in running.items()]
    return _in_order(rows, ["start_s", "stop_s", "name"])


def command_table(recording: Recording) -> Any:
    parts = []
    for block in recording.blocks():
        if len(commands := block.commands):
            columns = {
                name: commands[name] for name in ("end_ns", "seq", "flags", "p_click", "clicks")
            }
            used = np.arange(commands["dims"].max()) < commands["dims"][:, None]
            for field in ("pos", "vel"):
                columns[field] = np.where(used, commands[field][:, : used.shape[1]], np.nan)
            parts.append({name: column.copy() for name, column in columns.items()})
    dims = max((part["pos"].shape[1] for part in parts), default=0)

    def joined(name: str) -> Any:
        return np.concatenate([np.zeros(0, np.int64), *(part[name] for part in parts)])

    table = {"time_s": joined("end_ns") / SECOND, "seq": joined("seq")}
    given = recording.info.dim_names
    names = given if len(given) == dims else [*"xyz", *map(str, range(3, dims))][:dims]
    for field in ("pos", "vel"):
        for d, name in enumerate(names):
            table[f"{field}_{name}"] = np.concatenate([_column(part[field], d) for part in parts])
    table |= {name: joined(name) for name in ("p_click", "clicks")}
    flags = joined("flags")
    return pd.DataFrame(table | {name: flags & flag != 0 for name, flag in _FLAGS.items()})


def _column(points: Any, index: int) -> Any:
    return points[:, index] if index < points.shape[1] else np.full(len(points), np.nan)


def _in_order(rows: Iterable[Any], columns: list[str]) -> Any:
    return pd.DataFrame(rows, columns=columns).sort_values(
        columns[0], kind="stable", ignore_index=True
    )
