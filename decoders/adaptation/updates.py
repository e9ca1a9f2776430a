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
    channel_mask = Noise(np.ones(len(tuning)), factors).solve(tuning).T
    ridge = np.full(len(channel_mask), _RIDGE)
    ridge[REST] = _REST_RIDGE
    precision = channel_mask @ tuning
    errors = np.linalg.inv(precision + np.diag(ridge))
    return errors @ channel_mask, np.sqrt(np.maximum((errors @ precision @ errors).diagonal(), 0))


def click_bias(read: Floats) -> float:
    """The click in windows × labels during pushes. It is their median, since some may be drags."""
    clicks = read[read[:, MAGNITUDE] > _PUSHING, CLICK]
    share = len(clicks) / (len(clicks) + _UNBIASED_WINDOWS)
    return float(share * np.median(clicks)) if share else 0.0


class Readouts:
    """The ways to read today's channels, less the `unstable`. All take spreads about the mean."""

    def __init__(
        self, state: AdaptationState, baseline: TrainingBaseline, unstable: NDArray[np.bool_]
    ) -> None:
        self._current = state
        self._baseline = baseline
        self._channel_mask = ~unstable[:, None]
        permutation = state.permutation
        scale = baseline.std / state.std[permutation]
        scale = np.minimum(scale / scale.clip(*_USUAL_SCALING), _MAX_SCALING)
        self._weights = scale * ~unstable[permutation]
        shared = state.shared * self._channel_mask
        self._to_shared = factor_posterior(shared, private_share(shared))
        # A doubted channel is estimated through the model's factors.
        loadings = baseline.loadings * self._channel_mask[permutation]
        in_models = factor_posterior(loadings, baseline.noise) @ shared[permutation]
        missing = (baseline.loadings - loadings) * baseline.std[:, None]
        self._from_shared = missing @ in_models
        self._answers = baseline.readouts @ baseline.encoding.tuning
        if not baseline.is_linear:  # the matrix says little of how a network answers a full push
            pushes = np.eye(baseline.dims, len(baseline.encoding.usual))
            self._answers[: baseline.dims] = _LINEAR_PACE * baseline.full_speed * pushes

    def answer(self, labels: Floats) -> Floats:
        """Windows × outputs: what the decoder gave for such labels in training."""
        return np.asarray(labels @ self._answers.T)

    def own(self) -> Floats:
        """Outputs × channels: the model's own decoder."""
        readouts = self._baseline.readouts
        permutation = self._current.permutation
        direct = np.empty_like(readouts)
        direct[:, permutation] = readouts * self._weights * self._current.std[permutation]
        return np.asarray(direct + readouts @ self._from_shared @ self._to_shared)

    def refitted(self, tuning: Floats) -> Floats:
        """Outputs × channels, by that tuning."""
        return np.asarray(self._answers @ self.label_readout(tuning)[0])

    def read(self, z_scores: Floats, tuning: Floats) -> Floats:
        """Windows × labels, by that tuning."""
        return np.asarray(
            z_scores @ self.label_readout(tuning)[0].T + self._baseline.encoding.usual
        )

    def _click_alone(self, tuning: Floats) -> Floats:
        """Spreads that give a click's evidence and no other output. Rest must still be held."""
        readouts = self.refitted(tuning) if self._current.promoted.any() else self.own()
        row = self._baseline.dims + self._baseline.model.decoder.gated
        wanted = np.zeros(len(readouts))
        sizes = np.linalg.norm(readouts, axis=1) + 1e-300
        wanted[row] = self._answers[row, CLICK] / sizes[row]
        return np.asarray(np.linalg.lstsq(readouts / sizes[:, None], wanted, rcond=0.1)[0])

    def label_readout(self, tuning: Floats) -> tuple[Floats, Floats]:
        return label_readout(
            tuning * self._channel_mask, self._current.factors * self._channel_mask
        )

    def adjustment(self, lately: Floats, wary: bool = False) -> Adjustment:
        """`lately` is recent windows × channels. A `wary` one needs a plainer click."""
        state = self._current
        baseline = self._baseline
        encoding = baseline.encoding
        trained = encoding.tuning / baseline.std[:, None]
        assumed = trained[np.argsort(state.permutation)]
        to_factors = self._to_shared
        from_factors = self._from_shared
        if state.promoted.any():
            most = _MAX_NOISE * label_readout(trained, encoding.factors)[1]
            noise = self.label_readout(state.promoted)[1]
            excess = np.divide(noise, most, np.ones_like(noise), where=trained.any(axis=0))
            excess[REST] = 1.0
            assumed = state.promoted * np.maximum(excess, 1)
            to_factors = np.vstack([to_factors, self.refitted(assumed) - self.own()])
            from_factors = np.hstack([from_factors, baseline.patterns])
        # Whatever tuning is assumed, a subject who means nothing must read as that.
        at_rest = (assumed - state.learned) * trained.any(axis=0) @ encoding.from_rest
        if baseline.model.meta.click:
            bias = click_bias(self.read(state.standardized(lately) - at_rest, assumed))
            wariness = _WARINESS * self._click_alone(assumed) if wary else 0.0
            at_rest += bias * assumed[:, CLICK] + wariness
        mean = np.maximum(state.mean + state.std * at_rest, 0)
        maps = self._weights, to_factors / state.std, from_factors
        adjustment = Adjustment.of(baseline.dims, mean, state.sources, *maps)
        if baseline.is_linear or not state.promoted.any():
            return adjustment
        # No map in front of a network can set its output, so the refit takes its velocity's place.
        readout = self.refitted(assumed)[: baseline.dims] / state.std
        step = -np.expm1(-baseline.model.bin_s / _SMOOTHING_S)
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
