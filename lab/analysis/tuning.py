"""Choosing a cursor's gain and smoothing by simulating its user (Willett et al. 2017, 2019).

The decoder is reduced to how it answered a real or simulated subject's intention, and to what it
got wrong. The published feedback controller then steers that, with those very errors played into
it. No cortex is simulated, so this serves a real array as well.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from spikeloop.core.compiled import offline_kernel
from spikeloop.core.errors import InputError
from spikeloop.core.native import Floats
from spikeloop.decoders.low_pass import low_pass
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.velocities import FITTED, HELD_OUT
from spikeloop.simulation.subjects import policies
from spikeloop.simulation.subjects.policies import DECISION_S, DELAY_S, DISTANCES, PUSHES
from spikeloop.simulation.subjects.reacher import SMOOTHING_S

_GAINS = np.round(2 ** (np.arange(-12, 9) / 4), 2)
_SMOOTHINGS_MS = (0, 25, 50, 100, 150, 250, 400)
_LAGS_S, _MOST_DEAD_ROWS = (0.001, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5), 10
_FELT_SHARES = (0.35, 0.7)  # of all the lags, that the user takes for inertia; the better counts
_TRIALS = 800
_SCREENING_TRIALS = 50
_PROMISING = 0.7  # of the best rate in those
_UNTUNED = (1.0, 0)
_LIMIT_S = 5.0
FEWEST_ROWS = 150
_FULL_PUSH_QUANTILE = 0.98
# Tuning changes between calibration and use, which weakens the response but not the errors.
_KEPT_IN_USE = 0.75
_WORTHWHILE = 0.98  # of the best rate: within that, the least smoothing wins
_REACH_S = policies.REACH_CM / policies.FULL_SPEED_CM_S  # a reach, over the speed of a full push
_UNSEEN = round(DELAY_S / DECISION_S)


class Targets(NamedTuple):
    """In the model's units."""

    reach: float | None = None  # by default the task's, or else what a full push covers in 0.3 s
    radius: float | None = None  # by default, a sixth of that
    dwell_ms: float = 500


class Tuning(NamedTuple):
    gain: float
    smooth_ms: float
    selections_per_minute: float  # predicted
    untuned_per_minute: float
    held_out: bool  # whether the errors came from data that the model was not fitted on


class Response(NamedTuple):
    """decoded = gain × the intention, delayed and low-passed, + errors. A row is 20 ms."""

    gain: float
    lag_s: float  # the low-pass's time constant
    dead_rows: int
    errors: Floats  # rows with a known intention × dims, in the model's units per second
    full_speed: float  # of the intention
    reach: float


def tune(model: Model, targets: Targets, record: Floats | None = None) -> Tuning:
    """The gain and smoothing that let a simulated user select most (Willett et al. 2017, 2019).

    `record` is from `velocities`, rows of 20 ms × (2 dims + 2); by default, the model's own.
    """
    if model.decoder.locomotion:
        raise InputError(f"{model.meta.decoder} has no cursor to tune; use it as it is")
    held_out = record is not None or HELD_OUT in model.arrays
    record = model.arrays.get(HELD_OUT, model.arrays.get(FITTED)) if record is None else record
    if record is None or record.shape[1:] != (2 * model.meta.dims + 2,):
        raise InputError("the model keeps no errors; also give a recording that it has not seen")
    response = fit_response(record)
    settings = list(itertools.product(_GAINS.tolist(), _SMOOTHINGS_MS))
    # A few trials show most settings to be hopeless.
    rough = _rates(response, settings, targets, _SCREENING_TRIALS)
    promising = _PROMISING * max(rough.values())
    kept = [each for each in settings if rough[each] > promising]
    rates = _rates(response, [*kept, _UNTUNED], targets, _TRIALS)
    enough = _WORTHWHILE * max(rates.values())
    best = max(rates, key=lambda each: (rates[each] >= enough, -each[1], rates[each]))
    if not rates[best]:
        raise InputError("no gain lets the model select a target; fit on more or better data")
    return Tuning(best[0], best[1], rates[best], rates[_UNTUNED], held_out)


def fit_response(record: Floats) -> Response:
    """The gain, lag and delay that leave the least squared error. The last two come from a grid.

    `record` is from `velocities`: rows of 20 ms × (2 dims + 2).
    """
    (intended, decoded), known = np.hsplit(record[:, :-2], 2), record[:, -1] > 0
    speeds = np.linalg.norm(intended[known], axis=1)
    if len(speeds) < FEWEST_ROWS or not (full := np.quantile(speeds, _FULL_PUSH_QUANTILE)):
        raise InputError("too little movement shows the model's errors; give a longer recording")
    responses, reach = [], float(np.median(record[:, -2])) or _REACH_S * full
    for lag_s, dead in itertools.product(_LAGS_S, range(_MOST_DEAD_ROWS)):
        kept = math.exp(-DECISION_S / lag_s)
        followed = low_pass(intended, kept, dead)[known]
        gain = float((followed * decoded[known]).sum() / max((followed**2).sum(), 1e-300))
        responses.append(
            Response(gain, lag_s, dead, decoded[known] - gain * followed, float(full), reach)
        )
    return min(responses, key=lambda response: float((response.errors**2).sum()))


def _rates(
    response: Response, settings: list[tuple[float, int]], targets: Targets, trials: int
) -> dict[tuple[float, int], float]:
    """Selections per minute for each gain and smoothing, all on the same targets and errors."""
    reach, rng = targets.reach or response.reach, np.random.default_rng(0)
    moves = rng.normal(size=(_TRIALS, response.errors.shape[1])) * response.errors.any(axis=0)
    lengths = np.maximum(np.linalg.norm(moves, axis=1, keepdims=True), 1e-9)
    moves *= rng.uniform(1 / 3, 3 / 2, (_TRIALS, 1)) / lengths
    task = (
        (targets.radius or reach / 6) / reach,
        max(round(targets.dwell_ms / 1000 / DECISION_S), 1),
    )
    speed = _KEPT_IN_USE * response.gain * response.full_speed / reach
    errors = response.errors / reach

    def rate(gain: float, smooth_ms: float, felt: float) -> float:
        lags_s = np.array([SMOOTHING_S, response.lag_s, max(smooth_ms / 1000, 1e-3)])
        inertia_s = felt * (lags_s.sum() + response.dead_rows * DECISION_S)
        by_velocity, by_command = policies.coasting(np.array([inertia_s]), _UNSEEN)
        plant = gain * speed, np.exp(-DECISION_S / lags_s), response.dead_rows, gain * errors
        return float(_steer(*plant, by_velocity[0], by_command[0], moves[:trials], *task))

    return {each: max(rate(*each, felt) for felt in _FELT_SHARES) for each in settings}


@offline_kernel
def _steer(
    speed: float,
    kept: Floats,
    dead_rows: int,
    errors: Floats,
    by_velocity: float,
    by_command: Floats,
    moves: Floats,
    radius: float,
    dwell_rows: int,
) -> float:
    """Right selections per minute, times their share of all. Lengths are in reaches.

    The user believes the cursor to be at p, and pushes toward the goal g by
    f(|g - p|) × (g - p) / |g - p|, where f interpolates PUSHES (Willett et al. 2017, 2019).
    Each target lies among keys of its own size, which a cursor that lingers selects by mistake.
    `kept` is what each low-pass keeps from row to row: the user's, the decoder's, the smoothing.
    """
    dims, ring, limit = (
        moves.shape[1],
        _UNSEEN + _MOST_DEAD_ROWS,
        _LIMIT_S / DECISION_S + dwell_rows,
    )
    cursor, velocity, commands = (
        np.zeros((ring, dims)),
        np.zeros((ring, dims)),
        np.zeros((ring, dims)),
    )
    passed, goal, aim = np.zeros((2, dims)), np.zeros(dims), np.zeros(dims)
    key, row, selected, wrong = np.zeros(dims), 0, 0, 0
    for move in moves:
        shown, dwelt, off = row, 0, 0.0
        while dwelt < dwell_rows and row - shown < limit:
            seen, now, distance, off = (row - _UNSEEN) % ring, row % ring, 0.0, 0.0
            dwelt = dwelt + 1 if row - shown >= _UNSEEN else 0
            for d in range(dims):
                believed = cursor[seen, d] + by_velocity * velocity[seen, d]
                for k in range(_UNSEEN):
                    believed += by_command[k] * commands[(seen + k) % ring, d]
                aim[d] = goal[d] + (move[d] if row - shown >= _UNSEEN else 0.0) - believed
                distance += aim[d] ** 2
            distance = max(math.sqrt(distance), 1e-9)
            place = min(distance / DISTANCES[1], len(PUSHES) - 1.001)
            push = PUSHES[int(place)] + place % 1 * (PUSHES[int(place) + 1] - PUSHES[int(place)])
            for d in range(dims):
                commands[now, d] = speed * push * aim[d] / distance
                passed[0, d] += (1 - kept[0]) * (
                    commands[(row - dead_rows) % ring, d] - passed[0, d]
                )
                passed[1, d] += (1 - kept[1]) * (passed[0, d] - passed[1, d])
                decoded, after = passed[1, d] + errors[row % len(errors), d], (row + 1) % ring
                velocity[after, d] = decoded + kept[2] * (velocity[now, d] - decoded)
                cursor[after, d] = cursor[now, d] + velocity[after, d] * DECISION_S
                under = np.rint((cursor[after, d] - goal[d] - move[d]) / (2 * radius))
                dwelt, key[d], off = dwelt * (under == key[d]), under, off + abs(under)
            row += 1
        wrong += dwelt >= dwell_rows and off > 0
        if dwelt >= dwell_rows and not off:
            goal += move
            selected += 1
        else:  # a screen's edge would keep a lost cursor near
            goal[:] = cursor[row % ring]
    return 60 * selected / (row * DECISION_S) * selected / max(selected + wrong, 1)
