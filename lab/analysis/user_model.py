"""A simulated user who selects targets through a decoder's measured response and errors.

The user is the feedback controller of Willett et al. (2017, 2019), as in `PublishedPolicy`. It sees
the cursor late, runs a model of it forward on its own commands, and pushes toward the goal by
f(distance). No cortex is simulated, so this serves a real array as well.

Lengths are in reaches, speeds in reaches per second, and a row is 20 ms.
"""

import math
from typing import NamedTuple

import numpy as np

from spikeloop.core.compiled import inlined, offline_kernel
from spikeloop.core.native import Floats
from spikeloop.decoders.click.step import RELEASE_BELOW
from spikeloop.decoders.pipeline.output_kernel import gate_of, nonlinear_gain
from spikeloop.simulation.subjects import reacher
from spikeloop.simulation.subjects.policies import (
    DECISION_S,
    DELAY_S,
    DISTANCES,
    INERTIAS_S,
    LEARNING_S,
    PUSHES,
)
from spikeloop.simulation.subjects.reacher import SMOOTHING_S

MAX_DEAD_ROWS = 10  # a decoder's dead time is less than this

_DELAY_ROWS = round(DELAY_S / DECISION_S)  # the user's visual delay
_RING = 32  # rows of the past that are kept
_TIMEOUT_ROWS = round(5.0 / DECISION_S)  # of a trial, besides its dwell
_COMMAND_DECAY = math.exp(-DECISION_S / SMOOTHING_S)  # per row, of the user's smoothed push
_EFFORT_DECAY = math.exp(-DECISION_S / reacher.RISE_S)  # per row, of the effort to click
_INERTIA_DECAY = np.exp(-DECISION_S / INERTIAS_S)  # per row, for each candidate inertia
_DELAY_DECAY = _INERTIA_DECAY**_DELAY_ROWS  # the same, over the whole visual delay
# The distance that a cursor at unit speed coasts during the visual delay.
_COASTING_S = DECISION_S * _INERTIA_DECAY * (1 - _DELAY_DECAY) / (1 - _INERTIA_DECAY)


class Plant(NamedTuple):
    """A linear model of a decoder: speed × the delayed, low-passed push + errors."""

    speed: float
    decay: float  # per row, of the low-pass
    dead_rows: int
    errors: Floats  # rows × dims
    pivot_speed: float
    gated: bool
    per_push: float  # the decoded magnitude of a full push; that is modelled in the same way
    magnitude_errors: Floats  # rows; they hold its offset too


class Button(NamedTuple):
    """A click decoder. A row's log-likelihood ratio is evidence × (effort - ½) + noise."""

    evidence: float  # 0 if there is none, and targets are selected by dwell
    noise: Floats  # rows
    presses: float  # its probability, in a row, of going from moving to clicking
    releases: float  # and back
    refractory_rows: float


class CursorSettings(NamedTuple):
    gain: float
    smooth_ms: float
    exponent: float
    click_threshold: float
    click_hold_ms: float


@offline_kernel
def selections_per_minute(
    plant: Plant,
    button: Button,
    settings: CursorSettings,
    moves: Floats,
    radius: float,
    dwell_rows: int,
) -> float:
    """Simulate right selections per minute, times the accuracy. `moves` is trials × dims.

    Each target lies among keys of its own size, which can be selected by mistake.
    """
    dims = moves.shape[1]
    cursor = np.zeros((_RING, dims))
    pushes = np.zeros((_RING, dims))
    forecasts = np.zeros((_RING, 2, len(INERTIAS_S), dims))
    sums = np.zeros((len(INERTIAS_S) + 1, dims))
    moments = np.ones((3, len(INERTIAS_S)))
    filters = np.zeros((3, dims + 1))
    clicking = np.zeros(_CLICK_STATES)
    aim, goal, key, velocity = np.zeros((4, dims))
    smoothing = math.exp(-1000 * DECISION_S / max(settings.smooth_ms, 1e-3))
    row = right = wrong = 0
    for move in moves:
        shown = row
        dwelt = 0
        selected = False
        off_target = False
        while not selected and row - shown < _TIMEOUT_ROWS + dwell_rows:
            reacted = row - shown >= _DELAY_ROWS
            _estimate_cursor(row, cursor, pushes, forecasts, sums, moments, aim)
            max_offset = 0.0
            for d in range(dims):
                aim[d] = goal[d] + (move[d] if reacted else 0.0) - aim[d]
                max_offset = max(max_offset, abs(aim[d]))
            _push(aim, pushes[row % _RING])
            command = pushes[(row - plant.dead_rows) % _RING]
            _decode(plant, settings, smoothing, row, command, filters, velocity)
            held = False
            if button.evidence:
                if row - shown == _DELAY_ROWS:
                    clicking[_PRESSING] = clicking[_INSIDE_S] = 0.0
                _attempt_click(clicking, max_offset / radius)
                held, selected = _detect_click(button, settings, row, clicking)
            dwelt = dwelt + 1 if reacted else 0
            off_target = False
            for d in range(dims):
                moved = cursor[row % _RING, d] + (0.0 if held else velocity[d] * DECISION_S)
                cursor[(row + 1) % _RING, d] = moved
                under = np.rint((moved - goal[d] - move[d]) / (2 * radius))
                dwelt = dwelt if under == key[d] else 0
                key[d] = under
                off_target = off_target or under != 0
            selected = selected if button.evidence else dwelt >= dwell_rows
            row += 1
        wrong += selected and off_target
        right += selected and not off_target
        for d in range(dims):  # a screen's edge would keep a lost cursor near
            goal[d] = goal[d] + move[d] if selected and not off_target else cursor[row % _RING, d]
    return 60 * right / (row * DECISION_S) * right / max(right + wrong, 1)


@inlined
def _estimate_cursor(
    row: int,
    cursor: Floats,
    pushes: Floats,
    forecasts: Floats,
    sums: Floats,
    moments: Floats,
    believed: Floats,
) -> None:
    """Fill `believed` with the cursor's position, by the gain and inertia that fit best lately.

    `sums` has the unseen pushes, decayed by each inertia, and last their plain sum.
    """
    now = row % _RING
    seen = (row - _DELAY_ROWS) % _RING
    before = (row - _DELAY_ROWS - 1) % _RING
    newest = (row - 1) % _RING
    for d in range(len(believed)):
        sums[-1, d] += pushes[newest, d] - pushes[before, d]
    best = 0
    best_gain = 0.0
    min_residual = math.inf
    for i in range(len(_INERTIA_DECAY)):
        for k in range(3):
            moments[k, i] *= 1 - DECISION_S / LEARNING_S
        for d in range(len(believed)):
            x = forecasts[seen, 1, i, d]
            y = cursor[seen, d] - forecasts[seen, 0, i, d]
            moments[0, i] += x * x
            moments[1, i] += x * y
            moments[2, i] += y * y
            unseen = sums[i, d] + pushes[newest, d] - _DELAY_DECAY[i] * pushes[before, d]
            sums[i, d] = _INERTIA_DECAY[i] * unseen
            speed = (cursor[seen, d] - cursor[before, d]) / DECISION_S
            forecasts[now, 0, i, d] = cursor[seen, d] + _COASTING_S[i] * speed
            forecasts[now, 1, i, d] = DECISION_S * (sums[-1, d] - sums[i, d])
        gain = max(moments[1, i], 0.0) / max(moments[0, i], 1e-9)
        if moments[2, i] - gain * moments[1, i] < min_residual:
            best = i
            best_gain = gain
            min_residual = moments[2, i] - gain * moments[1, i]
    for d in range(len(believed)):
        believed[d] = forecasts[now, 0, best, d] + best_gain * forecasts[now, 1, best, d]


@inlined
def _norm(vector: Floats, dims: int) -> float:
    squares = 0.0
    for d in range(dims):
        squares += vector[d] ** 2
    return math.sqrt(squares)


@inlined
def _push(aim: Floats, push: Floats) -> None:
    distance = max(_norm(aim, len(aim)), 1e-9)
    place = min(distance / DISTANCES[1], len(PUSHES) - 1.001)
    below = int(place)
    size = PUSHES[below] + (place - below) * (PUSHES[below + 1] - PUSHES[below])
    for d in range(len(aim)):
        push[d] = size * aim[d] / distance


@inlined
def _decode(
    plant: Plant,
    settings: CursorSettings,
    smoothing: float,
    row: int,
    command: Floats,
    filters: Floats,
    velocity: Floats,
) -> None:
    """Fill `velocity` with the decoder's output for one row.

    `filters` has the user's low-pass, the decoder's and the smoothing; the magnitude is last.
    """
    dims = len(velocity)
    sample = row % len(plant.errors)
    for d in range(dims):
        filters[0, d] = command[d] + _COMMAND_DECAY * (filters[0, d] - command[d])
    filters[0, dims] = _norm(filters[0], dims)
    magnitude = 0.0
    for d in range(dims + 1):
        filters[1, d] = filters[0, d] + plant.decay * (filters[1, d] - filters[0, d])
        if d < dims:
            decoded = plant.speed * filters[1, d] + plant.errors[sample, d]
        else:
            decoded = magnitude = plant.per_push * filters[1, d] + plant.magnitude_errors[sample]
        filters[2, d] = decoded + smoothing * (filters[2, d] - decoded)
    speed = _norm(filters[2], dims)
    gain = settings.gain * nonlinear_gain(speed, plant.pivot_speed, settings.exponent)
    if plant.gated:
        gain *= gate_of(magnitude, filters[2, dims])
    for d in range(dims):
        velocity[d] = gain * filters[2, d]


# The user's attempt, and then the click decoder's state.
_PRESSING, _INSIDE_S, _UNCHANGED_S, _EFFORT, _BELIEF, _ABOVE, _BARRED, _SPENT = range(8)
_CLICK_STATES = 8


@inlined
def _attempt_click(state: Floats, distance: float) -> None:
    """Update the user's effort as `Clicker.step` does. `distance` is believed, in target radii."""
    state[_INSIDE_S] = state[_INSIDE_S] + DECISION_S if distance <= reacher.WELL_INSIDE else 0.0
    state[_UNCHANGED_S] += DECISION_S
    if state[_PRESSING]:
        pressing = distance <= 1 and state[_UNCHANGED_S] < reacher.MAX_PRESS_S
    else:
        pressing = state[_INSIDE_S] >= reacher.SURE_S and state[_UNCHANGED_S] >= reacher.PAUSE_S
    if pressing != state[_PRESSING]:
        state[_PRESSING] = pressing
        state[_UNCHANGED_S] = 0.0
    state[_EFFORT] = pressing + _EFFORT_DECAY * (state[_EFFORT] - pressing)


@inlined
def _detect_click(
    button: Button, settings: CursorSettings, row: int, state: Floats
) -> tuple[bool, bool]:
    """Step the click decoder. Returns whether the cursor is held, and whether it clicks."""
    prior = state[_BELIEF] * (1 - button.releases) + (1 - state[_BELIEF]) * button.presses
    evidence = button.evidence * (state[_EFFORT] - 0.5) + button.noise[row % len(button.noise)]
    odds = prior / (1 - prior) * math.exp(min(evidence, 50.0))
    state[_BELIEF] = odds / (1 + odds)
    state[_BARRED] -= 1
    if state[_BELIEF] < RELEASE_BELOW:
        state[_SPENT] = 0.0
    above = not state[_SPENT] and state[_BELIEF] > settings.click_threshold
    state[_ABOVE] = state[_ABOVE] + 1000 * DECISION_S if above else 0.0
    held = not state[_SPENT] and state[_BELIEF] >= RELEASE_BELOW
    clicks = above and state[_ABOVE] >= settings.click_hold_ms and state[_BARRED] <= 0
    if clicks:
        state[_SPENT] = 1.0
        state[_BARRED] = button.refractory_rows
    return held, clicks
