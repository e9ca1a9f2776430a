"""Fitting the cycling decoders' subspaces, and finding how much of the activity lies in them.

- The moving dimension: a linear discriminant of movement from rest, and the HMM upon it.
- The initial-direction dimensions, which tell the direction before the rotation has built up.
- The forward and backward planes, and the Kalman filter of the state within them.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from spikeloop.core.errors import InputError
from spikeloop.core.native import Floats, Ints
from ..base import Arrays
from ..data import Binned, runs
from ..linear.kalman import expand_channels, filter_arrays
from .bouts import (
    Aligned,
    Average,
    Bout,
    Pedalling,
    Rates,
    average,
    sampled,
    solve_noise,
    window_counts,
)
from .features import ROTATING, as_arrays, fit_gaussians, gaussian
from .options import SharedOptions, in_bins

_MIN_WINDOWS = 10
_CLIP_SDS = 3.0  # observations are clipped this many standard deviations beyond a class
_DEAD_SHARE = 0.25  # the array counts as dead below this share of a quiet window's crossings

_EARLIEST_MS = 750  # an INIT belongs to a bout from this long before the pedal starts
_LATEST_MS = 750  # an INIT belongs to a bout until this long after the pedal starts
_POOLED_TRIALS = 10  # the weight, in trials, of the pooled covariance of the initial states
_MARGIN_S = 0.5  # of rest before and after each bout


def fit_moving(data: Binned, used: Ints, pedalling: Pedalling, options: SharedOptions) -> Arrays:
    """Fit w ∝ Σ⁻¹ (μ_moving - μ_stopped), and each class's Gaussian (Schroeder, Perkins et al.).

    It is fitted on the `used` channels' counts in windows of `hmm_ms`, or on their roots.
    `moving_weights` is w, of length 1 over all channels, and `moving_classes` has a row for moving
    and one for rest. The others are single numbers, with probabilities per window.
    """
    bins = max(in_bins(options.hmm_ms, data.bin_s), 1)
    counts = window_counts(data, used, bins)
    as_observed = np.sqrt if options.square_root else np.positive
    moving, stopped = (
        as_observed(counts[label[: len(counts) * bins].reshape(-1, bins).all(axis=1)], dtype=float)
        for label in (pedalling.moving, pedalling.stopped)
    )
    if min(len(moving), len(stopped)) < _MIN_WINDOWS:
        raise InputError(
            f"too few windows of {options.hmm_ms:g} ms are all movement, or all rest; lower "
            "--hmm-ms, or record longer bouts and rests"
        )
    difference = moving.mean(axis=0) - stopped.mean(axis=0)
    residuals = (windows - windows.mean(axis=0) for windows in (moving, stopped))
    weights = solve_noise(residuals, difference, bins * data.noise_floor)
    weights /= np.linalg.norm(weights) or 1
    high = moving @ weights
    low = stopped @ weights
    periods = 1000 * bins * data.bin_s / options.transition_ms
    return {
        "moving_weights": expand_channels(weights, used, data.channels),
        "moving_classes": fit_gaussians([high[:, None], low[:, None]]),
        **as_arrays(
            hmm_bins=bins,
            square_root=options.square_root,
            p_start=_rescale_probability(periods, options.p_start),
            p_stop=_rescale_probability(periods, options.p_stop),
            least_total=_DEAD_SHARE * np.quantile(counts.sum(axis=1), 0.01),
            lowest=low.mean() - _CLIP_SDS * low.std(),
            highest=high.mean() + _CLIP_SDS * high.std(),
        ),
    }


def _rescale_probability(periods: float, probability: float) -> float:
    """Rescale a transition's probability to this many periods. It never reaches 1."""
    return float(min(1 - (1 - probability) ** periods, 1 - 1e-12))


class Starts(NamedTuple):
    """The bouts of one direction as they begin. Rates are normalised."""

    course: Floats  # trials × times × channels, from INIT on
    early: Floats  # trials × channels, at the end of INIT
    cycles: Floats  # trials: the pedal's angle then, as in `Aligned`


def init_bins(
    p_move: Floats, bouts: Sequence[Bout], options: SharedOptions, bin_s: float
) -> dict[Bout, int]:
    """Find when the machine would enter the INIT that leads to each bout's movement, if it would.

    `p_move` has a probability for each bin, and the times are indices into it.
    """
    entries = []
    for start, stop in runs(p_move >= options.stop_below).tolist():
        entry = start + int((p_move[start:stop] > options.start_above).argmax())
        if p_move[entry] > options.start_above and stop - entry > in_bins(options.init_ms, bin_s):
            entries.append((entry, stop))
    earliest = in_bins(_EARLIEST_MS, bin_s)
    latest = in_bins(_LATEST_MS, bin_s)
    return {
        bout: entry
        for bout in bouts
        for entry, stop in reversed(entries)  # the first one wins
        if bout.start - earliest <= entry <= bout.start + latest and stop > bout.start
    }


def fit_initial(starts: Sequence[Starts], dims: int) -> tuple[Floats, Floats]:
    """Fit a basis of channels × dims, and a Gaussian in it for each direction's starts.

    The basis is the leading principal components of the directions' average normalised rates
    (Schroeder, Perkins et al.).
    """
    averages = np.vstack([some.course.mean(axis=0) for some in starts])
    basis = np.linalg.eigh(np.cov(averages.T))[1][:, ::-1][:, :dims]
    return basis, fit_gaussians([some.early @ basis for some in starts], _POOLED_TRIALS)


def fit_for_any_angle(
    starts: Sequence[Starts],
    dims: int,
    directions: Sequence[Sequence[Aligned]],
    rates: Rates,
    floor: Floats,
) -> tuple[Floats, Floats]:
    """Fit as `fit_initial` does, with four more dimensions in front: each direction's plane.

    By hand every bout starts at the same pedal angle, but under a decoder the pedal stops anywhere.
    So where in a plane the rotation begins says nothing, while which plane it is says much. Each
    Gaussian is what its starts would give if their rotation began at every angle alike. The other
    `dims` dimensions are discriminants of what differs outside the planes.
    `floor` is each channel's least variance, in normalised rates.
    """
    precision = solve_noise([rates.values], np.eye(len(floor)), floor)
    circles = np.vstack([_circle(aligned, rates) for aligned in directions])
    # In these coordinates, steady pedalling is the cosine and sine of the angle in its own plane.
    planes = precision @ circles.T @ np.linalg.pinv(circles @ precision @ circles.T)
    outside = precision - planes @ circles @ precision
    differences = starts[0].course.mean(axis=0) - starts[1].course.mean(axis=0)
    timing = np.linalg.eigh(differences @ outside @ differences.T)[1][:, ::-1][:, :dims]
    onsets = outside @ differences.T @ timing
    lengths = np.linalg.norm(onsets, axis=0)
    basis = np.column_stack([planes, onsets / lengths])

    means = []
    rings = []
    residuals = []
    course_deviations = []
    for plane, (sign, some) in enumerate(zip((1, -1), starts, strict=True)):
        states = some.early @ basis
        deviations = some.course - some.course.mean(axis=0)
        # Leave each trial out of the discriminants, or its own noise would pass for evidence.
        own = np.einsum("ntc,nc->nt", deviations, some.early @ outside) @ timing
        states[:, ROTATING:] -= sign * own / lengths / (len(states) - 1)
        rings.append(_remove_rotation(states, slice(2 * plane, 2 * plane + 2), some.cycles))
        means.append(states.mean(axis=0))
        residuals.append(states - means[-1])
        course_deviations.append(np.vstack(deviations @ basis))
    # A few trials cannot fill a covariance, so it is drawn toward that of the whole course.
    share = _POOLED_TRIALS / (_POOLED_TRIALS + sum(map(len, residuals)))
    course_covariance = np.cov(np.vstack(course_deviations).T)
    noise = (1 - share) * np.cov(np.vstack(residuals).T) + share * course_covariance
    rows = [gaussian(mean, noise + ring) for mean, ring in zip(means, rings, strict=True)]
    return basis, np.array(rows)


def _circle(aligned: Sequence[Aligned], rates: Rates) -> Floats:
    """2 × channels: how the bouts' average rates follow the cosine and sine of the angle."""
    path = average(aligned, rates, rates.values)
    waves = np.column_stack([_on_circle(path.cycles), np.ones(len(path.cycles))])
    return np.asarray(np.linalg.lstsq(waves, path.values)[0][:2])


def _remove_rotation(states: Floats, plane: slice, cycles: Floats) -> Floats:
    """Subtract the rotation from trials × dims, and return its covariance over all angles."""
    pointing = _on_circle(cycles)
    # Real starts overshoot the steady circle. The excess is a transient, and stays as evidence.
    radius = np.clip((states[:, plane] * pointing).sum(axis=1).mean(), 0, 1)
    states[:, plane] -= radius * pointing
    variances = np.zeros(states.shape[1])
    variances[plane] = radius**2 / 2
    return np.diag(variances)


def _on_circle(cycles: Floats) -> Floats:
    return np.column_stack([np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles)])


class Planes(NamedTuple):
    basis: Floats  # channels × 4, orthonormal
    captured: Floats  # each plane's share of the variance of its own direction's average
    paths: list[Floats]  # each direction's average, points × 4, as the filter's state sees it
    gain: Floats  # 4 × channels
    transition: Floats  # 4 × 4


def fit_planes(directions: Sequence[Sequence[Aligned]], rates: Rates, floor: Floats) -> Planes:
    """Fit the planes and their filter to the forward and the backward bouts.

    The filter is the steady state of xₜ = A xₜ₋₁ + q, yₜ = basis · xₜ + r (Schroeder, Perkins et
    al.), in steps of one bin. y is `rates.fast`, and `floor` its least variance by channel.
    """
    averages = [average(aligned, rates, rates.fast) for aligned in directions]
    covariances = [np.cov(one.values.T) for one in averages]
    basis = plane_basis(*covariances)
    paths = [Average(one.cycles, one.values @ basis) for one in averages]

    bouts = [(one, path) for some, path in zip(directions, paths, strict=True) for one in some]
    states = [path.at(one.cycles[path.covers(one.cycles)]) for one, path in bouts]

    def residuals() -> Iterator[Floats]:
        for one, path in bouts:
            samples, cycles = sampled(one, rates)
            inside = path.covers(cycles)
            yield rates.fast[samples[inside]] - path.at(cycles[inside]) @ basis.T

    old = np.vstack([each[:-1] for each in states])
    new = np.vstack([each[1:] for each in states])
    dynamics = np.linalg.lstsq(old, new)[0].T
    state_noise = np.cov((new - old @ dynamics.T).T)
    weighted = solve_noise(residuals(), basis, floor).T
    steady = filter_arrays(dynamics, state_noise, basis, weighted, np.zeros(len(basis)))

    own = [slice(0, 2), slice(2, ROTATING)]
    upright = block_diag(*(_upright(p.values[:, d]) for p, d in zip(paths, own, strict=True)))
    captured = [
        np.trace(basis[:, dims].T @ covariance @ basis[:, dims]) / np.trace(covariance)
        for covariance, dims in zip(covariances, own, strict=True)
    ]
    return Planes(
        basis,
        np.array(captured),
        [path.values @ upright.T for path in paths],
        upright @ steady["gain"],
        upright @ steady["transition"] @ np.linalg.inv(upright),
    )


def plane_basis(forward: Floats, backward: Floats) -> Floats:
    """Find the planes that maximise and minimise tr(Wᵀ Σf W) - tr(Wᵀ Σb W).

    From the covariances Σf and Σb of each direction's average, channels × channels. The result is
    channels × 4, the forward plane first. The cost is that of Schroeder, Perkins et al.
    """
    return np.asarray(np.linalg.eigh(forward - backward)[1][:, [-1, -2, 0, 1]])


def _upright(path: Floats) -> Floats:
    """The map that makes an elliptical path a unit circle, run anticlockwise.

    The phase then advances evenly and forward. Angular momentum only changes by a factor.
    """
    variances, axes = np.linalg.eigh(np.cov(path.T))
    rounding = (axes / np.sqrt(2 * np.maximum(variances, 1e-6 * variances[-1] + 1e-100))).T
    x, y = rounding @ path.T
    clockwise = (x[:-1] * y[1:] - x[1:] * y[:-1]).sum() < 0
    return np.asarray(rounding[::-1] if clockwise else rounding)


def variance_captured(
    decoder_basis: Floats,
    directions: Sequence[Sequence[Aligned]],
    rates: Rates,
    velocity_hz: Floats,
    bin_s: float,
) -> Floats:
    """The variance shares of the decoder's dimensions, the kinematic ones, and as many PCs.

    Each of the three is tr(Qᵀ Σ Q) / tr Σ, for an orthonormal Q and the covariance Σ of the average
    rates. `decoder_basis` is channels × n, and `velocity_hz` has a value for each bin.
    """
    margin = np.arange(1, round(_MARGIN_S / bin_s / rates.stride) + 1)
    averages = []
    for aligned in directions:
        ends = np.array([sampled(one, rates)[0][[0, -1]] for one in aligned])
        around = np.hstack([ends[:, :1] - margin, ends[:, 1:] + margin])
        averages.append(rates.values[np.clip(around, 0, len(rates.values) - 1)].mean(axis=0))
        averages.append(average(aligned, rates, rates.values).values)
    covariance = np.cov(np.vstack(averages).T)
    principal = np.linalg.eigh(covariance)[1][:, -decoder_basis.shape[1] :]
    bases = decoder_basis, _kinematic_basis(directions, rates, velocity_hz), principal
    spans = (np.linalg.qr(basis)[0] for basis in bases)
    return np.array([np.trace(q.T @ covariance @ q) / np.trace(covariance) for q in spans])


def _kinematic_basis(
    directions: Sequence[Sequence[Aligned]], rates: Rates, velocity_hz: Floats
) -> Floats:
    """Single-trial regressions of the hand's position and velocity, and of the pedal's velocity."""
    bouts = [(one, *sampled(one, rates)) for aligned in directions for one in aligned]
    mean = sum(rates.values[samples].sum(axis=0) for _, samples, _ in bouts)
    mean /= sum(len(samples) for _, samples, _ in bouts)
    channels = rates.values.shape[1]
    gram = np.zeros((channels, channels))
    cross = np.zeros((channels, 5))
    for one, samples, cycles in bouts:
        hand = np.exp(2j * np.pi * one.bout.sign * cycles)
        pedal = velocity_hz[rates.last_bins(samples)]
        kinematics = [hand.real, hand.imag, -pedal * hand.imag, pedal * hand.real, pedal]
        activity = rates.values[samples] - mean
        gram += activity.T @ activity
        cross += activity.T @ np.transpose(kinematics)
    return np.asarray(np.linalg.lstsq(gram, cross)[0])
