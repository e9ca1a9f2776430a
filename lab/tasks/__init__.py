"""The papers' tasks by name. A task knows nothing of subjects, decoders or sockets."""

from ...protocol.errors import InputError, suggest
from .cursor import CenterOut, CursorTask, Grid, Radial8, RandomTarget

TASKS: dict[str, type[CursorTask]] = {
    task.name: task for task in (CenterOut, Radial8, Grid, RandomTarget)
}


def find_task(name: str) -> type[CursorTask]:
    if name not in TASKS:
        raise InputError(f"there is no task {name!r}; {suggest(name, TASKS)}")
    return TASKS[name]
