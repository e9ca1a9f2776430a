"""The initial-direction dimensions, which tell the direction before the rotation has built up."""

from collections.abc import Sequence

import numpy as np

from spikeloop.core.native import Floats
from .bouts import Bout, runs
from .options import SharedOptions, in_bins
from .rates import Rates, solve_noise

_EARLIEST_MS, _LATEST_MS = 750, 750  # around the pedal's start, for an INIT to belong to it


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


def initial_basis(starts: Sequence[Floats], dims: int) -> Floats:
    """Channels × dims, from each direction's trials × times × channels.

    They are the leading principal components of the directions' average normalised rates
    (Schroeder, Perkins et al.).
    """
    averages = np.vstack([trials.mean(axis=0) for trials in starts])
    return np.asarray(np.linalg.eigh(np.cov(averages.T))[1][:, ::-1][:, :dims])


def basis_for_any_angle(starts: Sequence[Floats], rates: Rates, floor: Floats, dims: int) -> Floats:
    """As `initial_basis`, but the directions' difference is weighed against all other activity.

    By hand every bout starts at the same pedal angle, so the beginning of the rotation passes for a
    sign of the direction. Under a decoder the pedal stops anywhere. The rates as a whole hold the
    rotation at every angle, so a discriminant against them is nearly blind to it.
    `floor` is each channel's least variance, in normalised rates.
    """
    differences = starts[0].mean(axis=0) - starts[1].mean(axis=0)
    weighted = solve_noise([rates.values], differences.T, floor)
    basis = weighted @ np.linalg.eigh(differences @ weighted)[1][:, ::-1][:, :dims]
    return np.asarray(basis / np.linalg.norm(basis, axis=0))
