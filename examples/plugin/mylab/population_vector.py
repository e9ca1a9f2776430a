"""The population vector: each channel votes for its preferred direction by its excess count."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pydantic import Field

from spikeloop.decoders.api import (
    VELOCITY,
    Binned,
    Decoder,
    Options,
    Program,
    expect_shapes,
    matrix,
    vector,
)

VOTES, BASELINE, SMOOTHING = range(3)  # params
SMOOTHED = 0  # memory


class PopulationVectorOptions(Options):
    blend: float = Field(default=1, ge=1, le=1, description="Always 1: it decodes no position.")
    smooth_ms: float = Field(default=100, gt=0, description="Time constant of the output.")


def fit(
    data: Binned, options: PopulationVectorOptions, progress: Callable[[str, int, int], None]
) -> dict[str, np.ndarray]:
    velocity = data.velocity()
    known = np.isfinite(velocity).all(axis=1)
    velocity, counts = velocity[known], data.counts[known].astype(float)
    baseline = counts.mean(axis=0)
    excess = counts - baseline
    tuning = np.linalg.lstsq(velocity, excess)[0]  # dims × channels
    votes = tuning / np.maximum(counts.var(axis=0), 1e-3)
    progress("tuning", 1, 1)
    return {
        # Preferred directions are never evenly spread, and this undoes the bias.
        "votes": np.linalg.pinv(votes @ tuning.T) @ votes,
        "baseline": baseline,
        "smoothing": np.array([1 - np.exp(-1000 * data.bin_s / options.smooth_ms)]),
    }


def build(arrays: Mapping[str, np.ndarray], channels: int, dims: int) -> Program:
    expect_shapes(arrays, votes=(dims, channels), baseline=(channels,), smoothing=(1,))
    params = [arrays["votes"], arrays["baseline"], arrays["smoothing"]]
    return Program(step, params, memory=[np.zeros(dims)])


def step(params: int, memory: int, counts: Any, cursor: Any, out: Any) -> None:
    votes, baseline = matrix(params, VOTES), vector(params, BASELINE)
    smoothed, share = vector(memory, SMOOTHED), vector(params, SMOOTHING)[0]
    for d in range(len(smoothed)):
        total = 0.0
        for channel in range(len(baseline)):
            total += votes[d, channel] * (counts[channel] - baseline[channel])
        smoothed[d] += share * (total - smoothed[d])
        out[VELOCITY + d] = smoothed[d]


DECODER = Decoder(
    summary="Population vector with exponential smoothing.",
    paper_bin_ms=20,
    options=PopulationVectorOptions,
    fit=fit,
    build=build,
)
