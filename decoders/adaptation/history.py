"""The last minutes that are fit to learn from: sound input, of one array and an active subject."""

import numpy as np

from spikeloop.core.native import Floats
from .method import Knowledge, factor_posterior, private_share
from .reference import Reference, Velocities
from .windows import WINDOW_S, Stretch, windows_in

_KEPT_S = 360.0
# A jump is a change of rates that the shared factors, and so behaviour, do not explain.
_JUMP_S, _JUMP_VARIANCE, _CHANCE_JUMP, _MOST_EACH = 3.0, 0.1, 1.5, 2.0
_CHANNEL_JUMP = 3.0  # in spreads
_ACTIVITY_S, _ACTIVITY_SMOOTHING_S, _RESTING_SHARES = 8.0, 0.4, (0.25, 0.5)
_NOISE_HEADROOM = 1.5
_USUAL_S, _SETTLING_S, _WAKING = 120.0, 15.0, 3.0
_USUAL_SHARE = 0.6  # of a full push: more than this is never needed to count as active


class History:
    """`windows` are oldest first, and begin anew when the array jumps.

    Activity is the variance of the decoded velocity over some seconds. Far below its usual level
    the subject is at rest, and nothing is kept.
    """

    def __init__(self, known: Knowledge, reference: Reference) -> None:
        # At rest only the decoder's noise is left.
        self._resting_share = np.clip(_NOISE_HEADROOM * reference.unexplained, *_RESTING_SHARES)
        self._most_usual = (_USUAL_SHARE * reference.full_speed) ** 2
        channels, dims = known.tuning.shape
        self.windows = Stretch.unprompted(np.zeros((0, channels)), np.zeros(0, bool), dims)
        self._decoded = np.zeros((0, 2, dims))
        self.follows = np.zeros(0, bool)  # whether each came straight after the one before
        self.fresh = 0  # how many of them came since the last revision
        self.first_mean = known.mean  # as it was known when they began
        self.jumped = self.resting = False
        self.usual_activity = min(float(known.usual_activity[0]), self._most_usual)
        self._latest, self._latest_decoded = self.windows.counts, self._decoded
        self._unbroken, self._since_rest = False, 0

    @property
    def seconds(self) -> float:
        return len(self._decoded) * WINDOW_S

    @property
    def decoded(self) -> Velocities:
        """For each window, with the adjustment then in force."""
        return Velocities(self._decoded[:, 0], self._decoded[:, 1])

    @property
    def settled(self) -> bool:
        """False in the first seconds, when it could all be rest, unless the array has changed."""
        return not self.usual_activity or len(self._latest_decoded) >= windows_in(_ACTIVITY_S)

    def recency(self, time_constant_s: float) -> Floats:
        """A weight for each window, which is 1 for the newest."""
        return np.exp(np.arange(1 - len(self._decoded), 1) * WINDOW_S / time_constant_s)

    def add(self, windows: Stretch, decoded: Floats, known: Knowledge) -> None:
        """About a second. `decoded` is windows × `Velocities` × dims, in units per second."""
        usable = windows.usable & np.append(windows.usable[1:], True)  # a fault is noticed late
        follows, self._unbroken = np.append(self._unbroken, usable[:-1])[usable], bool(usable[-1])
        windows, decoded = windows.take(usable), decoded[usable]
        if not len(decoded):
            return
        self._latest = np.vstack([self._latest, windows.counts])[-windows_in(_JUMP_S) :]
        self._latest_decoded = np.vstack([self._latest_decoded, decoded])
        self._latest_decoded = self._latest_decoded[-windows_in(_ACTIVITY_S) :]
        self._notice_jumps(known, len(decoded))
        self._judge_activity(known, len(decoded))
        if self.resting:
            unnoticed = min(self._since_rest, windows_in(_ACTIVITY_S), len(self.follows))
            self._keep(slice(len(self.follows) - unnoticed))
            self._unbroken, self.fresh, self._since_rest = False, 0, 0
            return
        self.windows, self.follows = (
            Stretch.join([self.windows, windows]),
            np.append(self.follows, follows),
        )
        self._decoded = np.vstack([self._decoded, decoded])
        self._keep(slice(-windows_in(_KEPT_S), None))
        self._since_rest += len(decoded)
        self.fresh = min(self.fresh + len(decoded), len(self._decoded))

    def _keep(self, rows: slice) -> None:
        self.windows, self.follows = self.windows.take(rows), self.follows[rows]
        self._decoded = self._decoded[rows]

    def _notice_jumps(self, known: Knowledge, new: int) -> None:
        latest, counts = self._latest, self.windows.counts
        if len(counts) and len(counts) < 2 * len(latest) and not self.resting:
            return
        earlier = counts[-windows_in(10 * _JUMP_S) : -len(latest)]
        mean = earlier.mean(axis=0) if len(earlier) else self.first_mean
        spread = np.maximum(known.spread, latest.std(axis=0) / 2)
        if len(earlier):
            spread = np.maximum(earlier.std(axis=0), spread / 2)
        shift, private = (latest.mean(axis=0) - mean) / spread, private_share(known.loadings)
        bounded = np.clip(shift, -_MOST_EACH, _MOST_EACH)
        unexplained = bounded - known.loadings @ (
            factor_posterior(known.loadings, private) @ bounded
        )
        chance = 1 / len(latest) + (1 / len(earlier) if len(earlier) else 0)
        if (unexplained**2).mean() > _JUMP_VARIANCE + _CHANCE_JUMP * chance:
            self._begin_anew(known, new)
        elif len(earlier):  # a lone channel's past is moved to its new level
            step = latest[-new:].mean(axis=0) - mean
            lone = np.minimum(np.abs(shift), np.abs(step) / spread) > _CHANNEL_JUMP
            counts[:, lone] += latest[-new:, lone].mean(axis=0) - counts[:, lone].mean(axis=0)
            counts[-len(latest) :, lone] = latest[-new:, lone].mean(axis=0)

    def _judge_activity(self, known: Knowledge, new: int) -> None:
        decoded, width = self._latest_decoded, windows_in(_ACTIVITY_SMOOTHING_S)
        if len(decoded) < windows_in(_ACTIVITY_S):
            return
        smoothed = decoded.reshape(-1, width, *decoded.shape[1:]).mean(axis=1)
        # The livelier of the two, so that a poor update cannot pass for rest and stay for good.
        activity = float(smoothed.var(axis=0).sum(axis=1).max())
        self.resting = bool(activity < self._resting_share * self.usual_activity)
        if 0 < _WAKING * self.usual_activity < min(activity, self._most_usual):
            self._begin_anew(known, new)  # all that was kept has turned out to be rest
        elif not self.resting and self.seconds > _SETTLING_S:
            share = new * WINDOW_S / _USUAL_S if self.usual_activity else 1.0
            self.usual_activity += share * (min(activity, self._most_usual) - self.usual_activity)

    def _begin_anew(self, known: Knowledge, new: int) -> None:
        self._keep(slice(0))
        self.fresh, self.first_mean = 0, known.mean
        self._latest, self._latest_decoded = self._latest[-new:], self._decoded
        self.jumped, self.resting, self.usual_activity = True, False, 0.0
