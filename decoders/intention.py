"""Intention relabelling: the subject is taken to mean "straight at the target" throughout.

Gilja et al. (2012) apply it to a closed-loop cursor (ReFIT), Fan et al. (2014) to the hand (FIT).
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.native import Floats, Ints
from .data import Binned, known_rows

_RADIUS_PER_REACH = 1 / 6  # the papers' 4 cm window on a 12 cm reach
_REACTION_S = 0.2
_STRAY_BINS = 2  # a block may catch the last sample of the run before it
_FASTEST_QUANTILE = 0.995  # above it are jumps, as when the cursor is recentred


class Aim(NamedTuple):
    """Where the target lay, as seen from the position."""

    error: Floats  # target - position: bins × dims, in units, NaN where either is unknown
    inside: NDArray[np.bool_]  # for each bin, whether it is within the acceptance window
    starts: Ints  # as from `showings`
    stops: Ints


def find_aim(data: Binned, radius: float | None = None) -> Aim:
    """Compare the position with the target, bin by bin. A hand's error loses any `target_offset`.

    `radius` is half the square window's width, in units: by default, a sixth of `usual_reach`.
    """
    position, target = data.position(), data.signals.get("target")
    if position is None or target is None or position.shape != target.shape:
        raise InputError(
            "the recording needs a position and a target with the same dimensions; import it "
            "with --position and --target, or record while the task sends both"
        )
    error = target - position
    if not known_rows(error).any():
        raise InputError(
            "no bin has both a position and a target; for a closed-loop block use --relabel "
            "cursor, and for reaches by hand --relabel hand"
        )
    starts, stops = showings(data)
    radius = radius or _usual_radius(target[starts])
    if position is not data.signals.get("cursor"):  # which shares the target's screen
        error = error - target_offset(error[stops - 1], radius)
    return Aim(error, np.abs(error).max(axis=1) <= radius, starts, stops)


def showings(data: Binned) -> tuple[Ints, Ints]:
    """The first bin of each showing of a target, and the bin after its last."""
    target = data.signals["target"]
    shown = known_rows(target)
    changes = (target[1:] != target[:-1]).any(axis=1) | (np.diff(data.segment) != 0)
    starts = np.flatnonzero(shown & np.append(True, changes))
    return starts, np.flatnonzero(shown & np.append(changes, True)) + 1


def _usual_radius(targets: Floats) -> float:
    if not (reach := usual_reach(targets)):
        raise InputError("the target never moves; record several targets or give --target-radius")
    return _RADIUS_PER_REACH * reach


def usual_reach(targets: Floats) -> float:
    """The median step from one target to the next, or 0 if they never move.

    `targets` is rows × dims, NaN where there is none. Both it and the step are in units.
    """
    reaches = np.linalg.norm(np.diff(targets[known_rows(targets)], axis=0), axis=1)
    return float(np.median(reaches[reaches > 0])) if reaches.any() else 0.0


def target_offset(final_errors: Floats, radius: float = 0.0) -> Floats:
    """Trials that all end at the same large distance from their targets reveal two origins.

    From target - position at each trial's end, trials × dims in units, it gives that offset for
    each dimension. It is zero unless it exceeds both `radius` and three times the scatter.
    """
    offset, known = np.zeros(final_errors.shape[1]), final_errors[known_rows(final_errors)]
    if len(known) < 3:
        return offset
    usual = np.median(known, axis=0)
    scatter = np.median(np.linalg.norm(known - usual, axis=1))
    return np.asarray(usual) if np.linalg.norm(usual) > max(radius, 3 * scatter) else offset


def has_hand(data: Binned, rows: Any = slice(None)) -> bool:
    """Whether a real movement was recorded in those bins, and not only a decoder's cursor."""
    recorded = (
        data.signals[name][rows] for name in ("position", "velocity") if name in data.signals
    )
    return any(known_rows(values).sum() > _STRAY_BINS for values in recorded)


def is_closed_loop(data: Binned, rows: Any = slice(None)) -> bool:
    """Whether the only movement in those bins is that of a cursor which a decoder moved."""
    return "cursor" in data.signals and not has_hand(data, rows)


def labelled(
    data: Binned, source: str = "none", radius: float | None = None, lead_ms: float = 0.0
) -> Binned:
    """Give `data` the movement that a decoder learns, or is scored against.

    That is the recorded hand, or `relabel` of `source`, `lead_ms` ahead. It is never a decoder's
    own cursor: with no hand, it is the intention that the targets imply, and that needs no lead.
    """
    if source != "cursor" and is_closed_loop(data):
        source = "cursor"
        lead_ms = 0.0
    if source == "cursor":
        _check_targets(data)
    elif "position" not in data.signals:  # or the cursor would stand in for it
        data = replace(data, signals={k: v for k, v in data.signals.items() if k != "cursor"})
    if source != "none":
        data = relabel(data, source, radius)
    return data.leading(lead_ms)


def _check_targets(data: Binned) -> None:
    shown = "target" in data.signals and known_rows(data.signals["target"]).any()
    if is_closed_loop(data) and not shown:
        raise InputError(
            "the recording has a decoder's cursor but no targets, so what the subject meant is "
            "unknown; record while the task sends its target, or a hand's position"
        )


def relabel(data: Binned, source: str, radius: float | None = None) -> Binned:
    """Velocity keeps its speed, points at the target, and is zero inside the target's window.

    That is v ← |v| e / |e|, with e = target - position. `source` is "cursor" (Gilja et al. 2012) or
    "hand" (Fan et al. 2014). `radius` is as for `find_aim`.
    """
    if source == "cursor":
        data = _cursor_only(data)
    aim, recorded = find_aim(data, radius), data.velocity()
    speed = np.linalg.norm(recorded, axis=1, keepdims=True)
    if source == "cursor" and np.isfinite(speed).any():
        speed = np.minimum(speed, np.nanquantile(speed, _FASTEST_QUANTILE))
    distance = np.linalg.norm(aim.error, axis=1, keepdims=True)
    velocity = speed * aim.error / np.where(aim.inside[:, None], np.inf, distance)
    if source == "hand":  # with no target to go by, the hand itself is the best guess
        velocity = np.where(np.isfinite(distance), velocity, recorded)
    else:  # assist and decoder noise move the cursor before the subject has reacted
        for start in aim.starts:
            velocity[start : start + round(_REACTION_S / data.bin_s)] = np.nan
    return replace(data, signals={**data.signals, "velocity": velocity})


def _cursor_only(data: Binned) -> Binned:
    """A recording with no `cursor` is taken to hold the cursor in `position`."""
    if "cursor" not in data.signals:
        return data
    kept = {name: values for name, values in data.signals.items() if name != "velocity"}
    return replace(data, signals={**kept, "position": kept["cursor"]})
