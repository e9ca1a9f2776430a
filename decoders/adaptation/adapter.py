"""The method of adaptation. The daemon's worker and every offline run use it.

Each second of bins goes through four steps:

1. If the array has changed, begin anew from what was last trusted.
2. Label the last few seconds again, since a selection or a reached target tells what came before.
3. Teach the `AdaptationState` those labels: provisionally, until they are too old to change.
4. Every few seconds, put an `Adjustment` in force, from the tuning that has predicted best.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spikeloop.core.native import Floats
from spikeloop.protocol.names import AUTO
from spikeloop.protocol.status import AdaptState
from ..data import finite_rows
from ..linear.encoding import window_means
from ..pipeline.model import Model
from .baseline import (
    REST,
    TICK_S,
    BinBatch,
    TrainingBaseline,
    all_in_window,
    window_bins,
    windows_in,
)
from .drift import CHANGED, QUICK_SPANS_S, active_channels, has_changed, is_same_array, rate_shift
from .labels import Labeller, total_has_moved
from .matching import matched_sources
from .settings import parse_methods
from .state import AdaptationState, History, UnstableChannels, Windows
from .updates import IN_FORCE, LEARNED, Readouts, best_view, label_readout

_SETTLING_S = 4.0  # of data for new baselines, before any go live
_UNFIT_AFTER_S = 15.0  # after which an array that is not recognised is reported as unfit
_WAIT_SHARE = 0.1  # the wait between updates, as a share of the history's length
_MAX_WAIT_S = 5.0  # between updates
_MATCHING_EVERY_S = 10.0  # between searches for channels that have changed places
_SAME_DAY_WORTH = 600  # the weight of the earlier noise estimate beside today's, in windows
_OTHER_DAY_WORTH = 40  # that weight after a change of the array
_UNLABELLED_WEIGHT = 0.05  # of a window of work, whose label is taken to be the usual one
_SNAPSHOT_EVERY_S = 20.0  # between the copies of the state to which bad labels revert it
_NETWORK_WEIGHT = 1.3  # on the array that it knows, a network beats its linear approximation
_WARY_S = 30.0  # after a change, for which a click out of rest must be plainer
_CLICK_BIAS_S = 30.0  # over which a click's bias is taken

NOT_FOLLOWED = (
    "the cursor does not go to the task's targets, so nothing is learned from them; check that "
    "they are sent in the model's units and axes, or run `calibrate --touch-up`"
)


class Adapter:
    """Learns adjustments from a stream of bins, starting from the model's saved state."""

    def __init__(self, model: Model, method: str) -> None:
        self._methods = parse_methods(method if model.refits else "normalize")
        self._baseline = baseline = TrainingBaseline(model)
        self._width = window_bins(model.bin_s)
        self._tick_bins = self._width * windows_in(TICK_S)
        self._waiting: list[BinBatch] = []
        self._failed = np.zeros(model.meta.channels, bool)  # since the last tick
        self._unstable = UnstableChannels(baseline)
        self._left_out = self._unstable.channels
        self._trusted = AdaptationState.of(baseline, model.arrays)  # behind the adjustment
        self._begin(self._trusted, settled=True)
        self._unsettled_s = 0.0  # over any number of changes in a row
        self.adjustment = model.adjustment
        self.bins_to_tick = self._tick_bins  # until the next update can come
        self.updates = self.refused = 0
        self.problem: str | None = None

    def _begin(self, state: AdaptationState, settled: bool) -> None:
        self._first = self._closed = self._current = state
        self._snapshots = [state, state]  # as it was lately, while the labels made sense
        self._settled = settled
        self._labeller = Labeller(self._baseline, self._methods, proven=settled)
        self._changed = not settled
        self._history = History(self._baseline)
        self._wary = False
        self._unsteady_s = -np.inf if settled else 0.0
        self._updated_s = self._matched_s = self._snapshot_s = 0.0

    @property
    def state(self) -> AdaptState:
        if not self._settled:
            return "unfit" if self._unsettled_s >= _UNFIT_AFTER_S else "settling"
        return "resting" if self._labeller.resting else "learning"

    def observe(self, bins: BinBatch, failed: Sequence[int] = ()) -> bool:
        """Take the next bins, however many. True if `adjustment` has changed.

        `failed` lists the inputs whose status is not ok.
        """
        self._failed[list(failed)] = True
        self._waiting.append(bins)
        self.bins_to_tick -= len(bins.counts)
        before = self.adjustment
        while self.bins_to_tick <= 0:
            joined = BinBatch.join(self._waiting)
            self._waiting = [joined.take(slice(self._tick_bins, None))]
            self.bins_to_tick += self._tick_bins
            try:
                with np.errstate(all="ignore"):  # whatever comes of it is checked
                    self._tick(joined.take(slice(self._tick_bins)))
            except ValueError:  # which includes a singular matrix
                self.refused += 1
                self._begin(self._trusted, settled=True)
            self._failed = np.isin(np.arange(len(self._failed)), failed)
        return self.adjustment is not before

    def learned(self) -> dict[str, Floats]:
        """The arrays of its state and its adjustment, for `Model.adapted`. May be empty."""
        return {**self._trusted.arrays(), **self.adjustment.arrays()} if self.adjustment else {}

    def _tick(self, bins: BinBatch) -> None:
        counts = window_means(bins.counts, self._width)
        usable = all_in_window(bins.usable, self._width)
        usable &= np.append(usable[1:], True)  # a fault is noticed late
        if usable.sum() > 2 and self._has_changed(counts[usable]):
            self._begin_anew(counts[usable])
            usable[: len(usable) // 2] = False  # they may be from before it
        views = Readouts(self._current, self._baseline, self._unstable.channels)
        self._history.add(bins, counts, usable, self._outputs(views, counts))
        if not usable.any():
            return
        self._label(views)
        self._learn()
        self._settle()
        wary = self._is_wary()
        if self._is_due() or (self._is_ready and wary != self._wary):
            self._wary = wary
            self._update(views)

    def _has_changed(self, counts: Floats) -> bool:
        history = self._history
        state = self._trusted if self._settled else self._current
        has_baseline = self._settled or history.seconds > 2
        scattered = self._unstable.note(counts, self._failed, state, has_baseline)
        channel_mask = active_channels(counts) & ~self._unstable.channels
        earlier = history.valid.counts if self._settled and history.seconds else counts[:0]
        recent = np.vstack([earlier[-windows_in(QUICK_SPANS_S[-1]) :], counts])
        # A lower limit than the hold's, so that no hold is left without a new baseline.
        limit = CHANGED / 2 if self._settled else CHANGED + 2 / max(windows_in(history.seconds), 1)
        z_scores = state.standardized(recent)
        return scattered or has_changed(recent * channel_mask, z_scores, state.shared, limit)

    def _begin_anew(self, counts: Floats) -> None:
        trusted = self._trusted
        channel_mask = active_channels(counts) & ~self._unstable.channels
        self._unstable.keep_only_silent()
        latest = counts[len(counts) // 2 :]
        moved = rate_shift(trusted.standardized(latest), trusted.shared, channel_mask)[0]
        mean = np.where(self._unstable.channels, trusted.mean, latest.mean(axis=0))
        min_std = self._baseline.min_std
        self._begin(trusted.after_change(mean, max(moved, CHANGED), min_std), settled=False)

    def _outputs(self, views: Readouts, counts: Floats) -> Floats:
        """Decode by each view, as windows × views × outputs. No view has seen these windows yet."""
        state = self._current
        own = views.own()
        z_scores = state.standardized(counts)
        in_force = views.refitted(state.promoted) if state.promoted.any() else own
        readouts = own, in_force, views.refitted(state.learned)
        return np.stack([z_scores @ each.T for each in readouts], 1)

    def _label(self, views: Readouts) -> None:
        """Label the open windows. If the task's labels stop making sense, undo what they taught."""
        self._labeller.label(self._history, self._current, views, self._settled)
        if self._labeller.misled and not self.problem:
            older = self._snapshots[0]
            self._closed = replace(self._closed, learned=older.learned, promoted=older.promoted)
            self._current = replace(self._current, promoted=older.promoted)
            self._updated_s = -np.inf
            self.problem = NOT_FOLLOWED
        elif self._labeller.followed:
            self.problem = None

    def _learn(self) -> None:
        history = self._history
        unstable = self._unstable.channels
        history.forget(unstable, self._current.mean)
        closed = self._updated(self._closed, history.closing())
        open_ = history.open
        z_scores = closed.standardized(open_.counts[open_.usable])
        moved = rate_shift(z_scores, closed.shared, ~unstable, np.mean)[1]
        if moved > CHANGED:  # some channels have changed, if not the array
            history.keep_only_recent()
        self._closed = closed = closed.later(TICK_S, moved)
        if (lasting := self._unstable.lasting).any():
            self._closed = replace(closed, mean=np.where(lasting, history.latest, closed.mean))
        self._current = replace(self._updated(self._closed, open_), promoted=self._current.promoted)

    def _updated(self, state: AdaptationState, windows: Windows) -> AdaptationState:
        windows = windows.take(windows.usable)
        labels = windows.relative_labels(self._baseline)
        labelled = finite_rows(windows.labels)
        # An unstable channel is taken to do just what is expected of it.
        expected = labels @ state.learned.T
        z_scores = np.where(windows.channel_mask, state.standardized(windows.counts), expected)
        return state.updated(z_scores, labels, np.where(labelled, 1.0, _UNLABELLED_WEIGHT))

    def _settle(self) -> None:
        """Accept new baselines once there is enough data, if the array is still the same one."""
        self._unsettled_s = 0.0 if self._settled else self._unsettled_s + TICK_S
        history = self._history
        trusted = self._trusted
        if not self._settled and history.seconds >= _SETTLING_S:
            self._settled = is_same_array(history.valid.counts, trusted.mean, trusted.shared)
            self._updated_s = -np.inf

    def _is_wary(self) -> bool:
        """Whether the subject rests, and the baselines have lately been unstable."""
        history = self._history
        labeller = self._labeller
        off_baseline = labeller.resting and (
            not labeller.at_zero or total_has_moved(history.recent)
        )
        if off_baseline or (self._unstable.channels != self._left_out).any():
            self._unsteady_s = history.seconds
        return labeller.resting and history.seconds - self._unsteady_s < _WARY_S

    @property
    def _is_ready(self) -> bool:
        return self._settled and self._history.seconds >= _SETTLING_S

    def _is_due(self) -> bool:
        """Whether it is time for an update. A newly unstable channel does not wait."""
        seconds = self._history.seconds
        waited = seconds - self._updated_s > min(_WAIT_SHARE * seconds, _MAX_WAIT_S)
        newly_unstable = self._unstable.channels & ~self._left_out
        return self._is_ready and (waited or bool(newly_unstable.any()))

    def _update(self, views: Readouts) -> None:
        history = self._history
        baseline = self._baseline
        state = self._with_statistics(self._current)
        valid = history.valid
        working = finite_rows(valid.labels) & (valid.labels[:, REST] == 0)
        expected = views.response(valid.labels[working])
        promoted = bool(state.promoted.any())
        best = best_view(valid.outputs[working], expected, self._own_weight(), promoted)
        if not self.problem and best != IN_FORCE:
            state = replace(state, promoted=state.learned * (best == LEARNED))
        if {AUTO, "stabilize"} & set(self._methods) and not state.promoted.any():
            state = self._rematched(state)
        self._left_out = self._unstable.channels
        recent = valid.counts[-windows_in(_CLICK_BIAS_S) :]
        adjustment = Readouts(state, baseline, self._left_out).adjustment(recent, self._wary)
        adjustment.check(baseline.model.meta.channels, baseline.dims)
        kept = {name: getattr(state, name) for name in ("std", "factors", "sources", "promoted")}
        self._closed = replace(self._closed, **kept)
        self._current = self._trusted = state
        self.adjustment = adjustment
        self.updates += 1
        self._updated_s = history.seconds
        sensible = self._labeller.proven and not self.problem
        if sensible and history.seconds - self._snapshot_s > _SNAPSHOT_EVERY_S:
            self._snapshots = [self._snapshots[1], state]
            self._snapshot_s = history.seconds

    def _own_weight(self) -> float:
        """The weight of the model's own view. On a changed array, a network's tells nothing."""
        if self._baseline.is_linear:
            return 1.0
        return 0.0 if self._changed or self._current.promoted.any() else _NETWORK_WEIGHT

    def _with_statistics(self, state: AdaptationState) -> AdaptationState:
        """Estimate the noise factors and each channel's standard deviation from the history."""
        valid = self._history.valid
        first = self._first
        min_std = self._baseline.min_std
        worth = _OTHER_DAY_WORTH if self._changed else _SAME_DAY_WORTH
        # Unlabelled movement would pass for noise, which a refitted readout shuts out.
        labelled = valid.take(finite_rows(valid.labels) | (not state.promoted.any()))
        if len(labelled.counts) > 1:
            readout, _ = label_readout(state.learned, state.factors)
            read = state.standardized(labelled.counts) @ readout.T
            given = finite_rows(labelled.labels)[:, None]
            labels = np.where(given, labelled.relative_labels(self._baseline), read)
            state = state.with_noise(first, worth, labelled.counts, labels)
        working = valid.take(valid.labels[:, REST] != 1)
        squares = ((working.counts - state.mean) ** 2 * working.channel_mask).sum(axis=0)
        expected = first.std**2 * (state.mean + min_std) / (first.mean + min_std)
        variance = (squares + worth * expected) / (working.channel_mask.sum(axis=0) + worth)
        return replace(state, std=np.maximum(np.sqrt(variance), min_std))

    def _rematched(self, state: AdaptationState) -> AdaptationState:
        history = self._history
        baseline = self._baseline
        if history.seconds - self._matched_s < _MATCHING_EVERY_S:
            return state
        self._matched_s = history.seconds
        z_scores = state.standardized(history.valid.counts)
        stable = ~self._unstable.channels
        permutation = matched_sources(z_scores, state.mean, state.permutation, stable, baseline)
        moved = permutation != state.permutation
        trained = baseline.encoding.tuning / baseline.std[:, None]
        tuning = state.learned.copy()
        tuning[permutation[moved]] = trained[moved]
        if moved.any():
            self._closed = replace(self._closed, learned=tuning, earlier=tuning)
        return replace(state, sources=permutation.astype(np.float64), learned=tuning)
