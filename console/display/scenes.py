"""What the page is to show of a task, as plain data."""

import math
from typing import Any

from spikeloop.lab.experiments.guidance import ENDINGS, OUTCOME_WORDS, REST, WAIT, Guidance, Phase
from spikeloop.protocol.names import SELECT, SUCCESS, WRONG
from spikeloop.simulation.tasks import AnyTask, cursor, track
from spikeloop.simulation.tasks.cursor import SCREEN_HIGH, WINDOW_CM, CursorTask, Grid
from spikeloop.simulation.tasks.keyboard import Keyboard
from spikeloop.simulation.tasks.screens import Frame

_ROAD_STEP = 0.5  # in cycles
_ROAD_STEPS = 24  # to either side
_LONGEST_LINE = 2000


def guide_of(guidance: Guidance, task: AnyTask | None) -> dict[str, Any]:
    """The words around the scene, or on a card in its place."""
    words = guidance.words(task)
    has_ended = guidance.phase in ENDINGS
    return {
        **words._asdict(),
        "card": has_ended or guidance.phase is Phase.READING,
        "ended": has_ended,
        "live": guidance.is_live(task),
        "rest": words == REST,
        "cue": guidance.cue(task),
        "wait": WAIT if guidance.phase is Phase.FITTING else "",
        "progress": guidance.share_done(task),
    }


def scene_of(task: AnyTask, frame: Frame, is_live: bool) -> dict[str, Any]:
    """NaN stands for no target, and there is none unless a trial `is_live`."""
    if isinstance(task, track.Cycling):
        return _road(task) | {"target": task.target if is_live else math.nan}
    scene = {
        "cursor": frame.signals["cursor"],
        "target": shown_target(frame, is_live),
        "dwelt": task.dwelt,
    }
    if isinstance(task, cursor.Arm):
        return {**scene, "kind": "space", "bounds": cursor.BOUNDS_CM, "window": WINDOW_CM}
    return {**scene, "kind": "plane", "bounds": SCREEN_HIGH, **_choices(task, is_live)}


def shown_target(frame: Frame, is_live: bool) -> tuple[float, ...]:
    target = frame.signals["target"]
    return target if is_live else (math.nan,) * len(target)


def outcome_of(task: AnyTask, frame: Frame, before: dict[str, Any] | None) -> dict[str, Any]:
    """Of the trial that ended with this frame. `before` is the scene that still had its target."""
    outcome = task.trials[-1].outcome
    place = frame.signals["cursor"]
    if isinstance(task, Grid) and outcome in (SELECT, WRONG):
        key = min(task.keys, key=lambda middle: abs(middle - complex(*place)))
        place = key.real, key.imag
    elif before:
        place = before["target"]
    good = outcome in (SUCCESS, SELECT)
    return {"good": good, "place": place, "text": OUTCOME_WORDS.get(outcome, "")}


def _choices(task: CursorTask, is_live: bool) -> dict[str, Any]:
    scene: dict[str, Any] = {"window": task.window_cm}
    if task.under is not None and is_live:
        scene["under"] = task.under.real, task.under.imag
    if isinstance(task, Grid):
        scene["side"] = task.side
    if isinstance(task, Keyboard):
        scene |= {"labels": task.labels, "prompt": task.prompt}
        scene["typed"] = task.typed[-_LONGEST_LINE:]
        if task.opens_at is not None:
            scene["opens_at"] = task.opens_at.real, task.opens_at.imag
    return scene


def _road(task: track.Cycling) -> dict[str, Any]:
    """A plain track is a straight road."""
    scene = {"kind": "road", "place": task.position, "step": _ROAD_STEP}
    scene |= {"window": 2 * track.WINDOW_CYCLES, "half_width": track.HALF_WIDTH_CYCLES}
    if not isinstance(task, track.Steering):
        return {**scene, "bends": [0.0] * 2 * _ROAD_STEPS, "aside": 0.0, "askew": 0.0}
    places = (task.position + (n + 0.5) * _ROAD_STEP for n in range(-_ROAD_STEPS, _ROAD_STEPS))
    here = task.direction_at(task.position)
    bends = [round(task.direction_at(place) - here, 4) for place in places]
    return {**scene, "bends": bends, "aside": task.aside, "askew": task.askew}
