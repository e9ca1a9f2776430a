"""The neural dynamical filter of Kao et al. (2015).

EM learns a latent linear system from the counts alone. Its steady-state Kalman filter then
estimates the latent state, and a linear readout gives position and velocity.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pydantic import Field
from threadpoolctl import threadpool_limits

from spikeloop.core.compiled import offline_kernel
from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_DIMS, MS
from spikeloop.core.native import Floats, Ints
from spikeloop.core.progress import Progress
from spikeloop.protocol.names import Purpose
from ..base import Arrays, Decoder, Options, expect_shapes
from ..data import Binned
from ..linear.readout import fit_readout
from ..linear.steady_state import filter_arrays, spread
from ..linear.steps import state_space_program
from ..pipeline.affine import affine
from ..pipeline.model import load_model
from ..pipeline.program import Program
from .em import initial_system, run_em
from .smoother import Observations, System


class NdfOptions(Options):
    for_control: ClassVar[Mapping[str, Any]] = {
        **Options.for_control,
        "iterations": 100,  # the subject is waiting
        "lead_ms": 40,  # a readout that looks further ahead answers a steady push too weakly
    }

    states: int = Field(default=20, ge=1, le=100, description="Size of the latent state.")
    iterations: int = Field(default=200, ge=0, le=10_000, description="Most EM iterations.")
    tolerance: float = Field(
        default=2e-5,
        ge=0,
        description="Stop once an iteration adds less than this share of all the gain so far.",
    )
    history_ms: float = Field(
        default=0, ge=0, le=2000, description="Read out from this much latent history."
    )
    init: Path | None = Field(
        default=None, description="Start EM from this ndf model instead of factor analysis."
    )
    permute: int | None = Field(
        default=None,
        ge=0,
        description="A control: shuffle the columns of the learned dynamics with this seed.",
    )


def fit(data: Binned, options: NdfOptions, progress: Progress) -> Arrays:
    """Learn a `System`, then kinematics = L ŝ + b from its filtered state ŝ, by ridge regression.

    Beside the arrays of `state_space_program` it keeps the system's `dynamics`, `state_noise`,
    `loadings` and `noise`, zero for unused channels, and each iteration's `log_likelihood`.
    """
    used = data.informative_channels()
    channels = data.channels
    observations = Observations.of(data.counts[:, used], data.segment_starts(), data.noise_floor)
    if options.init:
        system = _system_from(options.init, options.purpose, data, used, observations)
    else:
        system = initial_system(observations, min(options.states, len(used)), data.bin_ns)
    with threadpool_limits(1):  # these products are too small to gain from threads
        system, history = run_em(
            system, observations, options.iterations, options.tolerance, progress
        )
    if options.permute is not None:
        system = system._replace(dynamics=permute_columns(system.dynamics, options.permute))

    weighted = system.loadings.T / system.noise
    steady = filter_arrays(
        system.dynamics, np.diag(system.state_noise), system.loadings, weighted, observations.mean
    )
    latents = observations.project(steady["gain"])
    filter_in_place(np.ascontiguousarray(steady["transition"]), latents, observations.starts)
    scale = np.maximum(latents.std(axis=0), 1e-12)  # the ridge should not favour large states
    readout = fit_readout(latents / scale, data, options.history_ms, None, progress)
    return {
        **steady,
        **readout,
        "weights": readout["weights"] / scale,
        "gain": spread(steady["gain"].T, used, channels).T,
        "dynamics": system.dynamics,
        "state_noise": system.state_noise,
        "loadings": spread(system.loadings, used, channels),
        "noise": spread(system.noise, used, channels),
        "log_likelihood": np.array(history),
    }


def permute_columns(dynamics: Floats, seed: int) -> Floats:
    """A shuffled copy of states × states: the control for whether the learned dynamics matter."""
    return dynamics[:, np.random.default_rng(seed).permutation(len(dynamics))]


def _system_from(
    path: Path, purpose: Purpose, data: Binned, used: Ints, observations: Observations
) -> System:
    model = load_model(path).for_purpose(purpose)
    model.check_like(data.channels, data.features, path)
    if model.meta.decoder != "ndf" or model.meta.bin_ns != data.bin_ns:
        raise InputError(
            f"{path} is a {model.meta.decoder} model at {model.meta.bin_ns / MS:g} ms; "
            f"--init needs an ndf model at {data.bin_ns / MS:g} ms"
        )
    arrays = model.arrays
    states = len(model.arrays["dynamics"])
    noise = arrays["noise"][used]
    noise = np.where(noise > 0, noise, observations.variance)  # silent then, firing now
    return System(
        np.array(arrays["dynamics"]),
        np.maximum(arrays["state_noise"], 1e-12),
        arrays["loadings"][used],
        np.maximum(noise, observations.least_noise),
        np.zeros(states),
        np.eye(states),
    )


@offline_kernel
def filter_in_place(transition: Floats, driven: Floats, starts: Ints) -> None:
    """Turn `driven`, bins × states, into sₜ = transition · sₜ₋₁ + drivenₜ, anew in each segment.

    `starts` is as in `Observations`.
    """
    for segment in range(len(starts) - 1):
        for t in range(starts[segment] + 1, starts[segment + 1]):
            affine(transition, driven[t - 1], driven[t], driven[t])


def without(arrays: Arrays, masked: Ints) -> Arrays:
    """The filter redone with infinite noise on the `masked` channels. The readout stays."""
    noise = arrays["noise"].copy()
    loadings = arrays["loadings"]
    noise[masked] = 0
    weighted = loadings.T / np.where(noise > 0, noise, np.inf)
    system = arrays["dynamics"], np.diag(arrays["state_noise"]), loadings
    return {**arrays, **filter_arrays(*system, weighted, arrays["mean_counts"])}


def build(arrays: Arrays, channels: int, dims: int) -> Program:
    """As `state_space_program`. It also checks the system's arrays, which `without` reads."""
    n = arrays["drive"].size
    expect_shapes(arrays, dynamics=(n, n), state_noise=(n,), loadings=(channels, n))
    expect_shapes(arrays, noise=(channels,))
    return state_space_program(arrays, channels, dims)


DECODER = Decoder(
    summary="Neural dynamical filter: latent dynamics learned by EM, then a linear readout.",
    paper_bin_ms=15,
    options=NdfOptions,
    fit=fit,
    build=build,
    without=without,
    independent_noise=True,
    most_dims=MAX_DIMS,
)
