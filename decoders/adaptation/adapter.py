"""Learning from a stream of bins. The daemon's worker and every offline run use this.

Each second, the last few are labelled anew, since a selection or a reached target tells what came
before it. They teach the `Knowledge` only provisionally, until they are too old for that to change.
"""

from dataclasses import replace
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from spikeloop.protocol.names import AUTO
from spikeloop.protocol.status import AdaptState
from ..data import known_rows
from ..linear.encoding import window_means
from ..pipeline.model import Model
from .choice import parse_methods
from .clicks import ATTEMPT, shows_attempt, shows_no_click
from .doubts import Doubts
from .drift import CHANGED, QUICK_SPANS_S, has_changed, heard_in, is_same_array, shift_in
from .encoding import CLICK, MAGNITUDE, REST
from .history import History, Windows
from .knowledge import Knowledge
from .labels import Meant, meant
from .matching import matched_sources
from .reference import Reference
from .resting import Stillness, has_surged, shows_effort, stillness
from .trial import IN_FORCE, LEARNED, best_view, follows_labels
from .updates import Views, label_readout
from .windows import Stretch, window_bins, windows_in

Flags: TypeAlias = NDArray[np.bool_]

_TICK_S = 1.0
_OPEN_S = 8.0  # for which a window's label may still change
_SETTLING_S, _UNFIT_AFTER_S = 4.0, 15.0
_LONGEST_WAIT_S, _WAIT_SHARE = 5.0, 0.1  # of the history, between updates
_MATCHING_EVERY_S = 10.0
# What earlier noise is worth beside today's, in windows: on the same day, and after a change.
_SAME_DAY_WORTH, _OTHER_DAY_WORTH = 600, 40
_UNLABELLED_WEIGHT = 0.05  # of a window of work, whose label is taken to be the usual one
_WAKING_S = 2.0  # for which work may pass for rest
_IN_A_ROW = 3  # targets that the cursor went for, or did not
_MOST_UNPROVEN_S = 90.0  # of believing targets that it never goes for
_GOOD_FOR_S, _WARY_S, _LATELY_S = 20.0, 30.0, 30.0

NOT_FOLLOWED = (
    "the cursor does not go to the task's targets, so nothing is learned from them; check that "
    "they are sent in the model's units and axes, or run `calibrate --touch-up`"
)


class Adapter:
    """Goes on from whatever the model had learned when it was saved."""

    def __init__(self, model: Model, method: str) -> None:
        methods = set(parse_methods(method))
        self._automatic = AUTO in methods
        self._matches, self._targets, self._selections = (
            bool(methods & {AUTO, name}) for name in ("stabilize", "supervised", "retrospective")
        )
        self._reference = reference = Reference(model)
        self._width = window_bins(model.bin_s)
        self._tick_bins = self._width * windows_in(_TICK_S)
        self._waiting: list[Stretch] = []
        self._doubts = Doubts(reference)
        self._doubted = self._doubts.channels
        self._trusted = Knowledge.of(reference, model.arrays)  # behind the adjustment
        self._begin(self._trusted, settled=True)
        self._unsettled_s = 0.0  # over any number of changes in a row
        self.adjustment = model.adjustment
        self.bins_to_tick = self._tick_bins  # until the next update can come
        self.updates = self.refused = 0
        self.problem: str | None = None

    def _begin(self, known: Knowledge, settled: bool) -> None:
        self._first = self._closed = self._known = known
        self._good = [known, known]  # as it was lately, while the labels made sense
        self._settled = self._proven = settled
        self._unproven_s = 0.0
        self._worth = _SAME_DAY_WORTH if settled else _OTHER_DAY_WORTH
        self._history = History(self._reference, _OPEN_S)
        self._resting = self._wary = False
        self._unsteady_s = -np.inf if settled else 0.0
        self._updated_s = self._matched_s = self._good_s = 0.0

    @property
    def state(self) -> AdaptState:
        if not self._settled:
            return "unfit" if self._unsettled_s >= _UNFIT_AFTER_S else "settling"
        return "resting" if self._resting else "learning"

    def observe(self, bins: Stretch) -> bool:
        """Take the next bins, however many. True if `adjustment` has changed."""
        self._waiting.append(bins)
        self.bins_to_tick -= len(bins.counts)
        before = self.adjustment
        while self.bins_to_tick <= 0:
            joined = Stretch.join(self._waiting)
            self._waiting = [joined.take(slice(self._tick_bins, None))]
            self.bins_to_tick += self._tick_bins
            try:
                with np.errstate(all="ignore"):  # whatever comes of it is checked
                    self._tick(joined.take(slice(self._tick_bins)))
            except ValueError:  # which includes a singular matrix
                self.refused += 1
                self._begin(self._trusted, settled=True)
        return self.adjustment is not before

    def learned(self) -> dict[str, Floats]:
        """The arrays of its `Knowledge` and `Adjustment`, for `Model.adapted`. May be empty."""
        return {**self._trusted.arrays(), **self.adjustment.arrays()} if self.adjustment else {}

    def _tick(self, bins: Stretch) -> None:
        counts = window_means(bins.counts, self._width)
        usable = self._throughout(bins.usable)
        usable &= np.append(usable[1:], True)  # a fault is noticed late
        if usable.sum() > 2 and self._has_changed(counts[usable]):
            usable[: len(usable) // 2] = False  # they may be from before it
        known, history = self._known, self._history
        views = Views(known, self._reference, self._doubts.channels)
        history.add(bins, counts, usable, self._read(views, known.standardized(counts)))
        if not usable.any():
            return
        self._unsettled_s = 0.0 if self._settled else self._unsettled_s + _TICK_S
        self._label(views)
        self._learn()
        if not self._settled and history.seconds >= _SETTLING_S:
            trusted = self._trusted
            self._settled = is_same_array(history.sound.counts, trusted.mean, trusted.shared)
            self._updated_s = -np.inf
        wait_s = min(_WAIT_SHARE * history.seconds, _LONGEST_WAIT_S)
        urgent = (self._doubts.channels & ~self._doubted).any()
        if (self._doubts.channels != self._doubted).any():
            self._unsteady_s = history.seconds
        # Nobody at rest means a click, and just after a change one could slip through.
        wary = self._resting and history.seconds - self._unsteady_s < _WARY_S
        urgent |= wary != self._wary
        if (
            self._settled
            and history.seconds >= _SETTLING_S
            and (urgent or history.seconds - self._updated_s > wait_s)
        ):
            self._wary = wary
            self._update(views)

    def _throughout(self, flags: Flags) -> Flags:
        """For each window, whether all of its bins have the flag."""
        return np.asarray(flags.reshape(-1, self._width).all(axis=1))

    def _has_changed(self, counts: Floats) -> bool:
        """If the array has, begin anew from what was last trusted."""
        history, trusted = self._history, self._trusted
        known = trusted if self._settled else self._known
        scattered = self._doubts.note(counts, known, self._settled or history.seconds > 2)
        heard = heard_in(counts) & ~self._doubts.channels
        earlier = history.sound.counts if self._settled and history.seconds else counts[:0]
        lately = np.vstack([earlier[-windows_in(QUICK_SPANS_S[-1]) :], counts])
        # A lower limit than the hold's, so that no hold is left without a new baseline.
        limit = CHANGED / 2 if self._settled else CHANGED + 2 / max(windows_in(history.seconds), 1)
        scores = known.standardized(lately)
        if not scattered and not has_changed(lately * heard, scores, known.shared, limit):
            return False
        self._doubts.keep_only_silent()
        latest = counts[len(counts) // 2 :]
        moved = shift_in(trusted.standardized(latest), trusted.shared, heard)[0]
        mean = np.where(self._doubts.channels, trusted.mean, latest.mean(axis=0))
        least = self._reference.least_spread
        self._begin(trusted.after_change(mean, max(moved, CHANGED), least), settled=False)
        return True

    def _read(self, views: Views, scores: Floats) -> Floats:
        """Windows × views × outputs. No view has seen these windows yet."""
        known, own = self._known, views.own()
        in_force = views.refitted(known.promoted) if known.promoted.any() else own
        return np.stack(
            [scores @ each.T for each in (own, in_force, views.refitted(known.learned))], 1
        )

    def _label(self, views: Views) -> None:
        history, reference = self._history, self._reference
        bins, recent = history.bins, history.recent
        shown = meant(bins, reference.model.bin_s, reference.reach, self._targets, self._selections)
        labels = window_means(shown.labels, self._width)
        steered = self._throughout(bins.steered)
        prompted = self._throughout(shown.prompted)
        attempted = np.zeros(len(labels), bool)
        if reference.model.meta.click:
            read = views.read(self._known.standardized(recent.counts), self._known.learned)
            labels[np.isnan(labels[:, CLICK]) & shows_no_click(read), CLICK] = 0
            attempted = shows_attempt(read) & self._selections
        if self._automatic:  # in a recording, nobody steered by what is decoded now
            labels[~steered] = np.nan
        left_alone = self._resting and not prompted.any()
        stills = stillness(recent, self._known, reference.encoding, left_alone)
        told = self._believed(labels, shown, stills.steady, steered)
        labels[~told] = np.nan
        missed = attempted & steered & recent.usable & ~(told | stills.steady)
        labels[missed] = np.pad(ATTEMPT, (reference.dims, 1))
        rest = self._at_rest(stills, told | missed) & ~prompted
        labels[rest] = np.eye(labels.shape[1])[REST]
        history.label(labels)

    def _believed(self, labels: Floats, shown: Meant, still: Flags, steered: Flags) -> Flags:
        """Which of the recent windows' labels to learn from. None, if they make no sense."""
        recent, reference = self._history.recent, self._reference
        approached = self._throughout(shown.approached)
        lately = shown.missed[-_IN_A_ROW:] if len(shown.missed) >= _IN_A_ROW else None
        self._proven |= bool(lately and not any(lately))
        if self._proven:
            believed = approached
            failing = bool(lately and all(lately)) and steered.all() and not still.any()
        else:  # after a change, the cursor may not get anywhere until the labels have taught it
            unsure = known_rows(labels) & still & ~approached & recent.usable
            tries = shows_effort(recent.counts[unsure], self._known, reference.encoding)
            believed = ~unsure | tries
            self._unproven_s += _TICK_S * bool(believed[-1] & known_rows(labels)[-1])
            failing = self._unproven_s > _MOST_UNPROVEN_S
        told: Flags = known_rows(labels) & believed & recent.usable
        velocity = recent.outputs[told, IN_FORCE, : reference.dims]
        if failing or not follows_labels(velocity, labels[told, :MAGNITUDE]):
            self._distrust()
            told[:] = False
        elif told[-windows_in(_OPEN_S) :].any():
            self.problem = None
        return told

    def _at_rest(self, stills: Stillness, told: Flags) -> Flags:
        """Which of the recent windows are rest. It also notes whether the subject rests now."""
        recent = self._history.recent
        idle = stills.steady & ~told
        self._resting = bool(idle[-windows_in(_OPEN_S) :].all())  # a short stop is part of work
        # A steady push is no rest. But nobody keeps one up for long, so that is a wrong baseline.
        lasting = idle.all() and len(idle) >= 2 * windows_in(_OPEN_S)
        if self._resting and self._settled and (not stills.at_zero[-1] or has_surged(recent)):
            self._unsteady_s = self._history.seconds
        idle &= stills.at_zero | lasting | (not self._settled)
        was_rest = recent.labels[:, REST] == 1
        was_rest[-windows_in(_WAKING_S) :] = False
        return np.asarray(idle & self._resting | was_rest & ~told)

    def _distrust(self) -> None:
        """The labels have stopped making sense, so what they taught lately is undone."""
        if not self.problem:
            good, self._proven = self._good[0], True
            self._closed = replace(self._closed, learned=good.learned, promoted=good.promoted)
            self._known = replace(self._known, promoted=good.promoted)
            self._updated_s = -np.inf
        self.problem = NOT_FOLLOWED

    def _learn(self) -> None:
        history, doubted = self._history, self._doubts.channels
        history.forget(doubted, self._known.mean)
        closed = self._taught(self._closed, history.closing())
        open_ = history.open
        scores = closed.standardized(open_.counts[open_.usable])
        moved = shift_in(scores, closed.shared, ~doubted, np.mean)[1]
        if moved > CHANGED:  # some channels have changed, if not the array
            history.keep_only_recent()
        self._closed = closed = closed.later(_TICK_S, moved)
        if (lasting := self._doubts.lasting).any():
            self._closed = replace(closed, mean=np.where(lasting, history.latest, closed.mean))
        self._known = replace(self._taught(self._closed, open_), promoted=self._known.promoted)

    def _taught(self, known: Knowledge, windows: Windows) -> Knowledge:
        windows = windows.take(windows.usable)
        labels, told = windows.relative_labels(self._reference), known_rows(windows.labels)
        # A doubted channel is taken to do just what is expected of it.
        scores = np.where(
            windows.heard, known.standardized(windows.counts), labels @ known.learned.T
        )
        return known.taught(scores, labels, np.where(told, 1.0, _UNLABELLED_WEIGHT))

    def _update(self, views: Views) -> None:
        history, reference = self._history, self._reference
        known = self._with_statistics(self._known)
        sound = history.sound
        working = known_rows(sound.labels) & (sound.labels[:, REST] == 0)
        best = best_view(sound.outputs[working], views.answer(sound.labels[working]), reference)
        if not self.problem and best != IN_FORCE:
            known = replace(known, promoted=known.learned * (best == LEARNED))
        if self._matches and not known.promoted.any():
            known = self._rematched(known)
        self._doubted = self._doubts.channels
        lately = sound.counts[-windows_in(_LATELY_S) :]
        adjustment = Views(known, reference, self._doubted).adjustment(lately, self._wary)
        adjustment.check(reference.model.meta.channels, reference.dims)
        kept = {name: getattr(known, name) for name in ("spread", "factors", "sources", "promoted")}
        self._closed = replace(self._closed, **kept)
        self._known = self._trusted = known
        self.adjustment, self.updates = adjustment, self.updates + 1
        self._updated_s = history.seconds
        if self._proven and not self.problem and history.seconds - self._good_s > _GOOD_FOR_S:
            self._good, self._good_s = [self._good[1], known], history.seconds

    def _with_statistics(self, known: Knowledge) -> Knowledge:
        sound, first, least = self._history.sound, self._first, self._reference.least_spread
        # Unlabelled movement would pass for noise, which a refitted readout shuts out.
        told = sound.take(known_rows(sound.labels) | (not known.promoted.any()))
        if len(told.counts) > 1:
            readout, _ = label_readout(known.learned, known.factors)
            read = known.standardized(told.counts) @ readout.T
            given = known_rows(told.labels)[:, None]
            labels = np.where(given, told.relative_labels(self._reference), read)
            known = known.with_noise(first, self._worth, told.counts, labels)
        working = sound.take(sound.labels[:, REST] != 1)
        squares = ((working.counts - known.mean) ** 2 * working.heard).sum(axis=0)
        expected = first.spread**2 * (known.mean + least) / (first.mean + least)
        variance = (squares + self._worth * expected) / (working.heard.sum(axis=0) + self._worth)
        return replace(known, spread=np.maximum(np.sqrt(variance), least))

    def _rematched(self, known: Knowledge) -> Knowledge:
        history, reference = self._history, self._reference
        if history.seconds - self._matched_s < _MATCHING_EVERY_S:
            return known
        self._matched_s = history.seconds
        scores = known.standardized(history.sound.counts)
        order = matched_sources(scores, known.mean, known.order, ~self._doubts.channels, reference)
        moved = order != known.order
        trained = reference.encoding.tuning / reference.spread[:, None]
        tuning = known.learned.copy()
        tuning[order[moved]] = trained[moved]
        if moved.any():
            self._closed = replace(self._closed, learned=tuning, earlier=tuning)
        return replace(known, sources=order.astype(np.float64), learned=tuning)
