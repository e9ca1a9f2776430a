"""What the page is to draw of a task's frame, as plain data."""

from typing import Any

from spikeloop.protocol.names import CLICK, DWELL
from spikeloop.simulation.tasks import AnyTask, arm, steering, track
from spikeloop.simulation.tasks.cursor import SCREEN_HIGH, WINDOW_CM, CursorTask, Grid
from spikeloop.simulation.tasks.keyboard import Keyboard
from spikeloop.simulation.tasks.screens import Frame

_ROAD_STEP, _ROAD_STEPS = 0.5, 24  # in cycles, and to either side
_LONGEST_LINE = 2000


def scene_of(task: AnyTask, frame: Frame) -> dict[str, Any]:
    """NaN stands for no target."""
    if isinstance(task, track.Cycling):
        return _road(task)
    signals = {name: frame.signals[name] for name in ("cursor", "target")}
    scene = {**signals, "window": WINDOW_CM, "dwelt": task.dwelt}
    if isinstance(task, arm.Arm):
        return {**scene, "kind": "space", "bounds": arm.BOUNDS_CM}
    return {**scene, "kind": "plane", "bounds": SCREEN_HIGH, **_choices(task)}


def _choices(task: CursorTask) -> dict[str, Any]:
    scene: dict[str, Any] = {
        "under": None if task.under is None else (task.under.real, task.under.imag),
        "cue": task.asks_for_click,
        "hint": "" if task.select == DWELL else "Click on the target",
    }
    if isinstance(task, Grid):
        scene["keys"] = [(place.real, place.imag, key) for place, key in task.keys.items()]
    if isinstance(task, Keyboard):
        hint = "Click on a key" if task.select == CLICK else "Rest on a key"
        scene |= {"prompt": task.prompt, "typed": task.typed[-_LONGEST_LINE:], "hint": hint}
    return scene


def _road(task: track.Cycling) -> dict[str, Any]:
    """A plain track is a straight road."""
    scene = {"kind": "road", "place": task.position, "target": task.target, "step": _ROAD_STEP}
    scene |= {"window": 2 * track.WINDOW_CYCLES, "half_width": steering.HALF_WIDTH_CYCLES}
    if not isinstance(task, steering.Steering):
        return {**scene, "bends": [0.0] * 2 * _ROAD_STEPS, "aside": 0.0, "askew": 0.0}
    places = (task.position + (n + 0.5) * _ROAD_STEP for n in range(-_ROAD_STEPS, _ROAD_STEPS))
    here = task.direction_at(task.position)
    bends = [round(task.direction_at(place) - here, 4) for place in places]
    return {**scene, "bends": bends, "aside": task.aside, "askew": task.askew}
