"""Choosing a cursor's output settings by simulating its user (Willett et al. 2017, 2019).

The decoder is reduced to how it answered a real or simulated subject's intention, and to what it
got wrong. The user of `user_model.py` then steers that, with those very errors played into it.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.native import Floats
from spikeloop.decoders.click import ClickMeta
from spikeloop.decoders.click.fitting import WINDOW_S
from spikeloop.decoders.click.step import CLICKING, MOVING
from spikeloop.decoders.data import low_pass
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.pipeline.output import PIVOT_SHARE
from spikeloop.decoders.validation_trace import HELD_OUT, ValidationTrace, stored_validation_trace
from spikeloop.simulation.subjects.policies import DECISION_S, FULL_SPEED_CM_S, REACH_CM
from ..options import TuneOptions
from .user_model import MAX_DEAD_ROWS, Button, CursorSettings, Plant, selections_per_minute

MIN_ROWS = 150  # with a known intention, to fit a response on

# What is tried of each of the `CursorSettings`.
_GAINS = np.round(2 ** (np.arange(-24, 19) / 6), 2).tolist()
_SMOOTHINGS_MS = (0.0, 25.0, 50.0, 80.0, 120.0, 170.0, 260.0, 400.0)
_EXPONENTS = (0.35, 0.5, 0.7, 1.0, 1.25, 1.5, 2.0, 2.5)
_CLICK_THRESHOLDS = (0.9, 0.95, 0.99, 0.999)
_CLICK_HOLDS_MS = (10.0, 30.0, 50.0, 90.0)

_LAGS_S = (0.001, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5)  # low-pass time constants tried
_TRIALS = 400  # simulated for each setting
_SCREENING_TRIALS = 25  # simulated for each setting of the coarse grid
_MIN_IMPROVEMENT = 1.003  # times the rate, for a setting to be changed
_FULL_PUSH_QUANTILE = 0.98  # of the intended speeds
_REACH_S = REACH_CM / FULL_SPEED_CM_S  # a reach, over the speed of a full push


class ClosedLoop(NamedTuple):
    """How a decoder responds to a user in closed loop, given how it responded to its labels."""

    response: float  # times the measured
    min_push: float  # what no push at all is labelled as
    click_thresholds: Sequence[float] = _CLICK_THRESHOLDS
    click_holds_ms: Sequence[float] = _CLICK_HOLDS_MS


# Tuning differs between the hand and a cursor, which weakens the response but not the errors.
# Its only rest is a still hand, so a more eager click would fire when the subject relaxes.
_FROM_HAND = ClosedLoop(
    response=0.8,
    min_push=0.0,
    click_thresholds=_CLICK_THRESHOLDS[1:],
    click_holds_ms=_CLICK_HOLDS_MS[1:],
)
# Such labels have errors of their own, and near a target they take the cursor's noise for a push.
_FROM_TARGETS = ClosedLoop(response=1.15, min_push=0.15)


class Tuning(NamedTuple):
    gain: float
    smooth_ms: float
    exponent: float
    click: ClickMeta | None
    selections_per_minute: float  # predicted
    untuned_per_minute: float
    held_out: bool  # whether the errors came from data that the model was not fitted on

    def applied_to(self, model: Model) -> Model:
        tuned = model.tuned(self.gain, self.smooth_ms, self.exponent)
        return tuned.with_meta(click=self.click, predicted_per_minute=self.selections_per_minute)


class Response(NamedTuple):
    """A decoder's fitted response: gain × the delayed, low-passed intention + errors, per 20 ms."""

    gain: float
    lag_s: float  # the low-pass's time constant
    dead_rows: int
    errors: Floats  # rows with a known intention × dims, in the model's units per second
    full_speed: float  # of the intention
    reach: float


def tune(
    model: Model, options: TuneOptions, trace: Floats | None = None, keep: Sequence[str] = ()
) -> Tuning:
    """Find the settings with which a simulated user selects the most targets.

    `trace` is a `validation_trace`, by default the model's own. `keep` lists fixed click settings.
    """
    model.check_cursor()
    if model.decoder.locomotion:
        raise InputError(f"{model.meta.decoder} has no cursor to tune; use it as it is")
    held_out = trace is not None or HELD_OUT in model.arrays
    trace = stored_validation_trace(model) if trace is None else trace
    if trace is None:
        raise InputError("the model keeps no errors; also give a recording that it has not seen")
    click = model.meta.click
    click_meta = click or ClickMeta()
    clicks = bool(click and click.threshold < 1 and click.separation) and options.dwell_ms is None
    rate = _simulation(model, trace, options, clicks)
    untuned = CursorSettings(1.0, 0.0, 1.0, float(click_meta.threshold), float(click_meta.hold_ms))
    closed_loop = _closed_loop(model)
    thresholds: Sequence[float] = [untuned.click_threshold]
    holds_ms: Sequence[float] = [untuned.click_hold_ms]
    if clicks and "threshold" not in keep:
        thresholds = closed_loop.click_thresholds
    if clicks and "hold_ms" not in keep:
        holds_ms = closed_loop.click_holds_ms
    choices = [_GAINS, _SMOOTHINGS_MS, _EXPONENTS, thresholds, holds_ms]
    best = _search(rate, choices, model.decoder.gated)
    best = max(best, untuned, key=lambda settings: rate(settings, _TRIALS))
    if not rate(best, _TRIALS):
        raise InputError("no gain lets the model select a target; fit on more or better data")
    if click:
        chosen = {"threshold": best.click_threshold, "hold_ms": best.click_hold_ms}
        click = click.model_copy(update=chosen)
    return Tuning(*best[:3], click, rate(best, _TRIALS), rate(untuned, _TRIALS), held_out)


def _search(
    rate: Callable[[CursorSettings, int], float], choices: Sequence[Sequence[float]], gated: bool
) -> CursorSettings:
    """Hill-climb from the best of a coarse grid. A point has an index into each of `choices`."""

    def settings_at(point: tuple[int, ...]) -> CursorSettings:
        return CursorSettings(*(each[index] for each, index in zip(choices, point, strict=True)))

    def mean_rate(point: tuple[int, ...]) -> float:
        """Average over the nearest gains, since one run is noisy, and the true gain uncertain."""
        gains = range(max(point[0] - 1, 0), min(point[0] + 2, len(_GAINS)))
        return float(np.mean([rate(settings_at((gain, *point[1:])), _TRIALS) for gain in gains]))

    def neighbours(point: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
        for which, step in [*itertools.product(range(len(point)), (-1, 1)), (0, -2), (0, 2)]:
            moved = list(point)
            moved[which] += step
            if all(0 <= index < len(each) for index, each in zip(moved, choices, strict=True)):
                yield tuple(moved)

    coarse = itertools.product(
        range(0, len(_GAINS), 3),
        (2, 5),
        [int(np.abs(np.subtract(_EXPONENTS, 0.5 if gated else 1.25)).argmin())],
        *([len(each) // 2] for each in choices[3:]),
    )
    point = max(coarse, key=lambda each: rate(settings_at(each), _SCREENING_TRIALS))
    while True:
        best = max(neighbours(point), key=mean_rate)
        if mean_rate(best) <= _MIN_IMPROVEMENT * mean_rate(point):
            return settings_at(point)
        point = best


def fit_response(trace: Floats) -> Response:
    """Fit the gain, lag and delay by least squares. The last two come from a grid."""
    intended, decoded, _, reaches, known = ValidationTrace.of(trace)
    speeds = np.linalg.norm(intended[known], axis=1)
    if len(speeds) < MIN_ROWS or not (full := np.quantile(speeds, _FULL_PUSH_QUANTILE)):
        raise InputError("too little movement shows the model's errors; give a longer recording")
    responses = []
    reach = float(np.median(reaches)) or _REACH_S * full
    for lag_s, dead in itertools.product(_LAGS_S, range(MAX_DEAD_ROWS)):
        followed = low_pass(intended, math.exp(-DECISION_S / lag_s), dead)[known]
        gain = float((followed * decoded[known]).sum() / max((followed**2).sum(), 1e-300))
        residuals = decoded[known] - gain * followed
        responses.append(Response(gain, lag_s, dead, residuals, float(full), reach))
    return min(responses, key=lambda response: float((response.errors**2).sum()))


def _simulation(
    model: Model, trace: Floats, options: TuneOptions, clicks: bool
) -> Callable[[CursorSettings, int], float]:
    """Make a function that rates settings in selections per minute, on fixed targets and errors."""
    response = fit_response(trace)
    reach = options.reach or response.reach
    plant = _plant(model, ValidationTrace.of(trace), response, reach)
    rng = np.random.default_rng(0)
    moves = rng.normal(size=(_TRIALS, model.meta.dims)) * response.errors.any(axis=0)
    lengths = np.maximum(np.linalg.norm(moves, axis=1, keepdims=True), 1e-9)
    moves *= rng.uniform(1 / 3, 3 / 2, (_TRIALS, 1)) / lengths
    button = _button(model, rng) if clicks else Button(0.0, np.zeros(1), 0.0, 0.0, 0.0)
    radius = (options.target_radius or reach / 6) / reach
    dwell_ms = 500 if options.dwell_ms is None else options.dwell_ms
    dwell_rows = max(round(dwell_ms / 1000 / DECISION_S), 1)

    @functools.cache
    def rate(settings: CursorSettings, trials: int) -> float:
        return selections_per_minute(plant, button, settings, moves[:trials], radius, dwell_rows)

    return rate


def _closed_loop(model: Model) -> ClosedLoop:
    return _FROM_TARGETS if model.meta.options.get("relabel") == "cursor" else _FROM_HAND


def _plant(model: Model, recorded: ValidationTrace, response: Response, reach: float) -> Plant:
    decay = math.exp(-DECISION_S / response.lag_s)
    closed_loop = _closed_loop(model)
    per_push = 0.0
    magnitude_errors = np.zeros(len(response.errors))
    if recorded.magnitude is not None:
        push = np.linalg.norm(recorded.intended, axis=1, keepdims=True) / response.full_speed
        followed = low_pass(push, decay, response.dead_rows)[recorded.known, 0]
        magnitude = recorded.magnitude[recorded.known]
        slope = float(np.cov(followed, magnitude)[0, 1] / max(followed.var(), 1e-12))
        errors = magnitude - slope * followed
        magnitude_errors = errors + slope * closed_loop.min_push
        per_push = slope * (1 - closed_loop.min_push)
    return Plant(
        closed_loop.response * response.gain * response.full_speed / reach,
        decay,
        response.dead_rows,
        response.errors / reach,
        PIVOT_SHARE * model.meta.peak_speed / reach,
        recorded.magnitude is not None,
        per_push,
        magnitude_errors,
    )


def _button(model: Model, rng: np.random.Generator) -> Button:
    assert model.meta.click
    evidence = model.meta.click.separation**2 * DECISION_S / WINDOW_S
    per_row = model.arrays["click_transitions"] * DECISION_S / model.bin_s
    return Button(
        evidence,
        rng.normal(0, math.sqrt(evidence), 100 * _TRIALS),
        float(np.clip(per_row[MOVING, CLICKING], 1e-6, 0.5)),
        float(np.clip(DECISION_S / model.bin_s - per_row[CLICKING, CLICKING], 1e-6, 0.5)),
        model.meta.click.refractory_ms / 1000 / DECISION_S,
    )
