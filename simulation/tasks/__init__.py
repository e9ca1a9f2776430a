"""The tasks by name. A task knows nothing of subjects, decoders or sockets."""

from typing import Any, TypeAlias

from spikeloop.core.errors import InputError, suggest
from spikeloop.core.limits import MAX_GRID_SIDE, MIN_GRID_SIDE
from spikeloop.protocol.names import CLICK, DWELL, GRID_SIDE
from ..options import Rules
from .cursor import Arm, CenterOut, CursorTask, Grid, Radial8, RandomTarget
from .keyboard import Keyboard
from .track import Cycling, SpeedTracking, Steering

AnyTask: TypeAlias = CursorTask | Cycling | Arm

TASKS: dict[str, type[CursorTask]] = {
    task.name: task for task in (CenterOut, Radial8, Grid, RandomTarget, Keyboard)
}
CYCLING_TASKS: dict[str, type[Cycling]] = {task.name: task for task in (Cycling, SpeedTracking)}


def find_task(name: str) -> type[AnyTask]:
    known: dict[str, type[AnyTask]] = {
        **TASKS,
        **CYCLING_TASKS,
        Steering.name: Steering,
        Arm.name: Arm,
    }
    if (name := name.lower()) not in known:
        raise InputError(f"there is no task {name!r}; {suggest(name, known)}")
    return known[name]


def find_cursor_task(name: str) -> type[CursorTask]:
    if not issubclass(task := find_task(name), CursorTask):
        raise InputError(f"{name!r} is not a cursor task; run it with `simulate` or `task`")
    return task


def check_keys(kind: type[AnyTask], keys: int | None) -> None:
    if keys is None:
        return
    if kind is not Grid:
        raise InputError(f"--keys is for the grid task, not {kind.name}; drop it, or run grid")
    if not MIN_GRID_SIDE <= keys <= MAX_GRID_SIDE:
        raise InputError(
            f"--keys is {keys}; give the keys along one side, {MIN_GRID_SIDE} to {MAX_GRID_SIDE}"
        )


def unusual_keys(task: AnyTask) -> int | None:
    """The keys along a side of a grid, unless they are the default."""
    return task.side if isinstance(task, Grid) and task.side != GRID_SIDE else None


def new_task(name: str, seed: int, by_hand: bool, rules: Rules, has_click: bool) -> AnyTask:
    """`has_click` is of the model."""
    kind = find_task(name)
    chosen = rules.chosen()
    can_click = by_hand or has_click
    if rules.text is not None and kind is not Keyboard:
        raise InputError("--text is for the keyboard task; drop it")
    check_keys(kind, rules.keys)
    if not issubclass(kind, CursorTask):
        if chosen:
            raise InputError("--select and --dwell-ms are for the cursor tasks; drop them")
        return kind(seed, by_hand)
    clicks = kind is Keyboard and can_click and rules.dwell_ms is None
    if chosen.setdefault("select", CLICK if clicks else DWELL) == CLICK:
        if not can_click:
            raise InputError(
                "there is no click decoder to select with; fit the model with --click, or record "
                "a block for that with --select cued"
            )
        if rules.dwell_ms is not None:
            raise InputError("a click needs no dwell; drop --dwell-ms or --select click")
    return kind(seed, by_hand, **chosen)


def results_of(task: AnyTask) -> dict[str, Any]:
    """Its scores, with how it was done and what was typed."""
    results: dict[str, Any] = dict(task.scores())
    if isinstance(task, CursorTask) and task.select != DWELL:
        results["select"] = task.select
    if keys := unusual_keys(task):
        results["keys"] = keys
    return results | ({"typed": task.text()} if isinstance(task, Keyboard) else {})
