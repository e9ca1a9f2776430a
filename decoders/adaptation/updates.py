"""From the adaptation's state to an adjustment, by the view of the channels that predicts best.

The decoder is shown today's channels, brought to the model's order, means and variances. Once a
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
_MAX_SCALING = 2.0  # of any channel's counts
_MAX_NOISE = 1.2  # times a label's noise in training, so a weak signal slows the cursor instead
_CLICK_MARGIN = 0.6  # the share of a full click that a wary adjustment subtracts
# A readout that takes a network's place is noisier, so it is slower and smoothed.
_LINEAR_PACE = 0.75
_SMOOTHING_S = 0.1
_PUSHING = 0.55  # a magnitude above this is surely a push
_UNBIASED_WINDOWS = 15  # the weight of the prior that a click has no bias
_RIDGE = 1e-3  # the penalty on each label in a readout
_REST_RIDGE = 2.0  # rest may look just like no push, and must not blur that

OWN, IN_FORCE, LEARNED = range(3)  # the views: the model's, the adjustment's and the newest

_MIN_S = 3.0  # of labels, before views are judged by them
_SPAN_S = 30.0  # of the latest labels, on which the views are scored
_MIN_CORRELATION = -0.3  # of velocity and labels along any axis; below it, the labels are wrong
_REVERT_RATIO = 1.03  # the model's own view must score this much better, so a tie changes nothing


def label_readout(tuning: Floats, factors: Floats) -> tuple[Floats, Floats]:
    """Make a readout of labels from z-scores, labels × channels. Also each label's noise std."""
    weighted = Noise(np.ones(len(tuning)), factors).solve(tuning).T
    ridge = np.full(len(weighted), _RIDGE)
    ridge[REST] = _REST_RIDGE
    precision = weighted @ tuning
    errors = np.linalg.inv(precision + np.diag(ridge))
    return errors @ weighted, np.sqrt(np.maximum((errors @ precision @ errors).diagonal(), 0))


def click_bias(decoded: Floats) -> float:
    """Estimate the click read during pushes in windows × labels: a median, as some may be drags."""
    clicks = decoded[decoded[:, MAGNITUDE] > _PUSHING, CLICK]
    share = len(clicks) / (len(clicks) + _UNBIASED_WINDOWS)
    return float(share * np.median(clicks)) if share else 0.0


class Readouts:
    """The ways to read today's channels, less the `unstable`. All take z-scores."""

    def __init__(
        self, state: AdaptationState, baseline: TrainingBaseline, unstable: NDArray[np.bool_]
    ) -> None:
        self._state = state
        self._baseline = baseline
        self._channel_mask = ~unstable[:, None]
        permutation = state.permutation
        scale = baseline.std / state.std[permutation]
        scale = np.minimum(scale / scale.clip(*_USUAL_SCALING), _MAX_SCALING)
        self._weights = scale * ~unstable[permutation]
        shared = state.shared * self._channel_mask
        self._to_shared = factor_posterior(shared, private_share(shared))
        # An unstable channel is estimated through the model's factors.
        loadings = baseline.loadings * self._channel_mask[permutation]
        in_models = factor_posterior(loadings, baseline.noise) @ shared[permutation]
        missing = (baseline.loadings - loadings) * baseline.std[:, None]
        self._from_shared = missing @ in_models
        self._responses = baseline.readouts @ baseline.encoding.tuning
        if not baseline.is_linear:  # the matrix says little of a network's response to a full push
            pushes = np.eye(baseline.dims, len(baseline.encoding.usual))
            self._responses[: baseline.dims] = _LINEAR_PACE * baseline.full_speed * pushes

    def response(self, labels: Floats) -> Floats:
        """What the decoder gave for such labels in training, as windows × outputs."""
        return np.asarray(labels @ self._responses.T)

    def own(self) -> Floats:
        """The model's own decoder, as outputs × channels."""
        readouts = self._baseline.readouts
        permutation = self._state.permutation
        direct = np.empty_like(readouts)
        direct[:, permutation] = readouts * self._weights * self._state.std[permutation]
        return np.asarray(direct + readouts @ self._from_shared @ self._to_shared)

    def refitted(self, tuning: Floats) -> Floats:
        """The decoder refitted to that tuning, as outputs × channels."""
        return np.asarray(self._responses @ self.label_readout(tuning)[0])

    def decode_labels(self, z_scores: Floats, tuning: Floats) -> Floats:
        """Estimate windows × labels from the channels, by that tuning."""
        readout, _ = self.label_readout(tuning)
        return np.asarray(z_scores @ readout.T + self._baseline.encoding.usual)

    def _click_alone(self, tuning: Floats) -> Floats:
        """The z-scores that give a click's evidence and no other output, so rest is still held."""
        readouts = self.refitted(tuning) if self._state.promoted.any() else self.own()
        row = self._baseline.dims + (1 if self._baseline.model.decoder.gated else 0)
        wanted = np.zeros(len(readouts))
        sizes = np.linalg.norm(readouts, axis=1) + 1e-300
        wanted[row] = self._responses[row, CLICK] / sizes[row]
        return np.asarray(np.linalg.lstsq(readouts / sizes[:, None], wanted, rcond=0.1)[0])

    def label_readout(self, tuning: Floats) -> tuple[Floats, Floats]:
        return label_readout(tuning * self._channel_mask, self._state.factors * self._channel_mask)

    def adjustment(self, recent: Floats, wary: bool = False) -> Adjustment:
        """Make the adjustment. `recent` is windows × channels. If `wary`, clicks are harder."""
        state = self._state
        baseline = self._baseline
        encoding = baseline.encoding
        trained = encoding.tuning / baseline.std[:, None]
        assumed = trained[np.argsort(state.permutation)]
        to_factors = self._to_shared
        from_factors = self._from_shared
        if state.promoted.any():
            max_noise = _MAX_NOISE * label_readout(trained, encoding.factors)[1]
            noise = self.label_readout(state.promoted)[1]
            excess = np.divide(noise, max_noise, np.ones_like(noise), where=trained.any(axis=0))
            excess[REST] = 1.0
            assumed = state.promoted * np.maximum(excess, 1)
            to_factors = np.vstack([to_factors, self.refitted(assumed) - self.own()])
            from_factors = np.hstack([from_factors, baseline.patterns])
        # Whatever tuning is assumed, a subject who means nothing must read as that.
        at_rest = (assumed - state.learned) * trained.any(axis=0) @ encoding.from_rest
        if baseline.model.click_decoder:
            bias = click_bias(self.decode_labels(state.standardized(recent) - at_rest, assumed))
            margin = _CLICK_MARGIN * self._click_alone(assumed) if wary else 0.0
            at_rest += bias * assumed[:, CLICK] + margin
        mean = np.maximum(state.mean + state.std * at_rest, 0)
        adjustment = Adjustment.of(
            baseline.dims, mean, state.sources, self._weights, to_factors / state.std, from_factors
        )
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
    """Whether the decoder opposes the labels along no axis. Both are windows × dims."""
    if len(pushes) < windows_in(_MIN_S):
        return True
    used = pushes.std(axis=0) > pushes.std(axis=0).max() / 3
    return bool((_correlations(velocity, pushes)[used] >= _MIN_CORRELATION).all())


def best_view(outputs: Floats, expected: Floats, own_weight: float, promoted: bool) -> int:
    """Choose the view that best predicts the `expected` outputs.

    `outputs` is windows × views × outputs, read before any view had learned from that window.
    The model's own view counts `own_weight` times, and is in force unless a tuning is `promoted`.
    """
    if len(expected) < windows_in(_MIN_S):
        return IN_FORCE
    rows = slice(-windows_in(_SPAN_S), None)
    own, in_force, learned = (
        (_correlations(outputs[rows, view], expected[rows]).clip(0) ** 2).sum()
        for view in (OWN, IN_FORCE, LEARNED)
    )
    own *= own_weight
    in_force = in_force if promoted else own
    if learned > max(in_force, own):
        return LEARNED
    return OWN if own > _REVERT_RATIO * in_force else IN_FORCE
