"""The papers' tasks by name. A task knows nothing of subjects, decoders or sockets."""

from typing import TypeAlias

from spikeloop.core.errors import InputError, suggest
from .cursor import CenterOut, CursorTask, Grid, Radial8, RandomTarget
from .speed_tracking import SpeedTracking
from .track import Cycling

AnyTask: TypeAlias = CursorTask | Cycling

TASKS: dict[str, type[CursorTask]] = {
    task.name: task for task in (CenterOut, Radial8, Grid, RandomTarget)
}
CYCLING_TASKS: dict[str, type[Cycling]] = {task.name: task for task in (Cycling, SpeedTracking)}


def find_task(name: str) -> type[AnyTask]:
    known: dict[str, type[AnyTask]] = {**TASKS, **CYCLING_TASKS}
    if name not in known:
        raise InputError(f"there is no task {name!r}; {suggest(name, known)}")
    return known[name]


def find_cursor_task(name: str) -> type[CursorTask]:
    if issubclass(task := find_task(name), Cycling):
        raise InputError(f"{name!r} is not a cursor task; run it with `simulate` or `task`")
    return task
