"""One bin of the click decoder: the forward recursion, and when its answer becomes a click.

`out` is the cursor decoder's, in which `places.py` sets room aside for the click's state.
"""

import math

from spikeloop.core.compiled import kernel
from spikeloop.core.native import Floats, Record, matrix, vector
from ..pipeline.affine import affine
from ..pipeline.places import ABOVE_S, BARRED_S, CLICKED, P_CLICK, P_IDLE, P_SLOWER, RELEASED
from .surges import has_surged

MOVING, CLICKING, RESTING = range(3)
STATES = 3  # and then any slower kinds of movement
WEIGHTS, OFFSETS, TRANSITIONS, _EVIDENCE = range(4)  # of its parameters; the last is room to work
_SUM_WEIGHTS, _SUM_OFFSETS, _SUMS = range(4, 7)  # likewise

RELEASE_BELOW = 0.5
_IDLE_ABOVE = 0.9
_AFTER_TROUBLE_S = 0.15
_BARRED_PER_SURGE = 10.0  # times its length: a short one may be chance, and a long one is not
_LONGEST_BAR_S = 5.0  # after a surge, in which adaptation catches up


@kernel
def update_belief(params: int, counts: Floats, out: Floats) -> None:
    """pₜ(j) ∝ N(countsₜ; μⱼ, Σ) Σᵢ Aᵢⱼ pₜ₋₁(i). With one Σ, the log-likelihoods are linear.

    After Kao et al. (2017). `counts` has each channel's counts per bin. p is in `out[P_CLICK]`,
    `out[P_IDLE]` and `out[P_SLOWER:]`, and moving has the rest.
    """
    evidence, transitions = vector(params, _EVIDENCE), matrix(params, TRANSITIONS)
    affine(matrix(params, WEIGHTS), counts, vector(params, OFFSETS), evidence)
    clicking, resting = out[P_CLICK], out[P_IDLE]
    states = len(evidence)
    moving = 1 - clicking - resting
    for i in range(STATES, states):
        moving -= out[P_SLOWER + i - STATES]
    moving = max(moving, 0.0)
    most = -math.inf
    for j in range(states):
        prior = moving * transitions[MOVING, j] + clicking * transitions[CLICKING, j]
        prior += resting * transitions[RESTING, j]
        for i in range(STATES, states):
            prior += out[P_SLOWER + i - STATES] * transitions[i, j]
        evidence[j] += math.log(prior)
        most = max(most, evidence[j])
    total = 0.0
    for j in range(states):
        evidence[j] = math.exp(evidence[j] - most)
        total += evidence[j]
    out[P_CLICK], out[P_IDLE] = evidence[CLICKING] / total, evidence[RESTING] / total
    for i in range(STATES, states):
        out[P_SLOWER + i - STATES] = evidence[i] / total


@kernel
def bar_on_surge(params: int, bin_s: float, counts: Floats, out: Floats) -> None:
    """Void any attempt while a bank's rate, or the array's, is far from what it was lately."""
    sums = vector(params, _SUMS)
    affine(matrix(params, _SUM_WEIGHTS), counts, vector(params, _SUM_OFFSETS), sums)
    if has_surged(sums, bin_s, out):
        out[RELEASED] = 0.0
        if out[BARRED_S] < _LONGEST_BAR_S:
            out[BARRED_S] += _BARRED_PER_SURGE * bin_s


@kernel
def decide_click(stage: Record, barred: bool, out: Floats) -> None:
    """A click needs a release, and then the probability above the threshold for the hold time.

    An attempt that meets a `barred` bin is void, so none is kept for when a pause ends.
    """
    out[CLICKED], out[BARRED_S] = 0.0, max(out[BARRED_S] - stage.bin_s, 0.0)
    if barred:
        out[RELEASED], out[BARRED_S] = 0.0, max(out[BARRED_S], _AFTER_TROUBLE_S)
    elif out[P_CLICK] < RELEASE_BELOW:
        out[RELEASED] = 1.0
    above = out[RELEASED] != 0 and out[P_CLICK] > stage.click_threshold
    out[ABOVE_S] = out[ABOVE_S] + stage.bin_s if above else 0.0
    if above and out[ABOVE_S] >= stage.click_hold_s - 1e-9 and out[BARRED_S] < 1e-9:
        out[CLICKED], out[RELEASED], out[BARRED_S] = 1.0, 0.0, stage.click_refractory_s


@kernel
def is_idle(stage: Record, out: Floats) -> bool:
    """Whether to hold the cursor: the stage allows it, and rest is over 90 % probable."""
    return bool(stage.holds_idle and out[P_IDLE] > _IDLE_ABOVE)


@kernel
def is_about_to_click(stage: Record, out: Floats) -> bool:
    """The attempt leaks into the decoded velocity, and would push the cursor off its target."""
    return bool(stage.holds_clicking and out[RELEASED] != 0 and out[P_CLICK] >= RELEASE_BELOW)
