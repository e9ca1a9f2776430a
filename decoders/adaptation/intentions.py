"""`supervised` and `retrospective`: two ways to tell what the subject meant in each window.

An intention is a push toward a goal, of length 1 unless the goal is near. It is NaN where unknown.
Pushes are windows × dims, with a row for each window of the history, and have no unit.
"""

import numpy as np

from spikeloop.core.native import Floats
from ..data import known_rows
from .history import History
from .method import Knowledge
from .readout import refit_readout
from .reference import Reference
from .windows import windows_in

_REACTION_S, _LOOK_BACK_S, _SELECTING_S, _PATIENCE_S = 0.3, 5.0, 0.4, 10.0
_SEEN_LATE_S = 0.1
_NEAR, _FULL_PUSH = 0.15, 0.3  # distances from the goal, as shares of the usual first one


def supervised(known: Knowledge, history: History, reference: Reference) -> Knowledge:
    return refit_readout(known, history, reference, toward_targets(history))


def retrospective(known: Knowledge, history: History, reference: Reference) -> Knowledge:
    return refit_readout(known, history, reference, toward_selections(history))


def from_the_task(known: Knowledge, history: History, reference: Reference) -> Knowledge:
    """By the target where the task shows one, and elsewhere by the selections."""
    aimed = known_rows(history.windows.target)[:, None]
    pushes = np.where(aimed, toward_targets(history), toward_selections(history))
    pushes[~history.windows.steered] = np.nan
    return refit_readout(known, history, reference, pushes)


def toward_targets(history: History) -> Floats:
    """Pushes along target - cursor, from 0.3 s to 10 s after the target appears.

    A target that keeps moving is pursued, so only a leap calls for a reaction.
    """
    windows, rows = history.windows, np.arange(len(history.follows))
    # This window's cursor holds the decoder's newest errors, which would count against it.
    seen = windows.cursor[np.maximum(rows - history.follows * windows_in(_SEEN_LATE_S), 0)]
    error = windows.target - seen
    reach = _usual_distance(error)
    step = np.linalg.norm(np.diff(windows.target, axis=0, prepend=np.nan), axis=1)
    shown = np.maximum.accumulate(np.where((step <= _NEAR * reach) & history.follows, 0, rows))
    error[(rows - shown < windows_in(_REACTION_S)) | (rows - shown > windows_in(_PATIENCE_S))] = (
        np.nan
    )
    return _pushes(error, reach)


def toward_selections(history: History) -> Floats:
    """Retrospective target inference: what was selected had been the goal while it was neared.

    After Jarosiewicz et al. (2015). Pushes point to where the cursor was at the selection, from 5 s
    to 0.4 s before it.
    """
    cursor, start = history.windows.cursor, 0
    error = np.full_like(cursor, np.nan)
    for end in np.flatnonzero(history.windows.selected).tolist():
        first = max(start + windows_in(_REACTION_S), end - windows_in(_LOOK_BACK_S))
        rows = slice(first, max(end - windows_in(_SELECTING_S), first))
        if history.follows[first + 1 : end + 1].all():
            error[rows] = cursor[end] - cursor[rows]
        start = end
    nearing = np.diff(np.linalg.norm(error, axis=1), append=np.nan) < 0
    reach = _usual_distance(error)
    return _pushes(np.where(nearing[:, None], error, np.nan), reach)


def _usual_distance(error: Floats) -> float:
    distances = np.linalg.norm(error[known_rows(error)], axis=1)
    return float(np.quantile(distances, 0.8)) if distances.any() else np.inf


def _pushes(error: Floats, reach: float) -> Floats:
    distance = np.linalg.norm(error, axis=1, keepdims=True)
    length = np.maximum(distance, max(_FULL_PUSH * reach, 1e-300))
    return np.where(distance > _NEAR * reach, error / length, np.nan)
