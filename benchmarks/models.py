"""Short ways to the models that the benchmarks measure."""

from spikeloop.lab.analysis.fitting import fit
from spikeloop.lab.analysis.training_set import FitSpec
from spikeloop.lab.experiments.blocks import SimulatedRunner
from spikeloop.lab.experiments.calibration import calibrate
from spikeloop.lab.options import CalibrateOptions
from spikeloop.protocol.names import CONTROL


def fit_offline(decoder, recordings, options=None, **spec):
    """Only the decoder that follows the hand, which is quick, and has no gain of its own."""
    return fit(FitSpec(decoder, options or {}, steers=False, **spec), recordings)


def fit_for_control(decoder, recordings, click=None, **options):
    return fit(FitSpec(decoder, options, purpose=CONTROL, click=click), recordings)


def calibrate_simulated(channels=192, array=0, seed=0, cortex="typical", day=0, **schedule):
    return calibrate(
        SimulatedRunner.on(channels, array, cortex, day), CalibrateOptions(**schedule), seed
    )
