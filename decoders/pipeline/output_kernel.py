"""The output stage's kernel: from what a step decoded to the position and velocity to send."""

import math

import numpy as np

from spikeloop.core.compiled import kernel
from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import Floats, Record
from .program import MAGNITUDE, SMOOTHED, SMOOTHED_MAGNITUDE, position_at, velocity_at

_ASSIST_EASING_S = 0.15  # near the target, assist closes the distance with this time constant
_GATE_FLOOR = 0.04  # the gate's minimum, so that the lightest push still moves the cursor
_MAX_MAGNITUDE = 1.4  # at which the gate saturates, in full pushes

STAGE = np.dtype(
    [
        ("bin_s", "f8"),
        ("blend", "f8"),
        ("catching_up", "f8"),  # the decoded position's share just after a break, if that is more
        ("gain", "f8"),
        ("smoothing", "f8"),
        ("exponent", "f8"),  # of the nonlinear gain
        ("pivot_speed", "f8"),  # the decoded speed that the nonlinear gain leaves as it is
        ("most_smoothed", "f8"),  # so that one outlier bin does not linger in the smoothing
        ("gated", "i8"),
        ("no_cursor", "i8"),  # the decoder gives values, which are sent as they are
        ("max_speed", "f8"),
        ("assist", "f8"),
        ("assist_speed", "f8"),
        ("has_target", "i8"),
        ("click_threshold", "f8"),
        ("click_hold_s", "f8"),
        ("click_refractory_s", "f8"),
        ("holds_idle", "i8"),
        ("holds_clicking", "i8"),
        ("held", "i8"),  # because the array has changed
        ("legacy", "i8"),  # as up to 0.2.0, to replay its sessions: a lag, and no bar on a surge
        ("dims", "i8"),  # three at least
        ("target", "f8", (MAX_DIMS,)),
        ("correction", "f8", (MAX_DIMS,)),  # to take off the decoded velocity; set in each bin
        ("low", "f8", (MAX_DIMS,)),
        ("high", "f8", (MAX_DIMS,)),
        ("fastest", "f8", (MAX_DIMS,)),
    ]
)


@kernel
def move_cursor(stage: Record, decoded: Floats, pos: Floats, vel: Floats) -> None:
    """Move to p = (1 - α) p̂ + α (p + v Δt), as in Kao et al. (2015), eq. 6, with this bin's v.

    Assist replaces its share of both terms with a velocity straight toward the target. Smoothing
    starts afresh after a pause and at a bound. With `stage.legacy`, the position moves by the
    previous bin's v, and what is smoothed is the velocity last sent. With `stage.no_cursor`, v is
    just what was decoded, and p is zero.

    `decoded` is a step's `out`, and α is `stage.blend`. `pos`, in units, and `vel`, in units per
    second, have MAX_DIMS values and are updated in place.
    """
    if stage.no_cursor:
        for d in range(stage.dims):
            pos[d] = 0.0
            vel[d] = decoded[velocity_at(d)]
        return
    if stage.legacy:
        _update_position(stage, decoded, pos, vel)
        _update_velocity(stage, decoded, pos, vel)
    else:
        _update_velocity(stage, decoded, pos, vel)
        _update_position(stage, decoded, pos, vel)
    for d in range(stage.dims):
        if _presses_on_bound(stage, pos[d], vel[d], d):
            vel[d] = decoded[SMOOTHED + d] = 0.0


@kernel
def stop_cursor(decoded: Floats, vel: Floats) -> None:
    vel[:] = 0.0
    decoded[SMOOTHED_MAGNITUDE : SMOOTHED + MAX_DIMS] = 0.0


@kernel
def nonlinear_gain(speed: float, pivot_speed: float, exponent: float) -> float:
    """The factor that takes a speed s to s₀ (s / s₀)^p (Willett et al. 2019)."""
    if exponent == 1 or speed < 1e-9 * pivot_speed:
        return 1.0
    return float((speed / pivot_speed) ** (exponent - 1))


@kernel
def gate_of(magnitude: float, smoothed: float) -> float:
    """The gate's factor. It shuts as soon as a push ends, and opens wide only if one lasts."""
    now = min(max(magnitude, 0.0), _MAX_MAGNITUDE)
    lately = min(max(smoothed, 0.0), _MAX_MAGNITUDE)
    return _GATE_FLOOR + (1 - _GATE_FLOOR) * now * math.sqrt(lately)


@kernel
def _smooth(stage: Record, decoded: Floats) -> float:
    """Update what is smoothed. Returns the factor that the nonlinear gain and any gate give."""
    squares = 0.0
    for d in range(stage.dims):
        new = decoded[velocity_at(d)] - stage.correction[d]
        decoded[SMOOTHED + d] = new + stage.smoothing * (decoded[SMOOTHED + d] - new)
        squares += decoded[SMOOTHED + d] ** 2
    scale = _limiting_scale(math.sqrt(squares), stage.most_smoothed)
    for d in range(stage.dims):
        decoded[SMOOTHED + d] *= scale
    factor = nonlinear_gain(scale * math.sqrt(squares), stage.pivot_speed, stage.exponent)
    if not stage.gated:
        return factor
    new = _clipped(decoded[MAGNITUDE], 2 * _MAX_MAGNITUDE)
    decoded[SMOOTHED_MAGNITUDE] = new + stage.smoothing * (decoded[SMOOTHED_MAGNITUDE] - new)
    return factor * gate_of(new, decoded[SMOOTHED_MAGNITUDE])


@kernel
def _update_velocity(stage: Record, decoded: Floats, pos: Floats, vel: Floats) -> None:
    remaining = 0.0
    for d in range(stage.dims):
        remaining += (stage.target[d] - pos[d]) ** 2
    easing = _limiting_scale(math.sqrt(remaining), stage.assist_speed * _ASSIST_EASING_S)
    pull = stage.has_target * stage.assist * easing / _ASSIST_EASING_S
    gain = (1 - stage.assist) * stage.gain
    factor = _smooth(stage, decoded)
    speed = 0.0
    for d in range(stage.dims):
        assisted = pull * (stage.target[d] - pos[d])
        if stage.legacy:
            wanted = gain * (decoded[velocity_at(d)] - stage.correction[d]) + assisted
            vel[d] = wanted + stage.smoothing * (vel[d] - wanted) if stage.smoothing else wanted
        else:
            vel[d] = gain * factor * decoded[SMOOTHED + d] + assisted
        vel[d] = _clipped(vel[d], stage.fastest[d])
        speed += vel[d] ** 2
    scale = _limiting_scale(math.sqrt(speed), stage.max_speed)
    for d in range(stage.dims):
        vel[d] *= scale


@kernel
def _update_position(stage: Record, decoded: Floats, pos: Floats, vel: Floats) -> None:
    distance = 0.0
    for d in range(stage.dims):
        distance += _displacement(stage, decoded, pos, vel, d) ** 2
    scale = _limiting_scale(math.sqrt(distance), stage.max_speed * stage.bin_s)
    for d in range(stage.dims):
        moved = pos[d] + scale * _displacement(stage, decoded, pos, vel, d)
        pos[d] = min(max(moved, stage.low[d]), stage.high[d])
    stage.catching_up /= 1 + stage.catching_up  # so the cursor is the mean of what was decoded


@kernel
def _presses_on_bound(stage: Record, position: float, velocity: float, d: int) -> bool:
    return bool(position <= stage.low[d] if velocity < 0 else position >= stage.high[d])


@kernel
def _displacement(stage: Record, decoded: Floats, pos: Floats, vel: Floats, d: int) -> float:
    # Pulled off a bound that its velocity presses on, the cursor would rattle against it.
    held = _presses_on_bound(stage, pos[d], decoded[velocity_at(d)] - stage.correction[d], d)
    share = 0.0 if held else max(1 - stage.blend, stage.catching_up) * (1 - stage.assist)
    step = share * (decoded[position_at(d)] - pos[d]) + (1 - share) * vel[d] * stage.bin_s
    return _clipped(step, stage.fastest[d] * stage.bin_s)


@kernel
def _clipped(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


@kernel
def _limiting_scale(size: float, limit: float) -> float:
    return limit / size if size > limit else 1.0
