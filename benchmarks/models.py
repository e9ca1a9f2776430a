"""Short ways to the models that the benchmarks measure."""

from spikeloop.decoders.base import CONTROL
from spikeloop.lab.analysis.fit_spec import FitSpec
from spikeloop.lab.analysis.fitting import fit
from spikeloop.lab.experiments.blocks import SimulatedRunner
from spikeloop.lab.experiments.calibration import calibrate
from spikeloop.lab.experiments.simulation import Setup
from spikeloop.simulation.cortex.conditions import Conditions


def fit_offline(decoder, recordings, options=None, **spec):
    """Only the decoder that follows the hand, which is quick, and has no gain of its own."""
    return fit(FitSpec(decoder, options or {}, steers=False, **spec), recordings)


def fit_for_control(decoder, recordings, click=None, **options):
    return fit(FitSpec(decoder, options, CONTROL, click=click), recordings)


def calibrate_simulated(decoder, channels, schedule, array=0, seed=0, cortex="ideal", day=0):
    setup = Setup("center-out", 0, channels, array, conditions=Conditions(day=day), cortex=cortex)
    return calibrate(SimulatedRunner(setup), decoder, schedule, seed)
