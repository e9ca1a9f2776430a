"""The cycling decoder of Schroeder, Perkins et al.: a signed speed that is exactly zero at rest.

`features` turns counts into evidence, `machine` turns evidence into velocity, and `fitting`
learns both from bouts of pedalling.
"""

from spikeloop.core.progress import Progress
from ..base import Arrays, Decoder
from ..data import Binned
from .machine import build, rules
from .options import CyclingOptions


def fit(data: Binned, options: CyclingOptions, progress: Progress) -> Arrays:
    """Fit the arrays of `fit_cycling`, with the rules of the state machine in `machine.py`."""
    from .fitting import fit_cycling  # the daemon has no use for SciPy

    return fit_cycling(data, options, rules(options, data.bin_s), build, progress)


DECODER = Decoder(
    summary="Virtual velocity from cycling: stand still, or go either way at the usual speed.",
    paper_bin_ms=1,
    options=CyclingOptions,
    fit=fit,
    build=build,
    follows_baseline=False,
    locomotion=True,
)
