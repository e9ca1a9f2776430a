"""The state machine of `cycling`.

    STOP → INIT → EARLY → STEADY, and from any of them back to STOP

INIT may go on, for as long as EARLY lasts, until the initial-direction dimensions give one
direction `initial_odds`. EARLY holds the velocity that they gave on entry, or with `revise_early`
follows them. STEADY takes it from the angular momenta. Both go through a trailing average that
starts afresh at EARLY.
"""

import math

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.native import Floats, Pointer, matrix, vector
from ..base import Arrays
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
from .options import EARLY, INIT, MAX_DURATION_MS, STEADY, STOP, CyclingOptions, in_bins

_RULE_NAMES = (
    *("start_above", "stop_below", "init_bins", "early_bins"),
    *("stopped_distance", "outlier_distance", "forward_speed", "backward_speed"),
    *("revise_early", "initial_log_odds"),
)
_START_ABOVE, _STOP_BELOW, _INIT_BINS, _EARLY_BINS = range(4)
_STOPPED_DISTANCE, _OUTLIER_DISTANCE, _FORWARD_SPEED, _BACKWARD_SPEED = range(4, 8)
_REVISE, _INITIAL_LOG_ODDS = range(8, 10)
_STATE, _BINS_IN_STATE, _EARLY_VELOCITY, _AVERAGED, _SUM = range(5)


def rules(options: CyclingOptions, bin_s: float) -> Arrays:
    """Make this machine's own thresholds, one number each: Mahalanobis distances, odds and bins."""
    return as_arrays(
        stopped_distance=options.stopped_distance,
        outlier_distance=options.outlier_distance,
        revise_early=options.revise_early,
        initial_log_odds=math.log(options.initial_odds),
        average_bins=in_bins(options.smooth_ms, bin_s) + 1,
    )


def build(arrays: Arrays, channels: int, dims: int) -> Program:
    """Build the step from the arrays of `fit_cycling`. HISTORY has `average_bins` values."""
    (average_bins,) = scalars(arrays, ["average_bins"])
    if not 1 <= average_bins <= MAX_DURATION_MS + 1:
        raise ValueError("average_bins is out of range")
    memory = np.zeros(5), np.zeros(int(average_bins))
    arrays = {**as_arrays(revise_early=False, initial_log_odds=0), **arrays}  # for older models
    return features.program(step, arrays, channels, dims, scalars(arrays, _RULE_NAMES), memory)


def step(params: int, memory: int, counts: Pointer, cursor: Pointer, out: Pointer) -> None:
    observe(params, memory, counts)
    advance(params, memory, vector(memory, features.EVIDENCE), out)


@kernel
def advance(params: int, memory: int, evidence: Floats, out: Pointer) -> None:
    """Advance the machine by one bin, on the `evidence` of `features.py`.

    It writes the velocity, in units per second, the state and p_move to `out`.
    """
    rule = vector(params, features.RULES)
    machine = vector(memory, features.MACHINE)
    machine[_BINS_IN_STATE] += 1
    state = _next_state(params, int(machine[_STATE]), machine[_BINS_IN_STATE], evidence)
    if state != machine[_STATE]:
        machine[_STATE] = state
        machine[_BINS_IN_STATE] = 0
        if state == EARLY:
            machine[_EARLY_VELOCITY] = _initial_velocity(params, evidence)
            machine[_AVERAGED] = machine[_SUM] = 0
    elif state == EARLY and rule[_REVISE]:
        machine[_EARLY_VELOCITY] = _initial_velocity(params, evidence)
    velocity = 0.0
    if state >= EARLY:
        raw = machine[_EARLY_VELOCITY] if state == EARLY else _steady_velocity(params, evidence)
        velocity = _trailing_average(machine, vector(memory, features.HISTORY), raw)
    send(evidence, state, velocity, out)


@kernel
def _next_state(params: int, state: int, bins_in_state: float, evidence: Floats) -> int:
    rule = vector(params, features.RULES)
    p_move = evidence[MOVING]
    if p_move < rule[_STOP_BELOW]:
        return STOP
    if state == STOP and p_move > rule[_START_ABOVE]:
        return INIT
    if state == INIT and bins_in_state >= rule[_INIT_BINS]:
        log_odds = abs(log_ratio(matrix(params, features.INITIALS), evidence[INITIAL:]))
        may_wait = bins_in_state < rule[_INIT_BINS] + rule[_EARLY_BINS]
        return INIT if may_wait and log_odds < rule[_INITIAL_LOG_ODDS] else EARLY
    if state == EARLY and bins_in_state >= rule[_EARLY_BINS]:
        return STEADY
    return state


@kernel
def _initial_velocity(params: int, evidence: Floats) -> float:
    rule = vector(params, features.RULES)
    initials = matrix(params, features.INITIALS)
    state = evidence[INITIAL:]
    nearest = min(distance(initials[FORWARD], state), distance(initials[BACKWARD], state))
    if nearest > rule[_OUTLIER_DISTANCE]:
        return _steady_velocity(params, evidence)
    return _velocity(rule, log_ratio(initials, state))


@kernel
def _steady_velocity(params: int, evidence: Floats) -> float:
    rule = vector(params, features.RULES)
    momenta = matrix(params, features.MOMENTA)
    momentum = evidence[MOMENTUM:ALIGNMENT]
    if distance(momenta[STOPPED], momentum) < rule[_STOPPED_DISTANCE]:
        return 0.0
    return _velocity(rule, log_ratio(momenta, momentum))


@kernel
def _velocity(rule: Floats, forward_log_ratio: float) -> float:
    """speed · (2 f₁ / (f₁ + f₂) - 1), as in Schroeder, Perkins et al.

    f₁ and f₂ are the likelihoods of forward and backward. As a tanh, they cannot underflow.
    """
    speed = rule[_FORWARD_SPEED] if forward_log_ratio > 0 else rule[_BACKWARD_SPEED]
    return float(speed * math.tanh(forward_log_ratio / 2))


@kernel
def _trailing_average(machine: Floats, sums: Floats, value: float) -> float:
    """v'(t) = Σ v(t - i) / (T + 1) for i from 0 to T, as in Schroeder, Perkins et al.

    It is a difference of cumulative sums, so a window of zeros gives exactly zero.
    """
    averaged = int(machine[_AVERAGED])
    sums[averaged % len(sums)] = machine[_SUM]
    machine[_SUM] += value
    machine[_AVERAGED] = averaged + 1
    first = max(averaged + 1 - len(sums), 0)
    return float((machine[_SUM] - sums[first % len(sums)]) / (averaged + 1 - first))
