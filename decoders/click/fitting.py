"""Labelling bins as moving, clicking or resting, and learning the click decoder from them.

The states' Gaussians share one covariance, taken over 100 ms. Neighbouring bins share much of their
noise, so a single bin's covariance would count the same evidence many times over, and click on it.

A subject clicks while hardly moving, so with one state for all movement, stillness would pass for
a click, and care for rest. Two more states therefore lie on the line from resting to moving.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.errors import InputError
from spikeloop.core.log import log
from spikeloop.core.native import Floats, Ints
from ..base import Arrays
from ..data import Binned, finite_rows, runs
from ..intention import find_aim, has_hand
from ..linear.encoding import Noise
from . import ClickMeta
from .step import CLICKING, MOVING, RESTING, STATES

UNKNOWN = -1
SIGNAL = "the click signal"
HOLDS = "holds on the target"

_PULSE_S = 0.1  # a shorter mark is only a click's moment
_CLICK_S = 0.2  # the length to which such pulses are stretched
_REST_S = 1.0  # stillness this long counts as rest
_SETTLING_S = 0.3  # the start of each rest, which is left unlabelled
_STILL_SHARE = 0.08  # the hand is still below this share of a fast speed
_FAST_QUANTILE = 0.98  # the quantile of speed that counts as fast

_GRAIN_S = 0.02  # bins are averaged into grains of this length, to save memory
WINDOW_S = 0.1  # the Gaussians are fitted to means over this long
_LAGS_S = np.arange(-0.3, 0.51, 0.02)  # the lags of the activity behind the labels that are tried
_MAX_VALUES = 1 << 25  # grains × channels kept from one day
MIN_CLICKS = 10
_MIN_REST_S = 3.0
_FOLDS = 5
_MARGIN_S = 0.1  # around a click, in which the subject may or may not be clicking
_SLOWER = np.array([0.15, 0.5])  # each slower state's share of the way from resting to moving
_SLOW = STATES
_MEDIUM = STATES + 1
# The slowest lasts nearly as rest does, or any steady slow movement would be taken for rest.
_STAYS_S = {MOVING: 0.3, _MEDIUM: 0.3, _SLOW: 3.0, RESTING: 10.0}
_MIN_SEPARATION = 1.5  # a lower one misses clicks or makes false ones


def label_states(data: Binned) -> tuple[Ints, str]:
    """Label each bin with a state or UNKNOWN, and say what the clicks were taken from."""
    states = np.full(len(data), MOVING)
    for start, stop in runs(_at_rest(data)):
        if (stop - start) * data.bin_s >= _REST_S:
            states[start:stop] = RESTING
            states[start : start + round(_SETTLING_S / data.bin_s)] = UNKNOWN
    if not has_click_signal(data):
        states[_holding(data)] = CLICKING
        return states, HOLDS
    states[pressed(data)] = CLICKING
    states[~finite_rows(data.signals["click"])] = UNKNOWN
    return states, SIGNAL


def has_click_signal(data: Binned) -> bool:
    return "click" in data.signals and bool(finite_rows(data.signals["click"]).any())


def pressed(data: Binned) -> NDArray[np.bool_]:
    """For each bin, whether `click` is above 0.5. Presses that are mere pulses last 200 ms."""
    down = data.signals["click"][:, 0] > 0.5
    presses = runs(down)
    if len(presses) and np.median(np.diff(presses)) * data.bin_s < _PULSE_S + 1e-9:
        for start in presses[:, 0]:
            down[start : start + round(_CLICK_S / data.bin_s)] = True
    return down


def _at_rest(data: Binned) -> NDArray[np.bool_]:
    """Where the hand is still, or, with no hand, where the task shows no target."""
    if has_hand(data):
        speeds = np.abs(data.velocity())
        if (known := finite_rows(speeds)).any():
            fast = np.quantile(speeds[known], _FAST_QUANTILE, axis=0)
            return np.asarray((speeds <= _STILL_SHARE * fast).all(axis=1))
    shown = finite_rows(data.signals.get("target", np.zeros((len(data), 1))))
    return ~shown & shown.any()


def _holding(data: Binned) -> NDArray[np.bool_]:
    """Mark the stay on the target with which each trial ended, as in Kao et al. (2017)."""
    try:
        aim = find_aim(data)
    except InputError:
        raise InputError(
            "the recording has no click signal, and no targets to take holds from; import it "
            "with --click, or record while the task sends `click`"
        ) from None
    holding = np.zeros(len(data), bool)
    for start, stop in zip(aim.starts, aim.stops, strict=True):
        outside = np.flatnonzero(~aim.inside[start:stop])
        holding[start + outside[-1] + 1 if len(outside) else stop : stop] = True
    return holding


class ClickFit:
    """Fits the click decoder to days added one by one, keeping their latest labelled grains."""

    def __init__(self, settings: ClickMeta) -> None:
        self._settings = settings
        self._sources = set[str]()
        self._grains: list[NDArray[Any]] = []
        self._states: list[Ints] = []

    def add(self, day: Binned) -> None:
        states, source = label_states(day)
        self._sources.add(source)
        self._bin_s = day.bin_s
        self._floor = day.noise_floor
        self._width = width = max(round(_GRAIN_S / day.bin_s), 1)
        states[~day.valid] = states[day.segment_starts()] = UNKNOWN
        known = np.flatnonzero(states != UNKNOWN)
        stop = known[-1] + 1 if len(known) else 0
        length = min(stop // width, _MAX_VALUES // day.channels)
        rows = slice(stop - length * width, stop)
        grouped = states[rows].reshape(length, width)
        counts = day.counts[rows].reshape(length, width, day.channels)
        self._grains.append(counts.mean(axis=1, dtype=np.float32))
        self._states.append(np.where((grouped == UNKNOWN).any(axis=1), UNKNOWN, grouped[:, 0]))
        while sum(each.size for each in self._grains) > 2 * _MAX_VALUES:
            del self._grains[0], self._states[0]

    def fit(self) -> tuple[ClickMeta, Arrays]:
        """Return the settings with what the fit found, and the arrays that `click_params` takes."""
        grains = np.concatenate(self._grains)
        states = np.concatenate(self._states)
        grain_s = self._width * self._bin_s
        clicks = len(runs(states == CLICKING))
        if clicks < MIN_CLICKS:
            raise InputError(
                f"the recording has {clicks} clicks, and a fit needs at least {MIN_CLICKS}; "
                "record about 50, or fit without --click"
            )
        idle = bool((states == RESTING).sum() * grain_s >= _MIN_REST_S)
        if not idle:
            states[states == RESTING] = MOVING
        length = max(round(WINDOW_S / grain_s), 1)
        starts = np.arange(0, len(grains) - length + 1, max(length // 2, 1))
        windows = sum(grains[starts + step] for step in range(length)) / np.float64(length)
        windows = np.asarray(windows, np.float64)
        floor = self._floor / (length * self._width)
        lag = _best_lag(windows, starts + length // 2, states, grain_s, floor)
        labels = _without_margins(_shifted(states, lag), round(_MARGIN_S / grain_s))
        spanned = np.stack([labels[starts + step] for step in range(length)])
        pure = (spanned == spanned[0]).all(axis=0) & (spanned[0] != UNKNOWN)
        weights, offsets, separation = _emissions(windows[pure], spanned[0, pure], idle, floor)
        if separation < _MIN_SEPARATION:
            log.warning(
                "clicking hardly shows in these channels; record more, or try another gesture",
                separation=round(separation, 2),
            )
        found = {"labels": " and ".join(sorted(self._sources)), "clicks": clicks, "idle": idle}
        found |= {"lag_ms": round(1000 * lag * grain_s, 3), "separation": round(separation, 2)}
        return self._settings.model_copy(update=found), {
            "click_weights": weights / (length * self._width),
            "click_offsets": offsets / (length * self._width),
            "click_transitions": _transitions(states, idle, self._width, grain_s),
        }


def _shifted(states: Ints, lag: int) -> Ints:
    padded = np.pad(states, abs(lag), constant_values=UNKNOWN)
    return padded[abs(lag) - lag :][: len(states)]


def _without_margins(states: Ints, margin: int) -> Ints:
    near = np.convolve(states == CLICKING, np.ones(2 * margin + 1), "same") > 0
    return np.where(near & (states != CLICKING), UNKNOWN, states)


def _best_lag(windows: Floats, middles: Ints, states: Ints, grain_s: float, floor: float) -> int:
    """Find the activity's lag behind the labels in grains. It leads a button, but follows a cue."""
    centred = windows - windows.mean(axis=0)
    lags = np.unique(np.round(_LAGS_S / grain_s).astype(int))
    clicking = np.stack([_shifted(states, lag)[middles] == CLICKING for lag in lags])
    means = clicking @ centred / np.maximum(clicking.sum(axis=1, keepdims=True), 1)
    distances = (means.T * Noise.of(centred, floor).solve(means.T)).sum(axis=0)
    return int(lags[distances.argmax()])


def _emissions(
    windows: Floats, states: Ints, idle: bool, floor: float
) -> tuple[Floats, Floats, float]:
    """Fit a window's log-likelihoods: weights of states × channels, offsets, and the separation.

    The Gaussians are fitted along discriminants that never saw the window in question, so a short
    recording gives a cautious decoder rather than a confident and wrong one.
    """
    used = STATES if idle else RESTING
    if np.bincount(states, minlength=used).min() < _FOLDS:
        raise InputError(
            "the clicks, or the stretches between them, are too short to learn from; check that "
            "the click signal is 1 during a click and 0 otherwise"
        )
    folds = np.zeros(len(states), int)
    held_out = np.zeros((len(states), used - 1))
    for state in range(used):  # each state's windows in consecutive parts
        folds[states == state] = np.linspace(0, _FOLDS, (states == state).sum(), endpoint=False)
    for fold in range(_FOLDS):
        axes, origin = _discriminants(windows[folds != fold], states[folds != fold], floor)
        held_out[folds == fold] = (windows[folds == fold] - origin) @ axes
    means = _means(held_out, states)
    residuals = held_out - means[states]
    if idle:
        residuals = residuals[states != MOVING]  # which vary in how hard the subject pushes
        slower = means[RESTING] + np.outer(_SLOWER, means[MOVING] - means[RESTING])
        means = np.vstack([means, slower])
        used = len(means)
    scatter = np.atleast_2d(np.cov(residuals.T))
    precision = np.linalg.pinv(scatter, hermitian=True)
    axes, origin = _discriminants(windows, states, floor)
    weights = np.zeros((max(used, STATES), windows.shape[1]))
    offsets = np.zeros(len(weights))
    weights[:used] = means @ precision @ axes.T
    offsets[:used] = -weights[:used] @ origin - (means @ precision * means).sum(axis=1) / 2
    apart = np.delete(means, CLICKING, axis=0) - means[CLICKING]
    return weights, offsets, float(np.sqrt(max((apart @ precision * apart).sum(axis=1).min(), 0)))


def _means(values: Floats, states: Ints) -> Floats:
    return np.stack([values[states == state].mean(axis=0) for state in range(states.max() + 1)])


def _discriminants(windows: Floats, states: Ints, floor: float) -> tuple[Floats, Floats]:
    """Σ⁻¹(μⱼ - μ₀) as columns, and μ₀, the mean while moving."""
    means = _means(windows, states)
    noise = Noise.of(windows - means[states], floor)
    return noise.solve((means[1:] - means[MOVING]).T), means[MOVING]


def _transitions(states: Ints, idle: bool, bins_per_grain: int, grain_s: float) -> Floats:
    """Estimate the transitions per bin. Clicks begin and end as often as counted, and once more."""
    known = states[states != UNKNOWN]
    clicking = known == CLICKING
    changes = np.count_nonzero(np.diff(clicking)) / 2 + 1
    presses = changes / (np.count_nonzero(known == MOVING) + 2)
    releases = changes / (np.count_nonzero(clicking) + 2)
    moving = [MOVING, _SLOW, _MEDIUM] if idle else [MOVING]
    per_grain = np.zeros((STATES + len(moving) - 1,) * 2)
    per_grain[CLICKING, moving] = releases / len(moving)
    per_grain[RESTING, moving] = grain_s / _STAYS_S[RESTING] / len(moving)
    per_grain[moving, CLICKING] = presses
    if idle:
        for state in moving:
            per_grain[state, moving] = grain_s / _STAYS_S[state] / (len(moving) - 1)
        per_grain[_SLOW, RESTING] = grain_s / _STAYS_S[_SLOW]
    np.fill_diagonal(per_grain, 0)
    per_bin = per_grain / np.maximum(per_grain.sum(axis=1, keepdims=True), 1) / bins_per_grain
    return np.asarray(per_bin + np.diag(1 - per_bin.sum(axis=1)))
