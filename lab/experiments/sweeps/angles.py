"""How alike two days are: the least principal angle between their neural subspaces."""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.linalg import subspace_angles

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, bin_ns_from_ms
from spikeloop.core.native import Floats
from spikeloop.decoders.data import covariance_of
from spikeloop.protocol.names import CROSSINGS
from spikeloop.protocol.recording import Recording
from ...analysis.fit_spec import features_for
from ...analysis.training_set import check_alike
from ...formats.binning import bin_recording
from .results import Angles
from .workers import Workers

_PAPER_BIN_NS = 20 * MS


def principal_angles(
    days: Sequence[Recording], components: int, bin_ms: float | None, workers: Workers
) -> Angles:
    """The least angle between each two days' top principal components (Sussillo et al. 2016).

    For orthonormal bases A and B, channels × components, its cosine is the largest singular value
    of AᵀB. As in the paper, counts are taken about each channel's mean over all days. So a change
    of rate turns a day's subspace, as a change of covariance does.
    """
    if len(days) < 2:
        raise InputError("angles lie between days; give two or more")
    check_alike(days)
    features_for(days, CROSSINGS)
    if 2 * components > (channels := days[0].info.channels):
        raise InputError(
            f"subspaces of {components} dimensions in {channels} channels always meet; "
            "lower --components to half the channels or fewer"
        )
    own_ns = max(day.info.resolution_ns for day in days) or _PAPER_BIN_NS
    bin_ns = own_ns if bin_ms is None else bin_ns_from_ms(bin_ms)
    moments = workers.map(partial(_mean_and_covariance, bin_ns=bin_ns), days)
    overall = np.mean([mean for mean, _ in moments], axis=0)
    bases = [
        np.linalg.eigh(covariance + np.outer(mean - overall, mean - overall))[1][:, -components:]
        for mean, covariance in moments
    ]
    angles = np.zeros((len(days), len(days)))
    for i, j in itertools.combinations(range(len(days)), 2):
        angles[i, j] = angles[j, i] = np.degrees(subspace_angles(bases[i], bases[j]).min())
    return Angles(
        simulated=any(day.info.simulated for day in days),
        components=components,
        days=[day.name for day in days],
        angles_deg=angles.tolist(),
    )


def _mean_and_covariance(day: Recording, bin_ns: int) -> tuple[Floats, Floats]:
    counts = bin_recording(day, bin_ns).valid_only().counts
    if not counts.any():
        raise InputError(f"{day.name} has no crossings; leave it out")
    mean = counts.mean(axis=0)
    return mean, covariance_of(counts, mean)
