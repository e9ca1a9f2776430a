"""A population vector: each channel votes for its preferred direction."""

import numpy as np
from pydantic import Field

from spikeloop.decoders.api import (
    VELOCITY,
    Arrays,
    Binned,
    Decoder,
    InputError,
    Options,
    Pointer,
    Program,
    Progress,
    expect_shapes,
    matrix,
    vector,
)


class PopvecOptions(Options):
    smooth_ms: float = Field(
        default=100, ge=0, le=10_000, description="Time constant of the smoothing; 0 is none."
    )
    blend: float = Field(default=1, ge=1, le=1, description="Always 1: no position is decoded.")


def fit(data: Binned, options: PopvecOptions, progress: Progress) -> Arrays:
    progress("tuning", 0, 1)
    velocity = data.velocity()
    known = np.isfinite(velocity).all(axis=1)
    velocity, counts = velocity[known], data.counts[known].astype(np.float64)
    mean_velocity, mean_counts = velocity.mean(axis=0), counts.mean(axis=0)
    # Cosine tuning: a column is a channel's preferred direction times its depth of modulation.
    tuning = np.linalg.lstsq(velocity - mean_velocity, counts - mean_counts, rcond=None)[0]
    if not tuning.any():
        raise InputError("no channel varies with the movement; check that the array was recording")
    # Noisy channels count for less. The 1 Hz floor keeps a nearly silent one from dominating.
    votes = tuning / np.maximum(counts.var(axis=0), data.bin_s)
    # A plain sum leans toward the directions that most channels prefer; this undoes that.
    weights = np.linalg.pinv(votes @ tuning.T) @ votes
    keep = np.exp(-1000 * data.bin_s / options.smooth_ms) if options.smooth_ms else 0.0
    progress("tuning", 1, 1)
    offset = mean_velocity - weights @ mean_counts
    return {"weights": weights, "offset": offset, "keep": np.array([keep])}


def build(arrays: Arrays, channels: int, dims: int) -> Program:
    expect_shapes(arrays, weights=(dims, channels), offset=(dims,), keep=(1,))
    params = [arrays["weights"], arrays["offset"], arrays["keep"]]
    return Program(step, params=params, memory=[np.zeros(dims)])


def step(params: int, memory: int, counts: Pointer, cursor: Pointer, out: Pointer) -> None:
    weights, offset, keep = matrix(params, 0), vector(params, 1), vector(params, 2)[0]
    smoothed = vector(memory, 0)
    # Loops, because array expressions allocate and so do not compile.
    for d in range(weights.shape[0]):
        vote = offset[d]
        for channel in range(weights.shape[1]):
            vote += weights[d, channel] * counts[channel]
        smoothed[d] = keep * smoothed[d] + (1 - keep) * vote
        out[VELOCITY + d] = smoothed[d]


DECODER = Decoder(
    summary="Population vector, corrected for unevenly spread preferred directions.",
    paper_bin_ms=20,
    options=PopvecOptions,
    fit=fit,
    build=build,
)
