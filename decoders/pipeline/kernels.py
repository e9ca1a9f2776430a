"""One bin's way through the input stage, a decoder's step and the output stage.

The loop and every offline decode call `decode_bin`, so they cannot disagree. Nothing here reads a
file or words an error: an edit to this module, or to one it imports, recompiles the loop.
"""

import math
from typing import Any

import numpy as np

from spikeloop.core.compiled import kernel, simd_kernel
from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import (
    Floats,
    Record,
    address_of,
    call_address,
    copy_floats,
    matrix,
    vector,
)
from spikeloop.protocol.messages import BLANKED, FAULT, HELD, PAUSED, STALE
from .guard import guard_inputs

# Places in a step's `out`.
POSITION, VELOCITY, STATE, P_MOVE = 0, MAX_DIMS, 2 * MAX_DIMS, 2 * MAX_DIMS + 1
OUT_SIZE = 8

# The input stage's parameters and memory, as `inputs` packs them.
_MASKED, _USED, _MEAN, _TO_FACTORS, _FACTOR_BIAS, _FROM_FACTORS, _MASKED_MEAN, _LIMITS = range(8)
_MOST_TOTAL, _TRACKING_RATE = range(2)
_OFFSETS, _FACTORS, _ESTIMATES, _READ_OUT = range(4)
# Those of an adjustment, as `inputs` packs them. The last two are room to work in.
_HEARD, _TODAYS_MEAN, _SOURCES, _WEIGHTS, _TO_SHARED, _FROM_SHARED, _MODELS_MEAN = range(7)
_BIAS, _MIXING, _ZEROS, _DEPARTURES, _SHARED = range(7, 12)

# Those that bring power to the scale of counts, as `features` packs them.
_POWER_MEAN, _POWER_GAIN, _POWER_FLOOR, _POWER_PER_COUNT, _COUNTED = range(5)
POWER_LEVEL, POWER_SPREAD, POWER_CEILING = 25.0, 5.0, 75.0

_ASSIST_EASING_S = 0.15  # near the target, assist closes the distance with this time constant

STAGE = np.dtype(
    [
        ("bin_s", "f8"),
        ("blend", "f8"),
        ("gain", "f8"),
        ("smoothing", "f8"),
        ("max_speed", "f8"),
        ("assist", "f8"),
        ("assist_speed", "f8"),
        ("has_target", "i8"),
        ("target", "f8", (MAX_DIMS,)),
        ("correction", "f8", (MAX_DIMS,)),  # to take off the decoded velocity; set in each bin
        ("low", "f8", (MAX_DIMS,)),
        ("high", "f8", (MAX_DIMS,)),
    ]
)
SLOT = np.dtype(
    [
        ("program", "i8", (3,)),  # Program.addresses, or zeros
        ("inputs", "i8", (2,)),  # the parameters and memory of `prepare_inputs`, or zeros
        ("guard", "i8", (2,)),  # those of `guard_inputs`
        ("adjustment", "i8", (2,)),  # those of `adjust_inputs`, or zeros
        ("features", "i8"),  # the parameters of `gather_inputs`, or zero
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
    if slot.program[0] and not flags & STALE and is_sound(decoded):
        if slot.guard[0]:
            verdict = guard_inputs(slot.guard[0], slot.guard[1], counts, scratch)
            counts = scratch
        if verdict > BLANKED:
            copy_floats(slot.first_memory[0], slot.first_memory[1], slot.program[2])
            decoded[:] = 0.0
            if slot.adjustment[0]:
                vector(slot.adjustment[1], _READ_OUT)[:] = 0.0
            flags |= STALE | HELD if slot.stage.assist < 1 else 0  # else the decoder has no say
        else:
            if slot.adjustment[0]:
                adjust_inputs(slot.adjustment[0], counts, scratch)
                counts = scratch
            if slot.inputs[0]:
                verdict |= prepare_inputs(slot.inputs[0], slot.inputs[1], counts, scratch)
                counts = scratch
            run_step(slot.program, counts, cursor, decoded)
            if slot.adjustment[0]:
                correct_velocity(
                    slot.adjustment[0], slot.adjustment[1], decoded, slot.stage.correction
                )
    if not is_sound(decoded):
        flags |= FAULT
    if flags & (PAUSED | STALE | FAULT):
        vel[:] = 0.0
    else:
        move_cursor(slot.stage, decoded, pos, vel)
    return flags, verdict


@kernel
def gather_inputs(params: int, counts: Floats, power: Floats, out: Floats) -> None:
    """A model's inputs: any counts, then power as `features` describes. Exact in float32."""
    mean, gain = vector(params, _POWER_MEAN), vector(params, _POWER_GAIN)
    floor, counted = vector(params, _POWER_FLOOR), int(vector(params, _COUNTED)[0])
    per_count, scaled = vector(params, _POWER_PER_COUNT), out[counted:]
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
    heard, mean = vector(params, _HEARD), vector(params, _TODAYS_MEAN)
    departures, shared = vector(params, _DEPARTURES), vector(params, _SHARED)
    for c in range(len(mean)):
        departures[c] = heard[c] * (counts[c] - mean[c])
    affine(matrix(params, _TO_SHARED), departures, vector(params, _ZEROS), shared)
    sources, weights = vector(params, _SOURCES), vector(params, _WEIGHTS)
    usual, from_shared = vector(params, _MODELS_MEAN), matrix(params, _FROM_SHARED)
    for c in range(len(mean)):
        out[c] = usual[c] + weights[c] * departures[np.uintp(sources[c])]
    for k in range(len(from_shared)):
        factor = shared[k]
        for c in range(len(mean)):
            out[c] += factor * from_shared[k, c]


@kernel
def correct_velocity(params: int, memory: int, decoded: Floats, correction: Floats) -> None:
    """After `adjust_inputs`, which left the readout's answer behind the factors."""
    bias, shared, read_out = (
        vector(params, _BIAS),
        vector(params, _SHARED),
        vector(memory, _READ_OUT),
    )
    replaced, rate = vector(params, _MIXING)[0], vector(params, _MIXING)[1]
    for d in range(len(bias)):
        read_out[d] += rate * (shared[len(shared) - len(bias) + d] - read_out[d])
        correction[d] = bias[d] + replaced * decoded[VELOCITY + d] - read_out[d]
        if not math.isfinite(correction[d] ** 2 * 1e6):  # a fault, as if of the step
            decoded[VELOCITY + d] = math.nan


@kernel
def prepare_inputs(params: int, memory: int, counts: Floats, out: Floats) -> bool:
    """Fill `out` from `counts`, which may be the same array. True if the bin was an artefact."""
    used, mean, limits = vector(params, _USED), vector(params, _MEAN), vector(params, _LIMITS)
    offsets, rate = vector(memory, _OFFSETS), limits[_TRACKING_RATE]
    total = 0.0
    for c in range(len(mean)):
        total += used[c] * counts[c]
    if total > limits[_MOST_TOTAL]:
        for c in range(len(mean)):
            out[c] = mean[c]
        return True
    for c in range(len(mean)):
        offset = offsets[c] if rate else 0.0
        out[c] = counts[c] - offset
        offsets[c] = offset + rate * used[c] * (out[c] - mean[c])
    factors, estimates = vector(memory, _FACTORS), vector(memory, _ESTIMATES)
    affine(matrix(params, _TO_FACTORS), out, vector(params, _FACTOR_BIAS), factors)
    affine(matrix(params, _FROM_FACTORS), factors, vector(params, _MASKED_MEAN), estimates)
    masked = vector(params, _MASKED)
    for i in range(len(masked)):
        out[int(masked[i])] = estimates[i]
    return False


@kernel
def run_step(addresses: Any, counts: Floats, cursor: Floats, out: Floats) -> None:
    pointers = (address_of(counts), address_of(cursor), address_of(out))
    call_address(addresses[0], (addresses[1], addresses[2]) + pointers)  # noqa: RUF005


@kernel
def is_sound(decoded: Floats) -> bool:
    """False for NaN, infinity, and values so large that their squares overflow."""
    total = 0.0
    for value in decoded:
        total += value * value
    return math.isfinite(total * 1e6)


@kernel
def move_cursor(stage: Record, decoded: Floats, pos: Floats, vel: Floats) -> None:
    """Kao et al. (2015), eq. 6: p = (1 - α) p̂ + α (p + v Δt), with the previous bin's v.

    Assist replaces its share of both terms with a velocity straight toward the target. Smoothing
    keeps its share of the velocity last sent, so it starts afresh after a pause and at a bound.
    """
    distance = 0.0
    for d in range(MAX_DIMS):
        distance += _displacement(stage, decoded, pos, vel, d) ** 2
    scale, remaining = _shrink(math.sqrt(distance), stage.max_speed * stage.bin_s), 0.0
    for d in range(MAX_DIMS):
        moved = pos[d] + scale * _displacement(stage, decoded, pos, vel, d)
        pos[d] = min(max(moved, stage.low[d]), stage.high[d])
        remaining += (stage.target[d] - pos[d]) ** 2
    easing = _shrink(math.sqrt(remaining), stage.assist_speed * _ASSIST_EASING_S)
    pull, speed = stage.has_target * stage.assist * easing / _ASSIST_EASING_S, 0.0
    for d in range(MAX_DIMS):
        own = (1 - stage.assist) * stage.gain * (decoded[VELOCITY + d] - stage.correction[d])
        wanted = own + pull * (stage.target[d] - pos[d])
        vel[d] = wanted + stage.smoothing * (vel[d] - wanted) if stage.smoothing else wanted
        speed += vel[d] ** 2
    scale = _shrink(math.sqrt(speed), stage.max_speed)
    for d in range(MAX_DIMS):
        vel[d] = 0.0 if _presses_on_bound(stage, pos[d], vel[d], d) else scale * vel[d]


@kernel
def _presses_on_bound(stage: Record, position: float, velocity: float, d: int) -> bool:
    return bool(position <= stage.low[d] if velocity < 0 else position >= stage.high[d])


@kernel
def _displacement(stage: Record, decoded: Floats, pos: Floats, vel: Floats, d: int) -> float:
    # Pulled off a bound that its velocity presses on, the cursor would rattle against it.
    held = _presses_on_bound(stage, pos[d], decoded[VELOCITY + d] - stage.correction[d], d)
    share = 0.0 if held else (1 - stage.blend) * (1 - stage.assist)
    return float(share * (decoded[POSITION + d] - pos[d]) + (1 - share) * vel[d] * stage.bin_s)


@kernel
def _shrink(size: float, limit: float) -> float:
    return limit / size if size > limit else 1.0


@simd_kernel
def affine(weights: Floats, x: Any, bias: Floats, out: Floats) -> None:
    """out = weights · x + bias. Four rows share each load of x."""
    rows, columns = weights.shape
    blocks = rows // 4
    for block in range(blocks):
        i = 4 * block
        a = b = c = d = 0.0
        for j in range(columns):
            a += weights[i, j] * x[j]
            b += weights[i + 1, j] * x[j]
            c += weights[i + 2, j] * x[j]
            d += weights[i + 3, j] * x[j]
        out[i], out[i + 1] = bias[i] + a, bias[i + 1] + b
        out[i + 2], out[i + 3] = bias[i + 2] + c, bias[i + 3] + d
    for i in range(4 * blocks, rows):
        a = 0.0
        for j in range(columns):
            a += weights[i, j] * x[j]
        out[i] = bias[i] + a
