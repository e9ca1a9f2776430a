"""Labelling windows with what the subject meant: what the task showed, or rest, or nothing.

Labels are as in `baseline.py`. A goal is the task's target, or else the place of the next selection
(Jarosiewicz et al. 2015). It counts only if the subject was seen to go for it, so a task that
reports wrongly teaches nothing.

Rest is told from work by the channels. They have a say in clicks too: a click that learned only
from its own decisions would breed false ones, or fall silent for good.
"""

from collections.abc import Collection
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from spikeloop.protocol.names import AUTO
from ..data import Binned, known_rows
from ..intention import push_toward
from ..linear.encoding import window_means
from .baseline import (
    CLICK,
    MAGNITUDE,
    REST,
    TICK_S,
    BinBatch,
    Encoding,
    TrainingBaseline,
    throughout,
    window_bins,
    windows_in,
)
from .drift import active_channels, rate_shift
from .state import OPEN_S, AdaptationState, History, Windows
from .updates import IN_FORCE, Readouts, follows_labels, label_readout

_PATIENCE_S = 4.0  # after which a target that has not moved may no longer be the goal
_LEAP = 0.15  # in reaches. A target that moves by less is being pursued
_DISTANCES = (0.12, 5.0)  # in reaches, at which a goal can plausibly appear
_APPROACHED = 0.5  # of that first distance
_LOOK_BACK_S = 3.0  # before a selection, for which its place was the goal
_LAST_STRETCH_S = 1.0  # likewise, after a longer gap
_NEAR = 1 / 6  # in reaches, where the subject may be clicking
_PRESS_S = (-0.08, 0.2)  # around a click
_STOP_S = (-0.05, 0.2)  # around a selection
_FLYING = 0.5  # in reaches a second. A selection at such a speed was an accident
_CLICKED = 1.3  # a click that was decoded is plainer than the average attempt in training

_SPAN_S = 6.0
_SMOOTHING_S = 0.4
_STEP_S = 1.0
_LABEL_VARIANCE = 0.2  # of each, at work
_NOISE_HEADROOM = 1.7  # times the variance at rest
_RESTING_SHARE = 0.12  # of the variance at work
_MAX_AT_REST = 0.2  # of a full push or a click
_MOVED = 0.25  # of the usual rate
_MIN_EFFORT = 0.02  # the shift from rest, in spreads squared

Flags: TypeAlias = NDArray[np.bool_]

_WAKING_S = 2.0  # for which work may pass for rest
_IN_A_ROW = 3  # targets that the cursor went for, or did not
_MAX_UNPROVEN_S = 90.0  # of believing targets that it never goes for
_ATTEMPT = (0.15, 1.1)  # the magnitude and the click of an attempt that was not decoded
_STOPPED = 0.3  # a magnitude below this is no push
_STRAINING = 0.3  # of a full push, kept up for seconds
_NO_CLICK = 0.45  # a click that is read below this was surely none
_PLAIN_CLICK = 0.7  # and above this, surely one


class TaskLabels(NamedTuple):
    labels: Floats  # bins × labels, NaN where unknown
    approached: NDArray[np.bool_]  # whether the cursor went for that goal
    prompted: NDArray[np.bool_]  # whether a fresh target was shown
    missed: list[bool]  # for each target that has ended, whether the cursor failed to go for it


def task_labels(
    bins: BinBatch, bin_s: float, reach: float, targets: bool, selections: bool
) -> TaskLabels:
    """Label bins by the task's `targets`, and where those tell nothing, by the `selections`."""
    nowhere = np.full_like(bins.target, np.nan)
    deliberate = _deliberate(bins, bin_s, reach)
    shown = _without_stale(bins.target, bin_s)
    push, approached, missed = _pushes(bins.cursor, shown if targets else nowhere, bin_s, reach)
    if selections:
        goal = _selected_next(bins, deliberate, bin_s)
        inferred, neared, _ = _pushes(bins.cursor, goal, bin_s, reach)
        untold = ~known_rows(shown) if targets else np.ones(len(push), bool)
        push[untold], approached[untold] = inferred[untold], neared[untold]
    labels = np.pad(push, ((0, 0), (0, -MAGNITUDE)))
    labels[:, MAGNITUDE] = np.linalg.norm(push, axis=1)
    if bins.clicked.any():
        # An attempt that was not decoded leaves no trace, so near a goal only a click is sure.
        labels[labels[:, MAGNITUDE] < (1 + _NEAR) / 2, CLICK] = np.nan
        first, stop = (round(seconds / bin_s) for seconds in _PRESS_S)
        for click in np.flatnonzero(bins.clicked & deliberate):
            pressed = slice(max(click + first, 0), click + stop)
            labels[pressed] = np.nan_to_num(labels[pressed])
            labels[pressed, CLICK] = _CLICKED
            approached[pressed] = True
    return TaskLabels(labels, approached, known_rows(shown), missed)


def _without_stale(target: Floats, bin_s: float) -> Floats:
    rows = np.arange(len(target))
    moved = np.diff(target, axis=0, prepend=np.nan).any(axis=1)
    age_s = (rows - np.maximum.accumulate(rows * moved)) * bin_s
    return np.where(age_s[:, None] > _PATIENCE_S, np.nan, target)


def _deliberate(bins: BinBatch, bin_s: float, reach: float) -> NDArray[np.bool_]:
    """The selections and clicks made at a stop. To learn from the others would breed more."""
    deliberate = bins.selected | bins.clicked
    rows = np.flatnonzero(deliberate)
    first, last = (np.clip(rows + round(s / bin_s), 0, len(deliberate) - 1) for s in _STOP_S)
    moved = np.linalg.norm(bins.cursor[last] - bins.cursor[first], axis=1)
    deliberate[rows[moved > _FLYING * reach * (last - first) * bin_s]] = False
    return deliberate


def _selected_next(bins: BinBatch, deliberate: NDArray[np.bool_], bin_s: float) -> Floats:
    """After a long gap the subject may have been idle, so only its end counts."""
    goal = np.full_like(bins.cursor, np.nan)
    start = None
    for end in np.flatnonzero(bins.selected).tolist():
        if start is None or (end - start) * bin_s > _LOOK_BACK_S:
            start = max(end - round(_LAST_STRETCH_S / bin_s), 0)
        if deliberate[end]:
            goal[start + 1 : end + 1] = bins.cursor[end]
        start = end
    return goal


def _pushes(
    cursor: Floats, goal: Floats, bin_s: float, reach: float
) -> tuple[Floats, NDArray[np.bool_], list[bool]]:
    shown = known_rows(goal) & known_rows(cursor)
    steps = np.linalg.norm(np.diff(goal, axis=0, prepend=np.nan), axis=1)
    edges = np.flatnonzero(~(steps <= _LEAP * reach) & (shown | np.roll(shown, 1)))
    spans = [(a, b) for a, b in zip(edges, [*edges[1:], len(goal)], strict=False) if shown[a]]
    data = Binned.of(np.zeros((len(goal), 0)), round(bin_s * 1e9))
    push = push_toward(data, cursor, goal, np.array([first for first, _ in spans], int), reach)
    distance = np.linalg.norm(goal - cursor, axis=1) / reach
    plausible, approached = np.zeros((2, len(goal)), bool)
    for first, stop in spans:
        if _DISTANCES[0] <= distance[first] <= _DISTANCES[1]:
            plausible[first:stop] = True
            approached[first:stop] = (
                np.nanmin(distance[first:stop]) <= _APPROACHED * distance[first]
            )
    missed = [not approached[first] for first, stop in spans if stop < len(goal)]
    return np.where(plausible[:, None], push, np.nan), approached, missed


class Stillness(NamedTuple):
    """For each window, of the label that was read around it."""

    steady: NDArray[np.bool_]  # it varied no more than noise does
    at_zero: NDArray[np.bool_]  # and it was no push
    push: Floats  # windows × dims: its direction's mean over those seconds, in full pushes


def stillness(
    windows: Windows, state: AdaptationState, encoding: Encoding, resting: bool
) -> Stillness:
    """Only a direction ends `resting`. A change of the shared noise can pass for a magnitude."""
    channel_mask = windows.channel_mask[-1][:, None]
    readout, noise = label_readout(state.learned * channel_mask, state.factors * channel_mask)
    tuned = np.flatnonzero(encoding.tuning[:, :REST].any(axis=0))
    width, span, step = map(windows_in, (_SMOOTHING_S, _SPAN_S, _STEP_S))
    variances = noise[tuned] ** 2 / width
    read = _from_rest(windows.counts, state, encoding) @ readout[tuned].T
    judged = slice(encoding.usual.size + MAGNITUDE if resting else None)
    most = max(_NOISE_HEADROOM, _RESTING_SHARE * np.mean(_LABEL_VARIANCE / variances[judged]))
    steady, at_zero = np.zeros((2, len(read)), bool)
    means_read = np.zeros((len(read), encoding.usual.size))
    for first in range(0, len(read), step):
        stop = min(max(first + (span + step) // 2, span), len(read))
        around = slice(max(stop - span, 0), stop)
        rows = slice(first, first + step)
        means = window_means(read[around][windows.usable[around]], width)
        steady[rows] = (
            len(means) > 4 and (means.var(axis=0, ddof=1) / variances)[judged].mean() < most
        )
        bounds = _MAX_AT_REST + 2 * np.sqrt(variances * width / step)
        at_zero[rows] = (np.abs(read[rows].mean(axis=0)) < bounds).all()
        means_read[rows, tuned] = read[around].mean(axis=0)
    return Stillness(steady, steady & at_zero, means_read[:, :MAGNITUDE])


def total_has_moved(windows: Windows) -> bool:
    """Whether the whole array's rate has just risen or fallen. No label shows that."""
    totals = windows.counts[windows.usable].sum(axis=1)
    lately = totals[-windows_in(_STEP_S) :]
    return bool(len(totals) and abs(lately.mean() - totals.mean()) > _MOVED * totals.mean())


def shows_effort(counts: Floats, state: AdaptationState, encoding: Encoding) -> bool:
    """Whether these windows are unlike rest. That needs no tuning to be known."""
    z_scores = _from_rest(counts, state, encoding)
    return rate_shift(z_scores, state.factors, active_channels(counts))[1] > _MIN_EFFORT


def _from_rest(counts: Floats, state: AdaptationState, encoding: Encoding) -> Floats:
    return np.asarray(state.standardized(counts) + state.learned @ encoding.from_rest)


class Labeller:
    """Its flags tell of the last call of `label`.

    Until it is `proven`, as after a change of the array, the cursor need not reach its targets.
    """

    def __init__(self, baseline: TrainingBaseline, methods: Collection[str], proven: bool) -> None:
        self._baseline = baseline
        self._width = window_bins(baseline.model.bin_s)
        self._automatic = AUTO in methods
        self._targets = self._automatic or "supervised" in methods
        self._selections = self._automatic or "retrospective" in methods
        self._unproven_s = 0.0
        self.proven = proven
        self.resting = False
        self.at_zero = True  # whether the latest windows read as no push and no click
        self.misled = False  # the task's labels make no sense
        self.followed = False  # they do, and some are new

    def label(
        self, history: History, state: AdaptationState, views: Readouts, settled: bool
    ) -> None:
        """Label the history's open windows anew. The baselines may not have `settled` yet."""
        baseline = self._baseline
        bins = history.bins
        recent = history.recent
        shown = task_labels(
            bins, baseline.model.bin_s, baseline.reach, self._targets, self._selections
        )
        labels = window_means(shown.labels, self._width)
        steered = throughout(bins.steered, self._width)
        prompted = throughout(shown.prompted, self._width)
        attempted = np.zeros(len(labels), bool)
        if baseline.model.meta.click:
            read = views.read(state.standardized(recent.counts), state.learned)
            labels[np.isnan(labels[:, CLICK]) & shows_no_click(read), CLICK] = 0
            attempted = shows_attempt(read) & self._selections
        if self._automatic:  # in a recording, nobody steered by what is decoded now
            labels[~steered] = np.nan
        stills = stillness(recent, state, baseline.encoding, self.resting and not prompted.any())
        told = self._believed(recent, state, labels, shown, stills.steady, steered)
        labels[~told] = np.nan
        missed = attempted & steered & recent.usable & ~(told | stills.steady)
        labels[missed] = np.pad(_ATTEMPT, (baseline.dims, 1))
        to_target = window_means(bins.target - bins.cursor, self._width)
        working = told | missed | (steered & pushes_along(stills.push, to_target))
        rest = self._at_rest(recent, stills, working, settled) & ~prompted
        labels[rest] = np.eye(labels.shape[1])[REST]
        history.label(labels)

    def _believed(
        self,
        recent: Windows,
        state: AdaptationState,
        labels: Floats,
        shown: TaskLabels,
        still: Flags,
        steered: Flags,
    ) -> Flags:
        """Which of the recent windows' labels to learn from. None, if they make no sense."""
        approached = throughout(shown.approached, self._width)
        lately = shown.missed[-_IN_A_ROW:]
        self.proven |= lately.count(False) == _IN_A_ROW
        if self.proven:
            believed = approached
            failing = lately.count(True) == _IN_A_ROW and steered.all() and not still.any()
        else:
            unsure = known_rows(labels) & still & ~approached & recent.usable
            tries = shows_effort(recent.counts[unsure], state, self._baseline.encoding)
            believed = ~unsure | tries
            if believed[-1] and known_rows(labels)[-1]:
                self._unproven_s += TICK_S
            failing = self._unproven_s > _MAX_UNPROVEN_S
        told: Flags = known_rows(labels) & believed & recent.usable
        velocity = recent.outputs[told, IN_FORCE, : self._baseline.dims]
        self.misled = bool(failing) or not follows_labels(velocity, labels[told, :MAGNITUDE])
        self.proven |= self.misled  # from now on, a target counts only if it is approached
        told &= not self.misled
        self.followed = bool(told[-windows_in(OPEN_S) :].any())
        return told

    def _at_rest(self, recent: Windows, stills: Stillness, working: Flags, settled: bool) -> Flags:
        """Which of the recent windows are rest."""
        idle = stills.steady & ~working
        self.resting = bool(idle[-windows_in(OPEN_S) :].all())  # a short stop is part of work
        self.at_zero = bool(stills.at_zero[-1])
        # A steady push is no rest. But nobody keeps one up for long, so that is a wrong baseline.
        lasting = idle.all() and len(idle) >= 2 * windows_in(OPEN_S)
        idle &= stills.at_zero | lasting | (not settled)
        was_rest = recent.labels[:, REST] == 1
        was_rest[-windows_in(_WAKING_S) :] = False
        return np.asarray(idle & self.resting | was_rest & ~working)


def pushes_along(push: Floats, to_target: Floats) -> Flags:
    """Whether the subject strains toward a target, however old. Both are windows × dims.

    To take that for rest would make the push the baseline, and drive the cursor away. A wrong
    baseline does not pass for it for long, since it takes the cursor past the target.
    """
    along = (push * to_target).sum(axis=1)
    return np.asarray(along > _STRAINING * np.linalg.norm(to_target, axis=1))


def shows_no_click(read: Floats) -> Flags:
    """For each of windows × labels, as read from the channels, with its two neighbours."""
    return np.asarray(np.convolve(read[:, CLICK], np.ones(3) / 3)[1:-1] < _NO_CLICK)


def shows_attempt(read: Floats) -> Flags:
    """Whether each window is one of two in a row that show a plain click, and no push."""
    least = np.minimum(read[:-1], read[1:])
    mean = (read[:-1] + read[1:]) / 2
    plain = (mean[:, CLICK] > _PLAIN_CLICK) & (least[:, CLICK] > _PLAIN_CLICK / 2)
    pairs = plain & (mean[:, MAGNITUDE] < _STOPPED)
    return np.asarray(np.append(pairs, False) | np.append(False, pairs))
