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
from ..data import Binned, finite_rows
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
    all_in_window,
    window_bins,
    windows_in,
)
from .drift import active_channels, rate_shift
from .state import OPEN_S, AdaptationState, History, Windows
from .updates import IN_FORCE, Readouts, follows_labels, label_readout

Flags: TypeAlias = NDArray[np.bool_]

_STALE_TARGET_S = 4.0  # after which a target that has not moved may no longer be the goal
_MIN_JUMP = 0.15  # in reaches. A target that moves by less is being pursued
_DISTANCES = (0.12, 5.0)  # in reaches, at which a goal can plausibly appear
_APPROACHED = 0.5  # a goal was approached if the distance to it fell to this share
_LOOK_BACK_S = 3.0  # before a selection, for which its place was the goal
_LAST_STRETCH_S = 1.0  # the same, if the selection before was longer ago than that
_NEAR = 1 / 6  # in reaches. This close to a goal, the subject may be clicking
_PRESS_S = (-0.08, 0.2)  # the span around a click that is labelled as clicking
_STOP_S = (-0.05, 0.2)  # the span around a selection over which the cursor's speed is measured
_MAX_SELECTION_SPEED = 0.5  # in reaches a second. A faster selection was an accident
_CLICKED = 1.3  # a decoded click's label: it is plainer than the average attempt in training

_SPAN_S = 6.0  # over which stillness is judged
_SMOOTHING_S = 0.4  # decoded labels are averaged over this long before their variance is taken
_STEP_S = 1.0  # between judgements of stillness
_LABEL_VARIANCE = 0.2  # of each label, while the subject works
_NOISE_HEADROOM = 1.7  # a steady label's variance is under this many times that of its noise,
_RESTING_SHARE = 0.12  # or under this share of its variance at work
_MAX_AT_REST = 0.2  # the share of a full push or click that still counts as zero
_MAX_RATE_CHANGE = 0.25  # the share by which the array's total rate may move and count as steady
_MIN_EFFORT = 0.02  # the shift from rest that shows effort, in squared z-scores

_WAKING_S = 2.0  # for which work may pass for rest
_IN_A_ROW = 3  # targets that the cursor went for, or did not
_MAX_UNPROVEN_S = 90.0  # of believing targets that it never goes for
_ATTEMPT = (0.15, 1.1)  # the magnitude and the click of an attempt that was not decoded
_STOPPED = 0.3  # a magnitude below this is no push
_STRAINING = 0.3  # this share of a full push toward a target, kept up for seconds, is work
_NO_CLICK = 0.45  # a click that is read below this was surely none
_PLAIN_CLICK = 0.7  # a click that is read above this was surely one


class TaskLabels(NamedTuple):
    labels: Floats  # bins × labels, NaN where unknown
    approached: Flags  # whether the cursor went for that goal
    prompted: Flags  # whether a fresh target was shown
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
        no_target = ~finite_rows(shown) if targets else np.ones(len(push), bool)
        push[no_target] = inferred[no_target]
        approached[no_target] = neared[no_target]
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
    return TaskLabels(labels, approached, finite_rows(shown), missed)


def _without_stale(target: Floats, bin_s: float) -> Floats:
    rows = np.arange(len(target))
    moved = np.diff(target, axis=0, prepend=np.nan).any(axis=1)
    age_s = (rows - np.maximum.accumulate(rows * moved)) * bin_s
    return np.where(age_s[:, None] > _STALE_TARGET_S, np.nan, target)


def _deliberate(bins: BinBatch, bin_s: float, reach: float) -> Flags:
    """Flag the selections and clicks made at a stop. Learning from accidents would breed more."""
    deliberate = bins.selected | bins.clicked
    rows = np.flatnonzero(deliberate)
    first, last = (np.clip(rows + round(s / bin_s), 0, len(deliberate) - 1) for s in _STOP_S)
    moved = np.linalg.norm(bins.cursor[last] - bins.cursor[first], axis=1)
    deliberate[rows[moved > _MAX_SELECTION_SPEED * reach * (last - first) * bin_s]] = False
    return deliberate


def _selected_next(bins: BinBatch, deliberate: Flags, bin_s: float) -> Floats:
    """Give each bin the next selection's place as its goal. Of a long gap, only the end counts."""
    goal = np.full_like(bins.cursor, np.nan)
    start = None
    for end in np.flatnonzero(bins.selected).tolist():
        if start is None or (end - start) * bin_s > _LOOK_BACK_S:  # the subject may have been idle
            start = max(end - round(_LAST_STRETCH_S / bin_s), 0)
        if deliberate[end]:
            goal[start + 1 : end + 1] = bins.cursor[end]
        start = end
    return goal


def _pushes(
    cursor: Floats, goal: Floats, bin_s: float, reach: float
) -> tuple[Floats, Flags, list[bool]]:
    """The push toward `goal` in each bin, then `approached` and `missed` as in `TaskLabels`."""
    shown = finite_rows(goal) & finite_rows(cursor)
    steps = np.linalg.norm(np.diff(goal, axis=0, prepend=np.nan), axis=1)
    edges = np.flatnonzero(~(steps <= _MIN_JUMP * reach) & (shown | np.roll(shown, 1)))
    spans = [(a, b) for a, b in zip(edges, [*edges[1:], len(goal)], strict=False) if shown[a]]
    data = Binned.of(np.zeros((len(goal), 0)), round(bin_s * 1e9))
    push = push_toward(data, cursor, goal, np.array([first for first, _ in spans], int), reach)
    distance = np.linalg.norm(goal - cursor, axis=1) / reach
    plausible, approached = np.zeros((2, len(goal)), bool)
    for first, stop in spans:
        if _DISTANCES[0] <= distance[first] <= _DISTANCES[1]:
            plausible[first:stop] = True
            closest = np.nanmin(distance[first:stop])
            approached[first:stop] = closest <= _APPROACHED * distance[first]
    missed = [not approached[first] for first, stop in spans if stop < len(goal)]
    return np.where(plausible[:, None], push, np.nan), approached, missed


class Stillness(NamedTuple):
    """How still the label was that was decoded around each window."""

    steady: Flags  # it varied no more than noise does
    at_zero: Flags  # and it was no push
    push: Floats  # windows × dims: its direction's mean over those seconds, in full pushes


def stillness(
    windows: Windows, state: AdaptationState, encoding: Encoding, resting: bool
) -> Stillness:
    """Judge each window's stillness. While `resting`, only the direction counts."""
    channel_mask = windows.channel_mask[-1][:, None]
    readout, noise = label_readout(state.learned * channel_mask, state.factors * channel_mask)
    tuned = np.flatnonzero(encoding.tuning[:, :REST].any(axis=0))
    width, span, step = map(windows_in, (_SMOOTHING_S, _SPAN_S, _STEP_S))
    variances = noise[tuned] ** 2 / width
    decoded = _from_rest(windows.counts, state, encoding) @ readout[tuned].T
    # A change of the shared noise can pass for a magnitude, and must not end a rest.
    judged = slice(encoding.usual.size + MAGNITUDE if resting else None)
    threshold = max(_NOISE_HEADROOM, _RESTING_SHARE * np.mean(_LABEL_VARIANCE / variances[judged]))
    steady, at_zero = np.zeros((2, len(decoded)), bool)
    span_means = np.zeros((len(decoded), encoding.usual.size))
    for first in range(0, len(decoded), step):
        stop = min(max(first + (span + step) // 2, span), len(decoded))
        around = slice(max(stop - span, 0), stop)
        rows = slice(first, first + step)
        means = window_means(decoded[around][windows.usable[around]], width)
        steady[rows] = (
            len(means) > 4 and (means.var(axis=0, ddof=1) / variances)[judged].mean() < threshold
        )
        bounds = _MAX_AT_REST + 2 * np.sqrt(variances * width / step)
        at_zero[rows] = (np.abs(decoded[rows].mean(axis=0)) < bounds).all()
        span_means[rows, tuned] = decoded[around].mean(axis=0)
    return Stillness(steady, steady & at_zero, span_means[:, :MAGNITUDE])


def total_has_moved(windows: Windows) -> bool:
    """Whether the whole array's rate has just risen or fallen. No label shows that."""
    totals = windows.counts[windows.usable].sum(axis=1)
    latest = totals[-windows_in(_STEP_S) :]
    if not len(totals):
        return False
    return bool(abs(latest.mean() - totals.mean()) > _MAX_RATE_CHANGE * totals.mean())


def shows_effort(counts: Floats, state: AdaptationState, encoding: Encoding) -> bool:
    """Whether these windows are unlike rest. That needs no tuning to be known."""
    z_scores = _from_rest(counts, state, encoding)
    return rate_shift(z_scores, state.factors, active_channels(counts))[1] > _MIN_EFFORT


def _from_rest(counts: Floats, state: AdaptationState, encoding: Encoding) -> Floats:
    return np.asarray(state.standardized(counts) + state.learned @ encoding.from_rest)


class Labeller:
    """Labels a history's windows. Its flags describe the last call of `label`.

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
        steered = all_in_window(bins.steered, self._width)
        prompted = all_in_window(shown.prompted, self._width)
        attempted = np.zeros(len(labels), bool)
        if baseline.model.click_decoder:
            read = views.decode_labels(state.standardized(recent.counts), state.learned)
            labels[np.isnan(labels[:, CLICK]) & shows_no_click(read), CLICK] = 0
            attempted = shows_attempt(read) & self._selections
        if self._automatic:  # in a recording, nobody steered by what is decoded now
            labels[~steered] = np.nan
        stills = stillness(recent, state, baseline.encoding, self.resting and not prompted.any())
        accepted = self._accepted(recent, state, labels, shown, stills.steady, steered)
        labels[~accepted] = np.nan
        missed = attempted & steered & recent.usable & ~(accepted | stills.steady)
        labels[missed] = np.pad(_ATTEMPT, (baseline.dims, 1))
        to_target = window_means(bins.target - bins.cursor, self._width)
        working = accepted | missed | (steered & pushes_along(stills.push, to_target))
        rest = self._at_rest(recent, stills, working, settled) & ~prompted
        labels[rest] = np.eye(labels.shape[1])[REST]
        history.label(labels)

    def _accepted(
        self,
        recent: Windows,
        state: AdaptationState,
        labels: Floats,
        shown: TaskLabels,
        still: Flags,
        steered: Flags,
    ) -> Flags:
        """Flag the recent windows whose labels to learn from: none, if they make no sense."""
        approached = all_in_window(shown.approached, self._width)
        latest = shown.missed[-_IN_A_ROW:]
        self.proven |= latest.count(False) == _IN_A_ROW
        if self.proven:
            believed = approached
            failing = latest.count(True) == _IN_A_ROW and steered.all() and not still.any()
        else:
            unsure = finite_rows(labels) & still & ~approached & recent.usable
            tries = shows_effort(recent.counts[unsure], state, self._baseline.encoding)
            believed = ~unsure | tries
            if believed[-1] and finite_rows(labels)[-1]:
                self._unproven_s += TICK_S
            failing = self._unproven_s > _MAX_UNPROVEN_S
        accepted: Flags = finite_rows(labels) & believed & recent.usable
        velocity = recent.outputs[accepted, IN_FORCE, : self._baseline.dims]
        self.misled = bool(failing) or not follows_labels(velocity, labels[accepted, :MAGNITUDE])
        self.proven |= self.misled  # from now on, a target counts only if it is approached
        accepted &= not self.misled
        self.followed = bool(accepted[-windows_in(OPEN_S) :].any())
        return accepted

    def _at_rest(self, recent: Windows, stills: Stillness, working: Flags, settled: bool) -> Flags:
        """Flag the recent windows that are rest."""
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
    """Flag each of windows × decoded labels that, averaged with its neighbours, shows no click."""
    return np.asarray(np.convolve(read[:, CLICK], np.ones(3) / 3)[1:-1] < _NO_CLICK)


def shows_attempt(read: Floats) -> Flags:
    """Whether each window is one of two in a row that show a plain click, and no push."""
    lower = np.minimum(read[:-1], read[1:])
    mean = (read[:-1] + read[1:]) / 2
    plain = (mean[:, CLICK] > _PLAIN_CLICK) & (lower[:, CLICK] > _PLAIN_CLICK / 2)
    pairs = plain & (mean[:, MAGNITUDE] < _STOPPED)
    return np.asarray(np.append(pairs, False) | np.append(False, pairs))
