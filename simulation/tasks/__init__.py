"""The tasks by name, and the screens that play one frame of any task with its subject."""

import cmath
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeAlias, TypeVar

from spikeloop.core.errors import InputError, suggest
from spikeloop.core.limits import MAX_GRID_SIDE, MIN_GRID_SIDE, MS
from spikeloop.protocol.names import (
    CHOICES,
    CLICK,
    CUED,
    DWELL,
    GRID_SIDE,
    TARGET_RADIUS,
    TASK_EVENT,
)
from .. import recordings
from ..options import TaskRules
from ..subjects.cyclist import Bend, Cyclist, Rider, Scene
from ..subjects.intent import Intent
from ..subjects.reacher import ArmSubject, Cue, Subject
from . import track
from .cursor import (
    BOUNDS_CM,
    DIM_NAMES,
    SCREEN_HIGH,
    SCREEN_LOW,
    WINDOW_CM,
    Arm,
    CenterOut,
    CursorTask,
    Grid,
    Radial8,
    RandomTarget,
)
from .keyboard import Keyboard
from .track import Cycling, SpeedTracking, Steering

AnyTask: TypeAlias = CursorTask | Cycling | Arm

TASKS: dict[str, type[CursorTask]] = {
    task.name: task for task in (CenterOut, Radial8, Grid, RandomTarget, Keyboard)
}
CYCLING_TASKS: dict[str, type[Cycling]] = {task.name: task for task in (Cycling, SpeedTracking)}

UNITS = "cm"
TASK_OUTPUT: dict[str, Any] = {"low": SCREEN_LOW, "high": SCREEN_HIGH, "assist_speed": 20.0}

TaskT = TypeVar("TaskT", bound=AnyTask)
SubjectT = TypeVar("SubjectT")


def find_task(name: str) -> type[AnyTask]:
    known: dict[str, type[AnyTask]] = {**TASKS, **CYCLING_TASKS}
    known |= {Steering.name: Steering, Arm.name: Arm}
    name = name.lower()
    if name not in known:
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


def new_task(name: str, seed: int, by_hand: bool, rules: TaskRules, has_click: bool) -> AnyTask:
    """Make a task under the user's `rules`. `has_click` says whether the model decodes clicks."""
    kind = find_task(name)
    options = rules.chosen()
    can_click = by_hand or has_click
    if rules.text is not None and kind is not Keyboard:
        raise InputError("--text is for the keyboard task; drop it")
    check_keys(kind, rules.keys)
    if not issubclass(kind, CursorTask):
        if options:
            raise InputError("--select and --dwell-ms are for the cursor tasks; drop them")
        return kind(seed, by_hand)
    clicks = kind is Keyboard and can_click and rules.dwell_ms is None
    if options.setdefault("select", CLICK if clicks else DWELL) == CLICK:
        if not can_click:
            raise InputError(
                "there is no click decoder to select with; fit the model with --click, or record "
                "a block for that with --select cued"
            )
        if rules.dwell_ms is not None:
            raise InputError("a click needs no dwell; drop --dwell-ms or --select click")
    return kind(seed, by_hand, **options)


def results_of(task: AnyTask) -> dict[str, Any]:
    """The task's scores, with how it was done and what was typed."""
    results: dict[str, Any] = dict(task.scores())
    if isinstance(task, CursorTask) and task.select != DWELL:
        results["select"] = task.select
    if keys := unusual_keys(task):
        results["keys"] = keys
    return results | ({"typed": task.text()} if isinstance(task, Keyboard) else {})


class Frame(NamedTuple):
    signals: dict[str, tuple[float, ...]]  # the behaviour to record
    events: list[str]
    intent: Intent | None  # of a simulated subject


class Output(NamedTuple):
    """What the decoder gave: a value for each dimension, in the screen's units and those per s."""

    position: Sequence[float]
    velocity: Sequence[float] | None  # None if it is not known
    clicked: bool = False


class Screen(ABC, Generic[TaskT, SubjectT]):
    """A task, and the simulated `subject` who watches it, if there is one."""

    movement: ClassVar[str]  # as the simulator source names it
    dims: ClassVar[int]
    dim_names: ClassVar[tuple[str, ...]] = ()
    units: ClassVar[str]
    settings: ClassVar[dict[str, Any]]  # of the output stage, while the task runs
    hand_bin_ns: ClassVar[int]  # when no model sets the pace
    shortest_frame_ns: ClassVar[int] = 0
    has_assist: ClassVar[bool]
    _misfit: ClassVar[str]

    def __init__(self, task: TaskT) -> None:
        self.task: TaskT = task
        self.subject: SubjectT | None = None

    @classmethod
    def check_model(cls, dims: int, units: str) -> None:
        if dims != cls.dims or units not in (cls.units, ""):
            moves = f"the model moves in {dims} dimensions of {units or 'unknown units'}"
            raise InputError(f"{moves}, but {cls._misfit}")

    def check_assist(self, assist: float | None) -> None:
        if assist and not self.has_assist:
            raise InputError(
                f"the {self.movement} tasks have no assist; drop --assist, and calibrate by hand"
            )

    def frame_ns(self, bin_ns: int) -> int:
        """The length of a frame, in whole bins: a screen needs no frame for each millisecond."""
        return max(self.shortest_frame_ns // bin_ns, 1) * bin_ns

    def show(self, t_ns: int, until_ns: int, decoded: Output, idle_ns: int = 0) -> Frame:
        """Move by hand or as `decoded`, and let task and subject respond.

        `idle_ns` of the time so far, when the daemon was paused, does not count for the task.
        """
        started = self.task.started
        frame = self._show(t_ns, until_ns, decoded, t_ns - idle_ns)
        frame.signals["trial"] = (len(self.task.trials),)
        if not started:
            frame.events.insert(0, TASK_EVENT + self.task.name)
        return frame

    @abstractmethod
    def new_subject(self, seed: int, start_ns: int, cortex: str) -> SubjectT: ...

    @abstractmethod
    def _show(self, t_ns: int, until_ns: int, decoded: Output, task_ns: int) -> Frame: ...


class Plane(Screen[CursorTask, Subject]):
    movement = "reaching"
    dims = 2
    units = UNITS
    settings = TASK_OUTPUT
    hand_bin_ns = 15 * MS
    has_assist = True
    _misfit = f"the tasks are in 2 of {units}; fit one on a session from `simulate` or `task`"
    _was_pressing = False

    def new_subject(self, seed: int, start_ns: int, cortex: str) -> Subject:
        return Subject(seed, start_ns, cortex, self.task.by_hand)

    def _show(self, t_ns: int, until_ns: int, decoded: Output, task_ns: int) -> Frame:
        task = self.task
        subject = self.subject
        cursor = complex(*decoded.position[:2])
        signals = {}
        clicked = decoded.clicked
        if subject and task.by_hand:
            cursor, velocity = subject.hand(t_ns)
            signals = {"position": _pair(cursor), "velocity": _pair(velocity)}
            if task.select == CLICK:
                pressing = subject.is_pressing(t_ns)
                clicked = pressing and not self._was_pressing
                self._was_pressing = pressing
                signals["click"] = (float(pressing),)
        events = task.update(task_ns, cursor, clicked)
        if task.select == CUED:
            signals["click"] = (float(task.asks_for_click),)
        signals["cursor"] = _pair(cursor)
        signals["target"] = _pair(task.target)
        radius_cm = task.window_cm / 2
        signals[TARGET_RADIUS] = (radius_cm,)
        if isinstance(task, Grid):
            signals[CHOICES] = (task.side**2,)
        target = None if cmath.isnan(task.target) else task.target
        asked = None if task.select == DWELL else Cue(len(task.trials), radius_cm)
        intent = subject.watch(cursor, target, until_ns, asked) if subject else None
        return Frame(signals, events, intent)


def _pair(point: complex) -> tuple[float, ...]:
    return point.real, point.imag


class Space(Screen[Arm, ArmSubject]):
    movement = "reaching"
    dims = len(DIM_NAMES)
    dim_names = DIM_NAMES
    units = UNITS
    settings: ClassVar[dict[str, Any]] = TASK_OUTPUT | {
        "low": [-bound for bound in BOUNDS_CM],
        "high": list(BOUNDS_CM),
    }
    hand_bin_ns = 15 * MS
    has_assist = True
    _misfit = f"the arm has {dims} of {units}; fit one on a session of the arm task"

    def new_subject(self, seed: int, start_ns: int, cortex: str) -> ArmSubject:
        return ArmSubject(seed, start_ns, cortex, self.task.by_hand)

    def _show(self, t_ns: int, until_ns: int, decoded: Output, task_ns: int) -> Frame:
        task = self.task
        subject = self.subject
        signals = {}
        cursor = (*decoded.position, *[0.0] * self.dims)[: self.dims]  # assist has none at first
        if subject and task.by_hand:
            cursor, velocity = subject.hand(t_ns)
            signals = {"position": cursor, "velocity": velocity}
        events = task.update(task_ns, cursor)
        signals |= {"cursor": cursor, "target": task.target, TARGET_RADIUS: (WINDOW_CM / 2,)}
        intent = subject.watch(cursor, task.target, until_ns) if subject else None
        return Frame(signals, events, intent)


class Track(Screen[Cycling, Cyclist]):
    """The cycling screen. As the monkeys did, a simulated subject pedals under a decoder too."""

    movement = "cycling"
    dims = 1
    units = recordings.UNITS
    has_assist = False
    settings: ClassVar[dict[str, Any]] = {"low": None, "high": None, "assist": 0.0}
    hand_bin_ns = shortest_frame_ns = 10 * MS
    _misfit = f"the track has 1 of {units}; fit one on a session of the cycling task"

    def new_subject(self, seed: int, start_ns: int, cortex: str) -> Cyclist:
        return Cyclist(seed, start_ns)

    def _show(self, t_ns: int, until_ns: int, decoded: Output, task_ns: int) -> Frame:
        task = self.task
        cyclist = self.subject
        signals = {}
        moved = decoded.position[0], decoded.velocity[0] if decoded.velocity else task.velocity
        if cyclist:
            pedal = cyclist.hand(t_ns)
            signals = {"position": pedal[:1], "velocity": pedal[1:]}
            moved = pedal if task.by_hand else moved
        events = task.update(task_ns, *moved)
        signals |= {"cursor": moved[:1], "target": (task.target,)}
        scene = Scene(*moved, task.target, task.too_slow_hz)
        return Frame({**signals}, events, cyclist.watch(scene, until_ns) if cyclist else None)


class Road(Screen[track.Steering, Rider]):
    """The steering screen, whose dimensions are the distance pedalled and the heading."""

    movement = "cycling"
    dims = 2
    dim_names = track.DIM_NAMES
    units = recordings.UNITS
    settings = Track.settings
    has_assist = False
    hand_bin_ns = shortest_frame_ns = Track.hand_bin_ns
    _misfit = f"the road has 2 of {units}; fit `steering` on a session of the steering task"
    _LOOK_AHEAD_S = 0.35

    def new_subject(self, seed: int, start_ns: int, cortex: str) -> Rider:
        return Rider(seed, start_ns)

    def _show(self, t_ns: int, until_ns: int, decoded: Output, task_ns: int) -> Frame:
        task = self.task
        rider = self.subject
        signals = dict[str, tuple[float, ...]]()
        place = decoded.position
        speed_hz = decoded.velocity[0] if decoded.velocity else task.velocity
        if rider:
            pedal = rider.hand(t_ns)
            signals["position"], signals["velocity"] = zip(pedal, rider.wheel, strict=True)
            if task.by_hand:
                place = signals["position"]
                speed_hz = signals["velocity"][0]
        events = task.move(task_ns, place[0], place[1], speed_hz)
        signals["cursor"] = place[0], place[1]
        signals["target"] = place[0] + task.target - task.position, place[1] - task.askew
        ahead = task.curvature_at(task.position + self._LOOK_AHEAD_S * speed_hz)
        scene = Scene(task.position, speed_hz, task.target)
        bend = Bend(task.aside, task.askew, ahead)
        return Frame(signals, events, rider.drive(scene, bend, until_ns) if rider else None)


def screen_of(task: AnyTask) -> Screen[Any, Any]:
    if isinstance(task, Cycling):
        return Road(task) if isinstance(task, track.Steering) else Track(task)
    return Space(task) if isinstance(task, Arm) else Plane(task)
