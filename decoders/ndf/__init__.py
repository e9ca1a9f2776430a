"""The neural dynamical filter of Kao et al. (2015).

Expectation maximisation (EM; Ghahramani and Hinton, 1996) learns a latent linear system from the
counts alone, starting from factor analysis and a regression for the dynamics. The system's
steady-state Kalman filter then estimates the state, and a linear readout gives the kinematics.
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
from ..data import Binned, covariance_of
from ..linear.kalman import expand_channels, filter_arrays
from ..linear.steps import FILTER_STATE, state_space_program
from ..linear.wiener import fit_readout
from ..pipeline.model import load_model
from ..pipeline.program import Program, affine
from .smoother import Observations, Smoothed, System, smooth

# In single bins, spiking noise and crosstalk between electrodes hide the slow shared structure.
# EM then spends latent states on pairs of channels, and settles at a lower likelihood.
_WINDOW_NS = 200 * MS
_FACTOR_ANALYSIS_ITERATIONS = 100


def initial_system(observations: Observations, states: int, bin_ns: int) -> System:
    """Initialise by factor analysis (Kao et al. 2015), of windows up to 200 ms scaled to a bin."""
    longest = int(np.diff(observations.starts).max())
    max_merged = min(longest // 4, len(observations.counts) // (20 * states))  # keep enough windows
    merged = max(1, min(round(_WINDOW_NS / bin_ns), max_merged))
    windows = _merge_bins(observations, merged)
    follows = np.ones(len(windows.counts), bool)
    follows[windows.starts[:-1]] = False
    if follows.sum() < 5 * states:
        raise InputError(
            f"the recording has too few consecutive bins for {states} latent states; "
            "lower --states or give more data"
        )
    covariance = covariance_of(windows.counts, windows.mean)
    loadings, noise = factor_analysis(covariance, states, windows.min_noise)

    factors = windows.project(_posterior(loadings, noise)[0])
    later = np.flatnonzero(follows)
    dynamics = np.linalg.lstsq(factors[later - 1], factors[later], rcond=1e-10)[0].T
    dynamics = np.eye(states) + (dynamics - np.eye(states)) / merged
    state_noise = np.maximum(1 - (dynamics**2).sum(axis=1), 0.01 / merged)  # unit variance
    loadings = loadings / merged
    noise = np.maximum(observations.variance - (loadings**2).sum(axis=1), observations.min_noise)
    return System(dynamics, state_noise, loadings, noise, np.zeros(states), np.eye(states))


def factor_analysis(covariance: Floats, factors: int, min_noise: Floats) -> tuple[Floats, Floats]:
    """Fit loadings and private variances by EM, from the leading principal components.

    They give covariance ≈ L Lᵀ + diag(ψ). That is channels × channels, and L is channels × factors.
    ψ has a value for each channel, no less than its `min_noise`.
    """
    from scipy.linalg import eigh  # the daemon has no use for SciPy

    variance = covariance.diagonal()
    noise = np.maximum(variance, min_noise)
    scale = np.sqrt(noise)
    leading = (len(variance) - factors, len(variance) - 1)
    values, vectors = eigh(covariance / np.outer(scale, scale), subset_by_index=leading)
    loadings = scale[:, None] * vectors * np.sqrt(np.maximum(values - 1, 0.01))
    for _ in range(_FACTOR_ANALYSIS_ITERATIONS):
        to_factors, posterior_cov = _posterior(loadings, noise)
        cross = covariance @ to_factors.T
        loadings = np.linalg.solve(posterior_cov + to_factors @ cross, cross.T).T
        noise = np.maximum(variance - (loadings * cross).sum(axis=1), min_noise)
    return loadings, noise


def _posterior(loadings: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """The map from counts to the factors' mean, and the factors' covariance."""
    weighted = loadings.T / noise
    covariance = np.asarray(np.linalg.inv(np.eye(len(weighted)) + weighted @ loadings), np.float64)
    return covariance @ weighted, covariance


def _merge_bins(observations: Observations, merged: int) -> Observations:
    if merged == 1:
        return observations
    parts = [
        segment[: len(segment) // merged * merged]
        .reshape(-1, merged, segment.shape[1])
        .sum(axis=1, dtype=np.float32)
        for segment in np.split(observations.counts, observations.starts[1:-1])
        if len(segment) >= merged
    ]
    starts = np.cumsum([0] + [len(part) for part in parts[:-1]])
    noise_floor = merged * observations.min_noise.min()
    return Observations.of(np.concatenate(parts), starts, noise_floor)


def run_em(
    system: System,
    observations: Observations,
    iterations: int,
    tolerance: float,
    progress: Progress,
) -> tuple[System, list[float]]:
    """Run EM, and return the fitted system and the log-likelihood before each iteration."""
    history: list[float] = []
    for done in range(1, iterations + 1):
        smoothed = smooth(system, observations)
        history.append(smoothed.log_likelihood)
        system = maximise(smoothed, observations)
        progress("EM", done, iterations)
        if done > 2 and history[-1] - history[-2] < tolerance * (history[-1] - history[0]):
            break
    progress("EM", iterations, iterations)
    return system, history


def maximise(smoothed: Smoothed, observations: Observations) -> System:
    """The M-step (Ghahramani and Hinton, 1996), with y the counts less their mean.

        dynamics = Σ E[sₜ₊₁ sₜᵀ] (Σ E[sₜ sₜᵀ])⁻¹        over pairs within a segment
        loadings = Σ yₜ E[sₜ]ᵀ (Σ E[sₜ sₜᵀ])⁻¹

    Each noise is the diagonal of what its regression leaves, with a floor.
    """
    means = smoothed.means
    starts = observations.starts
    firsts = means[starts[:-1]]
    lasts = means[starts[1:] - 1]
    bins = len(means)
    segments = len(firsts)

    second = smoothed.covariance + means.T @ means
    before = second - smoothed.last_covariance - lasts.T @ lasts
    after = second - smoothed.first_covariance - firsts.T @ firsts
    across_breaks = firsts[1:].T @ lasts[:-1]
    lagged = smoothed.lag_covariance + means[1:].T @ means[:-1] - across_breaks
    dynamics = _regress(lagged, before)
    state_noise = (after.diagonal() - (dynamics * lagged).sum(axis=1)) / max(bins - segments, 1)

    cross = observations.correlate(means)
    loadings = _regress(cross, second)
    noise = observations.variance - (loadings * cross).sum(axis=1) / bins

    first_mean = firsts.mean(axis=0)
    scatter = (firsts - first_mean).T @ (firsts - first_mean)
    return System(
        dynamics,
        np.maximum(state_noise, 1e-9 * second.diagonal() / bins),
        loadings,
        np.maximum(noise, observations.min_noise),
        first_mean,
        (smoothed.first_covariance + scatter) / segments,
    )


def _regress(cross: Floats, second: Floats) -> Floats:
    return np.ascontiguousarray(np.linalg.solve(second, cross.T).T, np.float64)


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
    If `data` has no movement, there is no readout.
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
    arrays = {
        **steady,
        "gain": expand_channels(steady["gain"].T, used, channels).T,
        "dynamics": system.dynamics,
        "state_noise": system.state_noise,
        "loadings": expand_channels(system.loadings, used, channels),
        "noise": expand_channels(system.noise, used, channels),
        "log_likelihood": np.array(history),
    }
    if not data.has_movement:
        return arrays
    latents = observations.project(steady["gain"])
    filter_in_place(np.ascontiguousarray(steady["transition"]), latents, observations.starts)
    scale = np.maximum(latents.std(axis=0), 1e-12)  # the ridge should not favour large states
    readout = fit_readout(latents / scale, data, options.history_ms, None, progress)
    return {**arrays, **readout, "weights": readout["weights"] / scale}


def permute_columns(dynamics: Floats, seed: int) -> Floats:
    """Shuffle a copy of states × states: the control for whether the learned dynamics matter."""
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
        np.maximum(noise, observations.min_noise),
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
    """Redo the filter with infinite noise on the `masked` channels. The readout stays."""
    noise = arrays["noise"].copy()
    loadings = arrays["loadings"]
    noise[masked] = 0
    weighted = loadings.T / np.where(noise > 0, noise, np.inf)
    state_noise = np.diag(arrays["state_noise"])
    mean = arrays["mean_counts"]
    return {**arrays, **filter_arrays(arrays["dynamics"], state_noise, loadings, weighted, mean)}


def build(arrays: Arrays, channels: int, dims: int) -> Program:
    """Build `state_space_program`, after checking the system's arrays, which `without` reads."""
    n = arrays["drive"].size
    expect_shapes(arrays, dynamics=(n, n), state_noise=(n,), loadings=(channels, n))
    expect_shapes(arrays, noise=(channels,))
    if dims:
        return state_space_program(arrays, channels, dims)
    silent = {"weights": np.zeros((1, 2, n)), "bias": np.zeros((1, 2)), "offset": np.zeros(2)}
    lags = {"lag_tap": np.zeros(1), "lag_weight": np.ones(1)}
    return state_space_program({**arrays, **silent, **lags}, channels, 1)


DECODER = Decoder(
    summary="Neural dynamical filter: latent dynamics learned by EM, then a linear readout.",
    paper_bin_ms=15,
    options=NdfOptions,
    fit=fit,
    build=build,
    without=without,
    independent_noise=True,
    most_dims=MAX_DIMS,
    latents_at=FILTER_STATE,
)
