"""Running the methods on a stream of bins. The daemon's worker and every offline run use this."""

from dataclasses import replace

import numpy as np

from spikeloop.core.native import Floats
from spikeloop.protocol.names import AUTO
from ..pipeline.model import Model
from .bias import remove_bias
from .choice import parse_methods
from .doubts import Doubts
from .history import History
from .intentions import from_the_task, retrospective, supervised
from .method import Knowledge, Method
from .normalize import normalize
from .reference import Probe, Reference
from .stabilize import stabilize
from .updates import checked, compose
from .windows import WINDOW_S, Stretch, window_bins, windows_in

_TICK_S, _LONGEST_WAIT_S, _WAIT_SHARE = 1.0, 10.0, 0.25  # of the history, between revisions
_TRIAL_S = 3.0


def _automatic(known: Knowledge, history: History, reference: Reference) -> Knowledge:
    """Intentions tell the bias better, where there are any. Only a user in the loop makes one."""
    known = stabilize(known, history, reference)
    taught = from_the_task(known, history, reference)
    steered = history.windows.steered[-history.fresh :].all()
    return remove_bias(known, history, reference) if taught is known and steered else taught


_STEPS: dict[str, tuple[Method, ...]] = {
    "normalize": (normalize,),
    "stabilize": (normalize, stabilize),
    "retrospective": (normalize, retrospective),
    "supervised": (normalize, supervised),
    "bias": (remove_bias,),
    AUTO: (normalize, _automatic),
}


class Adapter:
    """Goes on from whatever the model had learned when it was saved."""

    def __init__(self, model: Model, method: str) -> None:
        self._steps = dict.fromkeys(step for name in parse_methods(method) for step in _STEPS[name])
        self._reference, self._probe = Reference(model), Probe(model)
        self._known = Knowledge.of(self._reference, model.arrays)
        self._history, self.adjustment = History(self._known, self._reference), model.adjustment
        self._doubts, self._doubted = Doubts(self._reference), np.zeros(model.meta.channels, bool)
        self._width = window_bins(model.bin_s)
        self._tick_bins = self._width * windows_in(_TICK_S)
        self._waiting: list[Stretch] = []
        self._trial_counts = np.zeros((0, model.meta.channels))
        self._catching_up = False
        self.bins_to_tick = self._tick_bins  # until the next update can come
        self.updates = self.refused = 0

    @property
    def resting(self) -> bool:
        return self._history.resting

    def observe(self, bins: Stretch) -> bool:
        """Take the next bins, however many. True if `adjustment` has changed."""
        self._waiting.append(bins)
        self.bins_to_tick -= len(bins.counts)
        before = self.adjustment
        while self.bins_to_tick <= 0:
            joined = Stretch.join(self._waiting)
            self._waiting = [joined.take(slice(self._tick_bins, None))]
            self.bins_to_tick += self._tick_bins
            self._tick(joined.take(slice(self._tick_bins)))
        return self.adjustment is not before

    def learned(self) -> dict[str, Floats]:
        """The arrays of its `Knowledge` and `Adjustment`, for `Model.adapted`. May be empty."""
        return {**self._known.arrays(), **self.adjustment.arrays()} if self.adjustment else {}

    def _tick(self, bins: Stretch) -> None:
        history, sound = self._history, bins.counts[bins.usable]
        decoded = np.zeros((len(bins.counts), 2, self._probe.dims))
        decoded[bins.usable] = np.stack(self._probe.velocities(sound, self.adjustment), axis=1)
        decoded = decoded.reshape(-1, self._width, *decoded.shape[1:]).mean(axis=1)
        history.add(windows := bins.in_windows(self._width), decoded, self._known)
        self._doubts.note(windows.counts[windows.usable], self._known)
        trial_bins = round(_TRIAL_S / _TICK_S) * self._tick_bins
        self._trial_counts = np.vstack([self._trial_counts, sound])[-trial_bins:]
        urgent = self._catching_up or (self._doubts.channels(self._known) & ~self._doubted).any()
        wait_s = 0 if urgent else min(_WAIT_SHARE * history.seconds, _LONGEST_WAIT_S)
        if history.settled and history.fresh * WINDOW_S > max(wait_s, _TICK_S / 2):
            self._revise()

    def _revise(self) -> None:
        history, reference = self._history, self._reference
        known = replace(self._known, usual_activity=np.array([history.usual_activity]))
        if history.jumped:
            known = replace(known, bias=0 * known.bias)
        try:
            with np.errstate(all="ignore"):  # whatever comes of it is checked
                for step in self._steps:
                    known = step(known, history, reference)
                doubted = self._doubts.channels(known)
                wanted = compose(known, reference, doubted)
                allowed = checked(wanted, self.adjustment, self._trial_counts, reference)
        except ValueError:  # which includes a singular matrix
            allowed = None
        history.fresh = 0
        if allowed:
            self._known, self.adjustment, self.updates = known, allowed, self.updates + 1
            self._catching_up, history.jumped = allowed is not wanted, False
            self._doubted = doubted
        else:
            self.refused += 1
