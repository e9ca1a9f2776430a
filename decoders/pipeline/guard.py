"""Keeping input that no cortex would give away from a decoder, bin by bin.

A channel that fires far too fast, and channels that fall silent together, are estimated from the
rest. A bin swamped by an artefact is replaced by the recent counts. If the array as a whole is
silent or swamped, the cursor is held. `guard_params` sets the limits from the training data.
"""

import math

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.native import Floats, matrix, vector
from spikeloop.protocol.messages import ARTEFACT, BLANKED, FEW_CHANNELS, SILENT

# Parameters, and the last one's entries.
_USED, _MEAN, _ALLOWED, _BURST, _MAX_COUNT, _MIN_HZ, _LOADINGS, _NOISE, _LIMITS = range(9)
_BIN_S, _USUAL_TOTAL, _MAX_TOTAL, _MAX_RECENT = range(4)
_LOWEST_RATIO, _HIGHEST_RATIO, _RESCALES = range(4, 7)
# Memory, and the first one's entries.
SUMMARY, STATUS, _EXCESS, _SILENT_S, _RECENT, _CHOLESKY, _FACTORS = range(7)
VERDICT, RATIO_LESS_1, SHIFTED, _SILENCE, _QUIET_S, _SWAMPED_S, _RECENT_TOTAL, _FACTORED = range(8)
# A channel's status. Sessions store these numbers.
OK, NOISY, LOST, MASKED = range(4)

_HOLD_AFTER_S = 0.05  # of silence or of artefact, before the cursor is held
_RECENT_S = 0.1  # the time constant of the recent counts, which replace a blanked bin
_RECENT_TOTAL_S = 0.03  # the time constant of the total that reveals an artefact in fine bins
_RATIO_S = 1.0  # the time constant of the ratio of all rates to those expected
_MIN_OK_SHARE = 0.2  # of the usual crossings must come from OK channels, or the cursor is held
# Silence is a CUSUM test of one share of the usual rate against another, in log likelihood.
_SILENT_SHARE = 0.03
_LOW_SHARE = 0.4
_SILENCE_THRESHOLD = 12.0
# Channels are lost if they lie side by side and have missed this many crossings, a few each,
_RUN_AFTER_S = 0.1
_RUN_MISSED = 36.0
_MAX_MISSED_EACH = 2.0
# or if each has missed this many, and they are this share of the array.
_SCATTERED_MISSED = 7.0
_SCATTERED_SHARE = 0.2
_MIN_SCATTERED = 6


def first_memory(channels: int, factors: int) -> list[Floats]:
    """Make zeroed memory for `guard_inputs`: a summary, four values a channel, and the factors."""
    per_channel = [np.zeros(channels)] * 4
    return [np.zeros(8), *per_channel, np.zeros((factors, factors)), np.zeros(factors)]


@kernel
def guard_inputs(params: int, memory: int, counts: Floats, out: Floats) -> int:
    """Fill `out` from `counts`. Returns 0, BLANKED, or the reason to hold the cursor.

    Both have a value for each channel, in counts per bin. `params` is a handle to `guard_params`,
    and `memory` to the packed `first_memory`.
    """
    mean = vector(params, _MEAN)
    status = vector(memory, STATUS)
    summary = vector(memory, SUMMARY)
    limits = vector(params, _LIMITS)
    if summary[_SWAMPED_S] and _total(vector(params, _USED), counts) <= limits[_USUAL_TOTAL]:
        vector(memory, _EXCESS)[:] = 0.0  # an artefact is over, and was no channel's fault
    _judge_channels(params, memory, counts)
    total = usual = usual_noisy = usual_lost = 0.0
    any_failed = False
    for c in range(len(mean)):
        if status[c] == OK:
            total = total + counts[c]
            usual = usual + mean[c]
        elif status[c] == NOISY:
            any_failed = True
            usual_noisy = usual_noisy + mean[c]
        elif status[c] == LOST:
            any_failed = True
            usual_lost = usual_lost + mean[c]

    ratio = 1 + summary[RATIO_LESS_1] if summary[SHIFTED] else 1.0
    share = math.sqrt(max(usual / (usual + usual_noisy + usual_lost + 1e-300), _MIN_OK_SHARE))
    swamped = _is_swamped(limits, summary, total / share / max(ratio, 1.0)) or usual_noisy > usual
    verdict = _verdict(limits[_BIN_S], summary, swamped, total, usual * min(ratio, 1.0))
    if verdict <= BLANKED and not swamped and usual <= _MIN_OK_SHARE * (usual + usual_lost):
        verdict = SILENT if total == 0 and usual_lost else FEW_CHANNELS
    summary[VERDICT] = verdict

    recent = vector(memory, _RECENT)
    if verdict:
        for c in range(len(mean)):
            out[c] = mean[c] + recent[c]
        return verdict
    _follow_ratio(limits, summary, total / usual)
    scale = 1 / ratio if limits[_RESCALES] else 1.0
    weight = min(limits[_BIN_S] / _RECENT_S, 1.0)
    for c in range(len(mean)):
        out[c] = scale * counts[c]
    if any_failed:
        loadings = matrix(params, _LOADINGS)
        noise = vector(params, _NOISE)
        cholesky = matrix(memory, _CHOLESKY)
        if not summary[_FACTORED]:
            _factor_precision(loadings, noise, status, cholesky)
            summary[_FACTORED] = True
        estimate_channels(mean, loadings, noise, status, cholesky, vector(memory, _FACTORS), out)
    for c in range(len(mean)):
        recent[c] += weight * (out[c] - mean[c] - recent[c])
    return 0


@kernel
def _total(used: Floats, counts: Floats) -> float:
    total = 0.0
    for c in range(len(used)):
        total += used[c] * counts[c]
    return total


@kernel
def _is_swamped(limits: Floats, summary: Floats, total: float) -> bool:
    """Whether the total is too high in this bin or, if bins are too fine to tell, the last few."""
    if total > limits[_MAX_TOTAL]:
        return True
    share = min(limits[_BIN_S] / _RECENT_TOTAL_S, 1.0)
    summary[_RECENT_TOTAL] += share * (total - summary[_RECENT_TOTAL])
    return bool(share < 1 and summary[_RECENT_TOTAL] > limits[_MAX_RECENT])


@kernel
def _verdict(bin_s: float, summary: Floats, swamped: bool, total: float, usual: float) -> int:
    """Judge the whole array: 0, BLANKED, or, after at least `_HOLD_AFTER_S`, ARTEFACT or SILENT."""
    swamped_s = summary[_SWAMPED_S] + (bin_s if swamped else -bin_s)
    summary[_SWAMPED_S] = swamped_s = min(swamped_s, 2 * _HOLD_AFTER_S) if swamped_s > 1e-9 else 0.0
    evidence = (_LOW_SHARE - _SILENT_SHARE) * usual - total * math.log(_LOW_SHARE / _SILENT_SHARE)
    silence = min(max(summary[_SILENCE] + evidence / _SILENCE_THRESHOLD, 0.0), 1.0)
    summary[_SILENCE] = silence
    summary[_QUIET_S] = summary[_QUIET_S] + bin_s if silence else 0.0
    sure = silence == 1 and summary[_QUIET_S] > _HOLD_AFTER_S - 1e-9
    if swamped_s > _HOLD_AFTER_S + 1e-9 or (summary[VERDICT] == ARTEFACT and swamped):
        return ARTEFACT
    if sure or (summary[VERDICT] == SILENT and silence > 0):
        return SILENT
    return BLANKED if swamped else 0


@kernel
def _follow_ratio(limits: Floats, summary: Floats, ratio: float) -> None:
    """Track the factor by which a changed threshold scales all rates. Half undone, it is over."""
    summary[RATIO_LESS_1] += limits[_BIN_S] / _RATIO_S * (ratio - 1 - summary[RATIO_LESS_1])
    smooth = 1 + summary[RATIO_LESS_1]
    judged = smooth * smooth if summary[SHIFTED] else smooth
    summary[SHIFTED] = not limits[_LOWEST_RATIO] <= judged <= limits[_HIGHEST_RATIO]


@kernel
def _judge_channels(params: int, memory: int, counts: Floats) -> None:
    """Update each channel's status: OK, NOISY, LOST or MASKED."""
    used = vector(params, _USED)
    min_hz = vector(params, _MIN_HZ)
    allowed = vector(params, _ALLOWED)
    burst = vector(params, _BURST)
    max_count = vector(params, _MAX_COUNT)
    excess = vector(memory, _EXCESS)
    silent_s = vector(memory, _SILENT_S)
    bin_s = vector(params, _LIMITS)[_BIN_S]
    status = vector(memory, STATUS)
    for c in range(len(used)):
        more = 2 * burst[c] if counts[c] > max_count[c] else counts[c] - allowed[c]
        excess[c] = min(max(excess[c] + more, 0.0), 2 * burst[c])
        silent_s[c] = 0.0 if counts[c] > 0 else silent_s[c] + bin_s
    total_hz = missing_hz = 0.0
    missing = 0
    for c in range(len(used)):
        total_hz += used[c] * min_hz[c]
        if used[c] and silent_s[c] * min_hz[c] >= _SCATTERED_MISSED:
            missing = missing + 1
            missing_hz = missing_hz + min_hz[c]
    scattered = missing >= _MIN_SCATTERED and missing_hz >= _SCATTERED_SHARE * total_hz

    run_end = 0
    run_is_lost = False
    for c in range(len(used)):
        if c >= run_end and silent_s[c] >= _RUN_AFTER_S:
            run_end, run_is_lost = _silent_run(used, min_hz, silent_s, c)
        now = OK
        if not used[c]:
            now = MASKED
        elif excess[c] > (0.0 if status[c] == NOISY else burst[c]):
            now = NOISY
        elif (c < run_end and run_is_lost) or (
            scattered and silent_s[c] * min_hz[c] >= _SCATTERED_MISSED
        ):
            now = LOST
        if status[c] != now:
            status[c] = now
            vector(memory, SUMMARY)[_FACTORED] = False


@kernel
def _silent_run(used: Floats, min_hz: Floats, silent_s: Floats, first: int) -> tuple[int, bool]:
    """Where the silent channels from `first` on end, and whether chance cannot explain them."""
    end = first
    missed = 0.0
    while end < len(used) and silent_s[end] >= _RUN_AFTER_S:
        missed += used[end] * min(silent_s[end] * min_hz[end], _MAX_MISSED_EACH)
        end += 1
    return end, missed >= _RUN_MISSED


@kernel
def estimate_channels(
    mean: Floats,
    loadings: Floats,
    noise: Floats,
    status: Floats,
    cholesky: Floats,
    factors: Floats,
    counts: Floats,
) -> None:
    """Replace the count of each channel that is not OK by what the OK ones imply.

    That is the posterior mean under the factor model of `channel_statistics`. `cholesky` is the
    lower factor of I + Lᵀ Ψ⁻¹ L over the OK channels, and `factors` is room to work in. The model
    is of 100 ms means, but the map is linear, so bin by bin it gives the same mean with no lag.
    """
    size = len(cholesky)
    factors[:] = 0.0
    for c in range(len(mean)):
        weight = (counts[c] - mean[c]) / noise[c] if status[c] == OK else 0.0
        for k in range(size):
            factors[k] += weight * loadings[c, k]
    for i in range(size):
        for k in range(i):
            factors[i] -= cholesky[i, k] * factors[k]
        factors[i] /= cholesky[i, i]
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            factors[i] -= cholesky[k, i] * factors[k]
        factors[i] /= cholesky[i, i]
    for c in range(len(mean)):
        if status[c] != OK:
            counts[c] = mean[c]
            for k in range(size):
                counts[c] += loadings[c, k] * factors[k]


@kernel
def _factor_precision(loadings: Floats, noise: Floats, status: Floats, lower: Floats) -> None:
    """The Cholesky factor of I + Lᵀ Ψ⁻¹ L, over the channels that are OK."""
    size = len(lower)
    for i in range(size):
        for k in range(size):
            lower[i, k] = i == k
    for c in range(len(noise)):
        for i in range(size if status[c] == OK else 0):
            weight = loadings[c, i] / noise[c]
            for k in range(size):
                lower[i, k] += weight * loadings[c, k]
    for i in range(size):
        for j in range(i + 1):
            for k in range(j):
                lower[i, j] -= lower[i, k] * lower[j, k]
            lower[i, j] = math.sqrt(lower[i, j]) if i == j else lower[i, j] / lower[j, j]
