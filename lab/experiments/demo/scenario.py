"""What the demo calibrates and plays for each task."""

from collections.abc import Sequence
from typing import NamedTuple

from spikeloop.core.limits import MS
from spikeloop.core.progress import Progress
from spikeloop.decoders.base import CONTROL
from spikeloop.decoders.click.settings import Clicking
from spikeloop.decoders.intention import labelled
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.names import GATED
from spikeloop.protocol.recording import Recording
from ...analysis.electrodes import top_electrodes
from ...analysis.fit_spec import FitSpec
from ...analysis.fitting import fit
from ...formats.binning import bin_recording
from .. import calibration
from ..blocks import SimulatedRunner
from ..simulation import Setup, Simulation
from .visitor import SteeredCyclist, SteeredSubject

SEED = 2  # its first target is a real reach away

_KILLED = 10
_RANKING_BIN_NS = 15 * MS
_OPTIONS = {"ndf": {"iterations": 30}}  # the usual number would double the wait


class Scenario(NamedTuple):
    movement: str  # of the simulator source
    by_hand: tuple[str, int] | None  # the task and the trials to fit on; None runs `calibrate`
    subject: type[SteeredSubject | SteeredCyclist] | None  # that a visitor can steer
    bin_ms: int
    decoders: tuple[str, ...]  # the first is live at the start
    click: bool = False


_CURSOR = Scenario("reaching", None, SteeredSubject, 5, (GATED, "ndf", "refit-kf", "ole"))
SCENARIOS = {
    "grid": _CURSOR,
    "keyboard": _CURSOR._replace(click=True),
    "arm": Scenario("reaching", ("arm", 200), None, 15, (GATED, "fit-kf", "kalman")),
    "cycling": Scenario(
        "cycling", ("cycling", 54), SteeredCyclist, 1, ("cycling", "cycling-speed")
    ),
    "steering": Scenario("cycling", ("steering", 36), None, 1, ("steering",)),
}


class Calibration(NamedTuple):
    models: list[Model]
    best_electrodes: list[int]


def calibrate(scenario: Scenario, channels: int, cortex: str, progress: Progress) -> Calibration:
    progress("simulating a calibration block", 0, 0)
    blocks: Sequence[Recording]
    models: list[Model] = []
    if scenario.by_hand:
        blocks = [Simulation(Setup(*scenario.by_hand, channels, cortex=cortex)).recorded()]
    else:
        runner = SimulatedRunner.on(channels, cortex=cortex)
        schedule = calibration.Schedule(scenario.decoders[0], click=scenario.click)
        calibrated = calibration.calibrate(runner, schedule)
        models.append(calibrated.model)
        blocks = calibrated.recordings
    progress("simulating a calibration block", 1, 1)
    click = Clicking() if scenario.click else None
    for name in scenario.decoders[len(models) :]:
        progress("fitting decoders", len(models), len(scenario.decoders))
        spec = FitSpec(name, _OPTIONS.get(name, {}), CONTROL, bin_ms=scenario.bin_ms, click=click)
        models.append(fit(spec, blocks))
    progress("fitting decoders", len(models), len(models))
    data = labelled(bin_recording(blocks[0], _RANKING_BIN_NS))
    return Calibration(models, top_electrodes(data, _KILLED))
