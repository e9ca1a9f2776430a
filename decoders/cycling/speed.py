"""The speed-tracking decoder of Schroeder, Perkins et al.: speed from the neural rotation."""

from spikeloop.core.progress import Progress
from ..base import Arrays, Decoder
from ..data import Binned
from .options import SpeedOptions
from .speed_machine import build, rules


def fit(data: Binned, options: SpeedOptions, progress: Progress) -> Arrays:
    """The arrays of `fit_cycling`, with the rules of the state machine in `speed_machine.py`."""
    from .fitting import fit_cycling  # the daemon has no use for SciPy

    return fit_cycling(data, options, rules(options, data.bin_s), build, progress)


DECODER = Decoder(
    summary="Virtual velocity from cycling, as fast as the neural state rotates.",
    paper_bin_ms=1,
    options=SpeedOptions,
    fit=fit,
    build=build,
    follows_baseline=False,
    locomotion=True,
)
