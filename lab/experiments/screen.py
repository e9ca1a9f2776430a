"""One frame of an experiment. Offline and live runs differ only in how they carry frames."""

from typing import Any, NamedTuple

from spikeloop.core.errors import InputError
from spikeloop.protocol.names import TASK_EVENT
from spikeloop.simulation.subjects.reacher import Intent, Subject
from spikeloop.simulation.tasks.cursor import SCREEN_HIGH, SCREEN_LOW, CursorTask

UNITS = "cm"
TASK_OUTPUT: dict[str, Any] = {"low": SCREEN_LOW, "high": SCREEN_HIGH, "assist_speed": 20.0}


class Frame(NamedTuple):
    signals: dict[str, tuple[float, ...]]  # the behaviour to record
    events: list[str]
    intent: Intent | None  # of a simulated subject


def show_frame(
    task: CursorTask,
    subject: Subject | None,
    t_ns: int,
    frame_ns: int,
    decoded: complex,
    idle_ns: int = 0,
) -> Frame:
    """Move the cursor, by hand or to where it was `decoded`, and let task and subject respond.

    `idle_ns` of the time so far, when the daemon was paused, does not count for the task.
    """
    cursor, signals = decoded, {}
    if subject and task.by_hand:
        cursor, velocity = subject.hand(t_ns)
        signals = {"position": _pair(cursor), "velocity": _pair(velocity)}
    events = [] if task.started else [TASK_EVENT + task.name]
    events += task.update(t_ns - idle_ns, cursor)
    signals["cursor"], signals["target"] = _pair(cursor), _pair(task.target)
    signals["trial"] = (len(task.trials),)
    intent = subject.watch(cursor, task.target, t_ns + frame_ns) if subject else None
    return Frame(signals, events, intent)


def _pair(point: complex) -> tuple[float, ...]:
    return point.real, point.imag


def check_fits_tasks(dims: int, units: str) -> None:
    if dims != 2 or units not in (UNITS, ""):
        raise InputError(
            f"the model moves in {dims} dimensions of {units or 'unknown units'}, but the tasks "
            f"are in 2 of {UNITS}; fit one on a session from `simulate` or `task`"
        )
