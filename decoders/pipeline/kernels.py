"""One bin's way through the input stage, a decoder's step, its click, and the output stage.

The loop and every offline decode call `decode_bin`, so they cannot disagree. Nothing here reads a
file or words an error: an edit to this module, or to one it imports, recompiles the loop.

Arrays are vectors, of one bin. `counts`, `scratch` and the `out` of the input stage have a value
for each channel, in counts per bin. `decoded` is a step's `out`, of OUT_SIZE. `cursor` and `pos`
are in units and `vel` in units per second, each of MAX_DIMS.
"""

import math
from typing import Any

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.native import (
    Floats,
    Record,
    address_of,
    call_address,
    copy_floats,
    matrix,
    vector,
)
from spikeloop.protocol.messages import BLANKED, CHANGED, FAULT, HELD, IDLE, PAUSED, STALE
from ..click.step import bar_on_surge, decide_click, is_about_to_click, is_idle, update_belief
from .guard import OK, estimate_channels, guard_inputs
from .output_kernel import STAGE, move_cursor, stop_cursor
from .program import CLICKED, P_CLICK, affine, velocity_at

# The input stage's parameters and memory, as `instance.py` packs them.
_STATUS, _MEAN, _LOADINGS, _NOISE, _CHOLESKY, _LIMITS = range(6)
_MAX_TOTAL, _TRACKING_RATE = range(2)
_OFFSETS, _FACTORS, _UNUSED, _READ_OUT = range(4)  # sessions store the memory by these places
# An adjustment's parameters, as `adjustment_params` packs them. The last two are scratch space.
_CHANNEL_MASK, _TODAYS_MEAN, _SOURCES, _WEIGHTS, _TO_SHARED, _FROM_SHARED, _MODELS_MEAN = range(7)
_BIAS, _MIXING, _ZEROS, _RESIDUALS, _SHARED = range(7, 12)

# The parameters that bring power to the scale of counts, as `feature_params` packs them.
_POWER_MEAN, _POWER_GAIN, _POWER_FLOOR, _POWER_PER_COUNT, _COUNTED = range(5)
POWER_LEVEL = 25.0  # the mean of scaled power
POWER_STD = 5.0  # its standard deviation, as of a Poisson count with that mean
POWER_CEILING = 75.0  # at which scaled power is clipped

SLOT = np.dtype(
    [
        ("program", "i8", (3,)),  # Program.addresses, or zeros
        ("inputs", "i8", (2,)),  # the parameters and memory of `prepare_inputs`, or zeros
        ("guard", "i8", (2,)),  # those of `guard_inputs`
        ("adjustment", "i8", (2,)),  # those of `adjust_inputs`, or zeros
        ("features", "i8"),  # the parameters of `gather_inputs`, or zero
        ("click", "i8"),  # those of `update_belief`, or zero
        ("first_memory", "i8", (2,)),  # the step's, and its length
        ("stage", STAGE),
    ]
)


@kernel
def decode_bin(
    slot: Record,
    flags: int,
    counts: Floats,
    scratch: Floats,
    cursor: Floats,
    decoded: Floats,
    pos: Floats,
    vel: Floats,
) -> tuple[int, int]:
    """Step a SLOT's decoder and move `pos`. Returns the flags, and the guard's verdict.

    `cursor` is the position last sent. `decoded` is the step's output, and a fault stays in it.
    A paused decoder keeps stepping, to stay warm. A held one starts afresh, since what made the
    guard hold it has already reached its state.
    """
    verdict = 0
    if slot.program[0] and not flags & STALE and is_finite(decoded):
        if slot.guard[0]:
            verdict = guard_inputs(slot.guard[0], slot.guard[1], counts, scratch)
            counts = scratch
        if slot.stage.held and not verdict:
            verdict = CHANGED
        if verdict > BLANKED or slot.stage.held:
            reset_decoder(slot, decoded)
            flags |= STALE | HELD if slot.stage.assist < 1 else 0  # else the decoder has no say
        else:
            if slot.adjustment[0]:
                adjust_inputs(slot.adjustment[0], counts, scratch)
                counts = scratch
            if slot.inputs[0]:
                verdict |= prepare_inputs(slot.inputs[0], slot.inputs[1], counts, scratch)
                counts = scratch
            run_step(slot.program, counts, cursor, decoded)
            if slot.click and not verdict:
                update_belief(slot.click, counts, decoded)
                if not slot.stage.legacy:
                    bar_on_surge(slot.click, slot.stage.bin_s, counts, decoded)
            if slot.adjustment[0]:
                correct_velocity(
                    slot.adjustment[0], slot.adjustment[1], decoded, slot.stage.correction
                )
    if not is_finite(decoded):
        flags |= FAULT
    if slot.click:
        stopped = flags & (PAUSED | STALE | FAULT) != 0
        decide_click(slot.stage, stopped or verdict != 0, decoded)
        flags |= IDLE if not stopped and is_idle(slot.stage, decoded) else 0
    if flags & (PAUSED | STALE | FAULT | IDLE) or is_about_to_click(slot.stage, decoded):
        stop_cursor(decoded, vel)
    else:
        move_cursor(slot.stage, decoded, pos, vel)
    return flags, verdict


@kernel
def reset_decoder(slot: Record, decoded: Floats) -> None:
    """Return the step's memory to its initial state. A fault stays."""
    if slot.program[0] and is_finite(decoded):
        copy_floats(slot.first_memory[0], slot.first_memory[1], slot.program[2])
        decoded[:] = 0.0
        if slot.adjustment[0]:
            vector(slot.adjustment[1], _READ_OUT)[:] = 0.0


@kernel
def is_click(slot: Record, decoded: Floats) -> bool:
    """Whether the last `decode_bin` made a click."""
    return bool(slot.click != 0 and decoded[CLICKED] != 0)


@kernel
def p_click_to_send(decoded: Floats, flags: int) -> float:
    """The click probability for a task with its own threshold; 0 while no click can be made."""
    return 0.0 if flags & (PAUSED | STALE | FAULT) else float(decoded[P_CLICK])


@kernel
def gather_inputs(params: int, counts: Floats, power: Floats, out: Floats) -> None:
    """Fill `out` with any counts, then power scaled as in `features.py`. Exact in float32.

    `counts` and `power` have a value for each electrode, the power in its recorded units. With both
    features, `out` is twice as long.
    """
    mean = vector(params, _POWER_MEAN)
    gain = vector(params, _POWER_GAIN)
    floor = vector(params, _POWER_FLOOR)
    counted = int(vector(params, _COUNTED)[0])
    per_count = vector(params, _POWER_PER_COUNT)
    scaled = out[counted:]
    for c in range(counted):
        out[c] = counts[c]
    for c in range(len(mean)):
        explained = per_count[c] * counts[c] if counted else 0.0
        value = POWER_LEVEL + gain[c] * (power[c] - explained - mean[c])
        value = min(max(value, 0.0), POWER_CEILING) if value == value else POWER_LEVEL
        scaled[c] = 0.0 if not gain[c] or power[c] < floor[c] else np.float32(value)


@kernel
def adjust_inputs(params: int, counts: Floats, out: Floats) -> None:
    """Fill `out` from `counts`, which may be the same array, as `Adjustment` describes."""
    channel_mask = vector(params, _CHANNEL_MASK)
    mean = vector(params, _TODAYS_MEAN)
    residuals = vector(params, _RESIDUALS)
    shared = vector(params, _SHARED)
    for c in range(len(mean)):
        residuals[c] = channel_mask[c] * (counts[c] - mean[c])
    affine(matrix(params, _TO_SHARED), residuals, vector(params, _ZEROS), shared)
    sources = vector(params, _SOURCES)
    weights = vector(params, _WEIGHTS)
    trained_mean = vector(params, _MODELS_MEAN)
    from_shared = matrix(params, _FROM_SHARED)
    for c in range(len(mean)):
        out[c] = trained_mean[c] + weights[c] * residuals[np.uintp(sources[c])]
    for k in range(len(from_shared)):
        factor = shared[k]
        for c in range(len(mean)):
            out[c] += factor * from_shared[k, c]


@kernel
def correct_velocity(params: int, memory: int, decoded: Floats, correction: Floats) -> None:
    """Fill `correction`, which `move_cursor` subtracts from the decoded velocity.

    It is in units per second. Call `adjust_inputs` first: it leaves the readout behind the factors.
    """
    bias = vector(params, _BIAS)
    shared = vector(params, _SHARED)
    read_out = vector(memory, _READ_OUT)
    replaced = vector(params, _MIXING)[0]
    rate = vector(params, _MIXING)[1]
    for d in range(len(bias)):
        read_out[d] += rate * (shared[len(shared) - len(bias) + d] - read_out[d])
        correction[d] = bias[d] + replaced * decoded[velocity_at(d)] - read_out[d]
        if not math.isfinite(correction[d] ** 2 * 1e6):  # a fault, as if of the step
            decoded[velocity_at(d)] = math.nan


@kernel
def prepare_inputs(params: int, memory: int, counts: Floats, out: Floats) -> bool:
    """Fill `out` from `counts`, which may be the same array. True if the bin was an artefact."""
    status = vector(params, _STATUS)
    mean = vector(params, _MEAN)
    limits = vector(params, _LIMITS)
    offsets = vector(memory, _OFFSETS)
    rate = limits[_TRACKING_RATE]
    total = 0.0
    for c in range(len(mean)):
        total += counts[c] if status[c] == OK else 0.0
    if total > limits[_MAX_TOTAL]:
        for c in range(len(mean)):
            out[c] = mean[c]
        return True
    for c in range(len(mean)):
        offset = offsets[c] if rate else 0.0
        out[c] = counts[c] - offset
        offsets[c] = offset + rate * (out[c] - mean[c]) if status[c] == OK else offset
    loadings = matrix(params, _LOADINGS)
    noise = vector(params, _NOISE)
    cholesky = matrix(params, _CHOLESKY)
    estimate_channels(mean, loadings, noise, status, cholesky, vector(memory, _FACTORS), out)
    return False


@kernel
def run_step(addresses: Any, counts: Floats, cursor: Floats, out: Floats) -> None:
    """Call the step at a `Program`'s `addresses` on one bin. Here `out` is the step's."""
    pointers = (address_of(counts), address_of(cursor), address_of(out))
    call_address(addresses[0], (addresses[1], addresses[2]) + pointers)  # noqa: RUF005


@kernel
def is_finite(decoded: Floats) -> bool:
    """Whether no value is NaN, infinite, or so large that its square overflows."""
    total = 0.0
    for value in decoded:
        total += value * value
    return math.isfinite(total * 1e6)
