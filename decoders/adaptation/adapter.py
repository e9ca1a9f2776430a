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
from ..data import known_rows
from ..linear.encoding import window_means
from ..pipeline.model import Model
from .baseline import REST, TICK_S, BinBatch, TrainingBaseline, throughout, window_bins, windows_in
from .drift import CHANGED, QUICK_SPANS_S, has_changed, heard_in, is_same_array, shift_in
from .labels import Labeller, total_has_moved
from .matching import matched_sources
from .settings import parse_methods
from .state import AdaptationState, History, UnstableChannels, Windows
from .updates import IN_FORCE, LEARNED, Views, best_view, label_readout

_SETTLING_S = 4.0  # of baselines, before any go live
_UNFIT_AFTER_S = 15.0  # of an array that is not recognised
_WAIT_SHARE = 0.1  # of the history, between updates
_LONGEST_WAIT_S = 5.0
_MATCHING_EVERY_S = 10.0
_SAME_DAY_WORTH = 600  # windows, which earlier noise is worth beside today's
_OTHER_DAY_WORTH = 40  # likewise, after a change
_UNLABELLED_WEIGHT = 0.05  # of a window of work, whose label is taken to be the usual one
_GOOD_FOR_S = 20.0  # between the copies to which bad labels send it back
_NETWORKS_FAVOUR = 1.3  # on the array that it knows, it beats the matrix that stands for it
_WARY_S = 30.0  # after a change, for which a click out of rest must be plainer
_LATELY_S = 30.0  # over which a click's bias is taken

NOT_FOLLOWED = (
    "the cursor does not go to the task's targets, so nothing is learned from them; check that "
    "they are sent in the model's units and axes, or run `calibrate --touch-up`"
)


class Adapter:
    """Goes on from whatever the model had learned when it was saved."""

    def __init__(self, model: Model, method: str) -> None:
        self._methods = parse_methods(method)
        self._reference = reference = TrainingBaseline(model)
        self._width = window_bins(model.bin_s)
        self._tick_bins = self._width * windows_in(TICK_S)
        self._waiting: list[BinBatch] = []
        self._failed = np.zeros(model.meta.channels, bool)  # since the last tick
        self._unstable = UnstableChannels(reference)
        self._doubted = self._unstable.channels
        self._trusted = AdaptationState.of(reference, model.arrays)  # behind the adjustment
        self._begin(self._trusted, settled=True)
        self._unsettled_s = 0.0  # over any number of changes in a row
        self.adjustment = model.adjustment
        self.bins_to_tick = self._tick_bins  # until the next update can come
        self.updates = self.refused = 0
        self.problem: str | None = None

    def _begin(self, known: AdaptationState, settled: bool) -> None:
        self._first = self._closed = self._known = known
        self._good = [known, known]  # as it was lately, while the labels made sense
        self._settled = settled
        self._labeller = Labeller(self._reference, self._methods, proven=settled)
        self._changed = not settled
        self._history = History(self._reference)
        self._wary = False
        self._unsteady_s = -np.inf if settled else 0.0
        self._updated_s = self._matched_s = self._good_s = 0.0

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
        usable = throughout(bins.usable, self._width)
        usable &= np.append(usable[1:], True)  # a fault is noticed late
        if usable.sum() > 2 and self._has_changed(counts[usable]):
            self._begin_anew(counts[usable])
            usable[: len(usable) // 2] = False  # they may be from before it
        views = Views(self._known, self._reference, self._unstable.channels)
        self._history.add(bins, counts, usable, self._read(views, counts))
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
        known = self._trusted if self._settled else self._known
        scattered = self._unstable.note(
            counts, self._failed, known, self._settled or history.seconds > 2
        )
        heard = heard_in(counts) & ~self._unstable.channels
        earlier = history.sound.counts if self._settled and history.seconds else counts[:0]
        lately = np.vstack([earlier[-windows_in(QUICK_SPANS_S[-1]) :], counts])
        # A lower limit than the hold's, so that no hold is left without a new baseline.
        limit = CHANGED / 2 if self._settled else CHANGED + 2 / max(windows_in(history.seconds), 1)
        scores = known.standardized(lately)
        return scattered or has_changed(lately * heard, scores, known.shared, limit)

    def _begin_anew(self, counts: Floats) -> None:
        trusted = self._trusted
        heard = heard_in(counts) & ~self._unstable.channels
        self._unstable.keep_only_silent()
        latest = counts[len(counts) // 2 :]
        moved = shift_in(trusted.standardized(latest), trusted.shared, heard)[0]
        mean = np.where(self._unstable.channels, trusted.mean, latest.mean(axis=0))
        least = self._reference.least_spread
        self._begin(trusted.after_change(mean, max(moved, CHANGED), least), settled=False)

    def _read(self, views: Views, counts: Floats) -> Floats:
        """Windows × views × outputs. No view has seen these windows yet."""
        known = self._known
        own = views.own()
        scores = known.standardized(counts)
        in_force = views.refitted(known.promoted) if known.promoted.any() else own
        return np.stack(
            [scores @ each.T for each in (own, in_force, views.refitted(known.learned))], 1
        )

    def _label(self, views: Views) -> None:
        """When the task's labels stop making sense, what they taught lately is undone."""
        self._labeller.label(self._history, self._known, views, self._settled)
        if self._labeller.misled and not self.problem:
            good = self._good[0]
            self._closed = replace(self._closed, learned=good.learned, promoted=good.promoted)
            self._known = replace(self._known, promoted=good.promoted)
            self._updated_s = -np.inf
            self.problem = NOT_FOLLOWED
        elif self._labeller.followed:
            self.problem = None

    def _learn(self) -> None:
        history = self._history
        doubted = self._unstable.channels
        history.forget(doubted, self._known.mean)
        closed = self._taught(self._closed, history.closing())
        open_ = history.open
        scores = closed.standardized(open_.counts[open_.usable])
        moved = shift_in(scores, closed.shared, ~doubted, np.mean)[1]
        if moved > CHANGED:  # some channels have changed, if not the array
            history.keep_only_recent()
        self._closed = closed = closed.later(TICK_S, moved)
        if (lasting := self._unstable.lasting).any():
            self._closed = replace(closed, mean=np.where(lasting, history.latest, closed.mean))
        self._known = replace(self._taught(self._closed, open_), promoted=self._known.promoted)

    def _taught(self, known: AdaptationState, windows: Windows) -> AdaptationState:
        windows = windows.take(windows.usable)
        labels = windows.relative_labels(self._reference)
        told = known_rows(windows.labels)
        # A doubted channel is taken to do just what is expected of it.
        scores = np.where(
            windows.heard, known.standardized(windows.counts), labels @ known.learned.T
        )
        return known.taught(scores, labels, np.where(told, 1.0, _UNLABELLED_WEIGHT))

    def _settle(self) -> None:
        """New baselines go live only on an array that is still the same one."""
        self._unsettled_s = 0.0 if self._settled else self._unsettled_s + TICK_S
        history = self._history
        trusted = self._trusted
        if not self._settled and history.seconds >= _SETTLING_S:
            self._settled = is_same_array(history.sound.counts, trusted.mean, trusted.shared)
            self._updated_s = -np.inf

    def _is_wary(self) -> bool:
        """Whether the subject rests, and the baselines have lately been in doubt."""
        history = self._history
        labeller = self._labeller
        off_baseline = labeller.resting and (
            not labeller.at_zero or total_has_moved(history.recent)
        )
        if off_baseline or (self._unstable.channels != self._doubted).any():
            self._unsteady_s = history.seconds
        return labeller.resting and history.seconds - self._unsteady_s < _WARY_S

    @property
    def _is_ready(self) -> bool:
        return self._settled and self._history.seconds >= _SETTLING_S

    def _is_due(self) -> bool:
        """A channel that has just come into doubt does not wait."""
        seconds = self._history.seconds
        waited = seconds - self._updated_s > min(_WAIT_SHARE * seconds, _LONGEST_WAIT_S)
        return self._is_ready and (waited or bool((self._unstable.channels & ~self._doubted).any()))

    def _update(self, views: Views) -> None:
        history = self._history
        reference = self._reference
        known = self._with_statistics(self._known)
        sound = history.sound
        working = known_rows(sound.labels) & (sound.labels[:, REST] == 0)
        wanted = views.answer(sound.labels[working])
        best = best_view(sound.outputs[working], wanted, self._favour(), bool(known.promoted.any()))
        if not self.problem and best != IN_FORCE:
            known = replace(known, promoted=known.learned * (best == LEARNED))
        if {AUTO, "stabilize"} & set(self._methods) and not known.promoted.any():
            known = self._rematched(known)
        self._doubted = self._unstable.channels
        lately = sound.counts[-windows_in(_LATELY_S) :]
        adjustment = Views(known, reference, self._doubted).adjustment(lately, self._wary)
        adjustment.check(reference.model.meta.channels, reference.dims)
        kept = {name: getattr(known, name) for name in ("spread", "factors", "sources", "promoted")}
        self._closed = replace(self._closed, **kept)
        self._known = self._trusted = known
        self.adjustment, self.updates = adjustment, self.updates + 1
        self._updated_s = history.seconds
        sensible = self._labeller.proven and not self.problem
        if sensible and history.seconds - self._good_s > _GOOD_FOR_S:
            self._good = [self._good[1], known]
            self._good_s = history.seconds

    def _favour(self) -> float:
        """What the model's own view counts for. On a changed array, a network's tells nothing."""
        if self._reference.is_linear:
            return 1.0
        return 0.0 if self._changed or self._known.promoted.any() else _NETWORKS_FAVOUR

    def _with_statistics(self, known: AdaptationState) -> AdaptationState:
        sound = self._history.sound
        first = self._first
        least = self._reference.least_spread
        worth = _OTHER_DAY_WORTH if self._changed else _SAME_DAY_WORTH
        # Unlabelled movement would pass for noise, which a refitted readout shuts out.
        told = sound.take(known_rows(sound.labels) | (not known.promoted.any()))
        if len(told.counts) > 1:
            readout, _ = label_readout(known.learned, known.factors)
            read = known.standardized(told.counts) @ readout.T
            given = known_rows(told.labels)[:, None]
            labels = np.where(given, told.relative_labels(self._reference), read)
            known = known.with_noise(first, worth, told.counts, labels)
        working = sound.take(sound.labels[:, REST] != 1)
        squares = ((working.counts - known.mean) ** 2 * working.heard).sum(axis=0)
        expected = first.spread**2 * (known.mean + least) / (first.mean + least)
        variance = (squares + worth * expected) / (working.heard.sum(axis=0) + worth)
        return replace(known, spread=np.maximum(np.sqrt(variance), least))

    def _rematched(self, known: AdaptationState) -> AdaptationState:
        history = self._history
        reference = self._reference
        if history.seconds - self._matched_s < _MATCHING_EVERY_S:
            return known
        self._matched_s = history.seconds
        scores = known.standardized(history.sound.counts)
        order = matched_sources(
            scores, known.mean, known.order, ~self._unstable.channels, reference
        )
        moved = order != known.order
        trained = reference.encoding.tuning / reference.spread[:, None]
        tuning = known.learned.copy()
        tuning[order[moved]] = trained[moved]
        if moved.any():
            self._closed = replace(self._closed, learned=tuning, earlier=tuning)
        return replace(known, sources=order.astype(np.float64), learned=tuning)
