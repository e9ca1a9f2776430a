"""PC-smooth of Kao et al. (2015): kinematics regressed on smoothed principal components."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.progress import Progress
from ..base import Arrays, Decoder
from ..data import Binned, covariance_of
from .smoothing import SmoothingOptions, fit_smoothed
from .steady_state import spread
from .steps import history_program


class PcSmoothOptions(SmoothingOptions):
    # The largest components are mostly shared noise.
    for_control: ClassVar[Mapping[str, Any]] = {**SmoothingOptions.for_control, "components": 60}

    components: int = Field(default=20, ge=1, le=4096, description="Principal components kept.")


def fit(data: Binned, options: PcSmoothOptions, progress: Progress) -> Arrays:
    """kinematics = L Uᵀ y + b by ridge regression, where y is the smoothed counts.

    U is channels × components: the leading eigenvectors of the unsmoothed counts' covariance.
    """
    used = data.informative_channels()
    counts = data.counts[:, used]
    axes = np.linalg.eigh(covariance_of(counts, counts.mean(axis=0)))[1][:, -options.components :]
    return fit_smoothed(data, spread(axes, used, data.channels), options, progress)


DECODER = Decoder(
    summary="Linear readout of the counts' principal components, causally smoothed.",
    paper_bin_ms=15,
    options=PcSmoothOptions,
    fit=fit,
    build=history_program,
    most_dims=MAX_DIMS,
)
