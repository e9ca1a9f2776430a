"""Whether labels are to be believed, and which way of reading the channels does best on them."""

import numpy as np

from spikeloop.core.native import Floats
from .windows import windows_in

OWN, IN_FORCE, LEARNED = range(3)  # the views: the model's, the adjustment's and the newest

_LEAST_S, _SPAN_S = 3.0, 30.0
_LEAST_AGREEMENT = -0.3
_GOING_BACK = 1.03  # times as good, so that a tie changes nothing


def _correlations(one: Floats, other: Floats) -> Floats:
    one, other = one - one.mean(axis=0), other - other.mean(axis=0)
    sizes = np.linalg.norm(one, axis=0) * np.linalg.norm(other, axis=0)
    return np.asarray((one * other).sum(axis=0) / np.maximum(sizes, 1e-300))


def follows_labels(velocity: Floats, pushes: Floats) -> bool:
    """False if the decoder goes against the labels along some axis. Both are windows × dims."""
    if len(pushes) < windows_in(_LEAST_S):
        return True
    used = pushes.std(axis=0) > pushes.std(axis=0).max() / 3
    return bool((_correlations(velocity, pushes)[used] >= _LEAST_AGREEMENT).all())


def best_view(outputs: Floats, wanted: Floats, favour: float, promoted: bool) -> int:
    """`outputs` is windows × views × outputs, read before any view had learned from that window.

    The model's own view counts `favour` times. It is in force unless a tuning has been `promoted`.
    """
    if len(wanted) < windows_in(_LEAST_S):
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
