"""What the subject meant, as far as the task shows it. Labels are as in `encoding.py`.

A goal is the task's target, or else the place of the next selection (Jarosiewicz et al. 2015). It
counts only if the subject was seen to go for it, so a task that reports wrongly teaches nothing.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from ..data import Binned, known_rows
from ..intention import push_toward
from .encoding import CLICK, MAGNITUDE
from .windows import Stretch

_PATIENCE_S = 4.0  # after which a target that has not moved may no longer be the goal
_LEAP = 0.15  # in reaches. A target that moves by less is being pursued
_DISTANCES = (0.12, 5.0)  # in reaches, at which a goal can plausibly appear
_APPROACHED = 0.5  # of that first distance
_LOOK_BACK_S, _LAST_STRETCH_S = 3.0, 1.0  # before a selection
_NEAR = 1 / 6  # in reaches, where the subject may be clicking
_PRESS_S = (-0.08, 0.2)  # around a click
_STOP_S = (-0.05, 0.2)  # around a selection
_FLYING = 0.5  # in reaches a second. A selection at such a speed was an accident
_CLICKED = 1.3  # a click that was decoded is plainer than the average attempt in training


class Meant(NamedTuple):
    labels: Floats  # bins × labels, NaN where unknown
    approached: NDArray[np.bool_]  # whether the cursor went for that goal
    prompted: NDArray[np.bool_]  # whether a fresh target was shown
    missed: list[bool]  # for each target that has ended, whether the cursor failed to go for it


def meant(bins: Stretch, bin_s: float, reach: float, targets: bool, selections: bool) -> Meant:
    """Label bins by the task's `targets`, and where those tell nothing, by the `selections`."""
    nowhere = np.full_like(bins.target, np.nan)
    deliberate = _deliberate(bins, bin_s, reach)
    shown = _without_stale(bins.target, bin_s)
    push, approached, missed = _pushes(bins.cursor, shown if targets else nowhere, bin_s, reach)
    if selections:
        goal = _selected_next(bins, deliberate, bin_s)
        inferred, neared, _ = _pushes(bins.cursor, goal, bin_s, reach)
        untold = ~known_rows(shown) if targets else np.ones(len(push), bool)
        push[untold], approached[untold] = inferred[untold], neared[untold]
    labels = np.pad(push, ((0, 0), (0, -MAGNITUDE)))
    labels[:, MAGNITUDE] = np.linalg.norm(push, axis=1)
    if bins.clicked.any():
        # An attempt that was not decoded leaves no trace, so near a goal only a click is sure.
        labels[labels[:, MAGNITUDE] < (1 + _NEAR) / 2, CLICK] = np.nan
        first, stop = (round(seconds / bin_s) for seconds in _PRESS_S)
        for click in np.flatnonzero(bins.clicked & deliberate):
            pressed = slice(max(click + first, 0), click + stop)
            labels[pressed] = np.nan_to_num(labels[pressed])
            labels[pressed, CLICK], approached[pressed] = _CLICKED, True
    return Meant(labels, approached, known_rows(shown), missed)


def _without_stale(target: Floats, bin_s: float) -> Floats:
    rows = np.arange(len(target))
    moved = np.diff(target, axis=0, prepend=np.nan).any(axis=1)
    age_s = (rows - np.maximum.accumulate(rows * moved)) * bin_s
    return np.where(age_s[:, None] > _PATIENCE_S, np.nan, target)


def _deliberate(bins: Stretch, bin_s: float, reach: float) -> NDArray[np.bool_]:
    """The selections and clicks made at a stop. To learn from the others would breed more."""
    deliberate = bins.selected | bins.clicked
    rows = np.flatnonzero(deliberate)
    first, last = (np.clip(rows + round(s / bin_s), 0, len(deliberate) - 1) for s in _STOP_S)
    moved = np.linalg.norm(bins.cursor[last] - bins.cursor[first], axis=1)
    deliberate[rows[moved > _FLYING * reach * (last - first) * bin_s]] = False
    return deliberate


def _selected_next(bins: Stretch, deliberate: NDArray[np.bool_], bin_s: float) -> Floats:
    """After a long gap the subject may have been idle, so only its end counts."""
    goal, start = np.full_like(bins.cursor, np.nan), None
    for end in np.flatnonzero(bins.selected).tolist():
        if start is None or (end - start) * bin_s > _LOOK_BACK_S:
            start = max(end - round(_LAST_STRETCH_S / bin_s), 0)
        if deliberate[end]:
            goal[start + 1 : end + 1] = bins.cursor[end]
        start = end
    return goal


def _pushes(
    cursor: Floats, goal: Floats, bin_s: float, reach: float
) -> tuple[Floats, NDArray[np.bool_], list[bool]]:
    shown = known_rows(goal) & known_rows(cursor)
    steps = np.linalg.norm(np.diff(goal, axis=0, prepend=np.nan), axis=1)
    edges = np.flatnonzero(~(steps <= _LEAP * reach) & (shown | np.roll(shown, 1)))
    spans = [(a, b) for a, b in zip(edges, [*edges[1:], len(goal)], strict=False) if shown[a]]
    data = Binned.of(np.zeros((len(goal), 0)), round(bin_s * 1e9))
    push = push_toward(data, cursor, goal, np.array([first for first, _ in spans], int), reach)
    distance = np.linalg.norm(goal - cursor, axis=1) / reach
    plausible, approached = np.zeros((2, len(goal)), bool)
    for first, stop in spans:
        if _DISTANCES[0] <= distance[first] <= _DISTANCES[1]:
            plausible[first:stop] = True
            approached[first:stop] = (
                np.nanmin(distance[first:stop]) <= _APPROACHED * distance[first]
            )
    missed = [not approached[first] for first, stop in spans if stop < len(goal)]
    return np.where(plausible[:, None], push, np.nan), approached, missed
