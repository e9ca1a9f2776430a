"""The initial-direction dimensions, which tell the direction before the rotation has built up."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spikeloop.core.native import Floats
from .alignment import Aligned, average
from .bouts import Bout, runs
from .features import ROTATING
from .gaussians import fit_gaussians, gaussian
from .options import SharedOptions, in_bins
from .rates import Rates, solve_noise

_EARLIEST_MS, _LATEST_MS = 750, 750  # around the pedal's start, for an INIT to belong to it
_POOLED_TRIALS = 10


class Starts(NamedTuple):
    """The bouts of one direction as they begin. Rates are normalised."""

    course: Floats  # trials × times × channels, from INIT on
    early: Floats  # trials × channels, at the end of INIT
    cycles: Floats  # trials: the pedal's angle then, as in `Aligned`


def init_bins(
    p_move: Floats, bouts: Sequence[Bout], options: SharedOptions, bin_s: float
) -> dict[Bout, int]:
    """When the machine would enter the INIT that leads to each bout's movement, if it would.

    `p_move` has a probability for each bin, and the times are indices into it.
    """
    entries = []
    for start, stop in runs(p_move >= options.stop_below).tolist():
        entry = start + int((p_move[start:stop] > options.start_above).argmax())
        if p_move[entry] > options.start_above and stop - entry > in_bins(options.init_ms, bin_s):
            entries.append((entry, stop))
    earliest, latest = in_bins(_EARLIEST_MS, bin_s), in_bins(_LATEST_MS, bin_s)
    return {
        bout: entry
        for bout in bouts
        for entry, stop in reversed(entries)  # the first one wins
        if bout.start - earliest <= entry <= bout.start + latest and stop > bout.start
    }


def fit_initial(starts: Sequence[Starts], dims: int) -> tuple[Floats, Floats]:
    """A basis of channels × dims, and a Gaussian in it for the forward and the backward starts.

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
    """As `fit_initial`, with four more dimensions in front: a plane for each direction's rotation.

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

    means, rings, residuals, wobbles = [], [], [], []
    for plane, (sign, some) in enumerate(zip((1, -1), starts, strict=True)):
        states, deviations = some.early @ basis, some.course - some.course.mean(axis=0)
        # Leave each trial out of the discriminants, or its own noise would pass for evidence.
        own = np.einsum("ntc,nc->nt", deviations, some.early @ outside) @ timing
        states[:, ROTATING:] -= sign * own / lengths / (len(states) - 1)
        rings.append(_remove_rotation(states, slice(2 * plane, 2 * plane + 2), some.cycles))
        means.append(states.mean(axis=0))
        residuals.append(states - means[-1])
        wobbles.append(np.vstack(deviations @ basis))
    # A few trials cannot fill a covariance, so it is drawn toward that of the whole course.
    share = _POOLED_TRIALS / (_POOLED_TRIALS + sum(map(len, residuals)))
    noise = (1 - share) * np.cov(np.vstack(residuals).T) + share * np.cov(np.vstack(wobbles).T)
    rows = [gaussian(mean, noise + ring) for mean, ring in zip(means, rings, strict=True)]
    return basis, np.array(rows)


def _circle(aligned: Sequence[Aligned], rates: Rates) -> Floats:
    """2 × channels: how the bouts' average rates follow the cosine and sine of the angle."""
    path = average(aligned, rates, rates.values)
    waves = np.column_stack([_on_circle(path.cycles), np.ones(len(path.cycles))])
    return np.asarray(np.linalg.lstsq(waves, path.values)[0][:2])


def _remove_rotation(states: Floats, plane: slice, cycles: Floats) -> Floats:
    """Take it out of trials × dims, and return the covariance that it has over all angles."""
    pointing = _on_circle(cycles)
    # Real starts overshoot the steady circle. The excess is a transient, and stays as evidence.
    radius = np.clip((states[:, plane] * pointing).sum(axis=1).mean(), 0, 1)
    states[:, plane] -= radius * pointing
    variances = np.zeros(states.shape[1])
    variances[plane] = radius**2 / 2
    return np.diag(variances)


def _on_circle(cycles: Floats) -> Floats:
    return np.column_stack([np.cos(2 * np.pi * cycles), np.sin(2 * np.pi * cycles)])
