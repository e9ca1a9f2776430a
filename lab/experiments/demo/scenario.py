"""What the demo calibrates and plays for each task."""

from typing import NamedTuple

from spikeloop.core.limits import MS
from spikeloop.core.progress import Progress
from spikeloop.decoders.base import CONTROL
from spikeloop.decoders.click.settings import Clicking
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.names import CLICK
from spikeloop.simulation.tasks import Rules
from ...analysis.electrodes import top_electrodes
from ...analysis.fit_spec import FitSpec
from ...analysis.fitting import fit
from ...formats.binning import bin_recording
from ..simulation import Setup, Simulation
from .visitor import SteeredCyclist, SteeredSubject

SEED = 2  # its first target is a real reach away

_KILLED = 10
_OPTIONS = {"ndf": {"iterations": 30}}  # the usual number would double the wait


class Scenario(NamedTuple):
    movement: str  # of the simulator source
    calibration: str  # the task, done by hand
    trials: int
    subject: type[SteeredSubject | SteeredCyclist] | None  # that a visitor can steer
    bin_ms: int
    decoders: tuple[str, ...]  # the first is live at the start
    click: bool = False


_CURSOR = Scenario(
    "reaching", "center-out", 300, SteeredSubject, 15, ("ndf", "fit-kf", "kalman", "ole")
)
SCENARIOS = {
    "grid": _CURSOR,
    "keyboard": _CURSOR._replace(click=True),
    "arm": Scenario("reaching", "arm", 200, None, 15, ("fit-kf", "kalman")),
    "cycling": Scenario("cycling", "cycling", 54, SteeredCyclist, 1, ("cycling", "cycling-speed")),
    "steering": Scenario("cycling", "steering", 36, None, 1, ("steering",)),
}


class Calibration(NamedTuple):
    models: list[Model]
    best_electrodes: list[int]


def calibrate(scenario: Scenario, channels: int, cortex: str, progress: Progress) -> Calibration:
    progress("simulating a calibration block", 0, 0)
    rules, click = (Rules(CLICK), Clicking()) if scenario.click else (Rules(), None)
    setup = Setup(scenario.calibration, scenario.trials, channels, cortex=cortex, rules=rules)
    block = Simulation(setup).recorded()
    progress("simulating a calibration block", 1, 1)
    models: list[Model] = []
    for name in scenario.decoders:
        progress("fitting decoders", len(models), len(scenario.decoders))
        spec = FitSpec(name, _OPTIONS.get(name, {}), CONTROL, bin_ms=scenario.bin_ms, click=click)
        models.append(fit(spec, [block]))
    progress("fitting decoders", len(models), len(models))
    return Calibration(models, top_electrodes(bin_recording(block, scenario.bin_ms * MS), _KILLED))
