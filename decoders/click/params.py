"""A click decoder's arrays in a model, checked and packed for the step."""

import numpy as np

from spikeloop.core.native import Floats, pack
from ..base import Arrays, expect_shapes
from ..pipeline.places import SLOWER_STATES
from .step import MOVING, STATES
from .surges import surge_weights


def click_params(arrays: Arrays, channels: int) -> Floats:
    """For the kernels of `step`. ValueError or KeyError unless they may be given them.

    `click_weights` (states × channels) and `click_offsets` (states) take a bin's counts to
    log-likelihoods. `click_transitions` is states × states: from row to column, per bin.
    """
    states = STATES + SLOWER_STATES * (arrays["click_offsets"].size > STATES)
    shapes = {
        "click_weights": (states, channels),
        "click_offsets": (states,),
        "click_transitions": (states, states),
    }
    expect_shapes(arrays, **shapes)
    transitions = arrays["click_transitions"]
    if transitions.min() < 0 or transitions.max() > 1 or not transitions[:, MOVING].all():
        raise ValueError("click_transitions must be probabilities that can lead back to moving")
    markov = [*(arrays[name] for name in shapes), np.zeros(states)]
    weights, offsets = surge_weights(arrays)
    return pack([*markov, weights, offsets, np.zeros(len(offsets))])
