"""How a simulated subject turns a late view of the cursor into a wanted velocity.

A policy is called once a step, with the cursor on the screen and the goal, which is NaN for none.
It gives where the subject believes the cursor to be, and the velocity that it wants.
Points are complex, in cm, and velocities in cm/s.

A subject may also learn a decoder's rotation and offset, and aim to cancel them. It expects the
command u to act as e^(i·angle) × u + offset (Golub et al. 2015). After each trial, a fast and a
slow process each keep a share of what they knew, and take up a share of that trial's error (Smith
et al. 2006). Those velocities are in cm/s of the subject's own push.
"""

import cmath
import math

import numpy as np

from spikeloop.core.compiled import inlined
from spikeloop.core.native import Floats, Record
from ..cortex.tuning import LEAD_STEPS, STEP_S

PRACTICE_TRIALS = 20  # with each decoder before counting, as Sussillo et al. (2016) gave

# For each trial, of the fast and the slow process. They were measured in reaching, not with a BCI.
_RETENTION = np.array([0.59, 0.992])
_LEARNING_RATES = np.array([0.21, 0.02])
# A larger error teaches no more: Jarosiewicz et al. (2008) saw as much learned of either rotation.
_MAX_ANGLE_ERROR = math.radians(6)
_MIN_GAIN = 0.1  # a cursor that hardly answers says little about the size of a bias

DISTORTION = np.dtype(
    [
        ("turn", "c16"),  # e^(i·angle) - 1
        ("offset", "c16"),
        # Sums over the trial so far, of the forecasts' errors and of their weights.
        ("across", "f8"),
        ("across_weight", "f8"),
        ("missed", "c16"),
        ("missed_weight", "f8"),
    ],
    align=True,
)

VISUAL_STEPS = 20  # 100 ms from the screen to motor cortex

# Willett et al. (2017, 2019), as the defaults of their bciSim: the push toward a target at each
# twelfth of a full reach from it, the step between decisions, and the age of what is seen.
PUSHES = np.array([0, 0.40, 0.68, 0.74, 0.80, 0.86, 0.91, 0.95, 0.97, 0.99, 1])
DISTANCES = np.arange(len(PUSHES)) / 12
DECISION_S = 0.02
DELAY_S = 0.2

REACH_CM = 12.0  # a full reach
# Of a full push: the hand is then nearly as quick as Sussillo et al.'s monkeys.
FULL_SPEED_CM_S = 40.0

_STEPS_PER_DECISION = round(DECISION_S / STEP_S)
INERTIAS_S = np.array([0.03, 0.06, 0.09, 0.13, 0.18, 0.25, 0.35, 0.5, 0.8])  # that it can learn
LEARNING_S = 20.0  # time constant over which the subject learns the cursor's gain and inertia
_FIRST_INERTIA = 1  # the index of the inertia that is expected at first
_PRIOR_CM2 = 100.0  # the weight of expecting a cursor to move as the hand does: about one reach


@inlined
def compensate(distortion: Record, push: complex, full: float) -> tuple[complex, complex]:
    """Find the command that should act as `push`, cut to a `full` one, and how it will then act."""
    rotation = 1 + distortion.turn
    command = (push - distortion.offset) * rotation.conjugate()
    if abs(command) > full:
        command *= full / abs(command)
    return command, rotation * command + distortion.offset


@inlined
def note_error(
    distortion: Record, forecast: complex, missed: complex, gain: float, seconds: float
) -> None:
    """Note that the cursor `missed` its forecast movement, `gain` × `forecast` cm, by so much.

    A steady push adds `seconds` times itself to `forecast`.
    """
    gain = max(gain, _MIN_GAIN)
    distortion.across += (missed * forecast.conjugate()).imag
    distortion.across_weight += gain * abs(forecast) ** 2
    distortion.missed += missed
    distortion.missed_weight += gain * seconds


class Learner:
    """What a subject has learned. `rate` scales how much it takes up of each error."""

    def __init__(self, rate: float = 1.0) -> None:
        self._learning_rates = rate * _LEARNING_RATES
        self._angles = np.zeros(2)
        self._offsets = np.zeros(2, complex)

    def end_trial(self, distortion: Record) -> None:
        """Learn from the errors that are noted in `distortion`, and put the result in its place."""
        if distortion["across_weight"]:
            angle = math.atan2(distortion["across"], distortion["across_weight"])
            angle = np.clip(angle, -_MAX_ANGLE_ERROR, _MAX_ANGLE_ERROR)
            offset = distortion["missed"] / distortion["missed_weight"]
            self._angles = _RETENTION * self._angles + self._learning_rates * angle
            self._offsets = _RETENTION * self._offsets + self._learning_rates * offset
        distortion["turn"] = cmath.rect(1, self._angles.sum()) - 1
        distortion["offset"] = self._offsets.sum()
        for name in ("across", "across_weight", "missed", "missed_weight"):
            distortion[name] = 0


def coasting(inertia_s: Floats, decisions: int) -> tuple[Floats, Floats]:
    """How far the plant v ← αv + (1 - α)u moves over some decisions (Willett et al. 2017, 2019).

    For each inertia, α = exp(-DECISION_S / inertia). Returns the seconds by which to multiply v at
    the start, one for each inertia, and those for each u: inertias × decisions, oldest first.
    """
    powers = np.exp(-DECISION_S / inertia_s)[:, None] ** np.arange(decisions, 0, -1)
    return DECISION_S * powers.sum(axis=1), DECISION_S * (1 - powers)


_INERTIAS = len(INERTIAS_S)
_UNSEEN_STEPS = round(DELAY_S / STEP_S) - VISUAL_STEPS  # the subject adds the rest of the delay
_SCREENS = _UNSEEN_STEPS + _STEPS_PER_DECISION + 1
_DECISIONS_UNSEEN = round(DELAY_S / DECISION_S)
_DECISIONS_BY_HAND = _DECISIONS_UNSEEN + LEAD_STEPS // _STEPS_PER_DECISION

_STEPS_UNDER_WAY = VISUAL_STEPS + LEAD_STEPS
_TOP_SPEED_CM_S = 36.0
_SLOWING_CM = 5.5  # the ideal subject slows within about this distance of the goal
_DRIFT_MEMORY_S = 1.0  # time constant of the ideal subject's estimate of drift
_DRIFT_COUNTERED = 0.8  # the share of that drift that it leans against

IDEAL_POLICY = np.dtype(
    [("seen", "c16"), ("drift", "c16"), ("under_way", "c16", (_STEPS_UNDER_WAY,))], align=True
)

PUBLISHED_POLICY = np.dtype(
    [
        ("screens", "c16", (_SCREENS,)),  # a ring, by step
        ("decisions", "i8"),  # how many the subject has made since what it sees
        ("by_velocity", "f8", (_INERTIAS,)),
        ("by_command", "f8", (_INERTIAS, _DECISIONS_BY_HAND)),
        ("commands", "c16", (_DECISIONS_BY_HAND,)),  # oldest first
        # Rings, by decision: the two parts of each inertia's forecast.
        ("coasted", "c16", (_DECISIONS_BY_HAND, _INERTIAS)),
        ("commanded", "c16", (_DECISIONS_BY_HAND, _INERTIAS)),
        # For each inertia, the sums of xx, xy and yy: x is the commands' part, y what it explains.
        ("moments", "f8", (_INERTIAS, 3)),
        ("believed", "c16"),
        ("wanted", "c16"),
        ("distortion", DISTORTION),
    ],
    align=True,
)


def start_published(policy: Record, by_hand: bool) -> None:
    """Set up a zeroed PUBLISHED_POLICY. A hand follows cortex later than a cursor does."""
    decisions = _DECISIONS_BY_HAND if by_hand else _DECISIONS_UNSEEN
    policy["decisions"] = decisions
    policy["by_velocity"], policy["by_command"][:, :decisions] = coasting(INERTIAS_S, decisions)
    policy["moments"] = _PRIOR_CM2
    policy["moments"][np.arange(_INERTIAS) != _FIRST_INERTIA, 2] += 1


@inlined
def steer_ideally(
    policy: Record, step: int, cursor: complex, goal: complex, command: complex
) -> tuple[complex, complex]:
    """Add the commands under way to what is seen, and lean against most of any drift."""
    policy.under_way[step % _STEPS_UNDER_WAY] = command
    oldest = (step + 1) % _STEPS_UNDER_WAY
    moved = cursor - policy.seen if step else 0j
    policy.seen = cursor
    surprise = moved / STEP_S - policy.under_way[oldest]
    policy.drift += (surprise - policy.drift) * STEP_S / _DRIFT_MEMORY_S
    lean = -_DRIFT_COUNTERED * policy.drift
    ahead = 0j
    for later in range(1, _STEPS_UNDER_WAY):
        ahead += policy.under_way[(oldest + later) % _STEPS_UNDER_WAY] - lean
    believed = cursor + ahead * STEP_S
    distance = abs(goal - believed)
    if not distance > 0:
        return believed, lean
    speed = _TOP_SPEED_CM_S * math.tanh(distance / _SLOWING_CM)
    return believed, lean + speed / distance * (goal - believed)


@inlined
def steer_as_published(
    policy: Record, step: int, cursor: complex, goal: complex
) -> tuple[complex, complex]:
    """Steer as the feedback controller of Willett et al. (2017, 2019) does.

    It runs a model of the cursor forward from what it saw, on its own commands since, to a place p.
    Its push toward the goal g is f(|g - p|) × (g - p) / |g - p|, where f interpolates PUSHES.
    Unless it has learned a `distortion`, it holds a bias off only by standing short of the goal.
    """
    for place in range(1 if step else _SCREENS):
        policy.screens[(step + place) % _SCREENS] = cursor
    if step % _STEPS_PER_DECISION == 0:
        seen = policy.screens[(step + 1 + _STEPS_PER_DECISION) % _SCREENS]
        before = policy.screens[(step + 1) % _SCREENS]
        policy.believed = _believe(policy, step // _STEPS_PER_DECISION, seen, before)
        push = _push(goal - policy.believed)
        policy.wanted, expected = compensate(policy.distortion, push, FULL_SPEED_CM_S)
        for age in range(policy.decisions - 1):
            policy.commands[age] = policy.commands[age + 1]
        policy.commands[policy.decisions - 1] = expected
    return policy.believed, policy.wanted


@inlined
def _push(error: complex) -> complex:
    distance = abs(error)
    if not distance > 0:
        return 0j
    place = min(distance / REACH_CM / DISTANCES[1], len(PUSHES) - 1.0)
    below = min(int(place), len(PUSHES) - 2)
    push = PUSHES[below] + (place - below) * (PUSHES[below + 1] - PUSHES[below])
    return complex(FULL_SPEED_CM_S * push / distance * error)


@inlined
def _believe(policy: Record, decision: int, seen: complex, before: complex) -> complex:
    """Forecast the cursor, by the gain and the inertia that have best predicted it lately."""
    turn = decision % policy.decisions
    is_due = decision >= policy.decisions  # the forecast in this turn's place was for now
    best = 0
    best_gain = 0.0
    min_error = math.inf
    for inertia in range(_INERTIAS):
        moments = policy.moments[inertia]
        if is_due:
            x = policy.commanded[turn, inertia]
            y = seen - policy.coasted[turn, inertia]
            for index, product in enumerate((_dot(x, x), _dot(x, y), _dot(y, y))):
                moments[index] = (1 - DECISION_S / LEARNING_S) * moments[index] + product
        gain = max(moments[1], 0.0) / max(moments[0], 1e-9)
        if moments[2] - gain * moments[1] < min_error:
            best = inertia
            best_gain = gain
            min_error = moments[2] - gain * moments[1]
    if is_due:
        forecast = policy.commanded[turn, best]
        missed = seen - policy.coasted[turn, best] - best_gain * forecast
        note_error(policy.distortion, forecast, missed, best_gain, policy.by_command[best].sum())
    for inertia in range(_INERTIAS):
        coasted = seen + policy.by_velocity[inertia] / DECISION_S * (seen - before)
        commanded = 0j
        for age in range(policy.decisions):
            commanded += policy.by_command[inertia, age] * policy.commands[age]
        policy.coasted[turn, inertia] = coasted
        policy.commanded[turn, inertia] = commanded
    return complex(policy.coasted[turn, best] + best_gain * policy.commanded[turn, best])


@inlined
def _dot(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag
