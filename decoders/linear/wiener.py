"""The Wiener filter of Kao et al. (2015): kinematics regressed on the recent counts."""

from pydantic import Field

from spikeloop.core.limits import MAX_DIMS
from spikeloop.core.progress import Progress
from ..base import Arrays, Decoder, Options
from ..data import Binned
from .readout import fit_readout
from .steps import history_program


class WienerOptions(Options):
    history_ms: float = Field(default=250, ge=0, le=2000, description="How far back it looks.")
    ridge: float | None = Field(
        default=None,
        ge=0,
        description="Penalty, relative to the counts' variance. Cross-validated if not given.",
    )


def fit(data: Binned, options: WienerOptions, progress: Progress) -> Arrays:
    """kinematics(t) = Σⱼ Lⱼ counts(t - j) + b by ridge regression; each Lⱼ is 2·dims × channels."""
    data.informative_channels()  # refuses a recording in which nothing fires
    return fit_readout(
        data.counts, data, options.history_ms, options.ridge, progress, data.noise_floor
    )


DECODER = Decoder(
    summary="Wiener filter over the recent counts.",
    paper_bin_ms=15,
    options=WienerOptions,
    fit=fit,
    build=history_program,
    most_dims=MAX_DIMS,
)
