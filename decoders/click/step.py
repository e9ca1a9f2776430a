"""One bin of the click decoder: the forward recursion, and when its answer becomes a click.

`out` is the cursor decoder's, in which `program.py` sets room aside for the click's state.

A *surge* is a jump in a bank's rate or the whole array's. It can read as a click well before the
cursor is held for a changed array, and also when it is too small for a hold. Intent and shared
noise move some of a bank's channels up and others down, on any day. A new threshold or a loose
connector moves them all one way, so the bank's sum shows it.
"""

import math

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.native import Floats, Record, matrix, pack, vector
from ..base import Arrays, expect_shapes
from ..pipeline.program import (
    ABOVE_S,
    BARRED_S,
    CLICKED,
    MAX_SUMS,
    P_CLICK,
    P_IDLE,
    P_SLOWER,
    RECENT_SUMS,
    RELEASED,
    SLOWER_STATES,
    USUAL_SUMS,
    affine,
)

_BANK_CHANNELS = 32
_RECENT_S = 0.3  # time constant of each sum's recent mean
_BASELINE_S = 8.0  # time constant of each sum's baseline
_SURGE_THRESHOLD = 2.7  # standard deviations over 100 ms, which is 5 or 6 of the recent mean's

MOVING, CLICKING, RESTING = range(3)
STATES = 3  # and then any slower kinds of movement
WEIGHTS, OFFSETS, TRANSITIONS, _EVIDENCE = range(4)  # of its parameters; the last is room to work
_SUM_WEIGHTS, _SUM_OFFSETS, _SUMS = range(4, 7)  # likewise

RELEASE_BELOW = 0.5  # a lower probability of clicking counts as a release
_IDLE_ABOVE = 0.9  # a higher probability of rest counts as idle
_AFTER_TROUBLE_S = 0.15  # clicks stay barred for this long after a barred bin
_BARRED_PER_SURGE = 10.0  # times its length: a short one may be chance, and a long one is not
_MAX_BAR_S = 5.0  # after a surge, in which adaptation catches up


def surge_weights(arrays: Arrays) -> tuple[Floats, Floats]:
    """Compute weights, sums × channels, and offsets, scaled so that a change of 1 is a surge.

    The sums are the whole array's counts, and what each bank has beyond its usual share of them.
    """
    mean = arrays["mean_counts"]
    width = _BANK_CHANNELS * math.ceil(len(mean) / _BANK_CHANNELS / (MAX_SUMS - 1))
    banks = np.arange(len(mean)) // width
    members = np.eye(banks[-1] + 1)[:, banks]
    shares = members @ mean / max(mean.sum(), 1e-300)
    weights = np.vstack([np.ones(len(mean)), members - shares[:, None]])
    shared = ((weights @ arrays["channel_factors"]) ** 2).sum(axis=1)
    std = np.sqrt(shared + weights**2 @ arrays["channel_noise"])
    weights /= _SURGE_THRESHOLD * np.maximum(std, 1e-9)[:, None]
    return weights, -weights @ mean


@kernel
def has_surged(sums: Floats, bin_s: float, out: Floats) -> bool:
    """Take in a bin's `sums`, and detect a surge. A lasting change becomes the baseline."""
    surged = False
    for i in range(len(sums)):
        out[RECENT_SUMS + i] += min(bin_s / _RECENT_S, 1.0) * (sums[i] - out[RECENT_SUMS + i])
        out[USUAL_SUMS + i] += bin_s / _BASELINE_S * (sums[i] - out[USUAL_SUMS + i])
        surged |= abs(out[RECENT_SUMS + i] - out[USUAL_SUMS + i]) > 1
    return surged


@kernel
def update_belief(params: int, counts: Floats, out: Floats) -> None:
    """pₜ(j) ∝ N(countsₜ; μⱼ, Σ) Σᵢ Aᵢⱼ pₜ₋₁(i). With one Σ, the log-likelihoods are linear.

    After Kao et al. (2017). `counts` has each channel's counts per bin. p is in `out[P_CLICK]`,
    `out[P_IDLE]` and `out[P_SLOWER:]`, and moving has the rest.
    """
    evidence = vector(params, _EVIDENCE)
    if not len(evidence):
        return
    transitions = matrix(params, TRANSITIONS)
    affine(matrix(params, WEIGHTS), counts, vector(params, OFFSETS), evidence)
    clicking = out[P_CLICK]
    resting = out[P_IDLE]
    states = len(evidence)
    moving = 1 - clicking - resting
    for i in range(STATES, states):
        moving -= out[P_SLOWER + i - STATES]
    moving = max(moving, 0.0)
    peak = -math.inf
    for j in range(states):
        prior = moving * transitions[MOVING, j] + clicking * transitions[CLICKING, j]
        prior += resting * transitions[RESTING, j]
        for i in range(STATES, states):
            prior += out[P_SLOWER + i - STATES] * transitions[i, j]
        evidence[j] += math.log(prior)
        peak = max(peak, evidence[j])
    total = 0.0
    for j in range(states):
        evidence[j] = math.exp(evidence[j] - peak)
        total += evidence[j]
    out[P_CLICK] = evidence[CLICKING] / total
    out[P_IDLE] = evidence[RESTING] / total
    for i in range(STATES, states):
        out[P_SLOWER + i - STATES] = evidence[i] / total


@kernel
def bar_on_surge(params: int, bin_s: float, counts: Floats, out: Floats) -> None:
    """Void any attempt while a bank's rate, or the array's, is far from what it was lately."""
    sums = vector(params, _SUMS)
    affine(matrix(params, _SUM_WEIGHTS), counts, vector(params, _SUM_OFFSETS), sums)
    if has_surged(sums, bin_s, out):
        out[RELEASED] = 0.0
        if out[BARRED_S] < _MAX_BAR_S:
            out[BARRED_S] += _BARRED_PER_SURGE * bin_s


@kernel
def decide_click(stage: Record, barred: bool, out: Floats) -> None:
    """Click after a release, once the probability has been above threshold for the hold time.

    An attempt that meets a `barred` bin is void, so none is kept for when a pause ends.
    """
    out[CLICKED] = 0.0
    out[BARRED_S] = max(out[BARRED_S] - stage.bin_s, 0.0)
    if barred:
        out[RELEASED] = 0.0
        out[BARRED_S] = max(out[BARRED_S], _AFTER_TROUBLE_S)
    elif out[P_CLICK] < RELEASE_BELOW:
        out[RELEASED] = 1.0
    above = out[RELEASED] != 0 and out[P_CLICK] > stage.click_threshold
    out[ABOVE_S] = out[ABOVE_S] + stage.bin_s if above else 0.0
    if above and out[ABOVE_S] >= stage.click_hold_s - 1e-9 and out[BARRED_S] < 1e-9:
        out[CLICKED] = 1.0
        out[RELEASED] = 0.0
        out[BARRED_S] = stage.click_refractory_s


@kernel
def is_idle(stage: Record, out: Floats) -> bool:
    """Whether to hold the cursor: the stage allows it, and rest is over 90 % probable."""
    return bool(stage.holds_idle and out[P_IDLE] > _IDLE_ABOVE)


@kernel
def is_about_to_click(stage: Record, out: Floats) -> bool:
    """Whether to hold the cursor during an attempt, which leaks into the decoded velocity."""
    return bool(stage.holds_clicking and out[RELEASED] != 0 and out[P_CLICK] >= RELEASE_BELOW)


def click_params(arrays: Arrays, channels: int, has_states: bool = True) -> Floats:
    """Pack the parameters of this module's kernels. Bad arrays raise ValueError or KeyError.

    `click_weights` (states × channels) and `click_offsets` (states) take a bin's counts to
    log-likelihoods. `click_transitions` is states × states: from row to column, per bin.
    They are not needed without `has_states`, where the step itself gives `out[P_CLICK]`.
    """
    weights, offsets = surge_weights(arrays)
    for_surges = weights, offsets, np.zeros(len(offsets))
    if not has_states:
        return pack([*[np.zeros(0)] * _SUM_WEIGHTS, *for_surges])
    states = STATES + SLOWER_STATES if arrays["click_offsets"].size > STATES else STATES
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
    return pack([*markov, *for_surges])
