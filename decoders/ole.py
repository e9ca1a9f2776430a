"""The optimal linear estimator of Kao et al. (2015): kinematics regressed on smoothed counts."""

import numpy as np

from .base import Arrays, Decoder, Progress
from .data import Binned
from .linear import history_program
from .smoothing import SmoothingOptions, fit_smoothed


def fit(data: Binned, options: SmoothingOptions, progress: Progress) -> Arrays:
    axes = np.eye(data.channels)[:, data.informative_channels()]
    return fit_smoothed(data, axes, options, progress)


DECODER = Decoder(
    summary="Optimal linear estimator on causally smoothed counts.",
    paper_bin_ms=15,
    options=SmoothingOptions,
    fit=fit,
    build=history_program,
)
