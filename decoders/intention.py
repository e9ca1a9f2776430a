"""Intention relabelling: the subject is taken to mean "straight at the target" throughout.

Gilja et al. (2012) apply it to a closed-loop cursor (ReFIT), Fan et al. (2014) to the hand (FIT).
How hard the subject pushed a cursor follows from the target's distance (Willett et al. 2017).
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.native import Floats, Ints
from spikeloop.protocol.names import TARGET_RADIUS
from .data import Binned, finite_rows, low_pass, runs

_RADIUS_PER_REACH = 1 / 6  # the papers' 4 cm window on a 12 cm reach
_REACH_S = 0.5  # the label of a full push is the speed that covers the usual reach in this time
_REACTION_S = (0.16, 0.26)  # after a new target appears, the subject turns to it within this span
_VISUAL_DELAY_S = 0.1  # the subject responds to the cursor of this long ago
_PUSH_RISE_S = 0.04  # the time constant with which a push builds up
_SETTLING_S = 0.4  # the start of a rest, which is not labelled as rest
_STRAY_BINS = 2  # a block may catch the last sample of the run before it


class Aim(NamedTuple):
    """Where the target lay, as seen from the position."""

    error: Floats  # target - position: bins × dims, in units, NaN where either is unknown
    inside: NDArray[np.bool_]  # for each bin, whether it is within the acceptance window
    starts: Ints  # as from `target_intervals`
    stops: Ints
    radius: float


def find_aim(data: Binned, radius: float | None = None) -> Aim:
    """Compare the position with the target, bin by bin. A hand's error loses any `target_offset`.

    `radius` is half the square window's width, in units. By default it is what the task sent, or
    else a sixth of `usual_reach`.
    """
    position = data.position()
    target = data.signals.get("target")
    if position is None or target is None or position.shape != target.shape:
        raise InputError(
            "the recording needs a position and a target with the same dimensions; import it "
            "with --position and --target, or record while the task sends both"
        )
    error = target - position
    if not finite_rows(error).any():
        raise InputError(
            "no bin has both a position and a target; for a closed-loop block use --relabel "
            "cursor, and for reaches by hand --relabel hand"
        )
    starts, stops = target_intervals(data)
    radius = radius or _sent_radius(data) or _usual_radius(target[starts])
    if position is not data.signals.get("cursor"):  # which shares the target's screen
        error = error - target_offset(error[stops - 1], radius)
    return Aim(error, np.abs(error).max(axis=1) <= radius, starts, stops, radius)


def target_intervals(data: Binned) -> tuple[Ints, Ints]:
    """The first bin of each showing of a target, and the bin after its last."""
    target = data.signals["target"]
    shown = finite_rows(target)
    changes = (target[1:] != target[:-1]).any(axis=1) | (np.diff(data.segment) != 0)
    starts = np.flatnonzero(shown & np.append(True, changes))
    return starts, np.flatnonzero(shown & np.append(changes, True)) + 1


def _sent_radius(data: Binned) -> float:
    sent = data.signals.get(TARGET_RADIUS, np.zeros((0, 1)))
    return float(np.nanmedian(sent)) if np.isfinite(sent).any() else 0.0


def _usual_radius(targets: Floats) -> float:
    if not (reach := usual_reach(targets)):
        raise InputError("the target never moves; record several targets or give --target-radius")
    return _RADIUS_PER_REACH * reach


def usual_reach(targets: Floats) -> float:
    """The median step from one target to the next, or 0 if they never move.

    `targets` is rows × dims, NaN where there is none. Both it and the step are in units.
    """
    reaches = np.linalg.norm(np.diff(targets[finite_rows(targets)], axis=0), axis=1)
    return float(np.median(reaches[reaches > 0])) if reaches.any() else 0.0


def target_offset(final_errors: Floats, radius: float = 0.0) -> Floats:
    """Estimate the offset between the targets' origin and the position's.

    It shows as trials that all end equally far off. `final_errors` is target - position there,
    trials × dims in units. The offset is zero unless it exceeds `radius` and thrice the scatter.
    """
    offset = np.zeros(final_errors.shape[1])
    finite = final_errors[finite_rows(final_errors)]
    if len(finite) < 3:
        return offset
    median = np.median(finite, axis=0)
    scatter = np.median(np.linalg.norm(finite - median, axis=1))
    return np.asarray(median) if np.linalg.norm(median) > max(radius, 3 * scatter) else offset


def has_hand(data: Binned, rows: Any = slice(None)) -> bool:
    """Whether a real movement was recorded in those bins, and not only a decoder's cursor."""
    recorded = (
        data.signals[name][rows] for name in ("position", "velocity") if name in data.signals
    )
    return any(finite_rows(values).sum() > _STRAY_BINS for values in recorded)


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
    shown = "target" in data.signals and finite_rows(data.signals["target"]).any()
    if is_closed_loop(data) and not shown:
        raise InputError(
            "the recording has a decoder's cursor but no targets, so what the subject meant is "
            "unknown; record while the task sends its target, or a hand's position"
        )


def relabel(data: Binned, source: str, radius: float | None = None) -> Binned:
    """Aim the velocity of `source`, "hand" or "cursor", at the target that `find_aim` finds."""
    if source == "cursor":
        data = _cursor_only(data)
    velocity = _push(data, radius) if source == "cursor" else _turned(data, radius)
    return replace(data, signals={**data.signals, "velocity": velocity})


def _turned(data: Binned, radius: float | None) -> Floats:
    """Turn v to |v| e / |e|, with e = target - position, or 0 in the window (Fan et al. 2014)."""
    aim = find_aim(data, radius)
    recorded = data.velocity()
    speed = np.linalg.norm(recorded, axis=1, keepdims=True)
    distance = np.linalg.norm(aim.error, axis=1, keepdims=True)
    velocity = speed * aim.error / np.where(aim.inside[:, None], np.inf, distance)
    # With no target to go by, the hand itself is the best guess.
    return np.where(np.isfinite(distance), velocity, recorded)


def _push(data: Binned, radius: float | None) -> Floats:
    """The velocity that the subject meant the cursor to have, in units per second."""
    aim = find_aim(data, radius)
    target = data.signals["target"]
    reach = usual_reach(target[aim.starts]) or aim.radius / _RADIUS_PER_REACH
    velocity = reach / _REACH_S * push_toward(data, target - aim.error, target, aim.starts, reach)
    velocity[_asked_to_rest(data)] = 0.0
    return velocity


def push_toward(data: Binned, cursor: Floats, target: Floats, starts: Ints, reach: float) -> Floats:
    """Model the subject's push as ∝ e / (|e| + reach / 6), with e the error that the subject saw.

    The push is 1 from a reach away, and NaN where unknown. A target appears at each of `starts`.
    The cursor's own speed says more of the last decoder than of the subject. The cursor of this
    very bin would be wrong too: it holds noise that the subject has yet to see.
    """
    knee = _RADIUS_PER_REACH * reach
    error = _earlier(data, target, sum(_REACTION_S) / 2) - _earlier(data, cursor, _VISUAL_DELAY_S)
    distance = np.linalg.norm(error, axis=1, keepdims=True)
    push = (1 + _RADIUS_PER_REACH) * error / (distance + knee)
    known = finite_rows(push) & finite_rows(cursor)
    first, stop = (round(seconds / data.bin_s) for seconds in _REACTION_S)
    age = data.bins_since_break()
    for start in starts:
        # What came before a recording or a break is unknown.
        known[start + (first if age[start] else 0) : start + stop] = False
    risen = low_pass(np.nan_to_num(push), math.exp(-data.bin_s / _PUSH_RISE_S))
    risen[~known] = np.nan
    return risen


def _asked_to_rest(data: Binned) -> NDArray[np.bool_]:
    """Flag the bins of rest: those in which the task shows no target, and still sends `click`."""
    click = data.signals.get("click", np.full((len(data), 1), np.nan))
    resting = finite_rows(click) & ~finite_rows(data.signals["target"])
    for start, _ in runs(resting):
        resting[start : start + round(_SETTLING_S / data.bin_s)] = False
    return resting


def _earlier(data: Binned, values: Floats, seconds: float) -> Floats:
    """Each bin's values from this long before, or from the start of its unbroken stretch."""
    back = np.minimum(data.bins_since_break(), round(seconds / data.bin_s))
    return values[np.arange(len(data)) - back]


def _cursor_only(data: Binned) -> Binned:
    """Make the cursor the position. With no `cursor`, `position` is taken to hold it already."""
    if "cursor" not in data.signals:
        return data
    kept = {name: values for name, values in data.signals.items() if name != "velocity"}
    return replace(data, signals={**kept, "position": kept["cursor"]})
