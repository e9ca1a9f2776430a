"""Compile the kernels that most tests need, in two halves that can run side by side."""

import gc
import sys

from spikeloop.core.limits import MS
from spikeloop.daemon.realtime.binner import Inlet
from spikeloop.daemon.realtime.engine import Engine, Plan
from spikeloop.decoders.pipeline.model import load_model
from spikeloop.lab.analysis.evaluation import evaluate
from spikeloop.lab.analysis.fitting import fit
from spikeloop.lab.analysis.training_set import FitSpec
from spikeloop.lab.experiments.simulation import Setup, Simulation
from spikeloop.simulation.driver import Simulator, SimulatorSettings
from spikeloop.simulation.recordings import SimulatedReaching
from support import KEPT


def live():
    Engine([Inlet(1)], Plan(MS))
    Simulator(SimulatorSettings(driver="simulator", channels=16, signal="raw"), None).close()
    for path in KEPT.glob("*/cycling*.model"):
        load_model(path)


def offline():
    reaches = [SimulatedReaching(16, 10)]
    model = fit(FitSpec("ndf", {"states": 2, "iterations": 1}), reaches)
    evaluate(model, [SimulatedReaching(16, 3, seed=1)])
    Simulation(Setup("grid", 1, 16), model).run()
    for path in KEPT.glob("*/*.model"):
        if not path.name.startswith("cycling"):
            load_model(path)


if __name__ == "__main__":
    gc.set_threshold(20_000)
    {"live": live, "offline": offline}[sys.argv[1]]()
