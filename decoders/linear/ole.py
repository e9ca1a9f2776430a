"""The optimal linear estimator of Kao et al. (2015): kinematics regressed on smoothed counts."""

import numpy as np

from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.progress import Progress
from ..base import Arrays, Decoder
from ..data import Binned
from .smoothing import SmoothingOptions, fit_smoothed
from .steps import history_program


def fit(data: Binned, options: SmoothingOptions, progress: Progress) -> Arrays:
    """kinematics = L y + b by ridge regression: y is the smoothed counts, L 2·dims × channels."""
    axes = np.eye(data.channels)[:, data.informative_channels()]
    return fit_smoothed(data, axes, options, progress)


DECODER = Decoder(
    summary="Optimal linear estimator on causally smoothed counts.",
    paper_bin_ms=15,
    options=SmoothingOptions,
    fit=fit,
    build=history_program,
    most_dims=MAX_DIMS,
)
