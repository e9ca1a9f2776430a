"""The papers' tasks by name. A task knows nothing of subjects, decoders or sockets."""

from spikeloop.core.errors import InputError, suggest
from .cursor import CenterOut, CursorTask, Grid, Radial8, RandomTarget
from .speed_tracking import SpeedTracking
from .track import Cycling

TASKS: dict[str, type[CursorTask]] = {
    task.name: task for task in (CenterOut, Radial8, Grid, RandomTarget)
}
CYCLING_TASKS: dict[str, type[Cycling]] = {task.name: task for task in (Cycling, SpeedTracking)}


def find_task(name: str) -> type[CursorTask]:
    if name in CYCLING_TASKS:
        raise InputError(f"{name!r} is not a cursor task; run it with `simulate` or `task`")
    if name not in TASKS:
        raise InputError(f"there is no task {name!r}; {suggest(name, [*TASKS, *CYCLING_TASKS])}")
    return TASKS[name]
