"""From the adaptation's state to an adjustment, by the view of the channels that predicts best.

The decoder is shown today's channels, brought to the model's places, means and spreads. Once a
tuning has been promoted, each output of the decoder is also replaced by what it gave in training
for the label that today's channels show. So the decoder, its click and its tuning stay as they are.
That is done in front of a linear decoder, and behind a network.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from spikeloop.core.native import Floats
from ..linear.encoding import Noise
from ..pipeline.adjustment import Adjustment
from .baseline import CLICK, MAGNITUDE, REST, TrainingBaseline, windows_in
from .matching import factor_posterior, private_share
from .state import AdaptationState

# A channel that has become a little quieter is not turned up: its signal has seldom shrunk with it.
_USUAL_SCALING = (1.0, 1.5)
_MAX_SCALING = 2.0
_MAX_NOISE = 1.2  # times that in training. A weaker signal makes the cursor slower, not wilder
_WARINESS = 0.6  # of a click
# A readout that takes a network's place is noisier, so it is slower and smoothed.
_LINEAR_PACE = 0.75
_SMOOTHING_S = 0.1
_PUSHING = 0.55  # a magnitude above this is surely a push
_UNBIASED_WINDOWS = 15  # the weight of the prior that a click has no bias
_RIDGE = 1e-3
_REST_RIDGE = 2.0  # rest may look just like no push, and must not blur that

OWN, IN_FORCE, LEARNED = range(3)  # the views: the model's, the adjustment's and the newest

_MIN_S = 3.0
_SPAN_S = 30.0
_MIN_AGREEMENT = -0.3
_GOING_BACK = 1.03  # times as good, so that a tie changes nothing


def label_readout(tuning: Floats, factors: Floats) -> tuple[Floats, Floats]:
    """Labels × channels, from spreads; and the standard deviation of each label's noise."""
    heard = Noise(np.ones(len(tuning)), factors).solve(tuning).T
    ridge = np.full(len(heard), _RIDGE)
    ridge[REST] = _REST_RIDGE
    precision = heard @ tuning
    errors = np.linalg.inv(precision + np.diag(ridge))
    return errors @ heard, np.sqrt(np.maximum((errors @ precision @ errors).diagonal(), 0))


def click_bias(read: Floats) -> float:
    """The click in windows × labels during pushes. It is their median, since some may be drags."""
    clicks = read[read[:, MAGNITUDE] > _PUSHING, CLICK]
    share = len(clicks) / (len(clicks) + _UNBIASED_WINDOWS)
    return float(share * np.median(clicks)) if share else 0.0


class Views:
    """The ways to read today's channels, less the `doubted`. All take spreads about the mean."""

    def __init__(
        self, known: AdaptationState, reference: TrainingBaseline, doubted: NDArray[np.bool_]
    ) -> None:
        self._known = known
        self._reference = reference
        self._heard = ~doubted[:, None]
        order = known.order
        scale = reference.spread / known.spread[order]
        scale = np.minimum(scale / scale.clip(*_USUAL_SCALING), _MAX_SCALING)
        self._weights = scale * ~doubted[order]
        shared = known.shared * self._heard
        self._to_shared = factor_posterior(shared, private_share(shared))
        # A doubted channel is estimated through the model's factors.
        loadings = reference.loadings * self._heard[order]
        in_models = factor_posterior(loadings, reference.noise) @ shared[order]
        missing = (reference.loadings - loadings) * reference.spread[:, None]
        self._from_shared = missing @ in_models
        self._answers = reference.readouts @ reference.encoding.tuning
        if not reference.is_linear:  # the matrix says little of how a network answers a full push
            pushes = np.eye(reference.dims, len(reference.encoding.usual))
            self._answers[: reference.dims] = _LINEAR_PACE * reference.full_speed * pushes

    def answer(self, labels: Floats) -> Floats:
        """Windows × outputs: what the decoder gave for such labels in training."""
        return np.asarray(labels @ self._answers.T)

    def own(self) -> Floats:
        """Outputs × channels: the model's own decoder."""
        readouts = self._reference.readouts
        order = self._known.order
        direct = np.empty_like(readouts)
        direct[:, order] = readouts * self._weights * self._known.spread[order]
        return np.asarray(direct + readouts @ self._from_shared @ self._to_shared)

    def refitted(self, tuning: Floats) -> Floats:
        """Outputs × channels, by that tuning."""
        return np.asarray(self._answers @ self.label_readout(tuning)[0])

    def read(self, scores: Floats, tuning: Floats) -> Floats:
        """Windows × labels, by that tuning."""
        return np.asarray(scores @ self.label_readout(tuning)[0].T + self._reference.encoding.usual)

    def _click_alone(self, tuning: Floats) -> Floats:
        """Spreads that give a click's evidence and no other output. Rest must still be held."""
        readouts = self.refitted(tuning) if self._known.promoted.any() else self.own()
        row = self._reference.dims + self._reference.model.decoder.gated
        wanted = np.zeros(len(readouts))
        sizes = np.linalg.norm(readouts, axis=1) + 1e-300
        wanted[row] = self._answers[row, CLICK] / sizes[row]
        return np.asarray(np.linalg.lstsq(readouts / sizes[:, None], wanted, rcond=0.1)[0])

    def label_readout(self, tuning: Floats) -> tuple[Floats, Floats]:
        return label_readout(tuning * self._heard, self._known.factors * self._heard)

    def adjustment(self, lately: Floats, wary: bool = False) -> Adjustment:
        """`lately` is recent windows × channels. A `wary` one needs a plainer click."""
        known = self._known
        reference = self._reference
        encoding = reference.encoding
        trained = encoding.tuning / reference.spread[:, None]
        assumed = trained[np.argsort(known.order)]
        to_factors = self._to_shared
        from_factors = self._from_shared
        if known.promoted.any():
            most = _MAX_NOISE * label_readout(trained, encoding.factors)[1]
            noise = self.label_readout(known.promoted)[1]
            excess = np.divide(noise, most, np.ones_like(noise), where=trained.any(axis=0))
            excess[REST] = 1.0
            assumed = known.promoted * np.maximum(excess, 1)
            to_factors = np.vstack([to_factors, self.refitted(assumed) - self.own()])
            from_factors = np.hstack([from_factors, reference.patterns])
        # Whatever tuning is assumed, a subject who means nothing must read as that.
        at_rest = (assumed - known.learned) * trained.any(axis=0) @ encoding.from_rest
        if reference.model.meta.click:
            bias = click_bias(self.read(known.standardized(lately) - at_rest, assumed))
            wariness = _WARINESS * self._click_alone(assumed) if wary else 0.0
            at_rest += bias * assumed[:, CLICK] + wariness
        mean = np.maximum(known.mean + known.spread * at_rest, 0)
        maps = self._weights, to_factors / known.spread, from_factors
        adjustment = Adjustment.of(reference.dims, mean, known.sources, *maps)
        if reference.is_linear or not known.promoted.any():
            return adjustment
        # No map in front of a network can set its output, so the refit takes its velocity's place.
        readout = self.refitted(assumed)[: reference.dims] / known.spread
        step = -np.expm1(-reference.model.bin_s / _SMOOTHING_S)
        return replace(adjustment, readout=readout, mixing=np.array([1.0, step]))


def _correlations(one: Floats, other: Floats) -> Floats:
    one = one - one.mean(axis=0)
    other = other - other.mean(axis=0)
    sizes = np.linalg.norm(one, axis=0) * np.linalg.norm(other, axis=0)
    return np.asarray((one * other).sum(axis=0) / np.maximum(sizes, 1e-300))


def follows_labels(velocity: Floats, pushes: Floats) -> bool:
    """False if the decoder goes against the labels along some axis. Both are windows × dims."""
    if len(pushes) < windows_in(_MIN_S):
        return True
    used = pushes.std(axis=0) > pushes.std(axis=0).max() / 3
    return bool((_correlations(velocity, pushes)[used] >= _MIN_AGREEMENT).all())


def best_view(outputs: Floats, wanted: Floats, favour: float, promoted: bool) -> int:
    """`outputs` is windows × views × outputs, read before any view had learned from that window.

    The model's own view counts `favour` times. It is in force unless a tuning has been `promoted`.
    """
    if len(wanted) < windows_in(_MIN_S):
        return IN_FORCE
    rows = slice(-windows_in(_SPAN_S), None)
    own, in_force, learned = (
        (_correlations(outputs[rows, view], wanted[rows]).clip(0) ** 2).sum()
        for view in (OWN, IN_FORCE, LEARNED)
    )
    own *= favour
    in_force = in_force if promoted else own
    if learned > max(in_force, own):
        return LEARNED
    return OWN if own > _GOING_BACK * in_force else IN_FORCE
