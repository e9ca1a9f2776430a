"""What the demo calibrates and plays for each task."""

from typing import NamedTuple

from spikeloop.core.limits import MS
from spikeloop.core.progress import Progress
from spikeloop.decoders.ndf import NdfOptions
from spikeloop.decoders.pipeline.model import Model
from spikeloop.decoders.training import fit_model
from spikeloop.simulation.recordings.cycling import SimulatedCycling
from spikeloop.simulation.recordings.reaching import SimulatedReaching
from spikeloop.simulation.tasks.cursor import Grid
from spikeloop.simulation.tasks.track import Cycling
from ...analysis.electrodes import rank_electrodes
from ...formats.binning import bin_recording
from .visitor import SteeredCyclist, SteeredSubject

SEED = 2  # its first target is a real reach away

_CALIBRATION_S = 240
_KILLED = 10
_OPTIONS = {"ndf": NdfOptions(iterations=60)}  # the usual 200 would double the wait


class Scenario(NamedTuple):
    task: type[Grid | Cycling]
    movement: str  # of the simulator source
    recording: type[SimulatedReaching | SimulatedCycling]
    subject: type[SteeredSubject | SteeredCyclist]
    bin_ms: int
    decoders: tuple[str, ...]  # the first is live at the start


SCENARIOS = {
    "grid": Scenario(
        Grid, "reaching", SimulatedReaching, SteeredSubject, 15, ("ndf", "fit-kf", "kalman", "ole")
    ),
    "cycling": Scenario(
        Cycling, "cycling", SimulatedCycling, SteeredCyclist, 1, ("cycling", "cycling-speed")
    ),
}


class Calibration(NamedTuple):
    models: list[Model]
    best_electrodes: list[int]


def calibrate(scenario: Scenario, channels: int, progress: Progress) -> Calibration:
    progress("simulating a calibration block", 0, 0)
    recording = scenario.recording(channels, _CALIBRATION_S)
    data, units = bin_recording(recording, scenario.bin_ms * MS), recording.info.units
    progress("simulating a calibration block", 1, 1)
    training = [{"file": recording.name, "bins": len(data), "simulated": True}]
    models: list[Model] = []
    for name in scenario.decoders:
        progress("fitting decoders", len(models), len(scenario.decoders))
        models.append(fit_model(name, data, _OPTIONS.get(name), units=units, training=training))
        models[-1].program()  # compiled here, the daemon finds it in the cache
    progress("fitting decoders", len(models), len(models))
    return Calibration(models, rank_electrodes(data)[:_KILLED].tolist())
