"""The feedback-intention-trained Kalman filter (FIT-KF), as in Sussillo et al. (2016).

    v' = A v + w                    v: intended velocity
    y  = C v + D p + mean + q       p: the cursor, which the subject sees

Position is known, so it has no uncertainty and its share of the counts is subtracted.
"""

from dataclasses import replace

import numpy as np
from pydantic import Field

from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.native import Ints, Pointer, matrix, vector
from spikeloop.core.progress import Progress
from ..base import RELABEL_HELP, Arrays, Decoder, Relabel, expect_shapes
from ..data import Binned, finite_rows, varies
from ..pipeline.program import Program, affine, position_at, velocity_at
from .kalman import (
    KalmanOptions,
    correlated_filter,
    correlated_without,
    expand_channels,
    fit_dynamics,
    fit_observations,
)

_TRANSITION, _GAIN, _DRIVE, _FEEDBACK, _LOW, _HIGH = range(6)
_STATE, _NEXT_STATE = range(2)


class FitKfOptions(KalmanOptions):
    blend: float = Field(
        default=1.0, ge=1, le=1, description="Always 1: this filter decodes no position."
    )
    relabel: Relabel = Field(default="hand", description=RELABEL_HELP)


def fit(data: Binned, options: FitKfOptions, progress: Progress) -> Arrays:
    """Fit A, C and D by least squares, and then the steady-state filter of v.

    To the arrays of `correlated_filter` it adds `by_position` (D, channels × dims), `feedback`
    (-gain · D, dims × dims) and `seen_range` (the lowest and highest position, 2 × dims).
    """
    kinematics = data.kinematics()
    known = finite_rows(kinematics)
    position, velocity = np.hsplit(kinematics, 2)
    dynamics, state_noise = fit_dynamics(np.where(known[:, None], velocity, np.nan), data, options)
    progress("regression", 1, 2)

    center = kinematics[known].mean(axis=0)
    scale = np.where(varies(kinematics[known]), kinematics[known].std(axis=0), np.inf)
    used = data.informative_channels()
    loadings, mean, noise = fit_observations(
        (kinematics[known] - center) / scale, data.counts[known][:, used], data, options.noise_ms
    )
    loadings = loadings / scale
    by_position, by_velocity = np.hsplit(loadings, 2)
    at_origin = mean - loadings @ center
    steady = correlated_filter(
        dynamics, state_noise, by_velocity, noise, at_origin, used, data.channels
    )
    position_loadings = expand_channels(by_position, used, data.channels)
    progress("regression", 2, 2)
    return {
        **steady,
        "by_position": position_loadings,
        "feedback": -steady["gain"] @ position_loadings,
        "seen_range": np.stack([position[known].min(axis=0), position[known].max(axis=0)]),
    }


def without(arrays: Arrays, masked: Ints) -> Arrays | None:
    """Redo the filter as `correlated_without` does, and `feedback` for the new gain."""
    rest = correlated_without(arrays, masked)
    return rest and {**rest, "feedback": -rest["gain"] @ arrays["by_position"]}


def build(arrays: Arrays, channels: int, dims: int) -> Program:
    """Build the velocity filter: `transition` is dims × dims, and `gain` dims × channels."""
    expect_shapes(arrays, transition=(dims, dims), gain=(dims, channels), drive=(dims,))
    expect_shapes(arrays, feedback=(dims, dims), seen_range=(2, dims))
    params = [arrays[name] for name in ("transition", "gain", "drive", "feedback")]
    return Program(feedback_step, [*params, *arrays["seen_range"]], [np.zeros(dims)] * 2)


def feedback_step(params: int, memory: int, counts: Pointer, cursor: Pointer, out: Pointer) -> None:
    """v ← transition · v + gain · counts + drive + feedback · p, with p kept to `seen_range`.

    The position that it gives is the cursor's own.
    """
    state = vector(memory, _STATE)
    next_state = vector(memory, _NEXT_STATE)
    feedback = matrix(params, _FEEDBACK)
    low = vector(params, _LOW)
    high = vector(params, _HIGH)
    affine(matrix(params, _TRANSITION), state, vector(params, _DRIVE), next_state)
    for d in range(len(state)):
        # Position tuning is not extrapolated, or a cursor that strays could drive itself away.
        seen = min(max(cursor[d], low[d]), high[d])
        for k in range(len(state)):
            next_state[k] += feedback[k, d] * seen
    affine(matrix(params, _GAIN), counts, next_state, state)
    for d in range(len(state)):
        out[position_at(d)] = cursor[d]
        out[velocity_at(d)] = state[d]


DECODER = Decoder(
    summary="Velocity Kalman filter trained on reaches turned toward their targets.",
    paper_bin_ms=20,
    options=FitKfOptions,
    fit=fit,
    build=build,
    without=without,
    most_dims=MAX_DIMS,
)


class RefitKfOptions(FitKfOptions):
    relabel: Relabel = Field(default="cursor", description=RELABEL_HELP)


REFIT_KF = replace(
    DECODER,
    summary="Velocity Kalman filter trained on cursor movements turned toward their targets.",
    options=RefitKfOptions,
)
