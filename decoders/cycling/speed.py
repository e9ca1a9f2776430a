"""The speed-tracking decoder of Schroeder, Perkins et al.: speed from the neural rotation.

    STOP → INIT → EARLY → STEADY ⇄ EXIT → STOP

INIT may also fall back to STOP or skip to STEADY, and EARLY may go to EXIT. The speed in EARLY
and STEADY is the rate at which the state turns in the plane of the decoded direction.
"""

import math
from collections.abc import Callable

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.native import Floats, Pointer, index_below, matrix, vector
from spikeloop.core.progress import Progress
from ..base import Arrays, Decoder
from ..data import Binned
from ..pipeline.program import Program
from . import features
from .features import (
    ALIGNMENT,
    BACKWARD,
    FORWARD,
    INITIAL,
    MOMENTUM,
    MOVING,
    STOPPED,
    as_arrays,
    distance,
    log_ratio,
    observe,
    scalars,
    send,
)
from .options import EARLY, EXIT, INIT, STEADY, STOP, SpeedOptions, in_bins

_RULE_NAMES = (
    *("start_above", "stop_below", "init_bins", "early_bins", "exit_bins"),
    *("stopped_distance", "confident_distance", "own_distance", "opposite_distance"),
    *("speed_per_radian", "speed_share", "slowest_speed", "fastest_speed", "first_speed"),
)
_START_ABOVE, _STOP_BELOW, _INIT_BINS, _EARLY_BINS, _EXIT_BINS = range(5)
_STOPPED_DISTANCE, _CONFIDENT_DISTANCE, _OWN_DISTANCE, _OPPOSITE_DISTANCE = range(5, 9)
_SPEED_PER_RADIAN, _SPEED_SHARE, _SLOWEST, _FASTEST, _FIRST_SPEED = range(9, 14)
_STATE, _BINS_IN_STATE, _DIRECTION, _SPEED = range(4)
_UNSURE = -1  # in place of FORWARD or BACKWARD


def rules(options: SpeedOptions, bin_s: float) -> Arrays:
    """Make this machine's own rules: bins, Mahalanobis distances and units per second.

    `speed_per_radian` is the speed at a radian per bin; `speed_share` is the filter's step per bin.
    """
    cycle = options.units_per_cycle
    return as_arrays(
        exit_bins=in_bins(options.exit_ms, bin_s),
        stopped_distance=options.stopped_distance,
        confident_distance=options.confident_distance,
        own_distance=options.own_distance,
        opposite_distance=options.opposite_distance,
        speed_per_radian=cycle / (math.tau * bin_s),
        speed_share=-math.expm1(-1000 * bin_s / options.smooth_ms) if options.smooth_ms else 1,
        slowest_speed=cycle * options.slowest_hz,
        fastest_speed=cycle * options.fastest_hz,
        first_speed=cycle * options.first_hz,
    )


def build(arrays: Arrays, channels: int, dims: int) -> Program:
    """Build the step from the arrays of `fit_cycling`, `rules` among them. `dims` must be 1."""
    return program(step, arrays, channels, dims)


def program(
    step: Callable[..., None], arrays: Arrays, channels: int, dims: int, *further: Floats
) -> Program:
    """Build a program around this machine, which leaves its HISTORY, of one value, to `step`.

    `arrays` are those of `fit_cycling`, and `further` is as for `features.program`.
    """
    memory = (np.zeros(4), np.zeros(1))
    rule = scalars(arrays, _RULE_NAMES)
    return features.program(step, arrays, channels, dims, rule, memory, further)


def step(params: int, memory: int, counts: Pointer, cursor: Pointer, out: Pointer) -> None:
    observe(params, memory, counts)
    advance(params, memory, vector(memory, features.EVIDENCE), out)


@kernel
def advance(params: int, memory: int, evidence: Floats, out: Pointer) -> None:
    """Advance the machine a bin, on the `evidence` of `features.py` (Schroeder, Perkins et al.).

    speed ← speed + speed_share · (θ · speed_per_radian - speed), within its limits, where θ is the
    angle that the state turned in this bin. It writes the signed speed, in units per second, the
    state and p_move to `out`.
    """
    rule = vector(params, features.RULES)
    machine = vector(memory, features.MACHINE)
    machine[_BINS_IN_STATE] += 1
    before = int(machine[_STATE])
    steady = _steady_direction(params, evidence)
    initial = _initial_direction(params, evidence) if before == INIT else _UNSURE
    still = _is_stationary(params, evidence)
    state = _next_state(rule, machine, evidence[MOVING], initial, steady, still)
    if state != before:
        machine[_STATE] = state
        machine[_BINS_IN_STATE] = 0
    if state == EARLY and before == INIT:
        machine[_DIRECTION] = initial
    elif state == STEADY and steady != _UNSURE:
        machine[_DIRECTION] = steady
    velocity = 0.0
    if _moves(state):
        plane = index_below(machine[_DIRECTION], 2)
        speed = rule[_FIRST_SPEED]
        if _moves(before):
            # The angle between two states needs no unwrapping, as a difference of phases would.
            turn = math.atan2(evidence[MOMENTUM + plane], evidence[ALIGNMENT + plane])
            speed = machine[_SPEED]
            speed += rule[_SPEED_SHARE] * (turn * rule[_SPEED_PER_RADIAN] - speed)
        machine[_SPEED] = min(max(speed, rule[_SLOWEST]), rule[_FASTEST])
        velocity = machine[_SPEED] if plane == FORWARD else -machine[_SPEED]
    send(evidence, state, velocity, out)


@kernel
def _moves(state: int) -> bool:
    return EARLY <= state <= STEADY


@kernel
def _next_state(
    rule: Floats, machine: Floats, p_move: float, initial: int, steady: int, still: bool
) -> int:
    state = int(machine[_STATE])
    bins = machine[_BINS_IN_STATE]
    high = p_move > rule[_START_ABOVE]
    low = p_move < rule[_STOP_BELOW]
    rotating = steady != _UNSURE and not still
    if state == STOP and high:
        return INIT
    if state == INIT and low:
        return STOP
    if state == INIT and bins >= rule[_INIT_BINS] and initial != _UNSURE:
        return EARLY
    if state == INIT and bins >= rule[_INIT_BINS] + rule[_EARLY_BINS] and rotating:
        return STEADY
    if _moves(state) and low and still:
        return EXIT
    if state == EARLY and bins >= rule[_EARLY_BINS]:
        return STEADY
    if state == EXIT and high and rotating:
        return STEADY
    if state == EXIT and bins >= rule[_EXIT_BINS]:
        return STOP
    return state


@kernel
def _is_stationary(params: int, evidence: Floats) -> bool:
    from_rest = distance(matrix(params, features.MOMENTA)[STOPPED], evidence[MOMENTUM:ALIGNMENT])
    return bool(from_rest < vector(params, features.RULES)[_STOPPED_DISTANCE])


@kernel
def _initial_direction(params: int, evidence: Floats) -> int:
    initials = matrix(params, features.INITIALS)
    state = evidence[INITIAL:]
    nearest = min(distance(initials[FORWARD], state), distance(initials[BACKWARD], state))
    if nearest < vector(params, features.RULES)[_CONFIDENT_DISTANCE]:
        return FORWARD if log_ratio(initials, state) > 0 else BACKWARD
    return _UNSURE


@kernel
def _steady_direction(params: int, evidence: Floats) -> int:
    rule = vector(params, features.RULES)
    momenta = matrix(params, features.MOMENTA)
    momentum = evidence[MOMENTUM:ALIGNMENT]
    own, other = (FORWARD, BACKWARD) if log_ratio(momenta, momentum) > 0 else (BACKWARD, FORWARD)
    near = distance(momenta[own], momentum) < rule[_OWN_DISTANCE]
    far = distance(momenta[other], momentum) > rule[_OPPOSITE_DISTANCE]
    return own if near and far else _UNSURE


def fit(data: Binned, options: SpeedOptions, progress: Progress) -> Arrays:
    """Fit the arrays of `fit_cycling`, with the rules of the state machine above."""
    from .fitting import fit_cycling  # the daemon has no use for SciPy

    return fit_cycling(data, options, rules(options, data.bin_s), build, progress)


DECODER = Decoder(
    summary="Virtual velocity from cycling, as fast as the neural state rotates.",
    paper_bin_ms=1,
    options=SpeedOptions,
    fit=fit,
    build=build,
    follows_baseline=False,
    locomotion=True,
)
