"""Giving each recent window its label: what the task showed, or rest, or none.

The task's labels count only while the cursor bears them out. A click that learned only from its own
decisions would breed false ones, or fall silent for good, so the channels have a say in those too.
"""

from collections.abc import Collection
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from spikeloop.protocol.names import AUTO
from ..data import known_rows
from ..linear.encoding import window_means
from .encoding import CLICK, MAGNITUDE, REST
from .history import OPEN_S, History, Windows
from .knowledge import Knowledge
from .labels import Meant, meant
from .reference import Reference
from .resting import Stillness, shows_effort, stillness
from .trial import IN_FORCE, follows_labels
from .updates import Views
from .windows import TICK_S, throughout, window_bins, windows_in

Flags: TypeAlias = NDArray[np.bool_]

_WAKING_S = 2.0  # for which work may pass for rest
_IN_A_ROW = 3  # targets that the cursor went for, or did not
_MOST_UNPROVEN_S = 90.0  # of believing targets that it never goes for
_ATTEMPT = (0.15, 1.1)  # the magnitude and the click of an attempt that was not decoded
_STOPPED = 0.3  # a magnitude below this is no push
_STRAINING = 0.3  # of a full push, kept up for seconds
_NO_CLICK = 0.45  # a click that is read below this was surely none
_PLAIN_CLICK = 0.7  # and above this, surely one


class Labeller:
    """Its flags tell of the last call of `label`.

    Until it is `proven`, as after a change of the array, the cursor need not reach its targets.
    """

    def __init__(self, reference: Reference, methods: Collection[str], proven: bool) -> None:
        self._reference = reference
        self._width = window_bins(reference.model.bin_s)
        self._automatic = AUTO in methods
        self._targets = self._automatic or "supervised" in methods
        self._selections = self._automatic or "retrospective" in methods
        self._unproven_s = 0.0
        self.proven = proven
        self.resting = False
        self.at_zero = True  # whether the latest windows read as no push and no click
        self.misled = False  # the task's labels make no sense
        self.followed = False  # they do, and some are new

    def label(self, history: History, known: Knowledge, views: Views, settled: bool) -> None:
        """Label the history's open windows anew. The baselines may not have `settled` yet."""
        reference, bins, recent = self._reference, history.bins, history.recent
        shown = meant(bins, reference.model.bin_s, reference.reach, self._targets, self._selections)
        labels = window_means(shown.labels, self._width)
        steered = throughout(bins.steered, self._width)
        prompted = throughout(shown.prompted, self._width)
        attempted = np.zeros(len(labels), bool)
        if reference.model.meta.click:
            read = views.read(known.standardized(recent.counts), known.learned)
            labels[np.isnan(labels[:, CLICK]) & shows_no_click(read), CLICK] = 0
            attempted = shows_attempt(read) & self._selections
        if self._automatic:  # in a recording, nobody steered by what is decoded now
            labels[~steered] = np.nan
        stills = stillness(recent, known, reference.encoding, self.resting and not prompted.any())
        told = self._believed(recent, known, labels, shown, stills.steady, steered)
        labels[~told] = np.nan
        missed = attempted & steered & recent.usable & ~(told | stills.steady)
        labels[missed] = np.pad(_ATTEMPT, (reference.dims, 1))
        to_target = window_means(bins.target - bins.cursor, self._width)
        working = told | missed | (steered & pushes_along(stills.push, to_target))
        rest = self._at_rest(recent, stills, working, settled) & ~prompted
        labels[rest] = np.eye(labels.shape[1])[REST]
        history.label(labels)

    def _believed(
        self,
        recent: Windows,
        known: Knowledge,
        labels: Floats,
        shown: Meant,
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
            tries = shows_effort(recent.counts[unsure], known, self._reference.encoding)
            believed = ~unsure | tries
            if believed[-1] and known_rows(labels)[-1]:
                self._unproven_s += TICK_S
            failing = self._unproven_s > _MOST_UNPROVEN_S
        told: Flags = known_rows(labels) & believed & recent.usable
        velocity = recent.outputs[told, IN_FORCE, : self._reference.dims]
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
